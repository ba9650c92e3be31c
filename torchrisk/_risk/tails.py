"""Means, quantiles and tail means of weighted costs: exact, batched and differentiable."""

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import to_tensor, wide

# Probabilities this close are equal: 0.55 * 100 is 55.00000000000001 in floating point.
_ROUNDING = 1e-14
# A tail is collected with this much to spare, so that rounding in its sum cannot leave it short.
_SPARE_FACTOR, _SPARE_MASS = 1.001, 1e-9
# A weighted tail is first sought among twice the scenarios that equal weights would need.
_FIRST_GUESS, _FIRST_SPARE, _GROWTH = 2, 8, 4
# Half-precision weights are taken at their word: their own rounding would blur whole scenarios.
_COARSEST_ROUNDING = 1e-6


def check_weights(weights: Any, count: int) -> Tensor:
    """Return usable weights of shape `(..., count)`, not yet normalised."""
    tensor = to_tensor("weights", weights)
    if tensor.ndim == 0 or tensor.shape[-1] != count:
        raise InputError(
            f"weights has shape {tuple(tensor.shape)}, but there are {count} scenarios. "
            "Give one weight to each."
        )
    if not (tensor.isfinite() & (tensor >= 0)).all():
        raise InputError("weights has negative, NaN or infinite entries. Make them finite, >= 0.")
    if not (tensor > 0).any(-1).all():
        raise InputError("weights are all zero. Give some scenario a positive weight.")
    return tensor


def normalised(weights: Tensor) -> Tensor:
    """Weights `(..., N)` as probabilities, in the widest type."""
    weights = wide(weights)
    return weights / weights.sum(-1, keepdim=True)


def mean(costs: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of `(..., N)` costs. A scenario of weight zero adds nothing, even if infinite."""
    if weights is None:
        return costs.mean(-1)
    return (torch.where((weights > 0) | costs.isfinite(), costs, 0) * normalised(weights)).sum(-1)


def worst(costs: Tensor, weights: Tensor | None) -> Tensor:
    """The largest of `(..., N)` costs that has a positive weight."""
    return (costs if weights is None else torch.where(weights > 0, costs, -math.inf)).amax(-1)


def _tail_count(alpha: float, count: int) -> float:
    """How many of `count` equally likely scenarios lie above level `alpha`."""
    tail = count - alpha * count
    return round(tail) if abs(tail - round(tail)) <= _ROUNDING * count else tail


def upper_tail(costs: Tensor, weights: Tensor | None, mass: float) -> tuple[Tensor, Tensor, Tensor]:
    """The highest of `(..., N)` costs, enough of them to hold more than `mass` of probability.

    Returns:
        Those costs in falling order, their probabilities and their positions, each `(..., k)`.
    """
    count = costs.shape[-1]
    if weights is None:
        top, index = costs.topk(min(count, int(mass * count) + 2))
        return top, torch.full_like(wide(top), 1 / count), index
    costs, probabilities = torch.broadcast_tensors(costs, normalised(weights))
    k = int(_FIRST_GUESS * mass * count) + _FIRST_SPARE
    while True:
        top, index = costs.topk(min(count, k))
        held = probabilities.gather(-1, index)
        if k >= count or (held.sum(-1) > mass * _SPARE_FACTOR + _SPARE_MASS).all():
            return top, held, index
        k *= _GROWTH


def _slack(weights: Tensor, mass: float) -> float:
    """How far the rounding of the weights themselves can move a cumulative probability."""
    eps = torch.finfo(weights.dtype).eps if weights.is_floating_point() else 0.0
    stored = min(eps, _COARSEST_ROUNDING) * 2 * mass * (1 - mass)
    return stored + _ROUNDING * (1 + weights.shape[-1] ** 0.5)


def quantile(costs: Tensor, weights: Tensor | None, alpha: float) -> Tensor:
    """The smallest of `(..., N)` costs whose cumulative probability reaches `alpha`."""
    if weights is None:
        count = costs.shape[-1]
        k = min(count, math.floor(_tail_count(alpha, count)) + 1)
        return costs.topk(k, sorted=False).values.amin(-1)
    top, held, _ = upper_tail(costs, weights, 1 - alpha)
    above = held.cumsum(-1) - held
    reached = (above <= 1 - alpha + _slack(weights, 1 - alpha)) & (held > 0)
    return torch.where(reached, top, math.inf).amin(-1)


def equal_tail(costs: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor | None]:
    """The worst `1 - alpha` of equally likely `(..., N)` costs.

    Returns:
        Those costs, their positions, and their shares of the tail, each `(..., k)`. The shares
        are None if they are equal.
    """
    tail = max(_tail_count(alpha, costs.shape[-1]), 1)
    top, index = costs.topk(math.ceil(tail), sorted=False)
    if tail == top.shape[-1]:
        return top, index, None
    shares = torch.full_like(top, 1 / tail)
    return top, index, shares.scatter_(-1, top.argmin(-1, keepdim=True), tail % 1 / tail)


def tail_mean(costs: Tensor, weights: Tensor | None, alpha: float) -> Tensor:
    """The mean of the worst `1 - alpha` of the probability of `(..., N)` costs."""
    if weights is None:
        top, _, shares = equal_tail(costs, alpha)
        return top.mean(-1) if shares is None else (top * shares).sum(-1)
    if alpha == 1:
        return worst(costs, weights)
    top, held, _ = upper_tail(costs, weights, 1 - alpha)
    room = (1 - alpha - (held.cumsum(-1) - held)).clamp(min=0)
    return mean(top, torch.minimum(held, room))
