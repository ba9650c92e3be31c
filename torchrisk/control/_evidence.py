"""Learns which scenarios fit the measurements, by an extended Kalman filter for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._problem.sample import Sample
from .._tensors import Array, host
from ._kalman import Gaussian
from ._window import Model

# No scenario falls further than this behind the best in log-likelihood, so that it can come back
# if the plant changes. There it has no weight.
_FLOOR = 20.0
# Each step keeps this share of the running misfit.
_KEPT = 0.9


@dataclass(frozen=True)
class Evidence:
    """The filters of N scenarios. All are linearised at the estimate, so that none can stray.

    Attributes:
        means, covariances: Of the state, `(N, nx)` and `(N, nx, nx)`.
        scores: The log-likelihoods `(N,)`, less the best one.
        misfit: The running mean of the least squared innovation for each measurement.
            Over 1, no scenario is right, and the evidence counts for that much less.
    """

    means: Array
    covariances: Array
    scores: Array
    misfit: float = 1.0

    @classmethod
    def starting(cls, prior: Gaussian, n: int) -> Self:
        """N filters that have seen nothing."""
        return cls(np.tile(prior.mean, (n, 1)), np.tile(prior.covariance, (n, 1, 1)), np.zeros(n))

    def weights(self, sample: Sample) -> Tensor:
        """The scenarios' probabilities `(N,)`: the sample's own, times the likelihoods."""
        prior = _prior(sample)
        scores = self.scores - self.scores[prior > 0].max()
        weights = np.exp(scores) * (scores > -_FLOOR) * prior
        return torch.from_numpy(weights / weights.sum())

    def covariance(self, sample: Sample, estimate: Array) -> Array:
        """That `(nx, nx)` of the error of an estimate `(nx,)`, over the filters together."""
        weights = host(self.weights(sample))
        held = weights > 0
        misses = self.means[held] - estimate
        return np.tensordot(
            weights[held], self.covariances[held] + misses[:, :, None] * misses[:, None], 1
        )

    def moved(self, model: Model, state: Tensor, action: Tensor, sample: Sample) -> Self:
        """One step later, from the estimate `(nx,)` and under the action `(nu,)`."""
        actions = action.expand(sample.size, -1)
        values, slopes = _linear(lambda x: model.next(x, actions, sample.local), state, sample.size)
        means = values + _times(slopes, self.means - host(state))
        covariances = slopes @ self.covariances @ slopes.swapaxes(1, 2) + model.process_noise
        return replace(self, means=means, covariances=covariances)

    def measured(self, model: Model, state: Tensor, measurement: Array, sample: Sample) -> Self:
        """After a measurement `(ny,)`, with NaN where missing, of about the state `(nx,)`."""
        known = ~np.isnan(measurement)
        if not known.any():
            return self
        values, slopes = _linear(lambda x: model.sensed(x, sample.local), state, sample.size)
        misses = (measurement - values - _times(slopes, self.means - host(state)))[:, known]
        slopes, noise = slopes[:, known], model.measurement_noise[np.ix_(known, known)]
        seen = slopes @ self.covariances
        spread = seen @ slopes.swapaxes(1, 2) + noise
        lost = ~(np.isfinite(spread).all((1, 2)) & np.isfinite(misses).all(1))
        spread[lost] = noise
        inverse = np.linalg.inv(spread)
        squares = np.where(lost, np.inf, (misses * _times(inverse, misses)).sum(1))
        scores = self.scores - (squares / max(self.misfit, 1) + np.linalg.slogdet(spread)[1]) / 2
        scores[_prior(sample) == 0] = -np.inf
        best = int(scores.argmax())
        if not np.isfinite(scores[best]):
            raise np.linalg.LinAlgError("no scenario's filter is finite")
        gains = seen.swapaxes(1, 2) @ inverse
        kept = np.eye(len(state)) - gains @ slopes
        means = self.means + _times(gains, misses)
        covariances = kept @ self.covariances @ kept.swapaxes(1, 2)
        covariances += gains @ noise @ gains.swapaxes(1, 2)
        scores = (scores - scores[best]).clip(min=-_FLOOR)
        # One that is out of the running follows the best, and so is ready for a change.
        lost |= scores == -_FLOOR
        means[lost], covariances[lost] = means[best], covariances[best]
        misfit = _KEPT * self.misfit + (1 - _KEPT) * float(squares.min() / known.sum())
        return type(self)(means, covariances, scores, misfit)


def _prior(sample: Sample) -> Array:
    return np.ones(sample.size) if sample.weights is None else host(sample.weights.double())


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _linear(function: Callable[[Tensor], Tensor], at: Tensor, n: int) -> tuple[Array, Array]:
    """The values `(N, k)` and slopes `(N, k, nx)` in N scenarios, at one state `(nx,)`."""
    with torch.enable_grad():
        rows = at.detach().repeat(n, 1).requires_grad_()
        values = function(rows.clone()) + 0 * rows[:, :1]
        slopes = [torch.autograd.grad(total, rows, retain_graph=True)[0] for total in values.sum(0)]
    slope = torch.stack(slopes, 1).nan_to_num(0, 0, 0)
    return host(values).astype(np.float64), host(slope).astype(np.float64)
