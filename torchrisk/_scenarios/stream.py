"""An endless run of scenarios, from which minibatches are cut in turn."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._engines.ranks import Ranks
from .._problem.problem import Problem
from .._problem.sample import UNSEEN_NOISE, Other, Sample
from .._problem.scenarios import Tree, count, joined, take
from .._risk.tails import normalised
from .sampler import BLOCK, MINIBATCHES
from .source import Source


class Stream:
    """New draws if a search may make them, and otherwise the given scenarios in shuffled epochs.

    It holds one block of draws, or one epoch's order. Each follows from its number and the seed.

    Attributes:
        taken: The scenarios that it has given, which is its whole state.
    """

    def __init__(self, source: Source, ranks: Ranks) -> None:
        self._source, self._ranks, self.taken = source, ranks, 0
        self._held: dict[tuple[bool, int], Tree | None] = {}
        self._others = [Stream(other, ranks) for other in source.others]

    @property
    def problem(self) -> Problem:
        """As it was given."""
        return self._source.given

    def resume(self, taken: int) -> None:
        """Go on from a stored count."""
        self.taken = taken

    def next(self, n: int) -> Sample:
        """The next `n` scenarios, equally likely and under new noise. Ranks round `n` up."""
        given, share = self._source.given.training, math.ceil(n / self._ranks.size)
        drawn = (
            self._run(True, self.taken // self._ranks.size, share) if self._source.auto else None
        )
        if drawn is not None:
            batch = self._source.pooled(drawn)
        else:
            batch = given.rows(self._run(False, self.taken, n))
        noise = UNSEEN_NOISE // 2 + self.taken % (UNSEEN_NOISE // 4)
        others = tuple(self._beside(other, batch.size) for other in given.others)
        self.taken += batch.size
        return replace(batch, noise=noise, others=others)

    def _beside(self, other: Other, n: int) -> Other:
        stream = self._others[other.world - 1]
        stream.resume(self.taken)
        return other._replace(local=stream.next(n).local)

    def _run(self, drawn: bool, start: int, n: int) -> Tree:
        """Those of this rank's draws, or None if they have run dry; or those places in epochs."""
        length, parts = BLOCK if drawn else self._source.given.training.size, []
        for i in range(start // length, math.ceil((start + n) / length)):
            if (drawn, i) not in self._held:
                self._held = {(drawn, i): self._block(i) if drawn else self._epoch(i)}
            if (whole := self._held[drawn, i]) is None:
                return None
            parts.append(take(whole, slice(max(start - i * length, 0), start + n - i * length)))
        return joined(parts)

    def _block(self, i: int) -> Tree | None:
        block = self._source.sampler and self._source.sampler.draw(i, BLOCK, MINIBATCHES)
        return None if self._ranks.any(block is None or count(block) != BLOCK) else block

    def _epoch(self, i: int) -> Tensor:
        """Positions `(n,)`. Each comes as often as any weights ask, to within one."""
        given = self._source.given
        n, weights = given.training.size, given.training.weights
        generator = torch.Generator().manual_seed(hash((given.seed, i)) % 2**32)
        order = torch.randperm(n, generator=generator, device="cpu")
        if weights is None:
            return order
        # Systematic resampling. Weights renormalised within a minibatch would bias its risk.
        offset = torch.rand((), generator=generator, dtype=torch.float64, device="cpu")
        mass = normalised(weights.double()).cumsum(0)
        return torch.searchsorted(mass, (order + offset) / n * mass[-1], right=True)
