"""The rows of a `gymnasium.vector.VectorEnv`, in any of its autoreset modes.

A row that has no episode of ours runs on by itself, under the controller's actions.
"""

import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._problem.scenarios import Tree, take
from ..._tensors import Array, host
from . import protocol
from .environments import Environments
from .outputs import Outputs
from .rows import Rows, Step
from .spaces import device_of, observed_rows

_UNSHARED = (
    "env is an AsyncVectorEnv without shared memory, whose rows may reset themselves after a "
    "seeded reset. Give it autoreset_mode=gymnasium.vector.AutoresetMode.SAME_STEP."
)


def seeds_singly(env: Any) -> bool:
    """Whether each of its rows has a generator of its own."""
    from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


class Vector(Rows):
    """Episodes begin all together, or else each as soon as its row is free.

    They wait for each other if `vary` is to be called, or if a row cannot be seeded by itself.
    """

    alike = False

    def __init__(self, system: Environments, env: Any, outputs: Outputs, model: Tensor) -> None:
        self._system, self._env, self._outputs, self._model = system, env, outputs, model
        self.width = width = int(env.num_envs)
        # Gymnasium's own classes write the mode into a `metadata` that others may share.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self._mode, self._singly = getattr(mode, "value", mode or "NextStep"), seeds_singly(env)
        if self._mode == "NextStep" and not getattr(env.unwrapped, "shared_memory", True):
            raise InputError(_UNSHARED)
        # A wrapper need not take a reset of some rows, unless there is no other way to reset.
        partly = env is env.unwrapped or self._mode == "Disabled"
        self._waits = system.vary is not None or (self._singly and not partly)
        self._over, self._fresh = np.zeros((2, width), bool)
        self._paid, (self._steps, self._seeds) = np.zeros(width), np.zeros((2, width), np.int64)
        self._device: torch.device | None = None
        self._seen, self._ended_at = model, (self._paid, self._steps)
        self._final: tuple[Any, dict[str, Any]] = None, {}

    def free(self, live: Array) -> Array:
        if not live.any() or (self._singly and not self._waits):
            return ~live
        return ~live & (self._fresh | self._over * (self._mode == "Disabled")) & (not self._waits)

    def begin(self, slots: Array, scenarios: Tree, index: Array, live: Array) -> None:
        if not live.any():
            rows = np.resize(index, self.width)
            rows[slots] = index
            self._reset_all(take(scenarios, torch.from_numpy(rows)))
            return
        self._seeds[slots] = protocol.seeds_of(scenarios)[index]
        if self._singly:
            seeds, mask = np.full(self.width, None), self._over * (self._mode == "Disabled")
            seeds[slots], mask[slots] = self._seeds[slots].tolist(), True
            self._reset(mask, seed=seeds.tolist())

    def seen(self) -> Tensor:
        if self._mode == "Disabled" and self._over.any():
            self._reset(self._over.copy())
        return self._seen

    def step(self, outputs: Tensor, live: Array) -> Step:
        system, resetting = self._system, self._over
        chosen, lost = self._chosen(outputs.reshape(self.width, -1))
        actions = system.actions.batch(chosen)
        seen, reward, terminated, truncated, info = protocol.step(self._env, actions)
        system.count(int(np.count_nonzero(live)))
        rewards, *ends = (_array(part) for part in (reward, terminated, truncated))
        if rewards.size != self.width:
            raise protocol.several_rewards(reward)
        costs, ends = -rewards.astype(float).ravel(), [part.ravel() != 0 for part in ends]
        self._check("a reward", costs, live)
        ended, same = (ends[0] | ends[1]) & ~resetting, self._mode == "SameStep"
        self._paid, self._steps = self._paid + costs, self._steps + 1
        self._over, self._fresh = ended & (not same), ended if same else resetting
        self._final = _before_reset(seen, info, ended) if same and ended.any() else (seen, info)
        self._ended_at = self._paid, self._steps
        self._begun(self._fresh)
        self._seen = self._observed(seen, info, self._paid, self._steps, live)
        protocol.check_length(self._env, int(self._steps.max()))
        values = []
        if self._outputs.functions and live.any():
            info = {"terminated": terminated, "truncated": truncated, **self._final[1]}
            step = self._final[0], system.actions.batch(chosen), reward, info
            values = self._outputs.of(step, self.width)
        if lost is not None:
            costs, ends[0] = np.where(lost, math.inf, costs), ends[0] | lost
        return Step(costs, ends[0], ends[1], values)

    def last(self, slots: Array) -> Tensor:
        none = np.zeros(self.width, bool)
        return self._observed(*self._final, *self._ended_at, none)[torch.from_numpy(slots)]

    def close(self) -> None:
        self.valid = False

    def _reset_all(self, scenarios: Tree) -> None:
        self._seeds = protocol.seeds_of(scenarios).astype(np.int64)
        if self._system.vary is not None:
            self._system.vary(self._env, scenarios)
        # A seed for all is made from every row's, so that another batch has other episodes.
        seed = self._seeds.tolist() if self._singly else zlib.crc32(self._seeds.tobytes())
        seen, info = protocol.reset(self._env, seed=seed)
        self._over, self._fresh = np.zeros(self.width, bool), np.ones(self.width, bool)
        self._device = device_of(seen)
        self._begun(self._fresh)
        self._seen = self._observed(seen, info, self._paid, self._steps, self._fresh)

    def _reset(self, mask: Array, **seed: Any) -> None:
        seen, info = protocol.reset(self._env, options={"reset_mask": mask.copy()}, **seed)
        self._over, self._fresh = self._over & ~mask, self._fresh | mask
        self._begun(mask)
        new = self._observed(seen, info, self._paid, self._steps, mask)
        self._seen = new.where(torch.from_numpy(mask[:, None]).to(new.device), self._seen)

    def _begun(self, rows: Array) -> None:
        self._paid, self._steps = np.where(rows, 0.0, self._paid), self._steps * ~rows

    def _observed(
        self, seen: Any, info: dict[str, Any], paid: Array, steps: Array, used: Array
    ) -> Tensor:
        system = self._system
        if system.observe is None:
            found, width = system.observations.rows(seen, self._model), system.observations.width
        else:
            more: dict[str, Any] = {"return": -paid, "step": steps.copy()}
            if self._device is not None:
                more["return"] = more["return"].astype(np.float32)
                more = {key: torch.from_numpy(part).to(self._device) for key, part in more.items()}
            found = observed_rows(system.observe(seen, info | more), self.width, self._model)
            width = found.shape[1] if self._seen is self._model else self._seen.shape[1]
        if found.shape[1] != width:
            raise protocol.wrong_width(found.shape[1], width, system.observe is not None)
        if not math.isfinite(found.sum()):
            self._check("an observation", host(found.abs().amax(1).cpu().double()), used)
        return found

    def _chosen(self, outputs: Tensor) -> tuple[Any, Array | None]:
        """The outputs `(R, m)` as the environment's kind of array, and any rows that had NaN."""
        outputs, lost = outputs if outputs.element_size() >= 4 else outputs.float(), None
        if math.isnan(outputs.sum()) and (rows := outputs.isnan().any(1)).any():
            outputs, lost = outputs.nan_to_num(0, math.inf, -math.inf), host(rows)
        return host(outputs) if self._device is None else outputs.to(self._device), lost

    def _check(self, what: str, values: Array, used: Array) -> None:
        if not math.isfinite(values.sum()) and (bad := used & ~np.isfinite(values)).any():
            row = int(bad.argmax())
            raise protocol.not_finite(what, int(self._steps[row]), int(self._seeds[row]))


