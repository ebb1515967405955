"""The comparison's rows as SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

from comparison.table import Row, figure

WIDTH, LEFT, RIGHT = 980, 470, 900
BLUE, GREY, GREEN, RED = "#2b83d6", "#8a94a0", "#009e73", "#d53e2a"
# The axis of the goals plot spans this many powers of two on each side of the goal.
OCTAVES = 4


def _text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, colour: str, width: float) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{colour}" stroke-width="{width}"/>'


def _picture(title: str, height: float, parts: Sequence[str]) -> str:
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif"',
            ' font-size="13" fill="#1b2028"><rect width="100%" height="100%" fill="white"/>',
            f'<g font-weight="bold">{_text(WIDTH / 2, 18, title, "middle")}</g>',
            *parts,
            "</svg>\n",
        ]
    )


def goals(rows: Sequence[Row]) -> str:
    """Each row that has a goal: a dot for the median of its rounds, and a line over their range."""

    def x(over: float) -> float:
        octaves = max(-OCTAVES, min(OCTAVES, math.log2(max(over, 1e-9))))
        return LEFT + (octaves + OCTAVES) / (2 * OCTAVES) * (RIGHT - LEFT)

    judged = [(row, over) for row in rows if (over := row.over_goal(row.ratio)) is not None]
    bottom, parts = 48 + 26 * len(judged), [_text(RIGHT + 14, 34, "ratio")]
    for octave in range(-OCTAVES, OCTAVES + 1):
        label = "goal" if octave == 0 else f"{2**octave}" if octave > 0 else f"1/{2**-octave}"
        parts += [_line(x(2**octave), 40, x(2**octave), bottom, GREY, 0.3 if octave else 1.5)]
        parts += [_text(x(2**octave), bottom + 12, label, "middle")]
    for index, (row, over) in enumerate(judged):
        y, colour = 56 + 26 * index, GREEN if over <= 1 else RED
        ends = [x(row.over_goal(ratio) or 0) for ratio in row.ratios]
        parts += [_text(LEFT - 14, y, f"{row.measure}: {row.first.name} ÷ {row.second.name}", "end")]
        parts += [_line(min(ends), y, max(ends), y, colour, 2), _text(RIGHT + 14, y, figure(row.ratio))]
        parts += [f'<circle cx="{x(over):.1f}" cy="{y}" r="5" fill="{colour}"/>']
    return _picture("Cost as a multiple of what the goal allows; left of the line is met", bottom + 30, parts)


def costs(rows: Sequence[Row]) -> str:
    """For each measure, a bar for each contender's median, and a line over the range of its rounds."""
    y, parts = 30, []
    for measure, unit in dict.fromkeys((row.measure, row.unit) for row in rows):
        sides = {side.name: side for row in rows if row.measure == measure for side in (row.first, row.second)}
        scale = (RIGHT - LEFT) / max(value for side in sides.values() for value in side.values)
        parts += [_text(12, y + 20, measure)]
        for side in sorted(sides.values(), key=lambda side: side.median):
            y, low, high = y + 20, LEFT + min(side.values) * scale, LEFT + max(side.values) * scale
            parts += [_line(LEFT, y, LEFT + side.median * scale, y, BLUE if "Muster" in side.name else GREY, 14)]
            parts += [_line(low, y, high, y, "#1b2028", 1), _text(LEFT - 8, y, side.name, "end")]
            parts += [_text(high + 6, y, f"{figure(side.median)} {unit}")]
        y += 12
    return _picture("Medians, each measure on its own scale", y + 12, parts)
