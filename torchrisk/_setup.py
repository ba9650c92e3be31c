"""The one path from a call's arguments to a problem, and to the evaluator that runs its cost."""

import math
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ._budget import Clock
from ._engines.assembly import Running, assemble
from ._engines.evaluator import Evaluator
from ._engines.normalization import Treatment
from ._engines.ranks import Ranks
from ._engines.remote import check_workers
from ._engines.tails import WithTails
from ._errors import InputError, check_count, warn
from ._problem import scenarios as forms
from ._problem.box import Box
from ._problem.labels import Labels
from ._problem.limits import Limits, check_limits, worlds_of
from ._problem.outputs import COST, Name
from ._problem.problem import Problem
from ._problem.sample import UNSEEN_NOISE, Sample, Shuffle
from ._problem.sources import check_order, is_sampler
from ._problem.variables import Variables
from ._risk.bounds import worth
from ._risk.measures import RiskMeasure, check_risk, warn_of_level
from ._scenarios.sampler import Sampler
from ._search.constrained.certificate import needed
from ._stage import Stage

# Added to the seed, these give each rank, the validation and each world a stream of its own.
_RANK_STREAM, _VALIDATION_STREAM = 1 << 33, 1 << 32
WORLD_STREAM = 1 << 40
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def own_modes(*, keep_autocast: bool = False) -> Iterator[None]:
    """No graph unless a pass asks for one, whatever mode the caller is in.

    Autocast is off, since a line search cannot tell apart values of three digits.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        # The caller's next pass must not use casts of the weights from before.
        stack.callback(torch.clear_autocast_cache)
        for kind in () if keep_autocast else _AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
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
    limits: Any = None,
    outputs: tuple[Name, ...] = (COST,),
    sampler: Sampler | None = None,
    treatment: Treatment | None = None,
    steered: Collection[int] = (),
) -> tuple[Problem, Evaluator]:
    """Check and load the arguments, and run the cost once. Its parameters keep their values.

    When done with the evaluator, call its `close()`.

    Args:
        clock: Whose time limit the survey and compiling must fit in.
        sampler: The one that drew `scenarios`, if it can draw more.
        treatment: That of the cost's normalisation, if a stored run has settled it.
        steered: The worlds whose rare limits are to be kept on steered draws.
    """
    ranks, model = ranks or Ranks(), variables.model
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)

    workers, stream = check_workers(workers), stream_of(seed, ranks)
    sources = worlds_of(limits, sampler.source if sampler else scenarios)[0]
    limits = check_limits(limits, variables, sources[0], steered)
    outputs = limits.outputs if limits else outputs
    ranks.check_module(cost)
    training, labels = load_sample(scenarios, risk, weights, model, n_scenarios, stream, ranks)
    labels = (sampler and sampler.labels) or labels
    forms.warn_of_infinities("scenarios", training.local)
    if stages:
        warn_of_level(risk)
        for limited in limits.risks if limits else ():
            warn_of_level(limited.risk)
    drawn_from = validation if is_sampler(validation) else None
    if validation is not None:
        stream += _VALIDATION_STREAM
        data, _ = forms.load("validation", validation, model, n_scenarios, stream, labels)
        forms.warn_of_infinities("validation", data)
        validation = ranks.pool(forms.check_alike("validation", data, training.local), None, risk)
        validation = replace(validation, noise=UNSEEN_NOISE)
    box, start = _box_and_start(variables, bounds, ranks)
    problem = Problem(variables, box, start, training, validation, seed, labels=labels)
    problem = replace(problem, validation_sampler=drawn_from)
    if limits is not None:
        problem = _limited(problem, limits, sampler is not None)
    if len(sources) > 1:
        problem = _in_worlds(problem, sources, n_scenarios, ranks)
    for stage in stages:
        stage._check(problem)

    timed, gradient = clock or Clock(None), any(stage._uses_gradients for stage in stages)
    how = Running(
        outputs,
        ranks,
        chunk_size,
        compile,
        workers,
        gradient,
        treatment,
        timed.limit,
        lambda: timed.left,
    )
    evaluator = assemble(cost, problem, how)
    if limits and evaluator.module.episodic:
        _warn_of_maxima(limits, evaluator.module.episodic._learnt.step_costs)
    if limits and limits.rare:
        evaluator = WithTails(evaluator, {limits.columns[i]: None for i in limits.rare})
    return problem, evaluator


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
    like: Labels | None = None,
) -> tuple[Sample, Labels]:
    """A checked, private copy of scenarios and weights, with the dtype and device of `model`.

    Args:
        like: The labels of other scenarios, whose order of columns these are to have.
    """
    check_risk(risk)
    if weights is not None:
        check_order(scenarios)
    data, labels = forms.load("scenarios", scenarios, model, n_scenarios, seed, like)
    weights = labels.with_rows("weights", weights)
    weights = forms.load_weights(weights, forms.count(data))
    return ranks.pool(data, weights, risk), labels


def _limited(problem: Problem, limits: Limits, draws: bool) -> Problem:
    """With a start that keeps the linear limits, and scenarios to certify the others on."""
    start = limits.linear.project(problem.start, problem.box, problem.box.scale(problem.start))
    problem = replace(problem, limits=limits, start=start)
    if limits.certified and problem.validation is not None:
        return replace(problem, validation=None, reserved=problem.validation)
    return problem if draws else _halved(problem, 0)


def _in_worlds(problem: Problem, sources: list[Any], n_scenarios: int, ranks: Ranks) -> Problem:
    """With the limits' own scenarios, which follow the call's among those `sources`."""
    limits, model, own = problem.limits, problem.variables.model, problem.training
    assert limits is not None
    if ranks.size > 1:
        raise InputError(
            "limits cannot have scenarios of their own under a process_group. Use one process, "
            "with workers= if the cost is slow."
        )
    worlds, given = [problem], (problem.variables, problem.box, problem.start)
    for world, source in enumerate(sources[1:], 1):
        name, seed, sampler = limits.argument(world), problem.seed + world * WORLD_STREAM, None
        if is_sampler(source):
            sampler = Sampler(source, model, seed, n_scenarios, name, problem.labels)
            source = sampler.first
        data = forms.load(name, source, model, n_scenarios, seed, problem.labels)[0]
        forms.warn_of_infinities(name, data)
        training = own.on(forms.check_alike(name, data, own.local), 0)
        other = Problem(*given, training, None, seed, limits=limits, labels=problem.labels)
        other = replace(other, sampler=sampler)
        worlds.append(other if sampler else _halved(other, world))
    others = [(i, limits.columns_in(i), each.training) for i, each in enumerate(worlds)][1:]
    return replace(problem, training=own.paired([x for x in others if x[1]]), worlds=tuple(worlds))


def _halved(problem: Problem, world: int) -> Problem:
    """With half of its data set aside, if that world has limits to certify."""
    limits, sample = problem.limits, problem.training
    assert limits is not None
    if not any(limits.worlds[i] == world for i in limits.certified):
        return problem
    order = Shuffle(replace(sample, weights=None), problem.seed).order
    halves = [part.sort().values for part in order.tensor_split(2)]
    weights = [None if sample.weights is None else sample.weights[rows] for rows in halves]
    # Too few to certify anything are better used for training.
    if not all(worth(sample.size // 2, part) >= needed(limits, world=world) for part in weights):
        return replace(problem, split=True)
    training, reserved = map(sample.subset, halves, weights, [sample.risk] * 2)
    reserved = replace(reserved, noise=UNSEEN_NOISE)
    return replace(problem, training=training, reserved=reserved, split=True)


def _warn_of_maxima(limits: Limits, steps: dict[str, float]) -> None:
    """A budget for the sum of a step's cost is easily put on its highest value instead."""
    for limit in limits.risks:
        if limit.at_most >= max(steps.get(str(limit.output), math.inf), 1):
            warn(
                f"The limit on {limit.output!r} is on its highest value in any one step, which "
                f"seems never to be over {limit.at_most:g}, so it cannot be broken. For a budget "
                "on its sum, wrap its function in torchrisk.control.Total."
            )


def _box_and_start(variables: Variables, bounds: Any, ranks: Ranks) -> tuple[Box, Tensor]:
    if not variables.parameters:
        nothing = torch.empty(0, device="cpu")
        return Box(nothing, nothing), nothing
    box = variables.box(bounds)
    if ranks.size > 1:
        ranks.require_same(bounds=[box.low.tolist(), box.high.tolist()])
    return box, box.project(ranks.gather(variables.read().cpu())[0].to(box.low))
