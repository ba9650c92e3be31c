"""Tells whether a cost is the one that a checkpoint was made with.

Its code and its constants are in no digest, but they show in its values. Those at the best point
are not enough: a penalty that holds the point where it is, is zero there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._engines.base import Engine
from .._engines.evaluator import padded
from .._engines.looped import Looped
from .._errors import WorkerError
from .._problem.outputs import column
from .._problem.point import Point
from .._problem.scenarios import Tree, count, take, tree_map
from .._search.loop import Search
from .._tensors import like, nudged

# Each distance from the centre, as a fraction of each variable's size, and the prime that sets its
# direction. They are part of the format.
_MOVES = ((0.01, 2), (0.1, 3), (1.0, 5))
# Few enough scenarios for a slow simulator: half are the worst, and half spread over the rest.
_ROWS = 16
# Another machine or engine changes a cost by less than these fractions of it and of their median.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-5
# A large constant must not hide a change, so beyond this many units in the last place, only the
# part of a cost that varies between the points counts.
_CONSTANT_ULPS = 64
# Rounding can send this share of the scenarios elsewhere, if the risk stays the same.
_OUTLIER_SHARE = 0.02
# A cost is chaotic if moving its inputs by a few units in the last place changes it by a tenth of
# that tolerance. It may then differ by the given multiple of that change. One such trial misses
# some chaotic costs, so for each that it finds, half of another may differ too.
_CHAOTIC, _CHAOTIC_SLACK, _UNDETECTED_SHARE = 0.1, 1000, 0.5


@dataclass(frozen=True)
class Fingerprint:
    """The costs `(6, n)` of six points around a centre `(d,)`, on `(n,)` rows of rank 0's share."""

    centre: Tensor
    rows: Tensor
    costs: Tensor

    @classmethod
    def of(cls, search: Search) -> "Fingerprint":
        """Around the best point. It involves no other rank, and changes nothing in the search."""
        rows, best = _rows(search), search.context.incumbent.best.x
        costs = _plain_costs(search, rows, _around(search, best), search.problem.training.local)
        return cls(best, rows, costs)

    @staticmethod
    def fits(search: Search) -> bool:
        """Whether there is time to take one. No pass of it is longer than a scoring."""
        clock = search.clock
        return clock.seconds + (2 * len(_MOVES) + 1) * clock.reserve < clock.limit

    def matches(self, search: Search) -> bool:
        """Whether the search's cost gives the same values."""
        points, compute = _around(search, self.centre), partial(_plain_costs, search, self.rows)
        now = compute(points, search.problem.training.local)
        return not _differing(now, self.costs).any() or _chaos(
            search, compute, points, now, self.costs
        )


def scores_alike(search: Search, point: Point) -> bool:
    """Whether the search's cost and risk measure give a stored point its costs and its risk."""
    objective, sample = search.context.objective, search.problem.training

    limits = search.problem.limits
    # The columns of rare limits depend on steered draws, which are not back yet.
    own = slice(len(limits.outputs) - len(limits.rare)) if limits and limits.rare else slice(None)

    def compute(x: Tensor, scenarios: Tree) -> Tensor:
        return objective.costs(x, replace(sample, local=scenarios))[..., own]

    def same_risk(costs: Tensor) -> bool:
        risk = objective.unpenalised(costs, sample)[0]
        return math.isclose(risk, point.value, rel_tol=_RELATIVE, abs_tol=_floor(point.costs))

    x, stored = point.x[None], point.costs[None][..., own]
    now = compute(x, sample.local)
    if same_risk(now) and _differing(now, stored).float().mean() <= _OUTLIER_SHARE:
        return True
    return same_risk(stored) and _chaos(search, compute, x, now, stored)


