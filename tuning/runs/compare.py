"""Measures Muster beside its peers and beside the baseline.

It writes a table, the figures and two plots.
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
from dataclasses import asdict
from pathlib import Path

from comparison import benches, groups, plots, proxy
from comparison.table import Incomplete, Plan, Row, markdown
from rigs import kamailio
from rigs.harness import TARGET, muster_binary
from rigs.mcptt_load import positive
from rigs.proxy_delay import DelayProbe
from rigs.proxy_load import two_cores

MOST_RATE = 1000

# The parts that measure the server's binary over sockets. The others are cargo benchmarks.
ON_THE_WIRE: dict[str, Callable[[Plan, kamailio.Tuning], list[Row]]] = {
    "udp": lambda plan, tuning: proxy.costs(plan, tuning, "udp"),
    "tcp": lambda plan, tuning: proxy.costs(plan, tuning, "tcp"),
    "latency": proxy.latency,
    "legs": lambda plan, _: groups.legs(plan),
    "large-groups": lambda plan, _: groups.large_groups(plan),
    "fairness": lambda plan, _: groups.fairness(plan, shards=1),
    "fairness-two-shards": lambda plan, _: groups.fairness(plan, shards=2),
    "idle": lambda plan, _: groups.idle(plan),
}
BENCHMARKS: dict[str, Callable[[Plan], list[Row]]] = {
    "leg-memory": benches.leg_memory,
    "shards": benches.shards,
    "speech": benches.speech,
    "parsers": benches.parsers,
    "timers": benches.timers,
}
PARTS = [*ON_THE_WIRE, *BENCHMARKS]


def quick(plan: Plan, tuning: kamailio.Tuning) -> None:
    ours, theirs, least = proxy.Bench(plan, probe=DelayProbe).in_rounds("Muster", tuning, "baseline")
    cpu, over_baseline, memory = proxy.cost_rows("udp", ours, theirs, least)
    [leg] = groups.legs(plan)
    print(f"\n{markdown([cpu, over_baseline, memory, leg])}")
    # Outside scripts read these field names, in which "floor" is the baseline.
    ratios = {"cpu_ratio": cpu, "memory_ratio": memory, "floor_ratio": over_baseline, "leg_floor_ratio": leg}
    result = {name: round(row.ratio, 2) for name, row in ratios.items()} | {
        "rate": plan.rate,
        "seconds": plan.seconds,
        "muster": asdict(ours[-1]),
        "kamailio": asdict(theirs[-1]) | asdict(tuning),
        "floor": asdict(least[-1]),
        "cpu_us_per_leg": {"muster": round(leg.first.median, 2), "floor": round(leg.second.median, 2)},
    }
    print(json.dumps(result))


def whole(plan: Plan, tuning: kamailio.Tuning, parts: Sequence[str], out: Path) -> None:
    """Runs the parts, and rewrites the output files after each. A part that fails does not stop the others."""
    rows: list[Row] = []
    failures: dict[str, str] = {}
    figures: dict[str, object] = {"plan": asdict(plan), "failures": failures}
    out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        print(f"== {part}", flush=True)
        try:
            rows += ON_THE_WIRE[part](plan, tuning) if part in ON_THE_WIRE else BENCHMARKS[part](plan)
        except (Incomplete, RuntimeError) as error:
            failures[part] = str(error)
            print(f"{part} was not measured: {error}", file=sys.stderr, flush=True)
        figures["rows"] = [row.as_json() for row in rows]
        (out / "figures.json").write_text(json.dumps(figures, indent=1))
        for name, write in (("table.md", markdown), ("goals.svg", plots.goals), ("costs.svg", plots.costs)):
            (out / name).write_text(write(rows))
    print(f"\n{markdown(rows)}\nThe table, the figures and the plots are in {out}.\n{json.dumps(figures)}")
    sys.exit(1 if failures else 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--quick", action="store_true", help="only proxied calls by UDP and group legs, once, for 8 s")
    scope.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--rounds", type=positive, help="default 3")
    parser.add_argument("--seconds", type=positive, help="of proxied calls; default 40, past a transaction's 32 s")
    parser.add_argument("--rate", type=positive, help=f"proxied calls a second; default and at most {MOST_RATE}")
    parser.add_argument("--tune", action="store_true", help="try Kamailio's allocators and worker counts first")
    parser.add_argument("--gather", help="sip.gather, such as 0s or 2ms, for Muster and for the baseline")
    parser.add_argument("--small", action="store_true", help="only show that it all works; the figures mean nothing")
    parser.add_argument("--profile", default="bench", help="cargo's, for the benchmarks")
    parser.add_argument("--out", type=Path, default=TARGET / "compare", help="default target/compare")
    given = parser.parse_args()
    rate, seconds, rounds = (50, 1, 1) if given.small else (MOST_RATE, 8, 1) if given.quick else (MOST_RATE, 40, 3)
    rate, seconds, rounds = given.rate or rate, given.seconds or seconds, given.rounds or rounds
    if rate > MOST_RATE:
        parser.error(f"--rate is at most {MOST_RATE}, which Kamailio's shared memory is sized for")
    if given.gather and not re.fullmatch(r"\d+[um]?s", given.gather):
        parser.error("--gather is a whole number of s, ms or us")
    if set(given.only) & set(ON_THE_WIRE):
        if not kamailio.find() or not shutil.which("sipp"):
            sys.exit("this needs Kamailio and SIPp: apt install kamailio sip-tester")
        os.environ["MUSTER_BIN"] = str(muster_binary())
    plan = Plan(rate, seconds, rounds, given.gather, given.small, given.profile, *two_cores())
    tuning = proxy.best_tuning(plan) if given.tune else kamailio.Tuning()
    try:
        quick(plan, tuning) if given.quick else whole(plan, tuning, given.only, given.out)
    except Incomplete as error:
        sys.exit(str(error))
