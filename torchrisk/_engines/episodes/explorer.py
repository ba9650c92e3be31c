"""Runs a controller's episodes under exploration noise: here or in workers, and on every rank."""

import time
from itertools import pairwise

from torch import Tensor

from ..._problem.sample import Sample
from ..._problem.scenarios import Tree, count, take
from ..base import Check, Job
from ..evaluator import Evaluator, noise_of
from ..parcel import Task
from ..stepped import plain_steps
from ..workers import Workers
from .engine import InStep
from .lockstep import PATIENCE
from .noise import Exploration
from .player import Player
from .policy import Policy
from .steps import Steps


class Explorer:
    """For a cost that is `Episodes`, or a `Rollout`.

    Attributes:
        modelled: Whether it is the second, whose other passes do without episodes.
        timing: If there are environments, some episodes, and the seconds that they lately took.
    """

    def __init__(self, evaluator: Evaluator, player: Player, check: Check) -> None:
        engine, self._ranks, self._check = evaluator.engine, evaluator.ranks, check
        self._player, episodic = player, evaluator.module.episodic
        self._workers = engine if isinstance(engine, Workers) and episodic else None
        self.modelled = episodic is None
        self._longest = episodic._learnt.longest if episodic else 0
        self.timing: tuple[int, float] | None = None

    @classmethod
    def of(cls, evaluator: Evaluator, check: Check) -> "Explorer | None":
        """None for any other cost."""
        module, engine = evaluator.module, evaluator.engine
        local = engine.local if isinstance(engine, Workers) else engine
        if isinstance(local, InStep):
            return cls(evaluator, local.player, check)
        parts = (cost := plain_steps(module.cost)) and cost.as_episodes()
        return cls(evaluator, Player(module, *parts), check) if parts else None

    @property
    def together(self) -> int:
        """The rows that are stepped as one batch, on all the ranks. 0 is one by one."""
        return self._player.system.together * self._ranks.size

    def policy(self, scenarios: Tree) -> Policy:
        """The controller, with an observation from the first of those scenarios."""
        player = self._player
        example = player.example(scenarios)
        return Policy(player.module, player.agent, player.system.actions, example, self._check)

    def run(self, x: Tensor, sample: Sample, exploration: Exploration, ticks: int | None) -> Steps:
        """The next steps of `(d,)` under that noise, from all the ranks. See `Lockstep.steps`."""
        found, before = None, time.perf_counter()
        if count(sample.local):
            first = sum(map(len, sample.places[: sample.rank]))
            job = Job(x[None], sample.local, noise_of(sample, 0))
            found = self.steps(job, exploration._replace(first=first), ticks)
        if self._ranks.size > 1:
            found = Steps.joined(list(filter(None, self._ranks.gather(found and found.to("cpu")))))
        assert found is not None
        seconds, longest = time.perf_counter() - before, int(found.time.max()) + 1
        self._longest = max(self._longest, longest)
        if not self.modelled:
            # As long as the stretches would take to be whole episodes.
            n = self.together if ticks else len(found.lengths)
            self.timing = n, seconds * longest / min(ticks or int(found.lengths.max()), longest)
        return found.to(x.device)

    def steps(
        self, job: Job, exploration: Exploration, ticks: int | None = None, *, whole: bool = False
    ) -> Steps:
        """Those of one candidate on this rank's scenarios."""
        workers, n = self._workers, count(job.scenarios)
        # A worker keeps no episode from one task to the next.
        if not (workers and workers.remote) or self.together or self._longest > PATIENCE:
            return self._player.explore(job, exploration, self._check, ticks, whole=whole)
        # One piece each, so that their episodes run in step.
        pieces, treatment = min(n, workers.processes), workers.module.normalization.treatment
        tasks = [
            Task(
                Job(job.x, take(job.scenarios, slice(a, b)), job.noise + a),
                workers.state(),
                treatment,
                exploration._replace(first=exploration.first + a),
            )
            for a, b in pairwise(n * i // pieces for i in range(pieces + 1))
        ]
        return Steps.joined(workers.run_tasks(tasks, self._check))

    def forget(self) -> None:
        """Give up the episodes that are running."""
        self._player.forget()
