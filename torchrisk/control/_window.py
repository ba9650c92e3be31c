"""A moving-horizon estimator's model, its window of data, and the cost of a window's states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, repeated
from .._risk.tails import normalised
from .._tensors import Array, host, like
from ._checks import check_shape
from ._kalman import Gaussian, Linear, smooth

# This much more variance keeps a Cholesky factorisation from failing on rounding.
_JITTER = 1e-12


@dataclass(frozen=True)
class Model:
    """The user's functions with the covariances of their noises, over T times and N scenarios."""

    dynamics: Callable[[Tensor, Tensor, Any], Tensor]
    measure: Callable[[Tensor, Any], Tensor]
    process_noise: Array
    measurement_noise: Array

    def moved(self, states: Tensor, actions: Tensor, p: Tree) -> Tensor:
        """The successors `(T, N, nx)` of states `(T, nx)` under actions `(T, nu)`, in one call."""
        rows = _by_scenario(states, p)
        moved = self.dynamics(rows, _by_scenario(actions, p), repeated(p, len(states)))
        return check_shape("dynamics", moved, rows.shape).unflatten(0, (len(states), -1))

    def seen(self, states: Tensor, p: Tree) -> Tensor:
        """The measurements `(T, N, ny)` that states `(T, nx)` would give, in one call."""
        rows = _by_scenario(states, p)
        seen = self.measure(rows, repeated(p, len(states)))
        seen = seen[:, None] if getattr(seen, "ndim", 2) == 1 else seen
        shape = (rows.shape[0], len(self.measurement_noise))
        return check_shape("measure", seen, shape).unflatten(0, (len(states), -1))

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
        last = self.states[-1:]
        predicted = _shares(sample, last) @ model.moved(last, action[None], sample.local)
        return replace(
            self,
            states=torch.cat([self.states, predicted.where(predicted.isfinite(), last)]),
            actions=torch.cat([self.actions[:-1], action.expand(2, -1)]),
            measurements=torch.cat([self.measurements, measurement[None]]),
        )

    def smoothed(self, transitions: Linear, observations: Linear) -> tuple[Tensor, list[Gaussian]]:
        """The Kalman smoother's states `(T, nx)` and priors, under the linearised model."""
        around = host(self.states).astype(np.float64)
        states, priors = smooth(
            self.prior, around, transitions, observations, host(self.measurements)
        )
        return like(np.where(np.isfinite(states), states, around), self.states), priors

    def without_first(self, prior: Gaussian) -> Self:
        """The window one time shorter, given the prior on its second state."""
        if not all(np.isfinite(part).all() for part in prior):
            prior = Gaussian(host(self.states[1]), self.prior.covariance)
        return type(self)(prior, self.states[1:], self.actions[1:], self.measurements[1:])


class WindowCost(nn.Module):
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
        self._data.update({name: like(part.copy(), self.states) for name, part in data.items()})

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
