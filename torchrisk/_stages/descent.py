"""`Descent`: quasi-Newton steps on the sampled risk, backed by Search & Accelerate."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._errors import check_count, check_positive
from .._linesearch import Walk, search
from .._problem.problem import Point, Problem
from .._result import Status
from .._tensors import Array, wide
from .base import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Report, Run, Stage, has_escaped, yardstick
from .curvature import Curvature
from .focus import STEPS_PER_CHECK, Focus
from .probe import probe

_SHORTER = np.array([[0.02, 0.15, 0.5, 1.0, 2.0]])
_LONGER = np.array([[1.0, 3.0, 9.0, 40.0]])
# Steps that gain nothing still teach the model, as on a kink, so a few are allowed.
_IDLE_STEPS = 6
_MOST_RESCUES = 30

_CONVERGED = Outcome(
    Status.CONVERGED, "Neither the gradient nor probes around the best point lower its risk."
)
_BRINK = Outcome(
    Status.STALLED,
    "The risk falls towards points where the cost is NaN or infinite. Set bounds that keep those "
    "out, or make the cost finite there.",
)
_NO_GRADIENT = Outcome(
    Status.STALLED,
    "The gradient is zero, NaN or misleading, so only probing made progress. Remove detach, round "
    "and the like from the cost, or use the default method or Evolution(), which need no gradient.",
)


@dataclass(frozen=True)
class Descent(Stage):
    """A local search on the sampled risk, with gradients from autograd.

    Attributes:
        max_iterations: The most steps to take.
        tolerance: It ends when the last quarter of its steps gained less than this fraction of
            the risk (or of the whole gain, if that is smaller).
        memory: The most past steps in the curvature model. 0 gives plain Search & Accelerate.
        subsample: Whether steps may be computed on a subsample or on the tail, where that is
            faster. The answer is judged on all the scenarios either way.
    """

    max_iterations: int = 1000
    tolerance: float = 1e-5
    memory: int = 100
    subsample: bool = True

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("tolerance", self.tolerance, zero=True)
        check_count("memory", self.memory, 0)

    def _start(self, problem: Problem, x: Tensor) -> "DescentRun":
        return DescentRun(self, problem, x)


class WarmDescent(Stage):
    """`Descent` for a problem that is solved again and again, a little changed each time.

    It ends after a few steps that gain less than `tolerance`, and probes only where the gradient
    is of no use. If it `remembers`, each run starts with the last one's curvature.
    """

    def __init__(self, tolerance: float, *, remembers: bool) -> None:
        self._remembers = remembers
        self._settings = Descent(
            max_iterations=300, tolerance=tolerance, memory=40, subsample=False
        )
        self._last: DescentRun | None = None

    def forget(self) -> None:
        """Start the next run without curvature."""
        self._last = None

    def _start(self, problem: Problem, x: Tensor) -> "DescentRun":
        run = DescentRun(self._settings, problem, x)
        run.hurried = True
        if self._last is not None and self._remembers:
            run.curvature = self._last.curvature
        self._last = run
        return run


class DescentRun(Run):
    """The state of a `Descent`.

    Attributes:
        point: `x` with its risk and costs on the focus's sample. None when that has changed.
        walk: The state of Search & Accelerate, while steps follow the plain gradient.
        trail: The risk at each check since the focus last widened.
        awake: The variables `(d,)` that have had a gradient other than zero.
        trust: The most that a step may promise to gain. It keeps one wild gradient from
            throwing the search away.
        rival: A risk already reached elsewhere. Ending at or above it is not worth a probe.
        hurried: Whether it belongs to a `WarmDescent`.
        rescues: How often a probe went lower after the gradient had failed.
    """

    def __init__(self, settings: Descent, problem: Problem, x: Tensor) -> None:
        super().__init__(problem, x)
        self.settings = settings
        self.focus = Focus(problem, shortcuts=settings.subsample)
        self.scale = problem.box.scale(x)
        self.curvature = Curvature(self.scale, settings.memory)
        self.point: Point | None = None
        self.gradient = torch.zeros_like(x)
        self.walk: Walk | None = None
        self.trail: list[float] = []
        self.first = problem.first
        self.rival = self.trust = math.inf
        self.hurried = False
        self.awake = self.scale == 0
        self.iterations = self.unchecked = self.idle = self.rescues = 0

    def step(self) -> Report:
        point = self.point or self._arrive(self.x)
        before, self.iterations = point.x, self.iterations + 1
        slope = float(wide(self._problem.box.project_gradient(before, self.gradient)).norm())
        scalars = {"projected_gradient": slope, "scenarios": self.focus.sample.size}
        if not 0 < slope < math.inf:
            stuck = True
        elif len(self.curvature):
            stuck = self._follow_model(point)
        else:
            stuck = self._follow_gradient(point)
        scalars["step_size"] = float(wide(self.x - before).norm())
        scalars["acceleration"] = 0.0 if self.walk is None else float(self.walk.acceleration[0])
        self.unchecked += 1
        if has_escaped(self.x, self._here.value):
            self.outcome = UNBOUNDED
        elif stuck or self.unchecked >= STEPS_PER_CHECK:
            self._review(stuck)
        if self.outcome is None and self.iterations >= self.settings.max_iterations:
            self.outcome = Outcome(
                Status.MAX_ITERATIONS,
                f"The risk was still falling after {self.iterations} steps of Descent. Call "
                "minimize again, or raise max_iterations.",
            )
        return Report("Descent", scalars)

    def recent_gain(self, checks: int) -> float:
        """The relative gain over the last few checks. Infinite until there are that many."""
        if len(self.trail) <= checks:
            return math.inf
        return (self.trail[-1 - checks] - self.trail[-1]) / self._size(self.trail[-1])

    @property
    def _here(self) -> Point:
        return self.point or self._arrive(self.x)

    def _follow_model(self, start: Point) -> bool:
        """A quasi-Newton step. Its full length is tried first, and usually needs no search."""
        box, gradient = self._problem.box, self.gradient
        direction = self.curvature.direction(start.x, gradient, box)
        promise = -float(wide(gradient) @ direction)
        noise = self._problem.eps * abs(start.value)
        if promise > self.trust:
            direction = direction * (self.trust / promise)
        x = box.project(start.x + direction)
        if not 0 < promise < math.inf or torch.equal(x, start.x):
            return True
        trial, trial_gradient = self._visit(x)
        move = wide(x - start.x)
        slope, end_slope = float(wide(gradient) @ move), float(wide(trial_gradient) @ move)
        taken = 0.0
        if trial.value <= start.value + 1e-4 * min(slope, 0):
            self._accept(trial, trial_gradient)
            taken = 1 + (self._search(trial, move, _LONGER) if end_slope < 0.9 * slope < 0 else 0)
        elif promise > noise:
            rise = trial.value - start.value - slope
            if trial.value < math.inf:
                # A step that overshoots a kink is the only one that shows it.
                self.curvature.learn(move, trial_gradient - gradient)
            # Around the lowest point of the parabola through what is known.
            guess = min(max(-slope / (2 * rise), 0.05), 0.45) if slope < 0 else 0.1
            taken = self._search(start, direction, guess * _SHORTER)
        promised = min(promise, self.trust)
        if taken:
            self.trust = max(4 * taken * promised, 0.2 * abs(start.value))
        else:
            self.trust = max(0.1 * promised, 100 * noise)
        gain = start.value - self._here.value
        small = max(noise, self.hurried * self.settings.tolerance * abs(start.value))
        if taken >= 1 and gain <= small and promise > noise:
            self.curvature.embolden()
        self.idle = self.idle + 1 if gain <= small else 0
        return self.idle >= (3 if self.hurried and promise < 4 * small else _IDLE_STEPS) or (
            gain <= noise and promise <= noise
        )

    def _follow_gradient(self, start: Point) -> bool:
        """One iteration of Search & Accelerate, which also finds the scale of the steps."""
        problem = self._problem
        walk = self.walk or Walk.at(start.x[None], np.array([start.value]))
        walk = walk.advance(
            self._values, self.gradient[None], problem.box, self.scale, problem.normal
        )
        self.walk = walk
        if not torch.equal(walk.y[0], start.x):
            self._accept(*self._visit(walk.y[0]))
        return bool(walk.finished(problem.eps)[0])

    def _search(self, start: Point, direction: Tensor, steps: Array) -> float:
        x, _, winner, _ = search(
            self._values,
            self._problem.box,
            start.x[None],
            np.array([start.value]),
            direction[None],
            steps,
        )
        if winner[0] >= 0:
            self._accept(*self._visit(x[0]))
        return float(steps[0, winner[0]]) if winner[0] >= 0 else 0.0

    def _values(self, trials: Tensor) -> Array:
        return self._problem.values(trials[0], self.focus.sample)[None]

    def _visit(self, x: Tensor) -> tuple[Point, Tensor]:
        value, gradient, costs = self._problem.gradient(x, self.focus.sample)
        if self.focus.whole:
            self.focus.offer(x, costs, value)
        return Point(x, value, costs), gradient

    def _accept(self, point: Point, gradient: Tensor) -> None:
        if self.curvature.learn(point.x - self.x, gradient - self.gradient):
            self.walk = None
        self.x, self.point, self.gradient = point.x, point, gradient

    def _arrive(self, x: Tensor) -> Point:
        """Stand at `x` on the focus's current sample."""
        self.x, self.walk, self.idle = x, None, 0
        self.point, self.gradient = self._visit(x)
        self.awake = self.awake | (self.gradient != 0)
        if self.first == math.inf:
            self.first = self.point.value
        return self.point

    def _review(self, stuck: bool) -> None:
        """Check the stand-in; widen it when it is used up; at the very end, probe."""
        focus, self.unchecked = self.focus, 0
        self.awake = self.awake | (self.gradient != 0)
        exact, overfitted = focus.check(self._here)
        assert focus.anchor is not None
        if not exact:
            self.x, self.point = focus.anchor.x, None
        elif focus.whole and len(self._here.costs) != focus.size:
            self.point = focus.anchor
        if focus.anchor.x is self.x or not exact:
            self.trail = [*self.trail, focus.anchor.value]
        tolerance = self.settings.tolerance * (100 if focus.band else 1)
        slow = self.recent_gain(max(2, len(self.trail) // 4)) <= tolerance
        spent = exact and (stuck or slow)
        if ((spent or overfitted) and focus.grow()) or (spent and focus.sharpen()):
            self._move_to(self.x)
        elif spent:
            self._settle()

    def _settle(self) -> None:
        """The gradient has no more to give. Look for what it cannot see, or end."""
        problem, here = self._problem, self._here
        size = self._size(here.value)
        trusted = self.hurried and bool(self.gradient.any())
        if trusted or here.value > self.rival - self.settings.tolerance * size:
            self.outcome = _CONVERGED
            return
        found = probe(
            problem, self.focus.sample, here.x, here.value, self.gradient, self.scale, size
        )
        needed = max(self.settings.tolerance * size, 8 * problem.eps * abs(here.value))
        if found.value < (here.value - needed if here.value < math.inf else math.inf):
            self.rescues += 1
            self.scale = found.scale
            self._restart(found.x)
            if self.rescues >= _MOST_RESCUES:
                self.outcome = _NO_GRADIENT
        elif here.value == math.inf:
            self.outcome = NOT_FINITE
        elif not self.awake.all():
            # A gradient that was never anything but zero may come from a symmetry. Break it.
            nudge = (0.02 * self.scale * problem.normal(len(here.x))).masked_fill(self.awake, 0)
            self.awake = torch.ones_like(self.awake)
            self._restart(problem.box.reflect(here.x + nudge))
        elif found.flat:
            self.outcome = FLAT
        elif found.brink:
            self.outcome = _BRINK
        else:
            blind = self.rescues and not self.gradient.any() and self.rescues > 2
            self.outcome = _NO_GRADIENT if blind else _CONVERGED

    def _restart(self, x: Tensor) -> None:
        self.curvature, self.trust = Curvature(self.scale, self.settings.memory), math.inf
        self._move_to(x)

    def _move_to(self, x: Tensor) -> None:
        self.x, self.point, self.trail = x, None, []
        self.focus.forget()

    def _size(self, value: float) -> float:
        return yardstick(value, self.first)
