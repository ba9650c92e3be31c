"""What happened in some stretches of episodes, step by step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._problem.scenarios import Tree, joined, take, tree_map
from ..._tensors import Array


class Tick(NamedTuple):
    """One step in all R rows, with the episodes' `numbers` and the fields of `Steps` and `Step`."""

    live: Array
    numbers: Array
    time: Array
    before: Array
    after: Array
    acted: Array
    terminated: Array
    truncated: Array
    kinds: Array
    observations: Tensor
    memory: Tree
    means: Tensor
    taken: Tensor
    costs: Array
    values: Sequence[Array]


class Steps(NamedTuple):
    """P stretches, one after another, with S entries in all.

    One that stops before its episode does has one more entry, for the state that it stopped in.

    Attributes:
        lengths: `(P,)`.
        time: Each entry's place `(S,)` in its episode.
        before, after: `(S, 1 + k)`: the cost and the k watched outputs so far, around that step.
        acted, terminated, truncated: `(S,)`: whether it is a step, and how that ended its episode.
        kinds: That `(S,)` of its episode, as in `Noise`.
        observations, memory: `(S, n)` and `(S, ...)`, as the controller got them.
        means, taken: The controller's outputs `(S, m)`, without noise and with it.
        totals, total_kinds: `(E, 1 + k)` and `(E,)`, of episodes that have ended, in the order in
            which they began. One waits for all before it, or short ones would be over-counted.
        begun: The number of episodes that began.
    """

    lengths: Array
    time: Array
    before: Array
    after: Array
    acted: Array
    terminated: Array
    truncated: Array
    kinds: Array
    observations: Tensor
    memory: Tree
    means: Tensor
    taken: Tensor
    totals: Array
    total_kinds: Array
    begun: int

    @classmethod
    def of(cls, ticks: list[Tick], *rest: Any) -> "Steps":
        """From those of one run, and the last three fields."""
        columns, order = list(zip(*ticks, strict=True)), order_of(ticks)
        numbers, *arrays = (np.concatenate(column)[order] for column in columns[1:9])
        tensors = (take(joined(list(column)), torch.from_numpy(order)) for column in columns[9:13])
        return cls._make([np.unique(numbers, return_counts=True)[1], *arrays, *tensors, *rest])

    @classmethod
    def joined(cls, parts: list["Steps"]) -> "Steps":
        """Those of several runs."""

        def join(column: Sequence[Any]) -> Any:
            if isinstance(column[0], int):
                return sum(column)
            return (
                np.concatenate(column) if isinstance(column[0], np.ndarray) else joined([*column])
            )

        return parts[0] if len(parts) == 1 else cls(*map(join, zip(*parts, strict=True)))

    def to(self, device: torch.device | str) -> "Steps":
        """With its tensors there."""
        moved = tree_map(lambda part: part.to(device), self[8:12])
        return Steps(*self[:8], *moved, *self[12:])  # type: ignore[call-arg]


def order_of(ticks: list[Tick]) -> Array:
    """The places `(S,)` of the entries, among all the rows of all the ticks."""
    live = np.flatnonzero(np.concatenate([tick.live for tick in ticks]))
    return live[np.concatenate([tick.numbers for tick in ticks])[live].argsort(kind="stable")]
