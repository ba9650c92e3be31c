"""Steps a model under some source of actions: a controller, or a plan."""

from collections.abc import Callable, Mapping
from types import MappingProxyType, SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._engines.stepped import Stepped
from .._problem.scenarios import Tree
from .._problem.summaries import unwrapped
from ._checks import check_shape
from ._records import checked_values

Dynamics = Callable[[Tensor, Tensor, Any], Tensor]
# What a step is given beside its scenarios. Any "reference" goes on to the stage cost.
Given = dict[str, Tensor]


class Trajectory(NamedTuple):
    """States `(N, horizon + 1, nx)`, actions `(N, horizon, nu)` and total costs `(N,)`."""

    states: Tensor
    actions: Tensor
    costs: Tensor


class Simulation(Stepped):
    """The carry is the state, the cost so far, the actions' memory, and a record of the outputs.

    A subclass defines `begin`, `end`, `_act` and `_watch`.
    """

    # The user's functions, out of the module's sight, so that a learnt model is not trained along.
    _plant: SimpleNamespace
    # One that was pickled before there were outputs has none.
    _outputs: Mapping[str, Dynamics] = MappingProxyType({})

    def trajectory(self, p: Tree) -> Trajectory:
        """The states, actions and costs of N scenarios, given as tensors."""
        carry, rows = self.begin(p)
        states, actions = [carry[0]], []
        for t in range(self.horizon):
            carry, action = self._step(carry, None if rows is None else rows[t], *self.inputs(p, t))
            states.append(carry[0])
            actions.append(action)
        return Trajectory(torch.stack(states, 1), torch.stack(actions, 1), self._total(carry, p))

    def inputs(self, p: Tree, t: int) -> tuple[Tree, Given]:
        return self._at_step(p, t), {}

    def advance(self, carry: Tree, row: Tensor | None, inputs: Any) -> Tree:
        return self._step(carry, row, *inputs)[0]

    def untrained(self) -> list[nn.Module]:
        parts = [*vars(self._plant).values(), *map(unwrapped, self._outputs.values())]
        return [part for part in parts if isinstance(part, nn.Module)]

    def _step(self, carry: Tree, row: Tensor | None, p: Tree, given: Given) -> tuple[Tree, Tensor]:
        """The next carry, and the actions `(N, nu)` that led to it."""
        state, total, memory, watched = carry
        action, memory = self._act(state, memory, row, p, given)
        target = (given["reference"],) if "reference" in given else ()
        total = total + self._stage_cost(state, action, p, *target)
        if self._outputs:
            watched = self._watch(watched, self._values(state, action, p), action, given)
        return (self._moved(state, action, p), total, memory, watched), action

    def _act(
        self, state: Tensor, memory: Tree, row: Tensor | None, p: Tree, given: Given
    ) -> tuple[Tensor, Tree]:
        """The actions `(N, nu)` at states `(N, nx)`, and the next memory."""
        raise NotImplementedError

    def _watch(self, watched: Tree, values: Given, action: Tensor, given: Given) -> Tree:
        """The record of the outputs, with one more step's values `(N, k)` counted."""
        raise NotImplementedError

    def _at_step(self, p: Tree, t: int) -> Tree:
        return p if self._plant.at_step is None else self._plant.at_step(p, t)

    def _moved(self, state: Tensor, action: Tensor, p: Tree) -> Tensor:
        # A copy, so that the dynamics may update it in place.
        return check_shape("dynamics", self._plant.dynamics(state.clone(), action, p), state.shape)

    def _stage_cost(self, state: Tensor, action: Tensor, p: Tree, *target: Tensor) -> Tensor:
        charged = self._plant.stage_cost(state, action, p, *target)
        return check_shape("stage_cost", charged, state.shape[:1])

    def _values(
        self, state: Tensor, action: Tensor, p: Tree, only: Callable[[Any], bool] = callable
    ) -> dict[str, Tensor]:
        """Those `(N, k)` of the outputs' functions, or of `only` some."""
        return {
            name: checked_values(name, function(state, action, p), len(state))
            for name, function in self._outputs.items()
            if only(function)
        }

    def _total(self, carry: Tree, p: Tree, *target: Tensor) -> Tensor:
        state, total, *_ = carry
        if self._plant.terminal_cost is None:
            return total
        charged = self._plant.terminal_cost(state, p, *target)
        return total + check_shape("terminal_cost", charged, total.shape)
