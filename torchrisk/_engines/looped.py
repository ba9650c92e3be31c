"""The plain engine, which runs any module."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.scenarios import Tree
from .base import Check, Engine, PullBack, no_check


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
        return variables.join(gradients(costs, variables.parameters, weights.to(costs.dtype)))


def gradients(costs: Tensor, inputs: list[Tensor], weights: Tensor) -> Sequence[Tensor | None]:
    """The gradients of `(costs * weights).sum()`. None for an input that it does not depend on."""
    if not costs.requires_grad:
        return [None] * len(inputs)
    # A scalar output spares autograd its shape checks, whose first use imports SymPy.
    with torch.enable_grad():
        total = torch.dot(costs.reshape(-1), weights.reshape(-1))
    return torch.autograd.grad(total, inputs, allow_unused=True)
