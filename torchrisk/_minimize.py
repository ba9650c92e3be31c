"""`minimize`: checks the arguments, sets up a search and its observers, and cleans up after it."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from ._clock import Clock, check_time_limit
from ._errors import InputError, NonFiniteCostError
from ._observers.checkpoint import Checkpoint, identify
from ._observers.progress import Callback, ProgressBar
from ._problem import scenarios as forms
from ._problem.isolation import choose_seed
from ._problem.problem import Problem
from ._problem.ranks import Ranks
from ._problem.sample import Sample
from ._problem.variables import Variables, check_module
from ._result import Progress, Result
from ._risk import RiskMeasure, check_risk
from ._search import Observer, Search
from ._stages.base import Stage, check_method
from ._stages.default import Default


def minimize(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int = 1000,
    bounds: Any = None,
    method: Stage | Sequence[Stage] | None = None,
    validation: Any = None,
    time_limit: float | None = None,
    seed: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    compile: bool = False,
    process_group: Any = None,
) -> Result:
    """Minimise a risk measure of a module's cost over its trainable parameters.

    However the call ends, the module holds the best parameters found and is otherwise unchanged.

    Args:
        cost: Maps N scenarios to costs `(N,)`; lower is better.
        scenarios: A tensor, array or DataFrame of shape `(N, ...)`, or a tuple or dict of those;
            or a distribution or a callable `n -> scenarios` to draw them from.
        risk: For example `CVaR(0.95)`.
        weights: Non-negative, of shape `(N,)`. They are normalised.
        n_scenarios: How many to draw from a distribution or a callable.
        bounds: `(low, high)` for all parameters, or a dict from a parameter's or submodule's name
            to such a pair. None is an open side. The cost is never evaluated outside.
        method: A stage, or a list of stages to run in order. None is the default search.
        validation: Scenarios that no step is computed from. They choose the iterate returned.
        time_limit: Seconds. Running out is a normal end.
        seed: The same seed gives the same result, unless the time limit ended the run.
        log_dir: A folder for TensorBoard files.
        progress: Whether to show a bar. None shows one in a terminal or notebook, after a second.
        callback: Gets each progress record. Returning True stops the run.
        checkpoint: A file that is written as the run goes. If it exists, the run continues.
        chunk_size: The most candidate-scenario pairs in one pass.
        compile: Whether to run the cost through `torch.compile`.
        process_group: A `torch.distributed` group. Each rank passes its own scenarios.

    Raises:
        InputError: An argument cannot be used. The module is unchanged.
        NonFiniteCostError: The cost was never finite. The module is unchanged.
    """
    first = next(cost.parameters(), None) if isinstance(cost, nn.Module) else None
    ranks = Ranks(process_group, None if first is None else first.device)
    with torch.inference_mode(False), torch.no_grad(), ranks.watching(), ExitStack() as stack:
        variables = Variables(check_module(cost))
        model = variables.parameters[0]
        check_risk(risk)
        ranks.require_same(
            cost=[(p.shape, p.dtype) for p in variables.parameters],
            risk=repr(risk),
            method=repr(method),
            validation=validation is None,
            checkpoint=checkpoint is None,
        )
        time_limit = check_time_limit(time_limit)
        clock = Clock(time_limit)
        stages = check_method(method) or [Default(patient=ranks.any(time_limit is not None))]
        if callback is not None and not callable(callback):
            raise InputError(
                f"callback must be a function of one progress record, got {callback!r}."
            )
        store = None if checkpoint is None else Checkpoint(checkpoint, ranks)
        seed = store.seed(seed) if store else choose_seed(seed)
        seed = ranks.gather(seed)[0]

        # Each rank, and the validation set, draws from a stream of its own.
        stream = seed + (ranks.rank << 33)
        data = forms.load("scenarios", scenarios, model, n_scenarios, stream)
        weights = forms.load_weights(weights, forms.count(data), model.device)
        sample, held_out = Sample.pooled(data, weights, risk, ranks), None
        if validation is not None:
            unseen = forms.load("validation", validation, model, n_scenarios, stream + (1 << 32))
            held_out = Sample.pooled(
                forms.check_alike("validation", unseen, data), None, risk, ranks
            )
        problem = Problem(
            cost,
            variables,
            sample,
            bounds=bounds,
            seed=seed,
            ranks=ranks,
            chunk_size=chunk_size,
            compile=compile,
        )
        if ranks.size > 1:
            ranks.require_same(bounds=[problem.box.low.tolist(), problem.box.high.tolist()])
        for stage in stages:
            stage._check(problem)
        search = Search(problem, stages, clock, held_out)
        if store:
            store.attach(search, identify(search, seed))

        stack.callback(_leave_best, search, variables.read())
        problem.prepare()
        observers: list[Observer] = []
        board = None
        if store:
            store.resume()
        if log_dir is not None and ranks.rank == 0:
            from ._observers.tensorboard import SearchBoard

            settings = {
                "method": "default" if method is None else repr(stages),
                "seed": seed,
                "time_limit": time_limit,
            }
            board = stack.enter_context(
                SearchBoard(log_dir, search, settings, store.run_dir if store else None)
            )
            observers.append(board)
        if store:
            observers.append(stack.enter_context(store.writing(board)))
        if progress is not False and ranks.rank == 0:
            observers.append(stack.enter_context(ProgressBar(progress, time_limit)))
        if callback is not None:
            observers.append(Callback(callback))

        search.run(observers)
        if not problem.saw_finite:
            raise NonFiniteCostError(
                "cost was NaN or infinite for every scenario at every point tried. Check that "
                "cost(scenarios) is finite at the start, and set bounds where it is defined."
            )
        result = search.result(ranks.gather(board and board.directory)[0])
        if board:
            board.finish(result)
        return result


def _leave_best(search: Search, original: torch.Tensor) -> None:
    problem, point = search.problem, search.chosen
    problem.batched.restore()
    problem.variables.write(point.x if point and problem.saw_finite else original)
