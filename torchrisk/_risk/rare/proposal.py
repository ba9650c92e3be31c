"""The law that importance sampling draws from: a mixture with a part for each cause of failure."""

import math
from dataclasses import dataclass

import numpy as np

from ..._storage import Storable
from ..._tensors import Array

# This share of the draws has one number far out, and the rest plain. That finds any fault which
# one number decides, whatever else can fail.
_SINGLE_SHARE = 0.2
# That number is between these in size.
_NEAR = 2.5
_FAR = 7.5
# This share is from a law that is wider in every direction, so that its weights have that mean
# square. With many numbers it is hardly wider.
_WIDE_SHARE = 0.1
_MEAN_SQUARE = 12
_MOST_WIDTH = 3.0
# Beyond this, the exponential of a log-likelihood would overflow.
_MOST_LOG = 700


@dataclass(frozen=True)
class Proposal(Storable):
    """K normal laws for the causes that are known, beside two laws that need no knowledge.

    Attributes:
        means, deviations: Theirs `(K, m)`.
        shares: Theirs `(K,)` among themselves.
    """

    means: Array
    deviations: Array
    shares: Array

    @classmethod
    def blind(cls, m: int) -> "Proposal":
        """With no known cause."""
        return cls(np.empty((0, m), np.float32), np.empty((0, m), np.float32), np.empty(0))

    def beside(self, others: "list[Proposal]") -> "Proposal":
        """With the causes of others too, which get as much between them as its own have."""
        means = np.vstack([each.means for each in (self, *others)])
        deviations = np.vstack([each.deviations for each in (self, *others)])
        new = len(means) - len(self.means)
        shares = np.append(self.shares, np.full(new, 1 / max(new, 1)))
        return Proposal(means, deviations, shares / max(shares.sum(), 1))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Numbers `(n, m)`."""
        means, deviations, shares = self._parts()
        *counts, singles = rng.multinomial(n, shares)
        blocks = [
            mean + deviation * rng.standard_normal((count, len(mean)), np.float32)
            for mean, deviation, count in zip(means, deviations, counts, strict=True)
        ]
        return np.vstack([*blocks, one_far_out(singles, means.shape[1], rng)])

    def likelihoods(self, normals: Array) -> Array:
        """What each part adds `(n, K + 2)` to its density at `(n, m)`, over the standard one."""
        means, deviations, shares = self._parts()
        logs = log_likelihoods(normals, means, deviations)
        sizes = np.abs(normals)
        rows, columns = np.nonzero((sizes > _NEAR) & (sizes < _FAR))
        each = np.exp(sizes[rows, columns].astype(float) ** 2 / 2) * math.sqrt(2 * math.pi)
        single = np.bincount(rows, each, len(normals)) / (2 * (_FAR - _NEAR) * normals.shape[1])
        return np.column_stack([np.exp(logs.clip(max=_MOST_LOG)), single]) * shares

    def weights(self, normals: Array) -> Array:
        """The importance weights `(n,)` of `(n, m)` numbers."""
        return 1 / self.likelihoods(normals).sum(1).clip(min=math.exp(-_MOST_LOG))

    def _parts(self) -> tuple[Array, Array, Array]:
        """With the wide law for a last row, and the shares `(K + 2,)` of all."""
        m = self.means.shape[1]
        each = _MEAN_SQUARE ** (2 / m)
        width = min(math.sqrt(each + math.sqrt(each**2 - each)), _MOST_WIDTH)
        known = (1 - _WIDE_SHARE - _SINGLE_SHARE) * self.shares
        shares = np.append(known, [_WIDE_SHARE, _SINGLE_SHARE])
        means = np.vstack([self.means, np.zeros(m)], dtype=np.float32)
        deviations = np.vstack([self.deviations, np.full(m, width)], dtype=np.float32)
        return means, deviations, shares / shares.sum()


def log_likelihoods(normals: Array, means: Array, deviations: Array) -> Array:
    """Those `(n, K)` of `(n, m)` numbers under `(K, m)` normal laws, less the standard one's."""
    precisions = deviations**-2
    varying = normals @ (means * precisions).T + np.square(normals) @ ((1 - precisions) / 2).T
    return varying - (means**2 * precisions / 2 + np.log(deviations)).sum(1, dtype=float)


def one_far_out(n: int, m: int, rng: np.random.Generator) -> Array:
    """Plain numbers `(n, m)`, but for one in each row. They are spread evenly over all places."""
    normals = rng.standard_normal((n, m), np.float32)
    places = (np.arange(n) + rng.random(n)) / max(n, 1) * 2 * m
    sides, sizes = np.divmod(places.clip(max=2 * m - 1e-9), 1)
    columns, negative = np.divmod(sides.astype(int), 2)
    normals[np.arange(n), columns] = (1 - 2 * negative) * (_NEAR + (_FAR - _NEAR) * sizes)
    return normals
