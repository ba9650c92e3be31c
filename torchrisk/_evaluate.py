"""`evaluate`: the risk of a module as it stands, with a confidence interval."""

import itertools
from typing import Any

import torch
from torch import nn

from ._errors import check_level
from ._intervals import estimate
from ._problem import scenarios as forms
from ._problem.batching import Batched
from ._problem.evaluator import Evaluator
from ._problem.isolation import choose_seed
from ._problem.ranks import Ranks
from ._problem.sample import Sample
from ._problem.variables import FlatParameters, check_module
from ._result import Estimate
from ._risk import RiskMeasure, check_risk


def evaluate(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int = 10_000,
    confidence: float = 0.95,
    seed: int | None = None,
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
    """
    check_module(cost)
    check_risk(risk)
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    held = itertools.chain(cost.parameters(), cost.buffers())
    model = next((t for t in held if t.is_floating_point()), None)
    with torch.inference_mode(False), torch.no_grad():
        data = forms.load("scenarios", scenarios, model, n_scenarios, seed)
        device = forms.leaves(data)[0].device
        weights = forms.load_weights(weights, forms.count(data), device)
        sample = Sample.pooled(data, weights, risk, Ranks())
        # With no variables, the one candidate is the module as it stands.
        nothing = torch.empty(0, device=device)
        evaluator = Evaluator(Batched(cost, FlatParameters("cost", []), seed, device), Ranks())
        try:
            evaluator.survey(nothing, sample)
            costs = evaluator.costs(nothing[None], sample)[0]
        finally:
            evaluator.batched.restore()
        return estimate(risk, costs, weights, confidence, seed)
