"""Group calls beside the baseline, large groups beside small ones, and a server with nothing to do."""

from __future__ import annotations

import contextlib
import math
import os
import socket
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from comparison import baseline
from comparison.table import Incomplete, Plan, Row, Series
from rigs import mcptt_load as load
from rigs.harness import LOOPBACK, Child, free_port, muster, muster_binary
from rigs.large_call import LargeCall
from rigs.mcptt_site import configuration, write_group
from rigs.proxy_load import cpu_seconds

# A group call has five legs, so it is offered at this share of the rate of proxied calls.
RATE_SHARE = 0.25
GROUPS = 250
LEAST_COMPLETED = 0.99
# A longer run would only add finished transactions, whose cost the run of proxied calls already measures.
MOST_SECONDS = 10
# Three talk spurts of one frame each. The second and the third begin with a Floor Request.
BRIEF_TALK = ["--spurts=3", "--talk=20ms", "--pause=7ms"]
# Calls a second. It is no multiple of the 50 frames a second, so that the calls meet every part of a frame's fan-out.
SMALL_RATE = 97
MOST_DELAY_MS = 3
# The time after which `muster load` gives a call up. It stands for the p99 if over 1% of the calls fail.
FAILED_MS = 10_000
REAL_TIME = ["chrt", "--fifo", "1"]


class Legs(contextlib.ExitStack):
    """SIPp's five-member calls between signed-on clients, through Muster and through the baseline."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__()
        self.plan, self.folder = plan, folder
        self.callers = load.write_groups(folder, "group", GROUPS)
        self.port, self.members_port = free_port(), free_port()
        # The caller's and the members' floor control ports.
        self.sinks = [self.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
        for sink in self.sinks:
            sink.bind((LOOPBACK, 0))
            sink.setblocking(False)
        self.floor_ports: list[int] = [sink.getsockname()[1] for sink in self.sinks]

    @contextlib.contextmanager
    def muster(self) -> Iterator[Child]:
        config = configuration(self.port, {}, shards=1, mcptt=load.ENDS_WITH_CALLER)
        with muster(self.folder, config, self.plan.server_core) as server:
            load.sign_on(self.port, self.members_port, self.callers)
            yield server

    def offer(self, calls: int, seconds: int, more: Sequence[Sequence[str]] = ((), ())) -> int:
        """Returns how many legs were completed."""
        folder, (caller_floor, members_floor) = self.folder, self.floor_ports
        with load.answer(
            "member-load", folder / "members", self.members_port, calls, seconds, more[1], members_floor
        ) as members:
            with load.place(
                "caller-load",
                folder / "caller",
                self.port,
                self.callers,
                calls,
                seconds,
                more[0],
                caller_floor,
                "participating",
            ) as caller:
                load.finish(caller, seconds + load.GRACE)
            load.finish(members, 2)
        legs = caller.successes() - caller.received("500") + members.successes()
        if legs < LEAST_COMPLETED * calls * load.MEMBERS:
            raise Incomplete(f"only {legs} of {calls * load.MEMBERS} legs completed. Is the machine busy? Try --rate.")
        return legs

    def baseline_script(self) -> str:
        logs = [self.folder / "to-caller", self.folder / "to-members"]
        with self.muster():
            self.offer(1, 1, [baseline.tracing(log) for log in logs])
        to_caller, to_members = map(baseline.received, logs)
        packets = [list(waiting_in(sink)) for sink in self.sinks]
        return baseline.group_script([self.members_port, *self.floor_ports], to_caller, to_members, packets)

    def cost(self, name: str, start: contextlib.AbstractContextManager[Child]) -> float:
        rate, seconds = math.ceil(self.plan.rate * RATE_SHARE), math.ceil(min(self.plan.seconds, MOST_SECONDS))
        with start as server:
            self.offer(rate, 1)
            before = cpu_seconds(server)
            legs = self.offer(rate * seconds, seconds)
            cost = (cpu_seconds(server) - before) / legs * 1e6
        print(f"{name:20} udp, {legs} legs of group calls, {cost:6.1f} us a leg", flush=True)
        return cost


def waiting_in(sink: socket.socket) -> Iterator[bytes]:
    with contextlib.suppress(BlockingIOError):
        while True:
            yield sink.recv(2048)


def legs(plan: Plan) -> list[Row]:
    ours, least = [], []
    with plan.workspace() as folder, contextlib.closing(Legs(plan, folder)) as bench:
        script = bench.baseline_script()
        for _ in range(plan.rounds):
            ours.append(bench.cost("Muster", bench.muster()))
            least.append(
                bench.cost("baseline", baseline.running(folder, "udp", bench.port, False, script, plan.server_core))
            )
    return [Row("CPU a group call leg", "µs", Series("Muster", ours), Series("baseline", least), at_most=1.5)]


@contextlib.contextmanager
def radios(
    site: Path,
    rate: float,
    seconds: float,
    under: Sequence[str] = (),
    script: Sequence[str] = ("--spurts=0",),
    least_completed: float = LEAST_COMPLETED,
) -> Iterator[Callable[[], Any]]:
    """Starts `muster load` on one site's groups. Yields a function that waits for its figures."""
    command: list[str | Path] = [*under, muster_binary(), "load", "--config", site / "muster.toml", "--json"]
    with Child([*command, *script, f"--rate={rate}", f"--duration={seconds}"], site / "load.log") as child:

        def figures() -> Any:
            child.wait(seconds + 120)
            if (counts := load.figures_in(child.output())) is None:
                raise Incomplete(child.output())
            done = f"{counts['completed']}/{counts['offered']} calls, {counts['repeats']} retransmissions"
            print(f"{site.name + ' groups':20} udp, {done}", *counts["failures"], sep="; ", flush=True)
            if counts["completed"] < least_completed * counts["offered"]:
                raise Incomplete(f"too many calls of {site.name} groups failed")
            return counts

        yield figures


