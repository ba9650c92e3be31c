"""Looks further along the variables that a cost ignores where a search has converged."""

import numpy as np
import torch
from torch import Tensor

from .._problem.point import gain_scale
from .._tensors import like
from .context import Context

# Each variable takes two trials, which is too many for a network.
_MOST_VARIABLES = 48
# A variable is flat if this fraction of its scale changes nothing. It is then moved so far.
_NEAR, _FAR = 0.05, 3.0 ** np.arange(-1, 8)
# And to these fractions of its way from the start.
_BACK = 3.0 ** -np.arange(1, 13)
# A smaller fraction of the risk is no gain.
_GAIN = 1e-4


def leaves_a_plateau(context: Context) -> bool:
    """Whether that finds a clearly lower point, as beyond a clip. It is then the best one."""
    problem, incumbent = context.problem, context.incumbent
    best = incumbent.best
    if len(best.x) > _MOST_VARIABLES or problem.box.is_a_point():
        return False
    moves, sample = problem.box.scale(best.x).diag(), context.scenarios.screening()
    near = _both_ways(context, _NEAR * moves)
    values = context.objective.values(torch.cat([best.x[None], near]), sample)
    flat = torch.from_numpy(values[1:] == values[0]) & (near != best.x).any(1)
    moves = moves[flat.view(2, -1).any(0)]
    if not len(moves):
        return False
    outward = _both_ways(context, (like(_FAR, moves)[:, None, None] * moves).flatten(0, 1))
    # It may also have leapt over the valley, from another plateau at the start.
    back = (problem.start - best.x) * (moves != 0) * like(1 - _BACK, moves)[:, None, None]
    far = torch.cat([outward, problem.box.project(best.x + back.flatten(0, 1))]).unique(dim=0)
    found, needed = context.objective.values(far, sample), _GAIN * gain_scale(best.value, np.inf)
    if not found.min() < values[0] - needed:
        return False
    return incumbent.consider(far[int(found.argmin())].clone()).value < best.value - needed


def _both_ways(context: Context, moves: Tensor) -> Tensor:
    """The best point plus each of `(K, d)` moves, and then minus each."""
    return context.problem.box.project(context.incumbent.best.x + torch.cat([moves, -moves]))
