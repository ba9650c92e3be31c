"""The episodes of one update, as arrays over their steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._engines.episodes.lockstep import Steps
from ..._engines.episodes.policy import Policy
from ..._problem.scenarios import Tree, joined, leaves, take, tree_map
from ..._tensors import Array, host

# Gradients reach back through a controller's memory for this many steps.
_REACH = 32
# A step is set beside those of this many other episodes.
_PEERS = 8


@dataclass(frozen=True)
class Pieces:
    """Runs of up to L steps, each with the memory that it began with.

    Attributes:
        steps, real: Their positions `(L, P)` among the steps, and which of those are no padding.
        outputs: The controller's `(S, m)`, without noise.
        remembered: The numbers `(S, r)` of its memory before each step.
    """

    steps: Tensor
    real: Tensor
    memory: Tree
    outputs: Tensor
    remembered: Array


class Batch:
    """E episodes with S steps in all, of which the longest has T.

    Attributes:
        episode, time: Each step's episode `(S,)`, and its place in that.
    """

    def __init__(self, steps: Steps, scenarios: Tree, model: Tensor) -> None:
        self.steps, self.scenarios, lengths = steps, scenarios, steps.lengths
        self.seen = torch.from_numpy(steps.observations).to(model)
        self.taken = torch.from_numpy(steps.outputs).to(model)
        self.episode, self._starts = np.repeat(np.arange(len(lengths)), lengths), lengths.cumsum()
        self._starts = self._starts - lengths
        self.time = np.arange(len(self.episode)) - self._starts[self.episode]

    def table(self, values: Array) -> Array:
        """Values `(S, ...)` as `(T, E, ...)`, with zeros after each episode's end."""
        lengths = self.steps.lengths
        table = np.zeros((lengths.max(), len(lengths), *values.shape[1:]))
        table[self.time, self.episode] = values
        return table

    def flat(self, table: Array) -> Array:
        """The inverse of `table`."""
        return table[self.time, self.episode]

    @cached_property
    def increments(self) -> Array:
        """What each step `(S, 1 + k)` adds to its episode's cost, and to each output."""
        watched = self.steps.values[:, 1:]
        # An infinite output counts as the lowest of the others, or as well above the highest.
        finite = np.ma.masked_invalid(watched)
        low, high = finite.min(0).filled(0), finite.max(0).filled(0)
        watched = watched.clip(low, high + np.where(high > low, high - low, 1))
        rises = self.flat(np.diff(self.table(watched), axis=0, prepend=0))
        return np.hstack([self.steps.values[:, :1], rises])

    @cached_property
    def so_far(self) -> Array:
        """The sums `(S, 1 + k)` of those before each step."""
        return self.flat(self.table(self.increments).cumsum(0)) - self.increments

    @cached_property
    def peers(self) -> Array:
        """For each step, some `(P, S)` at the same time in other episodes, or itself if none is."""
        order, alive = self.time.argsort(kind="stable"), np.bincount(self.time)
        first, sizes = (alive.cumsum() - alive)[self.time], alive[self.time]
        shifts = 1 + np.arange(_PEERS)[:, None] % np.maximum(sizes - 1, 1)
        return order[first + (order.argsort() - first + shifts) % sizes]

    @cached_property
    def totals(self) -> Array:
        """Each episode's cost and outputs, `(E, 1 + k)`."""
        return np.add.reduceat(self.increments, self._starts)

    def features(self, pieces: Pieces) -> Array:
        """What the critic sees, `(S, f)`.

        Not the time or the scenario: it would learn the episodes by those, and not their states.
        """
        found = self.steps.observations, pieces.remembered, self.so_far[:, 1:]
        return np.nan_to_num(np.hstack([*found, self.time[:, None] == 0]), posinf=0, neginf=0)

    def pieces(self, policy: Policy, parts: list[Tensor]) -> Pieces:
        """Its steps as the controller with those parameters saw them."""
        memory, everything = (
            policy.first_memory(self.scenarios),
            torch.arange(len(self.seen), device="cpu"),
        )
        if not leaves(memory):
            outputs, real = policy(parts, self.seen[None], ())[0][0], everything[None] >= 0
            return Pieces(everything[None], real, (), outputs, np.empty((len(outputs), 0)))
        lengths = self.steps.lengths
        reach = min(_REACH, int(lengths.max()))
        times = np.arange(-(-lengths.max() // reach) * reach)[:, None]
        places = torch.from_numpy(self._starts + np.minimum(times, lengths - 1))
        memories, found = [], []
        for rows in places:
            memories.append(memory)
            outputs, memory = policy(parts, self.seen[rows][None], memory)
            found.append(outputs[0])
        real = torch.from_numpy(times < lengths)
        steps, real = (torch.cat(each.split(reach), 1) for each in (places, real))
        used, at = (
            real[0].nonzero()[:, 0],
            torch.from_numpy(self.time * len(lengths) + self.episode),
        )
        before = take(tree_map(Tensor.cpu, joined(memories)), at)
        remembered = np.hstack([host(m.reshape(len(m), -1).double()) for m in leaves(before)])
        firsts = take(joined(memories[::reach]), used)
        return Pieces(steps[:, used], real[:, used], firsts, torch.cat(found)[at], remembered)