def _chaos(
    search: Search,
    compute: Callable[[Tensor, Tree], Tensor],
    x: Tensor,
    now: Tensor,
    stored: Tensor,
) -> bool:
    """Whether chaos explains why `compute(x, scenarios)` gave costs `now` and not `stored`."""
    problem = search.problem

    nudge = partial(nudged, eps=problem.eps)
    beside = compute(problem.box.project(nudge(x)), tree_map(nudge, problem.training.local))
    moved = (now - beside).nan_to_num(0).abs()
    chaotic = (moved > _CHAOTIC * _tolerance(stored)) & (
        (now - stored).abs() <= _CHAOTIC_SLACK * moved
    )
    unexplained = _differing(now, stored) & ~chaotic
    return bool(unexplained.sum() < _UNDETECTED_SHARE * chaotic.sum())


def _differing(now: Tensor, stored: Tensor) -> Tensor:
    # A stored NaN is a point at which the cost raised an error.
    return ~((now == stored) | stored.isnan() | ((now - stored).abs() <= _tolerance(stored)))


def _tolerance(costs: Tensor) -> Tensor:
    """For `(K, n)` costs of K points."""
    finite = costs.nan_to_num(0, 0, 0)
    tolerance = _floor(costs) + _RELATIVE * finite.abs()
    if len(costs) == 1:
        return tolerance
    rounding = _CONSTANT_ULPS * torch.finfo(costs.dtype).eps * finite.abs()
    return tolerance.minimum(rounding + _RELATIVE * (finite.amax(0) - finite.amin(0)))


def _floor(costs: Tensor) -> float:
    return _ABSOLUTE * float(costs.nan_to_num(0, 0, 0).abs().median())


def _rows(search: Search) -> Tensor:
    """Positions in rank 0's share, of scenarios that count and have a finite cost, if any do."""
    sample = search.problem.training
    costs = sample.own(column(search.context.incumbent.best.costs))
    usable = costs.isfinite()
    if sample.weights is not None:
        usable &= sample.own(sample.weights) > 0
    order = costs.argsort(descending=True)
    order = order[usable[order]] if usable.any() else order
    half = max(min(_ROWS, search.evaluator.chunk_size) // 2, 1)
    stride = math.ceil(len(order) / half)
    return torch.cat([order[:half], order[half::stride]])[: search.evaluator.chunk_size]


def _around(search: Search, centre: Tensor) -> Tensor:
    """`(6, d)` points that move each variable, and sums of them, both ways by three distances."""
    box, points = search.problem.box, []
    step = torch.minimum(centre.abs().clamp(min=1), box.high - box.low)
    for radius, prime in _MOVES:
        # Irregular numbers in (-0.5, 0.5) that need no generator, pushed away from zero.
        draws = np.arange(1.0, len(centre) + 1) ** 2 * math.sqrt(prime) % 1 - 0.5
        move = radius * step * like(draws + np.copysign(0.5, draws), centre)
        points += [centre + move, centre - move]
    return box.project(torch.stack(points))


def _plain_costs(search: Search, rows: Tensor, points: Tensor, local: Tree) -> Tensor:
    """The costs `(K, n)` of `(K, d)` points, from plain calls of the module."""
    evaluator = search.evaluator
    # Workers keep a simulator that fails at such a point out of this process.
    engine = evaluator.engine if evaluator.engine.remote else Looped(evaluator.module)
    scenarios = padded(take(local, rows), evaluator.chunk_size)
    return torch.stack([_costs_or_nan(engine, x, scenarios)[: len(rows)] for x in points])


def _costs_or_nan(engine: Engine, x: Tensor, scenarios: Tree) -> Tensor:
    """A cost may refuse a point that the search would never have tried. That is no failure."""
    try:
        return engine.costs(x[None], scenarios)[0].cpu().nan_to_num(math.inf, math.inf, -math.inf)
    except WorkerError:
        raise
    except Exception:
        try:
            engine.costs(x[None], scenarios)
        except Exception:
            return x.new_full((count(scenarios), *engine.module.shape), math.nan)
        raise  # It did not repeat, so the point was not the cause.
