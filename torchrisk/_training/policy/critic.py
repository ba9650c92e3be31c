"""A network that predicts what is still to come in an episode."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._problem.variables import FlatParameters
from ..._storage import Storable
from ..._tensors import Array, host, like
from ..learner import Task
from .adam import Adam
from .batch import Batch
from .running import Running

_WIDTH = 64
_RATE = 3e-3
# The unit of its outputs goes this share of the way to that of each batch.
_FOLLOWED = 0.3


class Critic(Storable):
    """It has c outputs, each in a unit of its own.

    Each is what comes on the way, times the share of the steps that is ahead, and what comes at the
    end. It is not shown the time: rows that run in step would teach it one moment after another.

    Attributes:
        x: Its parameters `(d,)`.
        level, unit: The mean and the spread `(c,)` of what it has been fitted to.
    """

    _context: Task
    x: Tensor
    adam: Adam
    inputs: Running
    level: Array
    unit: Array
    _flat: FlatParameters | None = None

    def __init__(self, task: Task, features: Tensor, outputs: int) -> None:
        self._context, self.inputs = task, Running(features)
        self.level, self.unit = np.zeros(outputs), np.zeros(outputs)
        shapes = self._variables.parameters
        parts = [task.random.normal(*w.shape).to(features) / math.sqrt(w.shape[-1]) for w in shapes]
        self.x = self._variables.join([w * (i in (0, 2)) for i, w in enumerate(parts)])
        self.adam = Adam(self.x)

    def scaled(self, features: Tensor) -> Tensor:
        """Its inputs `(S, f)`, once it has taken those into its scaling."""
        self.inputs.add(features)
        return self.inputs.scaled(features)

    def __call__(self, inputs: Tensor, ahead: Array) -> Array:
        """Its predictions `(S, c)`, where that share `(S, c)` of the usual steps is still ahead."""
        outputs = self._outputs(self.x, inputs, like(ahead, inputs))
        return ahead * self.level + self.unit * host(outputs)

    def fit(self, batch: Batch, inputs: Tensor, ahead: Array, targets: Array, rate: float) -> None:
        """Learn targets `(S, c)` at the batch's steps, at that share of its usual rate."""
        acted = torch.from_numpy(np.flatnonzero(batch.steps.acted))
        level = (ahead * targets).sum(0) / (ahead**2).sum(0)
        self._rescale(level, np.sqrt(np.square(targets - ahead * level).mean(0)))
        rest = targets - ahead * self.level
        wanted = like(np.divide(rest, self.unit, out=0 * rest, where=self.unit > 0), inputs)
        shares = like(ahead, inputs)
        for _ in range(batch.passes):
            order = acted[self._context.random.order(len(acted))]
            for rows in order.tensor_split(min(batch.minibatches, len(acted))):
                with torch.enable_grad():
                    x = self.x.detach().requires_grad_()
                    errors = self._outputs(x, inputs[rows], shares[rows]) - wanted[rows]
                    (gradient,) = torch.autograd.grad(errors.square().sum(), x)
                self.x = self.x.sub(self.adam.direction(gradient), alpha=_RATE * rate)

    @property
    def _variables(self) -> FlatParameters:
        if self._flat is None:
            sizes, model = (
                (len(self.inputs.mean), _WIDTH, _WIDTH, 2 * len(self.level)),
                self._context.problem.start,
            )
            shapes = [shape for n, m in pairwise(sizes) for shape in ((m, n), (m,))]
            self._flat = FlatParameters("the critic", list(map(model.new_empty, shapes)))
        return self._flat

    def _outputs(self, x: Tensor, inputs: Tensor, ahead: Tensor) -> Tensor:
        parts = self._variables.split(x)
        hidden = functional.linear(functional.linear(inputs, *parts[:2]).relu_(), *parts[2:4])
        on_the_way, at_the_end = functional.linear(hidden.relu_(), *parts[4:]).chunk(2, 1)
        return at_the_end.lerp(on_the_way, ahead)

    def _rescale(self, level: Array, spread: Array) -> None:
        """Move its units towards those, and keep its predictions (van Hasselt et al., 2016)."""
        first = self.unit == 0
        level = np.where(first, level, self.level + _FOLLOWED * (level - self.level))
        unit = np.where(first, spread, self.unit + _FOLLOWED * (spread - self.unit))
        *hidden, weight, bias = self._variables.split(self.x)
        divisor = np.where(first, np.inf, unit)
        ratio = like(np.tile(self.unit / divisor, 2), bias)
        shift = like(np.append((self.level - level) / divisor, 0 * level), bias)
        self.x = self._variables.join([*hidden, ratio[:, None] * weight, ratio * bias + shift])
        self.level, self.unit = level, unit
