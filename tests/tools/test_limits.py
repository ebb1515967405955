"""Floods of connections, against a server whose memory the kernel caps."""

import contextlib

import pytest
from proxy_rig import rig_fixture  # noqa: F401
from sip_sockets import status

from rigs.harness import muster_binary

CAP = 128 << 20


@pytest.fixture(autouse=True)
def capped(tmp_path, monkeypatch, tool):
    """Caps the server's address space. The allocator must then not reserve any in advance."""
    wrapper = tmp_path / "capped"
    wrapper.write_text(
        f'#!/bin/sh\nMIMALLOC_ARENA_RESERVE=0 exec {tool("prlimit")} --data={CAP} {muster_binary()} "$@"\n'
    )
    wrapper.chmod(0o755)
    monkeypatch.setenv("MUSTER_BIN", str(wrapper))


def test_one_untrusted_peer_with_many_half_sent_messages(rig):
    rig.start(sip="shards = 1\ntrusted = []", more='[connections]\nstall_timeout = "10m"')
    for _ in range(500):
        with contextlib.suppress(ConnectionError):
            rig.connect(rig.port).send(rig.options(body="x" * 60_000)[:-1])
    assert rig.connect(rig.port, source="127.0.0.2").ask(rig.options()) == 200
    assert rig.counter("connections_refused") == 500 - 64


def test_more_bytes_than_the_cap_in_messages_that_never_end(rig):
    rig.start()
    for _ in range(2 * CAP // (1 << 20)):
        client = rig.connect(rig.port)
        with contextlib.suppress(ConnectionError):
            client.send(rig.options()[:-2] + b"Subject: " + b"x" * (1 << 20))
        refusal = client.read_until_closed()
        # Input that is still unread turns the close into a reset, which may destroy the response.
        assert not refusal or status(refusal) == 513
        client.socket.close()
    assert rig.connect(rig.port).ask(rig.options()) == 200
    assert rig.counter("messages_malformed") == 2 * CAP // (1 << 20)


def test_a_peer_that_asks_and_never_reads(rig):
    rig.start(more='[connections]\nstall_timeout = "10m"')
    client = rig.connect(rig.port, receive_buffer=4096)
    # Each response copies the Via, so a long one makes the responses large.
    request = rig.options(headers=f"Via: SIP/2.0/TCP {'x' * 60_000}\r\n")
    with pytest.raises(ConnectionError):
        for _ in range(2 * CAP // len(request)):
            client.send(request)
    assert rig.connect(rig.port).ask(rig.options()) == 200
    assert rig.counter("connections_dropped") == 1
