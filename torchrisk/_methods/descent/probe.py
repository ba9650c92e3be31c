"""Checks a point where descent has stopped, by values alone, and measures the variables' scales."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._problem.point import Point
from ..._problem.sample import Sample
from ..._search.context import Context
from ..._tensors import like, wide

# Distances in units of each variable's scale, and in units of its own size.
_RADII, _RELATIVE_RADIUS = (1e-3, 3e-2, 1.0), 0.1
# The nearest trial: just beyond rounding in float32, and not zero for a variable at zero.
_NEAREST_RELATIVE, _NEAREST_ABSOLUTE = 1e-5, 1e-9
# A group takes about ten trials. They may cost as much as the search has so far, within limits.
_TRIALS_PER_GROUP, _LEAST_GROUPS, _MOST_GROUPS, _MOST_NUMBERS = 10, 4, 32, 2**21
# For what no move of one group finds, such as a diagonal way off a saddle.
_RANDOM_DIRECTIONS = 4
# And so many points are spread over the box.
_ACROSS = 12
# A change of this fraction of the risk is large. A variable's scale is the distance to one.
_LARGE_CHANGE = 0.1
# Two trials go where the gradient predicts these fractions of a large decrease,
_PREDICTED = (0.01, 1)
# and count only if they achieve these. Otherwise they have run into saturation.
_ACHIEVED = np.array([[0.003], [0.1]])
# A smaller change than this many units in the last place says nothing of the scale.
_ROUNDING_ULPS = 16
# A scale is extrapolated at most this far beyond the trial that measured it.
_MOST_EXTRAPOLATION = 10


@dataclass(frozen=True)
class Neighbourhood:
    """What lies around a point.

    Attributes:
        x, value: The lowest point tried `(d,)`, and its risk.
        scale: How far `(d,)` each variable moves before the risk notices.
        flat: Whether the near trials all gave the point's own risk.
        at_edge: Whether a nearest trial was not finite, as at the edge of the cost's domain.
    """

    x: Tensor
    value: float
    scale: Tensor
    flat: bool
    at_edge: bool


def probe(
    context: Context, sample: Sample, here: Point, gradient: Tensor, scale: Tensor, size: float
) -> Neighbourhood:
    """Move each variable, or group of them, both ways by several distances, in one batch.

    Args:
        here: Scored on `sample`.
        gradient, scale: Shape `(d,)`.
        size: What a change of risk is measured against.
    """
    problem, normal, x, value = context.problem, context.random.normal, here.x, here.value
    gradient, d = wide(problem.box.project_gradient(x, gradient)), len(x)
    scale = torch.maximum(scale, torch.minimum(x.abs(), problem.box.scale(x)))
    affordable = int(context.budget.work / (_TRIALS_PER_GROUP * sample.size))
    groups = min(d, max(_LEAST_GROUPS, min(_MOST_GROUPS, affordable, _MOST_NUMBERS // d)))
    # Variables with gradients of one magnitude are likely to share a scale.
    group = (gradient * scale).abs().argsort().argsort() * groups // d
    members = group == torch.arange(groups, device=x.device)[:, None]
    downhill = torch.where(gradient == 0, wide(normal(d)), -gradient).sign()
    # At this distance the gradient predicts a large decrease, however small the gradient is.
    predicted = (_LARGE_CHANGE * size / gradient.abs()).nan_to_num(0, 0) / members.sum(1)[group]
    reaches = [radius * wide(scale) for radius in _RADII]
    reaches += [
        _RELATIVE_RADIUS * wide(x).abs(),
        _NEAREST_RELATIVE * wide(x).abs() + _NEAREST_ABSOLUTE * scale,
    ]
    reach = torch.stack(
        [*reaches, *(-r for r in reaches), *(share * predicted for share in _PREDICTED)]
    )
    moves = (reach * downhill)[:, None] * members
    scatter = normal(_RANDOM_DIRECTIONS, d) * scale * like(np.array(_RADII), x)[:, None, None]
    scatter = wide(scatter).flatten(0, 1)
    trials = x + torch.cat([moves.flatten(0, 1), scatter, -scatter])
    trials = problem.box.project(torch.cat([trials, _across_the_box(context, wide(x))]))
    values = context.objective.values(trials, sample)

    with np.errstate(invalid="ignore"):
        changes = (values[: len(reach) * groups] - value).reshape(len(reach), groups)
    kept = changes[-2:] <= -_LARGE_CHANGE * size * _ACHIEVED
    values[(len(reach) - 2) * groups : len(reach) * groups][~kept.ravel()] = np.inf
    changes[-2:][~kept] = 0
    near = changes[[0, 1, len(reaches), len(reaches) + 1]]
    best = int(values.argmin())
    return Neighbourhood(
        x=trials[best].clone(),
        value=float(values[best]),
        scale=_measured(scale, reach.abs(), np.abs(changes) / size, group, problem.eps),
        flat=not near.any(),
        at_edge=not np.isfinite(changes[[len(reaches) - 1, 2 * len(reaches) - 1]]).all(),
    )


def _across_the_box(context: Context, x: Tensor) -> Tensor:
    """A Latin hypercube `(K, d)` over the bounded variables, which is the same in any unit."""
    box = context.problem.box
    if not box.closed.any():
        return x[None][:0]
    strata = context.random.uniform(_ACROSS, len(x)).argsort(0)
    return torch.where(box.closed, box.low + (strata + 0.5) / _ACROSS * (box.high - box.low), x)


def _measured(
    scale: Tensor, reach: Tensor, change: np.ndarray, group: Tensor, eps: float
) -> Tensor:
    """Each group's distance to a large change, from its trial that came nearest to one."""
    usable = np.isfinite(change) & (change > _ROUNDING_ULPS * eps)
    change = np.where(usable, change, 1.0)
    nearest = np.where(usable, np.abs(np.log(change / _LARGE_CHANGE)), np.inf).argmin(0)
    columns = np.arange(change.shape[1])
    factor = np.where(
        usable.any(0), np.minimum(change[nearest, columns] ** -0.5, _MOST_EXTRAPOLATION), 0
    )
    rows = torch.from_numpy(nearest).to(group.device)[group]
    found = (reach.gather(0, rows[None])[0] * like(factor, reach)[group]).to(scale.dtype)
    return torch.where((found > 0) & found.isfinite() & (scale > 0), found, scale)
