"""The engine for `Episodes`: it keeps the environments, and runs candidates side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import warn
from ..._problem.outputs import COST, members
from ..._problem.scenarios import Tree, count, take, tree_map
from ..._tensors import Array, like
from ..base import Check, Engine, Job, PullBack, no_check
from ..batched import quiet_vmap
from ..contract import Breach
from ..module import CostModule
from .lockstep import SLOTS, Steps
from .noise import Exploration
from .policy import Policy

# Episodes take no memory, and so many keep their slots full.
_CHUNK = 1024
_UNREPEATABLE = (
    "env does not repeat from its seed, or the controller keeps state or draws noise: the same "
    "scenario gave another episode. Training goes on, but the value may be a lucky one. Draw all "
    "of env's noise from self.np_random, after super().reset(seed=seed)."
)


class InStep(Engine):
    """Candidates share the slots of one run, unless the controller cannot go through `vmap`."""

    # Episodes differ too much in length for two timings to show that price. It is under one episode
    # in MuJoCo, and about ten in a toy environment.
    known_overhead = 4.0
    interruptible = True
    side_by_side = SLOTS

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        assert module.episodic is not None
        self._cost, self._environments = module.episodic, module.episodic._environments()
        self._maps: bool | None = None
        self._steps, self._note = 0, ""

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def chunk_size(self) -> int:
        return _CHUNK

    @property
    def note(self) -> str:
        return self._note

    def try_out(self, scenarios: Tree) -> None:
        """Find out whether environments can be used again, and tell of what is wrong with them."""
        repeats = self._run(0, self._environments.repeat, tree_map(Tensor.cpu, scenarios))
        noisy = self.module.noisy
        if noisy or not repeats or self.module.breach is Breach.UNREPEATABLE:
            warn(_UNREPEATABLE)
        if not (repeats or noisy):
            self.module.take_breach(Breach.UNREPEATABLE)
        if ignored := self._environments.ignored:
            warn(ignored)
        task, parts = self._cost._task, scenarios if isinstance(scenarios, dict) else ()
        unused = [repr(name) for name in parts if name != "seed"]
        if unused and task.vary is None and task.initial_memory is None:
            self._note = f"Episodes has no vary, so {' and '.join(unused)} had no effect."

    def policy(self, scenarios: Tree, check: Check) -> Policy:
        """The controller, with an observation from the first scenario."""
        return Policy(self.module, self._environments.spaces[1], *self._example(scenarios), check)

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        self.prepare(x, scenarios)
        if len(x) == 1 or not self._maps:
            return torch.cat([self._alone(point, scenarios, noise, check) for point in x])
        act = partial(self._mapped, x, count(scenarios))
        return self._costs(act, len(x), scenarios, noise, check)

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        return self.costs(x[None], scenarios, noise)[0], lambda _: torch.zeros_like(x)

    def explore(self, job: Job, exploration: Exploration, check: Check = no_check) -> Steps:
        """The steps that one candidate takes under that noise."""
        cost = self._cost
        limited = [members(name) for name in self.module.outputs[1:]]
        names = [*dict.fromkeys(k for each in limited for k in each if k != COST)]
        outputs = {name: cost._task.outputs[name] for name in names}

        def steps() -> Steps:
            with cost._lockstep(self._environments, job.scenarios, outputs, cost._act) as (
                run,
                act,
            ):
                return run.steps(act, exploration, check)

        self.module.variables.write(job.x[0])
        return _by_column(self._run(job.noise, steps), [COST, *names], limited)

    def prepare(self, x: Tensor, scenarios: Tree) -> None:
        if len(x) == 1 or self._maps is not None:
            return
        given = *self._example(scenarios), np.zeros(2, int)
        try:
            with self._cost._in_service():
                self.module.isolated(0, self._mapped, x, 1, *given)
            # Noise from a global generator goes by a row's place, which would differ between them.
            self._maps = not self.module.noisy
        except Exception:
            self._maps = False

    def state(self) -> dict[str, Any]:
        return {"reuses": self._environments.reuses, "steps": self.steps}

    def resume(self, state: dict[str, Any]) -> None:
        self._environments.reuse(state.get("reuses", False))
        self._steps = state.get("steps", 0)

    def count(self, steps: int) -> None:
        self._steps += steps
        self._cost._count(steps)

    def close(self) -> None:
        self._environments.close()

    def _alone(self, x: Tensor, scenarios: Tree, noise: int, check: Check) -> Tensor:
        self.module.variables.write(x)
        # These are the costs that get reported.
        with self._environments.anew():
            return self._costs(self._cost._act, 1, scenarios, noise, check)

    def _example(self, scenarios: Tree) -> tuple[Tensor, Tree]:
        """Two equal observations `(2, n)` and their memory, as the controller may get them."""
        seen = self._run(0, self._environments.example, tree_map(Tensor.cpu, scenarios))
        rows = take(scenarios, torch.zeros(2, dtype=torch.long, device="cpu"))
        return like(np.stack([seen, seen]), self._cost._model), self._cost._first_memory(rows)

    def _costs(self, act: Any, k: int, scenarios: Tree, noise: int, check: Check) -> Tensor:
        cost, n = self._cost, count(scenarios)
        totals = self._run(noise, cost._totals, self._environments, scenarios, act, k, check)
        parts = map(cost._returned, totals.reshape(k, n, -1))
        return torch.stack([self.module.checked(part, scenarios) for part in parts])

    def _mapped(
        self, x: Tensor, n: int, seen: Tensor, memory: Tree, episodes: Array
    ) -> tuple[Tensor, Tree]:
        """Each slot's outputs and memory, under the candidate that its episode belongs to."""

        def one(point: Tensor, *given: Tree) -> Tree:
            parts, rows = self.module.variables.split(point), tree_map(lambda t: t[None], given)
            return tree_map(lambda t: t[0], self.module.holding(parts, self._cost._act, *rows))

        with quiet_vmap():
            return torch.vmap(one)(x[torch.from_numpy(episodes // n)], seen, memory)

    def _run(self, noise: int, function: Callable[..., Any], *args: Any) -> Any:
        before = self._environments.steps
        try:
            with torch.no_grad():
                return self.module.isolated(noise, function, *args)
        finally:
            self.count(self._environments.steps - before)


def _by_column(steps: Steps, names: list[str], limited: list[tuple[str, ...]]) -> Steps:
    """With the values of those `names` as the cost, and the largest of each that are `limited`."""
    own, ends = dict(zip(names, steps.values.T, strict=True)), steps.lengths.cumsum()[:-1]
    if any(COST in each for each in limited):
        own[COST] = np.concatenate([part.cumsum() for part in np.split(own[COST], ends)])
    columns = (np.max([own[name] for name in each], 0) for each in limited)
    return steps._replace(values=np.column_stack([steps.values[:, 0], *columns]))
