"""The numbers of a scenario as named inputs, and those in which two sets of scenarios differ."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import Array, host, wide
from .scenarios import Tree, count, named_leaves, tree_map

# A part with more numbers than the first in a scenario has its mean as an input too. With more than
# the second, it has no other.
_MANY = 10
MOST_INPUTS = 4096
# A table has at most so many numbers.
_MOST_NUMBERS = 2**21
# Integers name their scenarios, and measure nothing, if this share differ or one is this large.
_DIFFERENT_SEEDS = 0.9
_LARGE_SEED = 2**24
# Two laws differ if their distribution functions are this far apart, beyond that chance.
_APART = 0.05
_FALSE_ALARM = 1e-4


class Input(NamedTuple):
    """One number of a scenario, or the mean of a part's.

    Attributes:
        path, place: Its part, and its place among that part's numbers. None is their mean.
        whole: Whether it is of an integer type.
    """

    name: str
    path: str
    place: int | None
    whole: bool

    def shifted(self, scenarios: Tree, by: float) -> Tree:
        """Those scenarios, with that much added to it."""
        parts, path = named_leaves(scenarios), self.path
        flat = parts[path].reshape(len(parts[path]), -1).clone()
        flat[:, slice(None) if self.place is None else self.place] += by
        ordered = iter((parts | {path: flat.view(parts[path].shape)}).values())
        return tree_map(lambda _: next(ordered), scenarios)


def most_rows(scenarios: Tree) -> int:
    """How many of those a `table` can afford."""
    parts = named_leaves(scenarios).values()
    return max(_MOST_NUMBERS // sum(min(part[0].numel(), MOST_INPUTS) + 1 for part in parts), 2)


def table(
    scenarios: Tree, rows: Tensor | slice, labels: dict[str, list[str]]
) -> tuple[Array, list[Input]]:
    """The m inputs of those rows, `(n, m)`, and what they are.

    Args:
        labels: The names of the columns of any parts, by their paths.
    """
    blocks, inputs = [], list[Input]()
    for path, part in named_leaves(scenarios).items():
        flat = wide((own := part[rows]).cpu().reshape(len(own), -1).real)
        if flat.shape[1] <= MOST_INPUTS:
            blocks.append(flat)
            named = enumerate(names(path, part, labels))
            inputs += [Input(name, path, i, is_whole(part)) for i, name in named]
        if flat.shape[1] > _MANY and path not in labels and "seed" not in path.lower():
            same = (flat == flat[:, :1]).all(1, keepdim=True)
            blocks.append(torch.where(same, flat[:, :1], flat.mean(1, keepdim=True)))
            inputs.append(Input(f"mean of p{path}", path, None, False))
    return host(torch.cat(blocks, 1)).astype(np.float64), inputs


def names(path: str, part: Tensor, labels: dict[str, list[str]]) -> list[str]:
    """Those of the numbers that a scenario has in that part."""
    if path in labels:
        return list(map(str, labels[path]))
    places = (", ".join(map(str, i)) for i in np.ndindex(part.shape[1:]))
    return [f"p{path}[{i}]" if i else f"p{path}" for i in places]


def is_whole(part: Tensor) -> bool:
    """Whether it is of an integer type."""
    return not (part.is_floating_point() or part.is_complex() or part.dtype == torch.bool)


def is_a_seed(values: Array, of: Input) -> bool:
    """Whole numbers `(n,)` are, if they are called so, are large, or are nearly all different."""
    if "seed" in of.name.lower():
        return bool((values == values.round()).all())
    different = of.whole and len(np.unique(values)) >= _DIFFERENT_SEEDS * len(values)
    return different or (of.whole and bool(np.abs(values).max() > _LARGE_SEED))


def differing(
    given: Tree, usual: Tree, labels: dict[str, list[str]]
) -> list[tuple[Input, Array, Array]]:
    """The inputs whose laws differ between two sets, the clearest first, with their values in each.

    It is the test of Kolmogorov and Smirnov, with Bonferroni's correction.
    """
    (first, inputs), (second, _) = (
        table(each, slice(None, None, count(each) // most_rows(each) + 1), labels)
        for each in (given, usual)
    )
    size = 1 / (1 / len(first) + 1 / len(second))
    least = max(math.sqrt(math.log(2 * len(inputs) / _FALSE_ALARM) / 2 / size), _APART)
    found: list[tuple[float, int, Input, Array, Array]] = []
    for each, a, b in zip(inputs, np.sort(first, 0).T, np.sort(second, 0).T, strict=True):
        both = np.concatenate([a, b])
        shares = [own.searchsorted(both, "right") / len(own) for own in (a, b)]
        if (gap := np.abs(shares[0] - shares[1]).max()) > least and not is_a_seed(both, each):
            found.append((-gap, len(found), each, a, b))
    return [(each, a, b) for _, _, each, a, b in sorted(found)]
