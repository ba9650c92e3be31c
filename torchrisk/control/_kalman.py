"""An extended Kalman smoother, which gives the estimator its arrival cost and its starting point.

It works in NumPy and float64: the matrices are tiny, and their conditioning can be poor.
"""

from typing import NamedTuple

import numpy as np

from .._tensors import Array


class Gaussian(NamedTuple):
    """A mean `(n,)` and a covariance `(n, n)`."""

    mean: Array
    covariance: Array


class Linear(NamedTuple):
    """A noisy function of the state at each of T times, linearised around given states.

    Attributes:
        value, slope, noise: Shapes `(T, n)`, `(T, n, nx)` and `(T, n, n)`.
    """

    value: Array
    slope: Array
    noise: Array


def smooth(
    prior: Gaussian, around: Array, transitions: Linear, observations: Linear, measurements: Array
) -> tuple[Array, list[Gaussian]]:
    """The likeliest states `(T, nx)`, and the prior on each from the times before it.

    Args:
        around: The states `(T, nx)` of the linearisation.
        measurements: `(T, ny)`, with NaN where missing.
    """
    priors, filtered = [prior], []
    for t, measurement in enumerate(measurements):
        known, (mean, covariance) = ~np.isnan(measurement), priors[-1]
        slope, noise = observations.slope[t][known], observations.noise[t][np.ix_(known, known)]
        gain = np.linalg.solve(slope @ covariance @ slope.T + noise, slope @ covariance).T
        mean = mean + gain @ (
            (measurement - observations.value[t])[known] - slope @ (mean - around[t])
        )
        # Joseph's form, which stays positive definite under rounding.
        kept = np.eye(len(mean)) - gain @ slope
        covariance = kept @ covariance @ kept.T + gain @ noise @ gain.T
        filtered.append(Gaussian(mean, covariance))
        if t + 1 < len(measurements):
            slope = transitions.slope[t]
            mean = transitions.value[t] + slope @ (mean - around[t])
            priors.append(Gaussian(mean, slope @ covariance @ slope.T + transitions.noise[t]))
    states = [filtered[-1].mean]
    for t in reversed(range(len(measurements) - 1)):
        pull = np.linalg.solve(priors[t + 1].covariance, states[0] - priors[t + 1].mean)
        states.insert(0, filtered[t].mean + filtered[t].covariance @ transitions.slope[t].T @ pull)
    return np.array(states), priors
