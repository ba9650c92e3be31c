"""Runs episodes side by side, with one call of the controller for all of them at each step."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._problem.scenarios import Tree, count, leaves, take, tree_map
from ..._problem.summaries import Rate, Total
from ..._tensors import Array, host
from .environments import Environments, check_length, checked_step, seed_of
from .noise import Exploration, Noise

# The controller always gets this many rows, since a product's rounding depends on its shape, and
# an episode must not depend on which others run beside it.
SLOTS = 32
# The clock and the episodes' lengths are looked at this often, in steps.
_CHECK_EVERY = 16

# From observations `(SLOTS, n)`, memory and each slot's episode `(SLOTS,)` to outputs and memory.
Act = Callable[[Tensor, Tree, Array], tuple[Tensor, Tree]]
Output = Callable[[Any, Any, Any, Any], float]


class Steps(NamedTuple):
    """What happened in E episodes, one after another, with S steps in all.

    Attributes:
        observations, outputs: `(S, n)` before each step, and `(S, m)` with any noise.
        values: `(S, 1 + k)`: minus the reward, and each of the k watched outputs up to that step.
        lengths, terminated, truncated: `(E,)`.
        last: The observations `(E, n)` after the last steps.
    """

    observations: Array
    outputs: Array
    values: Array
    lengths: Array
    terminated: Array
    truncated: Array
    last: Array

    @classmethod
    def joined(cls, parts: list["Steps"]) -> "Steps":
        """Those of several runs of episodes."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(slots=True)
class _Episode:
    number: int
    env: Any
    cost: float = 0.0
    steps: int = 0
    outputs: list[float] = field(default_factory=list)
    remembered: dict[str, Array] = field(default_factory=dict)

    def add(self, values: list[float]) -> None:
        """Count a step with that cost and those outputs."""
        self.cost, self.steps = self.cost + values[0], self.steps + 1
        self.outputs = values[1:]

    def counted(self, i: int, name: str, function: Output, values: Array) -> float:
        """Its output `i`, with one more step's values of that function counted."""
        if isinstance(function, Total):
            self.remembered[name] = values = values + self.remembered.get(name, 0)
            return _largest(values)
        if isinstance(function, Rate):
            before, self.remembered[name] = self.remembered.get(name, values), values
            values = np.abs(values - before)
        return max(self.outputs[i], _largest(values))


def _largest(values: Array) -> float:
    found = float(values.max() if values.ndim else values)
    return math.inf if math.isnan(found) else found


