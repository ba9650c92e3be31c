"""The steps of `Descent`: quasi-Newton where it can, and Search & Accelerate where it cannot."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._linesearch import Walk, search
from .._problem.problem import Point, Problem
from .._storage import Storable
from .._tensors import Array, wide
from .curvature import Curvature
from .focus import Focus

_SHORTER = np.array([[0.02, 0.15, 0.5, 1.0, 2.0]])
_LONGER = np.array([[1.0, 3.0, 9.0, 40.0]])
# Steps that gain nothing still teach the model, as on a kink, so a few are allowed.
_IDLE_STEPS = 6


class Stepper(Storable):
    """A point that moves downhill on a focus's sample.

    Attributes:
        point, gradient: Where it stands, scored on that sample.
        walk: The state of Search & Accelerate, while steps follow the plain gradient.
        trust: The most that a step may promise to gain. It keeps one wild gradient from
            throwing the search away.
        promise: What the last quasi-Newton step promised.
        accuracy: The share of recent quasi-Newton steps that succeeded at full length.
        idle: Steps in a row that gained next to nothing.
        misled: Whether the model still promised a gain when it got stuck.
    """

    _problem: Problem

    def __init__(
        self, problem: Problem, focus: Focus, x: Tensor, scale: Tensor, memory: int
    ) -> None:
        self._problem, self.scale = problem, scale
        self.curvature = Curvature(scale, memory)
        self.trust, self.promise, self.misled = math.inf, math.inf, False
        self.accuracy = 1.0
        self.place(focus, x)

    def place(self, focus: Focus, x: Tensor) -> None:
        """Stand at `x` on the focus's present sample, and keep the curvature."""
        self.walk: Walk | None = None
        self.idle = 0
        self.point, self.gradient = self._visit(focus, x)

    def step(self, focus: Focus, negligible: float) -> bool:
        """Take one step, and say whether it is stuck. A `negligible` gain is as good as none."""
        if len(self.curvature):
            return self._follow_model(focus, negligible)
        problem, start = self._problem, self.point
        walk = self.walk or Walk.at(start.x[None], np.array([start.value]))
        objective = partial(self._values, focus)
        walk = walk.advance(objective, self.gradient[None], problem.box, self.scale, problem.normal)
        self.walk = walk
        if not torch.equal(walk.y[0], start.x):
            self._accept(*self._visit(focus, walk.y[0]))
        return bool(walk.finished(problem.eps)[0])

    def _follow_model(self, focus: Focus, negligible: float) -> bool:
        box, start = self._problem.box, self.point
        direction = self.curvature.direction(start.x, self.gradient, box)
        promise = -float(wide(self.gradient) @ direction)
        if promise > self.trust:
            direction = direction * (self.trust / promise)
        x = box.project(start.x + direction)
        if not 0 < promise < math.inf or torch.equal(x, start.x):
            self.misled = not -math.inf < promise < math.inf
            return True
        noise = self._problem.eps * abs(start.value)
        taken = self._line_search(focus, x, direction, worthwhile=promise > noise)

        self.accuracy += ((taken >= 1) - self.accuracy) / 16
        promised = min(promise, self.trust)
        if taken:
            self.trust = max(4 * taken * promised, 0.2 * abs(start.value))
        else:
            self.trust = max(0.1 * promised, 100 * noise)
        gain, small = start.value - self.point.value, max(noise, negligible)
        # While full steps promise ever more, the model is only now finding the soft directions.
        waking, self.promise = taken >= 1 and gain > noise and promise > 2 * self.promise, promise
        if gain > small or waking:
            if gain <= small:
                self.curvature.embolden()
            self.idle = 0
            return False
        if taken >= 1 and promise > noise:
            self.curvature.embolden()
        self.idle += 1
        self.misled = promise > 100 * small
        patience = 3 if promise < 4 * negligible else _IDLE_STEPS
        return self.idle >= patience or max(gain, promise) <= noise

    def _line_search(
        self, focus: Focus, x: Tensor, direction: Tensor, *, worthwhile: bool
    ) -> float:
        """Try the full step to `x`, which is usually right. If not, search for the right length.

        Returns:
            The multiple of the full step that was taken.
        """
        start, gradient = self.point, self.gradient
        trial, trial_gradient = self._visit(focus, x)
        move = wide(x - start.x)
        slope, end_slope = float(wide(gradient) @ move), float(wide(trial_gradient) @ move)
        if trial.value <= start.value + 1e-4 * min(slope, 0):
            self._accept(trial, trial_gradient)
            still_steep = end_slope < 0.9 * slope < 0
            return 1 + (self._search(focus, move, _LONGER) if still_steep else 0)
        if not worthwhile:
            return 0
        if trial.value < math.inf:
            # A step that overshoots a kink is the only one that shows it.
            self.curvature.learn(move, trial_gradient - gradient)
        # Around the lowest point of the parabola through what is known.
        guess = -slope / (2 * (trial.value - start.value - slope)) if slope < 0 else 0.1
        return self._search(focus, direction, min(max(guess, 0.05), 0.45) * _SHORTER)

    def _search(self, focus: Focus, direction: Tensor, steps: Array) -> float:
        objective, start = partial(self._values, focus), self.point
        x, _, winner, _ = search(
            objective,
            self._problem.box,
            start.x[None],
            np.array([start.value]),
            direction[None],
            steps,
        )
        if winner[0] < 0:
            return 0
        self._accept(*self._visit(focus, x[0]))
        return float(steps[0, winner[0]])

    def _values(self, focus: Focus, trials: Tensor) -> Array:
        return self._problem.values(trials[0], focus.sample)[None]

    def _visit(self, focus: Focus, x: Tensor) -> tuple[Point, Tensor]:
        value, gradient, costs = self._problem.gradient(x, focus.sample)
        if focus.whole:
            focus.offer(x, costs, value)
        return Point(x, value, costs), gradient

    def _accept(self, point: Point, gradient: Tensor) -> None:
        if self.curvature.learn(point.x - self.point.x, gradient - self.gradient):
            self.walk = None
        self.point, self.gradient = point, gradient
