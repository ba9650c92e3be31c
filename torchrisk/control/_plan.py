"""The cost that predictive control minimises."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from .._engines.stepped import Reused
from .._problem.outputs import COST
from .._problem.scenarios import Tree, count, repeated
from .._problem.summaries import Rate
from .._tensors import nudged
from ._rates import Rates
from ._records import counts_last, first_record, largest, recorded, remembers
from ._simulation import Given, Simulation


class PlanCost(Simulation, Reused):
    """The cost of following one plan `(horizon, nu)` in every scenario, and the limited outputs.

    Args:
        task: The user's functions, and the move penalty.
        levels: For each output that is limited, its function and its lowest limit.
        rates: If given, they turn the parameter into the actions.
    """

    open_loop = True

    def __init__(
        self,
        plan: Tensor,
        state: Tensor,
        task: SimpleNamespace,
        levels: dict[str, tuple[Any, float]],
        rates: Rates | None,
    ) -> None:
        super().__init__()
        self.plan, self.horizon, self.rates = nn.Parameter(plan), len(plan), rates
        self._plant, self.state = task, state.clone()
        self._outputs = {name: function for name, (function, _) in levels.items()}
        self._levels = {name: level for name, (_, level) in levels.items()}
        self._reference: Tensor | None = None
        self.last, self._has_last = plan.new_zeros(plan.shape[1]), plan.new_zeros(())
        self._recovering = plan.new_zeros(())
        # Added to each output at each step.
        self._masks = plan.new_zeros((self.horizon, len(levels)))

    def set_situation(self, state: Tensor, reference: Tensor | None, last: Tensor | None) -> None:
        """Plan from this state `(nx,)`, towards these rows, after this action `(nu,)`."""
        self.state.copy_(state)
        self._has_last.fill_(last is not None)
        self.last.copy_(torch.zeros_like(self.last) if last is None else last)
        if reference is None or self._reference is None or self._reference.shape != reference.shape:
            self._reference = None if reference is None else reference.clone()
        else:
            self._reference.copy_(reference)

    def set_recovering(self, recovering: bool) -> None:
        """Whether outputs also count their excess at every step.

        Where no plan changes the highest value, that alone would let the plant stay there.
        """
        self._recovering.fill_(recovering)

    def leave_out_the_present(self, p: Tree) -> None:
        """No plan changes the present state, so an output of the state alone is not charged it."""
        action = self.last.clone().requires_grad_()
        with torch.enable_grad():
            first = self.at_present(p, action)
        moved = self.at_present(p, 2 * action.abs() + 1)
        for name, own in first.items():
            i, other, slope = list(self._outputs).index(name), moved[name], None
            if own.requires_grad:
                (slope,) = torch.autograd.grad(
                    own, action, torch.ones_like(own), True, allow_unused=True
                )
            if slope is None and torch.equal(own, other):
                self._masks[0, i] = -math.inf

    def at_present(self, p: Tree, action: Tensor, *, nudge: bool = False) -> dict[str, Tensor]:
        """The limited outputs `(N,)` at the present state, or just beside it, under an action.

        A rate or a total has no value there.
        """
        n, eps = count(p), nudge * torch.finfo(self.state.dtype).eps
        now = nudged(self.state, eps).repeat(n, 1), action.expand(n, -1), self._at_step(p, 0)
        found = self._values(*now, lambda function: not remembers(function))
        return {name: largest(values) for name, values in found.items()}

    def actions(self, variables: Tensor) -> Tensor:
        """The plan `(horizon, nu)` that values of the parameter stand for."""
        return variables if self.rates is None else self.rates.actions(variables, self.last)

    def written_in_place(self) -> list[Tensor]:
        own = [self.state, self.last, self._has_last, self._recovering]
        table = None if self.rates is None else self.rates.table
        return [part for part in (*own, self._reference, table) if part is not None]

    def begin(self, p: Tree) -> tuple[Tree, Tensor]:
        """The memory is the last action `(nu,)`."""
        state = self.state.repeat(count(p), 1)
        zeros = state.new_zeros(len(state))
        before = torch.where(self._has_last > 0, self.last, self.plan[0])
        known = self._values(
            state, self.last.expand(len(state), -1), self._at_step(p, 0), remembers
        )
        watched = {}
        for name, function in self._outputs.items():
            record = first_record(function, state, known.get(name))
            if isinstance(function, Rate):  # The first change is that from the last action.
                record = record[0].masked_fill(self._has_last > 0, 0), known[name].to(state)
            watched[name] = zeros.clone(), record
        return (state, zeros, before, watched), self.plan

    def inputs(self, p: Tree, t: int) -> tuple[Tree, Given]:
        found = {}
        if self._reference is not None:
            found["reference"] = self._reference[t]
        if self._levels:
            found["masks"] = self._masks[t]
        if self.rates is not None:
            found["rates"] = self.rates.table[t]
        return self._at_step(p, t), found

    def end(self, carry: Tree, p: Tree) -> Tree:
        total = self._total(carry, p)
        if not self._levels:
            return total
        state, _, action, watched = carry
        found, own = {COST: total}, self._at_step(p, self.horizon - 1)
        last = self._values(state, action.expand(len(total), -1), own, counts_last)
        for name, both in watched.items():
            excess, record = self._counted(name, both, last[name]) if name in last else both
            found[name] = record[0] + self._recovering * excess
        return found

    def uncompiled(self, p: Tree) -> Tree:
        """Where all steps are charged alike, one call of `stage_cost` charges them all."""
        task, n, reference = self._plant, count(p), self._reference
        varies = reference is not None and bool((reference != reference[0]).any())
        if task.at_step is not None or varies or any(map(remembers, self._outputs.values())):
            return super().uncompiled(p)
        (state, _, before, watched), plan = self.begin(p)[0], self.actions(self.plan)
        actions, states = plan[:, None].expand(-1, n, -1), [state]
        for action in actions.unbind():
            states.append(self._moved(states[-1], action, p))
        rows = torch.cat(states[:-1]), actions.flatten(0, 1), repeated(p, self.horizon)
        costs = self._stage_cost(*rows, *(() if reference is None else (reference[0],)))
        total = costs.view(-1, n).sum(0)
        for i, (name, new) in enumerate(self._values(*rows).items()):
            new = largest(new).reshape(-1, n) + self._masks[:, i, None]
            watched[name] = (new - self._levels[name]).relu().sum(0), (new.amax(0),)
        if task.move_penalty is not None:
            total = self._charge(total, plan.diff(dim=0, prepend=before[None]))
        return self.end((states[-1], total, plan[-1], watched), p)

    def _step(self, carry: Tree, row: Tensor | None, p: Tree, given: Given) -> tuple[Tree, Tensor]:
        (state, total, last, watched), action = super()._step(carry, row, p, given)
        return (state, self._charge(total, last - carry[2]), last, watched), action

    def _act(
        self, state: Tensor, memory: Tree, row: Tensor | None, p: Tree, given: Given
    ) -> tuple[Tensor, Tree]:
        assert row is not None
        row = row if self.rates is None else self.rates.action(row, memory, given["rates"])
        return row.expand(state.shape[0], -1), row

    def _charge(self, so_far: Tensor, moves: Tensor) -> Tensor:
        weights = self._plant.move_penalty
        return so_far if weights is None else so_far + (weights.to(moves) * moves.square()).sum()

    def _total(self, carry: Tree, p: Tree, *target: Tensor) -> Tensor:
        last = target if self._reference is None else (self._reference[-1],)
        return super()._total(carry, p, *last)

    def _watch(self, watched: Tree, values: Given, action: Tensor, given: Given) -> Tree:
        return {
            name: self._counted(name, watched[name], new + given["masks"][i])
            for i, (name, new) in enumerate(values.items())
        }

    def _counted(self, name: str, so_far: Any, values: Tensor) -> Tree:
        """The summed excess `(N,)` and the record, with one more step's values `(N, k)`."""
        record, own = recorded(self._outputs[name], so_far[1], values)
        return so_far[0] + (own - self._levels[name]).relu(), record
