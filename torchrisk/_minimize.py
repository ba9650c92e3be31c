"""`minimize`: checks the arguments, sets up a search and its observers, and cleans up after it."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from typing import Any, Literal

import torch
from torch import nn

from ._budget import Budget, Clock, check_max_evaluations, check_time_limit
from ._engines.episodes.episodic import plain_episodes
from ._engines.ranks import Ranks
from ._engines.service import as_in_service
from ._engines.steering.calls import Unsteerable
from ._errors import InputError, NonFiniteCostError, check_count, warn
from ._methods.default import Default, is_trainable
from ._observers.checkpoint import Checkpoint
from ._observers.progress import Callback, ProgressBar
from ._problem.labels import Labels
from ._problem.limits import Limit, LinearLimit, described, is_rare, listed, worlds_of
from ._problem.sources import is_sampler
from ._problem.variables import Variables
from ._random import choose_seed
from ._result import Progress, Result
from ._risk.measures import RiskMeasure
from ._scenarios.sampler import BLOCK, Sampler
from ._scenarios.source import Source
from ._scenarios.steered import Steered
from ._search.loop import Observer, Search
from ._setup import own_modes, set_up, stream_of
from ._stage import Stage, check_method
from ._training.learner import Trainer

_TOO_RARE = "limits has a chance so small that plain draws will hardly certify it."


def minimize(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any = None,
    n_scenarios: int | Literal["auto"] | None = None,
    bounds: Any = None,
    limits: Sequence[Limit | LinearLimit] = (),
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
    workers: int | Executor | None = None,
    process_group: Any = None,
    max_evaluations: int | None = None,
) -> Result:
    """Minimise a risk measure of a module's cost over its trainable parameters.

    However the call ends, the module holds the best parameters found, with the estimates of any
    spectral or batch normalisation set to match. It is otherwise unchanged.

    Args:
        cost: Maps N scenarios to costs `(N,)`; lower is better. It may return a dict of such
            outputs, of which "cost" is minimised and the others can be limited.
        scenarios: A tensor, array or DataFrame of shape `(N, ...)`, or a tuple or dict of those;
            or a distribution or a callable `n -> scenarios` to draw them from.
        risk: For example `CVaR(0.95)`.
        weights: Non-negative, of shape `(N,)`. They are normalised.
        n_scenarios: How many to draw, once, from a distribution or a callable. "auto" draws more
            as they pay. None is "auto" under a `time_limit` or `max_evaluations`, and else 1000.
        bounds: `(low, high)` for all parameters, or a dict from a parameter's or submodule's name
            to such a pair. None is an open side. The cost is never evaluated outside.
        limits: Those that the result must keep. Trial points need only keep the bounds.
        method: A stage, or a list of stages to run in order. None is the default search.
        validation: Scenarios that no step is computed from. They choose the iterate returned,
            and on fixed data end the search once they stop improving.
        time_limit: Seconds. Running out is a normal end.
        seed: The same seed gives the same result, unless a time limit ended the run, or its steps
            or scenarios were planned by one.
        log_dir: A folder for TensorBoard files.
        progress: Whether to show a bar. None shows one in a terminal or notebook, after a second.
        callback: Gets each progress record. Returning True stops the run.
        checkpoint: A file that is written as the run goes. If it exists, the run continues.
        chunk_size: The most candidate-scenario pairs in one pass.
        compile: Whether to compile the cost: with XLA if `torchrisk[fast]` is installed and the
            module is on the CPU, and otherwise with `torch.compile`.
        workers: A number of processes, or an executor, that shares out the evaluations.
        process_group: A `torch.distributed` group. Each rank passes its own scenarios.
        max_evaluations: The most candidate-scenario pairs to evaluate, over all ranks. The search
            plans for it as for a time limit, but repeats exactly. Running out is a normal end.

    Raises:
        InputError: An argument cannot be used. The module is unchanged.
        NonFiniteCostError: The cost was never finite. The module is unchanged.
        WorkerError: A worker died. The module holds the best parameters so far.
    """
    first = next(cost.parameters(), None) if isinstance(cost, nn.Module) else None
    ranks = Ranks(process_group, None if first is None else first.device)
    with own_modes(), ranks.watching(), ExitStack() as stack:
        # Any rank's limit ends the search for all, so all plan by the shortest.
        seconds = [s for s in ranks.gather(check_time_limit(time_limit)) if s is not None]
        clock = Clock(min(seconds, default=None))
        budget = Budget(clock, ranks, min(ranks.gather(check_max_evaluations(max_evaluations))))
        variables = Variables(cost)
        ranks.require_same(
            cost=[(p.shape, p.dtype) for p in variables.parameters],
            risk=repr(risk),
            method=repr(method),
            limits=described(limits),
            validation=validation is None,
            checkpoint=checkpoint is None,
        )
        stages = check_method(method) or [Default()]
        hooks = [] if callback is None else [Callback(callback)]
        store = None if checkpoint is None else Checkpoint(checkpoint, ranks, stack)
        first_draws, auto = _check_draws(n_scenarios, scenarios, weights, budget)
        auto = not ranks.any(not (store.auto(auto) if store else auto))

        seed, sampler = ranks.gather(store.seed(seed) if store else choose_seed(seed))[0], None
        # Weights belong to the first draws, and say nothing of any others.
        if not ranks.any(weights is not None or not is_sampler(scenarios)):
            sampler = Sampler(scenarios, variables.model, stream_of(seed, ranks), first_draws)
        # A stored run goes on as it began.
        steered = {}
        if not store or store.steers():
            fresh = sampler is not None and validation is None
            labels = sampler.labels if sampler else Labels.of(scenarios)
            steered = _steered(cost, scenarios, limits, fresh, labels, ranks)
        problem, evaluator = set_up(
            cost,
            variables,
            sampler.first if sampler else scenarios,
            risk,
            weights=weights,
            n_scenarios=first_draws,
            seed=seed,
            bounds=bounds,
            validation=validation,
            stages=stages,
            ranks=ranks,
            chunk_size=chunk_size,
            compile=compile,
            clock=clock,
            workers=workers,
            limits=limits,
            sampler=sampler,
            treatment=store.treatment() if store else None,
            steered=steered,
        )
        stack.callback(evaluator.engine.close)
        for each in steered.values():
            each.include(evaluator.module, problem.start)
            if each.unsteered:
                warn(f"{_TOO_RARE} Steered ones would not, since {each.unsteered}")
        # Training draws its minibatches as it goes, with a budget or without.
        trains = evaluator.module.episodic or is_trainable(problem, evaluator.profile)
        trains = any(isinstance(each, Trainer) for each in stages) or (trains and method is None)
        streams = bool(trains) and n_scenarios is None and not budget.limited
        streams = streams and (not store or store.auto(True))
        source = Source(problem, ranks, sampler, auto or streams, steered)
        if streams:
            source.stop_drawing(problem.training.size)
        search = Search(problem, evaluator, stages, budget, source=source)
        stack.callback(_leave_best, search, variables.read())
        if store:
            store.attach(search)

        board, observers = _observe(search, stack, log_dir, store, progress, sampler)
        search.run([*observers, *hooks])
        return _result(search, board)


def _check_draws(
    n_scenarios: Any, scenarios: Any, weights: Any, budget: Budget
) -> tuple[int, bool]:
    """How many scenarios a sampler is first asked for, and whether more may follow."""
    if n_scenarios is None:
        return BLOCK, budget.limited
    if not isinstance(n_scenarios, str):
        return check_count("n_scenarios", n_scenarios), False
    if n_scenarios != "auto":
        raise InputError(
            f'n_scenarios must be a whole number, "auto" or None, got {n_scenarios!r}.'
        )
    if weights is not None and is_sampler(scenarios):
        raise InputError(
            'n_scenarios="auto" draws scenarios that weights has no entries for. Give a number.'
        )
    return BLOCK, True


def _steered(
    cost: nn.Module, scenarios: Any, limits: Any, fresh: bool, labels: Labels | None, ranks: Ranks
) -> dict[int, Steered]:
    """By their worlds, the samplers of rare limits. The call's counts if it is drawn `fresh`."""
    sources, worlds = worlds_of(limits, scenarios)
    risks = (limit for limit in listed(limits) if isinstance(limit, Limit))
    rare = sorted({world for limit, world in zip(risks, worlds, strict=True) if is_rare(limit)})
    drawn = (i for i in rare if (is_sampler(sources[i]) if i else fresh))
    found = {i: _steerable(cost, sources[i], labels, ranks) for i in drawn}
    return {i: each for i, each in found.items() if each}