def large_groups(plan: Plan) -> list[Row]:
    """One shard has groups of three sizes. The two larger kinds are called at the same rate of members a second."""
    large, seconds = (200, 2) if plan.is_small else (5000, 8)
    sites = {"small": (5, 100), "medium": (50, 100), "large": (large, 4)}
    rates = {"small": 10 if plan.is_small else 100, "medium": large / 50 / 2, "large": 1 / 2}
    config = configuration(free_port(), {name: free_port() for name in sites}, shards=1)
    costs: dict[str, list[float]] = {"medium": [], "large": []}
    alone, beside = [], []
    with plan.workspace() as folder:
        for name, (size, count) in sites.items():
            (folder / name).mkdir()
            (folder / name / "muster.toml").write_text(config)
            for number in range(count):
                members = [f"{name}-{number}-{member}" for member in range(size)]
                for place in (folder, folder / name):
                    write_group(place, f"{name}-{number}", members)
        with muster(folder, config, plan.server_core) as server:
            for _ in range(plan.rounds):
                for name, series in costs.items():
                    before = cpu_seconds(server)
                    with radios(folder / name, rates[name], seconds) as figures:
                        members_called = figures()["completed"] * sites[name][0]
                    series.append((cpu_seconds(server) - before) / members_called * 1e6)
                with radios(folder / "small", rates["small"], seconds) as figures:
                    alone.append(figures()["milliseconds"]["set_up"]["p99"])
                # Both load generators share a core. The large groups' has idle priority, so as not to delay the other.
                with (
                    radios(folder / "large", rates["large"], seconds, ["chrt", "--idle", "0"]) as others,
                    radios(folder / "small", rates["small"], seconds) as figures,
                ):
                    beside.append(figures()["milliseconds"]["set_up"]["p99"])
                    others()
    big, medium = Series(f"group of {large:,}", costs["large"]), Series("group of 50", costs["medium"])
    return [
        Row("CPU a member", "µs", big, medium, at_most=1.2),
        Row("Set-up of a group of 5, p99", "ms", Series(f"beside {large:,}", beside), Series("alone", alone)),
    ]


