"""`Descent`: quasi-Newton steps on the sampled risk, backed by Search & Accelerate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import check_count, check_positive
from .._problem.problem import Problem
from .._result import Status
from .._tensors import wide
from .base import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Report, Run, Stage, yardstick
from .focus import STEPS_PER_CHECK, Focus
from .probe import probe
from .stepper import Stepper

_MOST_RESCUES = 30

_CONVERGED = Outcome(
    Status.CONVERGED, "Neither the gradient nor probes around the best point lower its risk."
)
_BRINK = Outcome(
    Status.STALLED,
    "The risk falls towards points where the cost is NaN or infinite. Set bounds that keep those "
    "out, or make the cost finite there.",
)
_RUNAWAY = Outcome(
    Status.STALLED, "The steps ran off to huge values without beating the best point. Add bounds."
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


@dataclass(frozen=True)
class QuickDescent(Stage):
    """`Descent` from a warm start, for a problem that is solved again at every time step.

    It ends after a few steps that gain less than `tolerance` of the risk, and probes only where
    the gradient is of no use. Curvature from the last time step is not kept: when stale, it
    makes a point far from the minimum look converged.
    """

    tolerance: float

    def _start(self, problem: Problem, x: Tensor) -> "DescentRun":
        return DescentRun(Descent(300, self.tolerance, subsample=False), problem, x, quick=True)


class DescentRun(Run):
    """Decides what the steps are computed on, when to start afresh, and when to end.

    Attributes:
        stepper: None before the first step and after a restart.
        placed: Whether the stepper stands at `x`, scored on the focus's present sample.
        trail: The risk at each check since the focus last widened.
        fresh_from: The place in `trail` of the last restart.
        restarted_at: The risk at the last restart that a failing model caused.
        awake: The variables `(d,)` that have had a gradient other than zero.
        rival: A risk already reached elsewhere. Ending at or above it is not worth a probe.
        rescues: How often a probe went lower after the gradient had failed.
    """

    def __init__(
        self, settings: Descent, problem: Problem, x: Tensor, *, quick: bool = False
    ) -> None:
        super().__init__(problem, x)
        self.settings, self.quick = settings, quick
        self.focus = Focus(problem, shortcuts=settings.subsample)
        self.scale = problem.box.scale(x)
        self.stepper: Stepper | None = None
        self.placed = False
        self.trail: list[float] = []
        self.restarted_at = self.rival = math.inf
        self.awake = self.scale == 0
        self.iterations = self.unchecked = self.rescues = self.fresh_from = 0

    def step(self) -> Report:
        stepper, before = self._placed_stepper(), self.x
        slope = float(wide(self._problem.box.project_gradient(before, stepper.gradient)).norm())
        negligible = self.settings.tolerance * abs(stepper.point.value) if self.quick else 0.0
        stuck = not 0 < slope < math.inf or stepper.step(self.focus, negligible)
        self.x = stepper.point.x
        self.iterations += 1
        self.unchecked += 1
        scalars = {
            "step_size": float(wide(self.x - before).norm()),
            "acceleration": float(stepper.walk.acceleration[0]) if stepper.walk else 0.0,
            "projected_gradient": slope,
            "scenarios": self.focus.sample.size,
        }
        if self._problem.escaping(self.x, stepper.point.value):
            self.outcome = self._recall()
        elif stuck or self.unchecked >= STEPS_PER_CHECK:
            self._review(stepper, stuck)
        if self.outcome is None and self.iterations >= self.settings.max_iterations:
            self.outcome = Outcome(
                Status.MAX_ITERATIONS,
                f"The risk was still falling after {self.iterations} steps of Descent. Call "
                "minimize again to go on, or give the default method a time_limit.",
            )
        return Report("Descent", scalars)

    def recent_gain(self, checks: int) -> float:
        """The relative gain over the last few checks. Infinite until there are that many."""
        if len(self.trail) <= checks:
            return math.inf
        gain = self.trail[-1 - checks] - self.trail[-1]
        return gain / yardstick(self.trail[-1], self._problem.first) if gain > 0 else 0.0

    @property
    def smooth(self) -> bool:
        """Whether the quadratic model has been right more often than not, with no probe's help."""
        return not self.rescues and (self.stepper is None or self.stepper.accuracy > 0.5)

    def _placed_stepper(self) -> Stepper:
        if self.stepper is None:
            self.stepper = Stepper(
                self._problem, self.focus, self.x, self.scale, self.settings.memory
            )
            self.awake = self.awake | (self.stepper.gradient != 0)
        elif not self.placed:
            self.stepper.place(self.focus, self.x)
        self.placed = True
        return self.stepper

    def _review(self, stepper: Stepper, stuck: bool) -> None:
        """Check the stand-in; widen it when it is used up; at the very end, look around."""
        focus, self.unchecked = self.focus, 0
        self.awake = self.awake | (stepper.gradient != 0)
        anchor, exact, overfitted = focus.check(stepper.point)
        if exact:
            stepper.point = anchor
        else:
            self.x, self.placed = anchor.x, False
        self.trail = [*self.trail, anchor.value]
        tolerance = self.settings.tolerance * (100 if focus.band else 1)
        checks = len(self.trail) - self.fresh_from
        slow = checks > 2 and self.recent_gain(max(2, checks // 4)) <= tolerance
        spent = exact and (stuck or slow)
        if ((spent or overfitted) and focus.grow()) or (spent and focus.sharpen()):
            self.placed, self.trail, self.fresh_from = False, [], 0
        elif spent:
            self.outcome = self._settle(stepper)

    def _recall(self) -> Outcome | None:
        """The steps have run away. That may be the fault of the scenarios that were left out."""
        self._problem.consider(self.x)
        if self._problem.unbounded():
            return UNBOUNDED
        return self._restart(self._problem.best.x) if self.focus.give_up() else _RUNAWAY

    def _settle(self, stepper: Stepper) -> Outcome | None:
        """The steps have no more to give. Restart from something that they missed, or end."""
        problem, here, gradient = self._problem, stepper.point, stepper.gradient
        size = yardstick(here.value, problem.first)
        needed = max(self.settings.tolerance * size, 8 * problem.eps * abs(here.value))
        if here.value > self.rival - needed:
            return _CONVERGED
        if stepper.misled and here.value < self.restarted_at - needed:
            self.restarted_at = here.value
            return self._restart(here.x)
        if self.quick and gradient.any():
            return _CONVERGED

        found = probe(problem, self.focus.sample, here.x, here.value, gradient, self.scale, size)
        if found.value < (here.value - needed if here.value < math.inf else math.inf):
            self.rescues += 1
            self.scale = found.scale
            self._restart(found.x)
            return _NO_GRADIENT if self.rescues >= _MOST_RESCUES else None
        if here.value == math.inf:
            return NOT_FINITE
        if not self.awake.all():
            # A gradient that was never anything but zero may come from a symmetry. Break it.
            nudge = (0.02 * self.scale * problem.normal(len(here.x))).masked_fill(self.awake, 0)
            self.awake = torch.ones_like(self.awake)
            return self._restart(problem.box.reflect(here.x + nudge))
        if found.flat or found.brink:
            return FLAT if found.flat else _BRINK
        return _NO_GRADIENT if self.rescues > 2 and not gradient.any() else _CONVERGED

    def _restart(self, x: Tensor) -> Outcome | None:
        self.x, self.stepper, self.fresh_from = x, None, len(self.trail)
        self.focus.forget()
        return None
