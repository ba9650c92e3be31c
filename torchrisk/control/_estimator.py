"""State estimation over a moving window, under uncertain model parameters."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, check_count
from .._problem.box import parse_pair
from .._risk import RiskMeasure
from .._stages.base import Stage
from .._tensors import to_tensor
from ._checks import check_functions, vector
from ._receding import Receding
from ._rollout import Dynamics
from ._window import Gaussian, Model, Window, WindowCost

# An error in the states shows in the cost only as its square.
_TOLERANCE = 1e-9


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

    _plant: Model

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
        self._functions, self._given_state = (dynamics, measure), initial_state
        state = vector("initial_state", initial_state)
        self._shape = check_count("horizon", horizon) + 1, len(state)
        self._prior = Gaussian(
            state, _covariance("initial_covariance", initial_covariance, len(state))
        )
        self._process_noise = _covariance("process_covariance", process_covariance, len(state))
        self._measurement_noise = measurement_covariance
        _covariance("measurement_covariance", measurement_covariance, None)
        self._bounds = parse_pair("bounds", bounds, [torch.empty(self._shape, dtype=torch.float64)])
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
            action: The one `(nu,)` applied since the last measurement. At the first step only
                its size matters.
            scenarios, weights: Replace the present ones from now on.
            time_limit: Seconds, for this step alone.
        """
        with self._stepping(time_limit) as clock:
            like, window = self._model(self._given_state), self._window
            ny = None if self._problem is None else len(self._plant.measurement_noise)
            nu = None if window is None else window.actions.shape[1]
            measurement = vector("measurement", measurement, ny, missing=True).to(like)
            action = vector("action", action, nu).to(like)
            sample = self._updated(scenarios, weights, like)
            if self._problem is None or self._cost is None:
                noise = _covariance(
                    "measurement_covariance", self._measurement_noise, len(measurement)
                )
                self._plant = Model(
                    *self._functions, self._process_noise.to(like.device), noise.to(like.device)
                )
                self._cost = WindowCost(self._plant, like.new_zeros(self._shape))
            if window is None:
                prior = Gaussian(self._prior.mean.to(like), self._prior.covariance.to(like.device))
                window = Window(prior, prior.mean[None], action[None][:0], measurement[None])
            else:
                window = window.extended(action, measurement, self._plant, sample)
            if len(window.states) > self._shape[0]:
                window = window.shortened(self._plant, sample)
            low, high = (side.view(self._shape)[0].to(like) for side in self._bounds)
            window = replace(window, states=window.states.clamp(low, high))
            self._cost.set_window(window, sample)
            states = self._solve(
                self._cost, self._bounds, sample, self._cost.padded(window.states), clock
            )
            self._window = replace(window, states=states[: len(window.states)])
            estimate = self._window.states[-1].clone()
            self._log(estimate=estimate, measurement=measurement)
            return estimate

    def reset(self) -> None:
        """Empty the window and go back to the initial guess. The set-up is kept."""
        super().reset()
        self._window = None


def _covariance(name: str, value: Any, size: int | None) -> Tensor:
    """A float64 matrix `(size, size)` from a variance, a vector of them, or a matrix."""
    given = matrix = to_tensor(name, value).detach().double().clone()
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
    return matrix
