"""Why scenarios that were to be independent draws, of each other and of the training ones, are not.

Each function gives a sentence with the cause and the cure, or nothing.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._engines.evaluator import Evaluator
from .._problem.sample import Sample
from .._problem.sampler import BLOCK
from .._problem.scenarios import Tree, count, leaves
from .._risk.dependence import are_clustered, are_copies, overlap
from .._tensors import Array, host

# Costs are compared between at least this many batches.
_BATCHES = 20
# Rows are compared by this many of each part's numbers.
_COLUMNS = 16
FIXED_SEED = (
    "The sampler repeats its draws, as it does if it sets a seed of its own. Draw from the global "
    "generators without seeding them, and give minimize the seed."
)
_OVERLAP = (
    "Scenarios that should be unseen are among the training ones. Give validation rows that are "
    "not in scenarios, or a sampler that sets no seed of its own."
)
_COPIES = "The scenarios are copies of fewer ones. Give each of them once."
_CLUSTERED = (
    "The scenarios are not independent: those that are near in their order, or in one batch, "
    "give like results. Draw every random number, in the sampler and in forward, once for each "
    "scenario. Thin out a time series, and shuffle rows that are only sorted."
)


def batch_size(n: int) -> int:
    """How many of `n` scenarios share a batch. A sampler's calls are batches too."""
    return min(math.ceil(n / _BATCHES), BLOCK)


def batches(sample: Sample) -> list[Sample]:
    """The sample in runs, each under noise of its own, so that noise for a whole batch shows."""
    runs = torch.arange(sample.size, device="cpu").split(max(batch_size(sample.size), 2))
    return [replace(sample.rows(run), noise=sample.noise + int(run[0])) for run in runs]


def of_costs(costs: Tensor) -> str:
    """From the costs `(n,)` of one output, in the order of their scenarios."""
    return _CLUSTERED if are_clustered(host(costs), batch_size(len(costs))) else ""


def of_rows(evaluator: Evaluator, unseen: Sample, training: Sample, *, split: bool = False) -> str:
    """From the scenarios themselves.

    Args:
        split: Whether the two are random halves of one set.
    """
    ranks = evaluator.ranks
    new, old = (np.concatenate(ranks.gather(_keys(part.local))) for part in (unseen, training))
    if are_copies(np.concatenate([new, old]) if split else new):
        return _COPIES
    if not split and overlap(new, old):
        return _OVERLAP
    return FIXED_SEED if ranks.any(_a_column_repeats(unseen.local)) else ""


def _keys(scenarios: Tree) -> Array:
    """A number `(n,)` for each row, which equal rows share. The tests hold for any such."""
    keys, generator = np.zeros(count(scenarios), np.uint64), np.random.default_rng(0)
    for part in leaves(scenarios):
        width = part.shape[1:].numel()
        rows = part.reshape(len(part), width)[:, :: max(math.ceil(width / _COLUMNS), 1)].cpu()
        bits = host(rows.double() if rows.is_floating_point() else rows.long()).view(np.uint64)
        factors = generator.integers(2**64, size=rows.shape[1], dtype=np.uint64) | np.uint64(1)
        # A float32's bits are all in the upper half, where a product would lose them.
        keys += (bits ^ (bits >> np.uint64(32))) @ factors
    return keys


def _a_column_repeats(scenarios: Tree) -> bool:
    """Whether some part of a sampler's second block is its first again, and is no constant."""
    for part in leaves(scenarios) if count(scenarios) >= 2 * BLOCK else ():
        first, second = part[: 2 * BLOCK].cpu().reshape(2, BLOCK, -1)
        repeated = first[:, (first == second).all(0)].sort(0).values
        if (2 * (repeated[1:] != repeated[:-1]).sum(0) > BLOCK).any():
            return True
    return False
