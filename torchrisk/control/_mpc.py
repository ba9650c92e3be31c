"""Model predictive control that minimises a risk over scenarios."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._budget import Clock
from .._errors import TorchriskError, check_count, check_product
from .._methods.descent.stage import QuickDescent
from .._problem.box import Box, as_sides, parse_pair
from .._problem.limits import Limit, LinearLimit
from .._problem.sample import Sample
from .._result import Result, Status
from .._risk.measures import RiskMeasure
from .._search.constrained.multipliers import Prices
from .._setup import own_modes
from .._stage import Stage
from ._arguments import count_actions, move_weights, schedule, whole_plan
from ._checks import check_functions, check_outputs, vector
from ._limits import check_plan_limits, levels_of, on_the_whole_trajectory
from ._plan import PlanCost
from ._rates import Rates, check_rate_limit
from ._receding import ADVICE, Receding
from ._replan import Experience, Replan
from ._simulation import Dynamics, Trajectory

# A plan is solved again at the next step, so smaller gains than this are not worth the time.
_TOLERANCE = 2e-4
# Nor is a smaller gap between a plan that keeps the limits and the least that any can cost.
_GAP = 2e-3


@dataclass(frozen=True)
class Solved:
    """What one step hands on to the next.

    Attributes:
        state, before: The state `(nx,)` that it planned from, and the action `(nu,)` before that.
        begun: Whether the plan's first action was returned. After `prepare` it was not.
        recovering: Whether no plan was found that keeps the limits.
    """

    state: Tensor
    before: Tensor | None
    begun: bool
    experience: Experience
    prices: Prices | None
    recovering: bool


class _Given(NamedTuple):
    """The arguments of a step, not yet checked. `begun` is as in `Solved`."""

    state: Any
    reference: Any
    applied: Any
    sides: tuple[Tensor, Tensor]
    scenarios: Any = None
    weights: Any = None
    begun: bool = True


class StochasticMPC(Receding):
    """At each step, finds the plan of least risk over the scenarios and returns its first action.

    Args:
        dynamics: `(state, action, p)` to the next states `(N, nx)`.
        stage_cost: `(state, action, p)` to `(N,)`, charged before each step. If `step` is given a
            reference, this and `terminal_cost` get it as one more argument, of shape `(nr,)`.
        scenarios, risk, weights, n_scenarios, seed, compile: As for `minimize`.
        horizon: The number of actions in a plan.
        bounds: `(low, high)` on the actions, each a scalar, `(nu,)` or None.
        n_actions: nu, if no other argument shows it. It is then 1 by default.
        terminal_cost: `(state, p)` to `(N,)`, charged on the last state.
        move_penalty: The weight, a scalar or `(nu,)`, on squared changes of action. The change
            from the last action returned counts too.
        at_step: `(p, t)` to the `p` of the plan's step t, for disturbances that change with time.
        method: As for `minimize`. None is a descent that stops early.
        time_limit: Seconds for each step.
        log_dir: A folder for TensorBoard files.
        outputs: Functions `(state, action, p)` to `(N,)`, by name. An output is its function's
            highest value along the plan, the present state and the last included.
        limits: As for `minimize`, on those outputs, and without a confidence.
        rate_limit: The most, a scalar or `(nu,)`, that an action may differ from the one before.
        initial_plan: The plan to start from, and to fall back on if no risk is finite: a scalar,
            `(nu,)` or `(horizon, nu)`.

    Attributes:
        plan: The `(horizon, nu)` plan that the last action began. None before the first step.
    """

    # The reference that holds, and the last action returned.
    _reference: Tensor | None = None
    _last: Tensor | None = None
    _solved: Solved | None = None
    _cost: PlanCost | None
    _outputs: Mapping[str, Dynamics] = {}
    _limits: tuple[Limit | LinearLimit, ...] = ()
    _rates: Tensor | None = None
    _initial: Tensor | None = None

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
        outputs: Mapping[str, Dynamics] | None = None,
        limits: Sequence[Limit | LinearLimit] = (),
        rate_limit: Any = None,
        initial_plan: Any = None,
    ) -> None:
        functions = {
            "dynamics": dynamics,
            "stage_cost": stage_cost,
            "terminal_cost": terminal_cost,
            "at_step": at_step,
        }
        check_functions(**functions)
        bounds = as_sides("bounds", bounds)
        self._shape = (
            check_count("horizon", horizon),
            count_actions(n_actions, bounds, rate_limit, initial_plan),
        )
        check_product(horizon=self._shape[0], n_actions=self._shape[1])
        self._bounds = self._parsed(bounds)
        self._rates = check_rate_limit(rate_limit, self._shape[1])
        self._initial = None if initial_plan is None else whole_plan(initial_plan, *self._shape)
        self._outputs = check_outputs(outputs)
        self._limits = check_plan_limits(
            limits, self._outputs, rate_limited=self._rates is not None
        )
        move_penalty = move_weights(move_penalty, self._shape[1])
        self._task = SimpleNamespace(move_penalty=move_penalty, **functions)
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

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The low and high sides, each `(horizon, nu)`. Assign a pair to change them."""
        low, high = (side.view(self._shape).clone() for side in self._bounds)
        return low, high

    @bounds.setter
    def bounds(self, bounds: Any) -> None:
        self._bounds = self._parsed(bounds)

    def prepare(self, state: Any, *, reference: Any = None, applied: Any = None) -> None:
        """Set up, compile, and solve the plan for the state `(nx,)`, with no time limit.

        The next step starts from that plan. The other arguments are as for `step`.
        """
        with self._preparing() as clock:
            given = _Given(state, reference, applied, self._bounds, begun=False)
            self._in_any_dtype(state, partial(self._replan, given, clock))

    def step(
        self,
        state: Any,
        *,
        reference: Any = None,
        scenarios: Any = None,
        weights: Any = None,
        time_limit: float | None = None,
        applied: Any = None,
        bounds: Any = None,
    ) -> Tensor:
        """The action `(nu,)` for the state `(nx,)`. It keeps the bounds and the rate limit.

        Args:
            reference: One target `(nr,)`, or a row for each step `(horizon, nr)`, with one more
                row if the terminal cost has its own. It holds until another is given.
            scenarios, weights: Replace the present ones from now on. New scenarios without
                weights are equally likely.
            time_limit: Seconds, for this step alone.
            applied: The action `(nu,)` that the plant last got, if not the one last returned.
                The rate limit and the move penalty count from it.
            bounds: Replace the present ones from now on.
        """
        with self._stepping(time_limit) as clock:
            sides = self._bounds if bounds is None else self._parsed(bounds)
            given = _Given(state, reference, applied, sides, scenarios, weights)
            self._in_any_dtype(state, partial(self._replan, given, clock))
            assert self._last is not None and self._solved is not None
            self._log(action=self._last, state=self._solved.state)
            return self._last.clone()

    def trajectory(self, scenarios: Any = None) -> Trajectory:
        """What the last plan is predicted to lead to, in the present scenarios or in others."""
        solved, plan = self._solved, self.plan
        if solved is None or plan is None:
            raise TorchriskError("There is no plan yet. Call step or prepare first.")
        with own_modes():
            cost = PlanCost(plan.clone(), solved.state, self._task, {}, None)
            cost.set_situation(solved.state, self._reference, solved.before)
            return cost.trajectory(self._updated(scenarios, None, plan).local)

    def reset(self) -> None:
        """Forget the plan, the last action and the reference. The set-up is kept."""
        super().reset()
        self.plan = self._last = self._reference = self._solved = None

    def _replan(self, given: _Given, clock: Clock, model: Tensor) -> None:
        """Check the arguments, solve, and only then change what is stored."""
        state, reference, applied, sides, scenarios, weights, begun = given
        known = self._cost or self._solved
        state = vector("state", state, None if known is None else len(known.state)).to(model)
        horizon, nu = self._shape
        reference = self._reference if reference is None else schedule(reference, horizon).to(model)
        last = self._last if applied is None else vector("applied", applied, nu).to(model)
        sample, cost = self._updated(scenarios, weights, model), self._cost or self._new_cost(state)
        cost.set_situation(state, reference, last)
        bounds = Box.rounded(*sides, model.dtype)
        box, plans = self._variables(cost, bounds, last is not None)
        if self._cost is None:
            cost.plan.copy_(plans[0])
            cost.leave_out_the_present(sample.local)
            self._set_up(cost, (box.low, box.high), sample, clock, self._limits)
        solved = self._solved or Solved(state, last, begun, Experience(), None, False)
        solved = replace(solved, experience=copy.copy(solved.experience))
        result, x, solved = self._solve(cost, sample, box, plans, solved, clock)
        if result.status is Status.FAILED and self._initial is not None:
            x = plans[1].to(x)
        plan = cost.actions(x.to(model)).flatten()
        self.plan = bounds.project(plan.cpu()).view(self._shape).to(model)
        self._keep(sample, replace(result, parameters={"plan": self.plan.clone()}))
        self._solved = replace(solved, state=state, before=last, begun=begun)
        self._reference, self._bounds = reference, sides
        self._last = self.plan[0].clone() if begun else last

    def _solve(
        self, cost: PlanCost, sample: Sample, box: Box, plans: Tensor, solved: Solved, clock: Clock
    ) -> tuple[Result, Tensor, Solved]:
        """Search from the first of `(K, horizon, nu)` plans. Gives the variables found too."""
        compiled = self._evaluator.engine.name != "eager"
        own = Replan(_TOLERANCE, solved.experience, plans[1:], compiled)
        stages = [own if type(stage) is QuickDescent else stage for stage in self._stages]
        failed = self.status is Status.FAILED
        guessing = self.plan is None and self._initial is None and not self._limits
        cost.set_recovering(solved.recovering)
        starts = plans if failed or guessing else plans[:1]
        search = self._search(sample, starts, clock, box, stages)
        if limits := search.judge.limits:
            limits.follow(solved.prices, _GAP)
        search.run()
        result, x = search.result(advice=ADVICE), search.judge.returned.x.view(self._shape)
        if limits is None:
            return result, x, solved
        missed = result.status is Status.INFEASIBLE
        if missed and not solved.recovering and clock.left > clock.seconds:
            again = replace(solved, prices=None, recovering=True)
            return self._solve(cost, sample, box, torch.cat([x[None], plans[1:]]), again, clock)
        result = on_the_whole_trajectory(result, search, cost, recovering=solved.recovering)
        return result, x, replace(solved, prices=limits.handover(), recovering=missed)

    def _new_cost(self, state: Tensor) -> PlanCost:
        rates = None if self._rates is None else Rates(self._rates, self._shape[0], state)
        levels = levels_of(self._limits, dict(self._outputs))
        return PlanCost(state.new_zeros(self._shape), state, self._task, levels, rates)

    def _variables(self, cost: PlanCost, bounds: Box, has_last: bool) -> tuple[Box, Tensor]:
        """The search's box, and its variables `(K, horizon, nu)` for the start and the fallbacks.

        Those are the initial plan or else the middle of the bounds, the nearest to no action, and
        the start with its second half left where it was.
        """
        middle = ((bounds.low + bounds.high) / 2).nan_to_num(0, 0, 0).view(self._shape)
        first = start = last = middle if self._initial is None else self._initial.to(middle)
        if self.plan is not None and self._solved is not None:
            last = self.plan.cpu()
            start = torch.cat([last[1:], last[-1:]]) if self._solved.begun else last
        # Late actions exploit the horizon's end, which does not come nearer.
        anchored = torch.cat([start[: len(start) // 2], last[len(start) // 2 :]])
        plans = bounds.project(torch.stack([start, first, 0 * first, anchored]).flatten(1))
        plans = plans.view(-1, *self._shape)
        if cost.rates is None:
            return bounds, plans
        low, high = (side.view(self._shape) for side in (bounds.low, bounds.high))
        low, high = cost.rates.set_bounds(low, high, has_last=has_last)
        variables = cost.rates.variables(plans.to(cost.last), cost.last)
        return Box(low.flatten(), high.flatten()), variables.cpu()

    def _parsed(self, bounds: Any) -> tuple[Tensor, Tensor]:
        model = torch.empty(self._shape, dtype=torch.float64, device="cpu")
        return parse_pair("bounds", bounds, [model])
