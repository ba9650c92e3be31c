"""`StochasticDescent`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._engines.profile import GRADIENT_PRICE, Profile
from ..._errors import InputError, check_number
from ..._problem.sample import Sample
from ..._result import Status
from ..._risk.measures import LEAST_MASS, Expectation, RiskMeasure
from ..._stage import Outcome
from ..._tensors import Array, host
from ..goal import Goal
from ..learner import Learner, Task, Trainer
from ..untrained import looks_new
from .fallback import Fallback
from .gradient import Gradients, Slope, Weigh
from .horizon import Horizon, share_of
from .preconditioner import Preconditioner
from .rate import Rate
from .scales import scales, unsaturated

# The steps of a run that has no budget.
_STEPS = 1000
# A minibatch has the first number of scenarios at first. In the end it has at least the second,
# and the third in its tail.
_FIRST_SIZE = 32
_LAST_SIZE = 96
_TAIL_SIZE = 12.8
# The second holds only if `max_evaluations` allows so many steps of that size.
_AMPLE_STEPS = 1500
# Under a limit it has so many that fail, up to the second size, and at least one up to the third.
_FAILING = 4
_USUAL_LIMITED_SIZE = 256
_MOST_SIZE = 2048
# For a slow cost it has fewer, if the budget would not allow this many steps.
_FEWEST_STEPS = 100
# The line search runs at each of so many first steps, then ever more seldom, to one in so many.
_FIRST_SEARCHES = 8
_SEARCH_EVERY = 6
# After this many steps it is checked that they did not lead away from a good start.
_TRIAL = 24
# Two points are compared on at most so many minibatches. One must be better on each of so many
# parts of those, or a few scenarios of a rare tail could decide by chance.
_COMPARED = 8
_PARTS = 4
# Its points are averaged over about the last one in so many (Shamir and Zhang, 2013). The average
# is offered if a real tail makes gradients this many times larger.
_AVERAGED = 3
_SPIKY = 2.0
# It gives up after this many minibatches in a row without a gradient.
_MOST_IDLE = 50
_NO_GRADIENT = Outcome(
    Status.STALLED,
    "The gradient is zero or NaN on every minibatch, so StochasticDescent cannot move.",
    "Use the default method, which needs no gradient.",
)

# The goal `(K,)` of outputs `(K, n)`.
Values = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class StochasticDescent(Trainer):
    """Trains a network on fresh minibatches, with a line search in place of a learning rate.

    Its steps shrink to nothing as its iterations or the budget run out, so it uses all of one.

    Attributes:
        max_iterations: The steps to take. None is as many as the budget allows, or else 1000.
        batch_size: The scenarios of each step. None grows it until its tail has about a dozen.
        tighten: Whether to start on the mean, and move to the requested tail in time.
        horizon: About how many steps back a gradient reaches, in a `Rollout` or through `carry`.
            None leaves that to the search, and `math.inf` is the exact gradient.
    """

    _kind = "stochastic descent"

    tighten: bool = True
    horizon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None and not check_number("horizon", self.horizon) >= 1:
            raise InputError(f"horizon must be 1 or more steps, or None, got {self.horizon!r}.")

    def _learner(self, task: Task, x: Tensor) -> "Descender":
        if (self.horizon or math.inf) < math.inf and not task.cost.profile.length:
            raise InputError(
                "StochasticDescent has a horizon, but nothing marks the cost's state. Pass it "
                "through torchrisk.control.carry at each step, or use a Rollout."
            )
        return Descender(self, task, x)


def minibatch_size(task: Task, risk: RiskMeasure, tight: float) -> int:
    """That for a risk that is so far on its way from the mean, at 0, to this one, at 1."""
    profile, usual = task.cost.profile, min(task.evaluations / _AMPLE_STEPS, _LAST_SIZE)
    last = max(_TAIL_SIZE / max(risk.tail_mass(), LEAST_MASS), usual, _FIRST_SIZE)
    # Up to half of a pass's fixed price, more scenarios cost little.
    wanted = max(_FIRST_SIZE * (last / _FIRST_SIZE) ** tight, min(profile.overhead / 2, last))
    return _affordable(profile, wanted)


def _affordable(profile: Profile, wanted: float) -> int:
    n = min(wanted, max(profile.allowed / (GRADIENT_PRICE * _FEWEST_STEPS), 2))
    # A compiled block costs the same however full it is.
    return max(round(n / profile.block), 1) * profile.block if n >= profile.block else round(n)


class Descender(Learner):
    """The state of a `StochasticDescent`.

    Attributes:
        origin: The point `(d,)` that it began at, until its first steps have been checked.
        first: The point `(d,)` of its first step.
        average, averaged: The running mean `(d,)` of its points, over so many.
        scale: How far each variable `(d,)` may have to move.
        moving: Which `(d,)` have had a gradient. The others stay, as pruned weights must.
        tighten: Whether it is on its way from the mean.
        idle: Minibatches in a row that gave no gradient.
    """

    settings: StochasticDescent
    gradients: Gradients
    preconditioner: Preconditioner
    rate: Rate
    fallback: Fallback
    horizon: Horizon
    origin: Tensor | None
    first: Tensor
    average: Tensor
    averaged: int
    scale: Tensor
    moving: Tensor
    tighten: bool
    steps: int
    idle: int

    def __init__(self, settings: StochasticDescent, task: Task, x: Tensor) -> None:
        super().__init__(task, x)
        self.settings, self.origin, self.tighten = settings, x, settings.tighten
        self.gradients, self.horizon = Gradients(), Horizon(task.cost.profile, settings.horizon)
        # Under a short horizon, an untrained network often gets worse before it gets better.
        if self.horizon.short and looks_new(task.problem.variables, x):
            self.origin = None
        self._begin_at(unsaturated(task, x))
        self.first = self.x
        self.rate, self.fallback, self.steps, self.idle = Rate(), Fallback(self.x), 0, 0
        self.moving = torch.zeros_like(x, dtype=torch.bool)

    @property
    def candidate(self) -> Tensor:
        """A rare tail's last few pushes decide the present point, so its average is the better.

        That would hold points from when the limits were loose, though.
        """
        spiky = self.gradients.spikiness > _SPIKY
        return self.average if spiky and not self._context.problem.limits else self.x

    @property
    def advice(self) -> str:
        return self.horizon.advice(self.gradients.steepness, self.rate.centre)

    @property
    def unseen(self) -> float:
        return self.gradients.rare_share * (self.gradients.spikiness > _SPIKY)

    def batch_size(self, goal: Goal) -> int:
        aim = goal.duals.rarest
        limited = min(_FAILING / aim, max(_USUAL_LIMITED_SIZE, 1 / aim), _MOST_SIZE)
        return max(self._risk_rows(goal), _affordable(self._context.cost.profile, limited))

    def step(self, batch: Sample, goal: Goal, progress: float) -> tuple[Array, dict[str, float]]:
        # 1. The risk is on its way to the requested one.
        risk = goal.requested.softened(goal.tight if self.tighten else 1)
        rows, batch = self.settings.batch_size or self._risk_rows(goal), batch.under(risk)
        values, weigh = (partial(f, risk=risk, rows=rows) for f in (goal.values, goal.weights))
        # 2. Its gradient. The mean's weights are known beforehand, which spares a pass.
        plain = type(risk) is Expectation and not goal.limits
        known = weigh(self._context.cost.blank(batch.size)) if plain else None
        outputs, slope = self._gradient(batch, weigh, known, share_of(progress, self.steps))
        self.steps, self.idle, scalars = self.steps + 1, self.idle + 1, dict[str, float]()
        # 6. Back to a better point, if the steps have gone wrong.
        if self.horizon.saturates(slope.length if slope else 0, outputs[:, 0]):
            self.rate, self.fallback = Rate(), Fallback(self.first)
            self._begin_at(self.first)
        elif self.fallback.lost(
            self.x, outputs[:, 0], self.unseen, partial(self._better, goal, batch)
        ):
            self._go_back(self.fallback.x)
        elif self.origin is not None and self.steps >= _TRIAL:
            self._check_the_start(goal, batch, self.origin)
        elif slope is not None:
            self.idle, scalars = 0, self._move(batch, slope, values, progress)
        self.age, self.averaged = self.steps / _STEPS, self.averaged + 1
        self.average = self.average.lerp(self.x, min(_AVERAGED / self.averaged, 1))
        if self.idle >= min(_MOST_IDLE, self.settings.max_iterations or math.inf) > 1:
            self.outcome = _NO_GRADIENT
        return outputs, scalars

    def _gradient(
        self, batch: Sample, weigh: Weigh, known: Tensor | None, progress: float
    ) -> tuple[Array, Slope | None]:
        """As `Gradients.at`, over the horizon. Now and then a second minibatch adapts that."""
        task, x, used = self._context, self.x, self.horizon.steps

        def at(batch: Sample, horizon: float) -> tuple[Array, Slope | None]:
            with task.cost.fading(horizon):
                return self.gradients.at(task.cost, x, batch, weigh, known)

        def again(horizon: float, batch: Sample, slope: Slope) -> Tensor:
            if horizon == used:
                return slope.gradient
            with task.cost.fading(horizon):
                return task.cost.pull_back_again(x, batch)(slope.weights)

        outputs, slope = at(batch, used)
        if slope and progress >= self.horizon.due:
            other = task.stream.next(batch.size).under(batch.risk)
            if second := at(other, used)[1]:
                pairs = (batch, slope), (other, second)
                self.horizon.adapt(progress, lambda h: torch.stack([again(h, *p) for p in pairs]))
            if not self.steps and self.horizon.steps != used:
                return at(batch, self.horizon.steps)
        return outputs, slope

    def _move(
        self, batch: Sample, slope: Slope, values: Values, progress: float
    ) -> dict[str, float]:
        task, x, model, gradient = self._context, self.x, self.preconditioner, slope.gradient
        searching = (model.steps + 1) % min(
            1 + (model.steps + 1) // _FIRST_SEARCHES, _SEARCH_EVERY
        ) == 0
        self.scale = scales(task, x) if searching else self.scale
        self.moving = self.moving | (gradient != 0)
        scale = self.scale * self.moving
        if task.box.bounded:
            scale = scale.masked_fill(task.box.blocked(x, -gradient), 0)
        # 3. The preconditioner learns from it, in units of the variables' scales.
        divisor, usual = self.gradients.scaled(slope)
        self.horizon.watch(self.gradients.steepness, share_of(progress, self.steps))
        model.learn(gradient / divisor * (scale / self.scale.max()), usual)
        # 4. The line search.
        if searching:
            direction = scale * model.direction(momentum=False)
            self.rate.update(partial(self._along, batch, slope, values, direction))
        if self.horizon.short:
            self.rate.bound()
        # 5. The step, along the momentum. A rare tail's pushes are long, so all steps are shorter.
        spikiness = self.gradients.spikiness
        rate = self.rate.after(self.steps) * (1 - progress) / spikiness
        direction = model.direction(momentum=True, most=spikiness)
        self.x = task.confined(torch.addcmul(x, scale, direction, value=-rate))
        return self.horizon.figures() | {
            "rate": rate,
            "step_size": float(self.x.dist(x)),
            "projected_gradient": slope.length,
        }

    def _along(
        self, batch: Sample, slope: Slope, values: Values, direction: Tensor, steps: Array
    ) -> Array:
        """The goal `(1 + T,)` here, and after steps `(T,)` against a direction `(d,)`."""
        task, rows = self._context, torch.from_numpy(slope.rows)
        trials = task.box.project(torch.stack([self.x.sub(direction, alpha=s) for s in steps]))
        # Only the scenarios that gave the gradient move, and only they need be run.
        outputs = slope.outputs.expand(1 + len(steps), *slope.outputs.shape).clone()
        if task.cost.profile.separable:
            outputs[1:, rows] = task.cost.costs(trials, batch.rows(rows))
        else:
            outputs[1:, rows] = task.cost.costs(trials, batch)[:, rows]
        return np.nan_to_num(host(values(outputs)), nan=math.inf, posinf=math.inf, neginf=math.inf)

    def _risk_rows(self, goal: Goal) -> int:
        tight = goal.tight if self.tighten else 1
        return minibatch_size(self._context, goal.requested, tight)

    def _both(self, earlier: Tensor, batch: Sample) -> Tensor:
        """The outputs `(2, n)` of an earlier point `(d,)` and of this one, on new scenarios."""
        task = self._context
        n = _PARTS if task.cost.profile.slow or task.problem.limits else _COMPARED
        sample = task.stream.next(min(n * batch.size, _MOST_SIZE))
        return task.cost.costs(torch.stack([earlier, self.x]), sample)

    def _better(self, goal: Goal, batch: Sample, earlier: Tensor) -> bool:
        outputs = self._both(earlier, batch)
        parts = (outputs[:, i::_PARTS] for i in range(_PARTS))
        then, now = torch.stack([goal.values(part, batch.risk, part.shape[1]) for part in parts], 1)
        now = now.nan_to_num(math.inf, math.inf)
        if _is_traded(goal, outputs):
            return False
        return bool((then + self.unseen < now).all() or then.max() < now.max() == math.inf)

    def _check_the_start(self, goal: Goal, batch: Sample, origin: Tensor) -> None:
        """A network that was good already has only lost by steps this long, or on the mean."""
        outputs, self.origin = self._both(origin, batch), None
        values = partial(goal.values, outputs, rows=outputs.shape[1])
        then, now = (values(goal.requested) + values(Expectation())).tolist()
        if then + 2 * self.unseen < now and not _is_traded(goal, outputs):
            self.tighten, self.fallback = False, Fallback(origin)
            self.horizon.end()
            self._go_back(origin)

    def _go_back(self, x: Tensor) -> None:
        self.rate.cool()
        self._begin_at(x)

    def _begin_at(self, x: Tensor) -> None:
        self.gradients.forget()
        self.x, self.scale = x, scales(self._context, x)
        self.preconditioner = Preconditioner(self._context, x)
        self.average, self.averaged = x, 0


def _is_traded(goal: Goal, outputs: Tensor) -> bool:
    """Whether the later of two points' outputs `(2, n)` has a lower cost, or lower pulls.

    It is then for the multipliers to lead back, and not for shorter steps.
    """
    if not goal.limits:
        return False
    outputs = outputs.reshape(*outputs.shape[:2], -1)
    then, now = torch.stack([outputs[..., 0].mean(1), goal.duals.pulls(outputs).sum(1)], 1)
    return bool((now < then).any() and now.isfinite().all())
