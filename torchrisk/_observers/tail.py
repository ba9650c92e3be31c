"""Why a tail is bad: its worst scenarios, and the inputs that set them apart from the rest."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._problem import inputs
from .._problem.sample import Sample
from .._problem.scenarios import named_leaves
from .._risk.tails import normalised, upper_tail
from .._tensors import Array, host
from .markdown import table

_WORST_SHOWN, _INPUTS_SHOWN, _COLUMNS_SHOWN = 10, 10, 5


@dataclass(frozen=True)
class Contrast:
    """The tail against the other scenarios.

    Attributes:
        names: Of the m inputs, those that set the tail apart most clearly first.
        inside, outside: Each input's mean `(m,)` in the tail, and in the rest.
        shift: Their difference, in standard deviations of the input.
        spread: The root mean square of the tail's inputs around the mean of all, in the same unit.
            It is well over 1 for an input that is bad at both extremes.
        rows, values, inputs: The worst scenarios' positions, values and inputs `(k, m)`.
        seeds: Their seeds, by the name of each column that holds any.
    """

    names: list[str]
    inside: Array
    outside: Array
    shift: Array
    spread: Array
    rows: list[int]
    values: list[float]
    inputs: Array
    seeds: dict[str, list[int]]

    def inputs_table(self) -> str:
        """The inputs that set the tail apart, in Markdown."""
        figures = np.stack([self.inside, self.outside, self.shift, self.spread], 1)[:_INPUTS_SHOWN]
        lines = [[name, *row] for name, row in zip(self.names, figures.tolist(), strict=False)]
        return table(["input", "mean in the tail", "in the rest", "shift", "spread"], lines)

    def worst(self, output: str, numbered: bool) -> tuple[list[str], list[list[float]]]:
        """A table's headings, and the worst scenarios' lines. If `numbered`, with their rows."""
        named = {"row": self.rows} if numbered and self.rows not in self.seeds.values() else {}
        named |= self.seeds
        shown = zip(self.names[:_COLUMNS_SHOWN], self.inputs.T.tolist(), strict=False)
        columns = [*named.items(), (output, self.values), *shown]
        lines = zip(*(column for _, column in columns), strict=True)
        return [name for name, _ in columns], list(map(list, lines))


def contrast(
    sample: Sample, values: Tensor, mass: float, labels: dict[str, list[str]]
) -> Contrast | None:
    """Of this rank's scenarios, by the `(n,)` values of all. None if too few, or if all tie.

    Args:
        mass: The probability of the tail.
        labels: The names of the columns of any parts of the scenarios, by their paths.
    """
    values, parts = sample.own(values), named_leaves(sample.local)
    weights = values.new_ones(len(values)) if sample.weights is None else sample.own(sample.weights)
    if len(values[weights > 0].unique()) < 2:
        return None
    _, held, order = upper_tail(values, weights, max(mass, _WORST_SHOWN / len(values)))
    tail = order[(held.cumsum(0) - held < mass * (1 - 1e-9)) & (held > 0)]
    others = (weights > 0).index_fill(0, tail, False).nonzero()[:, 0]
    if not len(others):
        return None
    groups = [rows[:: len(rows) // inputs.most_rows(parts) + 1] for rows in (tail, others)]
    worst = order[held > 0][:_WORST_SHOWN]
    both, found = inputs.table(sample.local, torch.cat([*groups, worst]), labels)
    names, are_seeds = (
        [x.name for x in found],
        list(map(inputs.is_a_seed, both[: -len(worst)].T, found)),
    )
    exact = _whole_numbers(parts, worst, labels)
    seeds = {
        n: exact.get(n) or both[-len(worst) :, i].astype(int).tolist()
        for i, n in enumerate(names)
        if are_seeds[i]
    }
    # A part that is the same at every time, or is given twice, is one input.
    firsts = {column.tobytes(): i for i, column in reversed(list(enumerate(both.T)))}
    kept = [i for i in sorted(firsts.values()) if not are_seeds[i]]
    inner, outer, shown = np.split(both[:, kept], np.cumsum(list(map(len, groups))))
    names = [names[i] for i in kept]
    shares = [host(normalised(weights[rows])) for rows in groups]
    with np.errstate(all="ignore"):
        inside, outside = shares[0] @ inner, shares[1] @ outer
        centre = mass * inside + (1 - mass) * outside
        squares = [
            share @ (part - centre) ** 2 for share, part in zip(shares, (inner, outer), strict=True)
        ]
        deviation = np.sqrt(mass * squares[0] + (1 - mass) * squares[1])
        shift = np.nan_to_num((inside - outside) / deviation, posinf=0, neginf=0)
        spread = np.nan_to_num(np.sqrt(squares[0]) / deviation, nan=1, posinf=1)
    ranked = np.argsort(-np.maximum(np.abs(shift), spread - 1), kind="stable")
    return Contrast(
        [names[i] for i in ranked[:_INPUTS_SHOWN]],
        inside[ranked],
        outside[ranked],
        shift[ranked],
        spread[ranked],
        worst.tolist(),
        values[worst].tolist(),
        shown[:, ranked],
        dict(list(seeds.items())[:_COLUMNS_SHOWN]),
    )


def _whole_numbers(
    parts: dict[str, Tensor], rows: Tensor, labels: dict[str, list[str]]
) -> dict[str, list[int]]:
    """Those of some scenarios by name, with all their digits."""
    found: dict[str, list[int]] = {}
    for path, part in parts.items():
        if inputs.is_whole(part) and part[0].numel() <= inputs.MOST_INPUTS:
            columns = part[rows].reshape(len(rows), -1).T.tolist()
            found |= zip(inputs.names(path, part, labels), columns, strict=True)
    return found
