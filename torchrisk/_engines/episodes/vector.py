"""The rows of a `gymnasium.vector.VectorEnv`, in any of its autoreset modes.

A row that has no episode of ours runs on by itself, under the controller's actions.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._problem.scenarios import Tree, take
from ..._tensors import Array, host
from . import protocol
from .environments import ON_THE_WRAPPER, Environments
from .final import before_reset, final_of
from .outputs import Outputs
from .rows import Rows, Step
from .spaces import array_of, device_of, observed_rows

_UNSHARED = (
    "env is an AsyncVectorEnv without shared memory, whose rows may reset themselves after a "
    "seeded reset. Give it autoreset_mode=gymnasium.vector.AutoresetMode.SAME_STEP."
)
_MODES = None, "NextStep", "SameStep", "Disabled"
_NO_FINAL = (
    'env resets a row within its last step, and its info has no "final_obs", so outputs cannot see '
    "an episode's last observation. Add that, or have them read what they need from the info."
)
_NOT_ON_THE_ROWS = (
    "vary sets {0} on the batch, where its environments do not see it. Use "
    'env.unwrapped.set_attr("{0}", values), with a list that has a value for each row.'
)


def seeds_singly(env: Any) -> bool:
    """Whether each of its rows has a generator of its own."""
    from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


class Vector(Rows):
    """Episodes begin all together, or else each as soon as its row is free.

    They wait for each other if `vary` is to be called, if a row cannot be seeded by itself, or if
    it is not known when a row resets.
    """

    alike = False

    def __init__(self, system: Environments, env: Any, outputs: Outputs, model: Tensor) -> None:
        self._system, self._env, self._outputs, self._model = system, env, outputs, model
        self.width = width = int(env.num_envs)
        # Gymnasium's own classes write the mode into a `metadata` that others may share.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        if (mode := getattr(mode, "value", mode)) not in _MODES:
            raise InputError(
                f"env's autoreset_mode is {mode!r}. Give one of gymnasium.vector.AutoresetMode."
            )
        self._mode, self._declared, self._singly = mode or "NextStep", bool(mode), seeds_singly(env)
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
        rewards, *ends = (array_of(part) for part in (reward, terminated, truncated))
        if rewards.size != self.width:
            raise protocol.several_rewards(reward)
        costs, ends = -rewards.astype(float).ravel(), [part.ravel() != 0 for part in ends]
        self._check("a reward", costs, live)
        if not self._declared:
            self._mode = self._mode if final_of(info) is None else "SameStep"
            # A step that only resets its row brings nothing.
            self._waits |= bool((resetting & ((costs != 0) | ends[0] | ends[1])).any())
        ended, same = (ends[0] | ends[1]) & ~resetting, self._mode == "SameStep"
        self._paid, self._steps = self._paid + costs, self._steps + 1
        self._over, self._fresh = ended & (not same), ended if same else resetting
        self._final = before_reset(seen, info, ended) if same and ended.any() else (seen, info)
        self._ended_at = self._paid, self._steps
        self._begun(self._fresh)
        self._seen = self._observed(seen, info, self._paid, self._steps, live)
        protocol.check_length(self._env, int(self._steps.max()))
        values = []
        if self._outputs.functions and live.any():
            lost_sight = same and (ended & live).any() and final_of(info) is None
            info = {"terminated": terminated, "truncated": truncated, **self._final[1]}
            rest = system.actions.batch(chosen), reward, info
            values = self._watched(None if lost_sight else self._final[0], *rest)
        if lost is not None:
            costs, ends[0] = np.where(lost, math.inf, costs), ends[0] | lost
        return Step(costs, ends[0], ends[1], values)

    def last(self, slots: Array) -> Tensor:
        none = np.zeros(self.width, bool)
        return self._observed(*self._final, *self._ended_at, none)[torch.from_numpy(slots)]

    def close(self) -> None:
        self.valid = False

    def _watched(self, seen: Any, *rest: Any) -> list[Array]:
        """The outputs' values `(R, k)`. With None for `seen`, any that reads it is refused."""
        try:
            return self._outputs.of((seen, *rest), self.width)
        except (TypeError, AttributeError, IndexError, InputError) as error:
            if seen is None:
                raise InputError(_NO_FINAL) from error
            raise

    def _vary(self, vary: Callable[[Any, Any], object], scenarios: Tree) -> None:
        env, inner = self._env, self._env.unwrapped
        outside, inside = set(vars(env)), set(vars(inner))
        vary(env, scenarios)
        for name in (vars(env).keys() - outside) | (vars(inner).keys() - inside):
            if self._singly and any(inner.call("has_wrapper_attr", name)):
                raise InputError(_NOT_ON_THE_ROWS.format(name))
            if env is not inner and name in inside:
                raise InputError(ON_THE_WRAPPER.format(name))

    def _reset_all(self, scenarios: Tree) -> None:
        self._seeds = protocol.seeds_of(scenarios).astype(np.int64)
        if self._system.vary is not None:
            self._vary(self._system.vary, scenarios)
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
