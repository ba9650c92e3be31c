"""Scenario sets and their subsets, whichever ranks hold them."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._risk.measures import RiskMeasure
from .._tensors import Array, wide
from .scenarios import Tree, named_leaves, take, tree_map

# Beyond the `noise` of any sample that is trained on.
UNSEEN_NOISE = 2**31


@dataclass(frozen=True)
class Sample:
    """`size` scenarios with their weights, and the risk to take over them.

    Attributes:
        local: The scenarios that this rank holds. Only they are on the cost's device.
        places: For each rank, the rising positions of its scenarios. Empty for a single process.
        noise: Added to the seed of a cost that draws random numbers.
        offsets: Added to the limited risks, to make them those of a larger sample at some point.
    """

    local: Tree
    size: int
    weights: Tensor | None
    risk: RiskMeasure
    places: list[Tensor]
    rank: int
    noise: int = 0
    offsets: Array | float = 0.0

    def own(self, values: Tensor) -> Tensor:
        """This rank's rows of `(size, ...)` values."""
        return values[self.places[self.rank]] if self.places else values

    def subset(self, index: Tensor, weights: Tensor | None, risk: RiskMeasure) -> Self:
        """The scenarios at `(n,)` positions."""
        places, mine = [], index
        for rank, share in enumerate(self.places):
            found = torch.searchsorted(share, index)
            held = (found < len(share)).nonzero()[:, 0]
            places.append(held[share[found[held]] == index[held]])
            if rank == self.rank:
                mine = found[places[-1]]
        return type(self)(take(self.local, mine), len(index), weights, risk, places, self.rank)

    def rows(self, index: Tensor) -> Self:
        """The scenarios at `(n,)` positions, unweighted."""
        return self.subset(index, None, self.risk)

    def after(self, first: dict[str, Tensor]) -> Self:
        """This sample, unweighted, behind one more scenario, given as its named leaves.

        Rank 0 holds the new one.
        """
        parts = (first[name] for name in named_leaves(self.local))
        local, places = self.local, [place + 1 for place in self.places]
        if self.rank == 0:
            local = tree_map(lambda part: torch.cat([next(parts).to(part), part]), local)
        if places:
            places[0] = torch.cat([places[0].new_zeros(1), places[0]])
        return type(self)(local, self.size + 1, None, self.risk, places, self.rank)

    def under(self, risk: RiskMeasure) -> Self:
        """The same scenarios under another risk measure."""
        return replace(self, risk=risk)


class Shuffle:
    """A random order of a sample in which every prefix stands for the whole.

    With weights this is priority sampling (Duffield, Lund and Thorup, 2007): heavy scenarios
    come early, and a prefix's weights are raised to make up for the light ones left out.
    """

    def __init__(self, sample: Sample, source: int | torch.Generator) -> None:
        generator = torch.Generator().manual_seed(source) if isinstance(source, int) else source
        self._weights = None if sample.weights is None else wide(sample.weights)
        if self._weights is None:
            self.order = torch.randperm(sample.size, generator=generator, device="cpu")
        else:
            luck = 1 - torch.rand(
                sample.size, generator=generator, dtype=torch.float64, device="cpu"
            )
            self._priority, self.order = (self._weights / luck).sort(descending=True)

    def prefix(self, n: int) -> tuple[Tensor, Tensor | None]:
        """The positions `(n,)` of the first `n` scenarios, and their weights."""
        index = self.order[:n]
        if self._weights is None:
            return index, None
        floor = self._priority[n] if n < len(self.order) else self._priority.new_zeros(())
        return index, self._weights[index].clamp(min=floor)
