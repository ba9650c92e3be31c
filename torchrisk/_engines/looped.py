"""The plain engine, which runs any module."""

from functools import partial

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.scenarios import Tree
from .base import Check, Engine, PullBack, no_check
from .segments import Segments, gradients


class Looped(Engine):
    """Copies one candidate after another into the module's own parameters, and calls it."""

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        rows = []
        for i in range(len(x)):
            check()
            costs = self._pass(x[i], scenarios, noise, self.module.survey.differentiates)
            rows.append(costs.detach() if costs.requires_grad else costs)
        return torch.stack(rows) if len(rows) > 1 else rows[0][None]

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        if self.module.in_segments(scenarios):
            self.module.variables.write(x)
            segments, run = Segments(self.module, scenarios), partial(self.module.isolated, noise)
            return run(segments.costs), partial(run, segments.gradient)
        costs = self._pass(x, scenarios, noise, True)
        return costs.detach(), partial(self._pull_back, costs)

    def _pass(self, x: Tensor, scenarios: Tree, noise: int, graph: bool) -> Tensor:
        self.module.variables.write(x)
        try:
            with torch.set_grad_enabled(graph):
                return self.module.isolated(noise, self._forward, scenarios)
        except RuntimeError as error:
            # PyTorch has no class for it, only these words.
            if "escaped from inside a function being vmapped" not in str(error):
                raise
            raise InputError(
                "cost keeps a tensor from one call to the next, so its value depends on what ran "
                "before. Reset that at the start of forward. In a Rollout, pass a controller's "
                "memory through initial_memory."
            ) from error

    def _forward(self, scenarios: Tree) -> Tensor:
        return self.module.forward(scenarios)

    def _pull_back(self, costs: Tensor, weights: Tensor) -> Tensor:
        variables = self.module.variables
        return variables.join(gradients([costs], [weights], variables.parameters))
