"""Checks that emergency calls get through a server overloaded with group calls.

The server's CPU is capped, so that SIPp on the same machine can outrun it. The rate is raised until calls are
refused, and the most calls completed a second at any step is the capacity. A multiple of that is then offered.
Exits with 1 unless every emergency call is admitted and completed while ordinary calls are being refused.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rigs import harness
from rigs import mcptt_load as load
from rigs.cpu_cap import cpu_cap
from rigs.mcptt_sipp import Sipp
from rigs.mcptt_site import configuration

# Enough groups that none is called again while its last call is still up.
ORDINARY_GROUPS = 10_000
FIRST_RATE = 50
STEP = 1.4
STEP_SECONDS = 3
# A step that completes less than this share of its calls has passed the capacity.
SATURATED = 0.9
# Above this rate SIPp, not the server, would be the limit.
HIGHEST_RATE = 3000
# Seconds of overload before the first emergency call, and after the last.
MARGIN = 1


@dataclass
class Site:
    folder: Path
    port: int
    routes: dict[str, int]
    ordinary: load.Callers
    urgent: load.Callers

    @contextlib.contextmanager
    def ordinary_calls(self, name: str, rate: int, seconds: int) -> Iterator[Sipp]:
        """Offers calls in the background. Leaving the context waits for the last of them."""
        calls = rate * seconds
        with (
            load.answer(
                "member-load", self.folder / f"{name}-members", self.routes["ordinary"], calls, seconds
            ) as members,
            load.place("caller-load", self.folder / name, self.port, self.ordinary, calls, seconds) as caller,
        ):
            yield caller
            load.finish(caller, seconds + 2 * load.GRACE)
            # SIGUSR1 makes SIPp exit once its open calls end, so their BYEs do not spill into the next step.
            members.process.send_signal(signal.SIGUSR1)
            load.finish(members, load.GRACE)


def answered(caller: Sipp) -> int:
    """Counts answered calls: the first 200 in a caller's scenario is the response to its INVITE."""
    return caller.received("200")


def refused(caller: Sipp) -> int:
    return caller.received("500")


def find_capacity(site: Site) -> float:
    print(f"{'offered/s':>10} {'answered/s':>11} {'refused/s':>10}")
    rate, capacity = FIRST_RATE, 0.0
    while rate <= HIGHEST_RATE:
        with site.ordinary_calls(f"step-{rate}", rate, STEP_SECONDS) as caller:
            pass
        goodput = answered(caller) / STEP_SECONDS
        print(f"{rate:>10} {goodput:>11.0f} {refused(caller) / STEP_SECONDS:>10.0f}", flush=True)
        capacity = max(capacity, goodput)
        if capacity == 0:
            sys.exit(f"FAILED: no call was answered in {caller.error_report()}")
        if goodput < SATURATED * rate:
            return capacity
        rate = round(rate * STEP)
    sys.exit(f"FAILED: the capacity is over {capacity:.0f} calls a second; choose a smaller --cpu")


def overload(site: Site, rate: int, seconds: int) -> list[str]:
    """Prints the figures, and returns what went wrong."""
    calls, whole = len(site.urgent), seconds + 2 * MARGIN
    with (
        load.answer("member-emergency", site.folder / "urgent-members", site.routes["urgent"], calls, whole) as members,
        site.ordinary_calls("overload", rate, whole) as ordinary,
    ):
        with contextlib.suppress(subprocess.TimeoutExpired):
            ordinary.wait(MARGIN)
        with load.place("caller-emergency", site.folder / "urgent", site.port, site.urgent, calls, seconds) as urgent:
            load.finish(urgent, seconds + 2 * load.GRACE)
        load.finish(members, load.GRACE)

    offered, pace = rate * whole, ordinary.placed_by_second()[MARGIN : MARGIN + seconds]
    lost = offered - answered(ordinary) - refused(ordinary)
    print(f"Ordinary calls: {offered} offered, {answered(ordinary)} answered, {refused(ordinary)} refused with 500,")
    print(f"  {lost} neither; SIPp placed {sum(pace) / seconds:.0f} a second during the emergency calls")
    print(f"Emergency calls: {answered(urgent)} of {calls} admitted, {urgent.successes()} completed")
    print(f"Their invited legs: {members.successes()} of {calls * load.INVITED} completed at emergency priority")

    faults = [
        f"{expected - sipp.successes()} failed in {sipp.error_report()}"
        for sipp, expected in ((urgent, calls), (members, calls * load.INVITED))
        if sipp.successes() != expected
    ]
    refusing = sum(count > 0 for count in ordinary.received_by_second("500")[MARGIN : MARGIN + seconds])
    print(f"Ordinary calls were refused in {refusing} of the {seconds} seconds of emergency calls")
    if refusing < seconds:
        faults.append("the server was not overloaded throughout")
    if sum(pace) < SATURATED * rate * seconds:
        faults.append("SIPp fell behind the rate; choose a smaller --cpu")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", type=load.positive, default=10, help="percent of one core (default: %(default)s)")
    parser.add_argument("--factor", type=load.positive, default=3, help="times the capacity (default: %(default)s)")
    parser.add_argument("--emergencies", type=load.positive, default=1000, help="calls (default: %(default)s)")
    parser.add_argument("--duration", type=load.positive, default=20, help="seconds (default: %(default)s)")
    parser.add_argument("--shards", type=load.positive, default=2, help="default: %(default)s")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the documents and logs there")
    args = parser.parse_args()
    if args.cpu > 100:
        parser.error("--cpu is at most 100")
    with load.workspace(args.keep) as folder:
        site = Site(
            folder,
            harness.free_port(),
            {"ordinary": harness.free_port(), "urgent": harness.free_port()},
            load.write_groups(folder, "ordinary", ORDINARY_GROUPS),
            load.write_groups(folder, "urgent", args.emergencies),
        )
        config = configuration(site.port, site.routes, shards=args.shards, mcptt=load.ENDS_WITH_CALLER)
        with harness.muster(folder, config) as server, cpu_cap(server.process.pid, args.cpu / 100) as method:
            print(f"The server has {args.cpu}% of one core, by {method}", flush=True)
            capacity = find_capacity(site)
            rate = math.ceil(args.factor * capacity)
            print(f"Capacity: {capacity:.0f} five-member calls a second. Offering {rate}.", flush=True)
            faults = overload(site, rate, args.duration)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0
