"""Predicts what is still to come in an episode, and so tells which steps went better."""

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
# Advantages look ahead for about this many steps, and trust its predictions from there on
# (Schulman et al., 2016).
_TRACE = 0.95
# It makes so many passes over a batch, in minibatches of about this size, and at this rate.
_PASSES, _MINIBATCH, _RATE = 4, 256, 3e-3
# The unit of its outputs goes this share of the way to that of each batch.
_FOLLOWED = 0.3


class Critic(Storable):
    """A network with an output for the cost, and one for each output that is limited.

    Attributes:
        x: Its parameters `(d,)`.
        level, unit: The mean and the spread `(1 + k,)` of what it has been fitted to.
        horizon: The length of the longest episode that was truncated, or 0 if none was.
    """

    _context: Task
    x: Tensor
    adam: Adam
    inputs: Running
    level: Array
    unit: Array
    horizon: int
    _flat: FlatParameters | None = None

    def __init__(self, task: Task, features: Array, outputs: int, model: Tensor) -> None:
        self._context, self.inputs, self.horizon = task, Running(features), 0
        self.level, self.unit = np.zeros(outputs), np.zeros(outputs)
        shapes = self._variables.parameters
        parts = [task.random.normal(*w.shape).to(model) / math.sqrt(w.shape[-1]) for w in shapes]
        self.x = self._variables.join([w * (i in (0, 2)) for i, w in enumerate(parts)])
        self.adam = Adam(self.x)

    def judge(
        self, batch: Batch, features: Array, discount: float, rate: float
    ) -> tuple[Array, Array]:
        """What it predicts at each step, and how much more that led to, both `(S, 1 + k)`.

        It then learns from them, at that share of its usual rate.
        """
        steps, first = batch.steps, not self.unit.any()
        self.horizon = max(self.horizon, int(steps.lengths[steps.truncated].max(initial=0)))
        self.inputs.add(features)
        inputs = like(self.inputs.scaled(features), self.x)
        # Nothing counts after a truncation either, but unlike a termination it can be foreseen.
        left = self.horizon - batch.time
        reach = np.where(left > 0, 1 - discount ** left.clip(min=1), 1)[:, None]
        if first:
            self._fit(inputs, _summed(batch, batch.increments, discount) / reach, reach, rate)
        values = reach * (self.level + self.unit * host(self._outputs(self.x, inputs)))
        later = batch.flat(np.roll(batch.table(values), -1, 0))
        later[batch.time == steps.lengths.max() - 1] = 0
        found = _summed(batch, batch.increments + discount * later - values, discount * _TRACE)
        self._fit(inputs, (values + found) / reach, reach, rate)
        return values, found

    @property
    def _variables(self) -> FlatParameters:
        if self._flat is None:
            sizes, model = (
                (len(self.inputs.mean), _WIDTH, _WIDTH, len(self.level)),
                self._context.problem.start,
            )
            shapes = [shape for n, m in pairwise(sizes) for shape in ((m, n), (m,))]
            self._flat = FlatParameters("the critic", list(map(model.new_empty, shapes)))
        return self._flat

    def _outputs(self, x: Tensor, inputs: Tensor) -> Tensor:
        parts = self._variables.split(x)
        hidden = functional.linear(functional.linear(inputs, *parts[:2]).tanh(), *parts[2:4])
        return functional.linear(hidden.tanh(), *parts[4:])

    def _fit(self, inputs: Tensor, targets: Array, reach: Array, rate: float) -> None:
        weights = reach**2 / (reach**2).mean()
        level = (weights * targets).mean(0)
        self._rescale(level, (weights * (targets - level) ** 2).mean(0) ** 0.5)
        scaled = np.divide(targets - self.level, self.unit, out=0 * targets, where=self.unit > 0)
        wanted, shares = like(scaled, self.x), like(weights, self.x)
        count = max(round(len(inputs) / (_MINIBATCH * self._context.lanes)), 2)
        for _ in range(_PASSES):
            order = self._context.random.uniform(len(inputs)).argsort()
            for rows in order.tensor_split(count):
                with torch.enable_grad():
                    x = self.x.detach().requires_grad_()
                    errors = (self._outputs(x, inputs[rows]) - wanted[rows]).square()
                    (gradient,) = torch.autograd.grad((shares[rows] * errors).sum(), x)
                self.x = self.x.sub(self.adam.direction(gradient), alpha=_RATE * rate)

    def _rescale(self, level: Array, spread: Array) -> None:
        """Move its units towards those, and keep its predictions (van Hasselt et al., 2016)."""
        first = self.unit == 0
        level = np.where(first, level, self.level + _FOLLOWED * (level - self.level))
        unit = np.where(first, spread, self.unit + _FOLLOWED * (spread - self.unit))
        *hidden, weight, bias = self._variables.split(self.x)
        divisor = np.where(first, np.inf, unit)
        ratio, shift = (like(each / divisor, bias) for each in (self.unit, self.level - level))
        self.x = self._variables.join([*hidden, ratio[:, None] * weight, ratio * bias + shift])
        self.level, self.unit = level, unit


def _summed(batch: Batch, values: Array, discount: float) -> Array:
    """The discounted sums `(S, c)` of values `(S, c)`, from each step to its episode's end."""
    table = batch.table(values)
    for t in range(len(table) - 2, -1, -1):
        table[t] += discount * table[t + 1]
    return batch.flat(table)
