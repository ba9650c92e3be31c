"""The multipliers of the limits in training, and what each limit adds to the goal.

Each is a PI controller on its logarithm (after Stooke and others, 2020). Every output is measured
in its own spread, so the rules do not depend on its unit or its offset.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._problem.problem import Problem
from .._risk.measures import BUILT_IN, LEAST_MASS, RiskMeasure, apply_risk
from .._storage import Storable
from .._tensors import Array, host, like

# The allowed chances fall from a half to their aims over this share of the run.
_TIGHT_AT = 0.5
# A whole run can move a logarithm by this much, at a gain for each step within the next two.
_REACH = 25
_LEAST_GAIN = 0.02
_MOST_GAIN = 0.3
# A policy takes many updates to follow them, and at over this share of that gain they swing.
_SLUGGISH = 1 / 3
_FIRST_LOG = -1.0
_MOST_LOG = 5.0
# Standardised advantages gain nothing from a higher one, which would only take long to come down.
_MOST_LOG_OF_ADVANTAGES = 2.0
# A chance limit is slack if even near failures are under this share of those that it allows.
_SLACK_SHARE = 0.25
# One that fails over this many times too often needs fewer scenarios to show it.
_OFTEN = 2
# A failure rate is averaged over about so many failures.
_AVERAGED = 10
# An excess of a mean or a CVaR counts in full at this share of the output's spread.
_FULL_EXCESS = 0.25
# A chance limit pulls on the worst rows: this multiple of its aim, and at least so many.
_PULLED = 4
_FEWEST_PULLED = 6
# A pull begins this share of a spread inside the limit, and grows to this multiple beyond it.
_HINGE = 0.3
_MOST_PULL = 3.0


class HasProblem(Protocol):
    """All that a goal needs of a task."""

    @property
    def problem(self) -> Problem:
        """As it was given."""


@dataclass(frozen=True)
class Aims(Storable):
    """What training is to reach by its end, for each limit on a risk `(k,)`.

    Attributes:
        bounds: The highest value of the risk. It is infinite if the limit is not yet in force.
        chances: If not NaN, it is the output that may pass the bound, with this chance.
        units: If not NaN, it stands in for the output's spread.
    """

    bounds: Array
    chances: Array
    units: Array


class Duals(Storable):
    """The multipliers `(k,)` of all the limits on risks, as arrays, so that many cost as one.

    Attributes:
        pathwise: Whether the learner has autograd's gradients. Only those lead back from far
            outside a limit, so only then do the allowed chances begin at a half.
        allowed: The chances that are allowed now, or else the masses of the risks' tails.
        levels: How often each has lately failed, or else its recent risk. NaN at first.
        near: How often each has lately come within reach of its pull.
        logs, errors: The integral part of each logarithm, and the last error that went into it.
        spreads: Those of their outputs.
    """

    _context: HasProblem
    pathwise: bool
    aims: Aims
    allowed: Array
    levels: Array
    near: Array
    logs: Array
    errors: Array
    spreads: Array

    def __init__(self, task: HasProblem, aims: Aims, pathwise: bool) -> None:
        self._context, self.aims, self.pathwise, k = task, aims, pathwise, len(aims.bounds)
        self.levels, self.logs = np.full(k, math.nan), np.full(k, _FIRST_LOG)
        self.near, self.errors, self.spreads = np.ones(k), np.zeros(k), np.ones(k)
        self.tighten(aims, 0)

    @property
    def values(self) -> Array:
        """With the risk and each output in its own unit."""
        hinged = (1 + self._excess / _HINGE).clip(0, _MOST_PULL)
        proportional = np.where(self._counted, np.exp(self.errors), hinged)
        # Nothing is known of an output before its first minibatch.
        return np.where(np.isnan(self.levels), 0, np.exp(self.logs) * np.nan_to_num(proportional))

    @property
    def rarest(self) -> float:
        """The least chance that a minibatch has to show. A slack limit has none."""
        shown = np.where(self._counted, np.fmax(self.allowed, self.levels / _OFTEN), self.allowed)
        return float(shown[~self._slack].min(initial=1))

    @property
    def all_slack(self) -> bool:
        """Whether there are limits, and none has lately been near binding."""
        return bool(len(self.logs) and self._slack.all())

    def tighten(self, aims: Aims, progress: float) -> None:
        """The next step is at that share of the run."""
        self.aims, tight = aims, min(progress / _TIGHT_AT, 1) if self.pathwise else 1
        self.allowed = np.where(self._counted, 0.5 * (2 * aims.chances) ** tight, self._masses)
        self.allowed = np.fmax(self.allowed, aims.chances)

    def strengthen(self) -> None:
        """A test has failed, and too few steps are left for them to rise by themselves."""
        self.logs = self.logs + 1

    def update(
        self, outputs: Array, recent: Array, spreads: Array, falling: Array, pace: float
    ) -> None:
        """Take a minibatch's outputs `(n, m)`, at that share of the run for a step.

        Args:
            recent: The latest outputs `(r, m)`, which are finite.
            spreads: Theirs `(m,)`.
            falling: Which `(m,)` are falling together with the cost.
        """
        aims, counted = self.aims, self._counted
        self.spreads = np.where(np.isnan(aims.units), spreads[self._columns], aims.units)
        own = outputs[:, self._columns]
        found = (~(own <= aims.bounds)).mean(0)
        for risk, rows in self._others:
            # A tail's mean is too low on few rows. One that is the same on all needs no more.
            kept = (recent if risk.tail_mass() < 1 else recent[-len(outputs) :]).T
            found[rows] = host(apply_risk(risk, torch.from_numpy(kept[self._columns[rows]]), None))
        # It follows faster if few steps remain, or if a minibatch has many rows in the tail.
        rate = np.maximum(len(outputs) * self.allowed / _AVERAGED, _AVERAGED * pace).clip(max=0.5)
        if not self.pathwise:  # A policy moves far in one update, and a lag makes it swing.
            rate = np.where(counted, rate, np.maximum(rate, min(len(outputs) / _AVERAGED, 1)))
        near = (~(own <= aims.bounds - _HINGE * self.spreads)).mean(0)
        self.near = np.where(np.isnan(self.levels), near, self.near + rate * (near - self.near))
        levels = self.levels + rate * (found - self.levels)
        self.levels = np.where(np.isnan(levels), found, levels)
        self.levels[np.isinf(aims.bounds)] = math.nan
        with np.errstate(invalid="ignore"):
            ratios = np.log((self.levels / self.allowed + 0.1) / 1.1)
        errors = np.where(counted, ratios, self._excess / _FULL_EXCESS)
        # An untrained network breaks its limits too. Winding up for that would only overshoot.
        self.errors = np.nan_to_num(errors).clip(-1, np.where(falling[self._columns], 0, 2))
        gain = min(max(_REACH * pace, _LEAST_GAIN), _MOST_GAIN) * (
            1 if self.pathwise else _SLUGGISH
        )
        most = _MOST_LOG if self.pathwise else _MOST_LOG_OF_ADVANTAGES
        # One that wound down while it had no effect would be too weak when it is needed.
        self.logs = (self.logs + gain * ~self._slack * self.errors.clip(max=1)).clip(
            -_MOST_LOG, most
        )

    def pulls(self, outputs: Tensor) -> Tensor:
        """What each limit adds `(..., k)` for `(..., n, m)` outputs, in spreads of the cost."""
        return self._pulls(outputs[..., self._columns].mT)

    def slopes(self, recent: Array) -> Array:
        """Those `(k,)` of the `pulls` on `(r, m)` outputs, as each limit is tightened."""
        with torch.enable_grad():
            own = torch.from_numpy(recent.T[self._columns]).requires_grad_()
            total = self._pulls(own).sum() + 0 * own.sum()
            return np.nan_to_num(host(torch.autograd.grad(total, own)[0].sum(1)))

    def figures(self) -> Array:
        """For each `(k, 2)`, its recent level, and what that is aimed at now."""
        return np.stack([self.levels, np.where(self._counted, self.allowed, self.aims.bounds)], 1)

    def _pulls(self, own: Tensor) -> Tensor:
        """From each limit's outputs `(..., k, n)`. A chance has a quadratic hinge on the worst."""
        found, values, n = own.new_zeros(own.shape[:-1]), self.values, own.shape[-1]
        if len(rows := np.flatnonzero(self._counted)):
            counts = np.round(_PULLED * self.allowed[rows] * n).clip(min=_FEWEST_PULLED).clip(max=n)
            worst = own[..., rows, :].topk(most := int(counts.max())).values
            shares = (np.arange(most) < counts[:, None]) / counts[:, None]
            bounds, spreads = (like(v[rows, None], own) for v in (self.aims.bounds, self.spreads))
            near = (1 + (worst - bounds) / (_HINGE * spreads)).clamp(min=0)
            capped = near.clamp(max=_MOST_PULL)
            found[..., rows] = (capped * (near - capped / 2) * like(_HINGE * shares, own)).sum(-1)
        for risk, rows in self._others:
            if len(rows := rows[values[rows] > 0]):
                spreads = like(self.spreads[rows], own)
                found[..., rows] = apply_risk(risk, own[..., rows, :], None).to(own) / spreads
        return found * like(values, own)

    @property
    def _counted(self) -> Array:
        return ~np.isnan(self.aims.chances)

    @property
    def _slack(self) -> Array:
        far = self.near < _SLACK_SHARE * self.allowed
        return np.where(self._counted, far, self._excess < -_HINGE)

    @property
    def _excess(self) -> Array:
        """For a limit that is on no chance, how far its risk is over the bound, in spreads."""
        # An output at the low end of its range has all the room that there can be.
        over, room = self.levels - self.aims.bounds, self.aims.bounds - self._floors
        return over / np.where((over < 0) & (room > 0), np.fmin(self.spreads, room), self.spreads)

    @property
    def _others(self) -> list[tuple[RiskMeasure, Array]]:
        """The limits that are on no chance, by their risks."""
        found = ((risk, rows[~self._counted[rows]]) for risk, rows in self._by_risk)
        return [(risk, rows) for risk, rows in found if len(rows)]

    @cached_property
    def _risks(self) -> list[RiskMeasure]:
        limits = self._context.problem.limits
        return [limit.risk for limit in limits.risks] if limits else []

    @cached_property
    def _floors(self) -> Array:
        limits = self._context.problem.limits
        own = limits.risks if limits else ()
        return np.array([limit.between[0] if limit.between else -math.inf for limit in own])

    @cached_property
    def _by_risk(self) -> list[tuple[RiskMeasure, Array]]:
        keys = [repr(risk) if type(risk) in BUILT_IN else str(id(risk)) for risk in self._risks]
        groups = (np.flatnonzero(np.array(keys) == key) for key in dict.fromkeys(keys))
        return [(self._risks[rows[0]], rows) for rows in groups]

    @cached_property
    def _columns(self) -> Array:
        limits = self._context.problem.limits
        return np.array(limits.columns if limits else (), int)

    @cached_property
    def _masses(self) -> Array:
        return np.array([max(risk.tail_mass(), LEAST_MASS) for risk in self._risks])
