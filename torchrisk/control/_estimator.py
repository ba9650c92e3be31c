"""State estimation over a moving window, under uncertain model parameters."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._budget import Clock
from .._errors import check_count, check_positive, check_product
from .._problem.box import Box, parse_pair
from .._problem.sample import Sample
from .._problem.scenarios import Tree, leaves
from .._result import Result, Status
from .._risk.measures import RiskMeasure
from .._stage import Stage
from .._tensors import host, like
from ._arguments import covariance_matrix, warn_of_rounding
from ._belief import Belief, Reading
from ._checks import check_functions, vector
from ._evidence import Evidence
from ._kalman import Gaussian, Linear
from ._receding import ADVICE, Receding
from ._simulation import Dynamics
from ._window import Fit, Model, Window, WindowCost

# An error in the states shows in the cost only as its square.
_TOLERANCE = 1e-6
_FAILED = (
    "No states fit the measurement with a finite risk, so the estimate is the last one that could "
    "be trusted, and the next step starts afresh. Check the model there, and the bounds."
)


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
        reject_beyond: An entry that is this many standard deviations from its prediction is an
            outlier. None rejects nothing.
        learn_weights: Whether to weigh the scenarios by how well they have fitted. That takes
            each to be a guess at constants of the plant.
    """

    _cost: WindowCost | None
    _belief: Belief | None = None
    _width, _learns = 8.0, True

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
        reject_beyond: float | None = 8.0,
        learn_weights: bool = True,
    ) -> None:
        check_functions(dynamics=dynamics, measure=measure)
        self._given_state, state = (
            initial_state,
            vector("initial_state", initial_state).cpu().double(),
        )
        self._shape = check_count("horizon", horizon) + 1, len(state)
        check_product(horizon=horizon, covariances=len(state) ** 2)
        uncertainty = covariance_matrix("initial_covariance", initial_covariance, len(state))
        self._prior = Gaussian(host(state), uncertainty)
        process_noise = covariance_matrix("process_covariance", process_covariance, len(state))
        self._plant = partial(Model, dynamics, measure, process_noise)
        # Checked now, and sized at the first measurement.
        self._sensor_noise = covariance_matrix(
            "measurement_covariance", measurement_covariance, None
        )
        self._box = Box(*parse_pair("bounds", bounds, [state]))
        self._width = (
            math.inf if reject_beyond is None else check_positive("reject_beyond", reject_beyond)
        )
        self._learns = bool(learn_weights)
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
        return None if self._belief is None else self._belief.window.states.clone()

    @property
    def covariance(self) -> Tensor | None:
        """That `(nx, nx)` of the last estimate's error, with the model linear and no bounds."""
        if (belief := self._belief) is None:
            return None
        estimate, evidence = belief.window.states[-1], belief.evidence
        # The window takes the scenarios' disagreement for noise, which would average out.
        own = evidence.covariance(self._sample, host(estimate)) if evidence else belief.covariance
        return like(own.copy(), estimate)

    @property
    def rejected(self) -> Tensor | None:
        """Which entries `(ny,)` of the last measurement were left out as outliers."""
        return None if self._belief is None else torch.from_numpy(self._belief.rejected.copy())

    @property
    def weights(self) -> Tensor:
        """The scenarios' probabilities `(N,)` given the measurements, for `StochasticMPC.step`."""
        evidence = self._belief and self._belief.evidence
        return (evidence or Evidence.starting(self._prior, self._sample.size)).weights(self._sample)

    def prepare(self, measurement: Any, action: Any) -> None:
        """Set up and compile, on a measurement and an action like those to come. Neither counts."""
        with self._preparing() as clock:
            given = clock, measurement, action, None, None
            self._in_any_dtype(self._given_state, lambda model: self._estimate(model, *given))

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
            scenarios, weights: Replace the present ones from now on. Other scenarios start with
                nothing learnt, and what has been learnt multiplies new weights.
            time_limit: Seconds, for this step alone.
        """
        with self._stepping(time_limit) as clock:
            given = clock, measurement, action, scenarios, weights
            self._belief, sample, result = self._in_any_dtype(
                self._given_state, lambda model: self._estimate(model, *given)
            )
            self._keep(sample, result)
            window = self._belief.window
            self._log(estimate=window.states[-1], measurement=window.measurements[-1])
            return window.states[-1].clone()

    def reset(self) -> None:
        """Empty the window, and forget what was learnt. The set-up is kept."""
        super().reset()
        self._belief = None

    def _estimate(
        self,
        model: Tensor,
        clock: Clock,
        measurement: Any,
        action: Any,
        scenarios: Any,
        weights: Any,
    ) -> tuple[Belief, Sample, Result]:
        """Check the arguments, and take one step. Nothing but the set-up is stored."""
        belief, cost = self._belief, self._cost
        ny = len(cost.model.measurement_noise) if cost else len(belief.rejected) if belief else None
        nu = None if belief is None else belief.window.actions.shape[1]
        measurement = vector("measurement", measurement, ny, missing=True).to(model)
        action = vector("action", action, nu).to(model)
        sample = self._updated(scenarios, weights, model)
        if cost is None:
            noise = covariance_matrix(
                "measurement_covariance", self._sensor_noise, len(measurement)
            )
            cost = WindowCost(self._plant(noise), model.new_zeros(self._shape))
        if (
            belief is not None
            and scenarios is not None
            and _differ(sample.local, self._sample.local)
        ):
            last = Gaussian(host(belief.window.states[-1]), belief.covariance)
            belief = replace(belief, evidence=self._new_evidence(last, sample))
        if belief is None:
            warn_of_rounding(measurement, cost.model.measurement_noise)
        reading, linear = Reading(measurement, action, cost.model, sample, self._box), None
        with np.errstate(all="ignore"):
            if belief is None:
                belief = Belief.starting(
                    self._prior, reading, self._new_evidence(self._prior, sample)
                )
            else:
                belief = belief.extended(reading)
            if not belief.failed:
                belief, linear = belief.screened(reading, self._width, self._shape[0])
            if not belief.failed:
                belief, result = self._solved(belief, linear, cost, sample, clock)
            if belief.failed:
                belief = belief.afresh(reading, self._prior.covariance)
                belief, result = self._solved(belief, None, cost, sample, clock)
        if belief.failed:
            result = replace(result, status=Status.FAILED, message=_FAILED)
        return belief, sample, result

    def _solved(
        self, belief: Belief, linear: Any, cost: WindowCost, sample: Sample, clock: Clock
    ) -> tuple[Belief, Result]:
        """With the states of least risk in its window, which is cut to length."""
        whole, sample = sample, belief.weighed(sample)
        try:
            fit = belief.window.fitted(cost.model, sample, self._box, linear)
            window, result = self._searched(belief.window, fit, cost, sample, clock, whole)
            found = belief.fitted(window, result.value, fit.smoothed.covariance, sample.size)
            # Ever less often, since a wrong model leaves every misfit high.
            due = found.doubts.bit_count() == 1 and not found.failed
            if due and clock.left > clock.seconds:
                fit = self._best_fit(window, cost, sample, clock)
                window, result = self._searched(window, fit, cost, sample, clock, whole)
                found = belief.fitted(window, result.value, fit.smoothed.covariance, sample.size)
        except np.linalg.LinAlgError:
            return replace(belief, failed=True), Result(math.inf, {}, Status.FAILED, "", (), 0, 0.0)
        return found, result

    def _best_fit(self, window: Window, cost: WindowCost, sample: Sample, clock: Clock) -> Fit:
        """Of the fits from its own states and from others, the one that ends lowest."""
        fits = [window.fitted(cost.model, sample, self._box)]
        for other in window.other_starts(cost.model, sample, self._box):
            with suppress(np.linalg.LinAlgError):
                fits += [other.fitted(cost.model, sample, self._box)] if clock.left > 0 else []
        ends = torch.stack([cost.padded(fit.starts[-1]) for fit in fits])
        best = fits[int(np.argmin(self._values(ends, sample)))]
        return best._replace(starts=torch.cat([window.states[None], best.starts[-1:]]))

    def _searched(
        self,
        window: Window,
        fit: Fit,
        cost: WindowCost,
        sample: Sample,
        clock: Clock,
        whole: Sample,
    ) -> tuple[Window, Result]:
        """It sets up on the `whole` sample, so that rounding does not depend on when."""
        extra = int(len(window.states) > self._shape[0])
        window = window.without_first(fit.smoothed.priors[1]) if extra else window
        cost.set_window(window, *(Linear(*(part[extra:] for part in each)) for each in fit.linear))
        starts = torch.stack([cost.padded(start[extra:]) for start in fit.starts])
        if self._cost is None:
            cost.states.copy_(starts[0])
            sides = (self._box.low, self._box.high)
            self._set_up(cost, tuple(s.repeat(self._shape[0]) for s in sides), whole, clock)
        search = self._search(sample, starts, clock)
        search.run()
        states = search.judge.leading.x.view(self._shape).to(starts)[: len(window.states)]
        return replace(window, states=states), search.result(advice=ADVICE)

    def _new_evidence(self, prior: Gaussian, sample: Sample) -> Evidence | None:
        return Evidence.starting(prior, sample.size) if self._learns and sample.size > 1 else None


def _differ(new: Tree, old: Tree) -> bool:
    return not all(a.equal(b) for a, b in zip(leaves(new), leaves(old), strict=True))
