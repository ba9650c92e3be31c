"""Shor's r-algorithm (Shor and Zhurbenko, 1971), which tests a point where `Descent` has stopped.

It steps past the minimum along a line, and then shrinks space along the change of gradient. So a
kink or a valley's wall is soon out of the way, in any units. It goes by gradients alone, which a
constant in the cost leaves alone, and which stay exact where values are lost to rounding.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._problem.point import Point
from ..._problem.problem import diverged
from ..._scenarios.working_set import WorkingSet
from ..._search.context import Context
from ..._storage import Storable
from ..._tensors import Array, host
from .evidence import size_of

# Its matrix has the square of this many entries, and it takes about ten passes for each variable.
_MOST_VARIABLES = 400
# With no budget to end it, the variables times the operations of a pass are at most this.
_MOST_OPERATIONS = 80_000
_DILATION = 3
# Outside the box, slopes point back and are this much steeper. At 1, a stiff valley leads out.
_WALL = 2
# A line that takes more than so many steps lengthens them, and one that takes one shortens them.
_USUAL_STEPS, _LONGER, _SHORTER = 3, 1.3, 0.95
# It gives up after this many passes for each variable, and so many more.
_PASSES_PER_VARIABLE, _MORE_PASSES = 100, 400
# A step has at least this many passes, and one for every so many variables.
_LEAST_PASSES, _VARIABLES_PER_PASS = 8, 3
# A gain of so many negligible ones is a surprise.
_SURPRISE = 30
# Gradients resolve the first fraction of what rounding does to the values. That is to be under the
# second fraction of the risk's fall.
_RESOLVED, _MOST_BLUR = 0.05, 3e-3
# Each pass keeps this share of the memory of a steep slope.
_REMEMBERED = 0.9
# A slope that is over this fraction of the best point's size away says nothing of rounding there.
_NEAR = 0.1
# It has closed in after this many lines in a row of negligible slope, and one for every so many
# variables.
_QUIET_LINES, _VARIABLES_PER_LINE = 4, 8


def affordable(context: Context, share: float = 1, *, fast: bool = False) -> bool:
    """Whether the problem is within that share of the largest that is worth a dilation.

    Args:
        fast: Whether its passes are, however many operations they have.
    """
    d = len(context.problem.start) / share
    fast |= context.budget.limited
    short = fast or d * context.profile.operations <= _MOST_OPERATIONS
    return d <= _MOST_VARIABLES and short


class Dilation(Storable):
    """The state of the algorithm. Its vectors `(d,)` are in float64.

    Attributes:
        start: The point that is tested.
        best: The lowest so far.
        z, gradient: Where it stands, which may be outside the box, and the gradient there.
        matrix: Maps the shrunken space to the variables, `(d, d)`.
        direction, first: Of the present line, and the gradient where that began.
        length, steps: Of its steps, and how many it has had.
        quiet: Lines in a row whose steps changed the risk by next to nothing.
        value: The risk at the last step.
        negligible: A change in risk that need not be looked for.
        sensitivity: The change in risk if each variable changed by its own size, at the steepest
            of the recent slopes.
    """

    _context: Context
    start: Point
    best: Point
    z: Tensor
    gradient: Tensor
    matrix: Tensor
    direction: Tensor
    first: Tensor
    first_length: float
    length: float
    steps: int
    passes: int
    quiet: int
    value: float
    negligible: float
    sensitivity: float

    def __init__(
        self, context: Context, point: Point, gradient: Tensor, reach: Tensor, length: float
    ) -> None:
        """The first steps move each variable by about `length` times its `reach` `(d,)`."""
        self._context, self.start, self.best, self.value = context, point, point, point.value
        self.z, self.matrix, self.length = point.x.double(), reach.double().diag(), length
        self.gradient = self.first = self.direction = gradient.double()
        self.first_length, self.negligible, self.sensitivity = length, 0.0, 0.0
        self.steps = self.passes = self.quiet = 0

    @property
    def closed_in(self) -> bool:
        """Whether all of the space that is left has about the same risk."""
        return self.quiet >= _QUIET_LINES + len(self.z) / _VARIABLES_PER_LINE

    @property
    def ended(self) -> bool:
        """Whether it has closed in, run away, or used up its passes."""
        spent = self.passes >= _PASSES_PER_VARIABLE * len(self.z) + _MORE_PASSES
        start = self._context.problem.start
        return self.closed_in or spent or diverged(self.best.x, self.best.value, start)

    @property
    def gained(self) -> bool:
        """Whether the tested point has turned out to be well short of the minimum."""
        return self.start.value - self.best.value > _SURPRISE * self.negligible

    @property
    def strayed(self) -> bool:
        """Whether it has gone to another minimum, which says nothing of the best one."""
        return self.value - self.best.value > _SURPRISE * self.negligible

    @property
    def conclusive(self) -> bool:
        """Whether it has closed in, and more finely than rounding blurs the risk."""
        context, value = self._context, self.best.value
        size = max(context.incumbent.start_value - value, size_of(context, value))
        return self.closed_in and self._blur <= max(_MOST_BLUR * size, self.negligible / 2)

    def advance(self, working: WorkingSet, tolerance: float) -> None:
        """Make a few passes. It looks for gains down to that fraction of the risk."""
        context, value = self._context, self.best.value
        rounding = context.problem.eps * abs(value) + self._blur
        self.negligible = max(tolerance * size_of(context, value), rounding)
        for _ in range(max(_LEAST_PASSES, len(self.z) // _VARIABLES_PER_PASS)):
            if not self.ended:
                self._pass(working)

    @property
    def _blur(self) -> float:
        """Rounding the variables changes the risk too, most of all beside a stiff penalty."""
        return _RESOLVED * self._context.problem.eps * self.sensitivity

    def _pass(self, working: WorkingSet) -> None:
        matrix = host(self.matrix)
        if not self.steps:
            shrunk = host(self.gradient) @ matrix
            slope = math.hypot(*shrunk)
            self.quiet = self.quiet + 1 if not self.length * slope > self.negligible else 0
            if not 0 < slope < math.inf:
                self.quiet, self.passes = self.quiet + len(self.z), self.passes + 1
                return
            self.direction, self.first = torch.from_numpy(matrix @ (shrunk / slope)), self.gradient
        z = self.z - self.length * self.direction
        gradient = self._visit(working, z)
        if gradient is None:
            self.length, self.steps = self.length / _DILATION, 0
            return
        self.z, self.gradient, self.steps = z, torch.from_numpy(gradient), self.steps + 1
        if host(self.direction) @ gradient > 0:
            self.length *= _LONGER if self.steps >= _USUAL_STEPS else 1
            return
        self.length, self.steps = self.length * (_SHORTER if self.steps == 1 else 1), 0
        normal = (gradient - host(self.first)) @ matrix
        if 0 < (size := math.hypot(*normal)) < math.inf:
            normal /= size
            change = np.outer((1 / _DILATION - 1) * (matrix @ normal), normal)
            self.matrix = torch.from_numpy(np.add(matrix, change, out=change))

    def _visit(self, working: WorkingSet, z: Tensor) -> Array | None:
        """The gradient at the nearest point of the box, turned outwards where `z` is outside it."""
        box = self._context.problem.box
        point, gradient = self._context.objective.gradient(box.project(z), working.sample)
        self.passes += 1
        if point.value == math.inf:
            return None
        self.value, self.best = point.value, point if point.value < self.best.value else self.best
        if working.whole:
            working.offer(point)
        found, place = host(gradient).astype(np.float64), host(z)
        sensitivity = float(np.abs(found) @ np.abs(host(self.best.x)))
        if (point.x - self.best.x).norm() <= _NEAR * self.best.x.norm():
            self.sensitivity = max(sensitivity, _REMEMBERED * self.sensitivity)
        side = np.sign(place - place.clip(host(box.low), host(box.high)))
        return np.where(side == 0, found, side * _WALL * np.abs(found))
