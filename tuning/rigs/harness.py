"""Starting, measuring and stopping child processes, for the load scripts and the tests against real tools.

Everything here stays on loopback, and signals or reads only processes that it started, each by its id.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
LOOPBACK = "127.0.0.1"


def muster_binary() -> Path:
    """The binary that MUSTER_BIN names, or else a fresh release build."""
    if named := os.environ.get("MUSTER_BIN"):
        return Path(named).resolve()
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ROOT, check=True)
    return TARGET / "release" / "muster"


_given_ports: set[int] = set()


def free_port(span: int = 1) -> int:
    """Returns an even port that starts `span` ports, all free for UDP and TCP and below the ephemeral range."""
    for _ in range(1000):
        first = 22_000 + 2 * (int.from_bytes(os.urandom(2), "big") % 5000)
        ports = set(range(first, first + span))
        if ports & _given_ports:
            continue
        with contextlib.suppress(OSError):
            for port in ports:
                for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                    with socket.socket(type=kind) as probe:
                        probe.bind((LOOPBACK, port))
            _given_ports.update(ports)
            return first
    raise RuntimeError("no free port on loopback")


class Child:
    """A child process whose output goes to `log`, pinned to `core` if one is given."""

    def __init__(self, command: Sequence[str | Path], log: Path, core: int | None = None) -> None:
        self.log = log
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [*pinned, *command], cwd=log.parent, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    def __enter__(self) -> Child:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait(self, seconds: float) -> int:
        return self.process.wait(seconds)

    def stop(self, first: signal.Signals = signal.SIGINT) -> None:
        if self.process.poll() is None:
            self.process.send_signal(first)
            try:
                self.process.wait(5)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def thread_cpu(self) -> dict[str, float]:
        """The CPU seconds used so far, by thread name."""
        seconds: dict[str, float] = {}
        for task in Path(f"/proc/{self.process.pid}/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # The thread has just ended.
                name = (task / "comm").read_text().strip()
                seconds[name] = seconds.get(name, 0.0) + int((task / "schedstat").read_text().split()[0]) / 1e9
        return seconds


@contextlib.contextmanager
def muster(folder: Path, config: str, core: int | None = None, under: Sequence[str | Path] = ()) -> Iterator[Child]:
    """Starts `muster serve` and yields once it is ready. `under` is a command prefix that execs it, such as strace."""
    (folder / "muster.toml").write_text(config)
    command = [*under, muster_binary(), "serve", "--config", folder / "muster.toml"]
    with Child(command, folder / "muster.log", core) as server:
        deadline = time.monotonic() + 60
        while "ready:" not in server.output():
            if server.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"muster did not start:\n{server.output()}")
            time.sleep(0.01)
        yield server


def shard_counters(stopped: Child) -> list[dict[str, int]]:
    """The counters that a server logs for each shard as it stops. A counter at zero is left out."""
    lines = [line.partition("stopped ")[2] for line in stopped.output().splitlines() if "stopped shard=" in line]
    return [{name: int(value) for name, value in (pair.split("=") for pair in line.split())} for line in lines]
