"""Runs Debian's Kamailio as a record-routing proxy or a registrar on loopback."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rigs.harness import LOOPBACK, Child

CONFIG = Path(__file__).with_name("kamailio.cfg")
REGISTRAR_CONFIG = CONFIG.with_name("kamailio-registrar.cfg")
ALLOCATORS = ("fm", "tlsf", "qm")


@dataclass(frozen=True)
class Tuning:
    """In `tuning/compare --tune`, tlsf is as fast as fm and smaller, qm is slower, and more workers gain nothing."""

    allocator: str = "tlsf"
    workers: int = 1
    shared_megabytes: int = 512


def find() -> str | None:
    return shutil.which("kamailio", path=os.environ["PATH"] + ":/usr/sbin:/sbin")


@contextlib.contextmanager
def kamailio(
    folder: Path,
    port: int,
    next_port: int,
    tuning: Tuning,
    core: int | None = None,
    transport: str = "udp",
    config: Path = CONFIG,
    defines: Sequence[str] = (),
) -> Iterator[Child]:
    """Yields once it answers. The default `config` sends what has no route on to `next_port`."""
    command: list[str | Path] = [find() or "kamailio", "-DD", "-E", "-S", "-f", config, "-Y", folder]
    stream = ["-A", f"WITH_{transport.upper()}", "-l", f"{transport}:{LOOPBACK}:{port}", "-N", str(tuning.workers)]
    command += ["-T"] if transport == "udp" else stream
    command += [word for define in defines for word in ("-A", define)]
    command += ["-l", f"udp:{LOOPBACK}:{port}", "-A", f'NEXT_PORT="{next_port}"', "-n", str(tuning.workers)]
    command += ["-m", str(tuning.shared_megabytes), "-x", tuning.allocator, "-X", tuning.allocator]
    server = Child(command, folder / "kamailio.log", core)
    try:
        _wait_for_answer(server, port)
        yield server
    finally:
        # On SIGTERM, Kamailio's main process stops its workers.
        server.stop(signal.SIGTERM)


def _wait_for_answer(server: Child, port: int) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        probe.settimeout(0.1)
        # Max-Forwards: 0 makes Kamailio answer the probe itself instead of forwarding it.
        request = (
            f"OPTIONS sip:{LOOPBACK}:{port} SIP/2.0\r\n"
            f"Via: SIP/2.0/UDP {LOOPBACK}:{probe.getsockname()[1]};branch=z9hG4bK-probe\r\n"
            f"Max-Forwards: 0\r\nFrom: <sip:probe@{LOOPBACK}>;tag=1\r\nTo: <sip:{LOOPBACK}>\r\n"
            "Call-ID: probe\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
        )
        deadline = time.monotonic() + 30
        while server.process.poll() is None and time.monotonic() < deadline:
            probe.sendto(request.encode(), (LOOPBACK, port))
            with contextlib.suppress(TimeoutError):
                probe.recv(2048)
                return
    raise RuntimeError(f"kamailio did not start:\n{server.output()}")
