"""What predictive control and estimation share: one problem, solved again at every step."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._engines.evaluator import Evaluator
from .._engines.ranks import Ranks
from .._methods.descent.stage import QuickDescent
from .._problem import scenarios as forms
from .._problem.labels import Labels
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.sources import is_dataset, is_sampler
from .._problem.variables import Variables
from .._random import choose_seed
from .._result import Result, Status
from .._risk.measures import RiskMeasure, check_risk
from .._search.budget import Budget, Clock, check_time_limit
from .._search.loop import Search
from .._search.objective import Objective
from .._search.stage import check_method
from .._setup import load_sample, own_modes, set_up


class Receding:
    """The scenarios, the search's set-up and the log of a controller or an estimator.

    Attributes:
        result: The last step's search. None before the first step.
    """

    # Made by `_set_up`, at the first step.
    _evaluator: Evaluator
    _generator: torch.Generator
    # Those of the scenarios, and of the ones of the step that is under way.
    _labels = _new_labels = Labels()

    def __init__(
        self,
        scenarios: Any,
        risk: RiskMeasure,
        *,
        weights: Any,
        n_scenarios: int,
        method: Any,
        time_limit: float | None,
        seed: int | None,
        log_dir: str | os.PathLike[str] | None,
        compile: bool,
        tolerance: float,
    ) -> None:
        self._risk, self._stages = (
            check_risk(risk),
            check_method(method) or [QuickDescent(tolerance)],
        )
        self._time_limit, self._seed = check_time_limit(time_limit), choose_seed(seed)
        self._n_scenarios, self._compile = n_scenarios, compile
        self._problem: Problem | None = None
        self._steps = self._draws = 0
        self.result: Result | None = None
        with own_modes():
            self._sample, self._labels = self._load(scenarios, weights, None)
        given_as_tensors = (
            is_sampler(scenarios) or is_dataset(scenarios) or forms.all_tensors(scenarios)
        )
        floating = [part for part in forms.leaves(self._sample.local) if part.is_floating_point()]
        self._scenario_model = floating[0] if floating and given_as_tensors else None
        self._events: Any = None
        if log_dir is not None:
            from .._observers.events import EventFile

            self._events = EventFile(log_dir)

    @property
    def status(self) -> Status | None:
        """How the last step's search ended. `FAILED` means that no risk was finite."""
        return None if self.result is None else self.result.status

    def reset(self) -> None:
        """Forget the past, for a new episode. The set-up and any compiled code are kept."""
        self.result, self._draws = None, 0
        if self._problem is not None:
            self._generator.manual_seed(self._seed)

    def close(self) -> None:
        """Close the TensorBoard files."""
        if self._events is not None:
            self._events.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _model(self, given: Any) -> Tensor:
        """A tensor in the dtype and on the device to work in: the first state's, by preference."""
        if self._problem is not None:
            return self._problem.variables.parameters[0]
        if isinstance(given, Tensor) and given.is_floating_point():
            return given
        if self._scenario_model is not None:
            return self._scenario_model
        return torch.empty(
            0, dtype=torch.float64 if getattr(given, "dtype", None) == np.float64 else None
        )

    @contextmanager
    def _stepping(self, time_limit: float | None) -> Iterator[Clock]:
        clock = Clock(self._time_limit if time_limit is None else check_time_limit(time_limit))
        with own_modes():
            yield clock

    def _updated(self, scenarios: Any, weights: Any, model: Tensor) -> Sample:
        """The sample for this step. Nothing is stored, so that a refused step changes nothing."""
        sample, self._new_labels = self._sample, self._labels
        if scenarios is not None:
            new, self._new_labels = self._load(scenarios, weights, model)
            forms.check_alike("the new scenarios", new.local, sample.local)
            return new
        if weights is None and self._problem is not None:
            return sample
        weights = sample.weights if weights is None else self._labels.with_rows("weights", weights)
        return self._load(sample.local, weights, model)[0]

    def _load(self, scenarios: Any, weights: Any, model: Tensor | None) -> tuple[Sample, Labels]:
        seed, n = self._seed + self._draws, self._n_scenarios
        return load_sample(scenarios, self._risk, weights, model, n, seed, Ranks(), self._labels)

    def _set_up(self, cost: nn.Module, bounds: Any, sample: Sample, clock: Clock) -> None:
        """Get ready to solve for the one parameter of `cost`, around the value that it holds."""
        before = clock.seconds
        problem, evaluator = set_up(
            cost,
            Variables(cost),
            sample.local,
            self._risk,
            weights=sample.weights,
            n_scenarios=self._n_scenarios,
            seed=self._seed,
            bounds=bounds,
            stages=self._stages,
            compile=self._compile,
        )
        # Each kind of pass is made once, so that no later one is held up by checks or compiling.
        objective = _unmetered(evaluator)
        objective.measure(problem.start, problem.training)
        objective.gradient(problem.start, problem.training)
        objective.costs(problem.start.repeat(3, 1), problem.training)
        if self._compile:
            clock.extend(clock.seconds - before)
        self._problem, self._evaluator = problem, evaluator
        self._generator = torch.Generator().manual_seed(self._seed)

    def _solve(self, sample: Sample, starts: Tensor, clock: Clock) -> Tensor:
        """The best value found for the parameter, from the best of `(K, ...)` starts."""
        assert self._problem is not None
        self._evaluator.engine.refresh(thorough=True)
        points = self._problem.box.project(starts.flatten(1).cpu())
        lowest = (
            _unmetered(self._evaluator).values(points, sample).argmin() if len(points) > 1 else 0
        )
        problem = replace(self._problem, training=sample, start=points[int(lowest)])
        search = Search(problem, self._evaluator, self._stages, clock, self._generator)
        search.run()
        self._sample, self._labels, self.result = sample, self._new_labels, search.result()
        self._draws += 1
        return search.best.x.view(starts.shape[1:]).to(starts.device)

    def _log(self, **vectors: Tensor) -> None:
        if self._events is not None and self.result is not None:
            result = self.result
            scalars = {"solve/risk": result.value, "solve/seconds": result.seconds}
            scalars["solve/converged"] = float(result.status is Status.CONVERGED)
            for name, values in vectors.items():
                scalars |= {f"{name}/{i}": value for i, value in enumerate(values.tolist())}
            self._events.write(self._steps, scalars)
            self._events.flush()
        self._steps += 1


def _unmetered(evaluator: Evaluator) -> Objective:
    return Objective(evaluator, Budget(Clock(None), evaluator.ranks, evaluator.overhead))
