"""The default search of predictive control: a quick descent, and the checks on where it ends."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._methods.descent import endings
from .._methods.descent.dilation import affordable
from .._methods.descent.quasi_newton import QuasiNewton
from .._methods.descent.run import FIRST_LENGTH, DescentRun
from .._methods.descent.stage import Descent
from .._search.context import Context
from .._search.objective import Point
from .._search.stage import Outcome, Report, Stage
from .._tensors import wide
from . import _alternatives as alternatives

# A warm start needs a few dozen steps, and a full check a few hundred.
_ITERATIONS = 600
# Steps end at gains of this many tolerances, unless a full check or multipliers rest on them.
_ROUGH = 5
# A full check has found a quick end wrong if it gains more than this fraction of the risk.
_WRONG = 0.005
# A right one vouches for slopes up to this many times as steep, and for ever more steps, up to
# the second number.
_STEEPER, _LONGEST_WAIT = 4, 255
# A full check takes about this many times as long as the descent before it.
_CHECK_LENGTH = 8
# Where a dilation would take too long, slopes under this are put down to the risk's own kinks.
_MILD = 5
# The last changes of gradient, which show any kink that the steps ended on.
_RECENT = 4
# The most times that a solve starts again from another plan, and the relative gain for that.
_MOST_JUMPS, _WORTH_A_JUMP = 3, 2e-3
# A risk near zero is measured against this fraction of the largest that a plan has had.
_LEAST_SIZE = 1e-4
# Actions whose measured scales are within this factor of the assumed ones keep those.
_MISJUDGED = 10


@dataclass
class Experience:
    """What the solves of earlier steps have shown.

    Attributes:
        scales: For each action `(nu,)`, how far it moves before the risk notices, if that is not
            what its bounds suggest.
        steepness: The highest at which a quick end was found right.
        largest: The largest size of a checked plan's risk.
        wait, interval: The steps until the next check, and between the last two.
        cut_short: Whether the last solve had not ended when its time ran out.
    """

    scales: Tensor | None = None
    steepness: float = 0.0
    largest: float = 0.0
    wait: int = 0
    interval: int = 0
    cut_short: bool = False

    def reached(self, outcome: Outcome | None) -> None:
        """Take how far the solve has come, since its time may run out in any pass."""
        self.cut_short = outcome is None

    def trusts(self, steepness: float, *, hurried: bool) -> bool:
        """Whether a quick end at that steepness can do without a full check."""
        self.wait -= 1
        return steepness < _STEEPER * self.steepness and (self.wait >= 0 or hurried)

    def record(self, steepness: float, risk: float, *, right: bool) -> None:
        """Take a full check's finding."""
        self.largest = max(self.largest, abs(risk) if right else 0)
        self.steepness = max(self.steepness, steepness) if right else 0.0
        self.wait = self.interval = min(2 * self.interval + 1, _LONGEST_WAIT) if right else 0

    def rescale(self, measured: Tensor, assumed: Tensor) -> None:
        """Take the scales `(horizon, nu)` that a probe has measured."""
        ratios = (measured / assumed).nanmedian(0).values.nan_to_num(1)
        misjudged = ratios.max() > _MISJUDGED * ratios.min()
        self.scales = measured.median(0).values if misjudged else None


@dataclass(frozen=True)
class Replan(Stage):
    """The settings of one step's search.

    Attributes:
        fallbacks: Plans `(K, horizon, nu)` that are always worth a look.
    """

    _kind = "replan"

    tolerance: float
    experience: Experience
    fallbacks: Tensor
    compiled: bool

    def _start(self, context: Context, x: Tensor) -> "ReplanRun":
        return ReplanRun(self, context, x)


