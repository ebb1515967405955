"""The comparison's rows, each a ratio of two series of rounds, its curves, and how a run is set up."""

from __future__ import annotations

import contextlib
import os
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from rigs.kamailio import Tuning


class Incomplete(Exception):
    """A measurement could not be made, or too many calls failed for it to mean anything."""


@dataclass(frozen=True)
class Plan:
    rate: int
    seconds: float
    rounds: int
    gather: str | None
    is_small: bool
    profile: str
    server_core: int
    load_core: int
    # For a second shard. On a machine with two cores it is the load's.
    second_core: int
    # How long the generator offers one load.
    trial_seconds: float
    tuning: Tuning = Tuning()

    @property
    def gathers(self) -> bool:
        return self.gather is not None and int(self.gather.rstrip("ums")) > 0

    @contextlib.contextmanager
    def workspace(self) -> Iterator[Path]:
        """A scratch folder. Meanwhile this process, and what it starts, keep off the server's core."""
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {self.load_core})
        try:
            with tempfile.TemporaryDirectory(prefix="muster-") as name:
                yield Path(name)
        finally:
            os.sched_setaffinity(0, cores)


@dataclass(frozen=True)
class Series:
    name: str
    # One value for each round.
    values: Sequence[float]

    @property
    def median(self) -> float:
        return statistics.median(self.values)


@dataclass(frozen=True)
class Row:
    """The ratio is the median of `first` divided by that of `second`, so that it follows from the table's columns."""

    measure: str
    unit: str
    first: Series
    second: Series
    at_most: float | None = None
    at_least: float | None = None
    # Why the figures cannot be held against the goal, if they cannot.
    doubt: str | None = None

    @property
    def ratios(self) -> list[float]:
        """Round by round. Their range is the spread."""
        return [first / second for first, second in zip(self.first.values, self.second.values, strict=True)]

    @property
    def ratio(self) -> float:
        return self.first.median / self.second.median

    def over_goal(self, ratio: float) -> float | None:
        """The cost as a multiple of what the goal allows."""
        if self.doubt:
            return None
        if self.at_most is not None:
            return ratio / self.at_most
        return None if self.at_least is None else self.at_least / ratio

    def cells(self) -> list[str]:
        goal = f"≤ {figure(self.at_most)}" if self.at_most else f"≥ {figure(self.at_least)}" if self.at_least else ""
        if (over := self.over_goal(self.ratio)) is not None:
            goal += ", met" if over <= 1 else ", **missed**"
        if self.doubt:
            goal = f"{goal}, not judged: {self.doubt}" if goal else self.doubt
        sides = (f"{side.name} {figure(side.median)} {self.unit}" for side in (self.first, self.second))
        spread = f"{figure(min(self.ratios))} to {figure(max(self.ratios))}" if len(self.ratios) > 1 else ""
        return [self.measure, *sides, figure(self.ratio), spread, goal]

    def as_json(self) -> dict[str, object]:
        """Outside scripts know the baseline as "floor", so it has that name in the JSON."""
        fields = asdict(self)
        fields["second"]["name"] = self.second.name.replace("baseline", "floor")
        return fields | {"ratio": self.ratio}


@dataclass(frozen=True)
class Point:
    rate: int
    p50_us: Series
    p99_us: Series


@dataclass(frozen=True)
class Curve:
    """One side's set-up delay at each rate whose calls it completed."""

    name: str
    transport: str
    points: Sequence[Point]


def figure(value: float) -> str:
    """Formats a value with three significant digits, or as a whole number from 100 up."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def markdown(rows: Sequence[Row]) -> str:
    lines = [["Measure", "A", "B", "A ÷ B", "Spread", "Goal"], ["---"] * 6, *(row.cells() for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
