"""Measures Muster beside its peers and beside the baseline.

It writes a table, the figures and three plots.
The server has one core and the load another. The sides take turns, and each ratio is that of their medians.
The last line is JSON. With --quick, cpu_ratio and memory_ratio are Kamailio's figure divided by Muster's, and
floor_ratio and leg_floor_ratio are Muster's divided by the baseline's. The JSON calls the baseline "floor".
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from comparison import benches, capacity, delay, groups, plots, proxy, registrar
from comparison.table import Curve, Incomplete, Plan, Row, markdown
from rigs import generator, kamailio
from rigs.harness import TARGET, muster_binary
from rigs.mcptt_load import positive
from rigs.proxy_delay import DelayProbe
from rigs.proxy_load import two_cores

MOST_RATE = 1000
MOST_TRIAL_SECONDS = 40

Part = Callable[[Plan], Sequence[Row | Curve]]

BY_GENERATOR: dict[str, Part] = {
    "udp": lambda plan: capacity.trusted(plan, "udp"),
    "tcp": lambda plan: capacity.trusted(plan, "tcp"),
    "untrusted": capacity.untrusted,
    "latency": delay.closed_loop,
    "curves": delay.curves,
    "socket-shards": capacity.two_shards,
    "overload": capacity.overload,
    "registrations": registrar.registrations,
    "tls-memory": registrar.tls_memory,
}
# The parts that measure the server's binary over sockets. The others are cargo benchmarks.
ON_THE_WIRE: dict[str, Part] = {
    **BY_GENERATOR,
    "sipp": proxy.outside_check,
    "legs": groups.legs,
    "large-groups": groups.large_groups,
    "fairness": lambda plan: groups.fairness(plan, shards=1),
    "fairness-two-shards": lambda plan: groups.fairness(plan, shards=2),
    "idle": groups.idle,
}
BENCHMARKS: dict[str, Part] = {
    "leg-memory": benches.leg_memory,
    "shards": benches.shards,
    "speech": benches.speech,
    "parsers": benches.parsers,
    "timers": benches.timers,
}
PARTS = [*ON_THE_WIRE, *BENCHMARKS]


def quick(plan: Plan) -> None:
    ours, theirs, least = proxy.Bench(plan, probe=DelayProbe).in_rounds("Muster", plan.tuning, "baseline")
    cpu, over_baseline, memory = proxy.cost_rows(ours, theirs, least)
    [leg] = groups.legs(plan)
    print(f"\n{markdown([cpu, over_baseline, memory, leg])}")
    # Outside scripts read these field names, in which "floor" is the baseline.
    ratios = {"cpu_ratio": cpu, "memory_ratio": memory, "floor_ratio": over_baseline, "leg_floor_ratio": leg}
    result = {name: round(row.ratio, 2) for name, row in ratios.items()} | {
        "rate": plan.rate,
        "seconds": plan.seconds,
        "muster": asdict(ours[-1]),
        "kamailio": asdict(theirs[-1]) | asdict(plan.tuning),
        "floor": asdict(least[-1]),
        "cpu_us_per_leg": {"muster": round(leg.first.median, 2), "floor": round(leg.second.median, 2)},
    }
    print(json.dumps(result))


def whole(plan: Plan, parts: Sequence[str], out: Path) -> None:
    """Runs the parts, and rewrites the output files after each. A part that fails does not stop the others."""
    rows: list[Row] = []
    curves: list[Curve] = []
    failures: dict[str, str] = {}
    figures: dict[str, object] = {"plan": asdict(plan), "failures": failures}
    out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        print(f"== {part}", flush=True)
        try:
            found = (ON_THE_WIRE | BENCHMARKS)[part](plan)
            rows += [each for each in found if isinstance(each, Row)]
            curves += [each for each in found if isinstance(each, Curve)]
        except (Incomplete, RuntimeError) as error:
            failures[part] = str(error)
            print(f"{part} was not measured: {error}", file=sys.stderr, flush=True)
        figures["rows"] = [row.as_json() for row in rows]
        figures["curves"] = [asdict(curve) for curve in curves]
        (out / "figures.json").write_text(json.dumps(figures, indent=1))
        for name, write in (("table.md", markdown), ("goals.svg", plots.goals), ("costs.svg", plots.costs)):
            (out / name).write_text(write(rows))
        if curves:
            (out / "delay.svg").write_text(plots.delay(curves))
    print(f"\n{markdown(rows)}\nThe table, the figures and the plots are in {out}.\n{json.dumps(figures)}")
    sys.exit(1 if failures else 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--quick", action="store_true", help="only SIPp's proxied calls and group legs, once, for 8 s")
    scope.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--rounds", type=positive, help="default 3")
    parser.add_argument("--seconds", type=positive, help="of SIPp's calls; default 10")
    parser.add_argument("--rate", type=positive, help=f"SIPp's proxied calls a second; default and at most {MOST_RATE}")
    parser.add_argument("--trial", type=positive, help="seconds for which the generator offers one load; default 1")
    parser.add_argument("--tune", action="store_true", help="try Kamailio's allocators and worker counts first")
    parser.add_argument("--gather", help="sip.gather, such as 0s or 2ms, in place of Muster's default")
    parser.add_argument("--small", action="store_true", help="only show that it all works; the figures mean nothing")
    parser.add_argument("--profile", default="bench", help="cargo's, for the benchmarks and the generator")
    parser.add_argument("--out", type=Path, default=TARGET / "compare", help="default target/compare")
    given = parser.parse_args()
    rate, seconds, rounds = (50, 1, 1) if given.small else (MOST_RATE, 8, 1) if given.quick else (MOST_RATE, 10, 3)
    rate, seconds, rounds = given.rate or rate, given.seconds or seconds, given.rounds or rounds
    if rate > MOST_RATE:
        parser.error(f"--rate is at most {MOST_RATE}, which Kamailio's shared memory is sized for")
    if given.trial and given.trial > MOST_TRIAL_SECONDS:
        parser.error(f"--trial is at most {MOST_TRIAL_SECONDS}")
    if given.gather and not re.fullmatch(r"\d+[um]?s", given.gather):
        parser.error("--gather is a whole number of s, ms or us")
    if set(given.only) & set(ON_THE_WIRE):
        if not kamailio.find() or not shutil.which("sipp"):
            sys.exit("this needs Kamailio and SIPp: apt install kamailio sip-tester")
        os.environ["MUSTER_BIN"] = str(muster_binary())
    server_core, load_core = two_cores()
    cores = (server_core, load_core, max(os.sched_getaffinity(0) - {server_core}))
    trial = given.trial or (0.2 if given.small else 1)
    plan = Plan(rate, seconds, rounds, given.gather, given.small, given.profile, *cores, trial)
    if not given.quick and set(given.only) & set(BY_GENERATOR):
        # Later this process keeps to one core, and so would the build.
        generator.binary(plan.profile)
    if given.tune:
        plan = replace(plan, tuning=proxy.best_tuning(plan))
    try:
        quick(plan) if given.quick else whole(plan, given.only, given.out)
    except Incomplete as error:
        sys.exit(str(error))
