"""The statistics of a moving-horizon estimator: its window, its cost and its arrival prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, tree_map
from .._risk import normalised
from ._checks import check_shape


class Gaussian(NamedTuple):
    """A mean `(n,)` and a covariance `(n, n)`."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Model:
    """The user's functions with the covariances of their noises, over T times and N scenarios."""

    dynamics: Callable[[Tensor, Tensor, Any], Tensor]
    measure: Callable[[Tensor, Any], Tensor]
    process_noise: Tensor
    measurement_noise: Tensor

    def moved(self, states: Tensor, actions: Tensor, p: Tree) -> Tensor:
        """The successors `(T, N, nx)` of states `(T, nx)` under actions `(T, nu)`, in one call."""
        rows = _by_scenario(states, p)
        moved = self.dynamics(rows, _by_scenario(actions, p), _by_time(p, len(states)))
        return check_shape("dynamics", moved, rows.shape).unflatten(0, (len(states), -1))

    def seen(self, states: Tensor, p: Tree) -> Tensor:
        """The measurements `(T, N, ny)` that states `(T, nx)` would give, in one call."""
        rows = _by_scenario(states, p)
        seen = self.measure(rows, _by_time(p, len(states)))
        seen = seen[:, None] if getattr(seen, "ndim", 2) == 1 else seen
        shape = (len(rows), len(self.measurement_noise))
        return check_shape("measure", seen, shape).unflatten(0, (len(states), -1))


@dataclass(frozen=True)
class Window:
    """The last T times.

    Attributes:
        prior: On the first state, from all that came before the window.
        states: Their estimates `(T, nx)`.
        actions: Those applied between them, `(T - 1, nu)`.
        measurements: `(T, ny)`, with NaN where missing.
    """

    prior: Gaussian
    states: Tensor
    actions: Tensor
    measurements: Tensor

    def extended(self, action: Tensor, measurement: Tensor, model: Model, sample: Sample) -> Self:
        """The window one time longer, with the model's prediction as the new state."""
        predicted = _moments(model.moved(self.states[-1:], action[None], sample.local), sample).mean
        return replace(
            self,
            states=torch.cat(
                [self.states, predicted.where(predicted.isfinite(), self.states[-1:])]
            ),
            actions=torch.cat([self.actions, action[None]]),
            measurements=torch.cat([self.measurements, measurement[None]]),
        )

    def shortened(self, model: Model, sample: Sample) -> Self:
        """The window without its first time, which an extended Kalman step folds into the prior."""
        at, measurement, p = self.states[0], self.measurements[0], sample.local
        mean, covariance = (part.double() for part in self.prior)
        known = ~measurement.isnan()
        if known.any():
            seen, spread, slope = _linearised(lambda x: model.seen(x[None], p), at, sample)
            slope, noise = slope[known], (model.measurement_noise + spread)[known][:, known]
            gain = torch.linalg.solve(slope @ covariance @ slope.T + noise, slope @ covariance).T
            mean = mean + gain @ ((measurement - seen)[known] - slope @ (mean - at))
            # Joseph's form, which stays positive definite under rounding.
            kept = torch.eye(len(mean)).to(gain) - gain @ slope
            covariance = kept @ covariance @ kept.T + gain @ noise @ gain.T
        moved, spread, slope = _linearised(
            lambda x: model.moved(x[None], self.actions[:1], p), at, sample
        )
        prior = Gaussian(
            moved + slope @ (mean - at), slope @ covariance @ slope.T + model.process_noise + spread
        )
        if not all(part.isfinite().all() for part in prior):
            prior = Gaussian(self.states[1], self.prior.covariance + model.process_noise)
        return type(self)(prior, self.states[1:], self.actions[1:], self.measurements[1:])


