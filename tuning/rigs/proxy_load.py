"""SIPp calls through a proxy, and what they cost the proxy's processes."""

from __future__ import annotations

import csv
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from rigs.harness import LOOPBACK, ROOT, Child, free_port

SCENARIOS = ROOT / "tuning" / "sipp"
ONE_SOCKET = {"udp": "u1", "tcp": "t1"}


def two_cores() -> tuple[int, int]:
    """Picks a core for the server, and another for SIPp and this script."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("this needs two cores: one for the server and one for SIPp")
    return cores[-1], cores[0]


def proxy_config(
    port: int, callee_port: int, gather: str | None = None, transport: str = "udp", shards: int = 1
) -> str:
    return f"""
[sip]
listen = ["{transport}:{LOOPBACK}:{port}"]
shards = {shards}
{f'gather = "{gather}"' if gather else ""}

[[route]]
domain = "callee.example"
next_hop = "{transport}:{LOOPBACK}:{callee_port}"
"""


def sipp(log: Path, port: int, arguments: Sequence[str | Path], core: int | None = None) -> Child:
    """A SIPp with every socket on loopback."""
    command: list[str | Path] = ["sipp", "-nostdin", "-i", LOOPBACK, "-p", str(port), "-bind_local"]
    command += ["-mi", LOOPBACK, "-mp", str(free_port(4)), "-ci", LOOPBACK, "-cp", str(free_port())]
    return Child([*command, "-buff_size", str(4 << 20), *arguments], log, core)


def wait_until_bound(child: Child, port: int, transport: str = "udp") -> None:
    deadline = time.monotonic() + 30
    while child.process.poll() is None and time.monotonic() < deadline:
        rows = Path(f"/proc/net/{transport}").read_text().splitlines()[1:]
        # A socket with a remote port is a connection, perhaps of the last server that had this port.
        if any(row[1].endswith(f":{port:04X}") and row[2].endswith(":0000") for row in map(str.split, rows)):
            return
        time.sleep(0.01)
    child.stop()
    raise RuntimeError(f"nothing listens on {transport} port {port}:\n{child.output()}")


def callee(folder: Path, port: int, core: int, transport: str = "udp", options: Sequence[str] = ()) -> Child:
    scenario: list[str | Path] = ["-sf", SCENARIOS / "proxy-callee.xml", "-recv_timeout", "10s", "-timeout", "600s"]
    scenario += ["-t", ONE_SOCKET[transport], *options]
    child = sipp(folder / "callee.log", port, [*scenario, "-default_behaviors", "none", "-deadcall_wait", "0"], core)
    wait_until_bound(child, port, transport)
    return child


class Caller:
    """Offers calls at a steady rate for a set time, then waits a little for those under way."""

    GRACE = 4

    def __init__(
        self,
        folder: Path,
        proxy_port: int,
        rate: int,
        seconds: float,
        core: int,
        transport: str = "udp",
        options: Sequence[str] = (),
    ) -> None:
        port = free_port()
        self.calls = max(1, round(rate * seconds))
        self.statistics = folder / f"caller-{port}.csv"
        self.deadline = time.monotonic() + seconds + self.GRACE
        arguments: list[str | Path] = [f"{LOOPBACK}:{proxy_port}", "-sf", SCENARIOS / "proxy-caller.xml"]
        arguments += ["-r", str(rate), "-m", str(self.calls), "-l", str(self.calls), "-recv_timeout", "10s"]
        arguments += ["-default_behaviors", "none", "-deadcall_wait", "0", "-t", ONE_SOCKET[transport], *options]
        arguments += ["-trace_stat", "-stf", self.statistics, "-fd", "250ms"]
        self.child = sipp(folder / f"caller-{port}.log", port, arguments, core)

    def __enter__(self) -> Caller:
        return self

    def __exit__(self, *_: object) -> None:
        self.child.stop(signal.SIGTERM)

    def is_running(self) -> bool:
        return self.child.process.poll() is None and time.monotonic() < self.deadline

    def rows(self) -> list[dict[str, str]]:
        """SIPp's statistics, four rows a second."""
        if not self.statistics.exists():
            raise RuntimeError(f"SIPp did not start:\n{self.child.output()}")
        with self.statistics.open() as file:
            return [row for row in csv.DictReader(file, delimiter=";") if None not in row.values()]

    def total(self, column: str) -> int:
        return int(self.rows()[-1][f"{column}(C)"])


def family(pid: int) -> Iterator[Path]:
    """The /proc folders of a child of ours and of its descendants."""
    yield Path(f"/proc/{pid}")
    for task in Path(f"/proc/{pid}/task").iterdir():
        for child in (task / "children").read_text().split():
            yield from family(int(child))


def cpu_seconds(server: Child) -> float:
    """The user and system CPU time of all threads of the server and its descendants."""
    tasks = [task for process in family(server.process.pid) for task in (process / "task").iterdir()]
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def memory_bytes(server: Child) -> int:
    """Proportional set size: only pages that were touched count, and a shared page counts once."""
    rollups = [(process / "smaps_rollup").read_text() for process in family(server.process.pid)]
    return sum(int(rollup.split("\nPss:")[1].split()[0]) for rollup in rollups) * 1024
