"""Tells apart the causes of failure among failing draws, and fits a normal law to each."""

import math

import numpy as np

from ..._tensors import Array
from .proposal import Proposal

_MOST_CAUSES = 24
# A group is split along a direction whose variance is this many times what noise alone would give.
_CLEAR = 1.3
# That noise is taken to have at most this variance.
_MOST_NOISE = 2.0
_POWER_ITERATIONS = 12
# Two groups are one if the squared distance of their laws is under this, beyond so many standard
# errors.
_SAME = 4.0
_ERRORS = 1.5
# A number that hardly varies among so many draws gets this multiple of its variance.
_FEWEST_NARROW = 15
_SPARE = 6
_LEAST_VARIANCE = 1e-4


def causes(groups: list[Array], m: int) -> Proposal:
    """Those of groups of independent draws `(n, m)`."""
    return fitted(_merged([part for group in groups for part in split(group)]), m)


def fitted(groups: list[Array], m: int) -> Proposal:
    """A law for each group of draws `(n, m)`, in equal shares."""
    laws = np.array([_fitted(group) for group in groups[:_MOST_CAUSES]], np.float32)
    means, deviations = laws.reshape(-1, 2, m).swapaxes(0, 1)
    return Proposal(means, deviations, np.full(len(means), 1 / max(len(means), 1)))


def split(points: Array, ancestors: Array | None = None) -> list[Array]:
    """The clusters of `(n, m)` points, of which those with the same `(n,)` ancestor are alike."""
    ancestors = np.arange(len(points)) if ancestors is None else ancestors
    found, pending = list[Array](), [np.arange(len(points))] * (len(points) > 0)
    while pending:
        rows = pending.pop(0)
        independent, room = len(np.unique(ancestors[rows])), _MOST_CAUSES - len(found + pending)
        side = _sides(points[rows], independent) if independent > 1 and room > 1 else None
        if side is None:
            found.append(rows)
        else:
            pending += [rows[side], rows[~side]]
    return [points[rows] for rows in found]


def _sides(points: Array, independent: int) -> Array | None:
    """A mask `(n,)` that splits `(n, m)` points along their first principal axis, if it is clear.

    Noise alone gives that axis the variance of Marchenko and Pastur (1967).
    """
    (n, m), centred = points.shape, points - points.mean(0)
    lengths = np.square(centred).sum(1)
    axis = centred[lengths.argmax()]
    for _ in range(_POWER_ITERATIONS):
        along = centred @ (axis / max(math.sqrt(axis @ axis), 1e-30))
        axis = along @ centred
    variance = float(along @ along) / n
    noise = min(max((float(lengths.mean()) - variance) / max(m - 1, 1), 1), _MOST_NOISE)
    if variance < _CLEAR * noise * (1 + math.sqrt(m / independent)) ** 2:
        return None
    # The cut that explains the most variance (Otsu, 1979).
    ordered, counts = np.sort(along), np.arange(1, n)
    side = along > ordered[(ordered.cumsum()[:-1] ** 2 / (counts * (n - counts))).argmax()]
    return side if side.any() else None


def _merged(groups: list[Array]) -> list[Array]:
    """Each joins the nearest larger one, unless their laws clearly differ."""
    kept, means, variances, counts = list[Array](), list[Array](), list[float](), list[int]()
    for group in sorted(groups, key=len, reverse=True):
        (n, m), mean = group.shape, group.mean(0)
        variance = max(float(np.square(group - mean).sum()) / max(n - 1, 1) / m, 1)
        if kept:
            theirs, squares = np.array(variances), np.square(np.array(means) - mean)
            noise = variance / n + theirs / np.array(counts)
            dense = squares.sum(1) - (m + _ERRORS * math.sqrt(2 * m)) * noise
            sparse = squares.max(1) * (squares.max(1) > _threshold(m) * noise)
            spreads = m / 2 * (np.log(variance / theirs) ** 2 - 2 * _ERRORS**2 / (n * m))
            distances = np.maximum(dense, sparse) / theirs.clip(min=variance) + spreads.clip(min=0)
            if distances[i := int(distances.argmin())] < _SAME:
                kept[i] = np.vstack([kept[i], group])
                continue
        kept, means = [*kept, group], [*means, mean]
        variances, counts = [*variances, variance], [*counts, n]
    return kept


def _threshold(m: int) -> float:
    """A square that m standard normal numbers seldom pass (Donoho and Johnstone, 1994)."""
    return 2 * (math.log(m) + 2)


def _fitted(points: Array) -> tuple[Array, Array]:
    """The mean and the deviations `(m,)`. Few are under 1, since weights grow outside those."""
    (n, m), variances = points.shape, points.var(0)
    narrow = (_SPARE * variances).clip(_LEAST_VARIANCE, 1) if n >= _FEWEST_NARROW else np.ones(m)
    common = max(float(variances.mean()) * n / max(n - 1, 1), 1)
    # Most numbers play no part, and a variance of nearly 1 is then just 1.
    excess = _shrunk(np.array([common - 1]), 2 / (n * m))
    variances = 1 + excess + _shrunk(variances - variances.mean(), 2 * common**2 / n)
    return _shrunk(points.mean(0), common / n), np.sqrt(
        np.where(narrow < 1, narrow, variances.clip(min=1))
    )


def _shrunk(values: Array, noise: float) -> Array:
    """Estimates `(m,)` with errors of that variance, drawn towards 0 (James and Stein, 1961).

    Those that stand out of the noise stay as they are.
    """
    clear = values**2 > noise * _threshold(len(values))
    rest = float(np.square(values[~clear]).sum())
    factor = max(1 - noise * (~clear).sum() / rest, 0) if rest else 0.0
    return np.where(clear, values, factor * values)
