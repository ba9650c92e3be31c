"""The limits of predictive control: which it takes, and how a plan stands to them."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from .._errors import InputError
from .._problem.limits import Limit, LinearLimit, listed
from .._problem.outputs import COST, members
from .._result import Result, Status
from .._risk.measures import apply_risk
from .._search.loop import Search
from ._plan import PlanCost

# A state that the last plan put on a limit may be past it by this many nudges, from rounding.
_NUDGES = 4


def check_plan_limits(
    limits: Any, outputs: dict[str, Any], *, rate_limited: bool
) -> tuple[Limit | LinearLimit, ...]:
    """The `limits` argument as a tuple."""
    given = listed(limits)
    for limit in given:
        if isinstance(limit, LinearLimit):
            if limit.parameter != "plan" or rate_limited:
                raise InputError(
                    'limits may have a LinearLimit only on "plan", and without a rate_limit. '
                    "Otherwise limit an output that is a function of the action."
                )
        elif unknown := [name for name in members(limit.output) if name not in (COST, *outputs)]:
            raise InputError(
                f"limits names the output {unknown[0]!r}, but outputs has "
                f"{', '.join(map(repr, outputs)) or 'none'}. Add its function to outputs."
            )
        elif limit.scenarios is not None:
            raise InputError(
                "limits cannot have scenarios of their own in StochasticMPC. Put the harsher "
                "plants among its scenarios."
            )
        elif limit.confidence is not None:
            raise InputError(
                "limits cannot have a confidence in StochasticMPC, which keeps no scenarios to "
                "certify a plan on. Leave it out, and use a higher level or more scenarios."
            )
    return given


def levels_of(limits: tuple[Any, ...], outputs: dict[str, Any]) -> dict[str, tuple[Any, float]]:
    """For each output that is limited, its function and its lowest limit."""
    risks = [limit for limit in limits if isinstance(limit, Limit)]
    levels = {name: [x.at_most for x in risks if name in members(x.output)] for name in outputs}
    return {name: (outputs[name], min(own)) for name, own in levels.items() if own}


def on_the_whole_trajectory(
    result: Result, search: Search, cost: PlanCost, *, recovering: bool
) -> Result:
    """A search's result, with its limits measured at the present state too.

    Args:
        recovering: Whether its outputs had their summed excess added, which is not reported.
    """
    point, sample, limits = search.judge.returned, search.problem.training, search.problem.limits
    assert limits is not None
    costs = point.costs
    if recovering:
        cost.set_recovering(False)
        costs = search.evaluator.costs(point.x[None], sample)[0]
    highest = dict(zip(limits.outputs, costs.view(sample.size, -1).T, strict=True))
    action = cost.actions(point.x.view(cost.plan.shape).to(cost.state))[0]
    present = partial(cost.at_present, sample.local, action)
    found, broken, first = [], [], present()
    for entry in result.limits:
        limit = entry.limit
        if isinstance(limit, Limit) and (names := first.keys() & members(limit.output)):
            whole = highest[limit.output]
            for name in names:
                now = first[name].cpu().to(whole)
                if (over := now > limit.at_most).any():
                    change = (present(nudge=True)[name].cpu().to(whole) - now).abs()
                    smooth = first[name].is_floating_point()
                    rounded = over & (now - limit.at_most <= smooth * _NUDGES * change)
                    now = now.masked_fill(rounded, -math.inf)
                whole = whole.maximum(now)
            value = float(apply_risk(limit.risk, whole, sample.weights))
            entry = replace(entry, value=value, holds=value <= limit.at_most)
        found.append(entry)
        if not entry.holds:
            broken.append(
                f"{limit} ({entry.value:.6g})" if isinstance(limit, Limit) else f"{limit}"
            )
    if not broken or result.status is Status.FAILED:
        return replace(result, limits=tuple(found))
    if result.status is Status.INFEASIBLE:
        late = search.outcome is not None and search.outcome.status is Status.TIME_LIMIT
        why = f"No plan that keeps it was found{' in the time' * late}, and this one comes nearest"
    else:
        why = "The present state breaks it already, and the plan keeps it from the next step on"
    message = f"Not kept: {', and '.join(broken)}. {why}."
    return replace(result, limits=tuple(found), status=Status.INFEASIBLE, message=message)
