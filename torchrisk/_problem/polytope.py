"""Linear limits on a flat vector, and the nearest point of a box that keeps them."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._tensors import Array, host, like, wide
from .box import Box

# A row is kept if it is off by no more than this many units in the last place of its terms.
_ROUNDING_ULPS = 4
# Rows that no point comes nearer to than this fraction of their sides contradict one another.
_CONTRADICTION = 1e-3
# The projection's penalties, in turn. Stiffer ones would lose its equations to rounding.
_PENALTIES = (1e2, 1e4, 1e6, 1e7, *[1e8] * 12)
# For each, Newton's method takes a step for each change of the active set.
_MOST_STEPS = 100


@dataclass(frozen=True)
class Rows:
    """`low <= matrix @ x[index] <= high`, in float64, with a matrix `(r, k)`."""

    index: Array
    matrix: Array
    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.matrix)

    @classmethod
    def stacked(cls, blocks: Sequence["Rows"]) -> Self:
        """All the blocks' rows, over all the variables that any of them has."""
        index = np.unique(np.concatenate([np.empty(0, int), *(block.index for block in blocks)]))
        matrix, start = np.zeros((sum(map(len, blocks)), len(index))), 0
        for block in blocks:
            matrix[start : start + len(block), np.searchsorted(index, block.index)] = block.matrix
            start += len(block)
        low = np.concatenate([[], *(block.low for block in blocks)])
        return cls(index, matrix, low, np.concatenate([[], *(block.high for block in blocks)]))

    def values(self, x: Tensor) -> Array:
        """The rows' values `(..., r)` at `(..., d)` points."""
        if not len(self):
            return np.empty((*x.shape[:-1], 0))
        with np.errstate(all="ignore"):
            return host(x)[..., self.index] @ self.matrix.T

    def excess(self, x: Tensor) -> Array:
        """How far `(r,)` each row is outside its sides at `(d,)`, if that is more than rounding."""
        if not len(self):
            return np.empty(0)
        values, sizes, eps = (
            self.values(x),
            np.abs(host(x)[self.index], dtype=float),
            torch.finfo(x.dtype).eps,
        )
        # A variable that should be zero is left with the rounding of its last correction.
        terms = np.abs(self.matrix) @ (sizes + eps * sizes.max())
        outside = np.abs(values - values.clip(self.low, self.high))
        return np.where(outside <= _ROUNDING_ULPS * eps * terms, 0, outside)

    def gradient(self, multipliers: Array, x: Tensor) -> Tensor:
        """That `(d,)` of `multipliers @ values`."""
        full = np.zeros(len(x))
        full[self.index] = multipliers @ self.matrix
        return like(full, x)

    def contradictory(self) -> bool:
        """Whether the rows leave no point at all, by much more than rounding."""
        if len(self) < 2:
            return False
        lengths = np.linalg.norm(self.matrix, axis=0)
        matrix = self.matrix / np.where(lengths > 0, lengths, 1)
        norms, open_side = np.linalg.norm(matrix, axis=1), np.full(len(lengths), np.inf)
        norms[norms == 0] = 1
        matrix, low, high = matrix / norms[:, None], self.low / norms, self.high / norms
        values = matrix @ _least_move(matrix, low, high, -open_side, open_side)
        size = np.abs(np.clip(0, low, high)).max()
        return np.abs(values - values.clip(low, high)).max() > _CONTRADICTION * size > 0

    def project(self, x: Tensor, box: Box, scale: Tensor) -> Tensor:
        """The point nearest to `(d,)` that keeps the rows and the box, if there is any.

        Args:
            scale: The units `(d,)` in which distance is measured.
        """
        x = box.project(x)
        # The second time takes out the rounding of a long first move.
        for _ in range(2):
            if not self.excess(x).any():
                break
            whole = host(wide(x)).astype(np.float64)
            y, unit = whole[self.index], host(scale)[self.index].astype(np.float64)
            unit = np.where(unit > 0, unit, 1)
            floor, ceiling = ((host(side)[self.index] - y) / unit for side in (box.low, box.high))
            matrix, values = self.matrix * unit, self.matrix @ y
            norms = np.linalg.norm(matrix, axis=1)
            norms[norms == 0] = 1
            sides = (self.low - values) / norms, (self.high - values) / norms
            whole[self.index] += unit * _least_move(matrix / norms[:, None], *sides, floor, ceiling)
            x = box.project(like(whole, wide(x)))
        return x


def _least_move(matrix: Array, low: Array, high: Array, floor: Array, ceiling: Array) -> Array:
    """The shortest z with `low <= matrix @ z <= high` and `floor <= z <= ceiling`.

    It is the method of multipliers with Newton steps and exact line searches, as in QPALM (Hermans,
    Themelis and Patrinos, 2022). The rows have length 1.
    """
    r, lows, highs = len(matrix), np.concatenate([low, floor]), np.concatenate([high, ceiling])
    z, multipliers = np.zeros(len(floor)), np.zeros(len(lows))

    def rows(z: Array) -> Array:
        return np.concatenate([matrix @ z, z])

    for penalty in _PENALTIES:
        for _ in range(_MOST_STEPS):
            shifted = rows(z) + multipliers / penalty
            outside = shifted - shifted.clip(lows, highs)
            gradient = z + penalty * (outside[:r] @ matrix + outside[r:])
            # Woodbury's identity makes the system as small as the rows that are active.
            inverse, active = 1 / (1 + penalty * (outside[r:] != 0)), matrix[outside[:r] != 0]
            system = active * inverse @ active.T + np.eye(len(active)) / penalty
            pull = np.linalg.solve(system, active @ (inverse * gradient))
            step = inverse * (pull @ active - gradient)
            slopes = rows(step)
            length = _lowest(z, step, shifted, slopes, lows, highs, penalty)
            z, moved = z + length * step, shifted + length * slopes
            if np.array_equal(np.sign(moved - moved.clip(lows, highs)), np.sign(outside)):
                break
        values = rows(z)
        shifted = values + multipliers / penalty
        multipliers = penalty * (shifted - shifted.clip(lows, highs))
        if np.abs(values - values.clip(lows, highs)).max() <= np.finfo(float).eps * np.abs(z).max():
            break
    return z


def _lowest(
    z: Array, step: Array, shifted: Array, slopes: Array, lows: Array, highs: Array, penalty: float
) -> float:
    """The length at which the piecewise quadratic is lowest: its slope is linear between kinks."""

    def slope(length: float) -> float:
        moved = shifted + length * slopes
        return (z + length * step) @ step + penalty * (moved - moved.clip(lows, highs)) @ slopes

    with np.errstate(all="ignore"):
        kinks = np.concatenate([(lows - shifted) / slopes, (highs - shifted) / slopes])
    lengths = np.unique(np.concatenate([[0, 1], kinks[(kinks > 0) & (kinks < np.inf)]]))
    i = min(max(bisect.bisect(lengths.tolist(), 0.0, key=slope), 1), len(lengths) - 1)
    a, b = lengths[i - 1 : i + 1]
    before, after = slope(a), slope(b)
    return max(a - before * (b - a) / (after - before), 0) if after > before else 0.0
