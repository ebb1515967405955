"""Builds a profile-guided binary, and times it beside the ordinary one.

It builds Muster with counters, trains it on proxied calls, registrations and group calls, and builds it again with the
counts. It needs `rustup component add llvm-tools`. The result is target/pgo/muster.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from comparison import capacity, contenders, groups, registrar
from comparison.table import Plan, Row, Series, markdown
from rigs import generator
from rigs.harness import ROOT, TARGET, muster_binary
from rigs.mcptt_load import positive
from rigs.proxy_load import two_cores

FOLDER = TARGET / "pgo"
COUNTS = FOLDER / "counts"
GUIDED = FOLDER / "muster"


def profdata_tool() -> Path:
    """It must be of the compiler's own LLVM version, so the system's will not do."""
    libraries = Path(subprocess.check_output(["rustc", "--print", "target-libdir"], cwd=ROOT, text=True).strip())
    tool = libraries.parent / "bin" / "llvm-profdata"
    if not tool.exists():
        sys.exit("llvm-profdata is missing: rustup component add llvm-tools")
    return tool


def build(flag: str, binary: Path) -> None:
    """A wrapper gives the flag to Muster's own crates only, so that the dependencies are built just once."""
    wrapper = FOLDER / "rustc-wrapper"
    wrapper.write_text(f'#!/bin/sh\nexec "$@" {shlex.quote(flag)}\n')
    wrapper.chmod(0o755)
    environment = os.environ | {"RUSTC_WORKSPACE_WRAPPER": str(wrapper), "CARGO_TARGET_DIR": str(FOLDER)}
    for command in (["clean", "--package", "muster"], ["build", "--locked", "--bin", "muster"]):
        subprocess.run(["cargo", *command, "--release"], cwd=ROOT, env=environment, check=True)
    shutil.copy(FOLDER / "release" / "muster", binary)


def call_costs(plan: Plan) -> dict[str, float]:
    """Microseconds of the server's CPU time, by kind of call."""
    costs = {}
    for transport in ("udp", "tcp"):
        with contenders.proxy(plan, "Muster", transport) as proxy:
            costs[f"CPU a proxied call, {transport.upper()}"] = capacity.saturate(proxy, 2).cpu_us_per_call
    with plan.workspace() as folder, contextlib.closing(groups.Legs(plan, folder)) as legs:
        costs["CPU a group call leg"] = legs.cost("Muster", legs.muster())
    return costs


def train(plan: Plan) -> None:
    """Code that this leaves out is compiled as if it were rare."""
    call_costs(plan)
    with contenders.proxy_for_untrusted(plan, "Muster") as proxy:
        capacity.saturate(proxy)
    with contenders.registrar(plan, "Muster", registrar.USERS) as server:
        server.offer("--in-flight=64", f"--users={registrar.USERS}", f"--sources={registrar.USERS}", mode="register")
    groups.fairness(plan, shards=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=positive, default=5, help="of the comparison (default: %(default)s)")
    parser.add_argument("--no-build", action="store_true", help="only time the binary of an earlier run")
    given = parser.parse_args()
    ordinary, (server_core, load_core) = muster_binary(), two_cores()
    plan = Plan(1000, 2, 1, None, False, "bench", server_core, load_core, load_core, 1)
    generator.binary(plan.profile)
    if not given.no_build:
        merge, counting, profile = profdata_tool(), FOLDER / "muster-counting", FOLDER / "muster.profdata"
        shutil.rmtree(COUNTS, ignore_errors=True)
        COUNTS.mkdir(parents=True)
        build(f"-Cprofile-generate={COUNTS}", counting)
        os.environ["MUSTER_BIN"] = str(counting)
        train(plan)
        subprocess.run([merge, "merge", "--output", profile, COUNTS], check=True)
        build(f"-Cprofile-use={profile}", GUIDED)

    def measure(binary: Path) -> dict[str, float]:
        os.environ["MUSTER_BIN"] = str(binary)
        return call_costs(plan)

    rounds = [(measure(ordinary), measure(GUIDED)) for _ in range(given.rounds)]
    rows = [
        Row(
            kind,
            "µs",
            Series("ordinary", [costs[kind] for costs, _ in rounds]),
            Series("profile-guided", [costs[kind] for _, costs in rounds]),
        )
        for kind in rounds[0][0]
    ]
    print(f"\n{markdown(rows)}\nThe profile-guided binary is {GUIDED}.")
