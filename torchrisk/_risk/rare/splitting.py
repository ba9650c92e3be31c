"""A rare event as a chain of likely ones, in two ways that are misled by different things.

Both keep the draws that reach the next stage, and spread them out again by Markov chains.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._tensors import Array
from .outputs import Outputs
from .weighted import Weighted

# The states of a chain. One in that many of a stage's draws starts a chain of the next.
LENGTH = 10
# The evaluations that a chain takes for each such stage.
SLOPE_PRICE = LENGTH - 1
SCALE_PRICE = 2 * LENGTH + 2
# Steps adapt so that this share is taken (Papaioannou and others, 2015).
_TAKEN = 0.44
_FIRST_STEP = 0.6
# The most that the numbers are inflated by.
_MOST_SCALE = 8.0
# The next scale is found by so many bisections, on half as many draws as there are chains.
_BISECTIONS = 5
_FEWEST_TRIED = 24
# A run keeps the draws of so many last stages.
_KEPT = 3


class Slope(NamedTuple):
    """What subset simulation found.

    Attributes:
        draws: Those of its last few stages.
        floor: The output that a tenth of the plain draws were over. Infinite if they all tied.
    """

    draws: Weighted
    floor: float


def by_slope(
    outputs: Outputs, chains: int, level: float, least: float, most: int, rng: np.random.Generator
) -> Slope:
    """Subset simulation (Au and Beck, 2001): each stage goes on from the highest outputs.

    It is accurate in any number of dimensions, and follows only the commonest rise in the output.

    Args:
        level, least, most: It ends once enough outputs are over the first, at a stage of that
            chance, or before it would make more than so many evaluations.
    """
    n, walk, end = LENGTH * chains, _Walk(outputs, rng), outputs.spent + most
    normals = rng.standard_normal((n, outputs.m), np.float32)
    stage = Weighted(normals, _known(outputs(normals)), np.full(n, 1 / n), np.arange(n))
    earlier, floors = list[Weighted](), list[float]()
    while stage.total > least and 2 * (stage.outputs > level).sum() < chains:
        found = stage.outputs
        floor = np.sort(found)[-chains - 1]
        floor = found[found < floor].max(initial=-math.inf) if floor == found.max() else floor
        if (found > floor).all() or min(end - outputs.spent, outputs.left) < SLOPE_PRICE * chains:
            break
        earlier, floors = [*earlier[2 - _KEPT :], stage.rows(found <= floor)], [*floors, floor]
        stage = walk.spread(stage.over(floor), chains, floor, 1.0)
    draws = Weighted(*map(np.concatenate, zip(*earlier, stage, strict=True)))
    return Slope(draws, float(floors[0]) if floors else math.inf)


def by_scale(
    outputs: Outputs, chains: int, level: float, least: float, most: int, rng: np.random.Generator
) -> Weighted:
    """Inflate all the numbers until failure is common, and shrink them back in stages.

    Only whether an output is over the `level` counts, so no slope or unit can mislead it. It
    misses a failure that ceases to be one when inflated. After scaled-sigma sampling (Sun and
    others, 2015) and sequential directional importance sampling (Cheng and others, 2023).

    Returns:
        Failing draws. If their chance falls under the `least`, they are still inflated, and that
        chance is too high. There are none if it would take more than the `most` evaluations.
    """
    n, walk, end = LENGTH * chains, _Walk(outputs, rng), outputs.spent + most
    normals, scale = rng.standard_normal((n, outputs.m), np.float32), _MOST_SCALE
    stage = Weighted(normals, np.zeros(n), np.full(n, 1 / n), np.arange(n))
    tried = min(max(chains // 2, _FEWEST_TRIED), n)
    while min(end - outputs.spent, outputs.left) >= n + (_BISECTIONS + 1) * tried:
        scale = _next_scale(outputs, stage.normals[rng.permutation(n)[:tried]], level, scale)
        stage = stage._replace(outputs=outputs(np.float32(scale) * stage.normals)).over(level)
        if scale == 1 or stage.total <= least:
            return stage._replace(normals=np.float32(scale) * stage.normals)
        if outputs.left < SLOPE_PRICE * chains:
            break
        stage = walk.spread(stage, chains, level, scale)
    return Weighted.none(outputs.m)


def _next_scale(outputs: Outputs, normals: Array, level: float, scale: float) -> float:
    """The least, up to that one, at which about one in `LENGTH` of `(n, m)` draws fails."""

    def enough(scale: float) -> bool:
        return bool((outputs(np.float32(scale) * normals) > level).mean() * LENGTH >= 1)

    low, high = 1.0, scale
    if enough(low):
        return low
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return math.sqrt(low * high) if high == scale else high


def _known(outputs: Array) -> Array:
    return np.where(np.isnan(outputs), -math.inf, outputs)


class _Walk:
    """Markov chains whose steps leave the standard normal law as it is.

    Steps take turns. One moves all the numbers a little (Cotter and others, 2013). The next draws
    some of them anew, which frees the others at once where only a few decide.
    """

    def __init__(self, outputs: Outputs, rng: np.random.Generator) -> None:
        self._outputs, self._rng, self._steps = outputs, rng, [_FIRST_STEP, _FIRST_STEP]

    def spread(self, start: Weighted, chains: int, floor: float, scale: float) -> Weighted:
        """All the states of chains from those draws, whose outputs at a scale stay over a floor."""
        rng, total = self._rng, start.total
        start = start.rows(np.resize(rng.permutation(len(start.outputs)), chains))
        states, found = [start.normals], [start.outputs]
        for i in range(1, LENGTH):
            anew = i % 3 == 0
            here, step = states[-1], self._steps[anew]
            trial = rng.standard_normal(here.shape, np.float32)
            if anew:
                trial = np.where(rng.random(here.shape, np.float32) < step**2, trial, here)
            else:
                trial = np.float32(step) * trial + np.float32(math.sqrt(1 - step**2)) * here
            tried = self._outputs(np.float32(scale) * trial)
            taken = tried > floor
            states.append(np.where(taken[:, None], trial, here))
            found.append(np.where(taken, tried, found[-1]))
            self._steps[anew] = min(step * math.exp((taken.mean() - _TAKEN) / i**0.5), 1)
        n = LENGTH * chains
        ancestors = np.tile(start.ancestors, LENGTH)
        return Weighted(np.vstack(states), np.hstack(found), np.full(n, total / n), ancestors)
