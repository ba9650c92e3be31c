"""`HullSearch`: the heuristic of M. Alamir (2026, arXiv 2609.07427)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_count
from .._linesearch import Walk
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.scenarios import leaves, load_one
from .._result import Status
from .._tensors import Array, host
from .base import FLAT, NOT_FINITE, UNBOUNDED, Outcome, Report, Run, Stage
from .design import chain_order, spread_out, standardised

# A design problem is left once its projected gradient has shrunk by this factor.
# The warm ones start where the first ended, so theirs comes on top of it.
_FIRST_TOLERANCE, _WARM_TOLERANCE = 1e-3, 1e-2
_POOL_PER_SCENARIO = 20
_FINISHED = Outcome(
    Status.MAX_ITERATIONS,
    "HullSearch ran all its rounds. It does not test for a minimum: follow it with Descent().",
)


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
        if self.nominal is not None:
            load_one("nominal", self.nominal, problem.all.local)

    def _identity(self, problem: Problem) -> Any:
        nominal = (
            () if self.nominal is None else load_one("nominal", self.nominal, problem.all.local)
        )
        return [repr(replace(self, nominal=None)), [part.tolist() for part in leaves(nominal)]]

    def _start(self, problem: Problem, x: Tensor) -> "HullRun":
        return HullRun(self, problem, x)


class HullRun(Run):
    """The state of a `HullSearch`.

    Attributes:
        starts: For the default search: a start `(n_design, d)` for each design problem. They
            are then all solved at once, and scored on a subsample.
        members: The design scenarios' positions among the training scenarios.
        order: The chain, as positions in the design set.
        walk: The design problems now being solved; those before them are in `candidates`.
        risks: Of the candidates. None until they have been scored.
    """

    _design: Sample | None = None
    _current: Sample | None = None

    def __init__(
        self, settings: HullSearch, problem: Problem, x: Tensor, starts: Tensor | None = None
    ) -> None:
        super().__init__(problem, x)
        self.starts, self.seed = starts, problem.draw_seed()
        nominal = settings.nominal
        self.nominal = None if nominal is None else load_one("nominal", nominal, problem.all.local)
        self.settings = replace(settings, nominal=None)
        self.scale = problem.box.scale(x)
        self.candidates = x.new_empty((0, len(x)))
        self.risks: Array | None = None
        self.walk: Walk | None = None
        self.iterations = self.rounds = 0
        self.varied = False
        self.members = self._choose_design()
        self.order = chain_order(standardised(host(problem.features(self._design_set()))))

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
        if self._problem.unbounded():
            self.outcome = UNBOUNDED
        elif self.rounds >= self.settings.hull_rounds or not blendable:
            self.outcome = NOT_FINITE if best == math.inf else _FINISHED if self.varied else FLAT
        return Report("HullSearch", risks=fresh)

    def _score(self, candidates: Tensor) -> Array:
        problem = self._problem
        sample = problem.all if self.starts is None else problem.preview()
        values = problem.values(candidates, sample)
        if sample is problem.all:
            problem.keep_lowest(candidates, values)
        return values

    def _choose_design(self) -> Tensor:
        """1. Scenarios far apart, from a random pool that respects the weights."""
        problem = self._problem
        wanted = self.settings.n_design - (self.nominal is not None)
        pool, weights = problem.shuffle().prefix(_POOL_PER_SCENARIO * self.settings.n_design)
        chances = np.ones(len(pool)) if weights is None else host(weights)
        features = standardised(host(problem.features(problem.all.rows(pool))))
        return pool[spread_out(features, chances, host(problem.uniform(wanted)))]

    def _design_set(self) -> Sample:
        if self._design is None:
            design = self._problem.all.rows(self.members)
            self._design = design if self.nominal is None else design.after(self.nominal)
        return self._design

    def _solve_design(self) -> Report:
        """3. One iteration on the first scenario, or on the later ones: the next, or all."""
        problem, settings, done = self._problem, self.settings, len(self.candidates)
        warm = bool(done) or self.starts is not None
        if self._current is None:
            together = warm and settings.warm_start == "batched"
            rows = self.order[done:] if together else self.order[done : done + 1]
            self._current = self._design_set().rows(torch.from_numpy(rows))
        sample = self._current

        def objective(trials: Tensor) -> Array:
            return problem.paired_values(trials, sample)

        if self.walk is None:
            x = (self.candidates[-1] if done else self.x).repeat(sample.size, 1)
            x = x if self.starts is None else self.starts[: sample.size]
            self.walk, self.iterations = Walk.at(x, objective(x[:, None])[:, 0]), 0
        walk, most = self.walk, settings.warm_iterations if warm else settings.first_iterations
        tolerance = _WARM_TOLERANCE if warm else _FIRST_TOLERANCE
        if len(self.order) < max(settings.n_design, 2):
            # With so few solutions to blend, each one's accuracy counts and costs little.
            tolerance = _FIRST_TOLERANCE * _WARM_TOLERANCE
        if most:
            gradients = problem.paired_gradients(walk.y, sample)
            walk = walk.advance(
                objective, gradients, problem.box, self.scale, problem.normal, tolerance
            )
        self.walk, self.iterations = walk, self.iterations + 1
        self.varied = self.varied or bool(walk.steepest.any() or walk.step.any())
        if self.iterations >= most or walk.finished(tolerance).all():
            self.candidates = torch.cat([self.candidates, walk.y])
            self.x, self.walk, self._current = self.candidates[0], None, None
        figures = {
            "step_size": walk.step,
            "acceleration": walk.acceleration,
            "projected_gradient": walk.slope,
        }
        return Report(
            "HullSearch", {name: float((v / len(v)).sum()) for name, v in figures.items()}
        )

    def _blends(self, points: Tensor) -> Tensor:
        """`(n_hull, d)` points, each on the segment between two of the `(K, d)` points."""
        n, k = self.settings.n_hull, len(points)
        if k < 2:
            return points[:0]
        first, offset, share = self._problem.uniform(3, n)
        first = (first * k).long()
        second = (first + 1 + (offset * (k - 1)).long()) % k
        return self._problem.box.project(torch.lerp(points[first], points[second], share[:, None]))
