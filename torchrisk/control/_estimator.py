"""State estimation over a moving window, under uncertain model parameters."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, check_count
from .._problem.box import Box, parse_pair
from .._problem.sample import Sample
from .._risk.measures import RiskMeasure
from .._search.stage import Stage
from .._tensors import Array, host, like, to_tensor
from ._checks import check_functions, vector
from ._kalman import Gaussian, Linear
from ._receding import Receding
from ._rollout import Dynamics
from ._window import Model, Window, WindowCost

# An error in the states shows in the cost only as its square.
_TOLERANCE = 1e-6
# The second one, linearised around the first one's states, matters if the model is curved.
_SMOOTHINGS = 2


class MovingHorizonEstimator(Receding):
    """At each step, finds the recent states of least risk of misfit, and returns the latest.

    A covariance is given as one variance, as a variance for each entry, or as a full matrix.

    Args:
        dynamics: `(state, action, p)` to the next states `(N, nx)`.
        measure: `(state, p)` to the noise-free measurements `(N, ny)`.
        scenarios, risk, weights, n_scenarios, seed, compile: As for `minimize`.
        horizon: The number of steps in the window, which holds one more state than that.
        initial_state: A guess `(nx,)` at the state of the first measurement.
        initial_covariance: How far off that guess may be. This is the first arrival cost.
        process_covariance: Of the noise on each step of the dynamics.
        measurement_covariance: Of the noise on each measurement.
        bounds: `(low, high)` on the states, each a scalar, `(nx,)` or None.
        method: As for `minimize`. None is a descent that stops early.
        time_limit: Seconds for each step.
        log_dir: A folder for TensorBoard files.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        measure: Callable[[Tensor, Any], Tensor],
        scenarios: Any,
        risk: RiskMeasure,
        *,
        horizon: int,
        initial_state: Any,
        initial_covariance: Any,
        process_covariance: Any,
        measurement_covariance: Any,
        bounds: Any = None,
        weights: Any = None,
        n_scenarios: int = 100,
        method: Stage | Sequence[Stage] | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        compile: bool = False,
    ) -> None:
        check_functions(dynamics=dynamics, measure=measure)
        self._given_state, state = (
            initial_state,
            vector("initial_state", initial_state).cpu().double(),
        )
        self._shape = check_count("horizon", horizon) + 1, len(state)
        uncertainty = _covariance("initial_covariance", initial_covariance, len(state))
        self._prior = Gaussian(host(state), uncertainty)
        process_noise = _covariance("process_covariance", process_covariance, len(state))
        self._plant = partial(Model, dynamics, measure, process_noise)
        # Checked now, and sized at the first measurement.
        self._sensor_noise = _covariance("measurement_covariance", measurement_covariance, None)
        self._box = Box(*parse_pair("bounds", bounds, [state]))
        self._cost: WindowCost | None = None
        self._window: Window | None = None
        super().__init__(
            scenarios,
            risk,
            weights=weights,
            n_scenarios=n_scenarios,
            method=method,
            time_limit=time_limit,
            seed=seed,
            log_dir=log_dir,
            compile=compile,
            tolerance=_TOLERANCE,
        )

    @property
    def states(self) -> Tensor | None:
        """The estimates `(T, nx)` over the window, oldest first. None before the first step."""
        return None if self._window is None else self._window.states.clone()

    def step(
        self,
        measurement: Any,
        action: Any,
        *,
        scenarios: Any = None,
        weights: Any = None,
        time_limit: float | None = None,
    ) -> Tensor:
        """The estimate `(nx,)` of the present state. It is inside the bounds whatever `status` is.

        Args:
            measurement: Of the present state, `(ny,)`, with NaN for any entry that is missing.
            action: The one `(nu,)` applied since the last measurement. At the first step, give
                any valid action.
            scenarios, weights: Replace the present ones from now on.
            time_limit: Seconds, for this step alone.
        """
        with self._stepping(time_limit) as clock:
            model, window, cost = self._model(self._given_state), self._window, self._cost
            ny = None if cost is None else len(cost.model.measurement_noise)
            nu = None if window is None else window.actions.shape[1]
            measurement = vector("measurement", measurement, ny, missing=True).to(model)
            action = vector("action", action, nu).to(model)
            sample = self._updated(scenarios, weights, model)
            if cost is None:
                noise = _covariance("measurement_covariance", self._sensor_noise, len(measurement))
                cost = WindowCost(self._plant(noise), model.new_zeros(self._shape))
            if window is None:
                first = like(self._prior.mean, model)
                window = Window(self._prior, first[None], action[None], measurement[None])
            else:
                window = window.extended(action, measurement, cost.model, sample)
            window, starts = self._prepared(window, cost, sample)
            if self._cost is None:
                cost.states.copy_(starts[0])
                sides = (self._box.low, self._box.high)
                self._set_up(cost, tuple(s.repeat(self._shape[0]) for s in sides), sample, clock)
                self._cost = cost
            states = self._solve(sample, starts, clock)
            self._window = replace(window, states=states[: len(window.states)])
            estimate = self._window.states[-1].clone()
            self._log(estimate=estimate, measurement=measurement)
            return estimate

    def _prepared(self, window: Window, cost: WindowCost, sample: Sample) -> tuple[Window, Tensor]:
        """Cut the window to length and give it to the cost. Also gives `(K, T, nx)` starts.

        A smoother's states are among them: with little process noise the cost is a narrow
        valley, along which descent alone would hardly move.
        """
        starts = [self._box.project(window.states.cpu()).to(window.states)]
        for _ in range(_SMOOTHINGS):
            window = replace(window, states=starts[-1])
            transitions, observations = cost.model.linearised(window.states, window.actions, sample)
            states, priors = window.smoothed(transitions, observations)
            starts.append(self._box.project(states.cpu()).to(states))
        extra = len(window.states) > self._shape[0]
        if extra:
            window = window.without_first(priors[1])
            transitions, observations = (
                Linear(*(part[1:] for part in each)) for each in (transitions, observations)
            )
        cost.set_window(window, transitions, observations)
        return window, torch.stack([cost.padded(start[int(extra) :]) for start in starts])

    def reset(self) -> None:
        """Empty the window and go back to the initial guess. The set-up is kept."""
        super().reset()
        self._window = None


def _covariance(name: str, value: Any, size: int | None) -> Array:
    """A float64 matrix `(size, size)` from a variance, a vector of them, or a matrix."""
    given = matrix = to_tensor(name, value).detach().cpu().double().clone()
    size = size or (len(given) if given.ndim else 1)
    if given.numel() == 1 or given.shape == (size,):
        matrix = given.reshape(-1).expand(size).diag()
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has shape {tuple(given.shape)}. Give one variance, {size} of them, or a "
            f"({size}, {size}) matrix."
        )
    usable = matrix.isfinite().all() and torch.allclose(matrix, matrix.T)
    if not usable or torch.linalg.cholesky_ex(matrix).info:
        raise InputError(
            f"{name} must be symmetric and positive definite. For an entry without noise, use a "
            "small variance in place of zero."
        )
    return host(matrix)
