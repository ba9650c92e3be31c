"""`evaluate`: the risk of a module as it stands, with a confidence interval."""

from concurrent.futures import Executor
from typing import Any

from torch import nn

from ._engines.confirmation import confirmed
from ._errors import check_level, check_name, warn
from ._problem.outputs import COST
from ._problem.variables import Variables
from ._random import choose_seed
from ._result import Estimate
from ._risk.intervals import doubted, estimate
from ._risk.measures import RiskMeasure
from ._setup import own_modes, set_up


def evaluate(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int = 10_000,
    confidence: float = 0.95,
    seed: int | None = None,
    output: str = COST,
    compile: bool = False,
    workers: int | Executor | None = None,
) -> Estimate:
    """Measure the risk of `cost` with its present parameters, and change nothing.

    Args:
        cost: Maps N scenarios to costs `(N,)`. It need not have parameters.
        scenarios: In any form that `minimize` takes. For an honest figure, use ones that the
            module was not trained on: from a sampler, that means another `seed`.
        risk: The measure to take. A NaN cost counts as +inf.
        weights: Non-negative, of shape `(N,)`.
        n_scenarios: How many to draw, if `scenarios` is a distribution or a callable.
        confidence: The chance that the interval holds the true risk, if the scenarios are
            independent draws.
        seed: For the draws, and for any noise inside `cost`.
        output: Which one to measure, if `cost` returns a dict.
        compile, workers: As for `minimize`.
    """
    variables = Variables(cost, trained=False)
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    with own_modes(keep_autocast=True):
        problem, evaluator = set_up(
            cost,
            variables,
            scenarios,
            risk,
            weights=weights,
            n_scenarios=n_scenarios,
            seed=seed,
            output=check_name("output", output),
            compile=compile,
            workers=workers,
        )
        try:
            evaluator.resize(evaluator.shareable_chunk(problem.training.size))
            costs = evaluator.costs(problem.start[None], problem.training)[0]
            if evaluator.compiled or evaluator.engine.remote or evaluator.splits(len(costs)):
                costs = confirmed(evaluator, problem.start, problem.training, costs)[1]
        finally:
            evaluator.close()
        found = estimate(risk, costs, problem.training.weights, confidence, seed)
        found = doubted(found, evaluator.module.dependence)
    # Of rows that mix, the owner has been warned, or has asked for it by training mode.
    if found.note and (evaluator.module.separable or evaluator.module.noisy):
        warn(found.note)
    return found