class WindowCost(nn.Module):
    """Twice the negative log-likelihood of the window's states, in each scenario.

    Its shapes are those of a full window. Times that have not come yet have weight zero.
    """

    def __init__(self, model: Model, states: Tensor) -> None:
        super().__init__()
        self.states, self._model = nn.Parameter(states), model
        self._data: dict[str, Tensor] = {}

    def padded(self, rows: Tensor, length: int | None = None) -> Tensor:
        """`(T, n)` rows brought to a full window's length by repeating the last."""
        missing = (length or len(self.states)) - len(rows)
        return torch.cat([rows, rows[-1:].expand(missing, -1)])

    def set_window(self, window: Window, sample: Sample) -> None:
        """Take the window's data, and weigh each residual by its covariance.

        The scenarios' disagreement counts as noise too, so an uncertain model is trusted less.
        """
        model, p, states, full = self._model, sample.local, window.states, len(self.states)
        actions = (
            window.actions if len(window.actions) else states.new_zeros(1, window.actions.shape[1])
        )
        actions, padded = self.padded(actions, full - 1), self.padded(states)
        present = torch.arange(full, device=states.device)[:, None] < len(states)
        measurements = self.padded(window.measurements)
        known = present & ~measurements.isnan()
        process = _moments(model.moved(padded[:-1], actions, p), sample).covariance
        sensing = _moments(model.seen(padded, p), sample).covariance
        everything = torch.ones_like(states[0], dtype=torch.bool)
        data = {
            "prior": window.prior.mean,
            "arrival": _whitener(window.prior.covariance, everything),
            "actions": actions,
            "measurements": measurements.nan_to_num(0),
            "process": _whitener(
                model.process_noise + process.nan_to_num(0, 0, 0), present[1:] & everything
            ),
            "sensing": _whitener(model.measurement_noise + sensing.nan_to_num(0, 0, 0), known),
        }
        self._data.update({name: part.to(states).contiguous() for name, part in data.items()})

    def forward(self, p: Tree) -> Tensor:
        """The costs `(N,)` of N scenarios."""
        states, data = self.states, self._data
        slips = states[1:, None] - self._model.moved(states[:-1], data["actions"], p)
        errors = data["measurements"][:, None] - self._model.seen(states, p)
        return (
            ((states[0] - data["prior"]) @ data["arrival"]).square().sum()
            + (slips @ data["process"]).square().sum((0, 2))
            + (errors @ data["sensing"]).square().sum((0, 2))
        )


def _by_scenario(rows: Tensor, p: Tree) -> Tensor:
    return rows[:, None].expand(-1, count(p), -1).flatten(0, 1)


def _by_time(p: Tree, times: int) -> Tree:
    return tree_map(lambda part: part.expand(times, *part.shape).flatten(0, 1), p)


def _moments(values: Tensor, sample: Sample) -> Gaussian:
    """Means `(T, n)` and covariances `(T, n, n)` of `(T, N, n)` values over the scenarios."""
    weights = (
        values.new_full((sample.size,), 1 / sample.size)
        if sample.weights is None
        else normalised(sample.weights).to(values)
    )
    mean = weights @ values
    offsets = (values - mean[:, None]).detach().double()
    return Gaussian(mean, offsets.mT @ (weights[:, None] * offsets))


def _linearised(
    function: Callable[[Tensor], Tensor], at: Tensor, sample: Sample
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean `(n,)`, the scenarios' covariance `(n, n)` and the mean's Jacobian `(n, nx)`."""
    mean, spread = _moments(function(at), sample)
    slope = torch.autograd.functional.jacobian(lambda x: _moments(function(x), sample).mean[0], at)
    return mean[0].double(), spread[0], slope.double()


def _whitener(covariance: Tensor, known: Tensor) -> Tensor:
    """W `(..., n, n)` such that `|r @ W|^2` is the Mahalanobis norm of r's `known` entries."""
    pairs = known[..., :, None] & known[..., None, :]
    identity = torch.eye(known.shape[-1], dtype=torch.float64, device=known.device)
    root = torch.linalg.cholesky_ex(torch.where(pairs, covariance, identity)).L
    return torch.linalg.solve_triangular(root, identity, upper=False).mT * pairs
