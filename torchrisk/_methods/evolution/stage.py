"""`Evolution`: its settings, its generations and its phases."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._errors import check_count, check_positive, check_product
from ..._problem.point import Point, gain_scale
from ..._problem.problem import Problem, diverged
from ..._problem.sample import Sample
from ..._result import Status
from ..._risk.measures import CVaR, Expectation, RiskMeasure
from ..._search.context import Context
from ..._search.stage import Solver
from ..._stage import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Position, Report
from ..._tensors import Array
from ..contender import NOT_SETTLED, Contender
from .gaussian import FEW_VARIABLES, Gaussian
from .sizes import FEWEST, first_sizes, stall_window
from .spread import first_spread

# A phase ends when a window of generations gains less than this fraction of its risk.
_PHASE_GAIN = 0.01
_CHECKS_PER_WINDOW = 4
# With many variables, the mean has this momentum.
_MOMENTUM = 0.7
# A network can serve most scenarios by giving up a few, so it starts on this tail and not the mean.
_FIRST_MASS = 0.5
# A restart doubles the population, up to this many times, unless there are so many variables.
_DOUBLINGS, _MANY_VARIABLES = 2, 2000
# From one phase to the next, the tail, the minibatch or the steps change by this factor.
_PHASE_FACTOR = 4
# A start is trained if blank weights lose by this share of what the best wide candidate does. The
# spread then narrows, at most so many times, until this share of the candidates beat the start
# (Rechenberg's rule).
_TRAINED, _MOST_NARROWINGS, _SUCCESSES = 0.25, 6, 0.2
# After a tail this thin comes the requested risk.
_THINNEST_MASS = 0.05
# A population this many units in the last place wide has gathered, as has one that has shrunk
# by the second factor around zero.
_ROUNDING_ULPS, _COLLAPSE = 16, 1e-20
# It has gathered at the best point if its median risk is within this fraction of that one's.
_SAME_RISK = 1e-4
# Its slope shows a minimum if, over the variables' reach, it changes the risk by less than this.
_LEVEL = 0.01
# One that had gathered is made this much wider when the penalty for limits changes.
_REOPENED = 30
# Candidates that tie over this fraction of the first spread are on a plateau.
_PLATEAU = 0.05
# The sizes to try in turn, relative to the last useful one, while all candidates tie.
_RESIZES = (0.3, 3, 0.1, 10, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8, 1e-12, 1e12, 1)
_CONVERGED = Outcome(
    Status.CONVERGED, "The population has converged: its members all have the same risk."
)
_UNPROVEN = Outcome(
    Status.STALLED,
    "The population has converged on a kink or in a narrow valley, which with so many variables "
    "need not be a minimum.",
    "If the cost has a stiff penalty, make it a limit.",
)
_ELSEWHERE = Outcome(
    Status.STALLED,
    "The population converged away from the best point, or at a jump in the cost.",
    "Give tighter bounds.",
)


@dataclass(frozen=True)
class Evolution(Solver):
    """A population search inside the box, with memory linear in the number of parameters.

    It works in phases. Each one ends when it stops gaining, and the next has a tighter risk or a
    larger minibatch, until the last takes the requested risk on all the scenarios.

    Attributes:
        population: Candidates in a generation, rounded up to even. None sets it from the size.
        batch_size: Scenarios in the first phase's minibatches. None sets it from the cost.
        spread: The first standard deviation of each variable. None sets it from the box and start,
            and narrows it if that is a trained network.
        max_generations: The most generations to run.
        tolerance: It ends when the population's risks agree to this fraction.
        tighten: Whether to start on a milder risk, and move to the requested tail in steps.
    """

    _kind, _uses_gradients = "evolution", False

    population: int | None = None
    batch_size: int | None = None
    spread: float | None = None
    max_generations: int = 2000
    tolerance: float = 1e-7
    tighten: bool = True

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count("population", self.population, FEWEST)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.spread is not None:
            check_positive("spread", self.spread)
        check_count("max_generations", self.max_generations)
        check_positive("tolerance", self.tolerance, zero=True)

    def _check(self, problem: Problem) -> None:
        check_product(population=self.population or 0, variables=len(problem.start))

    def _start(self, context: Context, x: Tensor) -> "EvolutionRun":
        return EvolutionRun(self, context, x)

    def _continue(self, context: Context, positions: list[Position]) -> "EvolutionRun":
        (stored,) = positions
        return EvolutionRun(self, context, stored.x, stored.spread, stored.steps)


class EvolutionRun(Contender):
    """The state of an `Evolution`.

    Attributes:
        mass: The probability of the tail that this phase's risk averages over.
        seed: Of the fixed sample on which checks are compared.
        checks: The lowest risk so far in this phase, at each check.
        ties: Generations in a row that said nothing.
        highest: The highest finite risk met. A tie at that level is no progress.
        narrowed: While it looks for a spread that suits its start, how often it has tried.
    """

    explores = True

    settings: Evolution
    gaussian: Gaussian
    mass: float
    batch: int
    seed: int
    checks: list[float]
    generation: int
    ties: int
    highest: float
    narrowed: int | None = None
    _monitor: Sample | None = None
    _scored: Point | None = None

    def __init__(
        self,
        settings: Evolution,
        context: Context,
        x: Tensor,
        spread: Tensor | None = None,
        generation: int = 0,
    ) -> None:
        super().__init__(context, x)
        self.settings = settings
        population, batch = first_sizes(context, settings.population)
        network = any(p.ndim > 1 for p in context.problem.variables.parameters)
        self.narrowed = 0 if network and spread is None and settings.spread is None else None
        if spread is None:
            spread = first_spread(context.problem, x, narrow=context.profile.one_by_one)
            if settings.spread is not None:
                spread = torch.where(spread > 0, settings.spread, spread)
        self.gaussian = Gaussian(x, spread, math.ceil(population / 2))
        mildest = 1.0 if len(x) <= FEW_VARIABLES else _FIRST_MASS
        self.mass = mildest if settings.tighten else self._training.risk.tail_mass()
        self.batch = settings.batch_size or batch
        if not settings.batch_size:
            self._fill_tail()
        self.seed = context.random.seed()
        self.checks = []
        self.generation, self.ties = generation, 0
        self.highest = -math.inf

    @classmethod
    def enter(cls, context: Context, x: Tensor, attempt: int, patient: bool) -> "EvolutionRun":
        """Later attempts are larger, and start away from `x`."""
        if attempt:
            spread = first_spread(context.problem, x, narrow=context.profile.one_by_one)
            x = x + spread * context.random.normal(len(x))
        size = first_sizes(context)[0] * 2 ** min(attempt, _DOUBLINGS * (len(x) < _MANY_VARIABLES))
        settings = Evolution(size, max_generations=10**9) if patient else Evolution(size)
        return cls(settings, context, context.problem.box.reflect(x))

    @property
    def verdict(self) -> Outcome | None:
        return NOT_SETTLED if self.outcome == _ELSEWHERE else self.outcome

    def positions(self) -> list[Position]:
        return [Position(self.settings._kind, self.x, self.generation, self.gaussian.deviations)]

    def step(self) -> Report:
        context, problem, gaussian = self._context, self._context.problem, self.gaussian
        noise = context.random.normal(gaussian.pairs, len(self.x))
        candidates = problem.box.reflect(gaussian.candidates(noise))
        minibatch = context.scenarios.minibatch(self.batch, self.risk)
        values, failures = context.objective.ranking(candidates, minibatch)
        if self._last_phase:
            context.incumbent.keep_lowest(candidates, values)
        # Among candidates of infinite risk, the fewer scenarios diverge the better.
        order = np.lexsort((failures, values))
        last = order[-1]
        useful = int(((values < values[last]) | (failures < failures[last])).sum())
        if self._is_too_wide(values, minibatch):
            gaussian.move(gaussian.mean, gaussian.size / _PHASE_FACTOR)
            self.generation += 1
            return self._report(values, candidates, minibatch)
        if useful:
            self.ties = 0
            gaussian.learn(noise, order, useful, self._momentum)
        self.highest = max(self.highest, values[values < math.inf].max(initial=-math.inf))
        width = candidates.amax(0) - candidates.amin(0)
        self.generation += 1
        self.x = problem.box.reflect(gaussian.mean)
        if diverged(self.x, float(values.min()), problem.start):
            self._after_divergence()
        elif self._is_stranded(values[order], width):
            self._return_to_the_best()
        elif not useful and (values[0] >= self.highest or self._on_a_plateau(width)):
            self._resize()
        else:
            self._check_progress(values[order], width)
        return self._report(values, candidates, minibatch)

    def _is_too_wide(self, values: Array, minibatch: Sample) -> bool:
        """Whether the start is a trained network, which candidates with these risks only spoil."""
        tries, self.narrowed = self.narrowed, None
        if tries is None or tries >= _MOST_NARROWINGS:
            return False
        points = torch.stack([self.x, self._context.problem.box.project(0 * self.x)])
        own, blank = self._context.objective.values(points[: 1 if tries else 2], minibatch)[[0, -1]]
        if tries:
            wide = (values < own).mean() < _SUCCESSES and (values > own).any()
        else:
            # Doing nothing can be a local optimum too, but then blank weights are about as good.
            wide = own < values.min() and blank - own > _TRAINED * (values.min() - own)
        self.narrowed = tries + 1 if wide else None
        return bool(wide)

    def _report(self, values: Array, candidates: Tensor, minibatch: Sample) -> Report:
        if self.outcome is None and self.generation >= self.settings.max_generations:
            self.outcome = Outcome(
                Status.MAX_ITERATIONS,
                f"Evolution had not settled after {self.generation} generations.",
                "Raise max_generations.",
            )
        spread = float((candidates.amax(0) - candidates.amin(0)).mean())
        return Report("Evolution", {"spread": spread, "scenarios": minibatch.size}, values)

    def score(self) -> Point:
        if self._scored and self._scored.x is self.x:
            return self._scored
        return super().score()

    def take_more(self) -> None:
        self.checks, self._monitor, self._scored = [], None, None

    def reweigh(self) -> None:
        self.checks, self._scored, self.highest = [], None, -math.inf
        if self.outcome and self.generation < self.settings.max_generations:
            self.gaussian.move(self._context.incumbent.best.x, _REOPENED * self.gaussian.size)
            self.outcome = None

    @property
    def _training(self) -> Sample:
        return self._context.problem.training

    @property
    def _momentum(self) -> float:
        """With many variables a generation's move is mostly noise, which cancels over several.

        One by one, generations are too small and too few for that.
        """
        helps = self.gaussian.shape.ndim == 1 and not self._context.profile.one_by_one
        return _MOMENTUM if helps else 0.0

    @property
    def checked(self) -> bool:
        return self.generation % math.ceil(stall_window(len(self.x)) / _CHECKS_PER_WINDOW) == 0

    @property
    def _tight(self) -> bool:
        return self.mass <= self._training.risk.tail_mass()

    @property
    def _last_phase(self) -> bool:
        return self._tight and self.batch >= self._training.size

    @property
    def risk(self) -> RiskMeasure:
        if self._tight:
            return self._training.risk
        return Expectation() if self.mass == 1 else CVaR(1 - self.mass)

    def _after_divergence(self) -> None:
        """The population has run away. A milder risk may be unbounded where the real one is not."""
        incumbent = self._context.incumbent
        incumbent.consider(self.x)
        if incumbent.unbounded() or self._last_phase:
            self.outcome = UNBOUNDED if incumbent.unbounded() else _ELSEWHERE
        else:
            self.x = incumbent.best.x
            self.gaussian = Gaussian(self.x, self.gaussian.spread, self.gaussian.pairs)
            self._next_phase()

    def _on_a_plateau(self, width: Tensor) -> bool:
        """Whether candidates that all tie are too far apart for rounding to be the cause."""
        return self._last_phase and bool((width > _PLATEAU * self.gaussian.spread).any())

    def _is_stranded(self, values: Array, width: Tensor) -> bool:
        """Whether most of the rising risks tie, though a candidate has found a lower one."""
        if not self._last_phase or values[0] != values[len(values) // 2] or self._gathered(width):
            return False
        best = self._context.incumbent.best.value
        return best + _SAME_RISK * abs(best) < values[0] < math.inf

    def _return_to_the_best(self) -> None:
        """More narrowly each time, so that it cannot go on for ever."""
        gaussian, best = self.gaussian, self._context.incumbent.best.x
        distance = float(((best - self.x) / gaussian.deviations).nan_to_num(0, 0, 0).abs().max())
        gaussian.move(best, gaussian.size * (distance or 1) / _PHASE_FACTOR)
        self.x, self.checks, self.ties = best, [], 0

    def _gathered(self, width: Tensor) -> bool:
        rounding = _ROUNDING_ULPS * self._context.problem.eps * self.x.abs()
        return bool((width <= rounding + _COLLAPSE * self.gaussian.spread).all())

    def _resize(self) -> None:
        """No candidate can be told from another: look nearer, and further out."""
        undone = self.gaussian.size / (_RESIZES[self.ties - 1] if self.ties else 1)
        self.gaussian.move(self.gaussian.mean, undone * _RESIZES[self.ties])
        self.ties = (self.ties + 1) % len(_RESIZES)
        if self.ties == 0:
            if self._last_phase:
                self.outcome = (
                    NOT_FINITE if self._context.incumbent.best.value == math.inf else FLAT
                )
            # The minibatch may have left out the only scenarios that matter.
            self.mass, self.batch = 0.0, self._training.size
            self.phase, self.checks, self.highest = self.phase + 1, [], -math.inf

    def _check_progress(self, values: Array, width: Tensor) -> None:
        """With the generation's risks in rising order, end the phase or the run if it is spent."""
        size = self._context.scale(values[0])
        median = values[len(values) // 2]
        level = values[-2] < math.inf and values[-2] - values[0] <= self.settings.tolerance * size
        if self._last_phase and (level or self._gathered(width)):
            self.outcome = self._outcome_on_collapse(values, width)
        elif self.checked:
            # The median keeps falling while the population is still closing in on a known point.
            value = median if self._last_phase else self._centre_risk()
            self.checks = [*self.checks, min([float(value), *self.checks[-1:]])]
            window = max(_CHECKS_PER_WINDOW, len(self.checks) // _CHECKS_PER_WINDOW)
            if len(self.checks) > window:
                gain = self.checks[-1 - window] - self.checks[-1]
                if not gain > _PHASE_GAIN * gain_scale(self.checks[-1], self.checks[0]):
                    self._next_phase()

    def _outcome_on_collapse(self, values: Array, width: Tensor) -> Outcome:
        """What it means that the population has gathered, with these risks in rising order."""
        incumbent = self._context.incumbent
        best, middle = incumbent.best.value, float(values[len(values) // 2])
        if best == math.inf:
            return NOT_FINITE
        # Where the start was the answer, the only scale is how high the candidates have been.
        size = abs(best) + (incumbent.start_value - best or self.highest - best)
        if not middle - best <= _SAME_RISK * size:
            return _ELSEWHERE
        # A full matrix follows a narrow valley. A diagonal closes in on its floor, and stops.
        reach = torch.maximum(self.x.abs(), self.gaussian.spread)
        share = float((width / reach).nan_to_num(1).square().mean().sqrt())
        steep = middle - values[0] > _LEVEL * size * share
        return _UNPROVEN if steep and self.gaussian.shape.ndim == 1 else _CONVERGED

    def _centre_risk(self) -> float:
        """This phase's risk at the centre, on a fixed sample so that checks can be compared."""
        context, objective = self._context, self._context.objective
        size = 2 * self.gaussian.pairs * self.batch
        if self._training.size <= 2 * size:
            point = self._scored = context.incumbent.consider(self.x)
            return context.risk(point.x, point.costs, self._training.under(self.risk))
        if self._monitor is None or self._monitor.size != size:
            self._monitor = context.scenarios.fixed(size, self.seed)
        return float(objective.values(self.x[None], self._monitor.under(self.risk))[0])

    def _next_phase(self) -> None:
        if self._last_phase:
            # Wandering, as along a valley of equal minima: close in on the best point.
            self.gaussian.move(self._context.incumbent.best.x, self.gaussian.size / _PHASE_FACTOR)
        elif self._tight:
            self.batch *= _PHASE_FACTOR
        else:
            self.mass = self.mass / _PHASE_FACTOR if self.mass > _THINNEST_MASS else 0.0
            self._fill_tail()
        self.phase, self.checks = self.phase + 1, []

    def _fill_tail(self) -> None:
        mass = max(self.mass, self._training.risk.tail_mass())
        self.batch = max(self.batch, self._context.scenarios.batch_with_tail(mass))
