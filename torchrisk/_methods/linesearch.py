"""Search & Accelerate (M. Alamir, 2026, arXiv 2607.14600), for a batch of problems at once.

This is the only step rule: the optimiser, `HullSearch` and `Descent` all call it. Points stay
on the device. Values and windows are NumPy arrays, since each decision needs them on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._problem.box import Box
from .._storage import Storable
from .._tensors import Array, host, like, wide

# Maps trial points (B, T, d) to values (B, T), with +inf for any that is not finite.
Values = Callable[[Tensor], Array]

# The published five steps, spread evenly over the window.
_GRID = np.linspace(0, 1, 5)
# The published five, and two near 1, where ill-conditioned problems need them.
_ACCELERATIONS = np.array([-0.2, 0.1, 0.4, 0.7, 0.9, 0.97, 1.0])
# The first steps move the point by a thousandth to a third of its scale.
_FIRST_WINDOW = (-3.0, -0.5)
# In decades. Five steps over less are nearly alike, and over more they jump the useful ones.
_NARROWEST, _WIDEST = 1.0, 8.0
# A winner at its edge widens the window, and one inside narrows it.
_WIDEN, _NARROW = 1.25, 0.7
# Steps along a random direction where the gradient is zero: both ways, at every scale.
_FLAT_STEPS = (-1e-3, 0.03, -0.3, 1, -3)
# Keeps a step finite in float64 for any window, when the gradient is nearly zero.
_LONGEST_UNIT = 1e250
# Values that differ by this many units in the last place are equal.
_ROUNDING_ULPS = 4
# Steps from 1e-30 to 1e30 of the first guess cover every scale that float32 can hold.
_LIMIT = 30.0
# Searches in a row that find nothing, at the limit of precision, before a problem is left.
_PATIENCE = 2
# One random direction says less than the gradient, so its failure counts for less.
_FLAT_FAILURE = 0.5


def search(
    objective: Values, box: Box, x: Tensor, value: Array, direction: Tensor, steps: Array
) -> tuple[Tensor, Array, Array, Array]:
    """Try `x + step * direction`, projected, for all steps in one batched evaluation.

    Args:
        x, direction: Shape `(B, d)`.
        value: The objective at `x`, `(B,)`.
        steps: Shape `(B, T)`. A tie goes to the earlier step, and to `x` before any.

    Returns:
        The lowest points `(B, d)`, their values `(B,)`, the winners' positions `(B,)` in `steps`
        (-1 where `x` won), and all the trials' values `(B, T)`.
    """
    direction = wide(direction)
    trials = torch.addcmul(x[:, None], like(steps, direction)[..., None], direction[:, None])
    trials = box.project(trials)
    values = objective(trials)
    winner, lowest = values.argmin(1), values.min(1)
    won = lowest < value
    if won.any():
        best = trials[0, winner[0]][None] if len(x) == 1 else trials[np.arange(len(x)), winner]
        x = best if won.all() else torch.where(torch.from_numpy(won).to(x.device)[:, None], best, x)
    return x, np.minimum(lowest, value), np.where(won, winner, -1), values


@dataclass(frozen=True)
class Iterates(Storable):
    """The state of Search & Accelerate on B problems.

    Attributes:
        y, v: The current points and the previous search's winners, `(B, d)`.
        value: The objective at `y`, `(B,)`. It never rises.
        window: The exponents [a, b] of the steps to try, `(B, 2)`.
        unit: The step of exponent 0, `(B,)`: the one that moved the first point by its scale.
        steepest: The largest projected gradient met, `(B,)`, against which the rest are judged.
        failures: Searches in a row that failed at the limit of precision, `(B,)`.
        slope, step, acceleration: The last iteration's projected-gradient norm, s and c, `(B,)`.
    """

    y: Tensor
    v: Tensor
    value: Array
    window: Array
    unit: Array
    steepest: Array
    failures: Array
    slope: Array
    step: Array
    acceleration: Array

    @classmethod
    def at(cls, x: Tensor, value: Array) -> Self:
        """The state at the start, from `(B, d)` points of known value."""
        zeros = np.zeros(len(x))
        window = np.tile(_FIRST_WINDOW, (len(x), 1))
        return cls(x, x, value, window, zeros, zeros, zeros, zeros + np.inf, zeros, zeros)

    def finished(self, tolerance: float) -> Array:
        """Which problems `(B,)` have no more to gain."""
        small = (self.slope <= tolerance * self.steepest) & (self.slope > 0)
        return small | (self.failures >= _PATIENCE)

    def advance(
        self,
        objective: Values,
        gradient: Tensor,
        box: Box,
        scale: Tensor,
        noise: Callable[..., Tensor],
        tolerance: float = 0.0,
        accelerate: bool = True,
    ) -> Self:
        """One iteration.

        Args:
            gradient: At `y`, `(B, d)`.
            scale: How far each variable may have to move, `(d,)`.
            noise: Maps a shape to standard normal draws.
            tolerance: If it makes every problem `finished`, no search is made.
            accelerate: False leaves out the second search.
        """
        # 1. The gradient, in units of the variables' scales.
        downhill = wide(box.project_gradient(self.y, gradient)) * -scale
        slope = host(torch.linalg.vector_norm(downhill, dim=1)).astype(np.float64)
        if ((slope > 0) & (slope <= tolerance * self.steepest)).all():
            return replace(self, slope=slope, step=0 * slope, acceleration=0 * slope)
        flat = (slope == 0) | (self.value == np.inf)
        with np.errstate(divide="ignore", over="ignore"):
            unit = np.where(
                (self.unit == 0) & ~flat, np.minimum(1 / slope, _LONGEST_UNIT), self.unit
            )
        a, b = self.window[:, :1], self.window[:, 1:]
        exponents = a + (b - a) * _GRID
        steps = unit[:, None] * 10**exponents
        if flat.any():
            # A zero gradient may be a saddle or a maximum: probe it before believing it.
            rows = torch.from_numpy(flat).to(gradient.device)[:, None]
            downhill = torch.where(rows, wide(noise(*gradient.shape)), downhill)
            steps[flat] = _FLAT_STEPS

        # 2. Search.
        found, value, winner, values = search(
            objective, box, self.y, self.value, downhill * scale, steps
        )
        moved = winner >= 0

        # 3 and 4. Move the window, down or up after a failure and onto the winner otherwise.
        noise_floor = _ROUNDING_ULPS * torch.finfo(self.y.dtype).eps * np.abs(self.value[:, None])
        with np.errstate(invalid="ignore"):
            unchanged = np.abs(values - self.value[:, None]) <= noise_floor
        window, exhausted = _move_window(exponents, winner, unchanged)
        state = replace(
            self,
            window=np.where(flat[:, None], self.window, window),
            unit=unit,
            steepest=np.maximum(self.steepest, slope),
            failures=np.where(moved, 0, self.failures + np.where(flat, _FLAT_FAILURE, exhausted)),
            slope=slope,
            step=np.where(moved, np.abs(steps[np.arange(len(steps)), winner]), 0),
            acceleration=np.zeros(len(steps)),
        )
        if not moved.any():
            return state
        if not accelerate:
            return replace(state, y=found, v=found, value=value)

        # 5. Accelerate along the line through the last two winners.
        factors = np.tile(_ACCELERATIONS, (len(steps), 1))
        y, value, winner, _ = search(objective, box, found, value, found - self.v, factors)
        acceleration = np.where(winner >= 0, _ACCELERATIONS[winner], 0)
        return replace(state, y=y, v=found, value=value, acceleration=acceleration)


def _move_window(exponents: Array, winner: Array, unchanged: Array) -> tuple[Array, Array]:
    """The next windows `(B, 2)`, and where `(B,)` a failed search had no other scale to try."""
    windows, exhausted = [], []
    for grid, i, same in zip(exponents.tolist(), winner.tolist(), unchanged.tolist(), strict=True):
        a, b = grid[0], grid[-1]
        width, spent = b - a, False
        if i >= 0:
            centre = grid[i]
            width *= _WIDEN if i in (0, len(grid) - 1) else _NARROW
        elif all(same):  # Too short to matter.
            centre, width = b + width, 2 * width
        elif not same[0]:  # Too long.
            centre, width = a - width, 2 * width
        else:
            centre, spent = (a + b) / 2, True
        width = min(max(width, _NARROWEST), _WIDEST)
        exhausted.append(spent or abs(centre) > _LIMIT)
        centre = min(max(centre, -_LIMIT), _LIMIT)
        windows.append((centre - width / 2, centre + width / 2))
    return np.array(windows), np.array(exhausted)
