"""What every learner lowers: the risk as it tightens, and each limit times its multiplier."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._problem.limits import Limit
from .._problem.outputs import column
from .._problem.problem import Problem
from .._risk.measures import LEAST_MASS, Expectation, RiskMeasure, VaR, apply_risk, risk_and_slopes
from .._storage import Storable
from .._tensors import Array, wide

# The risk is the requested one from this share of the run on, and a limit's chance from the second.
_RISK_TIGHT_AT = 0.7
_LIMITS_TIGHT_AT = 0.5
# It remembers the outputs of enough scenarios to have this many in the tail, or of this many.
_RECENT_TAIL = 12
_MOST_RECENT = 512
# It aims at this share of an allowed chance, or at the second for a certificate. A certified mean
# or CVaR is kept so many spreads inside its limit.
_AIMED = 0.9
_AIMED_TO_CERTIFY = 0.5
_SAFE_SPREADS = 0.1
# Each multiplier is a PI controller on its logarithm (after Stooke and others, 2020). A whole run
# can move that by the first number, at a gain for each step within the next two.
_REACH = 25
_LEAST_GAIN = 0.02
_MOST_GAIN = 0.3
_PROPORTIONAL = 0.5
_FIRST_LOG = -1.0
_MOST_LOG = 5.0
# An excess of a mean or a CVaR counts in full at this share of the output's spread.
_FULL_EXCESS = 0.25
# A chance limit pulls on the worst rows: this multiple of its aim, and at least so many. The pull
# begins this share of a spread before a row fails, and grows to the last multiple.
_PULLED = 4
_FEWEST_PULLED = 6
_HINGE = 0.3
_MOST_PULL = 3.0
# An output that hardly varies between scenarios is measured by this share of how far it has moved.
_MOVED = 0.05


class HasProblem(Protocol):
    """All that a goal needs of a task."""

    @property
    def problem(self) -> Problem:
        """As it was given."""


class Goal(Storable):
    """Its rules do not depend on the unit or the offset of any output.

    Attributes:
        progress, pace: The share of the run that is gone, and that of the last step.
        loose: Whether the chances that it allows begin at a half.
        recent: The latest outputs `(n, m)`.
        first, units: For each output `(m,)`, its first median, and what it is measured in.
        levels: For each limit `(k,)`, how often it has lately failed, or else its recent risk.
        logs, errors: The integral and the proportional part of each multiplier's logarithm.
    """

    _context: HasProblem
    progress: float
    pace: float
    loose: bool
    recent: Array
    first: Array
    units: Array
    levels: Array
    logs: Array
    errors: Array

    def __init__(self, task: HasProblem, loose: bool) -> None:
        self._context, limits = task, task.problem.limits
        m, k = (len(limits.outputs), len(limits.risks)) if limits else (1, 0)
        self.progress, self.pace, self.loose = 0.0, 0.0, loose
        self.recent, self.first, self.units = np.empty((0, m)), np.zeros(m), np.ones(m)
        self.levels, self.logs, self.errors = np.zeros(k), np.full(k, _FIRST_LOG), np.zeros(k)

    @property
    def limits(self) -> list[tuple[Limit, int]]:
        """Each one on a risk, with its column of the outputs."""
        limits = self._context.problem.limits
        return list(zip(limits.risks, limits.columns, strict=True)) if limits else []

    @property
    def requested(self) -> RiskMeasure:
        """The risk that is minimised in the end."""
        return self._context.problem.training.risk

    @property
    def tight(self) -> float:
        """How far the risk should be from the mean, at 0, to the requested one, at 1."""
        return min(self.progress / _RISK_TIGHT_AT, 1)

    @property
    def multipliers(self) -> Array:
        """Those `(k,)` of the limits, with the risk and each output in its own unit."""
        return np.exp(self.logs + _PROPORTIONAL * self.errors)

    @property
    def aims(self) -> Array:
        """For each limit `(k,)`, the chance that it now allows, or else the mass of its tail."""
        tight = min(self.progress / _LIMITS_TIGHT_AT, 1) if self.loose else 1
        return np.array([_aim(limit, tight) for limit, _ in self.limits])

    @property
    def informed(self) -> bool:
        """Whether it has seen enough scenarios for a `recent_risk`."""
        return len(self.recent) >= self._kept

    def tighten(self, progress: float) -> None:
        """The next step is at that share of the run."""
        self.pace, self.progress = max(progress - self.progress, 0), progress

    def recent_risk(self) -> float:
        """The requested risk of the latest scenarios, or NaN."""
        return risk_of(self.requested, self.recent[:, 0]) if len(self.recent) else math.nan

    def values(self, outputs: Tensor, risk: RiskMeasure, rows: int) -> Tensor:
        """What is lowered `(K,)`, from outputs `(K, n)`. The risk takes the first so many rows."""
        if not self.limits:
            return apply_risk(risk, outputs, None)
        outputs = wide(outputs.reshape(*outputs.shape[:2], -1))
        found = apply_risk(risk, outputs[:, :rows, 0], None)
        prices = self.multipliers * self.units[0]
        for (limit, i), price, aim in zip(self.limits, prices, self.aims, strict=True):
            found = found + price * _pull(limit, outputs[..., i], self.units[i], aim)
        return found

    def weights(self, outputs: Tensor, risk: RiskMeasure, rows: int) -> Tensor:
        """The slopes `(n,)` of that in one point's outputs `(n,)`: the weight of each row."""
        if not self.limits:
            slopes = risk_and_slopes(risk, column(outputs), None)[1]
            return torch.zeros_like(outputs) if slopes is None else slopes
        with torch.enable_grad():
            leaf = outputs.detach().requires_grad_()
            return torch.autograd.grad(self.values(leaf[None], risk, rows)[0], leaf)[0]

    def prices(self) -> Array:
        """The risk `(k,)` that is saved for each unit that a limit is loosened."""
        recent, found = torch.from_numpy(self.recent.copy()).nan_to_num(), []
        for (limit, i), aim in zip(self.limits, self.aims, strict=True):
            with torch.enable_grad():
                shift = recent.new_zeros((), requires_grad=True)
                pull = _pull(limit, recent[:, i] + shift, self.units[i], aim)
                found.append(float(torch.autograd.grad(pull, shift)[0]))
        return self.multipliers * self.units[0] * np.nan_to_num(found)

    def update(self, outputs: Array) -> None:
        """Take those `(n, m)` of a step's minibatch."""
        first = not len(self.recent)
        self.recent = np.vstack([self.recent, outputs])[-max(self._kept, len(outputs)) :]
        if not (self.limits and len(outputs)):
            return
        finite = np.nan_to_num(self.recent, nan=1e30, posinf=1e30, neginf=-1e30)
        low, middle, high = np.quantile(finite, [0.1, 0.5, 0.9], 0, method="nearest")
        self.first = middle if first else self.first
        units = np.maximum(high - low, _MOVED * np.abs(middle - self.first))
        self.units = np.where(
            units > 0, units, np.where(np.ptp(finite, 0) > 0, np.ptp(finite, 0), self.units)
        )
        levels, errors = [], []
        for (limit, i), aim, level in zip(self.limits, self.aims, self.levels, strict=True):
            # It follows faster if few steps remain, or if a minibatch has many rows in the tail.
            rate = 1 if first else min(max(len(outputs) * aim / 10, 10 * self.pace), 0.5)
            allowed = _allowed(limit, aim, finite[:, i])
            if allowed is None:
                level += rate * (risk_of(limit.risk, finite[:, i]) - level)
                excess = (level - limit.at_most) / self.units[i]
                error = (excess + _SAFE_SPREADS * bool(limit.confidence)) / _FULL_EXCESS
            else:
                failed = ~(outputs[:, i] <= (limit.at_most if type(limit.risk) is VaR else 0))
                level += rate * (failed.mean() - level)
                error = math.log((level / allowed + 0.1) / 1.1)
            levels.append(level)
            errors.append(error)
        self.levels, self.errors = np.array(levels), np.clip(errors, -1, 2)
        gain = min(max(_REACH * self.pace, _LEAST_GAIN), _MOST_GAIN)
        self.logs = (self.logs + gain * self.errors.clip(max=1)).clip(-_MOST_LOG, _MOST_LOG)

    @cached_property
    def _kept(self) -> int:
        mass = min(risk.tail_mass() for risk in self._context.problem.risks)
        return min(math.ceil(_RECENT_TAIL / max(mass, LEAST_MASS)), _MOST_RECENT)


