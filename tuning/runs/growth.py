"""Checks that the server's work grows no faster than its input.

It counts the instructions for a job at its usual size and at ten times that.
Exits with 1 if a count grows faster than the job. It needs valgrind, whose counts do not depend on the machine's load.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import re
import resource
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rigs import harness
from rigs.harness import LOOPBACK, ROOT, Child

# The jobs are the tests in tests/limits/growth.rs. Only instructions inside these Engine methods are counted.
JOBS = {
    "headers": "the_headers_of_a_proxied_request",
    "members": "the_members_of_a_call",
    "subscribers": "the_subscribers_to_a_call",
}
ENTRANCES = ["turn", "receive_media", "next_deadline"]
CONNECTIONS = 100
# The most that a tenfold job may cost, as a multiple. It is over 10 since sorted sets and heaps take n log n.
MOST = 12


def callgrind(folder: Path, *options: str) -> list[str]:
    return ["valgrind", "--tool=callgrind", f"--callgrind-out-file={folder / 'count'}", *options]


def instructions(dump: Path) -> int:
    return int(re.findall(r"(?m)^(?:summary|totals): (\d+)", dump.read_text())[-1])


def tests_binary() -> str:
    command = ["cargo", "test", "--quiet", "--test", "limits", "--no-run", "--message-format", "json"]
    built = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
    return next(str(item["executable"]) for item in built if item.get("target", {}).get("name") == "limits")


def in_memory(folder: Path, binary: str, test: str) -> list[int]:
    options = [f"--{when}=limits::growth::measured" for when in ("zero-before", "dump-after")]
    options += [f"--toggle-collect=muster::engine::Engine::{name}" for name in ENTRANCES]
    subprocess.run([*callgrind(folder, *options), binary, test], check=True, capture_output=True)
    return [instructions(folder / f"count.{dump}") for dump in (1, 2)]


def connections(folder: Path, count: int) -> int:
    """Counts the whole process's instructions while `count` connections are opened, used once and left open."""
    port = harness.free_port()
    (folder / "muster.toml").write_text(f'[sip]\nlisten = "tcp:{LOOPBACK}:{port}"\nshards = 1\npin = false\n')
    options = (
        f"OPTIONS sip:{LOOPBACK}:{port} SIP/2.0\r\nVia: SIP/2.0/TCP {LOOPBACK}:9;branch=z9hG4bK1\r\nCall-ID: 1\r\n"
        "From: <sip:a@a.example>;tag=1\r\nTo: <sip:a@a.example>\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
    )
    command: list[str | Path] = [*callgrind(folder), harness.muster_binary(), "serve", "--config", "muster.toml"]
    with contextlib.ExitStack() as stack, Child(command, folder / "muster.log") as server:
        while "ready:" not in server.output():
            if server.process.poll() is not None:
                sys.exit(f"muster did not start:\n{server.output()}")
            time.sleep(0.1)
        for _ in range(count):
            stream = stack.enter_context(socket.create_connection((LOOPBACK, port), timeout=60))
            stream.sendall(options.encode())
            if not stream.recv(4096).startswith(b"SIP/2.0 "):
                sys.exit("a connection was closed")
        server.process.terminate()
        server.wait(120)
    return instructions(folder / "count")


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    binary = tests_binary()
    with tempfile.TemporaryDirectory(prefix="muster-") as name:
        counts = {job: in_memory(Path(name), binary, test) for job, test in JOBS.items()}
        idle, *busy = (connections(Path(name), count) for count in (0, CONNECTIONS, 10 * CONNECTIONS))
        counts["connections"] = [count - idle for count in busy]
    for job, (usual, tenfold) in counts.items():
        print(f"{job:12} {usual:>13,} {tenfold:>15,} instructions: {tenfold / usual:.1f} times")
    return 1 if any(tenfold > MOST * usual for usual, tenfold in counts.values()) else 0