class Lockstep:
    """One run of episodes, each of which takes a slot as soon as one is free.

    Args:
        outputs: The functions that are watched, by name.
        memory: The controller's first for each scenario, or `()`.
        model: A tensor of the controller's dtype, on its device.

    Attributes:
        numeric: The outputs that have given anything but true or false.
    """

    def __init__(
        self,
        environments: Environments,
        outputs: Mapping[str, Output],
        scenarios: Tree,
        memory: Tree,
        model: Tensor,
    ) -> None:
        self._environments, self._outputs, self._model = environments, outputs, model
        self._scenarios, self._first_memory = tree_map(Tensor.cpu, scenarios), memory
        self._observations, self._actions = environments.spaces
        dtype = np.float64 if model.dtype == torch.float64 else np.float32
        self._seen = np.zeros((SLOTS, self._observations.width), dtype)
        self._given = torch.from_numpy(self._seen)
        self._numbers, self._running = np.zeros(SLOTS, int), dict[int, _Episode]()
        self._memory = take(memory, torch.from_numpy(self._numbers))
        self._noise: Noise | None = None
        self.numeric: set[str] = set()
        self._kept: list[tuple[Array, Array, Array, list[Any]]] | None = None
        self._endings: dict[int, tuple[int, bool, bool, Array]] = {}

    def totals(self, act: Act, times: int, check: Callable[[], None]) -> Array:
        """Each episode's cost and outputs `(E, 1 + k)`, on the scenarios `times` over."""
        totals = np.empty((times * count(self._scenarios), 1 + len(self._outputs)))
        started = ticks = 0
        try:
            while started < len(totals) or self._running:
                for slot in range(SLOTS) if started < len(totals) else ():
                    if slot not in self._running and started < len(totals):
                        self._begin(slot, started)
                        started += 1
                if ticks % _CHECK_EVERY == 0:
                    check()
                    oldest = next(iter(self._running.values()))
                    check_length(oldest.env, oldest.steps)
                self._advance(act, totals)
                ticks += 1
        finally:
            for episode in self._running.values():
                self._environments.end(episode.env, episode.steps)
        return totals

    def steps(self, act: Act, exploration: Exploration | None, check: Callable[[], None]) -> Steps:
        """All that happens in one episode of each scenario."""
        self._kept, self._noise = [], exploration and Noise(exploration, self._actions, SLOTS)
        self.totals(act, 1, check)
        numbers, *parts = map(np.concatenate, zip(*self._kept, strict=True))
        order, endings = numbers.argsort(kind="stable"), sorted(self._endings.items())
        ends = map(np.array, zip(*(ending for _, ending in endings), strict=True))
        return Steps(*(part[order] for part in parts), *ends)

    def _begin(self, slot: int, number: int) -> None:
        row = number % count(self._scenarios)
        env, seen = self._environments.begin(self._scenarios, row)
        self._running[slot] = _Episode(number, env, outputs=[-math.inf] * len(self._outputs))
        self._numbers[slot] = number
        self._observe(slot, seen)
        if not number:  # A controller need not take zeros, even in rows that are unused.
            self._seen[:] = self._seen[slot]
        if self._noise is not None:
            self._noise.begin(slot, number)
        if firsts := leaves(self._first_memory):
            self._memory = tree_map(Tensor.clone, self._memory)
            for part, first in zip(leaves(self._memory), firsts, strict=True):
                part[slot] = first[row]

    def _advance(self, act: Act, totals: Array) -> None:
        slots = np.fromiter(self._running, int)
        seen = self._seen[slots]
        if not np.isfinite(seen).all():
            raise self._not_finite("an observation", slots[np.isfinite(seen).all(1).argmin()])
        # A copy, since the controller may keep it as its memory.
        given = self._given.to(self._model, copy=True)
        found, self._memory = act(given, self._memory, self._numbers)
        outputs = host(found.to(self._given.dtype))[slots]
        if self._noise is not None:
            outputs += self._noise(slots, seen)
        lost = np.isnan(outputs).any(1).tolist()
        steps = zip(slots.tolist(), self._actions.decode(outputs), lost, strict=True)
        values = [self._step(slot, action, nan, totals) for slot, action, nan in steps]
        if self._kept is not None:
            self._kept.append((self._numbers[slots], seen, outputs, values))

    def _step(self, slot: int, action: Any, lost: bool, totals: Array) -> list[float]:
        """Gives the step's cost and outputs. A controller that has given NaN ends its episode."""
        episode = self._running[slot]
        if lost:
            values, terminated, truncated = [math.inf] * totals.shape[1], True, False
        else:
            seen, reward, terminated, truncated, info = checked_step(episode.env.step(action))
            values = [-float(reward.item() if isinstance(reward, np.ndarray) else reward)]
            if not math.isfinite(values[0]):
                raise self._not_finite("a reward", slot)
            self._observe(slot, seen)
            if self._outputs:
                info = {"terminated": terminated, "truncated": truncated, **info}
                values += self._watch(episode, seen, action, reward, info)
        episode.add(values)
        if terminated or truncated:
            if not np.isfinite(last := self._seen[slot].copy()).all():
                raise self._not_finite("an observation", slot)
            totals[episode.number] = episode.cost, *episode.outputs
            if self._kept is not None:
                ending = episode.steps, bool(terminated), bool(truncated), last
                self._endings[episode.number] = ending
            self._environments.end(self._running.pop(slot).env, episode.steps)
        return values

    def _observe(self, slot: int, seen: Any) -> None:
        flat = self._observations.flatten(seen)
        if len(flat) != self._observations.width:
            raise InputError(
                f"env gave an observation of {len(flat)} numbers, and its observation_space has "
                f"{self._observations.width}. Make the two agree."
            )
        self._seen[slot] = flat

    def _watch(self, episode: _Episode, *step: Any) -> list[float]:
        outputs = []
        for i, (name, function) in enumerate(self._outputs.items()):
            found = function(*step)
            values = np.array(host(found) if isinstance(found, Tensor) else found)
            if values.dtype.kind not in "biuf" or not values.size:
                raise InputError(
                    f"outputs[{name!r}] must return a number, or an array of them, got {found!r}."
                )
            if values.dtype.kind != "b" or isinstance(function, Total):
                self.numeric.add(name)
            outputs.append(episode.counted(i, name, function, values.astype(float)))
        return outputs

    def _not_finite(self, what: str, slot: int) -> InputError:
        episode = self._running[slot]
        seed = seed_of(self._scenarios, episode.number % count(self._scenarios))
        return InputError(
            f"env gave {what} that is not finite, after {episode.steps} steps of the episode with "
            f"seed {seed}. Have it terminate with a finite penalty before it diverges."
        )
