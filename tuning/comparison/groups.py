"""Group calls beside the baseline, large groups beside small ones, and a server with nothing to do."""

from __future__ import annotations

import contextlib
import json
import math
import re
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from comparison import baseline
from comparison.table import Incomplete, Plan, Row, Series
from rigs import mcptt_load as load
from rigs.harness import LOOPBACK, Child, free_port, muster, muster_binary
from rigs.mcptt_site import configuration, write_group
from rigs.proxy_load import cpu_seconds

# A group call has five legs, so it is offered at this share of the rate of proxied calls.
RATE_SHARE = 0.25
GROUPS = 250
LEAST_COMPLETED = 0.99
# A longer run would only add finished transactions, whose cost the run of proxied calls already measures.
MOST_SECONDS = 10


class Legs(contextlib.ExitStack):
    """SIPp's five-member calls, through Muster and through the baseline."""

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

    def muster(self) -> contextlib.AbstractContextManager[Child]:
        config = configuration(self.port, {"group": self.members_port}, shards=1, mcptt=load.ENDS_WITH_CALLER)
        return muster(self.folder, config, self.plan.server_core)

    def offer(self, calls: int, seconds: int, more: Sequence[Sequence[str]] = ((), ())) -> int:
        """Returns how many legs were completed."""
        folder, (caller_floor, members_floor) = self.folder, self.floor_ports
        with load.answer(
            "member-load", folder / "members", self.members_port, calls, seconds, more[1], members_floor
        ) as members:
            with load.place(
                "caller-load", folder / "caller", self.port, self.callers, calls, seconds, more[0], caller_floor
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
                bench.cost("baseline", baseline.running(folder, "udp", bench.port, 0, script, plan.server_core))
            )
    return [Row("CPU a group call leg", "µs", Series("Muster", ours), Series("baseline", least), at_most=1.5)]


@contextlib.contextmanager
def radios(site: Path, rate: float, seconds: float, under: Sequence[str] = ()) -> Iterator[Callable[[], Any]]:
    """Starts `muster load` without speech on one site's groups. Yields a function that waits for its figures."""
    command: list[str | Path] = [*under, muster_binary(), "load", "--config", site / "muster.toml", "--json"]
    with Child([*command, "--spurts=0", f"--rate={rate}", f"--duration={seconds}"], site / "load.log") as child:

        def figures() -> Any:
            child.wait(seconds + 120)
            if not (found := re.search(r"(?ms)^\{.*^\}", child.output())):
                raise Incomplete(child.output())
            counts = json.loads(found[0])
            done = f"{counts['completed']}/{counts['offered']} calls, {counts['repeats']} retransmissions"
            print(f"{site.name + ' groups':20} udp, {done}", *counts["failures"], sep="; ", flush=True)
            if counts["completed"] < LEAST_COMPLETED * counts["offered"]:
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
