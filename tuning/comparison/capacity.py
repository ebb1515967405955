"""The most calls a second that one core completes, what a second shard costs, and what overload leaves of it."""

from __future__ import annotations

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from comparison.contenders import PEERS, Contender, Name, Trial, in_rounds, proxy, proxy_for_untrusted
from comparison.table import Incomplete, Plan, Row, Series
from rigs.cpu_cap import cpu_cap
from rigs.generator import OverrunError

LEAST_COMPLETED = 0.999
# A server that queues what it cannot serve completes every call in the end, but at a lower rate than was offered.
LEAST_PACE = 0.97
# A server that fails a rate with more of its core to spare was not what failed it.
LEAST_BUSY_SHARE = 0.8
# Enough to keep a server busy, and too few for it to start refusing calls.
SATURATING = 64
# The search moves by this factor until it has a rate on each side of the capacity, and then halves the gap.
STEP = 1.15
PRECISION = 1.04
MOST_TRIALS = 10
# With --small, the machine may be busy and the binaries not optimised.
SMALL_RATE = 50
SURGE = 3
CAPPED_SHARE = 0.25
LIMITED_ELSEWHERE = "the generator or the machine was the limit"


def is_complete(trial: Trial) -> bool:
    return trial.result.completed >= LEAST_COMPLETED * trial.result.offered > 0


def is_carried(trial: Trial, rate: int, plan: Plan) -> bool:
    return is_complete(trial) and (plan.is_small or trial.result.rate >= LEAST_PACE * rate)


def saturate(contender: Contender, length: float = 1) -> Trial:
    """Runs a closed loop, which warms the server up and shows about how much it can carry."""
    trial = contender.offer(f"--in-flight={2 if contender.plan.is_small else SATURATING}", length=length)
    if trial.result.completed == 0:
        raise Incomplete(f"{contender.label} completed no call: {trial.result}")
    return trial


def search(first: float, carries: Callable[[int], bool], most_trials: int = MOST_TRIALS) -> tuple[int, int]:
    """Returns the highest rate that was carried and the lowest that was not. Either is 0 if there was none."""
    rate, low, high = first, 0, 0
    for count in range(1, most_trials + 1):
        tried = max(1, round(rate))
        low, high = (tried, high) if carries(tried) else (low, tried)
        if low and high and high / low <= PRECISION:
            break
        rate = math.sqrt(low * high) if low and high else low * STEP if low else high / STEP**count
    return low, high


@dataclass(frozen=True)
class Capacity:
    best: Trial
    # Whether the generator or the machine, and not the server, may have failed the next rate up.
    is_lower_bound: bool


def capacity(start: contextlib.AbstractContextManager[Contender]) -> Capacity:
    trials: dict[int, Trial] = {}
    with start as contender:
        plan = contender.plan

        def carries(rate: int) -> bool:
            try:
                trials[rate] = contender.offer(f"--rate={rate}")
            except OverrunError:
                return False
            if trials[rate].result.failed:
                # The server is still retransmitting for the calls that were lost.
                time.sleep(plan.trial_seconds)
            return is_carried(trials[rate], rate, plan)

        estimate = saturate(contender).result.rate
        low, high = search(SMALL_RATE, carries, 2) if plan.is_small else search(estimate, carries)
    if not low:
        raise Incomplete(f"{contender.label} did not even carry {high} calls a second. Is the machine busy?")
    was_busy = high in trials and trials[high].server_cpu_seconds >= LEAST_BUSY_SHARE * plan.trial_seconds
    return Capacity(trials[low], not was_busy or trials[high].result.generator_was_limit)


def rate_row(measure: str, unit: str, sides: Sequence[Series], limited: Sequence[bool], goal: float) -> Row:
    """A rate that the generator limited is a lower bound. The row is not judged if a higher one could turn it."""
    first, second = (
        replace(side, name=f"{side.name}, at least") if is_limited else side
        for side, is_limited in zip(sides, limited, strict=True)
    )
    row = Row(measure, unit, first, second, at_least=goal)
    could_turn = limited[1] if row.ratio >= goal else limited[0]
    return replace(row, doubt=LIMITED_ELSEWHERE) if could_turn else row


def in_most(rounds: Iterable[bool]) -> bool:
    return statistics.mean(rounds) >= 0.5


