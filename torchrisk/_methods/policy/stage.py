"""`PolicyGradient`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._engines.episodes.episodic import plain_episodes
from ..._engines.episodes.noise import Exploration
from ..._engines.threads import one_thread
from ..._errors import InputError, check_count, warn
from ..._problem.outputs import column
from ..._problem.problem import Problem
from ..._result import Status
from ..._risk.measures import apply_risk
from ..._search.context import Context
from ..._search.stage import Outcome, Position, Report, Stage
from ..._tensors import Array, host
from ..contender import Contender
from ..evolution.gaussian import FEW_VARIABLES
from .actor import Actor
from .aim import Aim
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
_FEEDBACK_TRIAL, _FEEDBACK_KEPT, _DISCOVERY = 4, 12, 10
# With no budget, an update that brings a new lowest mean is the first share of the run, and
# another the second.
_GAINING, _IDLE = 1 / 2000, 1 / 100
# It gives up after this many episodes that all had one cost.
_MOST_ALIKE = 2000
# In the default search, it leaves a population this share of the budget if there are few variables.
_POPULATION_SHARE = 0.5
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
class PolicyGradient(Stage):
    """Trains the controller of `Episodes` on each of their steps, with nothing to tune.

    Its updates shrink as its iterations or the budget run out, so it uses all of one.

    Attributes:
        max_iterations: The updates to make. None is as many as the budget allows, or else until
            the returns have levelled off.
        batch_size: The episodes of each update. None takes about 2,000 steps' worth.
    """

    _kind, _uses_gradients = "policy gradient", False

    max_iterations: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_iterations", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _check(self, problem: Problem) -> None:
        if plain_episodes(problem.variables.cost) is None:
            raise InputError(
                "method has a PolicyGradient, which learns from the steps of control.Episodes. "
                "Give an Episodes as the cost, with no forward or hook of your own, or use "
                "another method."
            )

    def _start(self, context: Context, x: Tensor) -> "PolicyRun":
        if flaw := _flaw(context):
            raise InputError(f"PolicyGradient cannot be used, since {flaw}")
        return PolicyRun(self, context, x)


class PolicyRun(Contender):
    """The state of a `PolicyGradient`.

    Attributes:
        critic, observations: None until the first batch. The second scales the feedback noise.
        patience, discovered: The batches that that noise has left, and whether it has paid.
        length: The mean of the last batch's episodes.
        begun_at, share: The budget's progress when it began, and its share of what was left.
        aged, lowest: Without a budget, its progress, and the lowest that the mean has been.
        alike: How many episodes there have been, if all had one cost. Otherwise -1.
    """

    opens = True

    settings: PolicyGradient
    actor: Actor
    aim: Aim
    critic: Critic | None
    observations: Running | None
    patience: int
    discovered: bool
    length: float
    steps: int
    begun_at: float
    share: float
    aged: float
    lowest: float
    alike: int

    def __init__(
        self, settings: PolicyGradient, context: Context, x: Tensor, share: float = 1.0
    ) -> None:
        super().__init__(context, x)
        self.settings, self.actor, self.aim = settings, Actor(context, x), Aim(context)
        self.critic = self.observations = None
        self.patience, self.discovered = 0 if self.actor.trained else _FEEDBACK_TRIAL, False
        self.begun_at, self.share, self.steps = context.budget.progress, share, 0
        self.length, self.aged, self.lowest, self.alike = math.inf, 0.0, math.inf, 0

    @classmethod
    def enter(cls, context: Context, x: Tensor, attempt: int, patient: bool) -> "PolicyRun":
        return cls(PolicyGradient(), context, x, 1 - _POPULATION_SHARE * (len(x) <= FEW_VARIABLES))

    @classmethod
    def suits(cls, context: Context) -> bool:
        if context.profile.episodic and (flaw := _flaw(context)):
            warn(f"A population will train it, which is slower, since {flaw}")
            return False
        return context.profile.episodic

    def positions(self) -> list[Position]:
        return [Position(self.settings._kind, self.x, self.steps)]

    def step(self) -> Report:
        progress = self._progress()
        # 1. Episodes on fresh scenarios, with noise on the controller's outputs.
        batch = self._explore()
        self.steps, self.length = self.steps + 1, float(batch.steps.lengths.mean())
        if not np.isfinite(batch.steps.values[:, 0]).all():
            self.outcome = _DIVERGED
            return Report("PolicyGradient")
        with one_thread():
            scalars = self._learn(batch, progress)
        self.x, self.outcome = self.actor.x, self._ending(batch)
        return Report("PolicyGradient", scalars | self._figures(batch))

    def _explore(self) -> Batch:
        context, seen, actor = self._context, self.observations, self.actor
        size = self.settings.batch_size or context.scenarios.batch_of_episodes(self.length)
        feedback = np.stack([seen.mean, seen.scale]) if seen and self.patience else None
        noise = Exploration(actor.scales, context.random.seed(), feedback=feedback)
        return Batch(
            *context.objective.explore(actor.x, context.scenarios.fresh(size), noise), self.x
        )

    def _learn(self, batch: Batch, progress: float) -> dict[str, float]:
        actor, pieces, change = self.actor, self.actor.pieces(batch), 0.0
        features = batch.features(pieces)
        # 2. The critic tells how much each step added to its episode's cost, and learns.
        self.critic = self.critic or Critic(self._context, features, batch.totals.shape[1])
        judged = self.critic.judge(batch, features, 1 - 1 / _HORIZON, 1 - progress / 2)
        # 3. That becomes how much it added to the risk, and to those that are limited.
        fading = (1 - _FADED * progress**2) / (1 - _FADED * self.aim.progress**2)
        self.aim.take(batch.totals, progress)
        losses = self.aim.losses(batch, *judged) * self._counted(batch)[batch.episode]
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
            "tightness": self.aim.tight,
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
        own, noisy = host(column(self._context.incumbent.best.costs)), batch.totals[:, 0]
        if self.steps == 1:
            self.actor.set_temperatures(pieces)
        elif self.steps < _WARM_UP and np.median(noisy) > own.mean() + own.std():
            self.actor.quieten(1 / 2)

    def _progress(self) -> float:
        budget, most = self._context.budget, self.settings.max_iterations
        gone = (budget.progress - self.begun_at) / max(1 - self.begun_at, 1e-9) / self.share
        return min(max(gone, self.steps / most if most else self.aged), 1)

    def _ending(self, batch: Batch) -> Outcome | None:
        recent, most = self.aim.recent, self.settings.max_iterations
        if not (most or self._context.budget.limited):
            mean = float(recent[:, 0].mean())
            self.aged += _GAINING if mean < self.lowest else _IDLE
            self.lowest = min(mean, self.lowest)
        varied = self.alike < 0 or np.ptp(recent, axis=0).any()
        self.alike = -1 if varied else self.alike + len(batch.totals)
        if self.alike >= _MOST_ALIKE:
            return _NO_SIGNAL
        if self.steps == most or self.aged >= 1 or (self.share < 1 and self._progress() == 1):
            message = f"PolicyGradient made its {self.steps} updates."
            return Outcome(
                Status.MAX_ITERATIONS, message, "To go on for longer, give a time_limit."
            )
        return None

    def _figures(self, batch: Batch) -> dict[str, float]:
        risk = self._context.problem.training.risk
        tail = apply_risk(risk, torch.from_numpy(self.aim.recent[:, 0].copy()), None)
        return {
            "scenarios": len(batch.totals),
            "noise": float(self.actor.scales.mean()),
            "episodes/return": -float(batch.totals[:, 0].mean()),
            "episodes/tail_return": -float(tail),
            "episodes/length": self.length,
        }


def _flaw(context: Context) -> str:
    problem = context.problem
    return context.objective.policy(problem.training).flaw(problem.variables.split(problem.start))
