"""The cost that predictive control minimises."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from .._engines.stepped import Stepped
from .._problem.scenarios import Tree, count, repeated
from ._checks import check_shape


class PlanCost(Stepped):
    """The cost of following one plan `(horizon, nu)` in every scenario.

    Args:
        task: The user's functions, and the move penalty.
    """

    open_loop = True

    def __init__(self, plan: Tensor, task: SimpleNamespace) -> None:
        super().__init__()
        self.plan, self.horizon, self._task = nn.Parameter(plan), len(plan), task
        self.set_situation(plan.new_empty(0), None, None)

    def set_situation(self, state: Tensor, reference: Tensor | None, last: Tensor | None) -> None:
        """Plan from this state `(nx,)`, towards these rows, after this action `(nu,)`."""
        self.state, self._reference = state, reference
        # Tensors either way, so that the first step and later ones compile alike.
        self._last = self.plan.new_zeros(self.plan.shape[1]) if last is None else last
        self._has_last = self.plan.new_full((), last is not None, dtype=torch.bool)

    def untrained(self) -> list[nn.Module]:
        return [part for part in vars(self._task).values() if isinstance(part, nn.Module)]

    def begin(self, p: Tree) -> tuple[Tree, Tensor]:
        state = self.state.repeat(count(p), 1)
        return (state, state.new_zeros(len(state))), self.plan

    def inputs(self, p: Tree, t: int) -> tuple[Any, ...]:
        task = self._task
        own = p if task.at_step is None else task.at_step(p, t)
        return (own,) if self._reference is None else (own, self._reference[t])

    def advance(self, carry: Tree, row: Tensor | None, inputs: Any) -> Tree:
        assert row is not None
        task, (state, total) = self._task, carry
        action = row.expand(state.shape[0], -1)
        total = total + check_shape(
            "stage_cost", task.stage_cost(state, action, *inputs), total.shape
        )
        return self._moved(state, action, inputs[0]), total

    def uncompiled(self, p: Tree) -> Tensor:
        """Where all steps are charged alike, one call of `stage_cost` charges them all."""
        task, n, reference = self._task, count(p), self._reference
        if task.at_step is not None or (
            reference is not None and (reference != reference[0]).any()
        ):
            return super().uncompiled(p)
        actions, states = self.plan[:, None].expand(-1, n, -1), [self.state.repeat(n, 1)]
        for action in actions.unbind():
            states.append(self._moved(states[-1], action, p))
        _, *shared = self.inputs(p, 0)
        costs = task.stage_cost(
            torch.cat(states[:-1]), actions.flatten(0, 1), repeated(p, self.horizon), *shared
        )
        costs = check_shape("stage_cost", costs, (self.horizon * n,))
        return self.end((states[-1], costs.unflatten(0, (self.horizon, n)).sum(0)), p)

    def _moved(self, state: Tensor, action: Tensor, p: Tree) -> Tensor:
        # A copy, so that the dynamics may update it in place.
        return check_shape("dynamics", self._task.dynamics(state.clone(), action, p), state.shape)

    def end(self, carry: Tree, p: Tree) -> Tensor:
        task, (state, total) = self._task, carry
        if task.terminal_cost is not None:
            last = () if self._reference is None else (self._reference[-1],)
            total = total + check_shape(
                "terminal_cost", task.terminal_cost(state, p, *last), total.shape
            )
        if task.move_penalty is not None:
            before = torch.where(self._has_last, self._last, self.plan[0])
            moves = self.plan.diff(dim=0, prepend=before[None])
            total = total + (task.move_penalty.to(moves) * moves.square()).sum()
        return total
