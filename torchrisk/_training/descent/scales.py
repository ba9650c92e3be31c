"""How far each variable may have to move, and a start that large inputs do not saturate."""

import torch
from torch import Tensor

from ..learner import Task

# An input is unscaled if it is larger than the first number, and alone moves the next layer's
# units by more than the second.
_LARGE = 3.0
_SATURATING = 0.5


def scales(task: Task, x: Tensor) -> Tensor:
    """Those `(d,)` at `(d,)`. A wide box says nothing of a weight matrix."""
    scale = task.box.scale(x) if task.box.bounded else x.abs().clamp(min=1)
    for part, own in zip(*map(task.problem.variables.split, (scale, x)), strict=True):
        if own.ndim > 1:
            part.clamp_(max=own.square().mean().sqrt().clamp(min=1))
    return scale


def unsaturated(task: Task, x: Tensor) -> Tensor:
    """The point `(d,)` with the first weights that a network would have on scaled inputs."""
    variables, x = task.problem.variables, x.clone()
    for i, measured in task.cost.profile.input_sizes.items() if variables.is_a_network else ():
        weights, sizes = variables.split(x)[i], measured.to(x.dtype).to(x.device)
        unscaled = (sizes > _LARGE) & (sizes * weights.square().mean(0).sqrt() > _SATURATING)
        weights.div_(torch.where(unscaled, sizes, 1))
    return task.box.project(x)
