"""How many steps back the gradient reaches: a few time scales at first, and all the way in the end.

The exact gradient of a plant that has fallen over leads nowhere, even where minibatches agree on
it. So the horizon is held short until the plant may be stable. It then grows for as long as two
minibatches agree on what that adds (after Lepski, 1991), which they never do if it stays chaotic.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..._engines.profile import Profile
from ..._storage import Storable
from ..._tensors import Array

# The first horizon, in the plant's time scales, and the least in steps.
_FIRST = 2
_SHORTEST = 8
# It is held for up to this share of the run: not at all if a pass lasts the first number of time
# scales, in which little can grow, and in full from the second.
_HELD = 0.4
_BRIEF = 10
_LASTING = 20
# A run of fewer steps than this gets only as far as such a run would: a plant takes some to become
# stable, and a probe costs several.
_FEWEST_STEPS = 200
# A probe tries a horizon that is this many times as long. They are this share of the run apart.
_RATIO = 3
_APART = 0.08
# The agreement that is asked for, from -1 to 1, falls to the second within this share of the run.
# The noise that is left by then is the scenarios' own, unless the gradient grows by the third.
_STRICT = 0.7
_LENIENT = -1.0
_EASED = 0.3
_EXPLODING = 6
# It is shortened again if the gradient has become this many times as steep as in the hold.
_EXPLODED = 30
# There is no hold if two exact gradients agree this well, and the faded ones point against them.
_SURE = 0.9
# A network is saturated if its gradient has fallen to this share.
_DEAD = 1e-5
# An exact gradient is of no use if it is this steep, or if only steps this short go downhill.
_STEEP = 10
_COLLAPSED = 5e-4
# One this steep is chaotic, however few time scales a pass seemed to last.
_CHAOTIC = 1e5
_USELESS = (
    "The gradient through so long a loop seems to be of no use. Pass the state through "
    "torchrisk.control.carry at each step, so that the search can shorten its horizon."
)

# The gradients `(2, d)` on two minibatches, at some horizon.
Probe = Callable[[float], Tensor]


class Horizon(Storable):
    """That of one run, unless the user has `given` one.

    Attributes:
        steps: The horizon, which is infinite for the exact gradient.
        length: The steps of a pass, or 0 if nothing marks them.
        unmarked: Whether the cost has a loop, and nothing marks it.
        steepest: The longest gradient under this horizon, over the range of its costs.
        first, calm: The horizon of the hold, and how steep its gradient was. 0 if there was none.
        held, due: The shares of the run at which the hold ends, and the next probe is made.
    """

    steps: float
    length: int
    given: bool
    unmarked: bool
    steepest: float
    first: float
    calm: float
    held: float
    due: float

    def __init__(self, profile: Profile, given: float | None) -> None:
        lasting = min(max((profile.time_scales - _BRIEF) / (_LASTING - _BRIEF), 0), 1)
        self.length, self.given, self.steepest = profile.length, given is not None, 0.0
        self.held = _HELD * lasting
        self.unmarked = profile.time_scales > 1 and not profile.length
        self.steps = given or max(_FIRST * profile.length / profile.time_scales, _SHORTEST)
        self.due = math.inf if given else 0.0
        if not (lasting and self.short):
            self.end()
        self.first, self.calm = self.steps, 0.0

    @property
    def short(self) -> bool:
        """Whether the gradient misses most of what lies at the other end of a pass."""
        return self.steps < self.length

    def figures(self) -> dict[str, float]:
        """For TensorBoard, in which the exact gradient is the length of a pass."""
        return {"horizon": min(self.steps, self.length)} if self.length else {}

    def advice(self, steepness: float, rate: float) -> str:
        """If only marks are lacking, for a run that ends with those gradients and trial steps."""
        poor = self.held > 0 and (steepness > _STEEP or rate < _COLLAPSED)
        return _USELESS * (self.unmarked and (poor or steepness > _CHAOTIC))

    def end(self) -> None:
        """Take the exact gradient from now on."""
        self.steps, self.due = self.steps if self.given else math.inf, math.inf

    def saturates(self, length: float, costs: Array) -> bool:
        """Whether a gradient of that length, for costs `(n,)`, is that of a saturated network.

        A constant push can be the best in the short run. The horizon is then made longer.
        """
        costs = costs[np.isfinite(costs)]
        # A gradient that falls as the costs do is a sign of success.
        if self.given or not (self.short and len(costs) and np.ptp(costs)):
            return False
        steepness = length / float(np.ptp(costs))
        self.steepest = max(self.steepest, steepness)
        if dead := steepness < _DEAD * self.steepest:
            self.lengthen()
        return dead

    def watch(self, steepness: float, progress: float) -> None:
        """Take that of the usual gradient. If it has exploded since the hold, go back for good."""
        if steepness > _CHAOTIC and self.length > _SHORTEST and not (self.held or self.given):
            self.steps = self.first = _SHORTEST
            self.due = self.held = progress + _HELD
        if progress < self.held or self.given:
            self.calm = steepness
        elif steepness > _EXPLODED * self.calm > 0 and self.steps > self.first:
            self.steps, self.due = max(min(self.steps, self.length) / _RATIO, self.first), math.inf
            self.calm *= _RATIO  # The usual gradient takes some steps to follow.

    def lengthen(self) -> None:
        """By as much as a probe would."""
        self.steps, self.steepest = self._longer, 0.0
        if self.steps == math.inf:
            self.end()

    def adapt(self, progress: float, probe: Probe) -> None:
        """Make the probe that is due at that share of the run."""
        short, first = probe(self.steps), not self.due
        long = probe(math.inf if first else self._longer)
        self.due = max(progress + _APART, self.held)
        largest = max(float(long.abs().max()), float(short.abs().max()))
        if not 0 < largest < math.inf:
            return
        long, short = long / largest, short / largest
        eased = min((progress - self.held) / _EASED, 1)
        eased *= float(long.norm()) < _EXPLODING * float(short.norm())
        if not first and _agreement(long - short) >= _STRICT + eased * (_LENIENT - _STRICT):
            self.lengthen()
        elif first and _agreement(long) > _SURE and ((long * short).sum(1) < 0).all():
            self.end()  # A pay-off that comes late would be trained away for good.

    @property
    def _longer(self) -> float:
        return _RATIO * self.steps if _RATIO * self.steps < self.length else math.inf


def share_of(progress: float, steps: int) -> float:
    """That of the run which counts for a horizon, after so many steps."""
    return min(progress, steps / _FEWEST_STEPS)


def _agreement(pair: Tensor) -> float:
    """From -1 to 1. It is low if two vectors `(2, d)` differ in direction or in length."""
    size = float(pair.square().sum())
    return 2 * float(pair[0] @ pair[1]) / size if size else 1
