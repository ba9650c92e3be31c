"""Runs a controller's episodes under exploration noise in this process, a stretch at a time."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._problem.outputs import COST, members
from ..._problem.scenarios import Tree, take
from ..._tensors import Array
from ..base import Check, Job, no_check
from ..module import CostModule
from .agent import Agent
from .lockstep import PATIENCE, Lockstep
from .noise import Exploration
from .outputs import Outputs
from .rows import System
from .steps import Steps


class Player:
    """For the episodes of an environment, or of a model.

    Args:
        functions: Those of all the cost's outputs.
        count: Is told of the steps that are taken.
    """

    def __init__(
        self,
        module: CostModule,
        system: System,
        agent: Agent,
        functions: Mapping[str, Callable[..., Any]],
        count: Callable[[int], None] = lambda steps: None,
    ) -> None:
        self.module, self.system, self.agent, self._count = module, system, agent, count
        self._limited = [members(name) for name in module.outputs[1:]]
        self._functions = {k: functions[k] for each in self._limited for k in each if k != COST}
        self._going: Lockstep | None = None
        self._example: Tensor | None = None

    def run(self, noise: int, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)` as one pass of the cost, whose steps are counted."""
        before = self.system.steps
        try:
            with torch.no_grad():
                return self.module.isolated(noise, function, *args)
        finally:
            self._count(self.system.steps - before)

    def example(self, scenarios: Tree) -> tuple[Tensor, Tree]:
        """Two equal observations `(2, n)` and their memory. A controller need not take others."""

        def first() -> Tensor:
            with closing(self.system.rows(Outputs({}), self.agent.model)) as rows:
                zero = np.zeros(1, np.int64)
                rows.begin(zero, scenarios, zero, np.zeros(rows.width, bool))
                return rows.seen()[:1].repeat(2, 1)

        self._example = self.run(0, first) if self._example is None else self._example
        rows = take(scenarios, torch.zeros(2, dtype=torch.long, device="cpu"))
        return self._example, self.agent.first_memory(rows)

    def explore(
        self,
        job: Job,
        exploration: Exploration,
        check: Check = no_check,
        ticks: int | None = None,
        *,
        whole: bool = False,
    ) -> Steps:
        """The next steps of one candidate under that noise, as by `Lockstep.steps`.

        Args:
            whole: Whether to wait for the episodes' ends, however long that takes.
        """
        agent = self.agent

        def steps() -> Steps:
            if not (self._going and self._going.rows.valid):
                outputs = Outputs(self._functions)
                self._going = Lockstep(self.system.rows(outputs, agent.model), outputs, agent.model)
            given = agent.acting(exploration.head), job.scenarios, agent.first_memory(job.scenarios)
            patience = math.inf if whole else PATIENCE
            with agent.running():
                return self._going.steps(*given, exploration, check, ticks, patience)

        self.module.variables.write(job.x[0])
        try:
            found: Steps = self.run(job.noise, steps)
        except BaseException:
            self.forget()
            raise
        before, after, totals = map(self._by_column, (found.before, found.after, found.totals))
        return found._replace(before=before, after=after, totals=totals)

    def forget(self) -> None:
        """Give up the episodes that are running."""
        going, self._going = self._going, None
        if going:
            going.rows.close()

    def _by_column(self, values: Array) -> Array:
        """From the cost and each function's `(..., 1 + k)`, to the cost and each limited output."""
        own = dict(zip([COST, *self._functions], values.T, strict=True))
        columns = (np.max([own[name] for name in each], 0) for each in self._limited)
        return np.column_stack([own[COST], *columns])
