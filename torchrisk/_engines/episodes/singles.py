"""Rows that each have an environment of their own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._problem.scenarios import Tree, tree_map
from ..._problem.summaries import Summary
from ..._tensors import Array, host
from . import protocol
from .environments import Environments
from .outputs import Outputs
from .rows import Rows, Step
from .spaces import observed

# The controller always gets this many rows, since a product's rounding depends on its shape, and
# an episode must not depend on which others run beside it.
SLOTS = 32


@dataclass(slots=True)
class _Episode:
    env: Any
    seed: int
    paid: float = 0.0
    steps: int = 0

    def add(self, cost: float) -> None:
        self.paid, self.steps = self.paid + cost, self.steps + 1


class Singles(Rows):
    """An episode borrows an environment for as long as it runs."""

    width = SLOTS

    def __init__(self, environments: Environments, outputs: Outputs, model: Tensor) -> None:
        self._environments, self._outputs, self._model = environments, outputs, model
        self._dtype = torch.float64 if model.dtype == torch.float64 else torch.float32
        self._running: dict[int, _Episode] = {}
        self._seen: Array = np.empty((SLOTS, 0))
        self._given: tuple[Tree, Tree] = None, None

    def free(self, live: Array) -> Array:
        return ~live

    def begin(self, slots: Array, scenarios: Tree, index: Array, live: Array) -> None:
        if self._given[0] is not scenarios:
            self._given = scenarios, tree_map(Tensor.cpu, scenarios)
        seeds = protocol.seeds_of(self._given[1])[index].tolist()
        for slot, row, seed in zip(slots.tolist(), index.tolist(), seeds, strict=True):
            env, seen, info = self._environments.begin(self._given[1], row, seed)
            self._running[slot] = _Episode(env, seed)
            self._observe(slot, seen, info)
        self._check(slots)

    def seen(self) -> Tensor:
        return torch.from_numpy(self._seen).to(self._model, copy=True)

    def step(self, outputs: Tensor, live: Array) -> Step:
        slots, decode = np.flatnonzero(live), self._environments.actions.decode
        chosen, watches = host(outputs.to(self._dtype)), bool(self._outputs.functions)
        chosen = chosen.reshape(SLOTS, -1)[slots]
        costs, ends = np.zeros(SLOTS), np.zeros((2, SLOTS), bool)
        lost, watched = np.isnan(chosen).any(axis=1), dict[int, list[Array]]()
        actions = decode(chosen)
        # Apart from the environment's, which it may change in place.
        shown = decode(chosen) if watches else actions
        for slot, action, copy, nan in zip(
            slots.tolist(), actions, shown, np.ravel(lost), strict=True
        ):
            if nan:
                costs[slot], ends[0, slot] = math.inf, True
                continue
            episode = self._running[slot]
            seen, reward, terminated, truncated, info = protocol.step(episode.env, action)
            self._environments.count(1)
            costs[slot] = cost = -_number(reward)
            if not math.isfinite(cost):
                raise protocol.not_finite("a reward", episode.steps, episode.seed)
            episode.add(cost)
            self._observe(slot, seen, info)
            if terminated or truncated:
                ends[:, slot] = terminated, truncated
            if watches:
                info = {"terminated": terminated, "truncated": truncated, **info}
                watched[slot] = self._outputs.of((seen, copy, reward, info))
        self._check(slots)
        for slot in np.flatnonzero(ends[0] | ends[1]).tolist():
            self._environments.end(self._running.pop(slot).env, finished=costs[slot] < math.inf)
        if oldest := next(iter(self._running.values()), None):
            protocol.check_length(oldest.env, oldest.steps)
        return Step(costs, ends[0], ends[1], self._table(watched) if watched else ())

    def close(self) -> None:
        while self._running:
            self._environments.end(self._running.popitem()[1].env, finished=False)

    def _observe(self, slot: int, seen: Any, info: dict[str, Any]) -> None:
        observe, width = self._environments.observe, self._seen.shape[1]
        if observe is None:
            space = self._environments.observations
            flat, width = space.flatten(seen), space.width
        else:
            episode = self._running[slot]
            flat = observed(observe(seen, {**info, "return": -episode.paid, "step": episode.steps}))
        if width and len(flat) != width:
            raise protocol.wrong_width(len(flat), width, observe is not None)
        if not self._seen.size:  # A controller need not take zeros, even in rows that are unused.
            self._seen = np.tile(flat.astype(str(self._dtype).removeprefix("torch.")), (SLOTS, 1))
        self._seen[slot] = flat

    def _check(self, slots: Array) -> None:
        if not np.isfinite(self._seen).all():
            episode = self._running[int(slots[np.isfinite(self._seen[slots]).all(1).argmin()])]
            raise protocol.not_finite("an observation", episode.steps, episode.seed)

    def _table(self, watched: dict[int, list[Array]]) -> list[Array]:
        """Each output's values `(R, k)`. One that counts by its highest may vary in size."""
        tables, slots = [], list(watched)
        columns = zip(*watched.values(), strict=True)
        for function, column in zip(self._outputs.functions.values(), columns, strict=True):
            ragged = not isinstance(function, Summary) and len(set(map(len, column))) > 1
            values = np.array([[part.max()] for part in column] if ragged else column)
            tables.append(np.zeros((SLOTS, values.shape[1])))
            tables[-1][slots] = values
        return tables


def _number(reward: Any) -> float:
    if isinstance(reward, float):
        return reward
    if math.prod(np.shape(reward)) != 1:
        raise protocol.several_rewards(reward)
    return float(reward if isinstance(reward, Tensor) else np.ravel(reward)[0])
