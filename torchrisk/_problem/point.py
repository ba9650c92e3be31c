"""A scored candidate, and the scale on which a gain in its risk is judged."""

import math
from dataclasses import dataclass

from torch import Tensor

from .._storage import Storable


@dataclass(frozen=True)
class Point(Storable):
    """A candidate `(d,)` with its risk and its costs `(n,)` on some sample."""

    x: Tensor
    value: float
    costs: Tensor


def gain_scale(value: float, first: float) -> float:
    """What a gain is measured against: the risk, or its fall from `first` if that is smaller.

    The second makes a large constant in the cost harmless.
    """
    return min(
        (size for size in (abs(value), first - float(value)) if 0 < size < math.inf), default=1.0
    )
