"""Scenario sets and their subsets, whichever ranks hold them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._risk.measures import RiskMeasure
from .._tensors import Array, host, wide
from .scenarios import Tree, count, named_leaves, take, tree_map

# Beyond the `noise` of any sample that is trained on.
UNSEEN_NOISE = 2**31
# Shares of the probability that agree to so many decimals are the same.
_DECIMALS = 12


class Other(NamedTuple):
    """The scenarios of another world, on which some `columns` of the costs are taken."""

    world: int
    columns: list[int]
    local: Tree


@dataclass(frozen=True)
class Sample:
    """`size` scenarios with their weights, and the risk to take over them.

    Attributes:
        local: The scenarios that this rank holds. Only they are on the cost's device.
        places: For each rank, the rising positions of its scenarios. Empty for a single process.
        noise: Added to the seed of a cost that draws random numbers.
        offsets: Added to the limited risks, to make them those of a larger sample at some point.
        others: For limits that have scenarios of their own, one of those beside each of these.
    """

    local: Tree
    size: int
    weights: Tensor | None
    risk: RiskMeasure
    places: list[Tensor]
    rank: int
    noise: int = 0
    offsets: Array | float = 0.0
    others: tuple[Other, ...] = ()

    @property
    def evaluations(self) -> int:
        """Those of one candidate on it."""
        return self.size * (1 + len(self.others))

    def part(self, other: Other | None) -> Self:
        """The scenarios of one of its `others` alone, or else its own."""
        return replace(self, local=other.local if other else self.local, others=())

    def of_column(self, i: int) -> Self:
        """The `part` on which that column of the costs is taken."""
        return self.part(next((other for other in self.others if i in other.columns), None))

    def on(self, scenarios: Tree, noise: int) -> Self:
        """Other scenarios, unweighted and in this process alone, under its risk and that noise."""
        return type(self)(scenarios, count(scenarios), None, self.risk, [], self.rank, noise)

    def paired(self, others: list[tuple[int, list[int], "Sample"]]) -> Self:
        """With those samples, of such worlds and for such columns, as its `others`.

        Rows are repeated and weighed so that each sample keeps its law: the north-west corner rule.
        """
        samples: list[Sample] = [self, *(sample for _, _, sample in others)]
        if not others or all(s.size == self.size and s.weights is None for s in samples):
            return replace(self, others=tuple(Other(w, own, s.local) for w, own, s in others))
        ends = [np.ones(s.size) if s.weights is None else host(s.weights.double()) for s in samples]
        ends = [(each.cumsum() / each.sum()).round(_DECIMALS) for each in ends]
        cuts = np.unique(np.concatenate([[0], *ends]))
        shares, middles = np.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
        own, *rest = (torch.from_numpy(each.searchsorted(middles)) for each in ends)
        weights = None if np.allclose(shares, shares[0], 1e-4, 0) else torch.from_numpy(shares)
        pairs = zip(others, rest, strict=True)
        found = tuple(Other(world, columns, take(s.local, i)) for (world, columns, s), i in pairs)
        return replace(self.subset(own, weights, self.risk), others=found)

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
        kept = type(self)(take(self.local, mine), len(index), weights, risk, places, self.rank)
        return replace(kept, others=self._others_at(mine))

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
        others = self._others_at(torch.arange(-1, self.size, device="cpu"))
        return type(self)(local, self.size + 1, None, self.risk, places, self.rank, others=others)

    def under(self, risk: RiskMeasure) -> Self:
        """The same scenarios under another risk measure."""
        return replace(self, risk=risk)

    def _others_at(self, index: Tensor) -> tuple[Other, ...]:
        return tuple(other._replace(local=take(other.local, index)) for other in self.others)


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
