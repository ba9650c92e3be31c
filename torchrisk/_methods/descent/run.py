"""When `Descent` widens its working set, restarts and ends."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._problem.problem import diverged
from ..._search.context import Context
from ..._search.objective import Point
from ..._search.stage import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Run, gain_scale
from ..._tensors import wide
from . import endings
from .dilation import Dilation, affordable
from .evidence import ahead, distance_of, reach_of, size_of
from .probe import probe
from .quasi_newton import QuasiNewton
from .strata import Strata
from .working_set import ROUNDING_ULPS, STEPS_PER_CHECK, WorkingSet

if TYPE_CHECKING:
    from .stage import Descent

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
FIRST_LENGTH, _LOCAL_LENGTH = 0.03, 3e-4
# Steps on kinks creep. A dilation takes over after this many, and so many for each variable.
_CREEPING, _CREEPING_PER_VARIABLE = 200, 3
# It looks ahead each time that it is this many times as far from the start.
_FAR = 4


class DescentRun(Run):
    """Decides what the steps are computed on, when to start afresh, and when to end.

    Attributes:
        solver: None before the first step and after a restart.
        placed: Whether the solver stands at `x`, scored on the working set's present sample.
        checks: The risk at each check since the working set last widened.
        fresh_from: The place in `checks` of the last restart.
        restarted_at: The risk at the last restart that a failing model caused.
        had_gradient: The variables `(d,)` that have had a gradient other than zero.
        warm: Whether its point is near enough to a minimum for the tail to stay about the same.
        probes: Whether to probe before it ends, which takes many passes.
        work: What its steps have taken.
        probe_restarts: How often a probe went lower after the gradient had failed.
        dilation: Takes the steps in the solver's place, to test a point where that has stopped.
        dilated_at: The step at which the last one ended.
        travelled: The distance from the start, in the variables' scales, when it last looked ahead.
    """

    _grows = True

    settings: "Descent"
    quick: bool
    warm: bool
    working_set: WorkingSet
    scale: Tensor
    solver: QuasiNewton | None
    placed: bool
    checks: list[float]
    fresh_from: int
    restarted_at: float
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
        settings: "Descent",
        context: Context,
        x: Tensor,
        *,
        quick: bool = False,
        warm: bool = False,
        probes: bool = True,
        iterations: int = 0,
    ) -> None:
        super().__init__(context, x)
        limited = bool(context.problem.limits and context.problem.limits.risks)
        self.settings, self.quick, self.warm, self.probes = settings, quick, warm or limited, probes
        self.working_set = (Strata if limited else WorkingSet)(
            context, shortcuts=settings.subsample
        )
        self.scale = context.problem.box.scale(x)
        self.solver, self.placed, self.checks = None, False, []
        self.restarted_at, self.travelled = math.inf, _FAR
        self.had_gradient = self.scale == 0
        self.iterations, self.work, self.dilation, self.dilated_at = (
            iterations,
            0.0,
            None,
            iterations,
        )
        self.unchecked = self.probe_restarts = self.fresh_from = 0

    def step(self) -> Report:
        report = self._dilate(self.dilation) if self.dilation else self._descend()
        if self.outcome is None and self.iterations >= self.settings.max_iterations:
            self.outcome = endings.out_of_steps(self.iterations)
        return report

    def _descend(self) -> Report:
        work = self._context.budget.work
        problem, solver, before = self._context.problem, self._placed_solver(), self.x
        slope = float(wide(problem.box.project_gradient(before, solver.gradient)).norm())
        negligible = self._negligible(solver.point.value)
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

    def allow_probes(self) -> None:
        """Go on from an end that was reached without them."""
        self.probes, self.outcome = True, None

    def recent_gain(self, checks: int) -> float:
        """The relative decrease over the last few checks. Infinite until there are that many."""
        if len(self.checks) <= checks:
            return math.inf
        gain, first = (
            self.checks[-1 - checks] - self.checks[-1],
            self._context.incumbent.start_value,
        )
        return gain / gain_scale(self.checks[-1], first) if gain > 0 else 0.0

    def _negligible(self, value: float) -> float:
        """The gain of a step that is as good as none, at that risk."""
        return self.settings.tolerance * abs(value) if self.quick else 0.0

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
        accepted, exact, overfitted = working.check(solver.point)
        if exact:
            solver.rescore(accepted)
        else:
            self.x, self.placed = accepted.x, False
        self.checks = [*self.checks, accepted.value]
        tolerance = self.settings.tolerance * (_SMOOTHED_LOOSENESS if working.band else 1)
        fresh = len(self.checks) - self.fresh_from
        window = max(_LEAST_WINDOW, fresh // _WINDOW_DIVISOR)
        slow = fresh > _LEAST_WINDOW and self.recent_gain(window) <= tolerance
        spent = exact and (stuck or slow)
        more = spent or overfitted or working.outgrown(self.work)
        if (more and working.grow()) or (spent and working.narrow_band()):
            self.placed, self.checks, self.fresh_from = False, [], 0
        elif spent:
            self.outcome = self._restart_or_end(solver)
        elif self._runs_away(accepted):
            self.outcome = self._after_divergence()
        elif exact and self._creeps:
            self._begin_dilation(self.scale, FIRST_LENGTH)

    def _runs_away(self, here: Point) -> bool:
        """Look ahead, and go on from there. On a cost of flat pieces, steps grow too slowly."""
        context, distance = self._context, distance_of(self._context, here.x)
        if not distance > _FAR * self.travelled or self.quick:
            return False
        self.travelled, found = distance, ahead(context, self.working_set.sample, here)
        if found is not None:
            self._restart(found[0])
        return found is not None and diverged(*found, context.problem.start)

    def _after_divergence(self) -> Outcome | None:
        """The steps have run away. That may be the fault of the scenarios that were left out."""
        incumbent = self._context.incumbent
        incumbent.consider(self.x)
        if incumbent.unbounded():
            return UNBOUNDED
        return (
            self._restart(incumbent.best.x)
            if self.working_set.drop_approximation()
            else endings.DIVERGED
        )

    def _restart_or_end(self, solver: QuasiNewton) -> Outcome | None:
        """The steps have no more to give. Restart from something that they missed, or end."""
        context, here = self._context, solver.point
        size = gain_scale(here.value, context.incumbent.start_value)
        rounding = ROUNDING_ULPS * context.problem.eps * abs(here.value)
        needed = max(self.settings.tolerance * size, rounding)
        if solver.model_failed and here.value < self.restarted_at - needed:
            self.restarted_at = here.value
            return self._restart(here.x)
        return self._end_of_steps(solver, size, needed)

    def _end_of_steps(self, solver: QuasiNewton, size: float, needed: float) -> Outcome | None:
        """Probe, unless a rough end will do. A gain of `needed`, in a risk of `size`, counts."""
        rough = self.quick or self._context.objective.provisional
        if not self.probes or (rough and solver.gradient.any()):
            return endings.STEPS_ENDED
        return self._probe(solver, size, needed)

    def _probe(self, solver: QuasiNewton, size: float, needed: float) -> Outcome | None:
        context, here, gradient = self._context, solver.point, solver.gradient
        found = probe(context, self.working_set.sample, here, gradient, self.scale, size)
        if found.value < (here.value - needed if here.value < math.inf else math.inf):
            self.probe_restarts += 1
            self.scale = found.scale
            self._restart(found.x)
            return endings.NO_GRADIENT if self.probe_restarts >= _MOST_PROBE_RESTARTS else None
        if here.value == math.inf:
            return NOT_FINITE
        if not self.had_gradient.all():
            # A gradient that was never anything but zero may come from a symmetry. Break it.
            move = _PERTURBATION * self.scale * context.random.normal(len(here.x))
            x = context.problem.box.reflect(here.x + move.masked_fill(self.had_gradient, 0))
            self.had_gradient = torch.ones_like(self.had_gradient)
            return self._restart(x)
        if found.flat or found.at_edge:
            return FLAT if found.flat else endings.DOMAIN_EDGE
        doubted = self.probe_restarts > _FEW_PROBE_RESTARTS and not gradient.any()
        if doubted or not gradient.any():
            return endings.NO_GRADIENT if doubted else endings.CONVERGED
        reach, few = reach_of(context, here.x, found.scale, gradient), self._can_dilate
        slope = float(wide(context.problem.box.project_gradient(here.x, gradient)).abs() @ reach)
        if slope <= (_LEVEL if few else _LEVEL_IF_MANY) * size_of(context, here.value):
            return endings.CONVERGED
        return self._begin_dilation(found.scale, FIRST_LENGTH) if few else endings.UNTESTED

    @property
    def _can_dilate(self) -> bool:
        return affordable(self._context)

    @property
    def _creeps(self) -> bool:
        """Whether so many steps on all the scenarios have been taken that a dilation is faster."""
        d, context = len(self.x), self._context
        long = self.iterations - self.dilated_at > _CREEPING + _CREEPING_PER_VARIABLE * d
        final = self.working_set.size == context.problem.training.size and not self.working_set.band
        return long and final and affordable(context, 1 / 2) and not self.quick

    def _begin_dilation(self, scale: Tensor, length: float) -> Outcome | None:
        point, gradient = self._context.objective.gradient(self.x, self.working_set.sample)
        reach = reach_of(self._context, self.x, scale, gradient)
        self.dilation = Dilation(self._context, point, gradient, reach, length)
        self.scale, self.placed = reach.to(self.scale).nan_to_num(), False
        return None

    def _reopen(self) -> None:
        """The risk has changed, so what was found of its minimum no longer holds."""
        self.placed, self.checks, self.fresh_from, self.outcome = False, [], 0, None
        self.restarted_at = math.inf
        if self.dilation:
            self.dilation = None
            self._restart(self.x)

    def _dilate(self, dilation: Dilation) -> Report:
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
            return self._begin_dilation(
                self.scale, FIRST_LENGTH if dilation.gained else _LOCAL_LENGTH
            )
        return endings.CONVERGED if dilation.conclusive else endings.UNPROVEN

    def _restart(self, x: Tensor) -> Outcome | None:
        self.x, self.solver, self.fresh_from = x, None, len(self.checks)
        self.working_set.clear_tail()
        return None
