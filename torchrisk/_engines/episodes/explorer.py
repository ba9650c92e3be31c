"""Runs a controller's episodes under exploration noise: here or in workers, and on every rank."""

import time
from itertools import pairwise

from torch import Tensor

from ..._problem.sample import Sample
from ..._problem.scenarios import Tree, count, joined, take, tree_map
from ..base import Check, Job
from ..evaluator import Evaluator, noise_of
from ..parcel import Task
from ..workers import Workers
from .engine import InStep
from .lockstep import Steps
from .noise import Exploration
from .policy import Policy


class Explorer:
    """For a cost that is `Episodes`.

    Attributes:
        timing: The episodes of its last run, and the seconds that they took.
    """

    def __init__(self, evaluator: Evaluator, check: Check) -> None:
        engine, self._ranks, self._check = evaluator.engine, evaluator.ranks, check
        self._workers = engine if isinstance(engine, Workers) else None
        local = self._workers.local if self._workers else engine
        assert isinstance(local, InStep)
        self._local, self.timing = local, (0, 0.0)

    def policy(self, scenarios: Tree) -> Policy:
        """The controller, with an observation from the first of those scenarios."""
        return self._local.policy(scenarios, self._check)

    def run(self, x: Tensor, sample: Sample, exploration: Exploration) -> tuple[Steps, Tree]:
        """The episodes of `(d,)` under that noise, and their scenarios, from all the ranks."""
        found, before = None, time.perf_counter()
        if count(sample.local):
            first = sum(map(len, sample.places[: sample.rank]))
            job = Job(x[None], sample.local, noise_of(sample, 0))
            steps = self.steps(job, exploration._replace(first=first))
            found = steps, tree_map(Tensor.cpu, sample.local)
        parts, scenarios = zip(*filter(None, self._ranks.gather(found)), strict=True)
        self.timing = sample.size, time.perf_counter() - before
        return Steps.joined(list(parts)), joined(list(scenarios))

    def steps(self, job: Job, exploration: Exploration) -> Steps:
        """Those of one candidate on this rank's scenarios."""
        workers, n = self._workers, count(job.scenarios)
        if not (workers and workers.remote):
            return self._local.explore(job, exploration, self._check)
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
