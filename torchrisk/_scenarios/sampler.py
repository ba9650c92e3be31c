"""Further draws from the distribution or the function that gave the first scenarios."""

import time
from typing import Any

import torch
from torch import Tensor

from .._errors import first_line
from .._problem.labels import Labels
from .._problem.scenarios import Tree, check_alike, count, leaves, load

# The most that a sampler is asked for at a call, but for a number that the user gave.
BLOCK = 1000
# Added to the seed, these give a stream to each block, and to each use that blocks are put to.
_BLOCK_STREAM = 1 << 48
TRAINING, UNSEEN, MINIBATCHES, _APART = 0, 1 << 47, 1 << 46, 1 << 45


class Sampler:
    """Draws blocks, each under a seed of its own, until the source runs dry.

    Args:
        name, like: Its argument, and the labels of other scenarios, whose order it is to keep.

    Attributes:
        dry: Why there are no more, or nothing.
        repeats: Whether that is because it gave the same scenarios again.
        first: The first draws, as many as were `asked` for.
        labels: Theirs. Later draws get their order of columns.
        seconds: What all the draws have taken.
    """

    def __init__(
        self,
        source: Any,
        model: Tensor | None,
        seed: int,
        asked: int,
        name: str = "scenarios",
        like: Labels | None = None,
    ) -> None:
        self._source, self._model, self._seed, self._name = source, model, seed, name
        self.seconds, self._drawn, self.labels = 0.0, 0, like
        self.first = self._timed(asked, seed)
        self.dry, self.repeats = _shortfall(self.first, asked), False
        # One that sets its own seed may repeat only when it is asked for the same number.
        self._earlier: dict[int, tuple[int, Tree]] = {}

    @property
    def pace(self) -> float:
        """The seconds that a draw has taken."""
        return self.seconds / self._drawn

    def draw(self, block: int, n: int = BLOCK, use: int = TRAINING) -> Tree | None:
        """Up to `n` scenarios, or None. Block 0 of the training ones is the first draw."""
        if self.dry:
            return None
        seed = self._seed + block * _BLOCK_STREAM + use
        try:
            drawn = self._timed(n, seed)
            drawn = check_alike("a later draw", drawn, self.first)
            _check_dtypes(drawn, self.first)
        except Exception as error:
            # There is no one way for a source to say that it is used up.
            self.dry = f"{type(error).__name__}: {first_line(error)}"
            return None
        other_seed, other = self._earlier.setdefault(n, (seed, drawn))
        if _repeats(drawn, self.first) or (other_seed != seed and _repeats(drawn, other)):
            self.dry, self.repeats = "it gave the same scenarios again", True
            return None
        self.dry = _shortfall(drawn, n)
        return drawn

    def apart(self, n: int) -> Tree:
        """`n` scenarios for an observer. Nothing that a search plans by changes."""
        drawn = load("scenarios", self._source, self._model, n, self._seed + _APART, self.labels)[0]
        return check_alike("a later draw", drawn, self.first)

    @property
    def source(self) -> Any:
        """The distribution or the function."""
        return self._source

    def _timed(self, n: int, seed: int) -> Tree:
        before = time.perf_counter()
        drawn, labels = load(self._name, self._source, self._model, n, seed, self.labels)
        self.labels = self.labels or labels
        self.seconds += time.perf_counter() - before
        self._drawn += count(drawn)
        return drawn


def _repeats(new: Tree, old: Tree) -> bool:
    """Whether they begin alike, which rows that are nearly all the same can do by chance."""
    n = min(count(new), count(old))
    if not all(torch.equal(a[:n], b[:n]) for a, b in zip(leaves(new), leaves(old), strict=True)):
        return False
    return n == BLOCK or any(2 * len(part[:n].unique(dim=0)) > n for part in leaves(new))


def _shortfall(drawn: Tree, asked: int) -> str:
    return f"it gave {count(drawn)} when asked for {asked}" if count(drawn) < asked else ""


def _check_dtypes(new: Tree, first: Tree) -> None:
    for part, model in zip(leaves(new), leaves(first), strict=True):
        if part.dtype != model.dtype:
            raise TypeError(f"a later draw is {part.dtype}, and the first was {model.dtype}")
