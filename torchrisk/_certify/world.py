"""The scenarios that some limits share, as a test takes them: all the data, or ever more draws."""

from typing import Any

import torch
from torch import Tensor

from .._problem.labels import Labels
from .._problem.scenarios import Tree, count, leaves, load, load_weights
from .._problem.sources import check_order, is_sampler
from .._scenarios import independence
from .._scenarios.sampler import BLOCK, UNSEEN, Sampler
from .._setup import own_modes

# The first calls of a sampler are for so many, so that a draw which one call shares will show.
SMALL_BLOCK = 25
# Apart from all that `minimize` draws under the same seed.
_STREAM = UNSEEN + (1 << 44)


class World:
    """The `source` that was given under that `name`.

    Args:
        model: A tensor of the cost's dtype and device.
        most: The most to draw.
        like: The labels of the call's scenarios, whose order of columns these are to have.

    Attributes:
        sampler: None for data.
        first, weights: The data and any weights `(N,)`, or else the first draws.
    """

    def __init__(
        self,
        name: str,
        source: Any,
        weights: Any,
        model: Tensor | None,
        most: int,
        seed: int,
        like: Labels | None = None,
    ) -> None:
        self.name, self.seed, self._calls, self._alike = name, seed + _STREAM, 0, False
        self.sampler: Sampler | None = None
        with own_modes(keep_autocast=True):
            # Weights belong to the first draws, and say nothing of any others.
            if is_sampler(source) and weights is None:
                self.sampler = Sampler(source, model, self.seed, min(SMALL_BLOCK, most), name, like)
                self.first, self.labels = self.sampler.first, self.sampler.labels or Labels()
            else:
                if weights is not None:
                    check_order(source)
                self.first, self.labels = load(name, source, model, most, self.seed, like)
        self.weights = load_weights(self.labels.with_rows("weights", weights), count(self.first))

    def more(self, n: int) -> list[Tree]:
        """Up to so many further draws, in blocks."""
        blocks, size = [], max(independence.batch_size(n), SMALL_BLOCK)
        while self.sampler and n > 0:
            self._calls += 1
            # The second call is as large as the first, so that a fixed seed shows.
            asked = min(size if self._calls > 1 else SMALL_BLOCK, n)
            if (block := self.sampler.draw(self._calls, asked)) is None:
                break
            self._alike = self._alike or (self._calls == 1 and _begin_alike(block, self.first))
            blocks.append(block)
            n -= count(block)
        return blocks

    def repeats(self) -> bool:
        """Whether it is a sampler that sets its own seed."""
        # Small blocks of a discrete law are often the same by chance, and large ones seldom.
        for _ in range(2 * self._alike):
            assert self.sampler is not None
            self._calls += 1
            self.sampler.draw(self._calls, BLOCK)
        return self.sampler is not None and self.sampler.repeats


def _begin_alike(block: Tree, other: Tree) -> bool:
    pairs = zip(leaves(block), leaves(other), strict=True)
    return all(torch.equal(a[: len(b)], b[: len(a)]) for a, b in pairs)
