"""Trial points at which the cost raises an error, as a distribution or a solver does far out."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from .._errors import TorchriskError, first_line, warn
from .._problem.scenarios import Tree, count, take
from .base import Check, Engine, Job, row
from .contract import NUMERICAL

T = TypeVar("T")


class Failures:
    """Runs an engine, and tells a diverged trial from a fault in the cost.

    Attributes:
        sound: A point `(d,)` that is known to evaluate. Until there is one, no error is excused.
        seen: Whether any trial has been.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._name, self.seen = engine, type(engine.module.cost).__name__, False
        self.sound: Tensor | None = None
        self._first: Tensor | None = None

    def trust(self, x: Tensor) -> None:
        """Take the start `(d,)`, and later the best point so far."""
        self.sound, self._first = x, x if self._first is None else self._first

    def run(self, jobs: list[Job], check: Check) -> list[Tensor]:
        """As `Engine.run`, with +inf for a diverged trial."""
        try:
            return self._engine.run(jobs, check)
        except NUMERICAL as error:
            return self.singly(jobs, check, error)

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check) -> Tensor:
        """As `Engine.paired_costs`, with +inf for a diverged trial."""
        try:
            return self._engine.paired_costs(x, scenarios, check)
        except NUMERICAL as error:
            jobs = [Job(x[i : i + 1], row(scenarios, i), 0) for i in range(len(x))]
            return torch.cat(self.singly(jobs, check, error))

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        """As `Engine.paired_gradients`, with zeros for a diverged trial."""

        def alone(i: int, point: Tensor) -> Tensor:
            own = take(scenarios, slice(i, i + 1))
            return self._engine.paired_gradients(point[None].to(x), own)[0]

        try:
            return self._engine.paired_gradients(x, scenarios)
        except NUMERICAL:
            found = [self.attempt(partial(alone, i), p, backward=True) for i, p in enumerate(x)]
            if all(gradient is not None for gradient in found):
                raise
            return torch.stack([0 * x[0] if gradient is None else gradient for gradient in found])

    def singly(self, jobs: list[Job], check: Check, error: Exception) -> list[Tensor]:
        """The jobs' costs, a candidate at a time, after they raised that error together."""
        if not self._excusable(error):
            raise error

        def alone(job: Job, point: Tensor) -> Tensor:
            return self._engine.costs(point[None].to(job.x), job.scenarios, job.noise, check)[0]

        found = [[self.attempt(partial(alone, job), x) for x in job.x] for job in jobs]
        if all(costs is not None for rows in found for costs in rows):
            raise error  # It did not repeat, so no point was the cause.
        module, results = self._engine.module, []
        for job, rows in zip(jobs, found, strict=True):
            shape = count(job.scenarios), *module.shape
            failed = job.x.new_full(shape, math.inf, dtype=module.dtype)
            results.append(torch.stack([failed if costs is None else costs for costs in rows]))
        return results

    def _excusable(self, error: Exception) -> bool:
        """Whether an error is of a kind that a wild trial may cause."""
        return self.sound is not None and not isinstance(error, TorchriskError)

    def attempt(
        self, work: Callable[[Tensor], T], x: Tensor, *, backward: bool = False
    ) -> T | None:
        """`work(x)`, or None if that fails and the same work on the sound point does not.

        A best point may have been found by values alone, so for a `backward` pass it is the start.
        """
        sound = self._first if backward else self.sound
        try:
            return work(x)
        except NUMERICAL as error:
            if sound is None or not self._excusable(error) or torch.equal(x.cpu(), sound.cpu()):
                raise
            work(sound)
            if not self.seen:
                warn(
                    f"{self._name} raised {type(error).__name__} at a trial point, which counts as "
                    "an infinite cost. Bounds would keep such points out. It said: "
                    + first_line(error)
                )
            self.seen = True
            return None
