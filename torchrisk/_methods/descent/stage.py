"""`Descent`: its settings, and when it widens its working set, restarts and ends."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._errors import check_count, check_positive
from ..._problem.point import Point
from ..._problem.problem import diverged
from ..._scenarios.strata import Strata
from ..._scenarios.working_set import ROUNDING_ULPS, STEPS_PER_CHECK, WorkingSet
from ..._search.context import Context
from ..._search.stage import Solver
from ..._stage import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Position, Report
from ..._tensors import wide
from ..contender import NOT_SETTLED, Contender
from . import endings
from .dilation import Dilation, affordable
from .evidence import ahead, distance_of, reach_of, size_of
from .probe import probe
from .quasi_newton import QuasiNewton

# After the first number of restarts from a probe, a zero gradient is not believed. After the
# second, probing is all that makes progress, and `Evolution` does that better.
_FEW_PROBE_RESTARTS, _MOST_PROBE_RESTARTS = 2, 30
# Progress is judged over the last quarter of the checks, and at least two of them.
_WINDOW_DIVISOR, _LEAST_WINDOW = 4, 2
# A smoothed VaR is not the answer, so it is solved this much more loosely.
_SMOOTHED_LOOSENESS = 100
# The fraction of their scale by which variables that never had a gradient are perturbed.
_PERTURBATION = 0.02
# A gradient shows a minimum if, over the variables' reach, it changes the risk by less than this
# fraction: the first where a dilation could settle it, and the second where there are too many.
_LEVEL, _LEVEL_IF_MANY = 1e-4, 3e-3
# A dilation starts with steps of this fraction of that reach, or of the second after one strayed.
_FIRST_LENGTH, _LOCAL_LENGTH = 0.03, 3e-4
# Steps on kinks creep. A dilation takes over after this many, and so many for each variable.
_CREEPING, _CREEPING_PER_VARIABLE = 200, 3
# It looks ahead each time that it is this many times as far from the start.
_FAR = 4
# A warm start needs a few dozen steps. This only bounds a solve that has no time limit.
_QUICK_ITERATIONS = 300
# A probe's gain is slight under this share of the fall from the start.
_SLIGHT = 1e-4


@dataclass(frozen=True)
class Descent(Solver):
    """A local search on the sampled risk, with gradients from autograd.

    Attributes:
        max_iterations: The most steps to take.
        tolerance: It ends when the last quarter of its steps gained less than this fraction of
            the risk (or of the whole gain, if that is smaller).
        memory: The most past steps in the curvature model. 0 gives plain Search & Accelerate.
        subsample: Whether steps may be computed on a subsample or on the tail, where that is
            faster. The answer is judged on all the scenarios either way.
    """

    _kind = "descent"

    max_iterations: int = 1000
    tolerance: float = 1e-5
    memory: int = 100
    subsample: bool = True

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("tolerance", self.tolerance, zero=True)
        check_count("memory", self.memory, 0)

    def _start(self, context: Context, x: Tensor) -> "DescentRun":
        return DescentRun(self, context, x)

    def _continue(self, context: Context, positions: list[Position]) -> "DescentRun":
        (stored,) = positions
        return DescentRun(self, context, stored.x, iterations=stored.steps)


@dataclass(frozen=True)
class QuickDescent(Solver):
    """`Descent` from a warm start, for a problem that is solved again at every time step.

    It ends after a few steps that gain less than `tolerance` of the risk, and probes only where
    the gradient is of no use. Curvature from the last time step is not kept: when stale, it
    makes a point far from the minimum look converged.
    """

    _kind = "quick descent"

    tolerance: float

    def _start(self, context: Context, x: Tensor) -> "DescentRun":
        settings = Descent(_QUICK_ITERATIONS, self.tolerance, subsample=False)
        return DescentRun(settings, context, x, quick=True)


class Stopping:
    """The part of a descent that says when its steps have no more to give, and what then.

    Attributes:
        fast: Whether the passes are known to be, however many operations they have.
    """

    fast = False

    def negligible(self, run: "DescentRun", value: float) -> float:
        """The gain of a step that is as good as none, at that risk."""
        return run.settings.tolerance * abs(value) if run.quick else 0.0

    def settle(self, run: "DescentRun", solver: QuasiNewton, size: float) -> Outcome | None:
        """End the run, or have it probe, dilate or restart. Gains are measured against `size`."""
        if not run.probes or (run.rough and solver.gradient.any()):
            return endings.STEPS_ENDED
        return run.probe(solver, size)

    def stepped(self, outcome: Outcome | None) -> Outcome | None:
        """Gives the run's outcome after a step."""
        return outcome

    def reweighed(self) -> None:
        """The penalty for limits has changed."""


