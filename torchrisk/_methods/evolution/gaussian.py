"""The search distribution of `Evolution`."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..._storage import Storable
from ..._tensors import Array, like

# Up to this many variables their correlations are learnt too, in a matrix of bounded size.
FEW_VARIABLES = 48
# Mirrored pairs can cancel exactly, which leaves nothing to divide by.
_LEAST_PULL = 1e-12


@functools.cache
def _rank_weights(pairs: int) -> Array:
    weights = np.zeros(2 * pairs)
    weights[:pairs] = math.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))
    return weights / weights.sum()


class Gaussian(Storable):
    """Draws `mean + size * spread * (shape @ z)` for standard normal z, in mirrored pairs.

    Attributes:
        shape: A `(d, d)` matrix for few variables, and otherwise its diagonal `(d,)`.
        velocity: The last move of the mean, `(d,)`.
        path: The recent steps in units of z, `(d,)`. If it is long, the steps are too short.
    """

    mean: Tensor
    spread: Tensor
    pairs: int
    size: float
    shape: Tensor
    path: Tensor
    velocity: Tensor

    def __init__(self, mean: Tensor, spread: Tensor, pairs: int) -> None:
        self.mean, self.spread, self.pairs, self.size = mean, spread, pairs, 1.0
        ones = torch.ones_like(mean)
        self.shape = ones.diag() if len(mean) <= FEW_VARIABLES else ones
        self.path = self.velocity = torch.zeros_like(mean)

    @property
    def deviations(self) -> Tensor:
        """Each variable's standard deviation, `(d,)`."""
        shape = self.shape if self.shape.ndim == 1 else self.shape.norm(dim=1)
        return self.size * self.spread * shape

    def move(self, mean: Tensor, size: float) -> None:
        """Draw around another `(d,)` mean, at another size, and keep what has been learnt."""
        self.mean, self.size, self.velocity = mean, size, torch.zeros_like(mean)

    def candidates(self, noise: Tensor) -> Tensor:
        """`(2 * pairs, d)` points from `(pairs, d)` standard normal draws."""
        offsets = self._offsets(noise)
        return torch.cat([self.mean + offsets, self.mean - offsets])

    def learn(self, noise: Tensor, order: Array, useful: int, momentum: float) -> None:
        """Move towards the better candidates. The learning rates are those of MA-ES.

        Args:
            order: Lists them all, best first.
            useful: How many beat the worst. On a plateau the rest have nothing to teach.
            momentum: The share of the last move that is made again.
        """
        d, ranked = len(self.mean), _rank_weights(self.pairs)
        if useful < self.pairs:
            ranked = np.where(np.arange(len(ranked)) < useful, ranked / ranked[:useful].sum(), 0)
        parents = 1 / (ranked @ ranked)
        weights = np.empty_like(ranked)
        weights[order] = ranked
        pull, use = (
            weights[: self.pairs] - weights[self.pairs :],
            weights[: self.pairs] + weights[self.pairs :],
        )
        step = like(pull, noise) @ noise
        self.velocity = torch.add(self._offsets(step), self.velocity, alpha=momentum)
        self.mean = self.mean + self.velocity

        # Divided by |pull|, a step is standard normal if the ranking is mere chance.
        fading = (parents + 2) / (d + parents + 5)
        gain = math.sqrt(fading * (2 - fading) / max(pull @ pull, _LEAST_PULL))
        self.path = torch.add(self.path * (1 - fading), step, alpha=gain)
        # CMA-ES's damped rule. Undamped, the size runs away where a controller saturates.
        by_chance = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
        excess = float(self.path.norm()) / by_chance - 1
        self.size *= math.exp(min(fading / (1 + fading) * excess, 1))

        rate = 2 * (parents - 2 + 1 / parents) / ((d + 2) ** 2 + parents)
        if self.shape.ndim == 1:
            rate = min(rate * (d + 2) / 3, 1)
            self.shape = self.shape * (rate / 2 * (like(use, noise) @ noise.square() - 1)).exp()
        else:
            path_rate = 2 / ((d + 1.3) ** 2 + parents)
            rate = min(rate, 1 - path_rate)
            change = torch.addmm(
                self.path.outer(self.path),
                noise.T,
                like(use, noise)[:, None] * noise,
                beta=path_rate / 2,
                alpha=rate / 2,
            )
            self.shape = torch.addmm(
                self.shape, self.shape, change, beta=1 - (rate + path_rate) / 2
            )

    def _offsets(self, z: Tensor) -> Tensor:
        return (
            (z * self.shape if self.shape.ndim == 1 else z @ self.shape.T) * self.spread * self.size
        )