def _array(values: Any) -> Array:
    return host(values) if isinstance(values, Tensor) else np.asarray(values)


def _before_reset(seen: Any, info: dict[str, Any], ended: Array) -> tuple[Any, dict[str, Any]]:
    """The step's own observations and info, where rows `(R,)` have been reset within it."""
    rows, final = np.flatnonzero(ended), info.get("final_obs", info.get("final_observation"))
    return _overwritten(seen, final, rows), _overwritten(info, info.get("final_info"), rows)


def _overwritten(now: Any, final: Any, rows: Array) -> Any:
    """A batch with some rows `(k,)` from another, or from an array of one object for each row."""
    if final is None or now is None:
        return now if final is None else final
    if isinstance(final, np.ndarray) and final.dtype == object:
        final = list(final[rows])

    def part(key: Any) -> Any:
        if isinstance(final, list):
            return [each[key] for each in final]
        return final.get(key) if isinstance(final, dict) else final[key]

    if isinstance(now, dict):
        keys = final if isinstance(final, dict) else now.keys() & final[0].keys()
        return now | {key: _overwritten(now.get(key), part(key), rows) for key in keys}
    if isinstance(now, tuple):
        return tuple(_overwritten(each, part(i), rows) for i, each in enumerate(now))
    merged = now.clone() if isinstance(now, Tensor) else np.array(now)
    for i, row in enumerate(rows) if isinstance(final, list) else ():
        merged[row] = final[i]
    if not isinstance(final, list):
        merged[rows] = final[rows]
    return merged
