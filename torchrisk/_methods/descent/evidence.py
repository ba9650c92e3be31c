"""The scales by which `Descent` judges a point, and its look ahead for a fall without limit."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._problem.point import Point, gain_scale
from ..._problem.sample import Sample
from ..._search.context import Context
from ..._tensors import like, wide

# A risk near zero is measured against this fraction of its fall.
_LEAST_SIZE = 1e-4
# The multiples of the way so far that are tried.
_RAY = np.array([1, 10, 1e3, 1e6, 1e12, 1e26])


def size_of(context: Context, value: float) -> float:
    """What a change of that risk is measured against."""
    first = context.incumbent.start_value
    return max(gain_scale(value, first), _LEAST_SIZE * (first - value) if first < math.inf else 0)


def reach_of(context: Context, x: Tensor, scale: Tensor, gradient: Tensor) -> Tensor:
    """How far each variable `(d,)` may be from the minimum. Too far is safer than too near."""
    problem, size = context.problem, size_of(context, context.incumbent.best.value)
    guesses = wide(x).abs(), (wide(x) - problem.start).abs(), wide(scale)
    reach = torch.stack([*guesses, (size / wide(gradient).abs()).nan_to_num(0, 0)]).amax(0)
    return reach.minimum(wide(problem.box.high) - problem.box.low)


def distance_of(context: Context, x: Tensor) -> float:
    """How far `(d,)` is from the start, in the variables' scales."""
    start, box = context.problem.start, context.problem.box
    return float(((wide(x) - start) / box.scale(start)).nan_to_num(0).abs().max())


def ahead(context: Context, sample: Sample, here: Point) -> tuple[Tensor, float] | None:
    """How far `(d,)` the risk falls on the line from the start through a point, and to what."""
    problem, x = context.problem, wide(here.x)
    trials = problem.box.project(x + like(_RAY, x)[:, None] * (x - problem.start))
    values = context.objective.values(trials, sample)
    falling = int((values < np.append(here.value, values[:-1])).cumprod().sum())
    return (trials[falling - 1].clone(), float(values[falling - 1])) if falling else None
