"""Risk measures: exact, weighted, batched and differentiable."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ._errors import InputError, check_level, check_positive
from ._tensors import to_tensor, wide

# Probabilities this close are equal: 0.55 * 100 is 55.00000000000001 in floating point.
_ROUNDING = 1e-14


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
    k = int(2 * mass * count) + 8
    while True:
        top, index = costs.topk(min(count, k))
        held = probabilities.gather(-1, index)
        if k >= count or (held.sum(-1) > mass * 1.001 + 1e-9).all():
            return top, held, index
        k *= 4


def _slack(weights: Tensor, mass: float) -> float:
    """How far the rounding of the weights themselves can move a cumulative probability."""
    eps = torch.finfo(weights.dtype).eps if weights.is_floating_point() else 0.0
    return min(eps, 1e-6) * 2 * mass * (1 - mass) + _ROUNDING * (1 + weights.shape[-1] ** 0.5)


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


def tail_mean(costs: Tensor, weights: Tensor | None, alpha: float) -> Tensor:
    """The mean of the worst `1 - alpha` of the probability of `(..., N)` costs."""
    if weights is None:
        tail = max(_tail_count(alpha, costs.shape[-1]), 1)
        top = costs.topk(math.ceil(tail), sorted=False).values
        if tail == top.shape[-1]:
            return top.mean(-1)
        share = torch.full_like(top, 1 / tail)
        return (top * share.scatter(-1, top.argmin(-1, keepdim=True), tail % 1 / tail)).sum(-1)
    if alpha == 1:
        return worst(costs, weights)
    top, held, _ = upper_tail(costs, weights, 1 - alpha)
    room = (1 - alpha - (held.cumsum(-1) - held)).clamp(min=0)
    return mean(top, torch.minimum(held, room))


class RiskMeasure(nn.Module):
    """Reduces scenario costs to one number; lower is better.

    A subclass overrides `forward(costs, weights=None)`, which maps costs of shape `(..., N)`
    to shape `(...)`. A search passes it either no weights, or `(N,)` weights that sum to one.
    """

    def forward(self, costs: Tensor, weights: Tensor | None = None) -> Tensor:
        """The risk `(...)` of `(..., N)` costs, under optional `(N,)` or `(..., N)` weights."""
        costs = to_tensor("costs", costs)
        if costs.ndim == 0 or costs.shape[-1] == 0:
            raise InputError(
                f"costs has shape {tuple(costs.shape)}. Put one or more scenarios on its last "
                "dimension."
            )
        if not costs.is_floating_point():
            costs = wide(costs)
        if weights is None:
            # Sums of many half-precision numbers overflow or lose their small terms.
            summable = costs if costs.element_size() >= 4 else costs.float()
            return self._reduce(summable, None).to(costs.dtype)
        weights = check_weights(weights, costs.shape[-1]).to(costs.device)
        risk = self._reduce(costs, weights).to(costs.dtype)
        return risk.masked_fill(costs.isnan().any(-1), math.nan)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        """`forward` on arguments that are known to be good."""
        raise NotImplementedError(
            f"{type(self).__name__} must override forward(costs, weights=None)."
        )

    def extra_repr(self) -> str:
        settings = {k: v for k, v in vars(self).items() if k[0] != "_" and k != "training"}
        return ", ".join(f"{k}={v!r}" for k, v in settings.items() if isinstance(v, int | float))


class Expectation(RiskMeasure):
    """The mean cost."""

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return mean(costs, weights)


class VaR(RiskMeasure):
    """Value at risk: the smallest cost whose cumulative probability reaches `alpha`."""

    def __init__(self, alpha: float = 0.95) -> None:
        super().__init__()
        self.alpha = check_level("alpha", alpha)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return quantile(costs, weights, self.alpha)


class CVaR(RiskMeasure):
    """Conditional value at risk: the mean of the worst `1 - alpha` of the probability.

    The scenario on the boundary counts in part. `alpha=0` gives the mean.
    """

    def __init__(self, alpha: float = 0.95) -> None:
        super().__init__()
        self.alpha = _tail_level(alpha)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return tail_mean(costs, weights, self.alpha)


class WorstCase(RiskMeasure):
    """The highest cost among the scenarios of positive weight."""

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return worst(costs, weights)


class Entropic(RiskMeasure):
    """`log(E[exp(theta * cost)]) / theta`: the mean for small `theta`, the worst for large."""

    def __init__(self, theta: float) -> None:
        super().__init__()
        self.theta = check_positive("theta", theta)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        peak = worst(costs, weights).detach().unsqueeze(-1)
        finite = peak.isfinite()
        exponent = self.theta * torch.where(finite, wide(costs) - peak, 0).clamp(max=0)
        plain, less_one = mean(exponent.exp(), weights), mean(exponent.expm1(), weights)
        # Each form keeps its digits where the other loses them.
        log = torch.where(plain > 0.5, less_one.clamp(min=-0.75).log1p(), plain.log())
        return peak.squeeze(-1) + log / self.theta


class MeanCVaR(RiskMeasure):
    """`(1 - weight) * mean + weight * CVaR(alpha)`."""

    def __init__(self, alpha: float = 0.95, weight: float = 0.5) -> None:
        super().__init__()
        self.alpha = _tail_level(alpha)
        self.weight = check_level("weight", weight, closed=True)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        # A term of weight zero is left out, since 0 * inf is NaN.
        average = (1 - self.weight) * mean(costs, weights) if self.weight < 1 else 0
        if self.weight == 0:
            return torch.as_tensor(average)
        return average + self.weight * tail_mean(costs, weights, self.alpha)


def _tail_level(alpha: float) -> float:
    if alpha == 1:
        raise InputError("alpha=1 leaves an empty tail. Use WorstCase(), or an alpha such as 0.95.")
    return 0.0 if alpha == 0 else check_level("alpha", alpha)


BUILT_IN = (Expectation, VaR, CVaR, WorstCase, Entropic, MeanCVaR)


def check_risk(risk: object) -> RiskMeasure:
    """Return `risk`, if it is a risk measure."""
    if not isinstance(risk, RiskMeasure):
        raise InputError(
            f"risk must be a RiskMeasure instance such as torchrisk.CVaR(0.95), got {risk!r}."
        )
    return risk


def apply_risk(risk: RiskMeasure, costs: Tensor, weights: Tensor | None) -> Tensor:
    """The risk `(...)` of `(..., N)` costs under checked weights, as a search computes it."""
    if type(risk) in BUILT_IN or isinstance(risk, Surrogate):
        return risk._reduce(wide(costs), weights)
    value = risk(costs) if weights is None else risk(costs, normalised(weights).to(costs.dtype))
    if not isinstance(value, Tensor) or value.shape != costs.shape[:-1]:
        raise InputError(
            f"risk must reduce only the last dimension: for costs of shape {tuple(costs.shape)} "
            f"{type(risk).__name__} must return a tensor of shape {tuple(costs.shape[:-1])}. "
            "Reduce with dim=-1."
        )
    return value


class Surrogate(RiskMeasure):
    """A stand-in that a stage descends on. Results are never judged by one."""
