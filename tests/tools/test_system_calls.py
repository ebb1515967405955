"""Budgets of system calls on a shard's thread. They are counts, so a slow machine does not change them."""

import collections
import contextlib
import re
import signal
import time
from pathlib import Path

import pytest
from command_line import Site, eventually
from python_radio import udp_socket

from rigs import harness, ims_core
from rigs.harness import LOOPBACK, free_port
from rigs.proxy_load import proxy_config


class Traced(contextlib.ExitStack):
    def __init__(self, strace, folder, config):
        super().__init__()
        self.server = self.enter_context(harness.muster(folder, config, under=[strace, "-Dffqo", folder / "trace"]))
        threads = Path(f"/proc/{self.server.process.pid}/task").iterdir()
        [self.shard] = [thread for thread in threads if (thread / "comm").read_text() == "shard-0\n"]
        self.log = folder / f"trace.{self.shard.name}"

    def at_rest(self):
        """Waits until the shard blocks in epoll, and returns the names of its system calls so far."""
        pattern = r"(?m)^epoll_\w+\([^)]*\Z"
        return re.findall(r"(?m)^(\w+)\(", eventually(lambda: re.search(pattern, self.log.read_text())).string)

    @contextlib.contextmanager
    def counting(self):
        before, counts = len(self.at_rest()), collections.Counter()
        yield counts
        counts.update(self.at_rest()[before:])


@pytest.fixture
def proxy(tool, tmp_path):
    """A traced proxy. `send()` gives it an ACK to forward, and `receive()` reads the forwarded one."""
    port = free_port()
    with Traced(tool("strace"), tmp_path, proxy_config(port, free_port(), "0s")) as traced, udp_socket() as peer:
        own = f"{LOOPBACK}:{peer.getsockname()[1]}"
        ack = (
            f"ACK sip:b@{own} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK1\r\nMax-Forwards: 70\r\n"
            f"From: <sip:a@{own}>;tag=1\r\nTo: <sip:b@{own}>;tag=2\r\nCall-ID: 1\r\nCSeq: 1 ACK\r\n\r\n"
        )
        traced.send = lambda: peer.sendto(ack.encode(), (LOOPBACK, port))
        traced.receive = lambda: peer.recv(2048)
        yield traced


def test_a_lone_message_costs_a_wait_a_read_and_a_write(proxy):
    with proxy.counting() as counts:
        for _ in range(100):
            proxy.send()
            proxy.receive()
    assert counts["sendmmsg"] == 100 and counts.total() <= 350, counts


def test_a_burst_is_read_and_written_in_batches(proxy):
    with proxy.counting() as counts:
        proxy.server.process.send_signal(signal.SIGSTOP)
        eventually(lambda: "stopped by SIGSTOP" in proxy.log.read_text())
        for _ in range(96):
            proxy.send()
        proxy.server.process.send_signal(signal.SIGCONT)
        for _ in range(96):
            proxy.receive()
    assert 1 <= counts["sendmmsg"] <= 3 and counts.total() <= 40, counts


def test_an_idle_shard_sleeps(tool, tmp_path):
    with Traced(tool("strace"), tmp_path, one_shard(Site(tmp_path))) as traced:
        start = time.monotonic()
        with traced.counting() as counts:
            time.sleep(1)
    # The console's samples wake it a few times a second.
    assert counts.total() <= 30 * (time.monotonic() - start), counts


def test_speech_reaches_all_listeners_with_one_write(tool, tmp_path):
    site = Site(tmp_path, load_groups=1)
    members = [f"radio-{number}" for number in range(20)]
    document = ims_core.group_document("group-1", members).replace(ims_core.DOMAIN, "load.test")
    (tmp_path / "groups" / "load" / "group-1.xml").write_text(document)
    with Traced(tool("strace"), tmp_path, one_shard(site)) as traced, traced.counting() as counts:
        figures = site.json("load", "--config", site.config, "--duration", "1ms", "--spurts", 1, "--talk", "1s")
    # Fifty packets to nineteen listeners, and the set-up and release of twenty legs.
    assert figures["speech_heard"] > 900 and 1 <= counts["sendmmsg"] <= 50 + 200, counts
    assert not counts.keys() & {"sendto", "sendmsg", "socket", "bind", "openat", "fsync"}, counts


def one_shard(site):
    return site.config.read_text().replace("[sip]\n", "[sip]\nshards = 1\n")
