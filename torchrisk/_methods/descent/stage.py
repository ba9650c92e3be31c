"""The settings of `Descent`."""

from dataclasses import dataclass

from torch import Tensor

from ..._errors import check_count, check_positive
from ..._search.context import Context
from ..._search.stage import Position, Stage
from .run import DescentRun

# A warm start needs a few dozen. This only bounds a solve that has no time limit.
_QUICK_ITERATIONS = 300


@dataclass(frozen=True)
class Descent(Stage):
    """A local search on the sampled risk, with gradients from autograd.

    Attributes:
        max_iterations: The most steps to take.
        tolerance: It ends when the last quarter of its steps gained less than this fraction of
            the risk (or of the whole gain, if that is smaller).
        memory: The most past steps in the curvature model. 0 gives plain Search & Accelerate.
        subsample: Whether steps may be computed on a subsample or on the tail, where that is
            faster. The answer is judged on all the scenarios either way.
    """

    _kind = "descent"

    max_iterations: int = 1000
    tolerance: float = 1e-5
    memory: int = 100
    subsample: bool = True

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("tolerance", self.tolerance, zero=True)
        check_count("memory", self.memory, 0)

    def _start(self, context: Context, x: Tensor) -> DescentRun:
        return DescentRun(self, context, x)

    def _continue(self, context: Context, positions: list[Position]) -> DescentRun:
        (stored,) = positions
        return DescentRun(self, context, stored.x, iterations=stored.steps)


@dataclass(frozen=True)
class QuickDescent(Stage):
    """`Descent` from a warm start, for a problem that is solved again at every time step.

    It ends after a few steps that gain less than `tolerance` of the risk, and probes only where
    the gradient is of no use. Curvature from the last time step is not kept: when stale, it
    makes a point far from the minimum look converged.
    """

    _kind = "quick descent"

    tolerance: float

    def _start(self, context: Context, x: Tensor) -> DescentRun:
        settings = Descent(_QUICK_ITERATIONS, self.tolerance, subsample=False)
        return DescentRun(settings, context, x, quick=True)
