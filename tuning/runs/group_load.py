"""Measures the server's CPU time a leg under group calls.

SIPp places five-member calls from one peer.
Exits with 1 if a call or a leg fails, if SIPp falls behind the rate, or if a shard does no work.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

from rigs import harness
from rigs import mcptt_load as load
from rigs.mcptt_site import configuration

# The share of the asked rate below which a run does not count.
LEAST_PACE = 0.9


def run(folder: Path, rate: int, seconds: int, groups: int, shards: int) -> list[str]:
    """Prints the figures, and returns what went wrong."""
    calls = rate * seconds
    callers = load.write_groups(folder, "group", groups)
    port, members_port = harness.free_port(), harness.free_port()
    config = configuration(port, {"group": members_port}, shards=shards, mcptt=load.ENDS_WITH_CALLER)
    with (
        harness.muster(folder, config) as server,
        load.answer("member-load", folder / "members", members_port, calls, seconds) as members,
    ):
        before, began = server.thread_cpu(), time.monotonic()
        with load.place("caller-load", folder / "callers", port, callers, calls, seconds) as caller:
            load.finish(caller, seconds + 2 * load.GRACE)
        elapsed = time.monotonic() - began
        load.finish(members, load.GRACE)
        cpu = {thread: used - before.get(thread, 0) for thread, used in server.thread_cpu().items()}
    counters = harness.shard_counters(server)

    print(f"{'shard':>5} {'calls':>8} {'hand-overs':>11} {'retransmissions':>16} {'CPU s':>7}")
    for shard, count in enumerate(counters):
        print(
            f"{shard:>5} {count.get('calls_answered', 0):>8} {count.get('handovers', 0):>11}"
            f" {count.get('retransmissions', 0):>16} {cpu[f'shard-{shard}']:>7.2f}"
        )
    # The caller's scenario passes on a refusal too.
    completed = caller.successes() - caller.received("500")
    print(f"Calls completed: {completed} of {calls}, in {elapsed:.1f} s")
    print(f"Invited legs completed: {members.successes()} of {calls * load.INVITED}")
    if legs := completed + members.successes():
        print(f"Server CPU time a leg: {sum(cpu.values()) / legs * 1e6:.1f} us (user and system, all threads)")

    faults = [
        f"{expected - sipp.successes()} failed in {sipp.error_report()}"
        for sipp, expected in ((caller, calls), (members, calls * load.INVITED))
        if sipp.successes() != expected
    ]
    if refused := caller.received("500"):
        faults.append(f"{refused} calls were refused for overload")
    if len(counters) != shards:
        faults.append(f"the server did not stop cleanly:\n{server.output()}")
    faults += [f"shard {shard} did no work" for shard, count in enumerate(counters) if "calls_answered" not in count]
    if elapsed > seconds / LEAST_PACE + 1:
        faults.append(f"the rate was only {calls / elapsed:.0f} calls a second")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=load.positive, default=500, help="calls a second (default: %(default)s)")
    parser.add_argument("--duration", type=load.positive, default=20, help="seconds (default: %(default)s)")
    parser.add_argument("--groups", type=load.positive, default=1000, help="called in turn (default: %(default)s)")
    parser.add_argument("--shards", type=load.positive, default=2, help="default: %(default)s")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the documents and logs there")
    args = parser.parse_args()
    print(f"{args.rate} five-member calls a second for {args.duration} s, over {args.groups} groups", flush=True)
    with load.workspace(args.keep) as folder:
        faults = run(folder, args.rate, args.duration, args.groups, args.shards)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0
