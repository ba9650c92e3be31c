"""Why a tail is bad: its worst scenarios, and the inputs that set them apart from the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.sample import Sample
from .._problem.scenarios import named_leaves
from .._risk.tails import normalised, upper_tail
from .._tensors import Array, host, wide

_WORST_SHOWN, _INPUTS_SHOWN, _COLUMNS_SHOWN = 10, 10, 5
# The rest is stood for by evenly spaced scenarios that hold at most this many numbers, as does the
# tail. Of a part with more numbers than the second in a scenario, only means are taken.
_MOST_NUMBERS, _MOST_INPUTS = 2**21, 4096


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
    """

    names: list[str]
    inside: Array
    outside: Array
    shift: Array
    spread: Array
    rows: list[int]
    values: list[float]
    inputs: Array

    def inputs_table(self) -> str:
        """The inputs that set the tail apart, in Markdown."""
        figures = np.stack([self.inside, self.outside, self.shift, self.spread], 1)[:_INPUTS_SHOWN]
        lines = [[name, *row] for name, row in zip(self.names, figures.tolist(), strict=False)]
        return _table(["input", "mean in the tail", "in the rest", "shift", "spread"], lines)

    def worst_table(self, output: str, numbered: bool) -> str:
        """The worst scenarios, in Markdown. If `numbered`, with their rows."""
        columns = zip(self.rows, self.values, self.inputs[:, :_COLUMNS_SHOWN].tolist(), strict=True)
        lines = [[*[str(row)] * numbered, value, *inputs] for row, value, inputs in columns]
        return _table([*["row"] * numbered, output, *self.names[:_COLUMNS_SHOWN]], lines)


def contrast(
    sample: Sample, values: Tensor, mass: float, labels: dict[str, list[str]]
) -> Contrast | None:
    """Of this rank's scenarios, by the `(n,)` values of all. None if there are too few.

    Args:
        mass: The probability of the tail.
        labels: The names of the columns of any parts of the scenarios, by their paths.
    """
    values, parts = sample.own(values), named_leaves(sample.local)
    weights = values.new_ones(len(values)) if sample.weights is None else sample.own(sample.weights)
    if int((weights > 0).sum()) < 2:
        return None
    _, held, order = upper_tail(values, weights, max(mass, _WORST_SHOWN / len(values)))
    tail = order[(held.cumsum(0) - held < mass * (1 - 1e-9)) & (held > 0)]
    others = (weights > 0).index_fill(0, tail, False).nonzero()[:, 0]
    if not len(others):
        return None
    most = _MOST_NUMBERS // sum(min(part[0].numel(), _MOST_INPUTS) + 1 for part in parts.values())
    groups = [rows[:: len(rows) // max(most, 2) + 1] for rows in (tail, others)]
    (inner, names), (outer, _) = (_inputs(parts, rows, labels) for rows in groups)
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
    worst = order[held > 0][:_WORST_SHOWN]
    return Contrast(
        [names[i] for i in ranked[:_INPUTS_SHOWN]],
        inside[ranked],
        outside[ranked],
        shift[ranked],
        spread[ranked],
        worst.tolist(),
        values[worst].tolist(),
        _inputs(parts, worst, labels)[0][:, ranked],
    )


def _inputs(
    parts: dict[str, Tensor], rows: Tensor, labels: dict[str, list[str]]
) -> tuple[Array, list[str]]:
    """The numbers `(n, m)` of those scenarios, and their names. A path in time has its mean too."""
    blocks, names = [], list[str]()
    for path, part in parts.items():
        flat, name = wide(part[rows].cpu().reshape(len(rows), -1).real), f"p{path}"
        if flat.shape[1] <= _MOST_INPUTS:
            blocks.append(flat)
            places = labels.get(path) or [
                ", ".join(map(str, i)) for i in np.ndindex(part.shape[1:])
            ]
            names += (
                map(str, places)
                if path in labels
                else [f"{name}[{i}]" if i else name for i in places]
            )
        if flat.shape[1] > _INPUTS_SHOWN and path not in labels:
            blocks.append(flat.mean(1, keepdim=True))
            names.append(f"mean of {name}")
    return host(torch.cat(blocks, 1)).astype(np.float64), names


def _table(header: list[str], lines: list[list[Any]]) -> str:
    rows: list[list[Any]] = [header, ["---"] * len(header), *lines]
    cells = (
        [c.replace("|", "/") if isinstance(c, str) else f"{c:.4g}" for c in row] for row in rows
    )
    return "\n".join("| " + " | ".join(row) + " |" for row in cells)
