"""What every learner lowers: the risk as it tightens, and each limit times its multiplier."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._problem.limits import Limit
from .._problem.outputs import column
from .._risk.measures import LEAST_MASS, RiskMeasure, VaR, apply_risk, risk_and_slopes
from .._storage import Storable
from .._tensors import Array, wide
from .duals import Aims, Duals, HasProblem

# The risk is the requested one from this share of the run on.
_TIGHT_AT = 0.7
# It remembers the outputs of enough scenarios to have this many in the tail, or of this many.
_RECENT_TAIL = 12
_MOST_RECENT = 512
# A limit on a tail's mean gets up to so many times those, from at most this share of the run.
_LIMITED_RECENT = 4
_RECENT_SHARE = 0.03
# An output that is the same in all scenarios is measured by this share of how far it has moved.
_MOVED = 0.05
# An output is falling if its median is this share of a spread under one that follows at this rate.
_FALLING = 0.05
_FOLLOWED = 0.1
# A policy's multipliers wait for that to end for at most this share of the run.
_WAITED = 0.2
# The cost's unit is at least this multiple of what it has fallen under that one.
_MOVING = 10
# A policy's aims are renewed so many times in a run, from at least so many outputs.
_AIMED = 10
_AIMED_BY = 50


class Goal(Storable):
    """Its rules do not depend on the unit or the offset of any output.

    Attributes:
        progress, pace: The share of the run that is gone, and that of the last step.
        updated: The progress at the last minibatch that had any outputs.
        recent: The latest outputs `(n, m)`.
        first, units: For each output `(m,)`, its first median, and what it is measured in.
        lagging: A running mean `(m,)` of their medians.
        varied: Which `(m,)` have differed within a minibatch.
    """

    _context: HasProblem
    duals: Duals
    progress: float
    pace: float
    updated: float
    recent: Array
    first: Array
    units: Array
    varied: Array
    lagging: Array

    def __init__(self, task: HasProblem, aims: Aims, pathwise: bool) -> None:
        self._context, limits = task, task.problem.limits
        self.duals = Duals(task, aims, pathwise)
        m, self.progress, self.pace = len(limits.outputs) if limits else 1, 0.0, 0.0
        self.recent, self.first, self.units = np.empty((0, m)), np.zeros(m), np.ones(m)
        self.varied, self.lagging, self.updated = np.zeros(m, bool), np.zeros(m), 0.0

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
        return min(self.progress / _TIGHT_AT, 1)

    @property
    def informed(self) -> bool:
        """Whether it has seen enough scenarios for a `recent_risk`."""
        return len(self.recent) >= self._kept

    def tighten(self, progress: float, aims: Aims) -> None:
        """The next step is at that share of the run."""
        self.pace, self.progress = max(progress - self.progress, 0), progress
        if self.limits:
            self.duals.tighten(aims, progress)

    def recent_risk(self) -> float:
        """The requested risk of the latest scenarios, or NaN."""
        return risk_of(self.requested, self.recent[:, 0]) if len(self.recent) else math.nan

    def values(self, outputs: Tensor, risk: RiskMeasure, rows: int) -> Tensor:
        """What is lowered `(K,)`, from outputs `(K, n)`. The risk takes the first so many rows."""
        if not self.limits:
            return apply_risk(risk, outputs, None)
        outputs = wide(outputs.reshape(*outputs.shape[:2], -1))
        pulls = self.duals.pulls(outputs).sum(-1)
        return apply_risk(risk, outputs[:, :rows, 0], None) + self.units[0] * pulls

    def weights(self, outputs: Tensor, risk: RiskMeasure, rows: int) -> Tensor:
        """The slopes `(n,)` of that in one point's outputs `(n,)`: the weight of each row."""
        if not self.limits:
            slopes = risk_and_slopes(risk, column(outputs), None)[1]
            return torch.zeros_like(outputs) if slopes is None else slopes
        with torch.enable_grad():
            leaf = outputs.detach().requires_grad_()
            return torch.autograd.grad(self.values(leaf[None], risk, rows)[0], leaf)[0]

    def to_aim_by(self, progress: float) -> Tensor | None:
        """The recent outputs `(r, m)`, if a step at that share of the run is to have new aims.

        A policy may never be judged before the end, and its first outputs were far more spread.
        """
        due = int(_AIMED * progress) > int(_AIMED * self.progress) and not self.duals.pathwise
        enough = len(self.recent) >= _AIMED_BY
        return torch.from_numpy(_finite(self.recent)) if due and enough else None

    def prices(self) -> Array:
        """The risk `(k,)` that is saved for each unit that a limit is loosened."""
        if not (self.limits and len(self.recent)):
            return np.zeros(len(self.limits))
        return self.units[0] * self.duals.slopes(_finite(self.recent))

    def update(self, outputs: Array) -> None:
        """Take those `(n, m)` of a step's minibatch."""
        first, kept = not len(self.recent), max(self._kept, len(outputs))
        if self._limits_a_tail:
            lately = _RECENT_SHARE * len(outputs) / max(self.pace, 1e-9)
            kept = max(kept, int(min(_LIMITED_RECENT * self._kept, lately)))
        self.recent = np.vstack([self.recent, outputs])[-kept:]
        if not (self.limits and len(outputs)):
            return
        finite = _finite(self.recent)
        ordered = np.sort(finite[-max(_MOST_RECENT // 2, len(outputs)) :], 0)
        low, middle, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.1, 0.5, 0.9))
        self.first, whole = middle if first else self.first, ordered[-1] - ordered[0]
        self.varied = self.varied | (outputs != outputs[0]).any(0)
        units = np.maximum(high - low, _MOVED * np.abs(middle - self.first) * ~self.varied)
        self.units = np.where(units > 0, units, np.where(whole > 0, whole, self.units))
        self.lagging = (
            middle.copy() if first else self.lagging + _FOLLOWED * (middle - self.lagging)
        )
        falling = middle < self.lagging - _FALLING * self.units
        if falling[1:].any():  # What the cost gains along with a limit is not at its price.
            self.lagging[0] = min(self.lagging[0], middle[0] + self.units[0] / _MOVING)
        # A cost that is nearly the same in all scenarios would otherwise run far past its limits.
        self.units[0] = max(self.units[0], _MOVING * (self.lagging[0] - middle[0]))
        # A policy's cost falls for the whole run, and its few updates cannot wait for that.
        falling &= self.duals.pathwise or self.progress < _WAITED
        pace, self.updated = max(self.progress - self.updated, 0), self.progress
        self.duals.update(outputs, finite, self.units, falling & falling[0], pace)

    @cached_property
    def _kept(self) -> int:
        mass = min(risk.tail_mass() for risk in self._context.problem.risks)
        return min(math.ceil(_RECENT_TAIL / max(mass, LEAST_MASS)), _MOST_RECENT)

    @cached_property
    def _limits_a_tail(self) -> bool:
        return any(type(x.risk) is not VaR and x.risk.tail_mass() < 1 for x, _ in self.limits)


def _finite(outputs: Array) -> Array:
    return np.nan_to_num(outputs, nan=1e30, posinf=1e30, neginf=-1e30)


def risk_of(risk: RiskMeasure, costs: Array) -> float:
    """That of equally likely costs `(n,)`."""
    return float(apply_risk(risk, torch.from_numpy(costs.copy()), None))
