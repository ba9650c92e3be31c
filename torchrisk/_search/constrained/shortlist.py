"""Which of the points from training is tested for a certificate, and which are kept in reserve.

The training scenarios are too few to tell a safe point from one that is nearly so. The lowest risk
that keeps the limits on them would be a lucky point from before the limits were tight.
"""

import math

import numpy as np
from torch import Tensor

from ..._problem.outputs import column
from ..._risk.paired import clearly_lower
from ..._storage import Storable
from ..._tensors import host
from ..._training.duals import Aims
from ..context import Context
from .feasible import Judged


class Shortlist(Storable):
    """A later point that keeps the limits leads, unless a safe one has a clearly lower risk.

    Attributes:
        start: The start `(d,)`, if it keeps the limits and has not been tested.
        earlier, risk: The best safe point `(d,)` that has lost the lead, if any, and its risk.
        finished: The last point `(d,)` that a run ended with, which is taken to be safe.
        unsafe: The last point `(d,)` that failed a test.
        settled: Whether the answer is one that was kept in reserve.
    """

    _context: Context
    start: Tensor | None
    earlier: Tensor | None
    risk: float
    finished: Tensor | None
    unsafe: Tensor | None
    settled: bool

    def __init__(self, context: Context) -> None:
        self._context, self.risk, self.settled = context, math.inf, False
        self.start = self.earlier = self.finished = self.unsafe = None

    def begin(self, start: Judged) -> None:
        """The start has been scored."""
        self.start = start.point.x if start.holds else None

    def pick(self, before: Judged, new: Judged, aims: Aims) -> Judged:
        """Of two points that keep the limits, the one to lead."""
        x, risk = before.point.x, self._context.problem.training.risk
        safe = not _same(x, self.unsafe) and (_same(x, self.finished) or self._on_aim(before, aims))
        if safe and clearly_lower(risk, column(before.point.costs), column(new.point.costs)):
            return before
        if safe and before.point.value < self.risk and not _same(x, self.start):
            self.earlier, self.risk = x, before.point.value
        return new

    def finish(self, x: Tensor) -> None:
        """A run has ended with that point `(d,)` in the lead."""
        self.finished = x

    def failed(self, x: Tensor) -> None:
        """That point `(d,)` has failed a test."""
        self.start = None if _same(x, self.start) else self.start
        self.earlier = None if _same(x, self.earlier) else self.earlier
        self.unsafe, self.finished = x, None

    def next(self, *, last: bool) -> Tensor | None:
        """The point `(d,)` to test after a failure, if any. The `last` test is the start's."""
        found: Tensor | None
        if self.start is not None and (last or self.earlier is None):
            found, self.start = self.start, None
        else:
            found, self.earlier = self.earlier, None
        return found

    def settle(self) -> None:
        """That point has passed."""
        self.settled = True

    def _on_aim(self, judged: Judged, aims: Aims) -> bool:
        limits, costs = self._context.problem.limits, judged.point.costs
        assert limits is not None
        outputs = host(costs).reshape(len(costs), -1)[:, list(limits.columns)]
        failing, risks = (~(outputs <= aims.bounds)).mean(0), judged.values[: len(aims.bounds)]
        kept = np.where(np.isnan(aims.chances), risks <= aims.bounds, failing <= aims.chances)
        return bool(kept.all() and np.isfinite(aims.bounds).all())


def _same(x: Tensor, other: Tensor | None) -> bool:
    return other is not None and x.equal(other)
