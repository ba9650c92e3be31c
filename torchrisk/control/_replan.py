"""The default search of predictive control: a quick descent, and the checks on where it ends."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._methods.descent import endings
from .._methods.descent.quasi_newton import QuasiNewton
from .._methods.descent.stage import Descent, DescentRun, Stopping
from .._problem.point import Point
from .._search.context import Context
from .._search.stage import Solver
from .._stage import Outcome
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
class Replan(Solver):
    """The settings of one step's search.

    Attributes:
        fallbacks: Plans `(K, horizon, nu)` that are always worth a look.
    """

    _kind = "replan"

    tolerance: float
    experience: Experience
    fallbacks: Tensor
    compiled: bool

    def _start(self, context: Context, x: Tensor) -> DescentRun:
        settings, stopping = (
            Descent(_ITERATIONS, self.tolerance, subsample=False),
            _Checks(self, context, x),
        )
        run = DescentRun(settings, context, x, quick=True, stopping=stopping)
        stopping.begin(run)
        return run


class _Checks(Stopping):
    """Once the steps gain little, it tries other plans, and now and then checks as `Descent` does.

    That check takes hundreds of passes. So it is made where the slopes are steeper than any at
    which a quick end has been found right, and otherwise ever more seldom.
    """

    def __init__(self, stage: Replan, context: Context, x: Tensor) -> None:
        self._context, self._experience, self.fast = context, stage.experience, stage.compiled
        self._fallbacks, self._shape = stage.fallbacks, stage.fallbacks.shape[1:]
        self._assumed, self._jumps = context.problem.box.scale(x), 0
        # The risk and the steepness at the quick end that is being checked.
        self._checked: tuple[float, float] | None = None

    def begin(self, run: DescentRun) -> None:
        """After a solve that was cut short, try the other plans first: this one may be too."""
        context, experience = self._context, self._experience
        if experience.scales is not None:
            run.rescale(experience.scales.repeat(self._shape[0]))
        late = experience.cut_short and context.budget.clock.limited
        experience.reached(None)
        if late and (other := self._better_plan(run, context.incumbent.best)[0]) is not None:
            run.restart(other)

    def stepped(self, outcome: Outcome | None) -> Outcome | None:
        self._experience.reached(outcome)
        if outcome and self._checked:
            (before, steepness), self._checked = self._checked, None
            if outcome == endings.UNTESTED and steepness < _MILD:
                outcome = endings.CONVERGED
            after = self._context.incumbent.best.value
            right = before - after <= _WRONG * self._size(after)
            self._experience.record(steepness, after, right=right and outcome == endings.CONVERGED)
        return outcome

    def reweighed(self) -> None:
        self._checked = None
        self._experience.reached(None)

    def negligible(self, run: DescentRun, value: float) -> float:
        exact = self._checked or self._context.objective.penalty
        return run.settings.tolerance * self._size(value) * (1 if exact else _ROUGH)

    def settle(self, run: DescentRun, solver: QuasiNewton, size: float) -> Outcome | None:
        context, here, experience = self._context, solver.point, self._experience
        if self._checked is None:
            if context.objective.provisional and solver.gradient.any():
                return endings.STEPS_ENDED
            other, downhill = self._better_plan(run, here, solver.gradient)
            if other is not None and not downhill:
                return run.restart(other)
            steepness, clock = self._steepness(solver, run.scale), context.budget.clock
            hurried = clock.left < _CHECK_LENGTH * clock.seconds
            if other is None and experience.trusts(steepness, hurried=hurried):
                return endings.STEPS_ENDED
            self._checked = here.value, steepness
            if here.value < math.inf:
                # An unstable plant's start is so high that any risk would be next to nothing.
                fall = min(context.incumbent.start_value - here.value, 1)
                context.incumbent.rebase(max(fall, abs(here.value), experience.largest))
            run.trust_gradients()  # The other plans have broken any symmetry.
            # A probe is one large batch, which would overrun.
            if hurried and other is None and steepness > 0 and run.can_dilate:
                return run.dilate(run.scale)
        restarts, outcome = run.probe_restarts, run.probe(solver, size)
        if run.probe_restarts > restarts:
            experience.rescale(run.scale.view(self._shape), self._assumed.view(self._shape))
        return outcome

    def _size(self, value: float) -> float:
        return max(abs(value), _LEAST_SIZE * self._experience.largest)

    def _better_plan(
        self, run: DescentRun, here: Point, gradient: Tensor | None = None
    ) -> tuple[Tensor | None, bool]:
        """A clearly lower point `(d,)` if one is found, and whether it lay down the gradient."""
        if self._jumps >= _MOST_JUMPS:
            return None, False
        context, problem, x = self._context, self._context.problem, here.x.view(self._shape)
        sample = context.scenarios.spanning(alternatives.SCENARIOS, here.costs)
        size = self._size(here.value) if here.value < math.inf else 0.0
        steps = x[None][:0]
        if gradient is not None:
            gradient = problem.box.project_gradient(here.x, gradient).view(self._shape)
            steps = alternatives.down_each_action(x, gradient, size)
        others = alternatives.around(x, run.scale.view(self._shape), sample.size, context.random)
        plans = torch.cat([x[None], steps, self._fallbacks, others]).flatten(1)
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

    def _steepness(self, solver: QuasiNewton, scale: Tensor) -> float:
        """What the steepest recent slope would change the risk by over the scales, relatively."""
        context, point = self._context, solver.point
        gradient = wide(context.problem.box.project_gradient(point.x, solver.gradient))
        slopes = torch.cat([gradient[None], solver.curvature.changes[-_RECENT:]])
        steepest = float((slopes * scale).norm(dim=1).max())
        size = self._size(point.value)
        return steepest / size if steepest > 0 and 0 < size < math.inf else math.nan
