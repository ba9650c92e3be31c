"""Runs episodes side by side, with one call of the controller for all of them at each step."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._problem.scenarios import Tree, count, leaves, take, tree_map
from ..._tensors import Array
from .noise import Exploration, Noise
from .outputs import Outputs
from .rows import Rows
from .steps import Steps, Tick

# The clock is looked at this often, in steps.
_CHECK_EVERY = 16
# Whole episodes are waited for until none has begun for this many steps.
PATIENCE = 1024

# Adds noise to outputs `(R, m)`.
Change = Callable[[Tensor], Tensor]
# From observations `(R, n)`, memory, the rows' episodes `(R,)` and noise, to outputs and memory.
Act = Callable[[Tensor, Tree, Array, Change | None], tuple[Tensor, Tree]]


class Lockstep:
    """The episodes that are running in some rows. When done with it, close those.

    Attributes:
        longest: The most steps that one has taken.
        ticks: Those of the last `steps`.
        last: If it keeps them, what each episode saw `(n,)` after its last step, by its number.
    """

    def __init__(
        self, rows: Rows, outputs: Outputs, model: Tensor, keeps_last: bool = False
    ) -> None:
        self.rows, self.outputs, self._model, width = rows, outputs, model, rows.width
        self._live, self._noise = np.zeros(width, bool), Noise(width)
        self._numbers, self._time = np.zeros((2, width), np.int64)
        self._first = np.array([0.0] + [-math.inf] * len(outputs.functions))
        self._so_far, self.longest = np.tile(self._first, (width, 1)), 0
        self._memory: Tree = ()
        # The episodes so far, and those that have ended but wait for an earlier one.
        self._begun, self._ended = 0, list[tuple[Array, Array, Array]]()
        self.ticks: list[Tick] = []
        self.last: dict[int, Tensor] | None = {} if keeps_last else None

    def totals(
        self, act: Act, scenarios: Tree, memory: Tree, times: int, check: Callable[[], None]
    ) -> Array:
        """Each episode's cost and outputs `(E, 1 + k)`, on the scenarios `times` over.

        Args:
            memory: The controller's first for each scenario, or `()`.
        """
        n, width = count(scenarios), self.rows.width
        total, turns = times * n, np.arange(width)
        for tick in itertools.count():
            if self._begun < total and (free := self.rows.free(self._live)).any():
                if self.rows.alike:
                    slots = np.flatnonzero(free)[: total - self._begun]
                    numbers = self._begun + np.arange(len(slots))
                else:  # Each row gets as many, in case some tend to end sooner than others.
                    numbers = turns[slots := np.flatnonzero(free & (turns < total))]
                    turns[slots] += width
                self._begin(slots, numbers, scenarios, numbers % n, memory)
            if not self._live.any():
                break
            if tick % _CHECK_EVERY == 0:
                check()
            self._advance(act, explores=False, keeps=False)
        return self._released()[0]

    def steps(
        self,
        act: Act,
        scenarios: Tree,
        memory: Tree,
        exploration: Exploration | None,
        check: Callable[[], None],
        ticks: int | None = None,
        patience: float = math.inf,
    ) -> Steps:
        """Go on with the episodes that are running, and begin others from those scenarios.

        Args:
            ticks: The steps to take in each row. None is until the episodes have ended, of which
                there are then as many as scenarios.
            patience: It also stops once none has begun for so many steps.
        """
        n, first, waited, self.ticks = count(scenarios), self._begun, 0, []
        n -= 0 if ticks else int(self._live.sum())
        if exploration:
            self._noise.adopt(exploration, self._model)
        while len(self.ticks) != ticks and waited < patience:
            if (left := n + first - self._begun) > 0:
                slots = np.flatnonzero(self.rows.free(self._live))[:left]
                index = self._begun - first + np.arange(len(slots))
                self._begin(slots, first + index, scenarios, index, memory)
                if exploration and len(slots):
                    self._noise.begin(slots, index)
                waited *= not len(slots)
            if not self._live.any():
                break
            if len(self.ticks) % _CHECK_EVERY == 0:
                check()
            self._advance(act, explores=exploration is not None, keeps=True)
            waited += 1
        if self._live.any():
            never = np.zeros_like(self._live)
            self.ticks.append(
                self.ticks[-1]._replace(
                    live=self._live,
                    time=self._time,
                    before=self._so_far,
                    after=self._so_far,
                    acted=never,
                    terminated=never,
                    truncated=never,
                    observations=self.rows.seen(),
                    memory=self._memory,
                )
            )
        return Steps.of(self.ticks, *self._released(), self._begun - first)

    def _begin(
        self, slots: Array, numbers: Array, scenarios: Tree, index: Array, memory: Tree
    ) -> None:
        """The arrays of its state are replaced, since ticks hold them."""
        if not len(slots):
            return
        self.rows.begin(slots, scenarios, index, self._live)
        state = self._live, self._numbers, self._time, self._so_far
        self._live, self._numbers, self._time, self._so_far = (part.copy() for part in state)
        self._live[slots], self._numbers[slots], self._time[slots] = True, numbers, 0
        self._so_far[slots], self._begun = self._first, self._begun + len(slots)
        if leaves(memory):
            old = self._memory if leaves(self._memory) else take(memory, _index(0 * self._time))
            self._memory = tree_map(Tensor.clone, old)
            for part, firsts in zip(leaves(self._memory), leaves(memory), strict=True):
                part[_index(slots)] = firsts[_index(index)]

    def _advance(self, act: Act, *, explores: bool, keeps: bool) -> None:
        live, time, before, seen, memory = (
            self._live,
            self._time,
            self._so_far,
            self.rows.seen(),
            self._memory,
        )
        noisy: list[Tensor] = []

        def change(means: Tensor) -> Tensor:
            noisy[:] = means.clone(), means + self._noise(time, seen)
            return noisy[1].clone()

        # Copies of what is kept, since the controller may write to what it is given.
        given, held = (seen.clone(), tree_map(Tensor.clone, memory)) if keeps else (seen, memory)
        outputs, self._memory = act(given, held, self._numbers, change if explores else None)
        step, after = self.rows.step(outputs, live), before.copy()
        after[:, 0] += np.where(live, step.costs, 0)
        if step.values:
            after[:, 1:] = self.outputs.counted(before[:, 1:], step.values, time == 0, False)
        if step.closing:
            after[:, 1:] = self.outputs.counted(after[:, 1:], step.closing, time < 0, True)
        self._so_far, self._time, ended = after, time + 1, live & (step.terminated | step.truncated)
        if len(slots := np.flatnonzero(ended)):
            after[slots[step.costs[slots] == math.inf]] = math.inf
            self._ended.append((self._numbers[slots], after[slots], self._noise.kinds[slots]))
            self._live, self.longest = live & ~ended, max(self.longest, int(time[slots].max()) + 1)
            if keeps and self.last is not None:
                self.last.update(
                    zip(self._numbers[slots].tolist(), self.rows.last(slots), strict=True)
                )
        if keeps:
            state = live, self._numbers, time, before, after, live, step.terminated, step.truncated
            tensors = seen, memory, *(noisy or [outputs.clone()] * 2)
            kinds = self._noise.kinds.copy()
            self.ticks.append(Tick._make([*state, kinds, *tensors, step.costs, step.values]))

    def _released(self) -> tuple[Array, Array]:
        """The totals `(E, 1 + k)` that wait for no earlier episode, and their kinds `(E,)`."""
        none = self._numbers[:0], self._so_far[:0], self._numbers[:0]
        numbers, totals, kinds = map(np.concatenate, zip(none, *self._ended, strict=True))
        order = numbers.argsort()
        due = numbers[order] < self._numbers[self._live].min(initial=np.iinfo(np.int64).max)
        self._ended = [(numbers[order[~due]], totals[order[~due]], kinds[order[~due]])]
        return totals[order[due]], kinds[order[due]]


def _index(positions: Array) -> Tensor:
    return torch.from_numpy(positions)