class DescentRun(Contender):
    """Decides what the steps are computed on, when to start afresh, and when to end.

    Attributes:
        solver: None before the first step and after a restart.
        placed: Whether the solver stands at `x`, scored on the working set's present sample.
        checks: The risk at each check since the working set last widened.
        fresh_from: The place in `checks` of the last restart.
        had_gradient: The variables `(d,)` that have had a gradient other than zero.
        warm: Whether its point is near enough to a minimum for the tail to stay about the same.
        probes: Whether to probe before it ends, which takes many passes.
        work: What its steps have taken.
        probe_restarts: How often a probe went lower after the gradient had failed.
        dilation: Takes the steps in the solver's place, to test a point where that has stopped.
        dilated_at: The step at which the last one ended.
        travelled: The distance from the start, in the variables' scales, when it last looked ahead.
    """

    _dropped, _stopping = ("restarted_at",), Stopping()

    settings: Descent
    quick: bool
    warm: bool
    working_set: WorkingSet
    scale: Tensor
    solver: QuasiNewton | None
    placed: bool
    checks: list[float]
    fresh_from: int
    had_gradient: Tensor
    probes: bool
    probe_restarts: int
    iterations: int
    unchecked: int
    work: float
    dilation: Dilation | None
    dilated_at: int
    travelled: float

    def __init__(
        self,
        settings: Descent,
        context: Context,
        x: Tensor,
        *,
        quick: bool = False,
        warm: bool = False,
        probes: bool = True,
        iterations: int = 0,
        stopping: Stopping = _stopping,
    ) -> None:
        super().__init__(context, x)
        limited = bool(context.problem.limits and context.problem.limits.risks)
        self.settings, self.quick, self.warm, self.probes = settings, quick, warm or limited, probes
        kind, seed = Strata if limited else WorkingSet, context.random.seed()
        self.working_set = kind(context, seed, context.budget.work, shortcuts=settings.subsample)
        self.scale, self._stopping = context.problem.box.scale(x), stopping
        self.solver, self.placed, self.checks, self.travelled = None, False, [], _FAR
        self.had_gradient = self.scale == 0
        self.iterations = self.dilated_at = iterations
        self.work, self.dilation = 0.0, None
        self.unchecked = self.probe_restarts = self.fresh_from = 0

    @classmethod
    def enter(cls, context: Context, x: Tensor, attempt: int, patient: bool) -> "DescentRun":
        return cls(
            Descent(10**9) if patient else Descent(), context, x, warm=attempt > 0, probes=False
        )

    @property
    def failed(self) -> bool:
        return super().failed and self.outcome not in (endings.UNPROVEN, endings.UNTESTED)

    @property
    def verdict(self) -> Outcome | None:
        return NOT_SETTLED if self.outcome == endings.NO_GRADIENT else self.outcome

    def step(self) -> Report:
        report = self._step_dilation(self.dilation) if self.dilation else self._descend()
        if self.outcome is None and self.iterations >= self.settings.max_iterations:
            self.outcome = endings.out_of_steps(self.iterations)
        self.outcome = self._stopping.stepped(self.outcome)
        return report

    def _descend(self) -> Report:
        work = self._context.budget.work
        problem, solver, before = self._context.problem, self._placed_solver(), self.x
        slope = float(wide(problem.box.project_gradient(before, solver.gradient)).norm())
        negligible = self._stopping.negligible(self, solver.point.value)
        stuck = not 0 < slope < math.inf or solver.step(self.working_set, negligible)
        self.x = solver.point.x
        self.iterations += 1
        self.unchecked += 1
        self.work += self._context.budget.work - work
        scalars = {
            "step_size": float(wide(self.x - before).norm()),
            "acceleration": float(solver.iterates.acceleration[0]) if solver.iterates else 0.0,
            "projected_gradient": slope,
            "scenarios": self.working_set.sample.size,
        }
        if diverged(self.x, solver.point.value, problem.start):
            self.outcome = self._after_divergence()
        elif stuck or self.unchecked >= STEPS_PER_CHECK:
            self._check_progress(solver, stuck)
        return Report("Descent", scalars)

    def positions(self) -> list[Position]:
        return [Position(self.settings._kind, self.x, self.iterations)]

    def take_more(self) -> None:
        self.working_set.renew(math.inf if self.outcome and self.probes else self.work)
        self._reopen()

    def reweigh(self) -> None:
        if self.iterations < self.settings.max_iterations:
            self.working_set.clear_tail()
            self.probe_restarts = 0
            self._reopen()
        self._stopping.reweighed()

    def look_around(self) -> None:
        if not self.probes:
            self.probes, self.outcome = True, None

    def _recent_gain(self, checks: int) -> float:
        """The relative decrease over the last few checks. Infinite until there are that many."""
        if len(self.checks) <= checks:
            return math.inf
        gain = self.checks[-1 - checks] - self.checks[-1]
        return gain / self._context.scale(self.checks[-1]) if gain > 0 else 0.0

    def _placed_solver(self) -> QuasiNewton:
        if self.warm and not (self.solver and self.placed):
            self.working_set.focus(self.x)
        if self.solver is None:
            self.solver = QuasiNewton(
                self._context, self.working_set, self.x, self.scale, self.settings.memory
            )
            self.had_gradient = self.had_gradient | (self.solver.gradient != 0)
        elif not self.placed:
            self.solver.place(self.working_set, self.x)
        self.placed = True
        return self.solver

    def _check_progress(self, solver: QuasiNewton, stuck: bool) -> None:
        """Check the working set; widen it when it is used up; at the very end, probe."""
        working, self.unchecked, self.warm = self.working_set, 0, True
        self.had_gradient = self.had_gradient | (solver.gradient != 0)
        accepted, exact = working.check(solver.point)
        if exact:
            solver.rescore(accepted)
        else:
            self.x, self.placed = accepted.x, False
        self.checks = [*self.checks, accepted.value]
        tolerance = self.settings.tolerance * (_SMOOTHED_LOOSENESS if working.band else 1)
        fresh = len(self.checks) - self.fresh_from
        window = max(_LEAST_WINDOW, fresh // _WINDOW_DIVISOR)
        slow = fresh > _LEAST_WINDOW and self._recent_gain(window) <= tolerance
        spent = exact and (stuck or slow)
        more = spent or working.outgrown(self.work)
        if (more and working.grow()) or (spent and working.narrow_band()):
            self.placed, self.checks, self.fresh_from = False, [], 0
        elif spent:
            self.outcome = self._stopping.settle(
                self, solver, self._context.scale(solver.point.value)
            )
        elif self._runs_away(accepted):
            self.outcome = self._after_divergence()
        elif exact and self._creeps:
            self.dilate(self.scale)

    def _runs_away(self, here: Point) -> bool:
        """Look ahead, and go on from there. On a cost of flat pieces, steps grow too slowly."""
        context, distance = self._context, distance_of(self._context, here.x)
        if not distance > _FAR * self.travelled or self.quick:
            return False
        self.travelled, found = distance, ahead(context, self.working_set.sample, here)
        if found is not None:
            self.restart(found[0])
        return found is not None and diverged(*found, context.problem.start)

    def _after_divergence(self) -> Outcome | None:
        """The steps have run away. That may be the fault of the scenarios that were left out."""
        incumbent = self._context.incumbent
        incumbent.consider(self.x)
        if incumbent.unbounded():
            return UNBOUNDED
        return (
            self.restart(incumbent.best.x)
            if self.working_set.drop_approximation()
            else endings.DIVERGED
        )

    def probe(self, solver: QuasiNewton, size: float) -> Outcome | None:
        """Look around the solver's point, and go on from what that finds, or end."""
        context, here, gradient = self._context, solver.point, solver.gradient
        rounding = ROUNDING_ULPS * context.problem.eps * abs(here.value)
        needed = max(self.settings.tolerance * size, rounding)
        found = probe(context, self.working_set.sample, here, gradient, self.scale, size)
        if found.value < (here.value - needed if here.value < math.inf else math.inf):
            self.probe_restarts += 1
            self.scale = found.scale
            self.restart(found.x)
            if self.probe_restarts < _MOST_PROBE_RESTARTS:
                return None
            # On the floor of a kinked valley, probes gain a little although the gradient is sound.
            slight = here.value - found.value < _SLIGHT * (
                context.incumbent.start_value - here.value
            )
            sound = slight and gradient.any() and self.can_dilate
            return self.dilate(found.scale) if sound else endings.NO_GRADIENT
        if here.value == math.inf:
            return NOT_FINITE
        if not self.had_gradient.all():
            # A gradient that was never anything but zero may come from a symmetry. Break it.
            move = _PERTURBATION * self.scale * context.random.normal(len(here.x))
            x = context.problem.box.reflect(here.x + move.masked_fill(self.had_gradient, 0))
            self.trust_gradients()
            return self.restart(x)
        if found.flat or found.at_edge:
            return FLAT if found.flat else endings.DOMAIN_EDGE
        doubted = self.probe_restarts > _FEW_PROBE_RESTARTS and not gradient.any()
        if doubted or not gradient.any():
            return endings.NO_GRADIENT if doubted else endings.CONVERGED
        reach, few = reach_of(context, here.x, found.scale, gradient), self.can_dilate
        slope = float(wide(context.problem.box.project_gradient(here.x, gradient)).abs() @ reach)
        if slope <= (_LEVEL if few else _LEVEL_IF_MANY) * size_of(context, here.value):
            return endings.CONVERGED
        return self.dilate(found.scale) if few else endings.UNTESTED

    @property
    def rough(self) -> bool:
        """Whether a rough end will do."""
        return self.quick or self._context.objective.provisional

    @property
    def can_dilate(self) -> bool:
        """Whether the problem is small enough for that."""
        return affordable(self._context, fast=self._stopping.fast)

    @property
    def _creeps(self) -> bool:
        """Whether so many steps on all the scenarios have been taken that a dilation is faster."""
        d, context = len(self.x), self._context
        long = self.iterations - self.dilated_at > _CREEPING + _CREEPING_PER_VARIABLE * d
        final = self.working_set.size == context.problem.training.size and not self.working_set.band
        return long and final and affordable(context, 1 / 2) and not self.quick

    def dilate(self, scale: Tensor, length: float = _FIRST_LENGTH) -> Outcome | None:
        """Go on with a dilation, for variables of that `(d,)` scale."""
        point, gradient = self._context.objective.gradient(self.x, self.working_set.sample)
        reach = reach_of(self._context, self.x, scale, gradient)
        self.dilation = Dilation(self._context, point, gradient, reach, length)
        self.scale, self.placed = reach.to(self.scale).nan_to_num(), False
        return None

    def _reopen(self) -> None:
        """The risk has changed, so what was found of its minimum no longer holds."""
        self.placed, self.checks, self.fresh_from, self.outcome = False, [], 0, None
        if self.dilation:
            self.dilation = None
            self.restart(self.x)

    def _step_dilation(self, dilation: Dilation) -> Report:
        working, before = self.working_set, self.x
        dilation.advance(working, self.settings.tolerance)
        self.iterations += 1
        self.x = dilation.best.x if working.whole else self.x
        # Scenarios that are left out can only raise the risk, so they matter once it has fallen.
        if dilation.ended or (dilation.gained and not working.whole):
            self.dilation, self.dilated_at = None, self.iterations
            self.outcome = self._after_dilation(dilation)
        moved = float(wide(self.x - before).norm())
        return Report("Descent", {"step_size": moved, "scenarios": working.sample.size})

    def _after_dilation(self, dilation: Dilation) -> Outcome | None:
        """One that gained much is followed by another, and so is one that ended elsewhere."""
        if not (self.working_set.whole or dilation.gained):
            self._context.incumbent.consider(dilation.best.x)
        if self._context.incumbent.unbounded():
            return UNBOUNDED
        if dilation.gained or (dilation.strayed and dilation.first_length > _LOCAL_LENGTH):
            self.working_set.clear_tail()
            return self.dilate(self.scale, _FIRST_LENGTH if dilation.gained else _LOCAL_LENGTH)
        return endings.CONVERGED if dilation.conclusive else endings.UNPROVEN

    def rescale(self, scale: Tensor) -> None:
        """Before the first step, take the variables' scales `(d,)` from elsewhere."""
        self.scale = scale * (self.scale > 0)

    def trust_gradients(self) -> None:
        """Take it that no gradient is zero from a symmetry."""
        self.had_gradient = torch.ones_like(self.had_gradient)

    def restart(self, x: Tensor) -> Outcome | None:
        """Go on from `(d,)`, with no curvature."""
        self.x, self.solver, self.fresh_from = x, None, len(self.checks)
        self.working_set.clear_tail()
        return None
