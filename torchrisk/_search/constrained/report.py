"""What a result says about its limits."""

import math

import numpy as np
import torch

from ..._problem.limits import Limit, Limits
from ..._problem.problem import Problem
from ..._result import Estimate, LimitResult, Status
from ..._tensors import Array
from ..stage import Outcome
from .certificate import ROOMY, Verdict, needed
from .feasible import Judged

_CUT_SHORT = {
    Status.TIME_LIMIT: "The time limit ended the search, and a larger one may find such a point.",
    Status.STOPPED: "The callback stopped the search.",
    Status.MAX_ITERATIONS: "The method used up its iterations, and the default one may do better.",
}


def results(
    limits: Limits,
    best: Judged,
    multipliers: Array,
    estimates: list[Estimate],
    certified: bool,
    *,
    final: bool = True,
) -> tuple[LimitResult, ...]:
    """One for each limit, in the user's order.

    Args:
        estimates: One for each limit on a risk, or none.
    """
    multipliers, found = np.abs(multipliers), []
    if not best.holds and final:
        # The price of a limit that cannot be kept has no bound, and hides those of the others.
        multipliers = np.where(best.excess > 0, math.inf, math.nan)
    for limit, rows in zip(limits.given, limits.places, strict=True):
        holds, estimate = not best.excess[rows].any(), None
        if isinstance(limit, Limit):
            estimate = estimates[rows.start] if estimates else None
            if limit.confidence is not None and not certified:
                holds = holds and estimate is not None and estimate.high <= limit.at_most
        value, multiplier = (
            float(part[0]) if len(part) == 1 else torch.tensor(part)
            for part in (best.values[rows], multipliers[rows])
        )
        found.append(LimitResult(limit, value, holds, multiplier, estimate))
    return tuple(found)


def infeasible(limits: Limits, best: Judged, ended: Outcome) -> Outcome:
    """The outcome of a search that found no point which keeps the limits in training."""
    misses = []
    for limit, rows in zip(limits.given, limits.places, strict=True):
        excess, values = best.excess[rows], best.values[rows]
        if excess.any():
            i = int(excess.argmax())
            row = f" in row {i}" * (len(excess) > 1)
            misses.append(f"misses {limit} by {excess[i]:.3g}, with {values[i]:.6g}{row}")
    advice = _CUT_SHORT.get(
        ended.status, "Loosen a limit or the bounds, or start from a point that keeps them."
    )
    return Outcome(
        Status.INFEASIBLE,
        f"No point that keeps the limits was found. The nearest {', and '.join(misses)}. {advice}",
    )


def uncertified(problem: Problem, verdict: Verdict, split: bool) -> Outcome:
    """The outcome of a search whose point keeps the limits in training, and was not certified.

    Args:
        split: Whether a share of the scenarios is what certifies.
    """
    limits, n = problem.limits, verdict.scenarios
    assert limits is not None
    rows, enough = limits.certified, ROOMY * needed(limits)
    if n < needed(limits):
        why = (
            f"That takes at least {needed(limits):,} scenarios that chose nothing, and there were "
        )
        why += f"{n:,}." if n else "none."
    elif verdict.estimates:
        rows = [i for i in rows if not verdict.estimates[1 + i].high <= limits.risks[i].at_most]
        found, at_most = verdict.estimates[1 + rows[0]], limits.risks[rows[0]].at_most
        why = f"On {n:,} unseen scenarios it is {found.value:.4g}, and may be {found.high:.4g}."
        # An interval narrows as the root of the scenarios, and luck must be allowed for again.
        ratio = (found.high - found.value) / max(at_most - found.value, 1e-300)
        enough = max(enough, math.ceil(4 * n * ratio**2)) if ratio < 1e3 else max(enough, 4 * n)
    else:
        why = "No point that was safe enough to try kept all the limits in training."
    cure = f"About {enough:,} would do: give that many as validation, or "
    cure += f"{2 * enough:,} as scenarios." if split else "a sampler and the time to score them."
    names = " and ".join(str(limits.risks[i]) for i in rows)
    return Outcome(
        Status.INFEASIBLE,
        f"The limits hold on the training scenarios, but {names} could not be certified. {why} "
        + cure,
    )


def caveats(problem: Problem, verdict: Verdict | None, estimates: list[Estimate]) -> list[str]:
    """Sentences on what is known of the limits beyond the training scenarios."""
    limits, notes = problem.limits, []
    assert limits is not None
    if verdict and verdict.passed:
        notes.append(f"It was certified on {verdict.scenarios:,} scenarios that chose nothing.")
    for limit, found in zip(limits.risks, estimates, strict=False):
        if limit.confidence is None and found.value > limit.at_most:
            notes.append(
                f"On unseen scenarios, {limit.risk!r} of {limit.output!r} is {found.value:.4g}, "
                f"over its limit of {limit.at_most:g}. Give the Limit a confidence to prevent that."
            )
    return notes