class Neighbours:
    """Calls of five from `muster load`, timed while this process keeps one large group busy on the same server."""

    def __init__(self, site: Path, seconds: float, large: LargeCall) -> None:
        self.site, self.seconds, self.large = site, seconds, large
        self.is_real_time = subprocess.run([*REAL_TIME, "true"], stderr=subprocess.DEVNULL).returncode == 0
        # The small calls' p99 by measure and by what the large group did, and the large group's own figures.
        self.delays: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.forwarded: list[float] = []
        self.cycles: list[float] = []

    def time_small_calls(self, name: str, meanwhile: Callable[[Callable[[], bool]], float]) -> float:
        """Runs `meanwhile` until the function that it is given says that the small calls are over."""

        def give_way(is_over: Callable[[], bool]) -> float:
            # One generator must outrank the other. On Linux this call affects the calling thread alone.
            if not self.is_real_time:
                os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
            return meanwhile(is_over)

        under = REAL_TIME if self.is_real_time else []
        with (
            ThreadPoolExecutor(2) as threads,
            radios(self.site, SMALL_RATE, self.seconds, under, BRIEF_TALK, least_completed=0) as wait,
        ):
            small = threads.submit(wait)
            result = threads.submit(give_way, small.done).result()
            counts = small.result()
        times, share = counts["milliseconds"], counts["completed"] / counts["offered"]
        for measure in ("set_up", "floor_grant"):
            self.delays[measure, name].append(times[measure]["p99"] if share >= LEAST_COMPLETED else FAILED_MS)
            quantiles = ", ".join(f"{key} {times[measure][key]}" for key in ("p50", "p99", "max"))
            print(f"{name:20} {measure}, ms: {quantiles}", flush=True)
        return result

    def call_again_and_again(self, is_over: Callable[[], bool]) -> float:
        """Returns the median milliseconds from the large call's INVITE until its last member is released."""
        times: list[float] = []
        while not times or not is_over():
            began = time.monotonic()
            self.large.set_up()
            self.large.release()
            times.append((time.monotonic() - began) * 1e3)
        return statistics.median(times)

    def round(self) -> None:
        self.time_small_calls("alone", lambda _: 0)
        self.large.set_up()
        self.forwarded.append(100 * self.time_small_calls("talking", self.large.talk))
        self.large.release()
        self.cycles.append(self.time_small_calls("invited and released", self.call_again_and_again))
        outcome = f"{self.forwarded[-1]:.1f}% of its speech forwarded, {self.cycles[-1]:.0f} ms to set up and release"
        print(f"{'large group':20} {outcome}", flush=True)

    def rows(self, shards: int) -> list[Row]:
        where, large = "one shard" if shards == 1 else f"{shards} shards", f"{self.large.listeners:,}"
        rounds, rows = len(self.forwarded), []
        for measure, title in (("set_up", "Set-up"), ("floor_grant", "Floor grant")):
            title, alone = f"{title} in a group of 5, p99, {where}", Series("alone", self.delays[measure, "alone"])
            for name in ("talking", "invited and released"):
                beside = Series(f"beside {large} {name}", self.delays[measure, name])
                goal = Series("goal", [MOST_DELAY_MS] * rounds)
                rows += [Row(title, "ms", beside, alone), Row(title, "ms", beside, goal, at_most=1)]
        forwarded, due = Series("forwarded", self.forwarded), Series("due", [100] * rounds)
        return [*rows, Row(f"Speech for {large} listeners, {where}", "%", forwarded, due, at_least=0.99)]


def fairness(plan: Plan, shards: int) -> list[Row]:
    """The delays of small calls beside a large group that talks, and beside one that is invited and released."""
    listeners, seconds = (100, 0.3) if plan.is_small else (5000, min(plan.seconds, 5))
    # The shards take the load's core only if there is no other.
    spare = sorted(os.sched_getaffinity(0) - {plan.server_core, plan.load_core})
    cores = ",".join(map(str, [plan.server_core, *spare, plan.load_core][:shards]))
    port, routes = free_port(), {"small": free_port(), "large": free_port()}
    floor = 't1 = "10m"\nt2 = "10m"'
    config = configuration(port, routes, shards=shards, mcptt=load.ENDS_WITH_CALLER, floor=floor)
    with plan.workspace() as folder:
        (site := folder / "small").mkdir()
        (site / "muster.toml").write_text(config)
        for place in (folder, site):
            load.write_groups(place, "small", GROUPS)
        write_group(folder, "large", [f"large-{member}" for member in range(listeners + 1)])
        with (
            muster(folder, config, under=["taskset", "--cpu-list", cores]),
            LargeCall(port, routes["large"], "large", "large-0", listeners) as large,
        ):
            bench = Neighbours(site, seconds, large)
            for _ in range(plan.rounds):
                bench.round()
    return bench.rows(shards)


def idle(plan: Plan) -> list[Row]:
    """Measures a server with groups, the console and call records but no traffic, to catch busy loops."""
    seconds, used = 1 if plan.is_small else 3, []
    with plan.workspace() as folder:
        load.write_groups(folder, "group", 10)
        config = configuration(free_port(), {"group": free_port()}, shards=1)
        with muster(folder, f'{config}\n[admin]\nlisten = "{LOOPBACK}:0"\n', plan.server_core) as server:
            time.sleep(1)
            for _ in range(plan.rounds):
                before = cpu_seconds(server)
                time.sleep(seconds)
                used.append((cpu_seconds(server) - before) / seconds * 1e3)
    return [Row("CPU a second, idle", "ms", Series("Muster", used), Series("a core", [1e3] * len(used)), at_most=0.01)]
