"""The rows that come from the benchmarks in benches/ and in peers/."""

from __future__ import annotations

import os
import shutil
import subprocess
from collections import defaultdict

from comparison.table import Incomplete, Plan, Row, Series
from rigs.harness import ROOT, TARGET

PEERS = ROOT / "tuning" / "peers"


def samples(plan: Plan, bench: str, name: str) -> dict[str, dict[str, Series]]:
    """Runs one benchmark, and returns its samples by measure and then by contender."""
    if bench == "peers":
        # The lock file makes the peers' package build Muster with the dependency versions that it ships with.
        shutil.copyfile(ROOT / "Cargo.lock", PEERS / "Cargo.lock")
    command = ["cargo", "bench", "--quiet", "--profile", plan.profile, "--target-dir", str(TARGET), "--bench", bench]
    command += ["--", name, f"--rounds={plan.rounds}", *(["--small"] if plan.is_small else [])]
    # Some parsers make an error value for each alternative that they try, and would capture a backtrace for it.
    environment = os.environ | {"RUST_LIB_BACKTRACE": "0"}
    folder = PEERS if bench == "peers" else ROOT
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode != 0:
        raise Incomplete(f"`{' '.join(command)}` failed; tuning/README.md says what it needs")
    values: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _, measure, who, value in (line.split("\t") for line in done.stdout.splitlines() if line.startswith("sample")):
        values[measure][who].append(float(value))
    return {measure: {who: Series(who, each) for who, each in found.items()} for measure, found in values.items()}


def leg_memory(plan: Plan) -> list[Row]:
    kinds = samples(plan, "scale", "legs")["bytes a leg"].values()
    return [Row("Memory an established leg", "B", kind, Series("goal", [1024]), at_most=1) for kind in kinds]


def shards(plan: Plan) -> list[Row]:
    return [
        Row(f"Time {measure.removeprefix('us ')}, in memory", "µs", times["one shard"], times[two], at_least=goal)
        for measure, times in samples(plan, "scale", "shards").items()
        for two, goal in (("two shards", 1.8), ("two shards, steered", None))
    ]


def parsers(plan: Plan) -> list[Row]:
    found = samples(plan, "peers", "parsers")
    times, speeds = found["ns an INVITE"], found["MB of headers a second"]
    ours = times.pop("Muster")
    fastest, *others = sorted(times.values(), key=lambda peer: peer.median)
    return [
        Row("Parsing an INVITE", "ns", fastest, ours, at_least=5),
        *(Row("Parsing an INVITE", "ns", peer, ours) for peer in others),
        Row("Headers parsed a second", "MB", speeds["Muster"], speeds["httparse"]),
    ]


def timers(plan: Plan) -> list[Row]:
    """Only the sum of the three steps has a goal."""
    return [
        Row(f"Timers, {step}", "ns", times[peer], times["Muster"], at_least=2 if step == "all three" else None)
        for step, times in samples(plan, "peers", "timers").items()
        for peer in ("DelayQueue", "BTreeMap")
    ]


def speech(plan: Plan) -> list[Row]:
    if not shutil.which("rtpengine"):
        print("rtpengine is left out, since it is not installed: apt install rtpengine-daemon", flush=True)
    return [
        Row(f"CPU an RTP packet, {group}", "ns", costs["Muster"], costs[peer], at_most=goal)
        for group, costs in samples(plan, "sockets", "relay").items()
        for peer, goal in (("baseline", 1.15), ("rtpengine", 1))
        if peer in costs
    ]
