"""A function of an episode's total whose mean changes with the policy as the risk does.

For CVaR that is the excess over a level, as in return capping (Mead and others, 2025). With a sharp
bend at the present VaR it is blind to success (Greenberg and others, 2022). So the bend is smoothed
over a band, which closes in time, and the level is the best one for the smooth curve. That makes it
an optimised certainty equivalent (Ben-Tal and Teboulle, 2007) at each width.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._risk.measures import LEAST_MASS, Expectation, RiskMeasure, risk_and_slopes
from ..._storage import Storable
from ..._tensors import Array, host

# It remembers enough totals to have so many in the tail, from at most this share of all so far.
# Until those have half as many there, the tail is taken to be wider.
_IN_THE_TAIL = 8
_RECENT = 0.1
# The band is this share of the totals' spread at first, and the second from the third share of the
# run on.
_WIDEST = 0.2
_NARROWEST = 0.015
_CLOSED_AT = 0.7
# It is wider by as much as the totals have fallen while this many were in the tail, or during one
# episode. A tail that moves on before it is known says no more than the mean does.
_KNOWN = 200
# The level then lies this multiple of that lower, so that a rare success counts.
_AHEAD = 4
# The curve is averaged over these shifts, in widths of the band, with logistic weights.
# Its level moves by at most so many of their spacings.
_SPACING, _REACH = 0.75, 10
_SHIFTS = _SPACING * np.arange(-8, 9)
_WEIGHTS = np.cosh(_SHIFTS / 2) ** -2 / (np.cosh(_SHIFTS / 2) ** -2).sum()
_KNOTS = 64
# Under a limit on a chance, totals that are in this worst share of the tail all count alike.
_PAST_SAVING = 0.2


class Curve(NamedTuple):
    """A function that is linear between its knots `(K,)`, and beyond them.

    Attributes:
        slopes: Those under the first knot, and over the last.
        centre, scale: Where it bends, and over what distance the totals vary.
    """

    knots: Array
    heights: Array
    slopes: tuple[float, float]
    centre: float
    scale: float

    def __call__(self, totals: Array) -> Array:
        beyond = totals - totals.clip(self.knots[0], self.knots[-1])
        inside: Array = np.interp(totals, self.knots, self.heights)
        return inside + beyond * np.where(beyond > 0, self.slopes[1], self.slopes[0])


class Utility(Storable):
    """That of one output.

    Attributes:
        recent, count: Its latest totals `(n,)`, of so many.
        first: Their first spread that was not 0.
        lagging: A slow running mean of them.
        cap: The total beyond which it is flat.
    """

    recent: Array
    count: int
    first: float
    lagging: float
    cap: float

    def __init__(self) -> None:
        self.recent, self.first, self.lagging = np.empty(0), 0.0, math.nan
        self.count, self.cap = 0, math.inf

    def take(self, totals: Array, risk: RiskMeasure, updates: float, bound: float) -> None:
        """Those `(E,)` of the episodes that have ended, of which the longest took so many.

        Args:
            bound: That of a limit on a chance, to which a rare huge total is one failure.
        """
        totals, mass = totals[np.isfinite(totals)], max(risk.tail_mass(), LEAST_MASS)
        if len(totals):
            self.count += len(totals)
            kept = min(_IN_THE_TAIL / mass, max(_RECENT * self.count, 2 * _IN_THE_TAIL))
            kept = max(len(totals), math.ceil(kept))
            self.recent = np.append(self.recent, totals)[-kept:]
            self.cap = _cap(self.recent, mass, bound)
            self.first = self.first or float(self.recent.clip(max=self.cap).std())
            mean = float(totals.clip(max=self.cap).mean())
            share = min(len(totals) * mass / _KNOWN, 1 / updates)
            self.lagging += share * (mean - self.lagging)
            self.lagging = mean if math.isnan(self.lagging) else self.lagging

    def curve(
        self,
        risk: RiskMeasure,
        progress: float,
        expected: float = math.inf,
        bound: float = math.inf,
    ) -> tuple[float, Curve | None]:
        """At that share of the run: its slope at the lowest totals, and what it adds to that.

        Args:
            expected: The mean total of the episodes that are under way, if those take long.
            bound: That of a limit on the risk. A policy that keeps it has its level under this.
        """
        recent = self.recent.clip(max=self.cap)
        knots, which, counts = np.unique(recent, return_inverse=True, return_counts=True)
        if type(risk) is Expectation or len(knots) < 2:
            return 1, None
        mass, known = max(risk.tail_mass(), LEAST_MASS), _IN_THE_TAIL / 2 / len(recent)
        risk = risk.softened(math.log(min(known, 1), mass) if known > mass and mass < 1 else 1)
        weights = risk_and_slopes(risk, torch.from_numpy(recent), None)[1]
        if weights is None:
            return 1, None
        # Up to each knot, it rises as fast as the risk does with the episodes that are there.
        slopes = np.bincount(which, host(weights)) / counts * len(recent)
        heights, spread = np.append(0, (slopes[1:] * np.diff(knots)).cumsum()), recent.std()
        centre = float(knots[max(int((slopes > slopes.max() / 2).argmax()) - 1, 0)])
        exact = Curve(knots, heights, (slopes[0], slopes[-1]), centre, spread)

        size = min(max(self.first, spread / 2), 3 * spread)
        band = size * max(_WIDEST * (1 - progress / _CLOSED_AT), _NARROWEST)
        moved = max(self.lagging - recent.mean(), 0) * (1 - progress)
        band += moved
        fallen = max(recent.mean() - expected, centre - bound, 0)
        shifts = band * (_SHIFTS + _balanced(exact, counts, band)) + fallen + _AHEAD * moved
        bends = knots[np.append(np.flatnonzero(np.abs(np.diff(slopes)) > 1e-9 * slopes.max()), 0)]
        bends = bends[: max(len(bends) - 1, 1)]
        grid = np.unique(bends[:: math.ceil(len(bends) / _KNOTS), None] - shifts)
        lowest = knots[0] - fallen + np.array([0, spread / 100])
        grid = np.unique([*grid, bends[-1] - shifts.min(), *lowest])
        last = slopes[-1]
        if self.cap < math.inf:
            grid, last = np.append(grid[grid < self.cap], self.cap), 0
        heights = exact(grid[:, None] + shifts) @ _WEIGHTS
        smooth = Curve(grid, heights, exact.slopes, centre - fallen, spread)
        least = float(np.diff(smooth(lowest))[0] * 100 / spread)
        rest = smooth._replace(
            heights=smooth.heights - least * (grid - centre),
            slopes=(slopes[0] - least, last - least),
        )
        return least, rest


def _cap(totals: Array, mass: float, bound: float) -> float:
    """One of those `(n,)` that is over the bound, and that few are over. Infinite if none is."""
    least = totals[totals > bound].min(initial=math.inf)
    cap = float(max(least, np.quantile(totals, 1 - _PAST_SAVING * mass, method="lower")))
    return cap if cap < totals.max() else math.inf


def _balanced(exact: Curve, counts: Array, band: float) -> float:
    """The shift, in bands, at which its smooth form has a mean slope of 1 at its knots `(K,)`.

    The best level has that. Under it, a rare large loss would weigh little more than a usual one.
    """
    tried, more = np.arange(-_REACH, _REACH + 1), len(_SHIFTS) // 2 + _REACH + 0.5
    heights = counts @ exact(exact.knots[:, None] + band * _SPACING * np.arange(-more, more + 1))
    slopes = np.convolve(np.diff(heights), _WEIGHTS, "valid") / (counts.sum() * band * _SPACING)
    return float(np.interp(1, slopes, _SPACING * tried))