def _steerable(cost: nn.Module, source: Any, labels: Labels | None, ranks: Ranks) -> Steered | None:
    """None leaves its rare limits to plain draws, with a warning."""
    why = "Several ranks do not steer their draws." if ranks.size > 1 else ""
    why = "Episodes are too slow to steer in training." if plain_episodes(cost) else why
    try:
        if not why:
            steered = Steered(source, Variables(cost).model, labels)
            if not steered.unsteered:
                return steered
            why = f"Steered ones would not, since {steered.unsteered}"
    except Unsteerable as reason:
        why = f"The sampler cannot be steered. {reason}"
    warn(f"{_TOO_RARE} {why}")
    return None


def _observe(
    search: Search,
    stack: ExitStack,
    log_dir: Any,
    store: Checkpoint | None,
    progress: bool | None,
    sampler: Sampler | None,
) -> tuple[Any, list[Observer]]:
    """The TensorBoard log, if any, and all the observers that write. Only rank 0 has them."""
    board, observers = None, list[Observer]()
    if search.evaluator.ranks.rank > 0:
        return board, observers
    if log_dir is not None:
        from ._observers.tensorboard import SearchBoard

        resumed = store.run_dir if store else None
        board = stack.enter_context(SearchBoard(log_dir, search, resumed, sampler))
        observers.append(board)
    if store:
        observers.append(stack.enter_context(store.writing(board)))
    if progress is not False:
        observers.append(stack.enter_context(ProgressBar(progress, search.context.budget)))
    return board, observers


def _result(search: Search, board: Any) -> Result:
    if not search.context.objective.saw_finite:
        raise NonFiniteCostError(
            "cost was NaN or infinite for every scenario at every point tried. Check that "
            "cost(scenarios) is finite at the start, and set bounds where it is defined."
        )
    result = search.result(search.evaluator.ranks.gather(board and board.directory)[0])
    if board:
        board.finish(result)
    return result


def _leave_best(search: Search, original: torch.Tensor) -> None:
    evaluator, x = search.evaluator, search.salvaged
    with ExitStack() as stack:
        # After an error in the cost, this pass may fail too, and must not hide that.
        with suppress(Exception):
            stack.enter_context(
                as_in_service(evaluator.module, x, search.problem.training, evaluator.chunk_size)
            )
        evaluator.close()
        if search.context.objective.saw_finite:
            evaluator.module.hand_over(x)
        else:
            search.problem.variables.write(original)
