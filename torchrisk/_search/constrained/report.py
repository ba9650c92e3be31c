"""What a result says about its limits."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from ..._problem.limits import Limit, Limits
from ..._problem.outputs import quoted
from ..._problem.problem import Problem
from ..._result import Estimate, LimitResult, Status
from ..._risk.bounds import is_capped
from ..._risk.ranged import least_gap
from ..._stage import GO_ON, Outcome
from ..._tensors import Array
from .certificate import ROOMY, Verdict
from .feasible import Judged

_CUT_SHORT = {
    Status.TIME_LIMIT: (" The time limit ended the search, and a larger one may find one.", ""),
    Status.STOPPED: (" The callback stopped the search.", ""),
    Status.MAX_ITERATIONS: (" The search used up its iterations or evaluations.", GO_ON),
}
UNSETTLED = Outcome(
    Status.STALLED,
    "The limits hold, but the risk is much lower just outside them. A limited output may jump "
    "there.",
    "Limit one that changes gradually.",
)
APPROXIMATE = "That is approximate, since no search finds every cause of failure."
_UNBOUNDED = "They bound nothing. Give between=(low, high), or limit a VaR of that output."
_SPARE = "A later point failed its test, so an earlier one is returned."


def spare(ended: Outcome) -> Outcome:
    """That outcome, if the answer is not the point that the search had come to."""
    if ended.status is Status.CONVERGED:
        return Outcome(Status.STALLED, _SPARE, "Give a larger budget.")
    return replace(ended, message=f"{_SPARE} {ended.message}")


def results(
    limits: Limits,
    best: Judged,
    multipliers: Array,
    estimates: list[Estimate],
    chances: list[Estimate],
    tested: bool,
    *,
    final: bool = True,
) -> tuple[LimitResult, ...]:
    """One for each limit, in the user's order.

    Args:
        estimates, chances: One for each limit on a risk, or none.
        tested: Whether those are a certificate's.
        final: Whether the search has ended.
    """
    multipliers, found = np.abs(multipliers), []
    if not best.holds and final:
        # The price of a limit that cannot be kept has no bound, and hides those of the others.
        multipliers = np.where(best.excess > 0, math.inf, math.nan)
    for limit, rows in zip(limits.given, limits.places, strict=True):
        holds, estimate, chance = not best.excess[rows].any(), None, None
        if isinstance(limit, Limit):
            estimate = estimates[rows.start] if estimates else None
            chance = chances[rows.start] if chances else None
            if estimate and math.isnan(estimate.value) and rows.start not in limits.rare:
                estimate = chance = None  # Only another world had unseen scenarios.
            if limit.confidence is not None and final:
                holds = holds and tested and estimate is not None and estimate.high <= limit.at_most
        value, multiplier = (
            float(part[0]) if len(part) == 1 else torch.from_numpy(part.copy())
            for part in (best.values[rows], multipliers[rows])
        )
        found.append(LimitResult(limit, value, holds, multiplier, estimate, chance))
    return tuple(found)


def infeasible(limits: Limits, best: Judged, prices: Array, ended: Outcome) -> Outcome:
    """The outcome of a search that found no point which keeps the limits in training."""
    misses, against = [], []
    for k, (limit, rows) in enumerate(zip(limits.given, limits.places, strict=True)):
        excess, values = best.excess[rows], best.values[rows]
        if excess.any():
            i = int(excess.argmax())
            row = f" in row {i}" * (len(excess) > 1)
            place = f" (limits[{k}])" * (len(limits.given) > 1)
            how = f"{values[i]:.6g}{row}" if values[i] < math.inf else "NaN or infinity"
            misses.append(f"misses {limit}{place} by {excess[i]:.3g}, with {how} as its value")
        elif np.abs(prices[rows]).any():
            against.append(f"limits[{k}]")
    pulled = f" It is held back by {' and '.join(against)}." * bool(against)
    cause, advice = _CUT_SHORT.get(ended.status, ("", "Loosen a limit."))
    return Outcome(
        Status.INFEASIBLE,
        f"No point that keeps the limits was found. The nearest {', and '.join(misses)}."
        f"{pulled}{cause}",
        advice,
    )


def too_few(problem: Problem, world: int, argument: str, least: int) -> tuple[str, str]:
    """Why there is no certificate unless that argument is at `least` so large, and the cure."""
    if argument == "max_evaluations":
        return "max_evaluations is too small for a certificate.", f"Give at least {least:,}."
    problem = problem.world(world)
    given = (problem.split and (problem.pool or problem.training)) or problem.reserved
    why = f"{f'The rows of {argument}' if world else 'The scenarios'} are too few for a certificate"
    why += ", for which half are set aside." if problem.split else "."
    if given and given.weights is not None:
        why += " Under weights, scenarios count as their total weight over the largest."
    what = "scenarios" if problem.split else "unseen scenarios as validation"
    return why, f"Give at least {least:,} {what}, and many more for an answer that is not cautious."


def failing(limits: Limits, verdict: Verdict) -> int:
    """The world of the first limit that did not pass."""
    return limits.worlds[(_failed(limits, verdict) or limits.certified)[0]]


def shortfall(found: Estimate, limit: Limit, seen: str, n: int) -> tuple[str, str, int]:
    """On a risk that failed its test on so many scenarios, which were `seen`.

    Returns:
        A sentence; the cure, if more scenarios are not that; and how many would do, or else 0.
    """
    at_most = limit.at_most
    bound = f", but its upper confidence bound is {found.high:.4g}" * (found.value <= at_most)
    why = f"On {seen} that risk is {found.value:.4g}{bound}."
    if found.note or found.high == math.inf > found.value:
        return why, found.note or _UNBOUNDED, 0
    if not found.value < at_most:
        return why, "", 0
    return why, "", _enough(found, limit, n)


def _enough(found: Estimate, limit: Limit, n: int) -> int:
    """The scenarios on which its bound is half way to the limit, since luck counts again.

    An interval narrows as their root, but for the part that a range adds, which does so as they do.
    """
    gap, room, fixed = found.high - found.value, (limit.at_most - found.value) / 2, 0.0
    if limit.between and is_capped(limit.risk, limit.between) and limit.between[0] > -math.inf:
        fixed = min(least_gap(limit.risk, limit.between, limit._error()) / n, gap)
    rest = gap - fixed
    return math.ceil(n * ((rest + math.sqrt(rest**2 + 4 * fixed * room)) / (2 * room)) ** 2)


def _failed(limits: Limits, verdict: Verdict) -> list[int]:
    rows = limits.certified if verdict.estimates else []
    return [i for i in rows if not verdict.estimates[1 + i].high <= limits.risks[i].at_most]


def uncertified(
    problem: Problem,
    verdict: Verdict,
    least: int,
    lacking: tuple[int, str, int] | None,
    budget: str,
    auto: bool,
) -> Outcome:
    """The outcome of a search whose point keeps the limits in training, and was not certified.

    Args:
        least: The fewest scenarios that could have done it.
        lacking: The arguments for `too_few`, if that was known from the start.
        budget: The name of the argument that limits the search, or else of the time limit.
        auto: Whether the search chose how many scenarios to train on.
    """
    limits, n = problem.limits, verdict.scenarios
    assert limits is not None
    rows, enough, cure = limits.certified, ROOMY * least, ""
    own = problem.world(failing(limits, verdict))
    weighted = own.split and own.training.weights is not None
    if verdict.doubt:
        why, cure = "", verdict.doubt
    elif lacking:
        why, cure = too_few(problem, *lacking)
    elif not n:
        why, cure = "The budget ran out before its test.", f"Give a larger {budget}."
    elif n < least:
        why = f"The budget left too few scenarios: that needs at least {least:,} unseen ones."
        cure = f"Give a larger {budget}."
    elif verdict.estimates:
        rows = _failed(limits, verdict)
        found, rare = verdict.estimates[1 + rows[0]], rows[0] in limits.rare
        seen = "new steered draws" if rare else f"{n:,} unseen scenarios"
        why, cure, more = shortfall(found, limits.risks[rows[0]], seen, n)
        enough = max(enough, more)
        if rare and not found.note:
            cure = f"Give a larger {budget}."
        elif not (cure or more):
            cure = f"Give a larger {budget}." if auto else "Train on more scenarios like those."
    else:
        why = "No point that was safe enough to try kept all the limits in training."
    if not cure:
        if weighted:
            why += " Under weights, scenarios count as their total weight over the largest."
        why += f" About {enough:,} would do."
        cut = n < own.reserved.size if own.reserved else not own.split
        given = f"{2 * enough:,} scenarios" if own.split else "that many as validation"
        cure = f"Give a larger {budget}." if cut else f"Give {given}."
    names = " and ".join(str(limits.named(i)) for i in rows)
    return Outcome(
        Status.INFEASIBLE,
        f"The limits hold in training, but {names} could not be certified. {why}".strip(),
        cure,
    )


def certified(limits: Limits, verdict: Verdict, ended: Outcome) -> Outcome:
    """That outcome, led by what was certified."""

    def names(rows: Iterable[int]) -> str:
        *most, last = dict.fromkeys(quoted(limits.risks[i].output) for i in rows)
        return f"limits on {', '.join(most)} and {last} were" if most else f"limit on {last} was"

    said = []
    if limits.counted:
        several = len({limits.worlds[i] for i in limits.counted}) > 1
        seen = f"{'at least ' * several}{verdict.scenarios:,} unseen scenarios"
        said.append(f"The {names(limits.counted)} certified on {seen}.")
    if limits.rare:
        said.append(f"The {names(limits.rare)} certified on new steered draws. {APPROXIMATE}")
    return replace(ended, message=" ".join([*said, ended.message]))


def percent(chance: float) -> str:
    """To two digits, and never as 1e+02."""
    return f"{100 * chance:.{2 if chance < 0.99 else 3}g}%"


def any_broken(chances: list[Estimate]) -> list[str]:
    """With several chance limits, a sentence on the last of those, which is that of any."""
    if not chances or math.isnan((found := chances[-1]).value):
        return []
    value, low, high = map(percent, (found.value, found.low, found.high))
    return [f"The chance of breaking any of the chance limits is {value} ({low} to {high})."]


def caveats(limits: Limits, estimates: list[Estimate]) -> list[str]:
    """Sentences on the limits that are broken beyond the training scenarios."""
    notes = []
    for limit, found in zip(limits.risks, estimates, strict=False):
        if limit.confidence is None and found.value > limit.at_most:
            notes.append(
                f"On unseen scenarios, {limit.risk!r} of {quoted(limit.output)} is "
                f"{found.value:.4g}, over its limit of {limit.at_most:g}. A Limit with a "
                "confidence prevents that."
            )
    return notes
