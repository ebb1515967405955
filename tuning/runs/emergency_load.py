"""Overloads a server with group calls between signed-on clients, and mixes emergency calls in.

The server's CPU is capped, so that `muster load` on the same machine can outrun it. The rate is raised until calls are
lost, and the most calls completed a second at any step is the peak. A multiple of that is then offered by a sender that
obeys RFC 7339. Exits with 1 unless every emergency call is admitted and completed, and 90% of the peak is kept.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rigs import harness
from rigs import mcptt_load as load
from rigs.cpu_cap import cpu_cap
from rigs.mcptt_site import configuration

# Enough groups that one is free for each new call, though a call that loses a message holds its group for seconds.
ORDINARY_GROUPS = 4000
FIRST_RATE = 50
STEP = 1.4
STEP_SECONDS = 3
# Steps between the last rate that was served and the first that was not, so that the peak is not underrated.
BISECTIONS = 2
# A step that completes less than this share of its calls has passed the peak.
SERVED = 0.99
LEAST_SHARE_OF_PEAK = 0.9
# Above this rate the sender, not the server, would be the limit.
HIGHEST_RATE = 3000
# If the p99 of calls start this many milliseconds late, the sender did not keep to its rate.
TOO_LATE = 100
# Seconds of overload before the first emergency call, and after the last.
MARGIN = 1


class Sender:
    """An IMS core with groups of its own. It has a folder with only those, from which `muster load` reads them."""

    def __init__(self, folder: Path, name: str, groups: int, config: str, flags: Sequence[str]) -> None:
        self.site, self.port, self.flags = folder / name, harness.free_port(), flags
        self.site.mkdir()
        (self.site / "muster.toml").write_text(config)
        load.write_groups(self.site, name, groups)
        self.callers = load.write_groups(folder, name, groups)

    def start(self, rate: float, seconds: int) -> harness.Child:
        command: list[str | Path] = [harness.muster_binary(), "load", "--config", self.site / "muster.toml", "--json"]
        command += [f"--ims-core={harness.LOOPBACK}:{self.port}", f"--rate={rate}", f"--duration={seconds}s"]
        return harness.Child([*command, "--spurts=0", *self.flags], self.site / f"load-{rate:.0f}.log")


def figures_of(sender: harness.Child, seconds: int) -> Any:
    sender.wait(seconds + 2 * load.GRACE)
    if (figures := load.figures_in(sender.output())) is None:
        sys.exit(f"FAILED: {sender.output()}")
    return figures


def goodput_at(ordinary: Sender, rate: int, seconds: int) -> float:
    with ordinary.start(rate, seconds) as sender:
        calls = figures_of(sender, seconds)
    print(
        f"{rate:>11}", *(f"{calls[key] / seconds:>11.0f}" for key in ("completed", "throttled", "failed")), flush=True
    )
    if calls["completed"] == 0:
        sys.exit(f"FAILED: no call was completed: {calls['failures']}")
    return float(calls["completed"] / seconds)


def find_peak(ordinary: Sender) -> float:
    served, rate, peak = 0, FIRST_RATE, 0.0
    while (goodput := goodput_at(ordinary, rate, STEP_SECONDS)) >= SERVED * rate:
        served, rate, peak = rate, round(rate * STEP), goodput
        if rate > HIGHEST_RATE:
            sys.exit(f"FAILED: the peak is over {peak:.0f} calls a second; choose a smaller --cpu")
    too_many, peak = rate, max(peak, goodput)
    for _ in range(BISECTIONS):
        rate = (served + too_many) // 2
        peak = max(peak, goodput := goodput_at(ordinary, rate, STEP_SECONDS))
        served, too_many = (rate, too_many) if goodput >= SERVED * rate else (served, rate)
    return peak


def overload(ordinary: Sender, urgent: Sender, rate: int, seconds: int) -> tuple[Any, Any]:
    """Returns the figures of the ordinary calls and of the emergency calls, of which each group has one."""
    with ordinary.start(rate, seconds + 2 * MARGIN) as background:
        while "Calling" not in background.output() and background.process.poll() is None:
            time.sleep(0.01)
        time.sleep(MARGIN)
        with urgent.start(len(urgent.callers) / seconds, seconds) as foreground:
            return figures_of(background, seconds + 2 * MARGIN), figures_of(foreground, seconds)


def report(peak: float, ordinary: Any, urgent: Any, is_timed: bool) -> list[str]:
    """Prints the figures, and returns what went wrong."""
    goodput = (ordinary["completed"] + urgent["completed"]) / ordinary["seconds"]
    admitted = urgent["milliseconds"]["set_up"]["count"]
    print(
        "Ordinary calls:",
        ", ".join(f"{ordinary[key]} {key}" for key in ("offered", "completed", "throttled", "failed")),
    )
    for cause, count in ordinary["failures"].items():
        print(f"  {count}: {cause}")
    print(f"Emergency calls: {admitted} of {urgent['offered']} admitted, {urgent['completed']} completed,", end=" ")
    print(f"set up in {urgent['milliseconds']['set_up']['p99']} ms at p99")
    print(f"Completed, of both kinds: {goodput:.0f} a second, {goodput / peak:.0%} of the peak")

    faults = [f"{count} emergency calls failed: {cause}" for cause, count in urgent["failures"].items()]
    if is_timed and goodput < LEAST_SHARE_OF_PEAK * peak:
        faults.append(f"less than {LEAST_SHARE_OF_PEAK:.0%} of the peak was kept")
    if is_timed and ordinary["completed"] >= SERVED * ordinary["offered"]:
        faults.append("the server was not overloaded")
    if is_timed and ordinary["milliseconds"]["lateness"]["p99"] > TOO_LATE:
        faults.append("the sender fell behind the rate; choose a smaller --cpu")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", type=load.positive, default=25, help="percent of one core (default: %(default)s)")
    parser.add_argument("--factor", type=load.positive, default=3, help="times the peak (default: %(default)s)")
    parser.add_argument("--emergencies", type=load.positive, default=1000, help="calls (default: %(default)s)")
    parser.add_argument("--duration", type=load.positive, default=20, help="seconds (default: %(default)s)")
    parser.add_argument("--shards", type=load.positive, default=2, help="default: %(default)s")
    parser.add_argument("--no-throttle", action="store_true", help="the sender ignores RFC 7339")
    parser.add_argument("--small", action="store_true", help="only show that it all works, with no cap and no overload")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the documents and logs there")
    args = parser.parse_args()
    if args.cpu > 100:
        parser.error("--cpu is at most 100")
    groups, emergencies, seconds = (50, 5, 1) if args.small else (ORDINARY_GROUPS, args.emergencies, args.duration)
    with load.workspace(args.keep, needs_sipp=False) as folder, contextlib.ExitStack() as stack:
        port = harness.free_port()
        config = configuration(port, {}, shards=args.shards, mcptt=load.ENDS_WITH_CALLER)
        ordinary = Sender(folder, "ordinary", groups, config, ["--no-throttle"] if args.no_throttle else [])
        urgent = Sender(folder, "urgent", emergencies, config, ["--emergency"])
        # A first server stores the sign-ons and sheds none. The one that is measured starts from that store.
        with harness.muster(folder, config + load.NEVER_OVERLOADED):
            for sender in (ordinary, urgent):
                load.sign_on(port, sender.port, sender.callers)
        server = stack.enter_context(harness.muster(folder, config))
        if not args.small:
            method = stack.enter_context(cpu_cap(server.process.pid, args.cpu / 100))
            print(f"The server has {args.cpu}% of one core, by {method}", flush=True)
        print(*(f"{name + '/s':>11}" for name in ("offered", "completed", "throttled", "failed")))
        peak = goodput_at(ordinary, 5, 1) if args.small else find_peak(ordinary)
        rate = math.ceil(args.factor * peak)
        print(f"Peak: {peak:.0f} five-member calls a second. Offering {rate}.", flush=True)
        faults = report(peak, *overload(ordinary, urgent, rate, seconds), is_timed=not args.small)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0