def _aim(limit: Limit, tight: float) -> float:
    if type(limit.risk) is not VaR:
        return max(limit.risk.tail_mass(), LEAST_MASS)
    share = _AIMED if limit.confidence is None else _AIMED_TO_CERTIFY
    return 0.5 * (2 * share * limit.risk.tail_mass()) ** tight


def _allowed(limit: Limit, aim: float, recent: Array) -> float | None:
    """The chance that is aimed at, if it limits a VaR or the mean of an event."""
    if type(limit.risk) is Expectation and limit.at_most > 0 and np.isin(recent, (0, 1)).all():
        return limit.at_most * (_AIMED if limit.confidence is None else _AIMED_TO_CERTIFY)
    return aim if type(limit.risk) is VaR else None


def _pull(limit: Limit, outputs: Tensor, unit: float, aim: float) -> Tensor:
    """What a limit adds `(...)` for `(..., n)` outputs, in their unit."""
    if type(limit.risk) is not VaR:
        return apply_risk(limit.risk, outputs, None) / unit
    n = outputs.shape[-1]
    worst = outputs.topk(min(max(round(_PULLED * aim * n), _FEWEST_PULLED), n)).values
    near = (1 + (worst - limit.at_most) / (_HINGE * unit)).clamp(min=0)
    capped = near.clamp(max=_MOST_PULL)
    return _HINGE * (capped * (near - capped / 2)).mean(-1)


def risk_of(risk: RiskMeasure, costs: Array) -> float:
    """That of equally likely costs `(n,)`."""
    return float(apply_risk(risk, torch.from_numpy(costs.copy()), None))
