"""Measures what a feature adds to the server's CPU time a call.

Two servers, one with the feature and one without, take the same five-member calls at the same time, so that a noisy
machine slows both alike. Exits with 1 if a call fails, or if the median of the rounds is over --most.
"""

from __future__ import annotations

import argparse
import contextlib
import shutil
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from rigs import harness
from rigs import mcptt_load as load
from rigs.mcptt_sipp import Sipp
from rigs.mcptt_site import configuration

NO_RECORDS, NO_CHECKPOINTS = "[records]\ncalls = false\n", '[store]\ncheckpoint = "off"\n'
# A stall of the machine must not make one server shed calls.
NO_SHEDDING = '[overload]\ntarget_delay = "1m"\nmax_delay = "1m"\n'
FEATURES = {
    "console": NO_CHECKPOINTS + '[admin]\nlisten = "127.0.0.1:{port}"\n',
    "records": NO_CHECKPOINTS,
    "checkpoints": NO_RECORDS,
}
HOLD_SECONDS = 1


class Side(contextlib.ExitStack):
    """One server, with its callers and members."""

    def __init__(self, folder: Path, more: str, rate: int, seconds: int) -> None:
        super().__init__()
        self.folder, self.more, self.rate, self.seconds, self.calls = folder, more, rate, seconds, rate * seconds

    def start(self) -> None:
        self.folder.mkdir()
        self.groups = load.write_groups(self.folder, "group", 4 * HOLD_SECONDS * self.rate)
        self.port, hop = harness.free_port(), harness.free_port()
        config = configuration(self.port, {"group": hop}, shards=2, mcptt=load.ENDS_WITH_CALLER)
        self.server = self.enter_context(harness.muster(self.folder, config + NO_SHEDDING + self.more))
        self.members = self.enter_context(
            load.answer("member-load", self.folder / "members", hop, self.calls, self.seconds)
        )

    def place(self) -> None:
        self.before = self.server.thread_cpu()
        options = [f"{harness.LOOPBACK}:{self.port}", "-r", str(self.rate), "-l", str(self.calls), *load.BUFFERS]
        options += ["-d", str(1000 * HOLD_SECONDS), "-default_behaviors", "all,-abortunexp"]
        limit = self.seconds + load.GRACE
        self.caller = Sipp(
            "caller", self.folder / "callers", options, calls=self.calls, seconds=limit, callers=self.groups
        )
        self.enter_context(self.caller)

    def finish(self) -> dict[str, float]:
        """Waits for the calls to end, and returns the CPU microseconds a call, by thread."""
        load.finish(self.caller, self.seconds + 2 * load.GRACE)
        load.finish(self.members, load.GRACE)
        if self.caller.successes() != self.calls:
            sys.exit(f"FAILED: {self.calls - self.caller.successes()} calls, in {self.caller.error_report()}")
        after = self.server.thread_cpu()
        return {thread: (used - self.before.get(thread, 0)) / self.calls * 1e6 for thread, used in after.items()}


@contextlib.contextmanager
def open_console(port: int, seconds: int) -> Iterator[None]:
    """Keeps the console's view of live calls open in Chromium, and checks that it kept refreshing."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(f"http://{harness.LOOPBACK}:{port}/")
        page.get_by_text("No calls now").wait_for()
        yield
        loads = page.evaluate(
            "performance.getEntriesByType('resource').filter(r => r.name.includes('/sessions')).length"
        )
        if loads < min(seconds, 60) / 2:
            sys.exit(f"FAILED: the console loaded its calls only {loads} times")


def one_round(folder: Path, feature: str, rate: int, seconds: int, order: int) -> float:
    """Prints the figures, and returns the share that the feature adds."""
    folder.mkdir()
    port = harness.free_port()
    with (
        Side(folder / "without", NO_RECORDS + NO_CHECKPOINTS, rate, seconds) as bare,
        Side(folder / "with", FEATURES[feature].format(port=port), rate, seconds) as full,
    ):
        sides = [bare, full][::order]
        for side in sides:
            side.start()
        with open_console(port, seconds) if feature == "console" else contextlib.nullcontext():
            for side in sides:
                side.place()
            without, threads = bare.finish(), full.finish()
    base, total = sum(without.values()), sum(threads.values())
    beside = sum(used for thread, used in threads.items() if not thread.startswith("shard"))
    print(f"{base:>12.0f} {total:>9.0f} {beside:>18.0f} {total / base - 1:>+7.1%}", flush=True)
    return total / base - 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feature", choices=FEATURES, help="console is an open console together with call records")
    parser.add_argument("--rate", type=load.positive, default=300, help="calls a second, each (default: %(default)s)")
    parser.add_argument("--duration", type=load.positive, default=20, help="seconds a round (default: %(default)s)")
    parser.add_argument("--rounds", type=load.positive, default=4, help="default: %(default)s")
    parser.add_argument("--most", type=float, default=10, help="per cent (default: %(default)s)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the documents and logs there")
    args = parser.parse_args()
    if args.feature == "console" and shutil.which("chromium") is None:
        sys.exit("chromium is not installed")
    print(f"{args.rate} five-member calls a second for {args.duration} s, each held for {HOLD_SECONDS} s")
    print("without (us) with (us) not on shards (us)   added", flush=True)
    with load.workspace(args.keep) as folder:
        rounds = range(args.rounds)
        shares = [one_round(folder / str(n), args.feature, args.rate, args.duration, (-1) ** n) for n in rounds]
    print(f"Median: {statistics.median(shares):+.1%} of the CPU time a call (user and system, all threads)")
    return int(100 * statistics.median(shares) > args.most)
