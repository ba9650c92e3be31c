"""A sampler's draws with their random numbers scaled up, in which rare runaways show."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from .._engines.profile import Profile
from .._engines.steering.calls import Unsteerable
from .._problem.labels import Labels
from .._problem.scenarios import Tree, joined
from .._risk.intervals import Inflate
from .._risk.runaways import MOST_EVALUATIONS, SCALES, USUAL_EVALUATIONS, Inflated
from .._tensors import Array, host
from .sampler import BLOCK
from .steered import Steered

# From scenarios, and a number to add to the seed of any noise, to the costs `(K, n)` of K outputs.
Score = Callable[[Tree, int], Tensor]
# The inflated draws are this share of the plain ones. Where the fixed price of a pass is worth
# more, they are up to the second number.
_SHARE = 1 / 16
_CHEAP = 256
# Fewer would find nothing, and more only what is too rare to matter.
_FEWEST = 6
_MOST = 4000
# Apart from the noise of any plain draws.
_NOISE = 3 << 30


def how_many(plain: float, profile: Profile) -> int:
    """The inflated draws that go with so many plain ones."""
    n = int(max(min(_SHARE * plain, _MOST), 0 if profile.opaque else min(profile.overhead, _CHEAP)))
    return n if n >= _FEWEST else 0


class Inflation:
    """The inflated draws of one sampler. Every cost that is looked at gets the same ones."""

    def __init__(self, source: Any, model: Tensor | None, labels: Labels | None, seed: int) -> None:
        self._arguments, self._seed = (source, model, labels), seed
        self._drawn: dict[tuple[int, float], tuple[Array, Tree]] = {}

    @cached_property
    def sampler(self) -> Steered | None:
        """None if it cannot be inflated."""
        try:
            return Steered(*self._arguments, watched=False)
        except Unsteerable:
            return None

    def draws(self, n: int, scale: float) -> tuple[Array, Tree]:
        """Standard normal numbers `(n, m)`, and their scenarios at that scale."""
        assert self.sampler is not None
        if (n, scale) not in self._drawn:
            normals = self.sampler.draw(n, np.random.default_rng(self._seed))
            self._drawn[n, scale] = normals, self.scenarios(scale * normals)
        return self._drawn[n, scale]

    def scenarios(self, normals: Array) -> Tree:
        """Those of `(n, m)` numbers."""
        assert self.sampler is not None
        starts = range(0, len(normals), BLOCK)
        return joined([self.sampler.scenarios(normals[i : i + BLOCK]) for i in starts])


class Lookout:
    """Scores inflated draws for the intervals of some outputs, once one of those asks.

    Args:
        plain: The number of plain draws that the intervals are from.
        allowed: The most evaluations that it may make.
        late: Says whether the time is up for any but the first pass.

    Attributes:
        spent: The evaluations that it has made.
    """

    def __init__(
        self,
        inflation: Inflation | None,
        score: Score,
        plain: int,
        profile: Profile,
        allowed: float = np.inf,
        late: Callable[[], bool] = bool,
    ) -> None:
        self._inflation, self._score, self._late, self.spent = inflation, score, late, 0
        self._count = int(min(how_many(plain, profile), allowed))
        # Following runaways would take a slow cost longer than all its plain draws did.
        dear = (profile.one_by_one or profile.slow) and plain < USUAL_EVALUATIONS
        self._allowed = min(allowed, len(SCALES) * self._count if dear else MOST_EVALUATIONS)
        self._follows = not dear

    def of(self, rows: slice = slice(None)) -> Inflate:
        """For an interval of those of the K outputs."""

        def further(normals: Array) -> Array | None:
            assert self._inflation is not None
            if not self._follows or self._late():
                return None
            costs = self._costs(len(normals), partial(self._inflation.scenarios, normals))
            return None if costs is None else costs[rows]

        def inflate() -> Inflated | None:
            if self._first is None:
                return None
            normals, scale, costs = self._first
            return Inflated(normals, scale, costs[rows], further)

        return inflate

    @cached_property
    def _first(self) -> tuple[Array, float, Array] | None:
        """The numbers, the scale and the costs of the first draws that are not refused."""
        inflation, n = self._inflation, self._count
        if inflation is None or n < _FEWEST or inflation.sampler is None:
            return None
        for scale in SCALES:
            costs = self._costs(n, lambda scale=scale: inflation.draws(n, scale)[1])
            if costs is not None:
                return inflation.draws(n, scale)[0], scale, costs
        return None

    def _costs(self, n: int, draw: Callable[..., Tree]) -> Array | None:
        if self.spent + n > self._allowed:
            return None
        self.spent += n
        try:
            with np.errstate(all="ignore"):
                return host(self._score(draw(), _NOISE + self.spent).double())
        except Exception:
            # Some lie far beyond any real scenario, as a negative mass does.
            return None
