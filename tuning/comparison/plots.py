"""The comparison's rows and curves as SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

from comparison.table import Curve, Row, figure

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


def _delay_panel(curves: Sequence[Curve], left: float, right: float, decades: range) -> list[str]:
    top, bottom = 64, 384
    most = max(point.rate for curve in curves for point in curve.points)
    step = next(step for power in range(9) for lead in (1, 2, 5) if 6 * (step := lead * 10**power) >= most)
    ticks = range(0, most + step, step)

    def x(rate: float) -> float:
        return left + rate / ticks[-1] * (right - left)

    def y(delay_us: float) -> float:
        return bottom - (math.log10(max(delay_us, 1)) - decades[0]) / (len(decades) - 1) * (bottom - top)

    parts = [_text((left + right) / 2, bottom + 34, f"calls a second, {curves[0].transport.upper()}", "middle")]
    for rate in ticks:
        parts += [_line(x(rate), top, x(rate), bottom, GREY, 0.3), _text(x(rate), bottom + 14, f"{rate:,}", "middle")]
    for delay_us in (10**decade for decade in decades):
        parts += [_line(left, y(delay_us), right, y(delay_us), GREY, 0.3)]
        parts += [_text(left - 6, y(delay_us), f"{delay_us / 1000:g} ms", "end")]
    for index, curve in enumerate(curves):
        colour, key = BLUE if curve.name == "Muster" else RED, left + 130 * index
        parts += [_line(key, top - 16, key + 24, top - 16, colour, 2), _text(key + 30, top - 16, curve.name)]
        medians = [(x(point.rate), y(point.p50_us.median)) for point in curve.points]
        tails = [(x(point.rate), y(point.p99_us.median)) for point in curve.points]
        for places, dashes in ((medians, "5 4"), (tails, "none")):
            path = " ".join(f"{across:.1f},{down:.1f}" for across, down in places)
            style = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
            parts += [f'<polyline points="{path}" {style}/>']
        for point, (across, down) in zip(curve.points, tails, strict=True):
            parts += [_line(across, y(min(point.p99_us.values)), across, y(max(point.p99_us.values)), colour, 0.7)]
            parts += [f'<circle cx="{across:.1f}" cy="{down:.1f}" r="3" fill="{colour}"/>']
    return parts


def delay(curves: Sequence[Curve]) -> str:
    """A panel for each transport, with the delay on a logarithmic axis."""
    points = [point for curve in curves for point in curve.points]
    powers = [math.log10(max(value, 1)) for point in points for value in (*point.p50_us.values, *point.p99_us.values)]
    decades = range(math.floor(min(powers)), math.floor(max(powers)) + 2)
    transports, parts = list(dict.fromkeys(curve.transport for curve in curves)), []
    width = WIDTH / len(transports)
    for index, transport in enumerate(transports):
        own = [curve for curve in curves if curve.transport == transport]
        parts += _delay_panel(own, index * width + 70, (index + 1) * width - 30, decades)
    return _picture(
        "Delay from INVITE to 200: p99 (solid, with the range of the rounds) and median (dashed)", 434, parts
    )