class ReplanRun(DescentRun):
    """Once its steps gain little, it tries other plans, and now and then checks as `Descent` does.

    That check takes hundreds of passes. So it is made where the slopes are steeper than any at
    which a quick end has been found right, and otherwise ever more seldom.

    After a solve that was cut short, it tries the other plans first, as it may not get to its end.
    """

    def __init__(self, stage: Replan, context: Context, x: Tensor) -> None:
        settings = Descent(_ITERATIONS, stage.tolerance, subsample=False)
        super().__init__(settings, context, x, quick=True)
        self._stage, self._shape = stage, stage.fallbacks.shape[1:]
        self._assumed, self._jumps = self.scale, 0
        # The risk and the steepness at the quick end that is being checked.
        self._checked: tuple[float, float] | None = None
        experience = stage.experience
        if experience.scales is not None:
            self.scale = experience.scales.repeat(self._shape[0]) * (self.scale > 0)
        self._late = experience.cut_short and context.budget.clock.limited
        experience.reached(None)

    def step(self) -> Report:
        experience = self._stage.experience
        if self._late:
            self._late, (other, _) = False, self._better_plan(self._context.incumbent.best)
            self.x = self.x if other is None else other
        report = super().step()
        experience.reached(self.outcome)
        if self.outcome and self._checked:
            (before, steepness), self._checked = self._checked, None
            if self.outcome == endings.UNTESTED and steepness < _MILD:
                self.outcome = endings.CONVERGED
            after = self._context.incumbent.best.value
            right = before - after <= _WRONG * self._size(after)
            experience.record(steepness, after, right=right and self.outcome == endings.CONVERGED)
        return report

    def reweigh(self) -> None:
        super().reweigh()
        self._checked = None
        self._stage.experience.reached(None)

    @property
    def _can_dilate(self) -> bool:
        return affordable(self._context, fast=self._stage.compiled)

    def _negligible(self, value: float) -> float:
        exact = self._checked or self._context.objective.penalty
        return self.settings.tolerance * self._size(value) * (1 if exact else _ROUGH)

    def _size(self, value: float) -> float:
        return max(abs(value), _LEAST_SIZE * self._stage.experience.largest)

    def _end_of_steps(self, solver: QuasiNewton, size: float, needed: float) -> Outcome | None:
        context, here = self._context, solver.point
        if self._checked is None:
            if context.objective.provisional and solver.gradient.any():
                return endings.STEPS_ENDED
            other, downhill = self._better_plan(here, solver.gradient)
            if other is not None and not downhill:
                return self._restart(other)
            steepness, clock = self._steepness(solver), context.budget.clock
            hurried = clock.left < _CHECK_LENGTH * clock.seconds
            if other is None and self._stage.experience.trusts(steepness, hurried=hurried):
                return endings.STEPS_ENDED
            self._checked = here.value, steepness
            if here.value < math.inf:
                # An unstable plant's start is so high that any risk would be next to nothing.
                fall = min(context.incumbent.start_value - here.value, 1)
                context.incumbent.rebase(max(fall, abs(here.value), self._stage.experience.largest))
            # The other plans have broken any symmetry.
            self.had_gradient = torch.ones_like(self.had_gradient)
            # A probe is one large batch, which would overrun.
            if hurried and other is None and steepness > 0 and self._can_dilate:
                return self._begin_dilation(self.scale, FIRST_LENGTH)
        restarts, outcome = self.probe_restarts, self._probe(solver, size, needed)
        if self.probe_restarts > restarts:
            self._stage.experience.rescale(
                *(s.view(self._shape) for s in (self.scale, self._assumed))
            )
        return outcome

    def _better_plan(
        self, here: Point, gradient: Tensor | None = None
    ) -> tuple[Tensor | None, bool]:
        """A clearly lower point `(d,)` if one is found, and whether it lay down the gradient."""
        if self._jumps >= _MOST_JUMPS:
            return None, False
        context, problem, x = self._context, self._context.problem, here.x.view(self._shape)
        sample = alternatives.few_scenarios(problem.training, here.costs)
        size = self._size(here.value) if here.value < math.inf else 0.0
        steps = x[None][:0]
        if gradient is not None:
            gradient = problem.box.project_gradient(here.x, gradient).view(self._shape)
            steps = alternatives.down_each_action(x, gradient, size)
        others = alternatives.around(x, self.scale.view(self._shape), sample.size, context.random)
        plans = torch.cat([x[None], steps, self._stage.fallbacks, others]).flatten(1)
        plans = problem.box.project(plans)
        values = context.objective.values(plans, sample)
        best, needed = int(np.argmin(values)), _WORTH_A_JUMP * size
        if not values[best] < values[0] - needed:
            return None, False
        point = context.incumbent.consider(plans[best].clone())
        if not point.value < here.value - needed:
            return None, False
        self._jumps += 1
        return point.x, best <= len(steps)

    def _steepness(self, solver: QuasiNewton) -> float:
        """What the steepest recent slope would change the risk by over the scales, relatively."""
        context, point = self._context, solver.point
        gradient = wide(context.problem.box.project_gradient(point.x, solver.gradient))
        slopes = torch.cat([gradient[None], solver.curvature.changes[-_RECENT:]])
        steepest = float((slopes * self.scale).norm(dim=1).max())
        size = self._size(point.value)
        return steepest / size if steepest > 0 and 0 < size < math.inf else math.nan
