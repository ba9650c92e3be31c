"""`evaluate` and `compare`: the risks of modules as they stand, with confidence intervals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor, nn

from ._engines.twins import are_twins
from ._errors import InputError, check_level
from ._measure import Measured, measuring
from ._problem.outputs import COST, title
from ._problem.scenarios import Tree, leaves, load, tree_map
from ._problem.sources import check_order, is_dataset, is_sampler
from ._random import choose_seed
from ._result import Estimate
from ._risk.intervals import TIED, doubted, estimate
from ._risk.measures import RiskMeasure, VaR
from ._risk.ranged import Range, check_inside, check_range
from ._scenarios.inflated import Inflation, Lookout
from ._setup import own_modes


def evaluate(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int = 10_000,
    confidence: float = 0.95,
    between: tuple[float | None, float | None] | None = None,
    seed: int | None = None,
    output: str | Sequence[str] = COST,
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
        n_scenarios: How many to draw, if `scenarios` is a distribution or a callable. A few
            inflated draws are added, to look for rare runaways.
        confidence: The chance that the interval holds the true risk.
        between: A range `(low, high)` that the output never leaves. A mean or a CVaR then gets
            bounds that hold for any law and any number of scenarios. A value outside is an error.
        seed: For the draws, and for any noise inside `cost`.
        output: Which one to measure, if `cost` returns a dict. Of several, the largest.
        compile, workers: As for `minimize`.
    """
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    known = check_range(between)
    options: dict[str, Any] = {
        "seed": seed,
        "output": output,
        "compile": compile,
        "workers": workers,
    }
    with measuring(
        cost, scenarios, risk, weights=weights, n_scenarios=n_scenarios, **options
    ) as measured:
        return _estimated([measured], scenarios, confidence, known)


def compare(
    cost: nn.Module,
    other: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int = 10_000,
    confidence: float = 0.95,
    between: tuple[float | None, float | None] | None = None,
    seed: int | None = None,
    output: str | Sequence[str] = COST,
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
        between: A range that the output of neither leaves. See `evaluate`.
    """
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    known, source = check_range(between), scenarios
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
        found = _estimated([first, second], source, confidence, known)
    # Equal costs on a sample leave room for a rare difference, unless the modules are the same.
    tied = found.value == 0 and (found.note == TIED or type(risk) is VaR)
    if tied and are_twins(cost, other):
        return Estimate(0.0, 0.0, 0.0)
    return found


def _estimated(
    modules: list[Measured], source: Any, confidence: float, between: Range | None
) -> Estimate:
    """The risk of one, or the first's less the second's, on scenarios from that source."""
    first, problem = modules[0], modules[0].problem
    sample, insides = problem.training, [each.evaluator.module for each in modules]
    costs = torch.stack([each.costs() for each in modules])
    check_inside(costs, between, title(insides[0].outputs[0]))
    doubt = next(filter(None, (each.dependence for each in insides)), "")

    def score(scenarios: Tree, noise: int) -> Tensor:
        return torch.stack([_costs(each, scenarios, noise) for each in modules])

    # Weights belong to the plain draws, and say nothing of any others.
    drawn = is_sampler(source) and sample.weights is None and not doubt
    inflation = Inflation(source, problem.variables.model, problem.labels, problem.seed)
    lookout = Lookout(inflation if drawn else None, score, sample.size, first.evaluator.profile)
    found = estimate(
        sample.risk,
        costs,
        sample.weights,
        confidence,
        problem.seed,
        between=between,
        event=all(each.logical[0] for each in insides),
        inflate=lookout.of(),
    )
    return first.told(doubted(found, doubt))


def _costs(measured: Measured, scenarios: Tree, noise: int) -> Tensor:
    """Those `(n,)` on scenarios that may have been loaded for another module."""
    own = iter(leaves(measured.problem.training.local))
    sample = measured.sample(tree_map(lambda part: part.to(next(own)), scenarios), noise)
    return measured.evaluator.costs(measured.problem.start[None], sample)[0]
