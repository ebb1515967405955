"""The same SIPp calls through Muster's proxy, through Kamailio and through the baseline.

Both servers are stateful, send 100 Trying, record-route, and carry the ACK and BYE.
"""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from comparison import baseline
from comparison.table import Incomplete, Plan, Row, Series
from rigs import kamailio
from rigs.harness import Child, free_port, muster
from rigs.proxy_delay import DelayProbe
from rigs.proxy_load import Caller, callee, cpu_seconds, memory_bytes, proxy_config

# Kamailio keeps a transaction for 5 s. After this long its memory has stopped growing, so it is not charged for
# touching each page for the first time.
WARM_UP = 6
# The baseline has no state that a longer run would show.
BASELINE_SECONDS = 10
LEAST_COMPLETED = 0.99

Server = Literal["Muster", "baseline"] | kamailio.Tuning


@dataclass
class Figures:
    offered: int
    completed: int
    retransmissions: int
    cpu_seconds: float
    cpu_us_per_call: float
    idle_memory_bytes: int
    peak_memory_bytes: int
    memory_bytes_per_call: float
    # Zero where there was no probe.
    median_delay_us: int
    p99_delay_us: int


@dataclass
class Bench:
    plan: Plan
    # None leaves out the probe, whose messages cost a little CPU time.
    probe: type[DelayProbe] | None = None

    def run(self, contender: Server) -> Figures:
        port, callee_port = free_port(), free_port()
        with self.plan.workspace() as folder:
            start = self.server(contender, folder, port, callee_port)
            with callee(folder, callee_port, self.plan.load_core), start as server:
                figures = self.measure(folder, server, port, contender == "baseline")
        label = contender if isinstance(contender, str) else f"Kamailio ({contender.allocator}, {contender.workers})"
        delay = f", delay {figures.median_delay_us} us (p99 {figures.p99_delay_us})" if figures.p99_delay_us else ""
        print(
            f"{label:20} udp, {figures.completed}/{figures.offered} calls,"
            f" {figures.cpu_us_per_call:6.1f} us a call, {figures.peak_memory_bytes / 1e6:5.1f} MB at peak{delay}",
            flush=True,
        )
        return figures

    def server(
        self, contender: Server, folder: Path, port: int, callee_port: int
    ) -> contextlib.AbstractContextManager[Child]:
        plan, core = self.plan, self.plan.server_core
        if isinstance(contender, kamailio.Tuning):
            return kamailio.kamailio(folder, port, callee_port, contender, core)
        if contender == "Muster":
            return muster(folder, proxy_config(port, callee_port, plan.gather), core)
        script = baseline.proxy_script(callee_port, *self.record(folder))
        return baseline.running(folder, "udp", port, plan.gathers, script, core)

    def record(self, folder: Path) -> list[list[baseline.Message]]:
        """What the caller and the callee get from Muster in one call."""
        port, callee_port, core = free_port(), free_port(), self.plan.load_core
        logs = [folder / "to-caller", folder / "to-callee"]
        with (
            callee(folder, callee_port, core, options=baseline.tracing(logs[1])),
            self.server("Muster", folder, port, callee_port),
            Caller(folder, port, 100, 0.01, core, options=baseline.tracing(logs[0])) as caller,
        ):
            caller.child.wait(30)
        return [baseline.received(log) for log in logs]

    def measure(self, folder: Path, server: Child, port: int, is_baseline: bool) -> Figures:
        idle, rate = memory_bytes(server), self.plan.rate
        seconds = min(self.plan.seconds, BASELINE_SECONDS) if is_baseline else self.plan.seconds
        for step in (step for step in (100, 500) if step < rate):
            self.offer(folder, server, port, step, 0.5)
        self.offer(folder, server, port, rate, 0.2 if is_baseline or self.plan.is_small else WARM_UP)
        before, probe = cpu_seconds(server), self.probe(port) if self.probe and not is_baseline else None
        with probe or contextlib.nullcontext():
            caller, peak = self.offer(folder, server, port, rate, seconds)
        cpu, completed = cpu_seconds(server) - before, caller.total("completed")
        if completed < LEAST_COMPLETED * caller.calls:
            raise Incomplete(f"only {completed} of {caller.calls} calls completed. Is the machine busy? Try --rate.")
        if probe and (not probe.delays_ns or probe.lost > (1 - LEAST_COMPLETED) * len(probe.delays_ns)):
            raise Incomplete(f"{probe.lost} probes of the delay were lost, and {len(probe.delays_ns)} came back")
        return Figures(
            offered=caller.calls,
            completed=completed,
            retransmissions=caller.total("Retransmissions"),
            cpu_seconds=round(cpu, 4),
            cpu_us_per_call=round(cpu / completed * 1e6, 2),
            idle_memory_bytes=idle,
            peak_memory_bytes=peak,
            memory_bytes_per_call=round(peak / completed, 1),
            median_delay_us=probe.microseconds(0.5) if probe else 0,
            p99_delay_us=probe.microseconds(0.99) if probe else 0,
        )

    def offer(self, folder: Path, server: Child, port: int, rate: int, seconds: float) -> tuple[Caller, int]:
        peak = memory_bytes(server)
        with Caller(folder, port, rate, seconds, self.plan.load_core) as caller:
            while caller.is_running():
                time.sleep(0.25)
                peak = max(peak, memory_bytes(server))
        return caller, peak

    def in_rounds(self, *contenders: Server) -> list[list[Figures]]:
        """Runs the contenders in turn, each from a fresh start, so that noise on the machine affects all alike."""
        rounds = [[self.run(contender) for contender in contenders] for _ in range(self.plan.rounds)]
        return [list(figures) for figures in zip(*rounds, strict=True)]


def best_tuning(plan: Plan) -> kamailio.Tuning:
    def cost(tuning: kamailio.Tuning) -> float:
        try:
            return Bench(plan).run(tuning).cpu_us_per_call
        except Incomplete as error:
            print(f"{tuning}: {error}", flush=True)
            return math.inf

    allocator = min((kamailio.Tuning(allocator) for allocator in kamailio.ALLOCATORS), key=cost).allocator
    return min((kamailio.Tuning(allocator, workers) for workers in (1, 2, 4)), key=cost)


def series(name: str, rounds: list[Figures]) -> tuple[Series, Series]:
    """CPU time a call, and peak memory."""
    cpu, memory = [each.cpu_us_per_call for each in rounds], [each.peak_memory_bytes / 1e6 for each in rounds]
    return Series(name, cpu), Series(name, memory)


def cost_rows(ours: list[Figures], theirs: list[Figures], least: list[Figures]) -> list[Row]:
    cpu, memory = zip(series("Muster", ours), series("Kamailio", theirs), series("baseline", least), strict=True)
    return [
        Row("CPU a call from SIPp, UDP", "µs", cpu[1], cpu[0]),
        Row("CPU a call from SIPp, UDP", "µs", cpu[0], cpu[2]),
        Row("Peak memory, UDP", "MB", memory[1], memory[0], at_least=4),
    ]


def outside_check(plan: Plan) -> list[Row]:
    """One round with a generator that is not ours. It has no goal, since SIPp's rate is far below capacity."""
    ours, theirs = Bench(replace(plan, rounds=1)).in_rounds("Muster", plan.tuning)
    measure = f"CPU a call from SIPp, UDP, at {plan.rate:,} calls/s"
    return [Row(measure, "µs", series("Kamailio", theirs)[0], series("Muster", ours)[0])]
