"""`probability`: the chance that an output is over a level, however small that is."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from torch import nn

from ._engines.steering.calls import SHARED, Unsteerable
from ._errors import InputError, check_count, check_level, check_number
from ._measure import Measured, measuring
from ._problem.outputs import COST
from ._problem.sample import Sample
from ._problem.scenarios import take
from ._problem.sources import is_sampler
from ._problem.variables import Variables
from ._random import choose_seed
from ._result import Estimate
from ._risk.binomial import highest_chance, lowest_chance
from ._risk.intervals import estimate
from ._risk.measures import Expectation
from ._risk.rare.estimator import over_a_level
from ._risk.rare.outputs import Outputs
from ._scenarios import independence
from ._scenarios.sampler import Sampler
from ._scenarios.steered import Steered
from ._setup import own_modes
from ._tensors import Array, host

# This share of the budget goes on plain draws first. All does, if they see so many failures.
_PLAIN_SHARE = 0.05
_COMMON = 4
# If some randomness is not steered, this share does, since they then give the upper bound.
_UNSTEERED_SHARE = 0.6
# A smaller budget cannot be steered.
_FEWEST_STEERED = 1000
# An interval from fewer plain failures than this is called wide.
_FEW = 10
# Plain draws contradict steered ones if they would fail so often only by this chance.
_CONTRADICTED = 1e-4
# The most scenarios that are drawn at first, and at once later.
_FIRST_BLOCK = 1000
_BLOCK = 20_000
_TOO_FEW = "so few cannot be steered. For a narrower one, give a larger n_scenarios."


def probability(
    cost: nn.Module,
    scenarios: Any,
    *,
    above: float,
    output: str | Sequence[str] = COST,
    n_scenarios: int = 100_000,
    weights: Any = None,
    confidence: float = 0.95,
    seed: int | None = None,
    compile: bool = False,
    workers: int | Executor | None = None,
) -> Estimate:
    """The chance that an output of `cost` is over `above`. It changes nothing.

    Where plain draws see that often enough, the interval is the exact binomial one. Otherwise
    PyTorch's random calls, in the sampler and in `cost`, are steered towards each cause of failure
    that can be found, and the interval is approximate. If anything else is random, or steering
    does not work, the upper bound is that of the plain draws, and the `note` says why.

    Args:
        cost: Maps N scenarios to outputs `(N,)`, or to a dict of them. They may be true or false.
            NaN counts as over.
        scenarios: In any form that `minimize` takes. Only PyTorch's distributions, and functions
            of its random calls, can be steered.
        above: The level.
        output: Which one, if `cost` returns a dict. Of several, the largest.
        n_scenarios: For a sampler, the most evaluations to make.
        weights, confidence, seed, compile, workers: As for `evaluate`.
    """
    above, budget = check_number("above", above), check_count("n_scenarios", n_scenarios)
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    if not math.isfinite(above):
        raise InputError(f"above must be finite, got {above}. Give the level that is a failure.")
    model, sampler = Variables(cost, trained=False).model, None
    if is_sampler(scenarios) and weights is None:
        first = budget if budget < _FEWEST_STEERED else math.ceil(_PLAIN_SHARE * budget)
        with own_modes(keep_autocast=True):
            sampler = Sampler(scenarios, model, seed, min(first, _FIRST_BLOCK))
    options: dict[str, Any] = {
        "seed": seed,
        "output": output,
        "compile": compile,
        "workers": workers,
    }
    given = sampler.first if sampler else scenarios
    with measuring(
        cost, given, Expectation(), weights=weights, n_scenarios=budget, **options
    ) as measured:
        doubt = ""
        if sampler is None:
            values, weights = measured.costs(), measured.problem.training.weights
            over = (values > above).double()
            found = estimate(Expectation(), over, weights, confidence, seed, outputs=values)
            found = Estimate(found.value, max(found.low, 0), min(found.high, 1), found.note)
        else:
            counter = _Counter(measured, sampler, above, budget, confidence)
            try:
                found = counter.run(Steered(scenarios, model, sampler.labels))
            except Unsteerable as reason:
                found = counter.plain(f"the sampler cannot be steered. {reason}")
                doubt = f"The sampler gives no interval. {reason}" * (str(reason) == SHARED)
            doubt = independence.FIXED_SEED * sampler.repeats or doubt
        if doubt := measured.evaluator.module.dependence or doubt:
            found = Estimate(found.value, 0, 1, doubt)
        return measured.told(found)


class _Counter:
    """Spends a budget of evaluations on the sampler's own draws, and on steered ones."""

    def __init__(
        self, measured: Measured, sampler: Sampler, above: float, budget: int, confidence: float
    ) -> None:
        self._measured, self._sampler, self._above = measured, sampler, above
        self._budget, self._error = budget, (1 - confidence) / 2
        self._spent = self._blocks = self._plain = self._seen = 0
        self._confirmed = False

    def run(self, steered: Steered) -> Estimate:
        """By plain draws if those will do, and otherwise by steered ones."""
        if self._budget < _FEWEST_STEERED:
            return self.plain(_TOO_FEW)
        self._draw_until(_PLAIN_SHARE * self._budget)
        if self._seen >= _COMMON or self._sampler.repeats:
            return self.plain("")
        problem = self._measured.problem
        steered.include(self._measured.evaluator.module, problem.start)
        if steered.unsteered:
            self._draw_until(_UNSTEERED_SHARE * self._budget)
            if self._seen >= _FEW:
                return self.plain("")

        def outputs(normals: Array) -> Array:
            scenarios = steered.scenarios(normals, problem.seed + self._spent)
            return self._outputs(self._measured.sample(scenarios, self._spent))

        function = Outputs(outputs, steered.cells, self._budget - self._spent)
        rng = np.random.default_rng(problem.seed)
        found = over_a_level(function, self._above, rng).chance(self._error)
        trouble = steered.unsteered or found.note
        if not trouble and found.high >= lowest_chance(self._plain, self._seen, _CONTRADICTED):
            return found
        plain = self.plain(trouble or "steered draws missed failures that those saw.")
        value, low = (
            found.value if found.value > plain.low else plain.value,
            max(found.low, plain.low),
        )
        return Estimate(value, low, max(plain.high, value), plain.note)

    def plain(self, trouble: str) -> Estimate:
        """From the sampler's own draws, with the rest of the budget."""
        self._draw_until(self._budget)
        return self._exact(trouble * (self._seen < _FEW))

    def _draw_until(self, spent: float) -> None:
        while (n := min(math.ceil(spent) - self._spent, _BLOCK)) > 0:
            drawn = self._sampler.draw(self._blocks, n) if self._blocks else self._sampler.first
            if drawn is None:
                return
            outputs = self._outputs(self._measured.sample(take(drawn, slice(n)), self._spent))
            self._blocks, self._plain = self._blocks + 1, self._plain + len(outputs)
            self._seen += int((outputs > self._above).sum())

    def _outputs(self, sample: Sample) -> Array:
        """PyTorch confirms those of the first pass, and of the first to see the event."""
        measured, first, self._spent = self._measured, not self._spent, self._spent + sample.size
        costs = measured.evaluator.costs(measured.problem.start[None], sample)[0]
        if first or not (self._confirmed or (costs <= self._above).all()):
            costs = measured.confirmed(sample, costs)
            self._confirmed = bool((costs > self._above).any())
        return host(costs.double())

    def _exact(self, trouble: str) -> Estimate:
        n, seen = self._plain, self._seen
        sides = lowest_chance(n, seen, self._error), highest_chance(n, seen, self._error)
        note = f"The upper bound is only that of {seen} failures in {n:,} plain draws, since "
        return Estimate(seen / n, *sides, note + trouble if trouble else "")
