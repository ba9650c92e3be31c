"""`probability`: the chance that an output is over a level, however small that is."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from torch import nn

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
from ._risk.subset import LENGTH, Subsets
from ._risk.widened import Widened, width_of
from ._scenarios import independence
from ._scenarios.sampler import Sampler
from ._scenarios.steered import SHARED, Steered, Unsteerable
from ._setup import own_modes
from ._tensors import Array, host

# This share of the budget goes on plain draws first. All of it does, if it would then see the event
# about this often.
_PLAIN_SHARE, _ENOUGH = 0.1, 50
# A wider law is tried next, on these shares of the budget, or on so many draws if that is more.
# Each time, its draws must be worth seeing the event once in this many, as subset simulation's are.
_TRIALS, _FEWEST_TRIED = ((0.03, 1400), (0.12, 950), (1, math.inf)), 500
# Failing that, a small run of subset simulation counts the levels. It has a chain for this many
# evaluations of the budget, if that makes so many chains, and gives up at this chance.
_PER_CHAIN, _FEWEST_CHAINS, _LEAST_CHANCE = 3000, 3, 1e-20
# With no such run, there are taken to be this many levels.
_USUAL_LEVELS = 4
# The most normal numbers that are held for a level, and the most scenarios that are drawn at once.
_MOST_NUMBERS, _BLOCK = 2**26, 20_000
_FEW = "The interval is wide, since few steered draws passed the level. Give a larger n_scenarios."
_TOO_FEW = "so few cannot be steered. For a narrower one, give a larger n_scenarios."
_STEEP = (
    "The interval is wide, since the output passes the level in a region that its slope does not "
    "lead to. Give a larger n_scenarios."
)


def probability(
    cost: nn.Module,
    scenarios: Any,
    *,
    above: float,
    output: str = COST,
    n_scenarios: int = 100_000,
    weights: Any = None,
    confidence: float = 0.95,
    seed: int | None = None,
    compile: bool = False,
    workers: int | Executor | None = None,
) -> Estimate:
    """The chance that an output of `cost` is over `above`. It changes nothing.

    Where plain draws see that often enough, the interval is the exact binomial one. Otherwise the
    sampler is steered towards failure, by importance sampling or subset simulation. That interval
    is approximate, and can miss a failure that no rise in the output leads to. If steering does
    not work, the interval is a wide one, and the `note` says why.

    Args:
        cost: Maps N scenarios to outputs `(N,)`, or to a dict of them. NaN counts as over.
        scenarios: In any form that `minimize` takes. Only PyTorch's distributions, and functions
            of its random calls, can be steered.
        above: The level.
        output: Which one, if `cost` returns a dict.
        n_scenarios: For a sampler, the most evaluations to make.
        weights, confidence, seed, compile, workers: As for `evaluate`.
    """
    above, budget = check_number("above", above), check_count("n_scenarios", n_scenarios)
    confidence, seed = check_level("confidence", confidence), choose_seed(seed)
    if not math.isfinite(above):
        raise InputError(f"above must be finite, got {above}. Give the level that is a failure.")
    model, sampler = Variables(cost, trained=False).model, None
    if is_sampler(scenarios) and weights is None:
        with own_modes(keep_autocast=True):
            sampler = Sampler(scenarios, model, seed, min(budget, _BLOCK // 20))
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
        counter, doubt = _Counter(measured, above, budget, confidence), ""
        if sampler is None:
            over, own = (measured.costs() > above).double(), measured.problem.training
            found = estimate(Expectation(), over, own.weights, confidence, seed)
            found = Estimate(found.value, max(found.low, 0), min(found.high, 1))
        else:
            try:
                found = counter.steered(Steered(scenarios, model, sampler.labels), seed)
            except Unsteerable as reason:
                found = counter.unsteered(sampler, str(reason))
                doubt = independence.FIXED_SEED * sampler.repeats or SHARED * (
                    str(reason) == SHARED
                )
        if doubt := measured.evaluator.module.dependence or doubt:
            found = Estimate(found.value, 0, 1, doubt)
        return measured.told(found)


class _Counter:
    """Spends a budget of evaluations, and counts the plain draws that were over the level."""

    def __init__(self, measured: Measured, above: float, budget: int, confidence: float) -> None:
        self._measured, self._above, self._error = measured, above, (1 - confidence) / 2
        self._budget, self._spent, self._plain, self._seen = budget, 0, 0, 0
        self._confirmed = False

    def unsteered(self, sampler: Sampler, reason: str) -> Estimate:
        """From the sampler's own draws. Any that it was steered for have been spent."""
        block, drawn = 0, sampler.first
        while drawn is not None and self._left:
            self._count(
                self._outputs(self._measured.sample(take(drawn, slice(self._left)), self._spent))
            )
            block += 1
            drawn = sampler.draw(block, min(self._left, _BLOCK)) if self._left else None
        rare = self._seen < _ENOUGH / 5
        return self._exact(f"the sampler cannot be steered. {reason}" * rare)

    def steered(self, sampler: Steered, seed: int) -> Estimate:
        """By plain draws if those will do, and otherwise by subset simulation."""
        rng, most = np.random.default_rng(seed), max(_MOST_NUMBERS // len(sampler.seeds), 100)

        def outputs(normals: Array) -> Array:
            parts = np.array_split(normals, math.ceil(len(normals) / _BLOCK))
            samples = (self._measured.sample(sampler.scenarios(z), self._spent) for z in parts)
            return np.concatenate([self._outputs(sample) for sample in samples])

        def draw_until(spent: float) -> None:
            while (n := int(min(spent - self._spent, _BLOCK, most))) > 0:
                self._count(outputs(sampler.draw(n, rng)))

        if self._budget < 2 * _FEWEST_TRIED:
            draw_until(self._budget)
            return self._exact(_TOO_FEW * (self._seen < _ENOUGH / 5))
        normals = sampler.draw(min(math.ceil(_PLAIN_SHARE * self._budget), most), rng)
        self._count(first := outputs(normals))
        draw_until(_PLAIN_SHARE * self._budget)
        trouble = ""
        if self._seen < _ENOUGH * _PLAIN_SHARE:
            pilot, run = (Subsets(outputs, normals, first, sampler.seeds, rng) for _ in range(2))
            width = width_of(sampler.seeds) if first.min() < first.max() else None
            wide = Widened(outputs, sampler.seeds, width, rng) if width else None
            if wide and self._left and self._suffices(wide):
                return self._estimate(wide)
            chance, trouble = self._rough(pilot)
            trouble = trouble or self._climb(run, chance, most // LENGTH)
            found = self._estimate(run)
            if (
                wide
                and len(wide.outputs)
                and (other := self._estimate(wide)).low > found.high * (found.low > 0)
            ):
                return Estimate(other.value, other.low, other.high, _STEEP if found.low else _FEW)
            if found.low > 0:
                return found
            trouble = trouble or (
                f"steered draws put it near {found.value:.1g}, but are too few to say how near. "
                "Give a larger n_scenarios."
            )
        draw_until(self._budget)
        return self._exact(trouble * (self._seen < _ENOUGH / 5))

    @property
    def _left(self) -> int:
        return self._budget - self._spent

    def _suffices(self, wide: Widened) -> bool:
        """Spend on it for as long as it looks likely to, and say whether it does."""
        for share, draws in _TRIALS:
            wanted = max(math.ceil(share * self._budget), _FEWEST_TRIED)
            n = min(wanted - len(wide.outputs), self._left)
            for start in range(0, n, _BLOCK):
                if not len(wide.draw(min(n - start, _BLOCK))):
                    return False
            if wide.worth(self._above) <= len(wide.outputs) / draws:
                return False
        return self._estimate(wide).low > 0

    def _estimate(self, run: Subsets | Widened) -> Estimate:
        value, (low, high) = run.chance(self._above), run.factors(self._above, self._error)
        return Estimate(value, value * low, min(value * high, 1) if low else 1)

    def _rough(self, pilot: Subsets) -> tuple[float, str]:
        """A first guess at the chance, or else what stands in the way."""
        chains = min(self._budget // _PER_CHAIN, len(pilot.levels[0].outputs) // LENGTH)
        if chains < _FEWEST_CHAINS:
            return float(LENGTH) ** -_USUAL_LEVELS / LENGTH, ""
        while not (chance := pilot.chance(self._above)):
            deepest = pilot.levels[-1].chance
            if deepest < _LEAST_CHANCE or 2 * self._left < self._budget:
                return 0, _unreached(pilot)
            if not pilot.climb(chains, chains):
                return 0, _unreached(pilot)
        return chance, ""

    def _climb(self, run: Subsets, chance: float, most: int) -> str:
        """Share what is left among the levels to come, by that guess. Gives any trouble."""
        while (level := run.levels[-1]).chance > 2 * LENGTH * run.chance(self._above):
            chance = run.chance(self._above) or chance
            # Something is kept for a level more than was planned.
            levels = max(math.ceil(math.log(level.chance / chance / 2, LENGTH) - 0.8), 1)
            last = levels == 1 and run.chance(self._above) > 0
            chains = min(int(self._left / (LENGTH - 1) / (levels + 0.3 * (not last))), most)
            if chains < 2 or not run.climb(chains):
                break
        return "" if run.chance(self._above) else _unreached(run)

    def _outputs(self, sample: Sample) -> Array:
        """PyTorch confirms those of the first pass, and of the first to see the event."""
        measured, first, self._spent = self._measured, not self._spent, self._spent + sample.size
        costs = measured.evaluator.costs(measured.problem.start[None], sample)[0]
        if first or not (self._confirmed or (costs <= self._above).all()):
            costs = measured.confirmed(sample, costs)
            self._confirmed = bool((costs > self._above).any())
        return host(costs.double())

    def _count(self, outputs: Array) -> None:
        self._plain += len(outputs)
        self._seen += int((outputs > self._above).sum())

    def _exact(self, trouble: str) -> Estimate:
        n, seen = self._plain, self._seen
        sides = lowest_chance(n, seen, self._error), highest_chance(n, seen, self._error)
        note = f"The interval is wide, from {seen} of {n:,} plain draws, since {trouble}"
        return Estimate(seen / n, *sides, note if trouble else "")


def _unreached(run: Subsets) -> str:
    last = run.levels[-1]
    if last.outputs.min() == last.outputs.max():
        return (
            f"the output stays at {last.outputs[0]:.6g}, with no slope towards the level. Use an "
            "output that rises as failure comes nearer, such as a distance."
        )
    if last.chance == 1:
        return _TOO_FEW
    return (
        f"steered draws came no higher than {last.outputs.max():.6g}, at a chance of about "
        f"{last.chance:.0e}. The level may be out of reach, or be reached only by a jump."
    )
