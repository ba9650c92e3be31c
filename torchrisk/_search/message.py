"""What a result says besides why the search ended: overfitting, and parameters that never moved."""

import math

import numpy as np
import torch

from .._problem.inputs import differing
from .._problem.outputs import column
from .._problem.point import Point, gain_scale
from .._problem.problem import Problem
from .._result import Estimate, Progress, Status
from .._risk.approximate import effective_size
from .._risk.intervals import CONFIDENCE, estimate
from .._stage import Outcome
from .context import Context

# Unseen scenarios show overfitting if their risk is higher by this fraction, beyond chance.
_GAP = 0.02
# Without them it is likely if, for each parameter, there are fewer scenarios than the first
# number, or fewer in the tail than the second.
_PER_PARAMETER, _TAIL_PER_PARAMETER = 5, 1
# A network has had little training in fewer steps than this.
_FEW_STEPS = 50
# So many of the inputs that differ are named.
_NAMED = 3
OTHER_LAW = "To keep a limit in those conditions too, give them as Limit(..., scenarios=...)."


def hardly_trained(
    problem: Problem, outcome: Outcome, history: list[Progress], point: Point
) -> Outcome:
    """That of a spent budget, which says so if a network has had only a few steps."""
    steps, first = history[-1].step, history[0].best
    if not (problem.variables.is_a_network and 0 < steps < _FEW_STEPS):
        return outcome
    few = f"It took only {steps} step{'s' * (steps > 1)}, and a network needs hundreds."
    if problem.limits and point.value > first:
        few += f" Keeping the limits has raised the risk from {first:.4g} to {point.value:.4g}."
    budget = "time_limit" if outcome.status is Status.TIME_LIMIT else "max_evaluations"
    return Outcome(outcome.status, f"{outcome.message} {few}", f"Give a far larger {budget}.")


def overfitting(
    problem: Problem, point: Point, first: float, fresh: Estimate | None, *, fixed: bool
) -> tuple[str, str]:
    """A sentence and a cure if the point fits its scenarios better than it would others.

    Args:
        first: The risk at the start.
        fresh: Its risk on scenarios that it was not trained on, if there are any.
        fixed: Whether it had all the scenarios that it could have.
    """
    sample, free = problem.training, int((problem.box.high > problem.box.low).sum())
    if not math.isfinite(point.value) or not point.value < first or sample.size == 1:
        return "", ""
    size = effective_size(sample.size, sample.weights)
    deciding = (sample.risk.tail_mass() or 1) * size
    thin = size < _PER_PARAMETER * free or deciding < _TAIL_PER_PARAMETER * free
    counts = f"{free:,} parameters are fitted to {max(round(deciding), 1):,} of the scenarios"
    if fresh is None:
        doubt = f"It may be overfitted: {counts}.", "Check with validation=."
        return doubt if thin and fixed else ("", "")
    if not fresh.low > point.value + _GAP * gain_scale(point.value, first):
        return "", ""
    # With many scenarios for each parameter, a gap within the training sample's error is luck.
    if (
        not thin
        and fresh.low
        <= estimate(sample.risk, column(point.costs), sample.weights, CONFIDENCE, problem.seed).high
    ):
        return "", ""
    return (
        f"It is overfitted: the risk is {fresh.value:.4g} on unseen scenarios against "
        f"{point.value:.4g} in training, where {counts}.",
        "Give more scenarios." if fixed else "Use fewer parameters.",
    )


def differences(problem: Problem) -> str:
    """A sentence on the inputs in which `validation` follows another law, or nothing."""
    given, own = problem.given_validation, problem.world(0)
    usual = own.pool or own.training
    # Each rank holds only its own rows.
    if given is None or usual.weights is not None or usual.places:
        return ""
    found = differing(given.local, usual.local, problem.labels.columns)
    with np.errstate(invalid="ignore"):
        named = [
            f"{each.name} ({a.mean():.3g} ± {a.std():.2g} against {b.mean():.3g} ± {b.std():.2g})"
            for each, a, b in found[:_NAMED]
        ]
    more = f" and {len(found) - _NAMED} more" * (len(found) > _NAMED)
    return f"validation differs from scenarios in {', '.join(named)}{more}." * bool(found)


def apart(given: Estimate, fresh: Estimate) -> str:
    """A sentence on a risk that is higher in validation than on new draws."""
    return (
        f"The risk is {given.value:.4g} in validation and {fresh.value:.4g} on new draws, so the "
        "two follow different laws, though no single input shows it."
    )


def choice(
    context: Context, outcome: Outcome, history: list[Progress], point: Point, best: Point
) -> str:
    """Why the returned point is the start, or is not the best in training. Otherwise nothing."""
    scenarios, last = context.problem.training.size, history[-1]
    improved = point.value > best.value
    if not torch.equal(point.x, context.problem.start):
        earlier = "Validation chose an earlier point than the best in training"
        return f"{earlier}, whose risk there is {best.value:.6g}." if improved else ""
    if improved:
        why = "no point that was lower in training was lower in validation"
    elif last.stage == "Start" and outcome.status is Status.TIME_LIMIT:
        why = (
            f"the time ran out before one step was done. Setting up, and evaluating the start on "
            f"{scenarios:,} scenarios ended at {history[0].seconds:.2g} s"
        )
    elif last.stage == "Start":
        why = "no step was taken"
    elif not context.profile.has_gradient and last.stage not in ("Evolution", "PolicyGradient"):
        why = f"the cost has no gradient, which {last.stage} needs"
    else:
        better = "was better within the limits" if context.problem.limits else "had a lower risk"
        why = f"no point tried in {last.step:,} steps {better} than the start"
    return f"The parameters never moved: {why}."
