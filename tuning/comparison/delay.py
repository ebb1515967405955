"""The delay from an INVITE to its 200, with a fixed number of calls in flight and at fixed rates."""

from __future__ import annotations

from collections.abc import Sequence

from comparison.capacity import SMALL_RATE, in_most, is_carried, is_complete, rate_row, saturate
from comparison.contenders import PEERS, Name, in_rounds, proxy
from comparison.table import Curve, Incomplete, Plan, Point, Row, Series
from rigs.generator import Result

IN_FLIGHT = (1, 8, 32)
# Each rate of a curve is about 1.4 times the last.
RATES = (1000, 2000, 3000, 4000, 6000, 8000, 11_000, 16_000, 22_000, 32_000, 45_000, 64_000, 90_000, 128_000)
POINT_LENGTH = 0.5


def closed_loop(plan: Plan) -> list[Row]:
    counts = (1, 2) if plan.is_small else IN_FLIGHT

    def measure(name: Name) -> dict[int, Result]:
        with proxy(plan, name) as contender:
            saturate(contender, 0.5)
            results = {count: contender.offer(f"--in-flight={count}").result for count in counts}
        for count, result in results.items():
            if result.completed < 0.99 * result.offered:
                raise Incomplete(f"{name} lost calls with {count} in flight: {result}")
        return results

    found, rows = in_rounds(plan, PEERS, measure), []
    for count in counts:
        results = {name: [each[count] for each in rounds] for name, rounds in found.items()}
        ours, theirs = (Series(name, [result.rate for result in results[name]]) for name in PEERS)
        limited = [in_most(result.generator_was_limit for result in results[name]) for name in PEERS]
        rows.append(rate_row(f"Rate, {count} in flight", "calls/s", [ours, theirs], limited, 1))
        ours, theirs = (Series(name, [result.p99_us for result in results[name]]) for name in PEERS)
        rows.append(Row(f"Set-up delay, p99, {count} in flight", "µs", ours, theirs, at_most=1))
    return rows


def climb(plan: Plan, name: Name, transport: str) -> dict[int, Result]:
    """Offers rising rates until the server falls behind. Returns the results of those whose calls completed."""
    results, misses = {}, 0
    with proxy(plan, name, transport) as contender:
        peak = saturate(contender, POINT_LENGTH).result.rate
        for rate in (SMALL_RATE, 2 * SMALL_RATE) if plan.is_small else RATES:
            trial = contender.offer(f"--rate={rate}", length=POINT_LENGTH)
            if is_complete(trial):
                results[rate] = trial.result
            misses = 0 if is_carried(trial, rate, plan) else misses + 1
            # Below the peak, one miss may be a pause of the machine's.
            if misses >= (1 if rate > peak else 2):
                break
    return results


def curve(name: str, transport: str, rounds: Sequence[dict[int, Result]]) -> Curve:
    """Has a point for each rate whose calls completed in most rounds."""
    points = []
    for rate in sorted({rate for each in rounds for rate in each}):
        results = [each[rate] for each in rounds if rate in each]
        if 2 * len(results) > len(rounds):
            p50, p99 = [result.p50_us for result in results], [result.p99_us for result in results]
            points.append(Point(rate, Series(name, p50), Series(name, p99)))
    return Curve(name, transport, points)


def curves_by(plan: Plan, transport: str) -> list[Row | Curve]:
    found = in_rounds(plan, PEERS, lambda name: climb(plan, name, transport))
    ours, theirs = (curve(name, transport, found[name]) for name in PEERS)
    pairs = [(our, their) for our in ours.points for their in theirs.points if our.rate == their.rate]
    if not pairs:
        raise Incomplete(f"no rate was carried by both sides by {transport.upper()}. Is the machine busy?")
    our, their = max(pairs, key=lambda pair: pair[0].p99_us.median / pair[1].p99_us.median)
    measure = f"Set-up delay, p99, {transport.upper()}, at Muster's worst rate ({our.rate:,} calls/s)"
    return [Row(measure, "µs", our.p99_us, their.p99_us, at_most=1), ours, theirs]


def curves(plan: Plan) -> list[Row | Curve]:
    return curves_by(plan, "udp") + curves_by(plan, "tcp")
