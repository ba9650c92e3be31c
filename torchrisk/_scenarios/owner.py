"""What a method can ask for."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._budget import Budget
from .._engines.evaluator import Evaluator
from .._engines.profile import GRADIENT_PRICE, Profile
from .._problem.outputs import column
from .._problem.problem import Problem
from .._problem.sample import Sample, Shuffle
from .._risk.measures import RiskMeasure, tail_mass
from .._tensors import host, wide
from .schedule import Schedule
from .source import Source
from .stream import Stream
from .unseen import Unseen

# Enough scenarios to rank candidates, with a hundred in a 5% tail; and enough to read a scale off.
_SCREENING, _ROUGH = 2048, 512
# Small minibatches and many candidates beat the reverse.
_LEAST_BATCH = 16
# A population's pass has about this many pairs for each that its fixed price is worth.
_FILL = 0.5
# A minibatch has this many scenarios in its tail, or ranks are noise. One by one, it has fewer.
_LEAST_TAIL, _LEAST_TAIL_ONE_BY_ONE = 6, 1
# A tail is taken to hold at least this probability.
LEAST_MASS = 0.01
# A gradient step has the first number of scenarios at first. In the end it has at least the
# second, and the third in its tail.
_FIRST_STEP, _LAST_STEP, _STEP_TAIL = 32, 96, 12.8
# For a slow cost it has fewer, if the budget would not allow this many steps.
_FEWEST_STEPS = 100
# With fewer minibatches than this in the data, steps on all of it are about as cheap.
_PLENTY = 8
# A policy's update has about this many steps, from a number of episodes within these bounds. It
# has fewer if the budget would not allow so many updates.
_EPISODE_STEPS, _FEWEST_EPISODES, _MOST_EPISODES, _FEWEST_UPDATES = 2048, 6, 512, 30
# Each worker adds as many again, up to this number of them.
_MOST_LANES = 8


class Scenarios:
    """The one owner of a search's scenarios.

    Args:
        generator: The search's own, from which random subsets are drawn.
        planned, checking: As for `Schedule`.

    Attributes:
        schedule, unseen, stream: Its parts, which only the search itself uses.
    """

    def __init__(
        self,
        source: Source,
        evaluator: Evaluator,
        budget: Budget,
        generator: torch.Generator,
        planned: bool = False,
        checking: float = 0.0,
    ) -> None:
        self._evaluator, self._generator, self._timed = evaluator, generator, budget.clock.limited
        self.schedule = Schedule(source, evaluator, budget, planned, checking)
        self.unseen = Unseen(source, self.schedule, evaluator, budget)
        self.stream = Stream(source, evaluator.ranks)

    @property
    def problem(self) -> Problem:
        """What is being solved. Its training scenarios can change between two steps."""
        return self.schedule.problem

    @property
    def profile(self) -> Profile:
        """That of the cost."""
        return self._evaluator.profile

    def fresh(self, n: int, risk: RiskMeasure | None = None) -> Sample:
        """The next `n` of an endless run: new draws, or else the given data in shuffled epochs."""
        return self.stream.next(n).under(risk or self.problem.training.risk)

    def minibatch(self, n: int, risk: RiskMeasure) -> Sample:
        """`n` random training scenarios, under new noise. At most, all of them as they are."""
        batch = self._random(n, risk)
        if self.profile.separable or n >= self.schedule.size:
            return batch
        noise = torch.randint(2**30, (), generator=self._generator, device="cpu")
        return replace(batch, noise=int(noise))

    def fixed(self, n: int, seed: int) -> Sample:
        """`n` training scenarios that are the same for the same seed. At most, all of them."""
        training = self.problem.training
        if n >= training.size:
            return training
        return training.subset(*self.shuffle(seed).prefix(n), training.risk)

    def screening(self) -> Sample:
        """A fixed subsample that ranks many candidates cheaply."""
        return self.fixed(_SCREENING, 0)

    def rough(self) -> Sample:
        """A random one that is just large enough to read scales off."""
        n = max(self.schedule.size // 4, 2) if self.profile.slow else _ROUGH
        return self._random(n, self.problem.training.risk)

    def spanning(self, n: int, costs: Tensor) -> Sample:
        """`n` equally likely ones, evenly spread over a point's costs on all of them."""
        sample = self.problem.training
        if sample.size <= n:
            return sample
        order, weights = np.argsort(host(column(costs))), sample.weights
        mass = (np.ones(sample.size) if weights is None else host(wide(weights))[order]).cumsum()
        places = np.searchsorted(mass, (np.arange(n) + 0.5) / n * mass[-1])
        return sample.rows(torch.from_numpy(order[places]))

    def shuffle(self, seed: int | None = None) -> Shuffle:
        """A random order of the training scenarios, which a seed repeats."""
        return Shuffle(self.problem.training, self._generator if seed is None else seed)

    @property
    def least_batch(self) -> int:
        """The fewest scenarios that are worth a pass."""
        profile = self.profile
        return (
            max(2, round(profile.overhead))
            if profile.one_by_one
            else max(profile.block, _LEAST_BATCH)
        )

    @property
    def free_candidates(self) -> float:
        """How many can share a pass on that many, for little more than its fixed price."""
        return _FILL * self.profile.overhead / self.least_batch

    def batch_for(self, candidates: int, passes: int) -> int:
        """The size of a minibatch for so many candidates, if there are to be at least `passes`."""
        profile, least = self.profile, self.least_batch
        if not profile.one_by_one:
            return max(least, int(_FILL * profile.overhead / candidates))
        return least if candidates * least <= profile.allowed / passes else max(least // 2, 1)

    def batch_with_tail(self, mass: float) -> int:
        """The smallest whose risk is not mere noise, for a tail of that probability."""
        least = _LEAST_TAIL_ONE_BY_ONE if self.profile.one_by_one else _LEAST_TAIL
        return math.ceil(least / max(mass, LEAST_MASS))

    def batch_for_gradient(self, tight: float) -> int:
        """That of a gradient step, which grows as its risk goes from the mean, at 0, to 1."""
        profile, mass = self.profile, min(map(tail_mass, self.problem.risks))
        last = max(_STEP_TAIL / max(mass, LEAST_MASS), _LAST_STEP)
        limited = _STEP_TAIL / max(
            min(map(tail_mass, self.problem.risks[1:]), default=1), LEAST_MASS
        )
        n = max(
            _FIRST_STEP * (last / _FIRST_STEP) ** tight,
            limited,
            min(_FILL * profile.overhead, last),
        )
        n = min(n, max(profile.allowed / (GRADIENT_PRICE * _FEWEST_STEPS), 2))
        # A compiled block costs the same however full it is.
        return max(round(n / profile.block), 1) * profile.block if n >= profile.block else round(n)

    def batch_of_episodes(self, length: float) -> int:
        """That of a policy's update, if episodes have that many steps."""
        n = min(max(_EPISODE_STEPS / length, _FEWEST_EPISODES), _MOST_EPISODES)
        return round(min(n * self.lanes, max(self.profile.allowed / _FEWEST_UPDATES, 2)))

    @property
    def lanes(self) -> int:
        """How many usual batches of episodes run at once. Only a time limit lets that show."""
        processes = self._evaluator.ranks.gather(self._evaluator.engine.processes)
        return min(*processes, _MOST_LANES) if self._timed else 1

    def gradients_in_time(self, n: int) -> float:
        """How many gradients on `n` scenarios the time limit allows."""
        return self.schedule.sizing.pairs_in_time() / (GRADIENT_PRICE * self.profile.price(n))

    def plenty(self, n: int) -> bool:
        """Whether there are enough for minibatches of `n` to differ much."""
        rows = self.problem.pool or self.problem.training
        return self.schedule.draws or rows.size >= _PLENTY * n

    def _random(self, n: int, risk: RiskMeasure) -> Sample:
        if n >= self.schedule.size:
            return self.problem.training.under(risk)
        rows = self.problem.pool or self.problem.training
        return rows.subset(*Shuffle(rows, self._generator).prefix(n), risk)
