"""Line charts as inline SVG, so that a report is one file and needs no plotting package."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from html import escape

_COLOURS = ("#2563eb", "#d97706", "#059669", "#dc2626", "#7c3aed", "#0891b2", "#be185d", "#65a30d")
_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 250, 56, 30, 12, 40
# Text shrinks with the picture, so a phone gets a narrow one of its own: the width, and the most ticks across.
_SIZES = {"wide": (860, 8), "narrow": (360, 4)}
_HOUR_STEPS = (1 / 60, 1 / 30, 1 / 12, 1 / 6, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720, 2160, 8760)

Points = Sequence[tuple[float, float]]
# From the lowest and highest x and the most ticks, to the ends of the axis and its labels.
Axis = Callable[[float, float, int], tuple[float, float, dict[float, str]]]


def _ticks(low: float, high: float, most: int = 7) -> list[float]:
    span = (high - low) or abs(high) or 1.0
    power = 10.0 ** math.floor(math.log10(span / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if span / (power * factor) <= most)
    first = math.floor(low / step)
    return [step * n for n in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]


def numbers(low: float, high: float, most: int) -> tuple[float, float, dict[float, str]]:
    ticks = _ticks(low, high, most - 1)
    return ticks[0], ticks[-1], {x: f"{x:,.8g}" for x in ticks}


def dates_from(start: datetime) -> Axis:
    """For x in hours since `start`. Ticks fall on round times of its zone."""
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    offset = (start - midnight) / timedelta(hours=1)

    def axis(low: float, high: float, most: int) -> tuple[float, float, dict[float, str]]:
        step = next((step for step in _HOUR_STEPS if (high - low) / step <= most), high - low)
        hours = [step * n for n in range(math.ceil((low + offset) / step), math.floor((high + offset) / step) + 1)]
        moments = {at - offset: midnight + timedelta(seconds=round(3600 * at)) for at in hours}
        labels = {x: f"{at:%H:%M}" if at.hour or at.minute else f"{at.day} {at:%b}" for x, at in moments.items()}
        return low, max(high, low + 1e-9), labels

    return axis


def line_chart(title: str, x_label: str, series: Mapping[str, Points], axis: Axis = numbers, dots: bool = False) -> str:
    colours = {name: _COLOURS[number % len(_COLOURS)] for number, name in enumerate(series)}
    legend = "".join(f'<span><i style="background:{colours[name]}"></i>{escape(name)}</span> ' for name in series)
    pictures = (
        f'<svg class="{size}" viewBox="0 0 {width} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{_picture(width, most, x_label, list(series.values()), axis, dots)}</svg>"
        for size, (width, most) in _SIZES.items()
    )
    return f'<h2>{escape(title)}</h2><p class="legend">{legend}</p>{"".join(pictures)}'


def _picture(width: int, most: int, x_label: str, curves: Sequence[Points], axis: Axis, dots: bool) -> str:
    everything = [point for points in curves for point in points] or [(0.0, 0.0)]
    low, high, labels = axis(min(x for x, _ in everything), max(x for x, _ in everything), most)
    ys = _ticks(0.0, max(y for _, y in everything))

    def place(x: float, y: float) -> tuple[float, float]:
        across, down = (x - low) / (high - low), 1 - y / ys[-1]
        return round(_LEFT + across * (width - _LEFT - _RIGHT), 1), round(_TOP + down * (_HEIGHT - _TOP - _BOTTOM), 1)

    parts = [f'<text x="{width / 2}" y="{_HEIGHT - 4}" text-anchor="middle">{escape(x_label)}</text>']
    for y in ys:
        height = place(low, y)[1]
        parts.append(f'<path class="grid" d="M{_LEFT} {height}H{width - _RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{height + 4}" text-anchor="end">{y:,.8g}</text>')
    parts += [
        f'<text x="{place(x, 0)[0]}" y="{_HEIGHT - 22}" text-anchor="middle">{t}</text>' for x, t in labels.items()
    ]
    for number, points in enumerate(curves):
        colour, placed = _COLOURS[number % len(_COLOURS)], [place(*point) for point in points]
        path = " ".join(f"{x},{y}" for x, y in placed)
        parts.append(f'<polyline fill="none" stroke="{colour}" stroke-width="1.5" points="{path}"/>')
        radius = 6 if len(placed) == 1 else 2.5
        parts += [f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{colour}"/>' for x, y in placed if dots]
    return "".join(parts)
