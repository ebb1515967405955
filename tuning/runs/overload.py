"""Overloads the proxy, and times its recovery.

It finds the peak call rate under a CPU cap, and then offers three times that.
The callers ignore Retry-After, which is the worst case: every refused call still costs an INVITE, a 503 and an ACK.
The last line is JSON.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from rigs.cpu_cap import cpu_cap
from rigs.harness import Child, free_port, muster, muster_binary
from rigs.proxy_load import Caller, callee, cpu_seconds, memory_bytes, proxy_config, two_cores

FIRST_RATE = 200
# Past this, SIPp cannot offer three times as much from one core.
MOST_PEAK = 4000
STEP_SECONDS = 3
# The start of each run is left out, while queues fill.
SETTLING = 1
# The share of the peak that is offered before, during and after the surge.
STEADY = 0.5
BEFORE, AFTER = 2, 5


def moment(row: dict[str, str]) -> float:
    return float(row["CurrentTime"].split()[-1])


def per_second(caller: Caller, column: str, start: float, end: float) -> float:
    rows = [row for row in caller.rows() if start <= moment(row) <= end]
    if len(rows) < 2:
        sys.exit("SIPp stalled; the machine is too busy for this run")
    return (int(rows[-1][f"{column}(C)"]) - int(rows[0][f"{column}(C)"])) / (moment(rows[-1]) - moment(rows[0]))


@dataclass
class Bench:
    folder: Path
    server: Child
    port: int
    core: int

    def caller(self, rate: float, seconds: float) -> Caller:
        return Caller(self.folder, self.port, round(rate), seconds, self.core)

    def completed_at(self, rate: float) -> float:
        with self.caller(rate, STEP_SECONDS) as caller:
            while caller.is_running():
                time.sleep(0.1)
        began = moment(caller.rows()[0])
        # Completions above the offered rate come from a backlog, so they do not count.
        completed = min(rate, per_second(caller, "completed", began + SETTLING, began + STEP_SECONDS))
        print(f"offered {rate:5.0f} a second, completed {completed:5.0f}", flush=True)
        return completed

    def find_peak(self) -> float:
        """The best rate seen while doubling the load until calls are refused, and then halving the gap."""
        peak, carried, rate, too_much, halvings = 0.0, 0.0, float(FIRST_RATE), None, 0
        while halvings <= 3:
            if rate > 2 * MOST_PEAK or peak > MOST_PEAK:
                sys.exit("SIPp cannot overload the server at this cap; lower --share")
            completed = self.completed_at(rate)
            peak = max(peak, completed)
            if completed >= 0.97 * rate:
                carried = rate
            else:
                too_much = rate
            halvings += too_much is not None
            rate = 2 * rate if too_much is None else (carried + too_much) / 2
        return peak

    def surge(self, peak: float, factor: float, seconds: float) -> dict[str, float | None]:
        memory = [memory_bytes(self.server)]
        with self.caller(STEADY * peak, BEFORE + seconds + AFTER) as steady:
            time.sleep(BEFORE)
            cpu, started = cpu_seconds(self.server), time.monotonic()
            with self.caller((factor - STEADY) * peak, seconds) as surge:
                while time.monotonic() < started + seconds:
                    memory.append(memory_bytes(self.server))
                    time.sleep(0.25)
                cpu_share = (cpu_seconds(self.server) - cpu) / (time.monotonic() - started)
                while steady.is_running():
                    memory.append(memory_bytes(self.server))
                    time.sleep(0.25)
        began = moment(surge.rows()[0])
        ended = began + seconds

        def during(column: str) -> float:
            return sum(per_second(caller, column, began + SETTLING, ended) for caller in (steady, surge))

        # The server has recovered once the steady caller sees no more refusals, retransmissions or failures.
        signs = ("refused(P)", "Retransmissions(P)", "FailedCall(P)")
        troubled = [moment(row) - ended for row in steady.rows() if any(int(row[sign]) for sign in signs)]
        recovery = max([0.0, *troubled])
        return {
            "peak_rate": round(peak),
            "offered_rate": round(during("OutgoingCall")),
            "completed_rate": round(during("completed")),
            "refused_rate": round(during("refused")),
            "share_of_peak": round(during("completed") / peak, 3),
            "unanswered_calls": sum(c.calls - c.total("completed") - c.total("refused") for c in (steady, surge)),
            "retransmissions": sum(caller.total("Retransmissions") for caller in (steady, surge)),
            "cpu_share": round(cpu_share, 3),
            "memory_before_bytes": memory[0],
            "peak_memory_bytes": max(memory),
            "recovery_seconds": round(recovery, 2) if recovery < AFTER - 1 else None,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=0.1, help="the server's share of one core; default 0.1")
    parser.add_argument("--factor", type=float, default=3, help="the surge, as a multiple of the peak; default 3")
    parser.add_argument("--seconds", type=float, default=10, help="how long the surge lasts; default 10")
    parser.add_argument("--peak", type=int, help="skip the search, and take this as the peak rate")
    arguments = parser.parse_args()
    if not (0 < arguments.share <= 1 and 1 <= arguments.factor <= 10 and 3 <= arguments.seconds <= 300):
        parser.error("--share is above 0 and at most 1, --factor from 1 to 10, and --seconds from 3 to 300")
    if not shutil.which("sipp"):
        sys.exit("this needs SIPp: apt install sip-tester")
    os.environ["MUSTER_BIN"] = str(muster_binary())
    server_core, sipp_core = two_cores()
    os.sched_setaffinity(0, {sipp_core})
    port, callee_port = free_port(), free_port()
    with (
        tempfile.TemporaryDirectory() as name,
        callee(Path(name), callee_port, sipp_core),
        muster(Path(name), proxy_config(port, callee_port), server_core) as server,
        cpu_cap(server.process.pid, arguments.share) as method,
    ):
        print(f"capped by {method}", flush=True)
        bench = Bench(Path(name), server, port, sipp_core)
        peak = arguments.peak or bench.find_peak()
        result = bench.surge(peak, arguments.factor, arguments.seconds)
    print(json.dumps(result))
    if (result["offered_rate"] or 0) < 0.95 * arguments.factor * peak:
        sys.exit("SIPp could not offer the whole surge, so these figures flatter the server; lower --share")
