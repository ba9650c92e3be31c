"""The settings of `Evolution`."""

from dataclasses import dataclass

from torch import Tensor

from ..._errors import check_count, check_positive, check_product
from ..._problem.problem import Problem
from ..._search.context import Context
from ..._search.stage import Position, Stage
from .run import EvolutionRun
from .sizes import FEWEST


@dataclass(frozen=True)
class Evolution(Stage):
    """A population search inside the box, with memory linear in the number of parameters.

    It works in phases. Each one ends when it stops gaining, and the next has a tighter risk or a
    larger minibatch, until the last takes the requested risk on all the scenarios.

    Attributes:
        population: Candidates in a generation, rounded up to even. None sets it from the size.
        batch_size: Scenarios in the first phase's minibatches. None sets it from the cost.
        spread: The first standard deviation of each variable. None sets it from the box and start.
        max_generations: The most generations to run.
        tolerance: It ends when the population's risks agree to this fraction.
        tighten: Whether to start on a milder risk, and move to the requested tail in steps.
    """

    _kind, _uses_gradients = "evolution", False

    population: int | None = None
    batch_size: int | None = None
    spread: float | None = None
    max_generations: int = 2000
    tolerance: float = 1e-7
    tighten: bool = True

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count("population", self.population, FEWEST)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.spread is not None:
            check_positive("spread", self.spread)
        check_count("max_generations", self.max_generations)
        check_positive("tolerance", self.tolerance, zero=True)

    def _check(self, problem: Problem) -> None:
        check_product(population=self.population or 0, variables=len(problem.start))

    def _start(self, context: Context, x: Tensor) -> EvolutionRun:
        return EvolutionRun(self, context, x)

    def _continue(self, context: Context, positions: list[Position]) -> EvolutionRun:
        (stored,) = positions
        return EvolutionRun(self, context, stored.x, stored.spread, stored.steps)
