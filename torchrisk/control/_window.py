"""A moving-horizon estimator's model, its window of data, and the cost of a window's states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._engines.stepped import Reused
from .._problem.box import Box
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, repeated
from .._risk.tails import normalised
from .._tensors import Array, host, like
from ._checks import check_shape
from ._kalman import Gaussian, Linear, Smoothed, smooth

# This much more variance keeps a Cholesky factorisation from failing on rounding.
_JITTER = 1e-12
# The second smoothing, around the first one's states, matters if the model is curved. More follow
# while the states move by this many standard deviations.
_LEAST_SMOOTHINGS, _MOST_SMOOTHINGS, _SETTLED = 2, 8, 0.1
# Other starts lie along this many of the prior's widest axes.
_OTHER_AXES = 3


@dataclass(frozen=True)
class Model:
    """The user's functions with the covariances of their noises, over T times and N scenarios."""

    dynamics: Callable[[Tensor, Tensor, Any], Tensor]
    measure: Callable[[Tensor, Any], Tensor]
    process_noise: Array
    measurement_noise: Array

    def next(self, states: Tensor, actions: Tensor, p: Tree) -> Tensor:
        """The successors `(n, nx)` of rows that each have a scenario."""
        return check_shape("dynamics", self.dynamics(states, actions, p), states.shape)

    def sensed(self, states: Tensor, p: Tree) -> Tensor:
        """The measurements `(n, ny)` that such rows would give."""
        seen = self.measure(states, p)
        seen = seen[:, None] if getattr(seen, "ndim", 2) == 1 else seen
        return check_shape("measure", seen, (states.shape[0], len(self.measurement_noise)))

    def moved(self, states: Tensor, actions: Tensor, p: Tree) -> Tensor:
        """The successors `(T, N, nx)` of states `(T, nx)` under actions `(T, nu)`, in one call."""
        rows = _by_scenario(states, p), _by_scenario(actions, p), repeated(p, len(states))
        return self.next(*rows).unflatten(0, (len(states), -1))

    def seen(self, states: Tensor, p: Tree) -> Tensor:
        """The measurements `(T, N, ny)` that states `(T, nx)` would give, in one call."""
        seen = self.sensed(_by_scenario(states, p), repeated(p, len(states)))
        return seen.unflatten(0, (len(states), -1))

    def predicted(self, state: Tensor, action: Tensor, sample: Sample) -> Tensor:
        """The mean successor of a state `(nx,)`. An entry that is not finite stays as it was."""
        mean = _shares(sample, state) @ self.moved(state[None], action[None], sample.local)[0]
        return mean.where(mean.isfinite(), state)

    def linearised(self, states: Tensor, actions: Tensor, sample: Sample) -> tuple[Linear, Linear]:
        """The scenarios' mean dynamics and mean measurement around `(T, nx)` states.

        Their disagreement counts as noise too, so that an uncertain model is trusted less.
        """
        p = sample.local
        return (
            _linear(lambda x: self.moved(x, actions, p), states, sample, self.process_noise),
            _linear(lambda x: self.seen(x, p), states, sample, self.measurement_noise),
        )


@dataclass(frozen=True)
class Window:
    """The last T times.

    Attributes:
        prior: On the first state, from all that came before the window.
        states: Their estimates `(T, nx)`.
        actions: The one applied after each, `(T, nu)`. The last is only a placeholder.
        measurements: `(T, ny)`, with NaN where missing.
    """

    prior: Gaussian
    states: Tensor
    actions: Tensor
    measurements: Tensor

    def extended(self, action: Tensor, measurement: Tensor, model: Model, sample: Sample) -> Self:
        """The window one time longer, with the model's prediction as the new state."""
        predicted = model.predicted(self.states[-1], action, sample)
        return replace(
            self,
            states=torch.cat([self.states, predicted[None]]),
            actions=torch.cat([self.actions[:-1], action.expand(2, -1)]),
            measurements=torch.cat([self.measurements, measurement[None]]),
        )

    def fitted(self, model: Model, sample: Sample, box: Box, linear: Any = None) -> "Fit":
        """Gauss-Newton steps from its states, each a pass of the Kalman smoother.

        With little process noise the cost is a narrow valley, where descent would hardly move.

        Args:
            linear: The model as linearised around its states, if that is known.
        """
        starts = [self.states]
        while True:
            linear = linear or model.linearised(starts[-1], self.actions, sample)
            found = replace(self, states=starts[-1]).smoothed(linear, box)
            starts.append(box.project(like(found.states, box.low)).to(self.states))
            moved = np.abs(found.states - host(starts[-2])) / np.sqrt(found.covariance.diagonal())
            settled = len(starts) > _LEAST_SMOOTHINGS and not moved.max() > _SETTLED
            if settled or len(starts) > _MOST_SMOOTHINGS:
                return Fit(torch.stack(starts), linear, found)
            linear = None

    def smoothed(self, linear: tuple[Linear, Linear], box: Box) -> Smoothed:
        """One pass of the smoother, under the model as linearised around its states."""
        around, bounds = host(self.states).astype(np.float64), (host(box.low), host(box.high))
        found = smooth(self.prior, around, *linear, host(self.measurements), bounds)
        if not all(np.isfinite(part).all() for part in (found.states, *found.priors[-1])):
            raise np.linalg.LinAlgError("the smoother's states are not finite")
        return found

    def distances(self, linear: tuple[Linear, Linear], box: Box) -> Array:
        """How far each entry `(ny,)` last measured is from its prediction, in deviations."""
        (mean, covariance), last = self.smoothed(linear, box).priors[-1], host(self.states[-1])
        value, slope, noise = (part[-1] for part in linear[1])
        miss = host(self.measurements[-1]) - value - slope @ (mean - last)
        return np.abs(miss) / np.sqrt((slope @ covariance @ slope.T + noise).diagonal())

    def without_entries(self, rejected: Array) -> Self:
        """With those `(ny,)` of the last measurement missing."""
        last = self.measurements[-1] + like(np.where(rejected, np.nan, 0), self.measurements)
        return replace(self, measurements=torch.cat([self.measurements[:-1], last[None]]))

    def without_first(self, prior: Gaussian) -> Self:
        """The window one time shorter, given the prior on its second state."""
        return type(self)(prior, self.states[1:], self.actions[1:], self.measurements[1:])

    def other_starts(self, model: Model, sample: Sample, box: Box) -> list[Self]:
        """With states that follow the model from points around the prior, for another fit."""
        variances, axes = np.linalg.eigh(self.prior.covariance)
        moves = (axes * np.sqrt(variances.clip(min=0))).T[::-1][:_OTHER_AXES] / 2
        found = []
        for first in self.prior.mean + np.concatenate([moves, -moves]):
            states = [box.project(like(first, box.low)).to(self.states)]
            for action in self.actions[:-1]:
                moved = model.predicted(states[-1], action, sample)
                states.append(box.project(moved.cpu()).to(moved))
            found.append(replace(self, states=torch.stack(states)))
        return found


