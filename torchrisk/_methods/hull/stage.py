"""The settings of `HullSearch`."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._errors import InputError, check_count, check_product
from ..._problem.problem import Problem
from ..._problem.scenarios import load_one, named_leaves
from ..._search.context import Context
from ..._search.stage import Stage
from .run import HullRun


@dataclass(frozen=True)
class HullSearch(Stage):
    """Solves a few scenarios one by one, then scores those solutions and blends of them.

    Attributes:
        n_design: The scenarios to solve for.
        n_hull: The blends drawn in each round. 0 turns blending off.
        n_elite: The best candidates, from which later rounds blend.
        hull_rounds: The rounds after the first.
        first_iterations, warm_iterations: The most iterations for the first scenario, and for
            each later one.
        nominal: A scenario to solve first, shaped like one row of the others.
        warm_start: "batched" solves the later scenarios together from the first one's solution.
            "chain" solves each from its predecessor's, as published.
    """

    _kind = "hull"

    n_design: int = 20
    n_hull: int = 10
    n_elite: int = 10
    hull_rounds: int = 5
    first_iterations: int = 50
    warm_iterations: int = 10
    nominal: Any = None
    warm_start: str = "batched"

    def __post_init__(self) -> None:
        for name in ("n_design", "n_elite"):
            check_count(name, getattr(self, name))
        for name in ("n_hull", "hull_rounds", "first_iterations", "warm_iterations"):
            check_count(name, getattr(self, name), 0)
        if self.warm_start not in ("batched", "chain"):
            raise InputError(f'warm_start must be "batched" or "chain", got {self.warm_start!r}.')

    def _check(self, problem: Problem) -> None:
        self._nominal(problem)
        check_product(n_hull=self.n_hull, variables=len(problem.start))
        check_product(
            n_design=min(self.n_design, problem.training.size), variables=len(problem.start)
        )

    def _settings(self, problem: Problem) -> dict[str, Any]:
        nominal = self._nominal(problem)
        numbers = None if nominal is None else {name: t.tolist() for name, t in nominal.items()}
        return {**super()._settings(problem), "nominal": numbers}

    def _start(self, context: Context, x: Tensor) -> HullRun:
        # With the nominal scenario as tensors, which can be stored whatever form it came in.
        return HullRun(replace(self, nominal=self._nominal(context.problem)), context, x)

    def _nominal(self, problem: Problem) -> dict[str, Tensor] | None:
        if self.nominal is None:
            return None
        return named_leaves(load_one("nominal", self.nominal, problem.training.local))
