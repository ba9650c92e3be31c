"""From a point just outside the limits, finds one just inside. Multipliers alone only near it."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._problem.point import Point
from ..._problem.polytope import Rows
from ..._tensors import Array, host
from ..context import Context
from .feasible import Feasible, Judged

# Each cut asks for this fraction more than the excess, and the next for this many times as much.
_OVERSHOOT, _GROWTH = 0.05, 5
# A cut that is shallower than this many units in the last place would be lost to rounding.
_ROUNDING_ULPS = 8
# A step towards a point with room goes this much further than a straight line predicts, and after
# a failure, at most this many times as far.
_FURTHER, _MOST_GROWTH = 1.1, 4


def restore(context: Context, feasible: Feasible, start: Judged, tries: int, enough: float) -> None:
    """Offer `feasible` some points near `start` that should be on target.

    Args:
        tries: The most passes for each of the two ways.
        enough: A gain in risk that is not worth another pass.
    """
    found = _by_cuts(context, feasible, start, tries)
    if not found.on_target and not found.excess[len(found.missed) :].any():
        _towards_room(context, feasible, found, tries, enough)


def inside(context: Context, x: Tensor, cuts: list[Rows] | None = None) -> Tensor:
    """The point nearest to `(d,)` that keeps the box, the linear limits and any cuts."""
    problem = context.problem
    assert problem.limits is not None
    rows = Rows.stacked([problem.limits.linear, *cuts]) if cuts else problem.limits.linear
    return rows.project(x, problem.box, problem.box.scale(problem.start))


def _by_cuts(context: Context, feasible: Feasible, start: Judged, tries: int) -> Judged:
    """Project on the linear limits and on tangents of the others. Gives the nearest point found."""
    found, cuts = start, list[Rows]()
    x = inside(context, start.point.x)
    if not torch.equal(x, start.point.x):
        found = feasible.offer(context.measure(x))
    nearest = found
    for i in range(tries if context.profile.has_gradient else 0):
        over = found.missed.clip(min=0)
        pulls = over / feasible.units[: len(over)] ** 2
        if not 0 < pulls.sum() < math.inf:
            break
        pulls /= pulls.sum()
        gradient = host(_gradient(context, found.point, pulls)).astype(np.float64)
        if not 0 < np.abs(gradient).sum() < math.inf:
            break
        depth = (1 + _OVERSHOOT * _GROWTH**i) * (pulls @ over)
        depth += _ROUNDING_ULPS * context.problem.eps * (np.abs(gradient) @ np.abs(host(x)))
        side = np.array([gradient @ host(x) - depth])
        cuts.append(Rows(np.arange(len(x)), gradient[None], np.array([-math.inf]), side))
        x = inside(context, inside(context, x, cuts))  # The cuts may contradict the limits.
        found = feasible.offer(context.measure(x))
        if feasible.distance(found) < feasible.distance(nearest):
            nearest = found
        elif i:
            break
    return nearest


def _gradient(context: Context, point: Point, pulls: Array) -> Tensor:
    """That `(d,)` of a weighted sum of the limited risks, from the scenarios that decide them."""
    objective, sample = context.objective, context.problem.training
    assert objective.penalty is not None
    slopes = objective.penalty.slopes(point.costs, sample, pulls)
    if context.profile.separable:
        rows = slopes.reshape(len(slopes), -1).any(1).nonzero()[:, 0]
        sample, slopes = sample.rows(rows), slopes[rows]
    return objective.differentiate(point.x, sample)[1](slopes) if len(slopes) else 0 * point.x


def _towards_room(
    context: Context, feasible: Feasible, start: Judged, tries: int, enough: float
) -> None:
    """Search the line to a point that is on target, for where it crosses over."""
    best, short = feasible.best, -feasible.room_of(start)
    ends = [] if feasible.deepest is None else [(feasible.deepest, feasible.room, feasible.risk)]
    if best is not None and best.on_target:
        ends.append((best.point.x, feasible.room_of(best), best.point.value))
    if not ends or not 0 < short < math.inf:
        return
    # Without any room to go by, the crossing is as likely anywhere.
    guesses = [
        (x, short / (short + room) if 0 < room < math.inf else 0.5, risk) for x, room, risk in ends
    ]
    end, share, risk = min(guesses, key=lambda g: g[1] * (g[2] - start.point.value))
    low, high, share = 0.0, 1.0, min(_FURTHER * share, 0.5 + share / 2)
    for _ in range(tries):
        x = inside(context, start.point.x.lerp(end, share))
        if feasible.offer(context.measure(x)).on_target:
            high, share = share, (low + share) / 2
        else:
            low, share = share, min(_MOST_GROWTH * share, (share + high) / 2)
        if (high - low) * (risk - start.point.value) < enough and high < 1:
            break
    if high == 1 and not (feasible.best and feasible.best.on_target):
        feasible.offer(context.measure(end))