class Fit(NamedTuple):
    """The states `(K, T, nx)` before and after each smoothing, and the last one's model and end."""

    starts: Tensor
    linear: tuple[Linear, Linear]
    smoothed: Smoothed


class WindowCost(Reused):
    """Twice the negative log-likelihood of the window's states, in each scenario.

    Its shapes are those of a full window. Times that have not come yet have weight zero.
    """

    def __init__(self, model: Model, states: Tensor) -> None:
        super().__init__()
        self.states, self.model = nn.Parameter(states), model
        self._data: dict[str, Tensor] = {}

    def padded(self, rows: Any) -> Any:
        """`(T, ...)` rows brought to a full window's length by repeating the last."""
        return rows[np.minimum(np.arange(len(self.states)), len(rows) - 1)]

    def set_window(self, window: Window, transitions: Linear, observations: Linear) -> None:
        """Take the window's data, and weigh each residual by its covariance."""
        present = np.arange(len(self.states))[:, None] < len(window.states)
        measurements = self.padded(host(window.measurements))
        entries = np.ones(self.states.shape[1], dtype=bool)
        data = {
            "prior": window.prior.mean,
            "arrival": _whitener(window.prior.covariance, entries),
            "actions": self.padded(host(window.actions))[:-1],
            "measurements": np.nan_to_num(measurements),
            "process": _whitener(self.padded(transitions.noise)[:-1], present[1:] & entries),
            "sensing": _whitener(
                self.padded(observations.noise), present & ~np.isnan(measurements)
            ),
        }
        for name, part in data.items():
            new = like(part.copy(), self.states)
            self._data.setdefault(name, new).copy_(new)

    def written_in_place(self) -> list[Tensor]:
        return list(self._data.values())

    def forward(self, p: Tree) -> Tensor:
        """The costs `(N,)` of N scenarios."""
        states, data = self.states, self._data
        residuals = states[1:, None] - self.model.moved(states[:-1], data["actions"], p)
        errors = data["measurements"][:, None] - self.model.seen(states, p)
        return (
            ((states[0] - data["prior"]) @ data["arrival"]).square().sum()
            + (residuals @ data["process"]).square().sum((0, 2))
            + (errors @ data["sensing"]).square().sum((0, 2))
        )


def _by_scenario(rows: Tensor, p: Tree) -> Tensor:
    return rows[:, None].repeat(1, count(p), 1).flatten(0, 1)


def _shares(sample: Sample, model: Tensor) -> Tensor:
    weights = model.new_ones(sample.size) if sample.weights is None else sample.weights
    return normalised(weights).to(model.dtype).to(model.device)


def _linear(
    function: Callable[[Tensor], Tensor], at: Tensor, sample: Sample, noise: Array
) -> Linear:
    """Linearise the mean of a function from `(T, nx)` states to `(T, N, n)` values."""
    shares = _shares(sample, at)
    with torch.enable_grad():
        at = at.detach().requires_grad_()
        values = function(at)
        # Times are independent, so one backward pass serves an output at all of them.
        mean = shares @ values + 0 * at.sum()
        rows = [torch.autograd.grad(total, at, retain_graph=True)[0] for total in mean.sum(0)]
    offsets = host(values - mean[:, None]).astype(np.float64)
    spread = offsets.swapaxes(1, 2) @ (host(shares)[:, None] * offsets)
    slope = host(torch.stack(rows, 1).nan_to_num(0, 0, 0)).astype(np.float64)
    return Linear(host(mean), slope, noise + np.nan_to_num(spread, posinf=0, neginf=0))


def _whitener(covariance: Array, known: Array) -> Array:
    """W `(..., n, n)` such that `|r @ W|^2` is the Mahalanobis norm of r's `known` entries."""
    pairs = known[..., :, None] & known[..., None, :]
    covariance = np.where(pairs, covariance, np.eye(known.shape[-1]))
    root = np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(known.shape[-1])))
    return np.linalg.inv(root).swapaxes(-1, -2) * pairs
