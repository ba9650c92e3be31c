"""Checks a point where descent has stopped, by values alone, and measures the variables' scales."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._problem.problem import Problem
from .._problem.sample import Sample
from .._tensors import like, wide

_RADII = (1e-3, 3e-2, 1.0)
_MOST_GROUPS = 32
_RANDOM_DIRECTIONS = 4


@dataclass(frozen=True)
class Findings:
    """What lies around a point.

    Attributes:
        x, value: The lowest point tried `(d,)`, and its risk.
        scale: How far `(d,)` each variable moves before the risk notices.
        flat: Whether the near trials all gave the point's own risk.
        brink: Whether a nearest trial was not finite.
    """

    x: Tensor
    value: float
    scale: Tensor
    flat: bool
    brink: bool


def probe(
    problem: Problem,
    sample: Sample,
    x: Tensor,
    value: float,
    gradient: Tensor,
    scale: Tensor,
    size: float,
) -> Findings:
    """Move each variable, or group of them, both ways by several distances, in one batch.

    Args:
        x, gradient, scale: Shape `(d,)`.
        size: A change of risk that counts as large.
    """
    gradient, d = wide(problem.box.project_gradient(x, gradient)), len(x)
    scale = torch.maximum(scale, torch.minimum(x.abs(), problem.box.scale(x)))
    affordable = int(problem.work / (10 * sample.size))
    groups = min(d, max(4, min(_MOST_GROUPS, affordable, 2**21 // d)))
    # Variables with gradients of one magnitude are likely to share a scale.
    group = (gradient * scale).abs().argsort().argsort() * groups // d
    members = group == torch.arange(groups, device=x.device)[:, None]
    downhill = torch.where(gradient == 0, wide(problem.normal(d)), -gradient).sign()
    # At this distance the gradient promises a large gain, however small the gradient is.
    promised = (0.1 * size / gradient.abs()).nan_to_num(0, 0) / members.sum(1)[group]
    reaches = [radius * wide(scale) for radius in _RADII]
    reaches += [0.1 * wide(x).abs(), 1e-5 * wide(x).abs() + 1e-9 * scale]
    reach = torch.stack([*reaches, *(-r for r in reaches), 0.01 * promised, promised])
    moves = (reach * downhill)[:, None] * members
    scatter = (
        problem.normal(_RANDOM_DIRECTIONS, d) * scale * like(np.array(_RADII), x)[:, None, None]
    )
    scatter = wide(scatter).flatten(0, 1)
    trials = problem.box.project(x + torch.cat([moves.flatten(0, 1), scatter, -scatter]))
    values = problem.values(trials, sample)

    with np.errstate(invalid="ignore"):
        changes = (values[: len(reach) * groups] - value).reshape(len(reach), groups)
    # A far trial that kept little of its promise has only run into saturation.
    kept = changes[-2:] <= -0.1 * size * np.array([[0.003], [0.1]])
    values[(len(reach) - 2) * groups : len(reach) * groups][~kept.ravel()] = np.inf
    changes[-2:][~kept] = 0
    near = changes[[0, 1, len(reaches), len(reaches) + 1]]
    best = int(values.argmin())
    return Findings(
        x=trials[best].clone(),
        value=float(values[best]),
        scale=_measured(scale, reach.abs(), np.abs(changes) / size, group, problem.eps),
        flat=not near.any(),
        brink=not np.isfinite(changes[[len(reaches) - 1, 2 * len(reaches) - 1]]).all(),
    )


def _measured(
    scale: Tensor, reach: Tensor, change: np.ndarray, group: Tensor, eps: float
) -> Tensor:
    """Each group's distance to a large change, from its trial that came nearest to one."""
    usable = np.isfinite(change) & (change > 16 * eps)
    change = np.where(usable, change, 1.0)
    nearest = np.where(usable, np.abs(np.log(change / 0.1)), np.inf).argmin(0)
    columns = np.arange(change.shape[1])
    factor = np.where(usable.any(0), np.minimum(change[nearest, columns] ** -0.5, 10), 0)
    rows = torch.from_numpy(nearest).to(group.device)[group]
    found = (reach.gather(0, rows[None])[0] * like(factor, reach)[group]).to(scale.dtype)
    return torch.where((found > 0) & found.isfinite() & (scale > 0), found, scale)
