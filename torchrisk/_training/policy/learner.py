"""`PolicyGradient`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._engines.episodes.episodic import plain_episodes
from ..._engines.episodes.noise import Exploration
from ..._engines.threads import one_thread
from ..._errors import InputError
from ..._problem.outputs import column
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._result import Status
from ..._stage import Outcome
from ..._tensors import Array, host
from ..goal import Goal, risk_of
from ..learner import Learner, Task, Trainer
from .actor import Actor
from .advantage import RiskAdvantages
from .batch import Batch, Pieces
from .critic import Critic
from .running import Running

# For a trained controller, so many first batches only fit the critic and the noise.
_WARM_UP = 4
# Under limits the noise loses this share by the end, since it is the controller without it that is
# to keep them. Otherwise that would only end its learning sooner.
_FADED = 0.7
# Rewards are discounted over about this many steps.
_HORIZON = 100
# Half of an untrained controller's episodes explore by feedback, for the first number of batches,
# and for the second after any that beat the others by the third multiple of their spread.
_FEEDBACK_TRIAL = 4
_FEEDBACK_KEPT = 12
_DISCOVERY = 10
# With no budget, an update that brings a new lowest mean is the first share of the run, and
# another the second.
_GAINING = 1 / 2000
_IDLE = 1 / 100
# It gives up after this many episodes that all had one cost.
_MOST_ALIKE = 2000
# An update has about this many steps, from a number of episodes within these bounds. It has fewer
# if the budget would not allow so many updates.
_STEPS = 2048
_FEWEST_EPISODES = 6
_MOST_EPISODES = 512
_FEWEST_UPDATES = 30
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
    """Trains the controller of `Episodes` on each of their steps, with nothing to tune.

    Its updates shrink as its iterations or the budget run out, so it uses all of one.

    Attributes:
        max_iterations: The updates to make. None is as many as the budget allows, or else until
            the returns have levelled off.
        batch_size: The episodes of each update. None takes about 2,000 steps' worth.
    """

    _kind, _uses_gradients = "policy gradient", False

    def _check(self, problem: Problem) -> None:
        if plain_episodes(problem.variables.cost) is None:
            raise InputError(
                "method has a PolicyGradient, which learns from the steps of control.Episodes. "
                "Give an Episodes as the cost, with no forward or hook of your own, or use "
                "another method."
            )

    def _learner(self, task: Task, x: Tensor) -> "ActorCritic":
        if flaw := flaw_of(task):
            raise InputError(f"PolicyGradient cannot be used, since {flaw}")
        return ActorCritic(task, x)


class ActorCritic(Learner):
    """The state of a `PolicyGradient`.

    Attributes:
        critic, observations: None until the first batch. The second scales the feedback noise.
        patience, discovered: The batches that that noise has left, and whether it has paid.
        length: The mean of the last batch's episodes.
        lowest: The lowest that the mean has been.
        tolerated: The most that noise may raise a trained controller's median cost to.
        alike: How many episodes there have been, if all had one cost. Otherwise -1.
    """

    actor: Actor
    advantages: RiskAdvantages
    critic: Critic | None
    observations: Running | None
    patience: int
    discovered: bool
    length: float
    steps: int
    lowest: float
    tolerated: float
    alike: int

    def __init__(self, task: Task, x: Tensor) -> None:
        super().__init__(task, x)
        limits = task.problem.limits
        sizes = (len(limits.outputs), len(limits.risks)) if limits else (1, 0)
        self.actor, self.advantages = Actor(task, x), RiskAdvantages(*sizes)
        self.critic = self.observations = None
        self.patience, self.discovered = 0 if self.actor.trained else _FEEDBACK_TRIAL, False
        self.length, self.steps, self.lowest, self.alike = math.inf, 0, math.inf, 0
        self.tolerated = math.inf

    def batch_size(self, goal: Goal) -> int:
        task = self._context
        n = min(max(_STEPS / self.length, _FEWEST_EPISODES), _MOST_EPISODES) * task.lanes
        return round(min(n, max(task.cost.profile.allowed / _FEWEST_UPDATES, 2)))

    def step(self, batch: Sample, goal: Goal, progress: float) -> tuple[Array, dict[str, float]]:
        # 1. Episodes on fresh scenarios, with noise on the controller's outputs.
        episodes = self._explore(batch)
        self.steps, self.length = self.steps + 1, float(episodes.steps.lengths.mean())
        if not np.isfinite(episodes.steps.values[:, 0]).all():
            self.outcome = _DIVERGED
            return goal.recent[:0], {}
        with one_thread():
            scalars = self._learn(episodes, goal, progress)
        self.x = self.actor.x
        self._take_stock(episodes)
        return episodes.totals, scalars | self._figures(episodes, goal)

    def _explore(self, batch: Sample) -> Batch:
        task, seen, actor = self._context, self.observations, self.actor
        assert task.episodes is not None
        feedback = np.stack([seen.mean, seen.scale]) if seen and self.patience else None
        noise = Exploration(actor.scales, task.random.seed(), feedback=feedback)
        task.cost.pay(batch.size)
        return Batch(*task.episodes.run(actor.x, batch, noise), self.x)

    def _learn(self, batch: Batch, goal: Goal, progress: float) -> dict[str, float]:
        actor, pieces, change = self.actor, self.actor.pieces(batch), 0.0
        features = batch.features(pieces)
        # 2. The critic tells how much each step added to its episode's cost, and learns.
        self.critic = self.critic or Critic(self._context, features, batch.totals.shape[1], self.x)
        judged = self.critic.judge(batch, features, 1 - 1 / _HORIZON, 1 - progress / 2)
        # 3. That becomes how much it added to the risk, and to those that are limited.
        fading = (1 - _FADED * progress**2) / (1 - _FADED * (progress - goal.pace) ** 2)
        self.advantages.take(batch.totals, goal)
        losses = self.advantages.of(batch, goal, *judged) * self._counted(batch)[batch.episode]
        # 4. The clipped update, within a bound on the policy's change.
        if self.steps > (_WARM_UP if actor.trained else 1):
            change = actor.update(
                batch,
                pieces,
                losses,
                1 - progress,
                hold_noise=self.discovered and self.patience > 0,
            )
        elif actor.trained:
            self._suit_the_noise(batch, pieces)
        # 5. The scaling takes in the new observations.
        actor.rescale(batch, pieces, first=self.steps == 1)
        if self._context.problem.limits:
            actor.quieten(fading)
        elif not actor.trained:
            # Left to itself it falls early in a long run, which then ends in a poor optimum.
            actor.keep_noise(1 - progress)
        return {
            "rate": actor.rate * (1 - progress),
            "policy_change": change,
            "tightness": self.advantages.tight,
        }

    def _counted(self, batch: Batch) -> Array:
        """The episodes `(E,)` to learn from. Feedback misleads, unless it finds a rare goal."""
        costs, counted = batch.totals[:, 0], np.ones(len(batch.totals), bool)
        if self.observations is None:
            self.observations = Running(batch.steps.observations)
        elif self.patience:
            self.observations.add(batch.steps.observations)
            plain = costs[::2]
            found = len(plain) > 1 and bool(costs.min() < plain.min() - _DISCOVERY * plain.std())
            self.patience = _FEEDBACK_KEPT if found else self.patience - 1
            counted[1::2] = self.discovered = self.discovered or found
        return counted

    def _suit_the_noise(self, batch: Batch, pieces: Pieces) -> None:
        """Lessen it while it costs a trained controller more than its episodes differ by."""
        task, noisy = self._context, batch.totals[:, 0]
        if self.steps == 1:
            self.actor.set_temperatures(pieces)
            plain = task.cost.costs(self.x[None], task.stream.next(len(noisy)))[0]
            own = host(column(plain))
            self.tolerated = float(own.mean() + own.std())
        elif self.steps < _WARM_UP and np.median(noisy) > self.tolerated:
            self.actor.quieten(1 / 2)

    def _take_stock(self, batch: Batch) -> None:
        recent = self.advantages.recent
        mean = float(recent[:, 0].mean())
        self.age += _GAINING if mean < self.lowest else _IDLE
        self.lowest, varied = min(mean, self.lowest), self.alike < 0 or np.ptp(recent, axis=0).any()
        self.alike = -1 if varied else self.alike + len(batch.totals)
        if self.alike >= _MOST_ALIKE:
            self.outcome = _NO_SIGNAL

    def _figures(self, batch: Batch, goal: Goal) -> dict[str, float]:
        return {
            "noise": float(self.actor.scales.mean()),
            "episodes/return": -float(batch.totals[:, 0].mean()),
            "episodes/tail_return": -risk_of(goal.requested, self.advantages.recent[:, 0]),
            "episodes/length": self.length,
        }


def flaw_of(task: Task) -> str:
    """Why the controller's gradient cannot be followed, with the cure, or nothing."""
    problem = task.problem
    return task.policy.flaw(problem.variables.split(problem.start.to(task.cost.device)))
