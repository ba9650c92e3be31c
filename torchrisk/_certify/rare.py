"""The test of a rare limit, on steered draws."""

from dataclasses import replace

import numpy as np

from .._engines.steering.calls import Unsteerable
from .._measure import Measured
from .._problem.limits import Limit
from .._problem.outputs import column
from .._result import UNKNOWN, Estimate
from .._risk.rare.estimator import of_a_chance
from .._risk.rare.outputs import Outputs
from .._risk.rare.proposal import Proposal
from .._scenarios.steered import Steered
from .._tensors import Array, host

# The least evaluations of a search for causes, those of the first, and the usual budget.
_LEAST = 20_000
_FIRST = 60_000
_USUAL = 300_000
# The first search has this share of the chance of an error, if there can be a second.
_FIRST_SHARE = 0.3
# PyTorch confirms compiled outputs on so many of the worst draws.
_CONFIRMED = 256


def lacking(most: int | None) -> str:
    """Why that `n_scenarios` cannot be enough, with the cure, or nothing."""
    return (
        f"n_scenarios is too small to steer draws for a rare limit. Give at least {_LEAST:,}."
        * ((most or _USUAL) < _LEAST)
    )


def tested(
    measured: Measured, steered: Steered, limit: Limit, i: int, most: int | None
) -> tuple[Estimate, Estimate, int, Proposal | None]:
    """Its risk and its chance in column `i`, the evaluations, and the last law of its draws."""
    evaluator, problem, budget = measured.evaluator, measured.problem, most or _USUAL
    rng, known, spent = np.random.default_rng(problem.seed), None, 0

    def function(normals: Array) -> Array:
        sample = measured.sample(steered.scenarios(normals), int(rng.integers(2**31)))
        return host(column(evaluator.costs(problem.start[None], sample)[0], i).double())

    looks = [(_FIRST, _FIRST_SHARE), (budget - _FIRST, 1 - _FIRST_SHARE)]
    for size, share in looks if budget >= 2 * _FIRST else [(budget, 1)]:
        outputs, compiled = Outputs(function, steered.cells, size), evaluator.compiled
        try:
            found = of_a_chance(outputs, limit.risk.tail_mass(), known, rng)
        except Unsteerable as reason:
            return replace(UNKNOWN, note=f"The draws cannot be steered. {reason}"), UNKNOWN, 0, None
        if compiled and len(worst := np.argsort(-found.draws.outputs)[:_CONFIRMED]):
            measured.costs(measured.sample(steered.scenarios(found.draws.normals[worst]), 0))
            if not evaluator.compiled:
                return tested(measured, steered, limit, i, most)
        known, spent = found.proposal, spent + outputs.spent
        risk, chance = found.tested(limit.risk, limit.at_most, limit._error(share))
        if not risk.low <= limit.at_most < risk.high:
            break
    return risk, chance, spent, known
