"""`StochasticDescent`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._errors import check_count
from ..._problem.problem import diverged
from ..._result import Status
from ..._risk.measures import Expectation
from ..._search.context import Context
from ..._search.stage import NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Stage
from ..contender import Contender
from ..tightening import tightened
from .fallback import Fallback
from .gradient import Gradients, Slope
from .preconditioner import Preconditioner
from .rate import Rate
from .scales import scales, unsaturated

# The steps of a run that has no budget.
_STEPS = 1000
# The risk is the requested one from this share of the run on.
_TIGHT_AT = 0.7
# The line search runs at each of so many first steps, then ever more seldom, to one in so many.
_FIRST_SEARCHES, _SEARCH_EVERY = 8, 6
# After this many steps it is checked that they did not lead away from a good start.
_TRIAL = 24
# It gives up after this many minibatches in a row without a gradient.
_MOST_IDLE = 50
# With fewer variables than this, the quasi-Newton descent is soon done.
_LEAST_VARIABLES = 50
# It is also ahead unless there is time for so many steps, on a small network and on a large one.
_STEPS_IF_SMALL, _STEPS_IF_LARGE, _LARGE = 500, 50, 1000
_NO_GRADIENT = Outcome(
    Status.STALLED,
    "The gradient is zero or NaN on every minibatch, so StochasticDescent cannot move.",
    "Use the default method, which needs no gradient.",
)


@dataclass(frozen=True)
class StochasticDescent(Stage):
    """Trains a network on fresh minibatches, with a line search in place of a learning rate.

    Its steps shrink to nothing as its iterations or the budget run out, so it uses all of one.

    Attributes:
        max_iterations: The steps to take. None is as many as the budget allows, or else 1000.
        batch_size: The scenarios of each step. None grows it until its tail has about a dozen.
        tighten: Whether to start on the mean, and move to the requested tail in time.
    """

    _kind = "stochastic descent"

    max_iterations: int | None = None
    batch_size: int | None = None
    tighten: bool = True

    def __post_init__(self) -> None:
        for name in ("max_iterations", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _start(self, context: Context, x: Tensor) -> "StochasticRun":
        return StochasticRun(self, context, x)


class StochasticRun(Contender):
    """The state of a `StochasticDescent`.

    Attributes:
        origin: The point `(d,)` that it began at, until its first steps have been checked.
        tighten: Whether it is on its way from the mean.
        idle: Minibatches in a row that gave no gradient.
        begun_at: The budget's progress when it began.
    """

    opens = True

    settings: StochasticDescent
    gradients: Gradients
    preconditioner: Preconditioner
    rate: Rate
    fallback: Fallback
    origin: Tensor | None
    tighten: bool
    steps: int
    idle: int
    begun_at: float

    def __init__(self, settings: StochasticDescent, context: Context, x: Tensor) -> None:
        super().__init__(context, x)
        self.settings, self.origin, self.tighten = settings, x, settings.tighten
        self.begun_at = context.budget.progress
        self._begin_at(unsaturated(context, x))
        self.rate, self.fallback, self.steps, self.idle = Rate(), Fallback(self.x), 0, 0

    @classmethod
    def enter(cls, context: Context, x: Tensor, attempt: int, patient: bool) -> "StochasticRun":
        return cls(StochasticDescent(), context, x)

    @classmethod
    def suits(cls, context: Context) -> bool:
        """A network, with a budget to plan for and more scenarios than a minibatch holds."""
        problem, scenarios, d = context.problem, context.scenarios, len(context.problem.start)
        network = problem.variables.is_a_network and d >= _LEAST_VARIABLES
        if not (super().suits(context) and network and context.budget.limited) or problem.limits:
            return False
        n = scenarios.batch_for_gradient(1)
        # Compiling may have taken much of the time.
        steps = scenarios.gradients_in_time(n) * (1 - context.budget.progress)
        needed = _STEPS_IF_LARGE if d >= _LARGE else _STEPS_IF_SMALL
        return steps >= needed and scenarios.plenty(n)

    def positions(self) -> list[Position]:
        return [Position(self.settings._kind, self.x, self.steps)]

    def step(self) -> Report:
        context, progress = self._context, self._progress()
        # 1. A fresh minibatch, under a risk that is on its way to the requested one.
        tight = min(progress / _TIGHT_AT, 1) if self.tighten else 1
        size = self.settings.batch_size or context.scenarios.batch_for_gradient(tight)
        sample = context.scenarios.fresh(size, tightened(context.problem.training.risk, tight))
        # 2. Its gradient.
        costs, slope = self.gradients.at(context, self.x, sample)
        self.steps, self.idle, scalars = self.steps + 1, self.idle + 1, {"scenarios": float(size)}
        # 6. Back to a better point, if the steps have gone wrong.
        if self.fallback.lost(context, self.x, costs, sample.risk):
            self._go_back(self.fallback.x)
        elif self.origin is not None and self.steps >= _TRIAL:
            self._check_the_start(self.origin)
        elif slope is not None:
            self.idle, scalars = 0, scalars | self._move(slope, progress)
        self.outcome = self._ending()
        return Report("StochasticDescent", scalars)

    @property
    def _most_steps(self) -> float:
        unlimited = math.inf if self._context.budget.limited else _STEPS
        return self.settings.max_iterations or unlimited

    def _progress(self) -> float:
        gone = (self._context.budget.progress - self.begun_at) / max(1 - self.begun_at, 1e-9)
        return max(gone, self.steps / self._most_steps)

    def _move(self, slope: Slope, progress: float) -> dict[str, float]:
        context, x, length = self._context, self.x, slope.length
        box, variables, model = context.problem.box, context.problem.variables, self.preconditioner
        # 3. The preconditioner learns from it, in units of the variables' scales.
        scale = scales(context, x)
        scale = scale.masked_fill(box.blocked(x, -slope.gradient), 0) if box.bounded else scale
        relative = (scale / scale.max()).nan_to_num(0)  # Its squares must not overflow.
        model.learn(variables, self.gradients.clipped(slope) * relative)
        # 4. The line search.
        if model.steps % min(1 + model.steps // _FIRST_SEARCHES, _SEARCH_EVERY) == 0:
            self.rate.update(context, x, slope, -scale * model.direction(variables, momentum=False))
        # 5. The step, along the momentum.
        rate = self.rate.after(self.steps) * (1 - progress)
        self.x = box.project(x - rate * scale * model.direction(variables, momentum=True))
        return {"rate": rate, "step_size": float((self.x - x).norm()), "projected_gradient": length}

    def _check_the_start(self, origin: Tensor) -> None:
        """A network that was good already has only lost by steps this long, or on the mean."""
        context, points = self._context, torch.stack([origin, self.x])
        sample = context.scenarios.screening()
        costs = context.objective.costs(points, sample)
        risks = context.objective.risks
        then, now = risks(points, costs, sample) + risks(points, costs, sample.under(Expectation()))
        self.origin = None
        if then < now:
            self.tighten, self.fallback = False, Fallback(origin)
            self._go_back(origin)

    def _go_back(self, x: Tensor) -> None:
        self.rate.cool()
        self._begin_at(x)

    def _begin_at(self, x: Tensor) -> None:
        context, self.x, self.gradients = self._context, x, Gradients()
        self.preconditioner = Preconditioner(
            context.problem.variables, x, context.profile.input_sizes
        )

    def _ending(self) -> Outcome | None:
        context = self._context
        if diverged(self.x, context.incumbent.best.value, context.problem.start):
            context.incumbent.consider(self.x)
            if context.incumbent.unbounded():
                return UNBOUNDED
        if self.idle >= min(_MOST_IDLE, self._most_steps) > 1:
            return NOT_FINITE if context.incumbent.best.value == math.inf else _NO_GRADIENT
        if self.steps < self._most_steps:
            return None
        message = f"StochasticDescent took its {self.steps} steps."
        return Outcome(Status.MAX_ITERATIONS, message, "To go on for longer, give a time_limit.")
