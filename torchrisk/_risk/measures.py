"""The risk measures, and how a search applies one."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, check_level, check_positive, warn
from .._tensors import beside, to_tensor, wide
from .tails import (
    check_weights,
    equal_tail,
    mean,
    normalised,
    quantile,
    tail_mean,
    upper_tail,
    worst,
)

# Above the first, `log1p` is more exact than `log`. The second keeps it finite where it is unused.
_NEAR_ONE, _LOG1P_FLOOR = 0.5, -0.75
# Minibatches are sized, and risks softened, as if a tail held at least this probability.
LEAST_MASS = 0.01
# Hardly anyone means a level this low.
_SUSPECT_LEVEL = 0.25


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
        if costs.ndim == 2 and costs.shape[0] > 1 == costs.shape[1]:
            warn(
                f"costs has shape {tuple(costs.shape)}, which is read as {len(costs)} sets of one "
                "scenario each. Scenarios go on the last dimension: pass costs[:, 0]."
            )
        if not costs.is_floating_point():
            costs = wide(costs)
        if weights is None:
            # Sums of many half-precision numbers overflow or lose their small terms.
            summable = costs if costs.element_size() >= 4 else costs.float()
            return self._reduce(summable, None).to(costs.dtype)
        weights = beside(check_weights(weights, costs.shape[-1]), costs)
        risk = self._reduce(costs, weights).to(costs.dtype)
        return risk.masked_fill(costs.isnan().any(-1), math.nan)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        """`forward` on arguments that are known to be good."""
        raise NotImplementedError(
            f"{type(self).__name__} must override forward(costs, weights=None)."
        )

    def tail_mass(self) -> float:
        """The probability of the scenarios that decide it, or much of it. 1 if that is unknown."""
        return 1.0

    def softened(self, tight: float) -> "RiskMeasure":
        """The measure to step on, that share of the way from the mean to this one."""
        mass = self.tail_mass()
        if tight == 1 or mass == 1:
            return self
        return CVaR(1 - max(mass, LEAST_MASS) ** tight) if tight else Expectation()

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in numeric_settings(self).items())


def numeric_settings(risk: RiskMeasure, kind: Any = int | float) -> dict[str, float]:
    """The measure's public attributes that are numbers of that kind."""
    settings = {k: v for k, v in vars(risk).items() if k[0] != "_" and k != "training"}
    return {k: v for k, v in settings.items() if isinstance(v, kind)}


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

    def tail_mass(self) -> float:
        return 1 - self.alpha

    def softened(self, tight: float) -> RiskMeasure:
        # A single quantile has the gradient of one scenario.
        mass = self.tail_mass()
        return super().softened(tight) if tight < 1 else SmoothedVaR(mass / 2, min(1.5 * mass, 1))


class CVaR(RiskMeasure):
    """Conditional value at risk: the mean of the worst `1 - alpha` of the probability.

    The scenario on the boundary counts in part. `alpha=0` gives the mean.
    """

    def __init__(self, alpha: float = 0.95) -> None:
        super().__init__()
        self.alpha = _tail_level(alpha)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return tail_mean(costs, weights, self.alpha)

    def tail_mass(self) -> float:
        return 1 - self.alpha


class WorstCase(RiskMeasure):
    """The highest cost among the scenarios of positive weight."""

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        return worst(costs, weights)

    def tail_mass(self) -> float:
        return 0.0


class Entropic(RiskMeasure):
    """`log(E[exp(theta * cost)]) / theta`: the mean for small `theta`, the worst for large."""

    def __init__(self, theta: float) -> None:
        super().__init__()
        self.theta = check_positive("theta", theta)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        peak = worst(costs, weights).detach().unsqueeze(-1)
        finite = peak.isfinite()
        exponent = self.theta * torch.where(finite & (costs <= peak), wide(costs) - peak, 0)
        plain, less_one = mean(exponent.exp(), weights), mean(exponent.expm1(), weights)
        # Each form keeps its digits where the other loses them.
        log = torch.where(plain > _NEAR_ONE, less_one.clamp(min=_LOG1P_FLOOR).log1p(), plain.log())
        return peak.squeeze(-1) + log / self.theta


