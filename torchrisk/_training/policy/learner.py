"""`PolicyGradient`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._engines.episodes.episodic import plain_episodes
from ..._engines.stepped import plain_steps
from ..._engines.threads import one_thread
from ..._errors import InputError
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._result import Status
from ..._stage import Outcome
from ..._tensors import Array
from ..goal import Goal, risk_of
from ..learner import Learner, Task, Trainer
from .actor import Actor
from .advantage import Advantages
from .batch import Batch
from .exploring import Feedback, explored
from .schedule import NoiseSchedule

# For a trained controller, so many first batches only fit the critics and the noise.
_WARM_UP = 4
# With no budget, an update that brings a new lowest mean is the first share of the run, and
# another the second.
_GAINING = 1 / 2000
_IDLE = 1 / 100
# It gives up after this many episodes that all had one cost, in at least so many updates.
_MOST_ALIKE = 2000
_ALIKE_UPDATES = 20
# An update has about this many steps, from a number of episodes within these bounds. It has fewer
# if the budget would not allow so many updates.
_STEPS = 2048
_FEWEST_EPISODES = 6
_MOST_EPISODES = 512
_FEWEST_UPDATES = 30
# Each row of a batched environment gives it at least this many.
_SEGMENT = 32
_DIVERGED = Outcome(
    Status.STALLED,
    "The controller gave NaN, so PolicyGradient could not go on.",
    "Make its outputs finite for any observation.",
)
_NO_SIGNAL = Outcome(
    Status.STALLED,
    "Every episode had the same return, so PolicyGradient has nothing to learn from.",
    "Give a reward for coming nearer to the goal.",
)


@dataclass(frozen=True)
class PolicyGradient(Trainer):
    """Trains the controller of `Episodes` or of a `Rollout` on each step, with nothing to tune.

    Its updates shrink as its iterations or the budget run out, so it uses all of one.

    Attributes:
        max_iterations: The updates to make. None is as many as the budget allows, or else until
            the returns have levelled off.
        batch_size: The episodes of each update. None takes about 2,000 steps' worth, or from a
            batched environment at least 32 steps of each row.
    """

    _kind, _uses_gradients = "policy gradient", False

    def _check(self, problem: Problem) -> None:
        cost = problem.variables.cost
        if not (plain_episodes(cost) or ((steps := plain_steps(cost)) and steps.as_episodes())):
            raise InputError(
                "method has a PolicyGradient, which learns from the steps of control.Episodes or "
                "control.Rollout. Give one as the cost, with no forward or hook of your own, or "
                "use another method."
            )

    def _learner(self, task: Task, x: Tensor) -> "ActorCritic":
        if flaw := flaw_of(task):
            raise InputError(f"PolicyGradient cannot be used, since {flaw}")
        return ActorCritic(task, x, self.batch_size is None)


class ActorCritic(Learner):
    """The state of a `PolicyGradient`. Episodes that are under way are no part of it.

    Attributes:
        ticks: The steps that each row takes for an update. None is whole episodes.
        length, begun: The mean length of the latest episodes, and how many began in the last batch.
        lowest: The lowest that the mean cost has been.
        alike: How many episodes and updates there have been, if all had one cost. Otherwise None.
    """

    actor: Actor
    advantages: Advantages
    feedback: Feedback
    schedule: NoiseSchedule
    ticks: int | None
    length: float
    begun: int
    steps: int
    lowest: float
    alike: tuple[int, int] | None
    _running = 0
    _unlogged: Array = np.empty(0)

    def __init__(self, task: Task, x: Tensor, may_cut: bool) -> None:
        super().__init__(task, x)
        self.actor, self.advantages = Actor(task, x), Advantages(task)
        self.feedback, rows = Feedback(not self.actor.trained), self._together
        # A budget that cannot keep the rows busy is better spent on whole episodes.
        cuts = may_cut and 0 < rows <= task.evaluations / _FEWEST_UPDATES
        self.ticks = max(_SEGMENT, _STEPS // rows) if cuts else None
        self.length, self.begun, self.steps, self.alike = math.inf, 0, 0, (0, 0)
        self.lowest, self.schedule = math.inf, NoiseSchedule(task)

    def batch_size(self, goal: Goal) -> int:
        task = self._context
        if self.ticks:  # Those that do not begin cost nothing.
            return round(min(self._together + 2 * self.begun, task.evaluations / _FEWEST_UPDATES))
        n = min(max(_STEPS / self.length, _FEWEST_EPISODES), _MOST_EPISODES) * task.lanes
        allowed = task.evaluations if self._together else task.cost.profile.allowed
        fewest = 2 + 2 * len(task.problem.training.others)
        return round(max(min(max(n, self._together), allowed / _FEWEST_UPDATES), fewest))

    def step(self, batch: Sample, goal: Goal, progress: float) -> tuple[Array, dict[str, float]]:
        # 1. Episodes on fresh scenarios, with noise on the controller's outputs.
        task, actor = self._context, self.actor
        steps = explored(task, actor.x, batch, actor.scales, self.ticks, self.feedback.units)
        self.steps, self.begun = self.steps + 1, steps.begun
        self._running = int((~steps.acted).sum())
        if (ended := steps.terminated | steps.truncated).any():
            self.length = float(steps.time[ended].mean() + 1)
        if steps.means.isnan().any():
            self.outcome = _DIVERGED
            return goal.recent[:0], {}
        # A multiplier that is one update late swings between too much and nothing.
        goal.update((found := Batch(steps, task.lanes, batch.others)).outputs)
        with one_thread():
            scalars = self._learn(found, goal, progress)
        self.x = actor.x
        return found.outputs, scalars | self._take_stock(found.outputs, goal)

    @property
    def informs(self) -> bool:
        return True

    @property
    def unfinished(self) -> int:
        return self._running

    @property
    def _together(self) -> int:
        assert self._context.episodes is not None
        return self._context.episodes.together

    def _learn(self, batch: Batch, goal: Goal, progress: float) -> dict[str, float]:
        actor, change, counted = self.actor, 0.0, self.feedback.counted(batch.steps)
        # 2. The critics tell how much each step added to the risk and to the limits, and learn.
        losses = self.advantages.of(batch, goal)
        # 3. The clipped update, within a bound on the policy's change.
        if self.steps > (_WARM_UP if actor.trained else 1):
            pieces = batch.pieces(counted)
            change = actor.update(batch, pieces, losses, 1 - progress, self.feedback.paying)
            self.schedule.raise_if_stuck(actor, goal)
        elif actor.trained:
            self._warm_up(batch, goal)
        # 4. The scaling takes in the new observations.
        actor.rescale(batch.steps, first=self.steps == 1)
        self.schedule.follow(actor, goal)
        noise, rate = float(actor.scales.mean()), actor.rate * (1 - progress)
        figures = {"rate": rate, "policy_change": change, "noise": noise}
        return figures | {"discount": self.advantages.discount}

    def _warm_up(self, batch: Batch, goal: Goal) -> None:
        """Suit the noise to a trained controller. The first batch is too small for rare losses."""
        if self.steps == 1:
            self.actor.set_temperatures(batch.steps.means)
        elif self.steps < _WARM_UP:
            self.schedule.lower_if_costly(self.actor, self.x, batch.steps.totals[:, 0])
        else:
            self.schedule.begin(goal)

    def _take_stock(self, totals: Array, goal: Goal) -> dict[str, float]:
        """Of the episodes `(E, 1 + k)` that have ended. Gives their figures for TensorBoard."""
        if not (len(totals) and len(recent := self.advantages.utilities[0].recent)):
            return {}
        mean = float(recent.mean())
        self.age += _GAINING if mean < self.lowest else _IDLE
        varied = np.ptp(recent) or (totals != totals[0]).any() or mean != min(self.lowest, mean)
        self.lowest = min(mean, self.lowest)
        if self.alike is not None:
            self.alike = None if varied else (self.alike[0] + len(totals), self.alike[1] + 1)
        if self.alike and self.alike[0] >= _MOST_ALIKE and self.alike[1] >= _ALIKE_UPDATES:
            self.outcome = _NO_SIGNAL
        # The first few to end in a batched environment are the short ones.
        self._unlogged = costs = np.append(self._unlogged, totals[:, 0])
        if self.ticks and len(costs) < self._together:
            return {}
        self._unlogged = costs[:0]
        return {
            "episodes/return": -float(costs.mean()),
            "episodes/tail_return": -risk_of(goal.requested, recent),
            "episodes/length": self.length,
        }


def flaw_of(task: Task) -> str:
    """Why the controller's gradient cannot be followed, with the cure, or nothing."""
    problem = task.problem
    return task.policy.flaw(problem.variables.split(problem.start.to(task.cost.device)))
