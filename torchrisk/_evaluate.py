"""`evaluate` and `compare`: the risks of modules as they stand, with confidence intervals."""

from concurrent.futures import Executor
from typing import Any

import torch
from torch import nn

from ._errors import InputError, check_level
from ._measure import measuring
from ._problem.outputs import COST
from ._problem.scenarios import load
from ._problem.sources import check_order, is_dataset, is_sampler
from ._random import choose_seed
from ._result import Estimate
from ._risk.intervals import doubted, estimate
from ._risk.measures import RiskMeasure
from ._risk.paired import difference
from ._setup import own_modes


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
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    options: dict[str, Any] = {
        "seed": seed,
        "output": output,
        "compile": compile,
        "workers": workers,
    }
    with measuring(
        cost, scenarios, risk, weights=weights, n_scenarios=n_scenarios, **options
    ) as measured:
        weights = measured.problem.training.weights
        found = estimate(risk, measured.costs(), weights, confidence, seed)
    return measured.told(doubted(found, measured.evaluator.module.dependence))


def compare(
    cost: nn.Module,
    other: nn.Module,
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
    """The risk of `cost` minus that of `other`. If `high` is under zero, `cost` is the better.

    Both get the same scenarios and the same noise, so the interval is far narrower than those of
    two calls of `evaluate`. It changes nothing.

    Args:
        cost, other: Each maps N scenarios to costs `(N,)`.
        scenarios, risk, weights, n_scenarios, confidence, seed, output, compile, workers: As for
            `evaluate`.
    """
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    if not isinstance(other, nn.Module):
        raise InputError(
            f"other must be a torch.nn.Module, got {type(other).__name__}. Give the two costs "
            "first, and then the scenarios and the risk."
        )
    if is_sampler(scenarios) or is_dataset(scenarios):
        if weights is not None:
            check_order(scenarios)
        # Once, since a source with a generator of its own would not repeat.
        with own_modes(keep_autocast=True):
            scenarios = load("scenarios", scenarios, None, n_scenarios, seed)[0]
    options: dict[str, Any] = {
        "seed": seed,
        "output": output,
        "compile": compile,
        "workers": workers,
    }
    given = {"weights": weights, "n_scenarios": n_scenarios, **options}
    with (
        measuring(cost, scenarios, risk, **given) as first,
        measuring(other, scenarios, risk, **given) as second,
    ):
        # Noise goes by a row's place in its chunk.
        chunk_size = min(each.evaluator.chunk_size for each in (first, second))
        for each in first, second:
            each.evaluator.resize(chunk_size)
        costs = torch.stack([first.costs(), second.costs()])
        found = difference(risk, costs, first.problem.training.weights, confidence, seed)
    doubt = first.evaluator.module.dependence or second.evaluator.module.dependence
    return first.told(doubted(found, doubt))
