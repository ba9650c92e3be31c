"""The engine for `workers=`: it shares out another engine's chunks, and gives the same costs."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from .._problem.scenarios import Tree, count, take, tree_map
from .._tensors import nudged
from .agreement import Agreement, compare
from .base import Check, Engine, Job, PullBack, no_check, row
from .contract import Breach
from .parcel import Parcel, Task, dumps
from .remote import PIECES_PER_WORKER, Remote

# With this many pieces for each worker, one more on some of them costs little.
_MANY_PIECES = 8
# After the first, the workers' passes are repeated here for about this long.
_CHECKING_SECONDS = 0.1


class Workers(Engine):
    """Leaves the `local` engine the gradients, and all else too if the workers' costs differ.

    Without a gradient, this process makes no pass that a worker has not come through.
    """

    def __init__(self, local: Engine, remote: Remote) -> None:
        super().__init__(local.module)
        self.local, self._remote = local, remote
        self.processes, self.remote = remote.processes, True
        self.known_overhead, self.interruptible = local.known_overhead, local.interruptible
        self.side_by_side = local.side_by_side
        (first, _), (last, _) = remote.trials[0], remote.trials[-1]
        self._safe = torch.cat([first.x, last.x]), first.scenarios
        self._compare(remote.trials[::-1])

    @property
    def chunk_size(self) -> int:
        return self.local.chunk_size

    @property
    def block(self) -> int:
        return self.local.block

    @property
    def batches(self) -> bool:
        return self.local.batches

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        return self.run([Job(x, scenarios, noise)], check)[0]

    def run(self, jobs: list[Job], check: Check = no_check) -> list[Tensor]:
        if not self.remote:
            return self.local.run(jobs, check)
        for job in jobs:
            self.prepare(job.x, job.scenarios)
        wanted = _pieces_of_each(len(jobs), self.processes)
        grids = [self._pieces(job, wanted) for job in jobs]
        found = iter(self._shared([job for grid in grids for line in grid for job in line], check))
        return [
            torch.cat([torch.cat([next(found) for _ in line], 1) for line in grid])
            for grid in grids
        ]

    def prepare(self, x: Tensor, scenarios: Tree) -> None:
        if len(x) > 1:
            self.local.prepare(*self._safe)

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        self.prepare(x, scenarios)
        if self.local.batches and not self.module.opaque:
            return self.local.paired_costs(x, scenarios, check)
        jobs = [Job(x[i : i + 1], row(scenarios, i), 0) for i in range(len(x))]
        return torch.cat(self.run(jobs, check))

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        if self.module.has_any_gradient:
            return self.local.differentiate(x, scenarios, noise)
        return self.costs(x[None], scenarios, noise)[0], lambda _: torch.zeros_like(x)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        if self.module.has_any_gradient:
            return self.local.paired_gradients(x, scenarios)
        return torch.zeros_like(x)

    @property
    def steps(self) -> int:
        return self.local.steps

    @property
    def note(self) -> str:
        return self.local.note

    def advice(self, seconds: float) -> str:
        return self.local.advice(seconds)

    @contextmanager
    def lent(self) -> Iterator[None]:
        before = self._pickled()
        with self.local.lent():
            yield
        if self._pickled() != before:
            self._send()

    def renew(self) -> None:
        if self.remote:
            self._send()

    def verify(self, x: Tensor, scenarios: Tree) -> None:
        if self.remote:
            job = Job(x[None].to(self.module.device), scenarios, 0)
            with self.module.borrowed():
                self._compare([(job, self._shared([job], no_check)[0])])

    def state(self) -> dict[str, Any]:
        return self.local.state()

    def resume(self, state: dict[str, Any]) -> None:
        self.local.resume(state)

    def close(self) -> None:
        self._remote.close()
        self.local.close()

    def _send(self) -> None:
        """Send the cost again. A change may be lost on the way, so it is checked again too."""
        module, (x, scenarios) = self.module, self._safe
        self._remote.send(Parcel.of(module.cost, module.variables, module.outputs, module.seed))
        self.verify(x[1], scenarios)

    def _compare(self, trials: list[tuple[Job, Tensor]]) -> None:
        """Do without the workers unless this process gives these jobs the same costs."""
        start = time.perf_counter()
        for job, theirs in trials if self.module.breach is not Breach.UNREPEATABLE else ():
            if self._differs(job, theirs) and not self._differs(job, self.local.costs(*job)):
                self.close()
                self.processes, self.remote = 1, False
                warn(
                    f"The workers' copy of {type(self.module.cost).__name__} gives other costs, so "
                    "it runs in this process alone. Some of its state is lost in pickling, or was "
                    "set in a module's globals. Set that up in forward, on its first call."
                )
                return
            if time.perf_counter() - start > _CHECKING_SECONDS:
                return

    def _differs(self, job: Job, found: Tensor) -> bool:
        def own(scenarios: Tree) -> Tensor:
            return ranked(self.local.costs(job.x, scenarios, job.noise))

        def ranked(costs: Tensor) -> Tensor:
            return costs[0].cpu().nan_to_num(math.inf, math.inf, -math.inf)

        eps = torch.finfo(found.dtype).eps
        moved = partial(own, tree_map(partial(nudged, eps=eps), job.scenarios))
        return compare(ranked(found), own(job.scenarios), eps, moved) is Agreement.DIFFERENT

    def _pickled(self) -> bytes | None:
        with suppress(Exception):
            return dumps(self.module.cost) if self.remote else None
        return None

    def _pieces(self, job: Job, wanted: int) -> list[list[Job]]:
        """Rows of candidates, each as runs of scenarios, cut only where no rounding changes."""
        looped, n = len(job.x) == 1 or not self.local.batches, count(job.scenarios)
        rows = min(len(job.x), wanted) if looped else 1
        # A Python simulator treats each scenario alone. None gets a batch of one that it would not.
        apart = looped and self.module.separable and self.module.survey.reads_values
        apart = apart and self.block == 1
        columns = max(min(n // 2, math.ceil(wanted / rows)), 1) if apart else 1
        ends = [slice(n * i // columns, n * (i + 1) // columns) for i in range(columns)]
        return [
            [Job(x, take(job.scenarios, part), job.noise) for part in ends]
            for x in job.x.tensor_split(rows)
        ]

    def _shared(self, jobs: list[Job], check: Check) -> list[Tensor]:
        state, treatment = self.state(), self.module.normalization.treatment
        return self.run_tasks([Task(job, state, treatment) for job in jobs], check)

    def run_tasks(self, tasks: list[Task], check: Check) -> list[Any]:
        """What the workers give for each."""
        return self._remote.run(tasks, check, self.local.count)


def _pieces_of_each(jobs: int, processes: int) -> int:
    """Enough that no worker waits long for the others: a few each, and if few then equally many."""
    least = math.ceil(PIECES_PER_WORKER * processes / max(jobs, 1))
    step = processes // math.gcd(jobs, processes) if jobs < _MANY_PIECES * processes else 1
    return step * math.ceil(least / step)
