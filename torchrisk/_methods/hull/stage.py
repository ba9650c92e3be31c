"""`HullSearch`: its settings, and its steps, numbered as in docs/methods.md."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError, check_count, check_product
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._problem.scenarios import load_one, named_leaves
from ..._result import Status
from ..._search.context import Context
from ..._search.stage import Run, Solver
from ..._stage import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Position, Report
from ..._tensors import Array, host
from ..linesearch import Iterates
from .design import chain_order, spread_out, standardised

# A design problem is left once its projected gradient has shrunk by this factor.
# The warm ones start where the first ended, so theirs comes on top of it.
_FIRST_TOLERANCE, _WARM_TOLERANCE = 1e-3, 1e-2
# The design scenarios are picked from this many times as many, which holds a 5% tail's.
_POOL_PER_SCENARIO = 20
_FINISHED = Outcome(
    Status.MAX_ITERATIONS,
    "HullSearch ran all its rounds.",
    "It does not test for a minimum: follow it with Descent().",
)


@dataclass(frozen=True)
class HullSearch(Solver):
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

    def _start(self, context: Context, x: Tensor) -> "HullRun":
        # With the nominal scenario as tensors, which can be stored whatever form it came in.
        return HullRun(replace(self, nominal=self._nominal(context.problem)), context, x)

    def _nominal(self, problem: Problem) -> dict[str, Tensor] | None:
        if self.nominal is None:
            return None
        return named_leaves(load_one("nominal", self.nominal, problem.training.local))


class HullRun(Run):
    """The state of a `HullSearch`.

    Attributes:
        settings: With any `nominal` as its named leaves.
        members: The design scenarios' positions among the training scenarios.
        order: The chain, as positions in the design set.
        iterates: The design problems now being solved; those before them are in `candidates`.
        risks: Of the candidates. None until they have been scored.
        varied: Whether anything tried has changed a cost.
    """

    _dropped = ("starts",)
    settings: HullSearch
    scale: Tensor
    members: Tensor
    order: Array
    iterates: Iterates | None
    iterations: int
    candidates: Tensor
    risks: Array | None
    rounds: int
    varied: bool
    _design: Sample | None = None
    _current: Sample | None = None

    def __init__(self, settings: HullSearch, context: Context, x: Tensor) -> None:
        super().__init__(context, x)
        self.settings = settings
        context.random.seed()  # Discarded. Without this draw, every seed would give another run.
        self.scale = context.problem.box.scale(x)
        self.candidates = x.new_empty((0, len(x)))
        self.risks = self.iterates = None
        self.iterations = self.rounds = 0
        self.varied = False
        self.members = self._choose_design()
        self.order = chain_order(standardised(context.objective.features(self._design_set())))

    def positions(self) -> list[Position]:
        return [Position(self.settings._kind, self.x, self.rounds)]

    def step(self) -> Report:
        if len(self.candidates) < len(self.order) and self.risks is None:
            return self._solve_design()
        if self.risks is None:
            # 4 and 5. Add blends of the solutions, and score everything by its risk.
            self.candidates = torch.cat([self.candidates, self._blends(self.candidates)])
            self.risks = fresh = self._score(self.candidates)
        else:
            # 6. Blend the elite, which stays in the running.
            elite = np.argsort(self.risks, kind="stable")[: self.settings.n_elite]
            blends = self._blends(self.candidates[elite])
            fresh = self._score(blends)
            self.candidates = torch.cat([self.candidates[elite], blends])
            self.risks = np.concatenate([self.risks[elite], fresh])
            self.rounds += 1
        # 7. The best ever scored.
        self.x, best = self.candidates[int(self.risks.argmin())], self.risks.min()
        self.varied = (
            self.varied or bool(best < self.risks.max()) or not self.settings.first_iterations
        )
        blendable = self.settings.n_hull and min(len(self.risks), self.settings.n_elite) > 1
        if self._context.incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self.rounds >= self.settings.hull_rounds or not blendable:
            self.outcome = NOT_FINITE if best == math.inf else _FINISHED if self.varied else FLAT
        return Report("HullSearch", risks=fresh)

    def _score(self, candidates: Tensor) -> Array:
        values = self._context.objective.values(candidates, self._context.problem.training)
        self._context.incumbent.keep_lowest(candidates, values)
        return values

    def _choose_design(self) -> Tensor:
        """1. Scenarios far apart, from a random pool that respects the weights."""
        problem, random = self._context.problem, self._context.random
        wanted = self.settings.n_design - (self.settings.nominal is not None)
        shuffle = self._context.scenarios.shuffle()
        pool, weights = shuffle.prefix(_POOL_PER_SCENARIO * self.settings.n_design)
        chances = np.ones(len(pool)) if weights is None else host(weights)
        features = standardised(self._context.objective.features(problem.training.rows(pool)))
        return pool[spread_out(features, chances, host(random.uniform(wanted)))]

    def _design_set(self) -> Sample:
        if self._design is None:
            design, nominal = (
                self._context.problem.training.rows(self.members),
                self.settings.nominal,
            )
            self._design = design if nominal is None else design.after(nominal)
        return self._design

    def _solve_design(self) -> Report:
        """3. One iteration on the first scenario, or on the later ones: the next, or all."""
        context, settings, done = self._context, self.settings, len(self.candidates)
        warm = bool(done)
        if self._current is None:
            together = warm and settings.warm_start == "batched"
            rows = self.order[done:] if together else self.order[done : done + 1]
            self._current = self._design_set().rows(torch.from_numpy(rows))
        sample = self._current

        def objective(trials: Tensor) -> Array:
            return context.objective.paired_values(trials, sample)

        if self.iterates is None:
            x = (self.candidates[-1] if done else self.x).repeat(sample.size, 1)
            self.iterates, self.iterations = Iterates.at(x, objective(x[:, None])[:, 0]), 0
        iterates, most = (
            self.iterates,
            settings.warm_iterations if warm else settings.first_iterations,
        )
        tolerance = _WARM_TOLERANCE if warm else _FIRST_TOLERANCE
        if len(self.order) < max(settings.n_design, 2):
            # With so few solutions to blend, each one's accuracy counts and costs little.
            tolerance = _FIRST_TOLERANCE * _WARM_TOLERANCE
        if most:
            gradients = context.objective.paired_gradients(iterates.y, sample)
            iterates = iterates.advance(
                objective,
                gradients,
                context.problem.box,
                self.scale,
                context.random.normal,
                tolerance,
            )
        self.iterates, self.iterations = iterates, self.iterations + 1
        self.varied = self.varied or bool(iterates.steepest.any() or iterates.step.any())
        if self.iterations >= most or iterates.finished(tolerance).all():
            self.candidates = torch.cat([self.candidates, iterates.y])
            self.x, self.iterates, self._current = self.candidates[0], None, None
        figures = {
            "step_size": iterates.step,
            "acceleration": iterates.acceleration,
            "projected_gradient": iterates.slope,
        }
        return Report(
            "HullSearch", {name: float((v / len(v)).sum()) for name, v in figures.items()}
        )

    def _blends(self, points: Tensor) -> Tensor:
        """`(n_hull, d)` points, each on the segment between two of the `(K, d)` points."""
        n, k = self.settings.n_hull, len(points)
        if k < 2:
            return points[:0]
        first, offset, share = self._context.random.uniform(3, n)
        first = (first * k).long()
        second = (first + 1 + (offset * (k - 1)).long()) % k
        blends = torch.lerp(points[first], points[second], share[:, None])
        return self._context.problem.box.project(blends)
