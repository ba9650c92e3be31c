"""All that a method sees of a search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.problem import Problem
from .budget import Budget
from .incumbent import Incumbent
from .objective import Objective


class Draws:
    """The one source of a search's random choices."""

    def __init__(self, generator: torch.Generator, model: Tensor) -> None:
        self.generator, self._model = generator, model

    def seed(self) -> int:
        """A seed, for something that has to be drawn again later."""
        return int(torch.randint(2**31, (), generator=self.generator, device="cpu"))

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws."""
        return torch.randn(shape, generator=self.generator, device="cpu").to(self._model)

    def uniform(self, *shape: int) -> Tensor:
        """Draws from [0, 1)."""
        return torch.rand(shape, generator=self.generator, device="cpu").to(self._model)


@dataclass(frozen=True)
class Context:
    """The box and the scenarios, values and gradients, the best point, work done, and draws."""

    objective: Objective
    incumbent: Incumbent
    budget: Budget
    random: Draws

    @property
    def problem(self) -> Problem:
        """What is being solved. It can gain scenarios between two steps."""
        return self.incumbent.problem
