"""Model predictive control that minimises a risk over scenarios."""

import os
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_count
from .._problem.box import Box, as_sides, parse_pair
from .._risk.measures import RiskMeasure
from .._search.stage import Stage
from .._tensors import to_tensor
from ._checks import check_functions, vector
from ._plan import PlanCost
from ._receding import Receding
from ._rollout import Dynamics

# A plan is solved again at the next step, so smaller gains than this are not worth the time.
_TOLERANCE = 2e-4


class StochasticMPC(Receding):
    """At each step, finds the plan of least risk over the scenarios and returns its first action.

    Args:
        dynamics: `(state, action, p)` to the next states `(N, nx)`.
        stage_cost: `(state, action, p)` to `(N,)`, charged before each step. If `step` is given a
            reference, this and `terminal_cost` get it as one more argument, of shape `(nr,)`.
        scenarios, risk, weights, n_scenarios, seed, compile: As for `minimize`.
        horizon: The number of actions in a plan.
        bounds: `(low, high)` on the actions, each a scalar, `(nu,)` or None.
        n_actions: nu, if the bounds do not show it. It is then 1 by default.
        terminal_cost: `(state, p)` to `(N,)`, charged on the last state.
        move_penalty: The weight, a scalar or `(nu,)`, on squared changes of action. The change
            from the last action returned counts too.
        at_step: `(p, t)` to the `p` of the plan's step t, for disturbances that change with time.
        method: As for `minimize`. None is a descent that stops early.
        time_limit: Seconds for each step.
        log_dir: A folder for TensorBoard files.

    Attributes:
        plan: The `(horizon, nu)` plan that the last action began. None before the first step.
    """

    # The reference that holds, and the last action returned.
    _reference: Tensor | None = None
    _last: Tensor | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        stage_cost: Callable[..., Tensor],
        scenarios: Any,
        risk: RiskMeasure,
        *,
        horizon: int,
        bounds: Any = None,
        n_actions: int | None = None,
        terminal_cost: Callable[..., Tensor] | None = None,
        move_penalty: Any = None,
        at_step: Callable[[Any, int], Any] | None = None,
        weights: Any = None,
        n_scenarios: int = 1000,
        method: Stage | Sequence[Stage] | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        compile: bool = False,
    ) -> None:
        functions = {
            "dynamics": dynamics,
            "stage_cost": stage_cost,
            "terminal_cost": terminal_cost,
            "at_step": at_step,
        }
        check_functions(**functions)
        bounds = as_sides("bounds", bounds)
        self._shape = check_count("horizon", horizon), _count_actions(bounds, n_actions)
        self._bounds = parse_pair(
            "bounds", bounds, [torch.empty(self._shape, dtype=torch.float64, device="cpu")]
        )
        if move_penalty is not None:
            move_penalty = vector("move_penalty", move_penalty)
            if len(move_penalty) not in (1, self._shape[1]) or (move_penalty < 0).any():
                raise InputError(
                    f"move_penalty must be one non-negative number, or {self._shape[1]} of them."
                )
        self._task = SimpleNamespace(move_penalty=move_penalty, **functions)
        self._cost: PlanCost | None = None
        self.plan: Tensor | None = None
        super().__init__(
            scenarios,
            risk,
            weights=weights,
            n_scenarios=n_scenarios,
            method=method,
            time_limit=time_limit,
            seed=seed,
            log_dir=log_dir,
            compile=compile,
            tolerance=_TOLERANCE,
        )

    def step(
        self,
        state: Any,
        *,
        reference: Any = None,
        scenarios: Any = None,
        weights: Any = None,
        time_limit: float | None = None,
    ) -> Tensor:
        """The action `(nu,)` for the state `(nx,)`. It is inside the bounds whatever `status` is.

        Args:
            reference: One target `(nr,)`, or a row for each step `(horizon, nr)`, with one more
                row if the terminal cost has its own. It holds until another is given.
            scenarios, weights: Replace the present ones from now on. New scenarios without
                weights are equally likely.
            time_limit: Seconds, for this step alone.
        """
        with self._stepping(time_limit) as clock:
            cost, model = self._cost, self._model(state)
            state = vector("state", state, None if cost is None else len(cost.state)).to(model)
            reference = (
                self._reference if reference is None else self._schedule(reference).to(model)
            )
            sample = self._updated(scenarios, weights, model)
            if self.plan is None:
                start = self._first_plan().to(model)
            else:
                start = torch.cat([self.plan[1:], self.plan[-1:]])
            cost = cost or PlanCost(start.clone(), self._task)
            cost.set_situation(state, reference, self._last)
            if self._cost is None:
                self._set_up(cost, self._bounds, sample, clock)
                self._cost = cost
            self.plan = self._solve(sample, start[None], clock).clone()
            self._reference, self._last = reference, self.plan[0].clone()
            self._log(action=self._last, state=state)
            return self._last.clone()

    def reset(self) -> None:
        """Forget the plan, the last action and the reference. The set-up is kept."""
        super().reset()
        self.plan = self._last = self._reference = None

    def _first_plan(self) -> Tensor:
        """The middle of the bounds, or else the nearest to no action."""
        box = Box(*self._bounds)
        return box.project(((box.low + box.high) / 2).nan_to_num(0, 0, 0)).view(self._shape)

    def _schedule(self, reference: Any) -> Tensor:
        horizon, rows = self._shape[0], to_tensor("reference", reference).detach().clone()
        if rows.ndim < 2:
            rows = rows.reshape(1, -1).repeat(horizon, 1)
        if rows.ndim != 2 or len(rows) not in (horizon, horizon + 1) or not rows.isfinite().all():
            raise InputError(
                f"reference must be finite, of shape (nr,), ({horizon}, nr) or "
                f"({horizon + 1}, nr); got shape {tuple(rows.shape)}."
            )
        return rows


def _count_actions(bounds: Any, given: int | None) -> int:
    if given is not None:
        return check_count("n_actions", given)
    sides = bounds if isinstance(bounds, list | tuple) or np.ndim(bounds) else []
    shapes = [side.shape if isinstance(side, Tensor) else np.shape(side) for side in sides]
    return max([shape[-1] for shape in shapes if shape], default=1)
