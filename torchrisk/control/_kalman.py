"""An extended Kalman smoother, which gives the estimator its arrival cost and its starting point.

It works in NumPy and float64: the matrices are tiny, and their conditioning can be poor.
"""

from typing import NamedTuple

import numpy as np

from .._methods.descent.curvature import step_in_box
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


class Smoothed(NamedTuple):
    """What T measurements show.

    Attributes:
        states: The likeliest `(T, nx)`.
        priors: On each state, from the times before it.
        covariance: Of the last state, `(nx, nx)`.
    """

    states: Array
    priors: list[Gaussian]
    covariance: Array


def smooth(
    prior: Gaussian,
    around: Array,
    transitions: Linear,
    observations: Linear,
    measurements: Array,
    bounds: tuple[Array, Array],
) -> Smoothed:
    """Filter forwards and smooth backwards, under a linear model.

    Args:
        around: The states `(T, nx)` of the linearisation.
        measurements: `(T, ny)`, with NaN where missing.
        bounds: On a state, each side `(nx,)`. Only `Smoothed.states` heeds them.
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
    states, gains = [filtered[-1].mean], list[Array]()
    for t in reversed(range(len(measurements) - 1)):
        forward = transitions.slope[t] @ filtered[t].covariance
        gains.insert(0, np.linalg.solve(priors[t + 1].covariance, forward).T)
        states.insert(0, filtered[t].mean + gains[0] @ (states[0] - priors[t + 1].mean))
    found = np.array(states)
    if ((found < bounds[0]) | (found > bounds[1])).any():
        found = _in_box(found, _joint_covariance(priors, filtered, gains), *bounds)
    return Smoothed(found, priors, filtered[-1].covariance)


def _joint_covariance(
    priors: list[Gaussian], filtered: list[Gaussian], gains: list[Array]
) -> Array:
    """That of all the states together, `(T * nx, T * nx)`, given all the measurements."""
    joint = filtered[-1].covariance
    for t in reversed(range(len(gains))):
        gain, n = gains[t], len(gains[t])
        own = filtered[t].covariance + gain @ (joint[:n, :n] - priors[t + 1].covariance) @ gain.T
        later = gain @ joint[:n]
        joint = np.block([[own, later], [later.T, joint]])
    return joint


def _in_box(states: Array, covariance: Array, low: Array, high: Array) -> Array:
    """The likeliest states within bounds. Clipping each would tear them from the dynamics."""
    inside = states.clip(low, high)
    outside, sides = (states - inside).ravel(), ((side - inside).ravel() for side in (low, high))
    return inside + step_in_box(covariance, -outside, outside, *sides).reshape(states.shape)
