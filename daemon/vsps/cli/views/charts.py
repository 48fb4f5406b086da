"""Line charts as inline SVG, so that a report is one file and needs no plotting package."""

import math
from collections.abc import Mapping, Sequence
from html import escape

_COLOURS = ("#2563eb", "#d97706", "#059669", "#dc2626", "#7c3aed", "#0891b2", "#be185d", "#65a30d")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 860, 250, 64, 24, 12, 40

Points = Sequence[tuple[float, float]]


def _ticks(low: float, high: float) -> list[float]:
    span = (high - low) or abs(high) or 1.0
    power = 10.0 ** math.floor(math.log10(span / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if span / (power * factor) <= 7)
    first = math.floor(low / step)
    return [step * n for n in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]


def line_chart(title: str, x_label: str, series: Mapping[str, Points], dots: bool = False) -> str:
    everything = [point for points in series.values() for point in points] or [(0.0, 0.0)]
    xs = _ticks(min(x for x, _ in everything), max(x for x, _ in everything))
    ys = _ticks(0.0, max(y for _, y in everything))

    def place(x: float, y: float) -> tuple[float, float]:
        across, up = (x - xs[0]) / (xs[-1] - xs[0]), y / ys[-1]
        return round(_LEFT + across * (_WIDTH - _LEFT - _RIGHT), 1), round(
            _TOP + (1 - up) * (_HEIGHT - _TOP - _BOTTOM), 1
        )

    parts = [f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 4}" text-anchor="middle">{escape(x_label)}</text>']
    for y in ys:
        height = place(xs[0], y)[1]
        parts.append(f'<path class="grid" d="M{_LEFT} {height}H{_WIDTH - _RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{height + 4}" text-anchor="end">{y:,.8g}</text>')
    parts += [f'<text x="{place(x, 0)[0]}" y="{_HEIGHT - 22}" text-anchor="middle">{x:,.8g}</text>' for x in xs]
    legend = []
    for number, (name, points) in enumerate(series.items()):
        colour, placed = _COLOURS[number % len(_COLOURS)], [place(*point) for point in points]
        path = " ".join(f"{x},{y}" for x, y in placed)
        parts.append(f'<polyline fill="none" stroke="{colour}" stroke-width="1.5" points="{path}"/>')
        radius = 6 if len(placed) == 1 else 2.5
        parts += [f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{colour}"/>' for x, y in placed if dots]
        legend.append(f'<span><i style="background:{colour}"></i>{escape(name)}</span>')
    return (
        f'<h2>{escape(title)}</h2><p class="legend">{"".join(legend)}</p>'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
    )
