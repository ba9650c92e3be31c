"""Costs, risks and gradients on a sample, a chunk at a time."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._errors import check_count
from .._risk import apply_risk
from .._tensors import Array, host
from .batching import Batched
from .ranks import Ranks
from .sample import Sample
from .scenarios import Tree, count, take, tree_map
from .survey import Survey

# The most costs held at once, which bounds the memory of a population on many scenarios.
_MOST_COSTS = 2**22
# A backward pass takes about twice as long as a forward one.
_GRADIENT_PRICE = 3
# A prime, so that the survey can tell the scenario dimension from a layer's width.
_SURVEY_SIZE = 61


class Evaluator:
    """Evaluates candidates. A NaN cost comes back as +inf, so it is never dropped.

    Attributes:
        evaluations: Candidate-scenario pairs evaluated, over all ranks.
        work: The same with the fixed price of each pass added: a clock that repeats exactly.
        saw_finite: Whether any cost has been finite.
        abyss: The last candidate `(d,)` whose risk was minus infinity, if any.
        expired: Asked before each chunk. If it says True, `OutOfTime` is raised.
    """

    def __init__(self, batched: Batched, ranks: Ranks, chunk_size: int | None = None) -> None:
        self.batched, self.ranks = batched, ranks
        self._chosen_chunk = None if chunk_size is None else check_count("chunk_size", chunk_size)
        self.chunk_size, self.overhead = self._chosen_chunk or _SURVEY_SIZE, 0.0
        self.evaluations, self.work = 0, 0.0
        self.saw_finite = False
        self.abyss: Tensor | None = None
        self.expired = lambda: False

    def survey(self, x: Tensor, sample: Sample) -> Survey:
        """Make the first pass, at `x` on a few scenarios, and size the chunks from it."""
        few = take(sample.local, slice(min(self.chunk_size, _SURVEY_SIZE)))
        survey = self.batched.survey(x, self._padded(few))
        # Rank 0's findings hold for all, so that all plan alike.
        findings = (self._chosen_chunk or survey.chunk_size, survey.overhead)
        self.chunk_size, self.overhead = self.ranks.gather(findings)[0]
        return survey

    def price(self, pairs: float) -> float:
        """The work of a forward pass over that many pairs."""
        return self.overhead + pairs

    def costs(self, x: Tensor, sample: Sample) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`."""
        self._charge(len(x) * sample.size)
        columns = []
        for start, block in self._blocks(sample.local, len(x)):
            noise = start + (sample.rank << 32)
            rows = [
                self.batched.many(part, block, noise, before_each=self._check_time)
                for part in self._groups(x, self.chunk_size // count(block))
            ]
            columns.append(_cat(rows, 0))
        local = _cat(columns, 1) if columns else x.new_empty((len(x), 0))
        return self._joined(local[:, : count(sample.local)], sample)

    def risks(self, costs: Tensor, sample: Sample, x: Tensor | None = None) -> Array:
        """Risks `(K,)` of the costs `(K, n)` of any `(K, d)` candidates. Not finite means +inf."""
        with torch.no_grad():
            return self._ranked(apply_risk(sample.risk, costs, sample.weights), x)

    def values(self, x: Tensor, sample: Sample) -> Array:
        """Risks `(K,)` of candidates `(K, d)`."""
        return self.ranking(x, sample)[0]

    def ranking(self, x: Tensor, sample: Sample) -> tuple[Array, Array]:
        """The same, and for each candidate of infinite risk how many scenarios diverged."""
        values, diverged = [], []
        for part in self._groups(x, _MOST_COSTS // sample.size):
            costs = self.costs(part, sample)
            values.append(self.risks(costs, sample, part))
            infinite = values[-1] == math.inf
            diverged.append(
                infinite * host(costs.isinf().sum(1)) if infinite.any() else 0 * infinite
            )
        return np.concatenate(values), np.concatenate(diverged)

    def gradient(self, x: Tensor, sample: Sample) -> tuple[float, Tensor, Tensor]:
        """The risk at `x`, its gradient `(d,)` and the costs `(n,)`.

        The gradient is zero where autograd has no finite one.
        """
        n, graph = count(sample.local), None
        if 0 < n <= self.chunk_size:
            self._charge(sample.size)
            self._check_time()
            graph = self.batched.one(x, self._padded(sample.local), sample.rank << 32, graph=True)
            costs = self._joined(graph.detach()[:n], sample)
        else:
            costs = self.costs(x[None], sample)[0]
        with torch.enable_grad():
            leaf = costs.detach().requires_grad_()
            risk = apply_risk(sample.risk, leaf, sample.weights)
        value = float(self._ranked(risk[None], x[None])[0])
        if value == math.inf or not risk.requires_grad:
            return value, torch.zeros_like(x), costs
        (weights,) = torch.autograd.grad(risk, leaf)
        self.work += (_GRADIENT_PRICE - 1) * self.price(sample.size)
        weights, gradient = sample.own(weights), None
        if graph is not None:
            gradient = self.batched.pull_back(graph, _pad(weights, len(graph)))
        # A scenario outside the tail can spoil the gradient with 0 * inf.
        if gradient is None or not math.isfinite(gradient.sum()):
            gradient = self._pull_back(x, sample, weights).nan_to_num(0, 0, 0)
        return value, self.ranks.sum(gradient), costs

    def paired_values(self, x: Tensor, sample: Sample) -> Array:
        """Costs `(n, T)` of `(n, T, d)` candidates, row i on scenario i alone."""
        n, trials, _ = x.shape
        if n == 1:
            return self._ranked(self.costs(x[0], sample).T)
        self._charge(n * trials)
        x = sample.own(x).flatten(0, 1)
        parts = [
            self.batched.many(points, own, paired=True, before_each=self._check_time)[:, 0]
            for points, own in self._pairs(x, sample, trials)
        ]
        local = _cat(parts, 0) if parts else x.new_empty(0)
        return self._ranked(self._joined(local.reshape(-1, trials).T, sample).T)

    def paired_gradients(self, x: Tensor, sample: Sample) -> Tensor:
        """Gradients `(n, d)` at `(n, d)` candidates, row i on scenario i alone."""
        self._charge(len(x), _GRADIENT_PRICE)
        x = sample.own(x)
        parts = [self.batched.paired_gradients(*pair) for pair in self._pairs(x, sample, 1)]
        local = _cat(parts, 0) if parts else x
        return self.ranks.join(local.T, sample.places).T.nan_to_num(0, 0, 0)

    def _pull_back(self, x: Tensor, sample: Sample, weights: Tensor) -> Tensor:
        """The gradient of `weights @ costs`, from the scenarios that have a weight."""
        local, total = sample.local, torch.zeros_like(x)
        if self.batched.separable:
            index = weights.nonzero()[:, 0]
            local, weights = take(local, index), weights[index]
        for start, block in self._blocks(local, 1):
            self._check_time()
            graph = self.batched.one(x, block, start + (sample.rank << 32), graph=True)
            part = _pad(weights[start : start + len(graph)], len(graph))
            total += self.batched.pull_back(graph, part)
        return total

    def _blocks(self, scenarios: Tree, candidates: int) -> Iterator[tuple[int, Tree]]:
        """Runs of scenarios, with their starts, that leave room for some candidates in a chunk."""
        n, size = count(scenarios), self.chunk_size
        # Otherwise the blocks decide the costs, and must not vary with the number of candidates.
        if self.batched.separable and not self.batched.looped:
            size = max(size // candidates, min(size, 1024))
        if 0 < n <= size:
            yield 0, self._padded(scenarios)
        elif n:
            size = math.ceil(n / math.ceil(n / size))
            for start in range(0, n, size):
                yield start, self._padded(take(scenarios, slice(start, start + size)))

    def _groups(self, x: Tensor, most: int) -> Iterator[Tensor]:
        parts = math.ceil(len(x) / max(most, 1))
        yield from x.tensor_split(parts) if parts > 1 else [x]

    def _pairs(self, x: Tensor, sample: Sample, trials: int) -> Iterator[tuple[Tensor, Tree]]:
        """Chunks of `(n * trials, d)` candidates, each with a set made of its row's scenario."""
        copies = min(2, self.chunk_size)
        rows = torch.arange(len(x), device=x.device).div(trials, rounding_mode="floor")
        rows = rows[:, None].expand(-1, copies)
        size = self.chunk_size // copies
        for start in range(0, len(x), size):
            self._check_time()
            yield x[start : start + size], take(sample.local, rows[start : start + size])

    def _padded(self, scenarios: Tree) -> Tree:
        """A lone scenario is doubled: `squeeze()` and BatchNorm treat a batch of one specially."""
        if count(scenarios) > 1 or self.chunk_size == 1:
            return scenarios
        return tree_map(lambda part: torch.cat([part, part]), scenarios)

    def _joined(self, local: Tensor, sample: Sample) -> Tensor:
        if sample.places:
            local = self.ranks.join(local.to(self.batched.dtype), sample.places)
        if not self.saw_finite:
            self.saw_finite = bool(local.isfinite().any())
        return local.nan_to_num(math.inf, math.inf, -math.inf)

    def _ranked(self, risks: Tensor, x: Tensor | None = None) -> Array:
        values = host(risks).astype(np.float64)
        finite = np.isfinite(values)
        if finite.all():
            return values
        if x is not None and (values == -math.inf).any():
            self.abyss = x[int((values == -math.inf).argmax())].clone()
        return np.where(finite, values, math.inf)

    def _charge(self, pairs: int, factor: int = 1) -> None:
        self.evaluations += pairs
        self.work += factor * self.price(pairs)

    def _check_time(self) -> None:
        if self.expired():
            self.ranks.time_out()


def _cat(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _pad(weights: Tensor, n: int) -> Tensor:
    return weights if len(weights) == n else torch.nn.functional.pad(weights, (0, n - len(weights)))
