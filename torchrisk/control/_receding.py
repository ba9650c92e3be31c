"""What predictive control and estimation share: one problem, solved again at every step."""

import gc
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._budget import Budget, Clock, check_time_limit
from .._engines.evaluator import Evaluator
from .._engines.ranks import Ranks
from .._methods.descent import endings
from .._methods.descent.stage import QuickDescent
from .._problem import scenarios as forms
from .._problem.box import Box
from .._problem.labels import Labels
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.sources import is_dataset, is_sampler
from .._problem.variables import Variables
from .._random import choose_seed
from .._result import Result, Status
from .._risk.measures import RiskMeasure, check_risk
from .._search.loop import Search
from .._search.objective import Objective
from .._setup import load_sample, own_modes, set_up
from .._stage import GO_ON, Stage, check_method
from .._tensors import Array
from ._pickling import portable

# Advice that is meant for a call of `minimize`, and what takes its place.
ADVICE = {
    **dict.fromkeys((GO_ON, endings.GO_ON), "The next step goes on from here."),
    endings.UNPROVEN.advice: ("Try float64, by giving the state as such a tensor."),
    endings.NO_GRADIENT.advice: ("Give method=Evolution(), which needs no gradient."),
}
_Found = TypeVar("_Found")


class Receding:
    """The scenarios, the search's set-up and the log of a controller or an estimator.

    A pickle has all but the set-up, which the next step makes again. Attributes that older pickles
    lack have their defaults in the class.

    Attributes:
        result: The last step's search. None before the first step.
    """

    # Made by `_set_up`, at the first step.
    _evaluator: Evaluator
    _cost: Any
    # An empty tensor in the dtype and on the device that it works in, once that is settled.
    _like: Tensor | None = None
    # Those of the scenarios, and of the ones of the step that is under way.
    _labels = _new_labels = Labels()
    _log_dir: str | None = None
    _collected = False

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
        self._cost, self._events = None, _open_log(log_dir)
        self._log_dir = None if log_dir is None else os.path.abspath(os.path.expanduser(log_dir))

    def __getstate__(self) -> dict[str, Any]:
        return portable(self._without_set_up())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(self._without_set_up())
        return other

    def _without_set_up(self) -> dict[str, Any]:
        state = vars(self) | {"_problem": None, "_cost": None, "_events": None, "_collected": False}
        state.pop("_evaluator", None)
        return state

    @property
    def status(self) -> Status | None:
        """How the last step's search ended. `FAILED` means that no risk was finite."""
        return None if self.result is None else self.result.status

    def reset(self) -> None:
        """Forget the past, for a new episode. The set-up and any compiled code are kept."""
        self.result, self._draws = None, 0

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
        if self._like is not None:
            return self._like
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

    @contextmanager
    def _preparing(self) -> Iterator[Clock]:
        with own_modes():
            yield Clock(None)
        # Compiling leaves so many objects that a full collection would soon hold up a step.
        if self._compile and not self._collected:
            gc.collect()
            self._collected = True

    def _in_any_dtype(self, given: Any, attempt: Callable[[Tensor], _Found]) -> _Found:
        """`attempt(model)`. If the user's functions refuse the first dtype, they get the other."""
        model = self._model(given)
        try:
            return attempt(model)
        except RuntimeError as error:
            if self._like is not None or not re.search("Double|double|float64", str(error)):
                raise
            other = torch.float32 if model.dtype == torch.float64 else torch.float64
            with suppress(RuntimeError, TypeError):
                return attempt(model.new_empty(0, dtype=other))
            raise

    def _updated(self, scenarios: Any, weights: Any, model: Tensor) -> Sample:
        """The sample for this step. Nothing is stored, so that a refused step changes nothing."""
        sample, self._new_labels = self._sample, self._labels
        if scenarios is not None:
            new, self._new_labels = self._load(scenarios, weights, model)
            return replace(
                new, local=forms.check_alike("the new scenarios", new.local, sample.local)
            )
        if weights is None and self._draws:  # A step has stored them in the working dtype.
            return sample
        weights = sample.weights if weights is None else self._labels.with_rows("weights", weights)
        return self._load(sample.local, weights, model)[0]

    def _load(self, scenarios: Any, weights: Any, model: Tensor | None) -> tuple[Sample, Labels]:
        seed, n = self._seed + self._draws, self._n_scenarios
        return load_sample(scenarios, self._risk, weights, model, n, seed, Ranks(), self._labels)

    def _set_up(
        self, cost: nn.Module, bounds: Any, sample: Sample, clock: Clock, limits: Any = None
    ) -> None:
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
            limits=limits,
        )
        # Each kind of pass is made once, so that no later one is held up by checks or compiling.
        objective = _unmetered(evaluator)
        objective.costs(problem.start[None], problem.training)
        costs, pull_back = objective.differentiate(problem.start, problem.training)
        pull_back(torch.ones_like(costs))
        objective.costs(problem.start.repeat(3, 1), problem.training)
        if self._compile:
            clock.extend(clock.seconds - before)
        self._problem, self._evaluator, self._cost = problem, evaluator, cost
        self._like = problem.variables.parameters[0].detach().new_empty(0)

    def _search(
        self,
        sample: Sample,
        starts: Tensor,
        clock: Clock,
        box: Box | None = None,
        stages: Sequence[Stage] | None = None,
    ) -> Search:
        """One that is ready to run, from the best of `(K, ...)` starts."""
        assert self._problem is not None
        self._evaluator.engine.refresh(thorough=True)
        box, limits = box or self._problem.box, self._problem.limits
        points = box.project(starts.flatten(1).cpu())
        values = self._values(points, sample) if len(points) > 1 else [0]
        start = points[int(np.argmin(values))]
        if limits is not None:
            start = limits.linear.project(start, box, box.scale(start))
        problem = replace(self._problem, training=sample, start=start, box=box)
        generator = torch.Generator().manual_seed(self._seed + self._draws)
        budget = Budget(clock, self._evaluator.ranks)
        return Search(problem, self._evaluator, stages or self._stages, budget, generator)

    def _values(self, points: Tensor, sample: Sample) -> Array:
        """The risks `(K,)` of `(K, ...)` values of the parameter."""
        return _unmetered(self._evaluator).values(points.flatten(1).cpu(), sample)

    def _keep(self, sample: Sample, result: Result) -> None:
        """Take a step's scenarios and its result, now that nothing can refuse it."""
        self._sample, self._labels = sample, self._new_labels
        self.result, self._draws = result, self._draws + 1

    def _log(self, **vectors: Tensor) -> None:
        if self._log_dir is not None and self.result is not None:
            result, self._events = self.result, self._events or _open_log(self._log_dir)
            scalars = {"solve/risk": result.value, "solve/seconds": result.seconds}
            scalars["solve/converged"] = float(result.status is Status.CONVERGED)
            for name, values in vectors.items():
                scalars |= {f"{name}/{i}": value for i, value in enumerate(values.tolist())}
            self._events.write(self._steps, scalars)
            self._events.flush()
        self._steps += 1


def _open_log(log_dir: str | os.PathLike[str] | None) -> Any:
    if log_dir is None:
        return None
    from .._observers.events import EventFile

    return EventFile(log_dir)


def _unmetered(evaluator: Evaluator) -> Objective:
    return Objective(evaluator, Budget(Clock(None), evaluator.ranks))
