"""The scenarios that a search may train on: any number of those given, or ever more draws."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from torch import Tensor

from .._engines.base import Check, no_check
from .._engines.ranks import Ranks
from .._problem.problem import Problem
from .._problem.sample import UNSEEN_NOISE, Sample, Shuffle
from .._problem.scenarios import Tree, count, joined, leaves, take
from .sampler import BLOCK, UNSEEN, Sampler
from .steered import Steered

# Draws stop at this many, or this much memory on a rank.
_MOST_DRAWS, _MOST_BYTES = 2**20, 2**28


class Source:
    """Gives the problem on any number of scenarios. The same number gives the same ones.

    Attributes:
        given: The problem as it was loaded.
        sampler: Its source, if that can be drawn from again.
        steered: By world, its sampler as a function of normal numbers, if rare limits need that.
        others: The sources of the problem's other worlds, in their order.
        auto: Whether further draws may be trained on.
        most: The most scenarios that there can be, as far as is known.
    """

    def __init__(
        self,
        given: Problem,
        ranks: Ranks,
        sampler: Sampler | None = None,
        auto: bool = False,
        steered: Mapping[int, Steered] = {},
    ) -> None:
        self.given, self.sampler, self.steered, self._ranks = given, sampler, steered, ranks
        self.auto, self.most = auto and sampler is not None, given.training.size
        self._blocks, self._totals = [given.training.local], [given.training.size]
        self.others = [Source(each, ranks, each.sampler, auto) for each in given.worlds[1:]]
        # Rows that are paired with data stay as they are, so that the data keeps its law.
        if self.auto and all(other.auto for other in self.others):
            self.most = max(self.most, self.room // (1 + len(self.others)))

    @property
    def room(self) -> int:
        """The most draws that may be held."""
        training = self.given.training
        size = sum(part.nbytes for part in leaves(training.local))
        return min(
            _MOST_DRAWS, min(self._ranks.gather(_MOST_BYTES // max(size, 1))) * training.size
        )

    def problem(self, n: float, validated: float = math.inf, check: Check = no_check) -> Problem:
        """With about `n` scenarios to train on, or all that there are, and so many to validate."""
        given = self.given
        training = self._drawn(n, check) if n > given.training.size else self.cut(given.training, n)
        validation = given.validation and self.cut(given.validation, validated)
        if training is given.training and validation is given.validation:
            return given
        pool = given.training if training.size < given.training.size else None
        return replace(given, training=training, validation=validation, pool=pool)

    def unseen(
        self, n: int, piece: int, late: Callable[[], bool], *, twice: bool = False
    ) -> Iterator[Sample]:
        """Up to about `n` scenarios that are never trained on, `piece` at a time until `late`.

        Args:
            twice: Whether to make two like calls in any case, so that a fixed seed shows.
        """
        assert self.sampler is not None
        ranks, blocks = self._ranks, list[Tree]()
        n, piece = (max(math.ceil(size / ranks.size), 2) for size in (n, piece))
        for i, start in enumerate(range(0, n, BLOCK)):
            block = self.sampler.draw(i, min(n - start, BLOCK), UNSEEN)
            if ranks.any(block is None):
                break
            blocks.append(block)
            if late():
                break
        if twice and n < 2 * BLOCK:
            self.sampler.draw(2, min(n, BLOCK), UNSEEN)
        local = joined(blocks) if blocks else None
        for start in range(0, min(ranks.gather(count(local))) if blocks else 0, piece):
            sample = self.pooled(take(local, slice(start, start + piece)))
            yield replace(sample, noise=UNSEEN_NOISE + start)
            if late():
                return

    def resume(self, start: Tensor) -> None:
        """Take the start `(d,)` of a stored run, which the module need no longer hold."""
        self.given = replace(self.given, start=start)

    def stop_drawing(self, n: int) -> None:
        """Train on no more than `n`."""
        self.most = n

    def _drawn(self, n: float, check: Check) -> Sample:
        while self.sampler and self._totals[-1] < min(n, self.most):
            check()
            block = self.sampler.draw(len(self._blocks))
            counts = self._ranks.gather(0 if block is None else count(block))
            if all(counts):
                self._blocks.append(block)
                self._totals.append(self._totals[-1] + sum(counts))
            else:
                self.most = self._totals[-1]
        used = 1 + sum(total < n for total in self._totals[:-1])
        if used == 1:
            return self.given.training
        sample = self.pooled(joined(self._blocks[:used]))
        return sample.paired(
            [
                (world, columns, self.others[world - 1]._drawn(sample.size, check))
                for world, columns, _ in self.given.training.others
            ]
        )

    def pooled(self, local: Tree) -> Sample:
        """All the ranks' draws as one sample."""
        return self._ranks.pool(local, None, self.given.training.risk)

    def cut(self, sample: Sample, n: float) -> Sample:
        """At most `n` of the sample's scenarios, picked at random."""
        if n >= sample.size:
            return sample
        shuffle = Shuffle(sample, self.given.seed)
        return replace(sample.subset(*shuffle.prefix(int(n)), sample.risk), noise=sample.noise)
