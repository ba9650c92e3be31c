"""Compares the first steps of episodes, to find out what an environment does with its seeds.

They get only the controller's own actions, and no reset in the middle of an episode.
"""

import numpy as np
import torch

from ..._problem.scenarios import Tree, take, tree_map
from ..._tensors import Array, host
from ..base import no_check
from .agent import checked
from .episodic import Episodic
from .gym import Gym
from .lockstep import PATIENCE
from .player import Player

# Whether episodes repeat is tried on this many scenarios, for this many steps.
_SCENARIOS = 2
_STEPS = 8


class Openings:
    """Those of a cost's episodes, in those environments."""

    def __init__(self, cost: Episodic, environments: Gym, player: Player) -> None:
        self._cost, self._environments, self._player = cost, environments, player
        self._carries_on = False

    def repeat(self, scenarios: Tree) -> bool:
        """Whether new environments give the same ones. If used ones do too, those are reused."""
        environments, p = self._environments, take(scenarios, slice(_SCENARIOS))
        new = self._of(p)
        repeats = _same(self._of(p), new)
        # Making one costs next to nothing beside a long episode.
        if not environments.together and self._cost._learnt.longest <= PATIENCE:
            environments.reuse(True)
            if repeats:
                self._of(tree_map(lambda part: part.flip(0), p), PATIENCE)
                self._carries_on = not _same(self._of(p), new)
                environments.reuse(not self._carries_on)
        return repeats

    def ignore_seeds(self, scenarios: Tree) -> bool:
        """After `repeat`: whether no seed changes them, though they show signs of being random.

        Those are rows that differ in one scenario, or a used environment that does from a new one.
        """
        environments = self._environments
        if not (environments.together or (self._carries_on and environments.vary is None)):
            return False
        n = environments.together or _SCENARIOS
        p = take(scenarios, torch.zeros(n, dtype=torch.long, device="cpu"))
        seeds = torch.arange(2 * n, device="cpu").chunk(2)
        one, other = ({**p, "seed": each} if isinstance(p, dict) else each for each in seeds)
        first = self._of(one)
        alike = all(len(np.unique(step, axis=0)) == 1 for step in first)
        if (alike and environments.together) or not _same(first, self._of(other)):
            return False
        return _same(self._of(one, PATIENCE), self._of(other, PATIENCE))

    def _of(self, p: Tree, ticks: int = _STEPS) -> list[Array]:
        """For each step, the observation and the cost so far `(k, n + 1)` of those that last."""
        environments, agent = self._environments, self._player.agent

        def run() -> list[Array]:
            with self._cost._lockstep(environments, agent, p) as lockstep:
                act = checked(agent.acting(), environments.actions)
                steps = lockstep.steps(act, p, agent.first_memory(p), None, no_check, ticks)
            table = np.column_stack([host(steps.observations.cpu().double()), steps.after[:, 0]])
            order = steps.time.argsort(kind="stable")
            return np.split(table[order], np.bincount(steps.time).cumsum()[:-1])

        return list(self._player.run(0, run))


def _same(a: list[Array], b: list[Array]) -> bool:
    return np.array_equal(np.concatenate(a), np.concatenate(b), True)
