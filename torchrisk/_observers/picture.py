"""Draws paths over time. TensorBoard needs Pillow anyway, and Matplotlib is twenty times slower."""

import io
import math

import numpy as np
from PIL import Image, ImageDraw

from .._tensors import Array
from .paths import Paths

_WIDTH, _HEIGHT, _LEFT, _EDGE, _ACROSS, _MOST_PANELS = 330, 170, 58, 20, 3, 12
_BAND, _MEDIAN, _TEXT, _WORST = "#c6dbef", "#2171b5", "#222222", ("#d7191c", "#e66101", "#fdae61")
_LEGEND = "Red and orange: the worst scenarios. Blue: the median, and 10% to 90% of the scenarios."


def picture(name: str, paths: Paths) -> tuple[bytes, int, int]:
    """A PNG with a panel for each number, and its height and width.

    Of many numbers, it shows those in which the worst scenarios stand out most.
    """
    shown = paths.panels(_MOST_PANELS)
    across = min(len(shown), _ACROSS)
    size = max(across, 2) * _WIDTH, math.ceil(len(shown) / across) * _HEIGHT + _EDGE
    image = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(image)
    pen.text((_LEFT, size[1] - _EDGE + 3), _LEGEND, _TEXT)
    for place, (i, band, worst) in enumerate(shown):
        corner = place % across * _WIDTH, place // across * _HEIGHT
        _panel(pen, corner, f"{name}[{i}]", band, worst)
    with io.BytesIO() as file:
        image.save(file, "PNG", compress_level=1)
        return file.getvalue(), size[1], size[0]


def _panel(
    pen: ImageDraw.ImageDraw, corner: tuple[int, int], title: str, band: Array, worst: Array
) -> None:
    """Of the low, middle and high `band` `(3, T)`, and the `worst` `(n, T)`."""
    left, right = corner[0] + _LEFT, corner[0] + _WIDTH - _EDGE // 2
    top, bottom = corner[1] + _EDGE, corner[1] + _HEIGHT - _EDGE
    known = np.concatenate([part[~np.isnan(part)] for part in (band, worst)])
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    times = np.linspace(left, right, band.shape[1])

    def points(values: Array) -> list[tuple[float, float]]:
        shares = (values / 2 - low / 2) / (high / 2 - low / 2) if high > low else 0 * values + 0.5
        kept = ~np.isnan(shares)
        return list(zip(times[kept], bottom - (bottom - top) * shares[kept], strict=True))

    if len(outline := points(band[0]) + points(band[2])[::-1]) > 2:
        pen.polygon(outline, _BAND)
    for values, colour in [(band[1], _MEDIAN), *reversed([*zip(worst, _WORST, strict=False)])]:
        pen.line(points(values), colour, 2)
    pen.rectangle((left, top, right, bottom), outline="#999999")
    ticks = (top - 4, f"{high:.3g}"), (bottom - 8, f"{low:.3g}")
    for place, words in (
        ((left, top - 14), title),
        *(((left - 4 - pen.textlength(tick), y), tick) for y, tick in ticks),
        ((left, bottom + 2), "step 0"),
        ((right - 22, bottom + 2), str(band.shape[1] - 1)),
    ):
        pen.text(place, words, _TEXT)
