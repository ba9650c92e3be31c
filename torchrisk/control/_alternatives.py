"""Plans to compare with the one that a descent has come to, in one small batch."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._search.context import Draws
from .._tensors import host, like

# The batch has about this many candidate-scenario pairs, within these numbers of each.
_PAIRS, SCENARIOS, _FEWEST, _MOST = 768, 32, 24, 96
# A random plan is piecewise linear between this many points,
_KNOTS = (1, 2, 3, 4, 6, 9)
# and these multiples of the scale away. Every second one is drawn around the plan's mean.
_SIZES = (0.03, 1.0, 0.1, 0.5, 0.3, 2.0, 0.01, 0.25)
# Steps down the gradient predict these fractions of the risk.
_PREDICTED = np.array([0.01, 0.2])


def down_each_action(plan: Tensor, gradient: Tensor, size: float) -> Tensor:
    """Plans `(K, horizon, nu)` that each move one action, however small its gradient.

    An action in much larger units than the others looks flat to a descent.
    """
    slopes = host(gradient).astype(np.float64)
    squares = (slopes**2).sum(0)
    steps = np.divide(-size * slopes, squares, out=0 * slopes, where=squares > 0)
    moves = _PREDICTED[:, None, None, None] * np.eye(len(squares))[:, None] * steps
    return plan + like(moves.reshape(-1, *plan.shape), plan)


def around(plan: Tensor, scale: Tensor, scenarios: int, random: Draws) -> Tensor:
    """Smooth random plans `(K, horizon, nu)`: near ones leave a saddle, and far ones a valley."""
    pairs = min(max(_PAIRS // scenarios, _FEWEST), _MOST) // 2
    shapes, far = _shapes(pairs, len(plan))
    moves = like(shapes, plan) @ random.normal(pairs, max(_KNOTS), plan.shape[1]) * scale
    centres = torch.where(torch.from_numpy(far), plan.mean(0), plan)
    return torch.cat([centres + moves, centres - moves])


@functools.cache
def _shapes(count: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices `(count, horizon, knots)` from draws to moves, and which `(count, 1, 1)` are far."""
    shapes, times = np.zeros((count, horizon, max(_KNOTS))), np.linspace(0, 1, horizon)
    for i in range(count):
        knots = _KNOTS[i // 2 % len(_KNOTS)]
        for k, unit in enumerate(np.eye(knots)):
            shapes[i, :, k] = np.interp(times, np.linspace(0, 1, knots), unit)
        shapes[i] *= _SIZES[i % len(_SIZES)]
    return shapes, (np.arange(count) % 2 == 1)[:, None, None]
