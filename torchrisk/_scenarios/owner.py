"""What a method can ask for."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._budget import Budget
from .._engines.evaluator import Evaluator
from .._engines.profile import Profile
from .._problem.outputs import column
from .._problem.problem import Problem
from .._problem.sample import Sample, Shuffle
from .._risk.measures import LEAST_MASS, RiskMeasure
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


class Scenarios:
    """The one owner of a search's scenarios.

    Args:
        generator: The search's own, from which random subsets are drawn.
        planned, checking: As for `Schedule`.

    Attributes:
        schedule, unseen, stream: Its parts, which only the search itself uses.
        unseens: `unseen`, and then those of any other worlds.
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
        self._evaluator, self._generator = evaluator, generator
        self.schedule = Schedule(source, evaluator, budget, planned, checking)
        sources = enumerate([source, *source.others])
        self.unseens = [Unseen(each, self.schedule, evaluator, budget, i) for i, each in sources]
        self.unseen = self.unseens[0]
        self.stream = Stream(source, evaluator.ranks)

    @property
    def problem(self) -> Problem:
        """What is being solved. Its training scenarios can change between two steps."""
        return self.schedule.problem

    @property
    def profile(self) -> Profile:
        """That of the cost."""
        return self._evaluator.profile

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

    def _random(self, n: int, risk: RiskMeasure) -> Sample:
        if n >= self.schedule.size:
            return self.problem.training.under(risk)
        rows = self.problem.pool or self.problem.training
        return rows.subset(*Shuffle(rows, self._generator).prefix(n), risk)
