"""Sees to it that a trained module gives, in its owner's hands, the costs that the search saw."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor, nn

from .._errors import warn
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, take
from .evaluator import padded
from .looped import Looped
from .module import CostModule
from .normalization import Moments, Treatment
from .ranks import Ranks
from .stepped import all_modules

# State that drifts shows on few rows, within a few calls, by more than this fraction of the costs.
_ROWS, _CALLS, _SAME = 16, 4, 1e-3


def fix_statistics(module: CostModule, problem: Problem, ranks: Ranks, chunk_size: int) -> None:
    """Fix BatchNorm's statistics at the start, unless doing so at the end loses nothing.

    That is so if each layer sees all the scenarios in one call. Limits need independent rows.
    """
    if module.normalization.by_batch:
        moments = _moments(module, problem.start, problem.training, chunk_size)
        split = ranks.size > 1 or problem.training.size > chunk_size
        if split or problem.limits or moments.in_a_loop or module.normalization.pretrained:
            module.treat(Treatment(True, moments.statistics(ranks, keep_known=True)))


@contextmanager
def as_in_service(module: CostModule, x: Tensor, sample: Sample, chunk_size: int) -> Iterator[bool]:
    """In the block, BatchNorm has the statistics of `(d,)`. Gives whether that is a change."""
    before = module.normalization.treatment
    if not (module.normalization.by_batch and before.exact):
        yield False
        return
    statistics = _moments(module, x, sample, chunk_size).statistics(Ranks(), keep_known=False)
    module.treat(before._replace(statistics=statistics))
    try:
        yield True
    finally:
        module.treat(before)


def difference(module: CostModule, x: Tensor, sample: Sample) -> str:
    """A sentence if the module, with the parameters `(d,)`, will give other costs. It may warn."""
    name = type(module.cost).__name__
    stateful = module.keeps_state
    by_mode = module.survey.drops_out or _asks_for_its_mode(module.cost)
    if not (stateful or by_mode) or module.breach is not None:
        return ""
    n = 2 if module.opaque else _ROWS
    rows, engine = padded(take(sample.local, slice(n)), n), Looped(module)

    def costs() -> Tensor:
        return engine.costs(x[None].to(module.device), rows)[0]

    reported, later, evaluated = costs(), None, None
    # Called so, it may well fail, which is a difference too.
    with module.left_alone(), suppress(Exception):
        later = [costs() for _ in range(_CALLS)][-1] if stateful else reported
    with module.left_alone(), suppress(Exception):
        module.cost.eval()
        evaluated = costs()
    if _differ(later, reported):
        said = (
            f"{name} changes its own state when it is called, so later calls will not give the "
            "value reported, which is that of a first call. Reset that state at the start of "
            "forward. In a Rollout, pass a controller's memory through initial_memory."
        )
    elif _differ(evaluated, reported):
        said = (
            f"In eval(), {name} will not give the value reported, which is that of training mode. "
            "If it is to be used so, call eval() before minimize."
        )
        if not stateful:
            return said  # Whoever uses dropout, or asks for the mode, expects that.
    else:
        return ""
    warn(said)
    return said


def mode_advice(module: CostModule) -> str:
    """A sentence, and a warning, if BatchNorm was fixed for the whole search."""
    if not module.normalization.fixed:
        return ""
    said = (
        f"The value reported is that of {type(module.cost).__name__} after eval(). Its BatchNorm "
        "was trained with fixed statistics, which are now its running ones."
    )
    warn(said)
    return said


def saving_advice(module: CostModule) -> str:
    """A sentence if the parameters alone would not give the value."""
    if not module.normalization.has_estimates:
        return ""
    return "The normalisation's statistics are in the module's state_dict(), and not in parameters."


def _asks_for_its_mode(cost: nn.Module) -> bool:
    """Whether a method of the user's, of a module in training mode, reads `training`."""
    kinds = {kind for part in all_modules(cost) if part.training for kind in type(part).__mro__}
    own = [
        kind for kind in kinds if kind.__module__.partition(".")[0] not in ("torch", "torchrisk")
    ]
    codes = [getattr(method, "__code__", None) for kind in own for method in vars(kind).values()]
    return any(code is not None and "training" in code.co_names for code in codes)


def _moments(module: CostModule, x: Tensor, sample: Sample, chunk_size: int) -> Moments:
    rows: Tree = take(sample.local, slice(None, None, math.ceil(count(sample.local) / chunk_size)))
    with module.borrowed(), module.normalization.measuring() as moments:
        Looped(module).costs(x[None].to(module.device), padded(rows, chunk_size))
    return moments


def _differ(found: Tensor | None, reported: Tensor) -> bool:
    if found is None:
        return True
    size = reported.nan_to_num(0, 0, 0).abs().mean(0)
    return (
        not torch.isclose(found, reported, _SAME, 0, True)
        .logical_or((found - reported).abs() <= _SAME * size)
        .all()
    )
