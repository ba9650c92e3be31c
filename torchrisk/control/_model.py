"""A `Rollout`'s model as a batched environment, for dynamics that have no useful gradient."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engines.episodes.outputs import Outputs
from .._engines.episodes.rows import Rows, Step, System
from .._problem.scenarios import Tree, leaves, take, tree_map
from .._tensors import Array, host
from ._simulation import Simulation

# Enough rows to hide the fixed price of PyTorch's operations.
_WIDTH = 256


class Model(System):
    """The controller's outputs go to its dynamics as they are."""

    def __init__(self, rollout: Simulation) -> None:
        self.rollout, self._layout = rollout, None

    @property
    def together(self) -> int:
        return _WIDTH

    def rows(self, outputs: Outputs, model: Tensor) -> Rows:
        return _Runs(self, outputs, model)

    def flat(self, seen: Tree, model: Tensor) -> Tensor:
        """Observations as `(N, n)`, like that model."""
        self._layout = tree_map(lambda part: part[:0], seen)
        return torch.cat([part.reshape(len(part), -1).to(model) for part in leaves(seen)], 1)

    def shaped(self, rows: Tensor) -> Tree:
        """The inverse of that."""
        sizes = [math.prod(part.shape[1:]) for part in leaves(self._layout)]
        parts = iter(rows.split(sizes, 1))
        return tree_map(lambda own: next(parts).reshape(-1, *own.shape[1:]).to(own), self._layout)


class _Runs(Rows):
    """All begin together, since `at_step` takes one time for them all."""

    width = _WIDTH

    def __init__(self, system: Model, outputs: Outputs, model: Tensor) -> None:
        self._system, self._outputs, self._model = system, outputs, model
        self._cost: Any = system.rollout

    def free(self, live: Array) -> Array:
        return np.full(_WIDTH, not live.any())

    def begin(self, slots: Array, scenarios: Tree, index: Array, live: Array) -> None:
        self._p, self._t = take(scenarios, torch.from_numpy(np.resize(index, _WIDTH))), 0
        self._state = self._cost.begin(self._p)[0][0]

    def seen(self) -> Tensor:
        observe, p = self._cost._plant.observe, self._cost._at_step(self._p, self._t)
        seen = self._state if observe is None else observe(self._state, p)
        return self._system.flat(seen, self._model).nan_to_num(0, 0, 0)

    def step(self, outputs: Tensor, live: Array) -> Step:
        cost, state, p = self._cost, self._state, self._cost._at_step(self._p, self._t)
        paid, values = cost._stage_cost(state, outputs, p), self._values(outputs, p)
        self._state, self._t = cost._moved(state, outputs, p), self._t + 1
        if over := self._t == cost.horizon:
            paid = cost._total((self._state, paid), self._p)
        costs = np.nan_to_num(
            host(paid.cpu().double()), nan=math.inf, posinf=math.inf, neginf=math.inf
        )
        closing = self._values(outputs, p) if over else []
        return Step(costs, np.isinf(costs), np.full(_WIDTH, over), values, closing)

    def _values(self, action: Tensor, p: Tree) -> list[Array]:
        return self._outputs.of((self._state, action, p), _WIDTH)
