"""The one path from a call's arguments to a problem, and to the evaluator that runs its cost."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ._engines.choice import choose_engine
from ._engines.compiled import Request
from ._engines.evaluator import Evaluator, padded
from ._engines.module import CostModule
from ._engines.ranks import Ranks
from ._engines.workers import Parcel, Workers, check_workers
from ._errors import check_count
from ._problem import scenarios as forms
from ._problem.box import Box
from ._problem.problem import Problem
from ._problem.sample import UNSEEN_NOISE, Sample
from ._problem.variables import Variables
from ._risk.measures import RiskMeasure, check_risk
from ._search.budget import Clock
from ._search.stage import Stage

# A prime, so that the survey can tell the scenario dimension from a layer's width.
_SURVEY_SIZE = 61
# Compiling makes passes about ten times faster, so it pays even if it takes most of the time.
_WARM_UP_SHARE = 0.7
# Added to the seed, these give each rank, and the validation scenarios, a stream of their own.
_RANK_STREAM, _VALIDATION_STREAM = 1 << 33, 1 << 32


@contextmanager
def own_grad_mode() -> Iterator[None]:
    """No graph unless a pass asks for one, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def set_up(
    cost: nn.Module,
    variables: Variables,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any,
    n_scenarios: int,
    seed: int,
    bounds: Any = None,
    validation: Any = None,
    stages: Sequence[Stage] = (),
    ranks: Ranks | None = None,
    chunk_size: int | None = None,
    compile: bool = False,
    clock: Clock | None = None,
    workers: int | Executor | None = None,
) -> tuple[Problem, Evaluator]:
    """Check and load the arguments, and run the cost once. Its parameters keep their values.

    When done with the evaluator, call its `close()`.

    Args:
        clock: Whose time limit the survey and compiling must fit in.
    """
    ranks, model = ranks or Ranks(), variables.model
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)

    workers, stream = check_workers(workers), stream_of(seed, ranks)
    training = load_sample(scenarios, risk, weights, model, n_scenarios, stream, ranks)
    if validation is not None:
        data = forms.load("validation", validation, model, n_scenarios, stream + _VALIDATION_STREAM)
        validation = ranks.pool(forms.check_alike("validation", data, training.local), None, risk)
        validation = replace(validation, noise=UNSEEN_NOISE)
    box, start = _box_and_start(variables, bounds, training, ranks)
    problem = Problem(variables, box, start, training, validation, seed)
    for stage in stages:
        stage._check(problem)

    most = min(chunk_size or _SURVEY_SIZE, _SURVEY_SIZE)
    few = padded(forms.take(training.local, slice(most)), most)
    limit = clock.limit if clock else math.inf
    # Before the first pass, which may leave in the module what cannot be pickled.
    parcel = None if workers is None else Parcel.of(cost, variables)
    module = CostModule(cost, variables, start, few, seed, limit, shared=workers is not None)
    request = None
    if compile:
        seconds = _WARM_UP_SHARE * (clock.limit - clock.seconds) if clock else math.inf
        gradient = any(stage._uses_gradients for stage in stages)
        request = Request(
            start, box, few, chunk_size or module.survey.chunk_size, gradient, seconds
        )
    with module.borrowed():
        engine = choose_engine(module, request)
        if workers is not None and parcel is not None and engine.name == "eager":
            engine = Workers(engine, workers, parcel, patient=limit == math.inf)
        return problem, Evaluator(engine, ranks, chunk_size)


def stream_of(seed: int, ranks: Ranks) -> int:
    """The seed of this rank's first draws."""
    return seed + ranks.rank * _RANK_STREAM


def load_sample(
    scenarios: Any,
    risk: RiskMeasure,
    weights: Any,
    model: Tensor | None,
    n_scenarios: int,
    seed: int,
    ranks: Ranks,
) -> Sample:
    """A checked, private copy of scenarios and weights, with the dtype and device of `model`."""
    check_risk(risk)
    data = forms.load("scenarios", scenarios, model, n_scenarios, seed)
    weights = forms.load_weights(weights, forms.count(data), forms.leaves(data)[0].device)
    return ranks.pool(data, weights, risk)


def _box_and_start(
    variables: Variables, bounds: Any, training: Sample, ranks: Ranks
) -> tuple[Box, Tensor]:
    if not variables.parameters:
        nothing = torch.empty(0, device=forms.leaves(training.local)[0].device)
        return Box(nothing, nothing), nothing
    box = variables.box(bounds)
    if ranks.size > 1:
        ranks.require_same(bounds=[box.low.tolist(), box.high.tolist()])
    return box, box.project(ranks.gather(variables.read().cpu())[0].to(box.low))
