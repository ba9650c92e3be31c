"""The engine for `workers=`: it shares out another engine's chunks, and gives the same costs."""

import math
import os
import pickle
from collections import deque
from collections.abc import Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, WorkerError, check_count, first_line
from .._problem.scenarios import Tree, count, take
from . import pool
from .base import Check, Engine, Job, PullBack, no_check, row
from .pool import Parcel

# More pieces than workers even out episodes of unlike length. Each takes a millisecond to send.
_PIECES_PER_WORKER = 2
# With this many for each worker, one more on some of them costs little.
_MANY_PIECES = 8
# While it waits, the time limit is looked at this often.
_POLL_SECONDS = 0.05


def check_workers(workers: Any) -> int | Executor | None:
    """Return the `workers` argument, with None for one process."""
    if workers is None or isinstance(workers, Executor):
        return workers
    if hasattr(workers, "get_executor"):
        raise InputError("workers must be an Executor. For a Dask client, give get_executor().")
    return check_count("workers", workers) if check_count("workers", workers) > 1 else None


class Workers(Engine):
    """Gradients stay with the `local` engine.

    Args:
        patient: Whether to wait for workers that are starting, and not work here meanwhile.
    """

    def __init__(
        self, local: Engine, workers: int | Executor, parcel: Parcel, *, patient: bool
    ) -> None:
        super().__init__(local.module)
        self._local, self._parcel, self._owned = local, parcel, isinstance(workers, int)
        self._started: Future[Any] | None = None
        if isinstance(workers, int):
            self._pool = pool.start(workers, self.module.survey.on_cpu)
            self._started = None if patient else self._pool.submit(os.getpid)
        else:
            self._pool = workers
        self.processes = workers if isinstance(workers, int) else pool.size(workers)
        self._unsent = self.processes

    @property
    def batches(self) -> bool:
        return self._local.batches

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        return self.run([Job(x, scenarios, noise)], check)[0]

    def run(self, jobs: list[Job], check: Check = no_check) -> list[Tensor]:
        if self._started is not None and not self._started.done():
            return self._local.run(jobs, check)
        for job in jobs:
            self._local.prepare(job.x, job.scenarios)
        wanted = _pieces_of_each(len(jobs), self.processes)
        grids = [self._pieces(job, wanted) for job in jobs]
        found = iter(self._shared([job for grid in grids for line in grid for job in line], check))
        return [
            torch.cat([torch.cat([next(found) for _ in line], 1) for line in grid])
            for grid in grids
        ]

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        self._local.prepare(x, row(scenarios, 0))
        if self._local.batches:
            return self._local.paired_costs(x, scenarios, check)
        jobs = [Job(x[i : i + 1], row(scenarios, i), 0) for i in range(len(x))]
        return torch.cat(self.run(jobs, check))

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        return self._local.differentiate(x, scenarios, noise)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        return self._local.paired_gradients(x, scenarios)

    def note(self, seconds: float) -> str:
        return self._local.note(seconds)

    @contextmanager
    def lent(self) -> Iterator[None]:
        before = self._pickled()
        with self._local.lent():
            yield
        if self._pickled() != before:
            self._parcel = Parcel.of(self.module.cost, self.module.variables, self.module.outputs)
            self._unsent = self.processes

    def state(self) -> dict[str, bool]:
        return self._local.state()

    def resume(self, state: dict[str, bool]) -> None:
        self._local.resume(state)

    def close(self) -> None:
        if self._owned:
            pool.stop(self._pool)

    def _pickled(self) -> bytes | None:
        with suppress(Exception):
            return pool.dumps(self.module.cost)
        return None

    def _pieces(self, job: Job, wanted: int) -> list[list[Job]]:
        """Rows of candidates, each as runs of scenarios, cut only where no rounding changes."""
        looped, n = len(job.x) == 1 or not self._local.batches, count(job.scenarios)
        rows = min(len(job.x), wanted) if looped else 1
        # A Python simulator treats each scenario alone. None gets a batch of one that it would not.
        apart = looped and self.module.separable and self.module.survey.reads_values
        columns = max(min(n // 2, math.ceil(wanted / rows)), 1) if apart else 1
        ends = [slice(n * i // columns, n * (i + 1) // columns) for i in range(columns)]
        return [
            [Job(x, take(job.scenarios, part), job.noise) for part in ends]
            for x in job.x.tensor_split(rows)
        ]

    def _shared(self, jobs: list[Job], check: Check) -> list[Tensor]:
        """The jobs' costs. Few are out at a time, so that few are left if it is cut short."""
        waiting, running, found = deque(enumerate(jobs)), dict[Future[Any], int](), {}
        try:
            while waiting or running:
                check()
                while waiting and len(running) < _PIECES_PER_WORKER * self.processes:
                    i, job = waiting.popleft()
                    running[self._submit(job)] = i
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    i, costs = running.pop(future), _result(future)
                    if costs is None:
                        self._unsent += 1
                        waiting.appendleft((i, jobs[i]))
                    else:
                        found[i] = pickle.loads(costs)
        finally:
            for future in running:
                future.cancel()
        return [found[i] for i in range(len(jobs))]

    def _submit(self, job: Job) -> Future[Any]:
        parcel = self._parcel if self._unsent else self._parcel.light()
        self._unsent = max(self._unsent - 1, 0)
        task = pool.dump_data((job, self.module.seed, self._local.state()))
        try:
            return self._pool.submit(pool.run_job, parcel, task)
        except RuntimeError as error:
            raise _lost(error) from error


def _pieces_of_each(jobs: int, processes: int) -> int:
    """Enough that no worker waits long for the others: a few each, and if few then equally many."""
    least = math.ceil(_PIECES_PER_WORKER * processes / max(jobs, 1))
    step = processes // math.gcd(jobs, processes) if jobs < _MANY_PIECES * processes else 1
    return step * math.ceil(least / step)


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        # The last is Dask's word for it.
        if (
            isinstance(error, BrokenExecutor | CancelledError)
            or type(error).__name__ == "KilledWorker"
        ):
            raise _lost(error) from error
        raise


def _lost(error: Any) -> WorkerError:
    return WorkerError(
        f"A worker died, or the executor in workers was shut down ({first_line(error)}). The "
        "module holds the best parameters so far. Run without workers to see a crash in the "
        "cost; with checkpoint=, the run continues."
    )
