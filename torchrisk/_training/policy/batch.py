"""The steps of one update, as arrays over their stretches of episodes."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engines.episodes.steps import Steps
from ..._problem.sample import Other
from ..._problem.scenarios import Tree, leaves, take
from ..._tensors import Array, like

# Gradients reach back through a controller's memory for this many steps.
_REACH = 32
# An update sees about so many steps in all, in at most so many passes over its batch. Where steps
# are plentiful, new ones teach more than old ones for the same time.
_SEEN = 16384
_MOST_PASSES = 8
# A pass has about so many minibatches, of a size within these bounds.
_MINIBATCHES = 16
_SIZES = 256, 2048


class Pieces(NamedTuple):
    """Runs of up to L steps, each with the memory that it began with.

    Attributes:
        steps, real: Their positions `(L, P)` among the entries, and which of those are no padding.
    """

    steps: Tensor
    real: Tensor
    memory: Tree


class Batch:
    """P stretches with S entries in all.

    Args:
        lanes: How many usual batches it is made of.
        others: Those of the sample that its episodes are from.

    Attributes:
        stretch, place: Each entry's stretch `(S,)`, and its position in that.
        own: Whether each entry's episode is one on which each column is taken, `(S, 1 + k)`.
        totals: For each column, those `(E,)` of its own episodes that have ended.
        passes, minibatches: Those that an update is to make, and those of each.
    """

    def __init__(self, steps: Steps, lanes: int, others: Sequence[Other] = ()) -> None:
        self.steps, lengths, n = steps, steps.lengths, len(steps.time)
        self.stretch, self._ends = np.repeat(np.arange(len(lengths)), lengths), lengths.cumsum()
        self.place = np.arange(n) - (self._ends - lengths)[self.stretch]
        self._turns, turns = len(others), np.zeros(steps.totals.shape[1], int)
        for turn, other in enumerate(others, 1):
            turns[other.columns] = turn
        self.own, ended = steps.kinds[:, None] // 2 == turns, steps.total_kinds // 2
        self.totals = [steps.totals[ended == turn, i] for i, turn in enumerate(turns)]
        self.passes = min(max(round(lanes * _SEEN / n), 1), _MOST_PASSES)
        self.minibatches = max(round(n / np.clip(n / _MINIBATCHES, *_SIZES)), 2)

    @property
    def outputs(self) -> Array:
        """The `totals` as a table `(n, 1 + k)`, in which shorter columns repeat."""
        sizes = [len(each) for each in self.totals]
        return np.column_stack([np.resize(x, max(sizes) * all(sizes)) for x in self.totals])

    @cached_property
    def _finite(self) -> tuple[Array, Array]:
        """`before` and `after`. An output begins at 0, and an infinite one counts as an extreme."""
        steps = self.steps
        before, after = np.where(steps.time[:, None] == 0, 0, steps.before), steps.after
        if np.isfinite(after).all() and np.isfinite(before).all():
            return before, after
        finite = np.ma.masked_invalid(after)
        low, high = finite.min(0).filled(0), finite.max(0).filled(0)
        high = high + np.where(high > low, high - low, 1)
        return np.where(steps.time[:, None] == 0, 0, before.clip(low, high)), after.clip(low, high)

    @property
    def so_far(self) -> Array:
        """The cost and the outputs `(S, 1 + k)` before each step."""
        return self._finite[0]

    @cached_property
    def increments(self) -> Array:
        """What each step adds to those."""
        return self._finite[1] - self._finite[0]

    def later(self, values: Array) -> Array:
        """For each entry, the next one's values `(S, c)`. They are 0 after an episode's end."""
        found = np.roll(values, -1, 0)
        found[self._ends - 1] = 0
        return found

    def summed(self, values: Array, decay: Array | float) -> Array:
        """The sums `(S, c)` of the steps' values `(S, c)` to their stretch's end, as they decay."""
        table = np.zeros((self.steps.lengths.max(), len(self._ends), values.shape[1]))
        table[self.place, self.stretch] = values * self.steps.acted[:, None]
        for t in range(len(table) - 2, -1, -1):
            table[t] += decay * table[t + 1]
        return table[self.place, self.stretch]

    @cached_property
    def features(self) -> Tensor:
        """What the critics see, `(S, f)`.

        Not the scenario: they would learn the episodes by that, and not their states.
        """
        steps, seen = self.steps, self.steps.observations
        worlds = steps.kinds[:, None] // 2 == np.arange(self._turns)
        own = np.column_stack([self.so_far[:, 1:], steps.time == 0, worlds])
        memory = (part.reshape(len(part), -1).to(seen) for part in leaves(steps.memory))
        return torch.cat([seen, *memory, like(own, seen)], 1).nan_to_num_(0, 0, 0)

    def pieces(self, counted: Array) -> Pieces:
        """Those of the steps that are `counted` `(S,)`, which are whole stretches."""
        steps, counted = self.steps, counted & self.steps.acted
        reach = min(_REACH, int(steps.lengths.max())) if leaves(steps.memory) else 1
        firsts = np.flatnonzero(counted & (self.place % reach == 0))
        last = self._ends[self.stretch[firsts]] - 1
        places, last = firsts + np.arange(reach)[:, None], last - ~steps.acted[last]
        memory = take(steps.memory, torch.from_numpy(firsts))
        return Pieces(*map(torch.from_numpy, (np.minimum(places, last), places <= last)), memory)  # type: ignore[call-arg]
