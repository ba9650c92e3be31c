"""The engine for `Episodes`: it keeps the environments, and runs candidates side by side."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import warn
from ..._problem.scenarios import Tree, count, tree_map
from ..._tensors import Array
from ..base import Check, Engine, PullBack, no_check
from ..batched import quiet_vmap
from ..contract import Breach
from ..module import CostModule
from .lockstep import Act
from .openings import Openings
from .player import Player
from .singles import SLOTS

# Episodes take no memory. A chunk has at least the first number, and the second for each row.
_CHUNK = 1024
_TURNS = 32
# Episodes differ too much in length for two timings to show the fixed price of a pass. It is under
# one episode in MuJoCo, and about ten in a toy environment.
_OVERHEAD = 4
_UNREPEATABLE = (
    "env does not repeat from its seed, or the controller draws noise: the same scenario gave "
    "another episode. Training goes on, but the value may be a lucky one. Draw all of env's noise "
    "from self.np_random, after super().reset(seed=seed)."
)


class InStep(Engine):
    """Candidates share the rows of one run, unless the controller cannot go through `vmap`.

    Attributes:
        player: Runs the episodes of training.
    """

    interruptible = True

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        assert module.episodic is not None
        self._cost, self._environments = module.episodic, module.episodic._environments()
        cost, self._agent = self._cost, self._cost._agent()
        self.player = Player(
            module, self._environments, self._agent, cost._task.outputs, self.count
        )
        self._maps: bool | None = None
        self._steps, self._note, self._together = 0, "", cost._learnt.together
        self.known_overhead = float(self._together or _OVERHEAD)
        self.side_by_side = self._together or SLOTS

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def chunk_size(self) -> int:
        return max(_CHUNK, _TURNS * self._together)

    @property
    def block(self) -> int:
        return self._together or 1

    @property
    def note(self) -> str:
        return self._note

    def try_out(self, scenarios: Tree) -> None:
        """Find out whether environments can be used again, and tell of what is wrong with them."""
        openings = Openings(self._cost, self._environments, self.player)
        repeats = openings.repeat(scenarios)
        # The rows of a batch may well draw from a global generator, which every pass seeds.
        noisy = self.module.noisy and not self._together
        if noisy or not repeats or self.module.breach is Breach.UNREPEATABLE:
            warn(_UNREPEATABLE)
        if not (repeats or noisy):
            self.module.take_breach(Breach.UNREPEATABLE)
        if repeats and not self.module.noisy and openings.ignore_seeds(scenarios):
            self.module.take_breach(Breach.OWN_SEED)
        if ignored := self._environments.ignored:
            warn(ignored)
        task, parts = self._cost._task, scenarios if isinstance(scenarios, dict) else ()
        unused = [repr(name) for name in parts if name != "seed"]
        if unused and task.vary is None and task.initial_memory is None:
            self._note = f"Episodes has no vary, so {' and '.join(unused)} had no effect."

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        self.prepare(x, scenarios)
        if len(x) == 1 or not self._maps:
            return torch.cat([self._alone(point, scenarios, noise, check) for point in x])
        act = partial(self._mapped, x, count(scenarios))
        return self._costs(act, len(x), scenarios, noise, check)

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        return self.costs(x[None], scenarios, noise)[0], lambda _: torch.zeros_like(x)

    def prepare(self, x: Tensor, scenarios: Tree) -> None:
        if len(x) == 1 or self._maps is not None:
            return
        given = *self.player.example(scenarios), np.zeros(2, int), None
        try:
            with self._agent.in_service():
                self.module.isolated(0, self._mapped, x, 1, *given)
            # Noise from a global generator goes by a row's place, which would differ between them.
            self._maps = bool(self._together) or not self.module.noisy
        except Exception:
            self._maps = False

    def state(self) -> dict[str, Any]:
        return {"reuses": self._environments.reuses, "steps": self.steps}

    def resume(self, state: dict[str, Any]) -> None:
        self._environments.reuse(state.get("reuses", False) and not self._together)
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
            return self._costs(self._agent.acting(), 1, scenarios, noise, check)

    def _costs(self, act: Act, k: int, scenarios: Tree, noise: int, check: Check) -> Tensor:
        cost, n = self._cost, count(scenarios)
        totals = self.player.run(noise, cost._totals, self._environments, scenarios, act, k, check)
        parts = map(cost._returned, totals.reshape(k, n, -1))
        return torch.stack([self.module.checked(part, scenarios) for part in parts])

    def _mapped(
        self, x: Tensor, n: int, seen: Tensor, memory: Tree, episodes: Array, change: Any
    ) -> tuple[Tensor, Tree]:
        """Each row's outputs and memory, under the candidate that its episode belongs to."""

        def one(point: Tensor, *given: Tree) -> Tree:
            parts, rows = self.module.variables.split(point), tree_map(lambda t: t[None], given)
            return tree_map(lambda t: t[0], self.module.holding(parts, self._agent, *rows))

        with quiet_vmap():
            return torch.vmap(one)(x[torch.from_numpy(episodes // n)], seen, memory)
