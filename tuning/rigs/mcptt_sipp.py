"""Runs a scenario of sipp/ as a child process, with every socket on loopback."""

from __future__ import annotations

import csv
import itertools
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from rigs.harness import LOOPBACK, ROOT, Child, free_port

SCENARIOS = ROOT / "tuning" / "sipp"
TCP_LISTEN = "0A"


class Sipp(Child):
    """SIPp in a new folder, where its logs go. It stops after `calls` calls or `seconds`, whichever is first."""

    def __init__(
        self,
        scenario: str,
        folder: Path,
        options: Sequence[str] = (),
        *,
        calls: int = 1,
        seconds: int = 60,
        port: int | None = None,
        floor_port: int | None = None,
        host: str = LOOPBACK,
        callers: Iterable[tuple[str, str]] = (),
    ) -> None:
        """`callers` gives the group and the user of each call in turn, and is used again when it runs out."""
        folder.mkdir(exist_ok=True)
        self.scenario, self.folder, self.port = scenario, folder, port or free_port()
        command = ["sipp", "-sf", str(SCENARIOS / f"{scenario}.xml"), "-nostdin", "-m", str(calls)]
        command += ["-i", host, "-p", str(self.port), "-bind_local", "-mi", host, "-mp", str(free_port(8))]
        command += ["-key", "floor_port", str(floor_port or free_port())]
        command += ["-ci", LOOPBACK, "-cp", str(free_port()), "-timeout", f"{seconds}s", "-timeout_error"]
        command += ["-trace_err", "-error_file", "errors.log", "-trace_stat", "-stf", "statistics.csv", "-fd", "1"]
        if rows := "".join(f"{group};{user}\n" for group, user in callers):
            (folder / "callers.csv").write_text(f"SEQUENTIAL\n{rows}")
            command += ["-inf", "callers.csv"]
        super().__init__([*command, *options], folder / "screen.log")

    def __enter__(self) -> Sipp:
        return self

    def wait_until_listening(self, transport: str = "udp") -> None:
        tables = [Path("/proc/net", transport + family) for family in ("", "6")]
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            rows = (line.split() for table in tables if table.exists() for line in table.read_text().splitlines())
            if any(
                row[1].endswith(f":{self.port:04X}") and (transport == "udp" or row[3] == TCP_LISTEN) for row in rows
            ):
                return
            time.sleep(0.01)
        raise RuntimeError(f"SIPp is not listening: {self.error_report()}")

    def read(self, name: str) -> str:
        path = self.folder / name
        return path.read_text(errors="replace") if path.exists() else ""

    def error_report(self) -> str:
        return f"{self.scenario}.xml: {(self.read('errors.log') or self.output())[:3000]}"

    def successes(self) -> int:
        """How many calls passed the whole scenario. It is known once SIPp has stopped."""
        totals = self._column("statistics.csv", "SuccessfulCall(C)")
        return totals[-1]

    def placed_by_second(self) -> list[int]:
        return _increases(self._column("statistics.csv", "OutgoingCall(C)"))

    def received(self, message: str) -> int:
        """How many messages matched the scenario's first <recv> of this method or status. Needs -trace_counts."""
        return self._column(f"{self.scenario}_{self.process.pid}_counts.csv", f"_{message}_Recv")[-1]

    def _column(self, file: str, ending: str) -> list[int]:
        """The CSV column whose name has this ending: running totals at the start, each second, and at the end."""
        table = csv.DictReader(self.read(file).splitlines(), delimiter=";")
        name = next((name for name in table.fieldnames or [] if name.endswith(ending)), None)
        return [int(row[name]) for row in table if name] or [0]


def _increases(totals: Sequence[int]) -> list[int]:
    return [after - before for before, after in itertools.pairwise(totals)]