def capacity_rows(way: str, found: dict[Name, list[Capacity]], goals: dict[Name, float]) -> list[Row]:
    """Muster's rate beside each other side's, and then the CPU time a call, which the generator cannot limit."""
    rates = {name: Series(name, [each.best.result.rate for each in rounds]) for name, rounds in found.items()}
    costs = {name: Series(name, [each.best.cpu_us_per_call for each in rounds]) for name, rounds in found.items()}
    limited = {name: in_most(each.is_lower_bound for each in rounds) for name, rounds in found.items()}
    rows = [
        rate_row(
            f"Capacity, {way}", "calls/s", [rates["Muster"], rates[name]], [limited["Muster"], limited[name]], goal
        )
        for name, goal in goals.items()
    ]
    return rows + [
        Row(f"CPU a call at capacity, {way}", "µs", costs[name], costs["Muster"], at_least=goal)
        for name, goal in goals.items()
    ]


def trusted(plan: Plan, transport: str) -> list[Row]:
    goals: dict[Name, float] = {"Kamailio": 2.3 if transport == "udp" else 3, "baseline": 0.85}
    sides: Sequence[Name] = ("Muster", *goals)
    found = in_rounds(plan, sides, lambda name: capacity(proxy(plan, name, transport)))
    return capacity_rows(transport.upper(), found, goals)


def untrusted(plan: Plan) -> list[Row]:
    found = in_rounds(plan, PEERS, lambda name: capacity(proxy_for_untrusted(plan, name)))
    return capacity_rows("UDP, untrusted callers", found, {"Kamailio": 2.3})


def two_shards(plan: Plan) -> list[Row]:
    """Both get the same rate, since CPU time a call falls as the rate rises and batches grow."""
    with proxy(plan, "Muster") as contender:
        rate = SMALL_RATE if plan.is_small else round(saturate(contender).result.rate / 2)

    def cost(shards: int) -> float:
        with proxy(plan, "Muster", cores=[plan.server_core, plan.second_core][:shards]) as contender:
            contender.offer(f"--rate={rate}", length=0.5)
            trial = contender.offer(f"--rate={rate}", length=2)
        if trial.result.completed < 0.99 * trial.result.offered:
            raise Incomplete(f"{shards} shards did not carry {rate} calls a second: {trial.result}")
        return trial.cpu_us_per_call

    costs = in_rounds(plan, (2, 1), cost)
    two, one = Series("two shards", costs[2]), Series("one shard", costs[1])
    return [Row(f"CPU a proxied call on sockets, at {rate:,} calls/s", "µs", two, one, at_most=1.15)]


@dataclass(frozen=True)
class Surge:
    peak: float
    completed: float
    was_offered: bool


def surge(plan: Plan, share: float) -> Surge:
    with proxy(plan, "Muster") as contender, contextlib.ExitStack() as cap:
        if share < 1:
            print(f"capped by {cap.enter_context(cpu_cap(contender.server.process.pid, share))}", flush=True)
        saturate(contender, 0.5)
        peak = saturate(contender).result.rate
        rate = SMALL_RATE if plan.is_small else round(SURGE * peak)
        settling = f"--warm-up={plan.trial_seconds}"
        result = contender.offer(f"--rate={rate}", "--overload-control", settling, length=3).result
    seconds = 3 * plan.trial_seconds
    was_offered = result.offered >= LEAST_PACE * rate * seconds - 1 and not result.generator_was_limit
    return Surge(peak, result.rate, was_offered)


def overload(plan: Plan) -> list[Row]:
    share, rounds = 1.0, [surge(plan, 1)]
    if not rounds[0].was_offered:
        share, rounds = CAPPED_SHARE, []
    rounds += [surge(plan, share) for _ in range(plan.rounds - len(rounds))]
    measure = "Completed under overload, with RFC 7339" + (f", on {share:.0%} of a core" if share < 1 else "")
    during = Series(f"at {SURGE} times the peak", [each.completed for each in rounds])
    doubt = None if all(each.was_offered for each in rounds) else LIMITED_ELSEWHERE
    return [Row(measure, "calls/s", during, Series("peak", [each.peak for each in rounds]), at_least=0.9, doubt=doubt)]
