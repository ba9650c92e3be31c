"""Why scenarios that were to be independent draws, of each other and of the training ones, are not.

Each function gives a sentence with the cause and the cure, or nothing.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._engines.agreement import rounding, within
from .._engines.evaluator import Evaluator
from .._engines.profile import Profile
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, leaves
from .._risk.dependence import are_clustered, are_copies, are_resampled, overlap
from .._tensors import Array, host
from .sampler import BLOCK

# Costs are compared between this many batches, which come from at least so many passes.
_BATCHES = 20
_FEWEST_BATCHES = 5
# Rows are compared by this many of each part's numbers.
_COLUMNS = 8
# And to this fraction of their spread, besides exactly.
_COARSE = 1e-3
# The noise is looked at on so many rows, and on fewer of a simulator.
_ROWS, _SIMULATED_ROWS = 32, 4
NOISE_EVALUATIONS = 3 * _ROWS
FIXED_SEED = (
    "The sampler repeats its draws, as it does if it sets a seed of its own. Give that seed to "
    "minimize instead."
)
_OVERLAP = (
    "Scenarios that should be unseen are among the training ones, as when rows are shared or a "
    "sampler sets its own seed. Give validation rows that are not in scenarios."
)
_COPIES = (
    "The scenarios, or some of their columns, are copies of fewer ones. Give each once, or a "
    "sampler that draws from them if they are the whole population."
)
_SEEDED_NOISE = (
    "The cost sets its own seed, so every batch has the same noise. Remove that: minimize already "
    "gives compared candidates the same noise."
)
_CLUSTERED = (
    "The scenarios are not independent: neighbours give like results, as in a time series, in "
    "sorted rows, or when those in one batch share a draw. Give scenarios that are each drawn by "
    "themselves, in random order."
)


def batch_size(n: int) -> int:
    """How many of `n` scenarios share a batch. A sampler's calls are batches too."""
    return min(math.ceil(n / _BATCHES), BLOCK)


def batches(sample: Sample, profile: Profile) -> list[Sample]:
    """The sample in runs, each under noise of its own, so that noise for a whole batch shows.

    They are fewer if anything under a block of scenarios takes as long as that does.
    """
    if profile.separable:
        return [sample]
    size, block = max(batch_size(sample.size), 2), profile.block if profile.seeded_together else 1
    size *= min(max(block // size, 1), _BATCHES // _FEWEST_BATCHES)
    runs = torch.arange(sample.size, device="cpu").split(size)
    return [replace(sample.rows(run), noise=sample.noise + int(run[0])) for run in runs]


def of_costs(costs: Tensor) -> str:
    """From the costs `(n,)` of one output, in the order of their scenarios."""
    return _CLUSTERED if are_clustered(host(costs), batch_size(len(costs))) else ""


def of_calls(costs: Tensor) -> str:
    """From the costs `(n,)` of a sampler's blocks: whether each block shares a draw.

    Unlike in a time series, which an interval can allow for, the rows within one are unrelated.
    """
    doubt = of_costs(costs)
    return "" if doubt and any(map(of_costs, costs.split(BLOCK))) else doubt


def of_noise(score: Callable[[Sample], Tensor], sample: Sample, opaque: bool) -> str:
    """From one point's costs `(n,)` on a few rows: whether every batch has the same noise."""
    n = min(sample.size, _SIMULATED_ROWS if opaque else _ROWS)

    def costs(rows: Tensor, noise: int) -> Tensor:
        return score(replace(sample.rows(rows), noise=sample.noise + noise))

    rows = torch.arange(n, device="cpu")
    if not torch.equal(first := costs(rows, 0), costs(rows, 1)):
        return ""
    # It may take each row's seed from that row's scenario, which is sound.
    slack = rounding(first, torch.finfo(first.dtype).eps)
    return "" if within(costs(rows.flip(0), 0).flip(0), first, slack).all() else _SEEDED_NOISE


def of_rows(
    evaluator: Evaluator, unseen: Sample, training: Sample | None, *, block: int, split: bool
) -> str:
    """From the scenarios themselves, beside any that were trained on.

    Args:
        block: The size of a sampler's first calls, or 0 for data. It is sound for a sampler to
            repeat rows of a finite set.
        split: Whether the two are random halves of one set.
    """
    ranks, parts = evaluator.ranks, [unseen, training] if training else [unseen]
    new, *old = (np.concatenate(ranks.gather(_table(part.local))) for part in parts)
    both, n = np.concatenate([new, *old]), len(new)
    keys = _keys(both)
    # With noise of their own, equal rows are different scenarios.
    tiled = not ranks.any(evaluator.profile.noisy) and are_copies(keys if split else keys[:n])
    if tiled or (not block and any(map(are_resampled, (both if split else new).T))):
        return _COPIES
    if old and not split:
        # Rows that have been through a text file are the same to a few digits.
        coarse = _keys(np.round(both / np.maximum(_COARSE * both.std(0), 1e-300)) + 0.0)
        if any(overlap(each[:n], each[n:]) for each in (keys, coarse)):
            return _OVERLAP
    return FIXED_SEED if ranks.any(_a_column_repeats(unseen.local, block or BLOCK)) else ""


def _table(scenarios: Tree) -> Array:
    """Some of each row's numbers, `(n, m)`. The tests hold for any function of a row."""
    parts = [part.reshape(len(part), part.shape[1:].numel()) for part in leaves(scenarios)]
    few = [part[:, :: max(math.ceil(part.shape[1] / _COLUMNS), 1)].cpu().double() for part in parts]
    return host(torch.cat(few, 1).nan_to_num(0, 0, 0).clamp(-1e150, 1e150))


def _keys(table: Array) -> Array:
    """A number `(n,)` for each row, which only equal rows share."""
    bits, generator = np.ascontiguousarray(table).view(np.uint64), np.random.default_rng(0)
    factors = generator.integers(2**64, size=table.shape[1], dtype=np.uint64) | np.uint64(1)
    # A float32's bits are all in the upper half, where a product would lose them.
    return (bits ^ (bits >> np.uint64(32))) @ factors


def _a_column_repeats(scenarios: Tree, block: int) -> bool:
    """Whether some part of a sampler's second block is its first again, and is no constant."""
    for part in leaves(scenarios) if count(scenarios) >= 2 * block else ():
        first, second = part[: 2 * block].cpu().reshape(2, block, -1)
        repeated = first[:, (first == second).all(0)].sort(0).values
        if (2 * (repeated[1:] != repeated[:-1]).sum(0) > block).any():
            return True
    return False
