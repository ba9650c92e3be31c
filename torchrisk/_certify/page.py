"""A report's figures as one page, with its charts drawn in it."""

import math
from typing import Any, NamedTuple

import jinja2
import numpy as np

from .._tensors import Array

# The margins of a chart's frame, in its own units.
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 26, 8, 20


class Axis(NamedTuple):
    """It maps the values from `low` to `high` to the places from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, values: Any) -> Array:
        # Halved, since the difference of two finite numbers can overflow.
        shares = (np.asarray(values, float) / 2 - self.low / 2) / (self.high / 2 - self.low / 2)
        return np.round(self.start + shares * (self.end - self.start), 1)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """The places and the labels of at most so many round values."""
        least = self.high / (most - 1) - self.low / (most - 1)
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= least)
        values = (
            step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) + 0.0
        )
        digits = min(max(math.ceil(math.log10(max(-self.low, self.high) / step + 1)) + 1, 4), 7)
        return [(float(self(value)), f"{value:.{digits}g}") for value in values]


def page(figures: dict[str, Any]) -> str:
    """In HTML. The template escapes every value."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=_number, rate=_rate)
    template = templates.get_template("report.html")
    return template.render(figures, bars=_bars, lines=_lines, inf=math.inf)


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return "unknown" if math.isnan(value) else f"{value:.4g}".replace("inf", "∞")


def _rate(chance: float) -> str:
    chance = min(max(chance, 0), 1)
    if math.isnan(chance):
        return "unknown"
    return f"{chance:.1e}" if 0 < chance < 1e-4 else f"{100 * chance:.3g}%"


def _frame(width: int, height: int, xs: Array, ys: Array) -> tuple[Axis, Axis, dict[str, Any]]:
    """Axes that hold the finite ones of those values, and what the template draws of them."""

    def ends(values: Array) -> tuple[float, float]:
        own = values[np.isfinite(values)]
        low, high = (float(own.min()), float(own.max())) if len(own) else (0.0, 0.0)
        pad = max(abs(high) / 10, 1) * (high - low <= 1e-6 * abs(high))
        return low - pad, high + pad

    x, y = Axis(*ends(xs), _LEFT, width - _RIGHT), Axis(*ends(ys), height - _BOTTOM, _TOP)
    sizes = {"width": width, "height": height, "x": x, "y": y}
    return x, y, sizes | {"x_ticks": x.ticks(width // 70 + 1), "y_ticks": y.ticks(5)}


def _bars(histogram: dict[str, Any], limit: float | None) -> dict[str, Any]:
    """On a logarithmic scale, so that a tail shows."""
    edges, shares = np.array(histogram["edges"]), np.array(histogram["shares"])
    floor = math.floor(math.log10(shares[shares > 0].min(initial=1) / 2))
    x, y, frame = _frame(660, 150, edges, np.array([floor, 0.0]))
    powers = range(0, floor - 1, -math.ceil(-floor / 5))
    bars = [
        (x(low), y(math.log10(share)), x(high) - x(low), limit is not None and low >= limit)
        for low, high, share in zip(edges, edges[1:], shares, strict=False)
        if share > 0
    ]
    ticks = [(float(y(power)), _rate(10.0**power)) for power in powers]
    return frame | {"y_ticks": ticks, "bars": bars, "limit": None if limit is None else x(limit)}


def _lines(panel: dict[str, Any]) -> dict[str, Any]:
    steps, band, worst = (np.array(panel[key], float) for key in ("steps", "band", "worst"))
    x, y, frame = _frame(240, 130, steps, np.vstack([band, worst]))

    def points(values: Array) -> list[str]:
        kept = np.isfinite(values)
        return [f"{a},{b}" for a, b in zip(x(steps[kept]), y(values[kept]), strict=True)]

    outline = points(band[0]) + points(band[2])[::-1]
    return frame | {"band": outline, "median": points(band[1]), "worst": list(map(points, worst))}
