"""What training aims at: what the certificate's sample can show, and no safer."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.outputs import column
from ..._risk.binomial import allowed
from ..._risk.events import is_binary
from ..._risk.measures import LEAST_MASS, Expectation, VaR
from ..._tensors import wide
from ..._training.duals import Aims
from .targets import margin

# The chance that a point which is on its aims fails the test of any limit.
_MISSED = 0.05
# Limits beyond so many are not expected to bind too.
_MOST_BINDING = 8
# Without a confidence, it aims at this share of an allowed chance.
_UNTESTED = 0.9
# A chance is cut by at most the first factor at first, and by the second at each further try.
_MOST_CUT = 10
_CUT = 2


class Test(NamedTuple):
    """The next one for a limit's certificate.

    Attributes:
        share: Of each limit's chance of an error.
        size, seen: Its number of scenarios, and that by which training knows its last point.
        tries: How many times training has ended short of the limits.
    """

    share: float
    size: int
    seen: float
    tries: int


def aims(limits: Limits, costs: Tensor, events: list[bool], tests: list[Test]) -> Aims:
    """From a recent point's costs `(n,)`. Those of rare limits are left infinite."""
    k = len(limits.risks)
    bounds, chances = limits.high[:k].copy(), np.full(k, math.nan)
    z = NormalDist().inv_cdf(1 - _MISSED / min(max(len(limits.certified), 1), _MOST_BINDING))
    for i, (limit, test) in enumerate(zip(limits.risks, tests, strict=True)):
        own, kind = wide(column(costs, limits.columns[i])), type(limit.risk)
        error = limit._error(test.share)
        if i in limits.rare:
            bounds[i] = math.inf
            continue
        event = 0 <= limit.at_most < 1 and is_binary(own)
        event = event and (events[limits.columns[i]] or bool(own.any()))
        if kind is VaR or (event and kind is Expectation and limit.at_most > 0):
            chance = limit.risk.tail_mass() if kind is VaR else limit.at_most
            chances[i] = (
                _passing(chance, error, z, test) if limit.confidence else _UNTESTED * chance
            )
            bounds[i] = 0.5 if event else bounds[i]
        elif limit.confidence:
            found = margin(limit, own, error, test.size, test.seen, z, test.tries)
            bounds[i] -= found if found < math.inf else 0
    return Aims(bounds, chances.clip(min=LEAST_MASS**2), np.full(k, math.nan))


def _passing(chance: float, error: float, z: float, test: Test) -> float:
    """The chance that lies `z` standard errors under the most that would pass."""
    most = max(allowed(test.size, chance, error), 0) / test.size
    half = z / 2 * math.sqrt((1 - chance) * (1 / test.size + 1 / test.seen))
    return max((math.sqrt(half**2 + most) - half) ** 2, chance / _MOST_CUT) / _CUT**test.tries
