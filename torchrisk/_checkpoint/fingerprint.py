"""Tells whether a cost is the one that a checkpoint was made with.

Its code and its constants are in no digest, but they show in its values. Those at the best point
are not enough: a penalty that holds the point where it is, is zero there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._engines.evaluator import padded
from .._engines.looped import Looped
from .._problem.scenarios import Tree, count, take, tree_map
from .._search.loop import Search
from .._search.objective import Point

# Distances from the centre, as fractions of each variable's size. They are part of the format.
_RADII = (0.01, -0.01, 0.1, -0.1, 1.0, -1.0)
# The worst scenarios at the centre, few enough for a slow simulator.
_ROWS = 16
# Another machine or engine changes a cost by less than these fractions of it and of their mean.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-5
# Rounding can send this share of the scenarios elsewhere, if the risk stays the same.
_STRAY = 0.02
# A cost is chaotic if moving its inputs by a few units in the last place changes it by a tenth of
# that tolerance. It may then differ by the given multiple of that change. One such trial misses
# some chaotic costs, so for each that it finds, half of another may differ too.
_ULPS, _CHAOTIC, _CHAOTIC_SLACK, _MISSED = 4, 0.1, 1000, 0.5


@dataclass(frozen=True)
class Fingerprint:
    """The costs `(6, n)` of six points around a centre `(d,)`, on `(n,)` rows of rank 0's share."""

    centre: Tensor
    rows: Tensor
    costs: Tensor

    @classmethod
    def of(cls, search: Search) -> "Fingerprint":
        """Around the best point. It involves no other rank, and changes nothing in the search."""
        own, best = search.problem.training.own(search.best.costs), search.best.x
        rows = own.topk(min(len(own), _ROWS, search.evaluator.chunk_size)).indices
        costs = _plain_costs(search, rows, _around(search, best), search.problem.training.local)
        return cls(best, rows, costs)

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

    def compute(x: Tensor, scenarios: Tree) -> Tensor:
        return objective.costs(x, replace(sample, local=scenarios))

    def same_risk(costs: Tensor) -> bool:
        risk = objective.risks(costs, sample)[0]
        return math.isclose(risk, point.value, rel_tol=_RELATIVE, abs_tol=_floor(point.costs))

    x, stored = point.x[None], point.costs[None]
    now = compute(x, sample.local)
    if same_risk(now) and _differing(now, stored).float().mean() <= _STRAY:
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

    def nudge(tensor: Tensor) -> Tensor:
        return tensor * (1 - _ULPS * problem.eps) if tensor.is_floating_point() else tensor

    nudged = compute(problem.box.project(nudge(x)), tree_map(nudge, problem.training.local))
    moved = (now - nudged).nan_to_num(0).abs()
    chaotic = (moved > _CHAOTIC * _tolerance(stored)) & (
        (now - stored).abs() <= _CHAOTIC_SLACK * moved
    )
    unexplained = _differing(now, stored) & ~chaotic
    return bool(unexplained.sum() < _MISSED * chaotic.sum())


def _differing(now: Tensor, stored: Tensor) -> Tensor:
    # A stored NaN is a point at which the cost raised an error, or had no value.
    return ~((now == stored) | stored.isnan() | ((now - stored).abs() <= _tolerance(stored)))


def _tolerance(costs: Tensor) -> Tensor:
    return _floor(costs) + _RELATIVE * costs.nan_to_num(0, 0, 0).abs()


def _floor(costs: Tensor) -> float:
    sizes = costs.nan_to_num(0, 0, 0).abs()
    # Of several points, the one of lowest costs: the far ones may be huge.
    return _ABSOLUTE * float(sizes.mean(-1).min())


def _around(search: Search, centre: Tensor) -> Tensor:
    """`(6, d)` points that move every variable both ways, by three distances."""
    box = search.problem.box
    step = torch.minimum(centre.abs().clamp(min=1), box.high - box.low) * _signs(centre)
    return box.project(centre + centre.new_tensor(_RADII)[:, None] * step)


def _signs(x: Tensor) -> Tensor:
    """+1, -1, -1, +1, -1, -1 and so on: unequal numbers, so that the sum changes too."""
    return torch.where(torch.arange(len(x), device=x.device) % 3 == 0, 1, -1).to(x)


def _plain_costs(search: Search, rows: Tensor, points: Tensor, local: Tree) -> Tensor:
    """The costs `(K, n)` of `(K, d)` points, from plain calls of the module."""
    evaluator = search.evaluator
    engine = Looped(evaluator.module)
    scenarios = padded(take(local, rows), evaluator.chunk_size)
    return torch.stack([_costs_or_nan(engine, x, scenarios)[: len(rows)] for x in points])


def _costs_or_nan(engine: Looped, x: Tensor, scenarios: Tree) -> Tensor:
    """A cost may refuse a point that the search would never have tried. That is no failure."""
    try:
        return engine.costs(x[None], scenarios)[0]
    except Exception:
        try:
            engine.costs(x[None], scenarios)
        except Exception:
            return x.new_full((count(scenarios),), math.nan)
        raise  # It did not repeat, so the point was not the cause.
