"""Trial points at which the cost raises an error, as a distribution or a solver does far out."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._errors import TorchriskError, first_line, warn

T = TypeVar("T")
# What numerical code raises when it is given values that it cannot work with.
NUMERICAL = (ValueError, AssertionError, ArithmeticError, torch.linalg.LinAlgError)


class Failures:
    """Tells a diverged trial from a fault in the cost.

    Attributes:
        sound: A point `(d,)` that is known to evaluate. Until there is one, no error is excused.
        seen: Whether any trial has been.
    """

    def __init__(self, name: str) -> None:
        self._name, self.seen = name, False
        self.sound: Tensor | None = None

    def trust(self, x: Tensor) -> None:
        """Take the best point `(d,)` so far."""
        self.sound = x

    def excusable(self, error: Exception) -> bool:
        """Whether an error is of a kind that a wild trial may cause."""
        return self.sound is not None and not isinstance(error, TorchriskError)

    def attempt(self, work: Callable[[Tensor], T], x: Tensor) -> T | None:
        """`work(x)`, or None if that fails and the same work on the sound point does not."""
        try:
            return work(x)
        except NUMERICAL as error:
            if self.sound is None or not self.excusable(error) or torch.equal(x, self.sound):
                raise
            work(self.sound)
            if not self.seen:
                warn(
                    f"{self._name} raised {type(error).__name__} at a trial point, which counts as "
                    "an infinite cost. Bounds would keep such points out. It said: "
                    + first_line(error)
                )
            self.seen = True
            return None
