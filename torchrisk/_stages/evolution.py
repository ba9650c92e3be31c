"""`Evolution`: an evolution strategy on shared minibatches, which needs no gradient.

The search distribution is adapted as in MA-ES (Beyer and Sendhoff, 2017), from mirrored samples.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._errors import check_count, check_positive
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._result import Status
from .._risk import CVaR, Expectation, RiskMeasure
from .._tensors import Array
from .base import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Report, Run, Stage, yardstick
from .focus import tail_mass
from .gaussian import Gaussian, first_spread

# A phase ends when a window of generations gains less than this fraction of its risk.
_PHASE_GAIN = 0.01
_CHECKS_PER_WINDOW = 4
_LEAST_TAIL = 6
# The sizes to try in turn, relative to the last useful one, while all candidates tie.
_RESIZES = (0.3, 3, 0.1, 10, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8, 1e-12, 1e12, 1)
_CONVERGED = Outcome(
    Status.CONVERGED, "The population has gathered where the risk no longer varies."
)
_ELSEWHERE = Outcome(
    Status.STALLED,
    "The population gathered away from the best point, or at a cliff. Give tighter bounds or a "
    "smaller spread, or follow it with Descent().",
)


@dataclass(frozen=True)
class Evolution(Stage):
    """A population search inside the box, with memory linear in the number of parameters.

    It works in phases. Each one ends when it stops gaining, and the next has a tighter risk or a
    larger minibatch, until the last takes the requested risk on all the scenarios.

    Attributes:
        population: Candidates in a generation, rounded up to even. None sets it from the size.
        batch_size: Scenarios in the first phase's minibatches. None sets it from the cost.
        spread: The first standard deviation of each variable. None sets it from the box and start.
        max_generations: The most generations to run.
        tolerance: It ends when the population's risks agree to this fraction.
        tighten: Whether to start on the mean, and move to the requested tail in steps.
    """

    population: int | None = None
    batch_size: int | None = None
    spread: float | None = None
    max_generations: int = 2000
    tolerance: float = 1e-7
    tighten: bool = True

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count("population", self.population, 4)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.spread is not None:
            check_positive("spread", self.spread)
        check_count("max_generations", self.max_generations)
        check_positive("tolerance", self.tolerance, zero=True)

    def _start(self, problem: Problem, x: Tensor) -> "EvolutionRun":
        return EvolutionRun(self, problem, x)


def default_population(variables: int) -> int:
    """Larger than is usual for CMA-ES, since a batch of candidates costs little more than one."""
    return min(max(32, round(4 * math.sqrt(variables))), 128)


class EvolutionRun(Run):
    """The state of an `Evolution`.

    Attributes:
        mass: The probability of the tail that this phase's risk averages over.
        trail: The lowest risk so far in this phase, at each check.
        ties: Generations in a row that said nothing.
        highest: The highest finite risk met. A tie at that level is no progress.
    """

    _monitor: Sample | None = None

    def __init__(self, settings: Evolution, problem: Problem, x: Tensor) -> None:
        super().__init__(problem, x)
        self.settings = settings
        population = settings.population or default_population(len(x))
        spread = first_spread(problem, x)
        if settings.spread is not None:
            spread = torch.where(spread > 0, settings.spread, spread)
        self.gaussian = Gaussian(x, spread, math.ceil(population / 2))
        self.mass = 1.0 if settings.tighten else tail_mass(problem.all.risk)
        self.batch = settings.batch_size or max(24, int(problem.overhead / population))
        if not settings.batch_size:
            self._fill_tail()
        self.seed = problem.draw_seed()
        self.trail: list[float] = []
        self.generation = self.ties = 0
        self.highest = -math.inf

    def step(self) -> Report:
        problem, gaussian = self._problem, self.gaussian
        noise = problem.normal(gaussian.pairs, len(self.x))
        candidates = problem.box.reflect(gaussian.candidates(noise))
        values, diverged = problem.ranking(candidates, self._minibatch())
        if self._last_phase:
            problem.keep_lowest(candidates, values)
        # Among candidates of infinite risk, the fewer scenarios diverge the better.
        order = np.lexsort((diverged, values))
        last = order[-1]
        useful = int(((values < values[last]) | (diverged < diverged[last])).sum())
        if useful:
            self.ties = 0
            gaussian.learn(noise, order, useful)
        self.highest = max(self.highest, values[values < math.inf].max(initial=-math.inf))
        width = candidates.amax(0) - candidates.amin(0)
        self.x = problem.box.reflect(gaussian.mean)
        self.generation += 1
        if problem.escaping(self.x, float(values.min())):
            self._recall()
        elif not useful and values[0] >= self.highest:
            self._resize()
        else:
            self._review(values[order], width)
        if self.outcome is None and self.generation >= self.settings.max_generations:
            self.outcome = Outcome(
                Status.MAX_ITERATIONS,
                f"Evolution had not settled after {self.generation} generations. Raise "
                "max_generations, or follow it with Descent().",
            )
        scalars = {"spread": float(width.mean()), "scenarios": min(self.batch, problem.all.size)}
        return Report("Evolution", scalars, values)

    @property
    def _tight(self) -> bool:
        return self.mass <= tail_mass(self._problem.all.risk)

    @property
    def _last_phase(self) -> bool:
        return self._tight and self.batch >= self._problem.all.size

    def _risk(self) -> RiskMeasure:
        if self._tight:
            return self._problem.all.risk
        return Expectation() if self.mass == 1 else CVaR(1 - self.mass)

    def _minibatch(self) -> Sample:
        problem = self._problem
        if self.batch >= problem.all.size:
            return problem.all.under(self._risk())
        return problem.all.subset(*problem.shuffle().prefix(self.batch), self._risk())

    def _recall(self) -> None:
        """The population has run away. A milder risk may be unbounded where the real one is not."""
        problem = self._problem
        problem.consider(self.x)
        if problem.unbounded() or self._last_phase:
            self.outcome = UNBOUNDED if problem.unbounded() else _ELSEWHERE
        else:
            self.x = problem.best.x
            self.gaussian = Gaussian(self.x, self.gaussian.spread, self.gaussian.pairs)
            self._next_phase()

    def _resize(self) -> None:
        """No candidate can be told from another: look nearer, and further out."""
        undone = self.gaussian.size / (_RESIZES[self.ties - 1] if self.ties else 1)
        self.gaussian.size = undone * _RESIZES[self.ties]
        self.ties = (self.ties + 1) % len(_RESIZES)
        if self.ties == 0:
            if self._last_phase:
                self.outcome = NOT_FINITE if self._problem.best.value == math.inf else FLAT
            # The minibatch may have left out the only scenarios that matter.
            self.mass, self.batch = 0.0, self._problem.all.size
            self.phase, self.trail, self.highest = self.phase + 1, [], -math.inf

    def _review(self, values: Array, width: Tensor) -> None:
        """With the generation's risks in rising order, end the phase or the run if it is spent."""
        size = yardstick(values[0], self._problem.first)
        median = values[len(values) // 2]
        level = values[-2] < math.inf and values[-2] - values[0] <= self.settings.tolerance * size
        resolution = 16 * self._problem.eps * self.x.abs() + 1e-20 * self.gaussian.spread
        period = math.ceil((6 + 2 * math.sqrt(min(len(self.x), 1000))) / _CHECKS_PER_WINDOW)
        if self._last_phase and (level or (width <= resolution).all()):
            self.outcome = self._verdict(values)
        elif self.generation % period == 0:
            # The median keeps falling while the population is still closing in on a known point.
            value = median if self._last_phase else self._centre_risk()
            self.trail = [*self.trail, min([float(value), *self.trail[-1:]])]
            window = max(_CHECKS_PER_WINDOW, len(self.trail) // 4)
            if len(self.trail) > window:
                gain = self.trail[-1 - window] - self.trail[-1]
                if not gain > _PHASE_GAIN * yardstick(self.trail[-1], self.trail[0]):
                    self._next_phase()

    def _verdict(self, values: Array) -> Outcome:
        """What it means that the population has gathered, with these risks in rising order."""
        problem = self._problem
        best, middle = problem.best.value, float(values[len(values) // 2])
        if best == math.inf:
            return NOT_FINITE
        # Where the start was the answer, the only scale is how high the candidates have been.
        size = abs(best) + (problem.first - best or self.highest - best)
        return _CONVERGED if middle - best <= 1e-4 * size else _ELSEWHERE

    def _centre_risk(self) -> float:
        """This phase's risk at the centre, on a fixed sample so that checks can be compared."""
        problem = self._problem
        size = 2 * self.gaussian.pairs * self.batch
        if problem.all.size <= 2 * size:
            point = problem.measure(self.x)
            problem.offer(point)
            return float(problem.risks(point.costs[None], problem.all.under(self._risk()))[0])
        if self._monitor is None or self._monitor.size != size:
            self._monitor = problem.all.subset(
                *problem.shuffle(self.seed).prefix(size), self._risk()
            )
        return float(problem.values(self.x[None], self._monitor.under(self._risk()))[0])

    def _next_phase(self) -> None:
        if self._last_phase:
            # Wandering, as along a valley of equal minima: close in on the best point.
            self.gaussian.mean = self._problem.best.x
            self.gaussian.size /= 4
        elif self._tight:
            self.batch *= 4
        else:
            self.mass = self.mass / 4 if self.mass > 0.05 else 0.0
            self.mass = 0.0 if self.mass < 1.5 * tail_mass(self._problem.all.risk) else self.mass
            self._fill_tail()
        self.phase, self.trail = self.phase + 1, []

    def _fill_tail(self) -> None:
        mass = max(self.mass, tail_mass(self._problem.all.risk), 0.01)
        self.batch = max(self.batch, math.ceil(_LEAST_TAIL / mass))
