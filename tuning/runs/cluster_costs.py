"""Measures what a three-node cluster costs beside a single node.

It prints the cost of a stored change, a user, a call's leg and a take-over. It needs etcd.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rigs import harness, ims_core
from rigs.cluster import SLOTS, Cluster, Etcd, Node, until

GROUP_SIZE = 10
CALL_SIZE = 5
CALL_GROUPS = 1000


def write_groups(folder: Path, count: int, size: int) -> None:
    for group in range(count):
        members = (f"user-{group * size + index}" for index in range(size))
        (folder / "groups" / f"{group}.xml").write_text(ims_core.group_document(f"group-{group}", members))


def start(cluster: Cluster, count: int, **options: str) -> list[Node]:
    if count > 1:
        for name in "abc"[:count]:
            cluster.add(name, None, **options)
        return cluster.start()
    single = cluster.add("single", [], **options)
    single.start()
    until(single.is_ready)
    return [single]


def process_cpu(child: harness.Child) -> float:
    """The CPU seconds of a process, including its threads that have ended."""
    fields = Path(f"/proc/{child.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def show_cost(what: str, count: int, cluster: Cluster, work: Callable[[], None]) -> None:
    def readings() -> list[float]:
        threads = [item for node in cluster.nodes for item in node.child.thread_cpu().items()]
        shards = sum(seconds for name, seconds in threads if name.startswith("shard"))
        others = sum(process_cpu(node.child) for node in cluster.nodes) - shards
        return [shards, others, process_cpu(cluster.etcd.child), time.monotonic()]

    before = readings()
    work()
    shards, others, etcd, elapsed = ((after - start) / count for start, after in zip(before, readings(), strict=True))
    etcd *= len(cluster.nodes) > 1
    costs = f"shards {shards * 1e6:5.0f} µs, other threads {others * 1e6:5.0f} µs, etcd {etcd * 1e6:5.0f} µs"
    print(
        f"{'cluster' if len(cluster.nodes) > 1 else 'single':8} {what:14} {costs}; {1 / elapsed:6.0f} a second",
        flush=True,
    )


def database_size(etcd: Etcd) -> int:
    """The bytes that etcd's database uses, including history that has not been compacted."""
    time.sleep(0.3)
    return int(etcd.call("maintenance/status", {})["dbSizeInUse"])


def measure_users(cluster: Cluster, count: int, users: int) -> None:
    write_groups(cluster.folder, users // GROUP_SIZE, GROUP_SIZE)
    nodes = start(cluster, count)
    core = ims_core.Core(nodes[0].sip[1])

    def send(request: Callable[[int], str]) -> None:
        if refused := sum(ims_core.status(it) != 200 for it in core.pipeline(map(request, range(users)), 1000)):
            sys.exit(f"{refused} requests were refused")

    for what, request in [
        ("a sign-on", lambda user: core.register(f"user-{user}")),
        ("an affiliation", lambda user: core.publish(f"user-{user}", [f"group-{user // GROUP_SIZE}"])),
    ]:
        show_cost(what, users, cluster, partial(send, request))
    if count == 1:
        return
    keys, size = cluster.etcd.count("muster/live/facts/"), database_size(cluster.etcd)
    print(f"etcd holds {keys / users:.1f} keys and {size / users:.0f} bytes a user")

    *survivors, victim = nodes
    share = victim.members()[victim.name]["slots"] / SLOTS
    seen = [len(node.child.output()) for node in survivors]

    def news() -> list[str]:
        return [node.child.output()[length:] for node, length in zip(survivors, seen, strict=True)]

    victim.kill()
    until(lambda: any("evicted node" in log for log in news()))
    evicted = time.monotonic()
    until(lambda: all("cluster: serving" in log for log in news()))
    seconds = time.monotonic() - evicted
    print(f"take-over: {keys * share:.0f} keys in {seconds:.2f} s, {keys * share / seconds:.0f} a second", flush=True)


def measure_calls(cluster: Cluster, count: int, rate: int, seconds: int) -> None:
    """Places calls with almost no speech. Each lasts a second, which is long enough to be checkpointed."""
    write_groups(cluster.folder, CALL_GROUPS, CALL_SIZE)
    route = f'[[route]]\ndomain = "{ims_core.DOMAIN}"\nnext_hop = "udp:{harness.LOOPBACK}:{harness.free_port()}"\n'
    route += f'psi = "{ims_core.uri("terminating")}"'
    nodes = start(cluster, count, mcptt='affiliation = "all-members"', more=route)
    command: list[str | Path] = [harness.muster_binary(), "load", "--config", nodes[0].config, f"--rate={rate}"]
    command += [f"--duration={seconds}s", "--spurts=2", "--talk=20ms", "--pause=1s"]
    command += [f"--target={host}:{port}" for host, port in (node.sip for node in nodes)]

    def place() -> None:
        if (load := subprocess.run(command, capture_output=True, text=True)).returncode:
            sys.exit(load.stdout + load.stderr)

    show_cost("a leg", rate * seconds * CALL_SIZE, cluster, place)
    if count > 1:
        print(f"etcd's history grows by {database_size(cluster.etcd) / (rate * seconds * CALL_SIZE):.0f} bytes a leg")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=60_000)
    parser.add_argument("--rate", type=int, default=300, help="calls a second")
    parser.add_argument("--seconds", type=int, default=10)
    options = parser.parse_args()
    parts: list[Callable[[Cluster, int], None]] = [
        partial(measure_users, users=options.users),
        partial(measure_calls, rate=options.rate, seconds=options.seconds),
    ]
    for part in parts:
        for count in (1, 3):
            with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder), Etcd("etcd", Path(folder))) as cluster:
                part(cluster, count)