class MeanCVaR(RiskMeasure):
    """`(1 - weight) * mean + weight * CVaR(alpha)`."""

    def __init__(self, alpha: float = 0.95, weight: float = 0.5) -> None:
        super().__init__()
        self.alpha = _tail_level(alpha)
        self.weight = check_level("weight", weight, closed=True)

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        # A term of weight zero is left out, since 0 * inf is NaN.
        if self.weight == 0:
            return mean(costs, weights)
        average = (1 - self.weight) * mean(costs, weights) if self.weight < 1 else 0
        return average + self.weight * tail_mean(costs, weights, self.alpha)

    def tail_mass(self) -> float:
        return 1 - self.alpha

    def softened(self, tight: float) -> RiskMeasure:
        milder = max(self.tail_mass(), LEAST_MASS) ** tight
        return MeanCVaR(1 - milder, self.weight) if tight < 1 else self


class StandIn(RiskMeasure):
    """A measure that a search descends on in place of another. Results are never judged by one."""


class SmoothedVaR(StandIn):
    """The mean of the costs between two probabilities, counted from the top."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.low, self.high = low, high

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        top, held, _ = upper_tail(costs, weights, self.high)
        ends = held.cumsum(-1)
        return mean(top, ends.clamp(self.low, self.high) - (ends - held).clamp(self.low, self.high))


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


def warn_of_level(risk: RiskMeasure) -> None:
    """Some libraries name a tail by its own probability, and not by what lies under it."""
    if isinstance(risk, VaR | CVaR | MeanCVaR) and 0 < risk.alpha <= _SUSPECT_LEVEL:
        name, tail = type(risk).__name__, 1 - risk.alpha
        warn(
            f"{name}({risk.alpha:g}) has the worst {tail:.0%} of the scenarios for its tail. For "
            f"the worst {100 * risk.alpha:g}%, use {name}({tail:g})."
        )


def apply_risk(risk: RiskMeasure, costs: Tensor, weights: Tensor | None) -> Tensor:
    """The risk `(...)` of `(..., N)` costs under checked weights, as a search computes it."""
    if type(risk) in BUILT_IN or isinstance(risk, StandIn):
        return risk._reduce(wide(costs), weights)
    # The search works on the host, and the measure wherever its own tensors are.
    held = [*risk.parameters(), *risk.buffers(), *vars(risk).values()]
    own = next((part for part in held if isinstance(part, Tensor)), costs)
    given = beside(costs, own)
    value = risk(given) if weights is None else risk(given, normalised(weights).to(given))
    if not isinstance(value, Tensor) or value.shape != costs.shape[:-1]:
        raise InputError(
            f"risk must reduce only the last dimension: for costs of shape {tuple(costs.shape)} "
            f"{type(risk).__name__} must return a tensor of shape {tuple(costs.shape[:-1])}. "
            "Reduce with dim=-1."
        )
    return value.to(costs.device)


def risk_and_slopes(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The risk `()` of `(N,)` costs, and its gradient `(N,)` in them, if it has one."""
    # Autograd takes as long as a compiled pass, so the two commonest cases do without it.
    if weights is None and type(risk) is Expectation:
        return wide(costs).mean(), torch.full_like(costs, 1 / len(costs))
    if weights is None and type(risk) is CVaR:
        top, index, shares = equal_tail(wide(costs), risk.alpha)
        if shares is None:
            return top.mean(), torch.zeros_like(costs).index_fill_(0, index, 1 / len(top))
        return (top * shares).sum(), torch.zeros_like(costs).scatter_(
            0, index, shares.to(costs.dtype)
        )
    with torch.enable_grad():
        leaf = costs.detach().requires_grad_()
        value = apply_risk(risk, leaf, weights)
    usable = value.requires_grad and math.isfinite(value.detach())
    return value.detach(), torch.autograd.grad(value, leaf)[0] if usable else None
