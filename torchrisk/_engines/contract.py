"""Checks what a search assumes of a cost: that a pass repeats, and that rows are independent."""

import enum
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._problem.scenarios import Tree, count, take, tree_map
from .._tensors import nudged

# What numerical code raises when it is given values that it cannot work with.
NUMERICAL = (ValueError, AssertionError, ArithmeticError, torch.linalg.LinAlgError)
# Another batch may round otherwise, by up to this many units in the last place of a typical cost.
_ROUNDING_ULPS = 256
# An unstable system magnifies that. It is measured by moving the scenarios by a few units in the
# last place, and this multiple of the change is allowed too.
_SENSITIVITY = 1000


class Breach(enum.Enum):
    """What a cost does that a search does not expect, in words that follow the cost's name."""

    UNREPEATABLE = (
        "does not repeat: the same parameters and scenarios gave other costs, so the result may "
        "be a lucky value. It keeps state between calls, or has a random generator that torchrisk "
        "cannot seed. Have it depend only on its scenarios and on torch's or NumPy's global "
        "generator."
    )
    MIXES_ROWS = (
        "mixes rows: a scenario's cost depends on the others in its batch. So intervals do not "
        "hold, and chunk_size or ranks change the result."
    )
    OWN_SEED = (
        "has an env that gives the same random episodes for every seed, as it does if it sets a "
        "seed of its own. Draw all of its noise from self.np_random, after "
        "super().reset(seed=seed)."
    )


def cure_for_mixing(reads_values: bool) -> str:
    """What to do about rows that mix. A solver that adapts its steps has to read its error."""
    reduction = "look for a sum, mean or cumsum over dimension 0."
    if not reads_values:
        return f"If that is not meant, {reduction}"
    return (
        "If it has an adaptive solver, the batch shares its step size: give it a tighter tolerance "
        f"(rtol and atol), or fixed steps. Otherwise {reduction}"
    )


def breach(costs: Callable[[Tree], Tensor], scenarios: Tree, *, rows: bool) -> Breach | None:
    """What is wrong with a function from scenarios to costs, if anything. That takes two passes.

    Args:
        rows: Whether its rows should be independent. With noise or batch statistics they are not.
    """
    n, first = count(scenarios), costs(scenarios)
    eps = torch.finfo(first.dtype).eps
    size = first.nan_to_num(0, 0, 0).abs()
    slack = _ROUNDING_ULPS * eps * (size + size.mean(0))
    # Fewer, and in another order.
    others = torch.arange(n - 1, n // 2 - 1 if n > 2 else -1, -1, device=first.device)
    moved = costs(take(scenarios, others)) if rows and n > 1 else None
    if moved is not None and not _differ(moved, first[others], slack[others]).any():
        return None
    if _differ(again := costs(scenarios), first, slack).any():
        return Breach.UNREPEATABLE
    if moved is None:
        return None
    # Noise that was within rounding just now must not be taken for mixing when it is not.
    slack = slack + _SENSITIVITY * (again - first).nan_to_num(0, 0, 0).abs().amax(0)
    # Rows that stay in their places round as before, however unstable the system is.
    places = torch.arange(n, device=first.device)
    kept = places[1::2]
    if _differ(costs(take(scenarios, (places | 1) % n))[kept], first[kept], slack[kept]).any():
        return Breach.MIXES_ROWS

    beside = tree_map(partial(nudged, eps=eps), scenarios)
    change = (costs(beside) - first).nan_to_num(0, 0, 0).abs().amax(0)
    differing = _differ(moved, first[others], slack[others] + _SENSITIVITY * change)
    # Rounding can tip a few scenarios over a jump.
    return Breach.MIXES_ROWS if 2 * int(differing.sum()) > len(others) else None


def _differ(a: Tensor, b: Tensor, slack: Tensor) -> Tensor:
    """For each row."""
    same = (a == b) | (a.isnan() & b.isnan()) | ((a - b).abs() <= slack)
    return ~same.reshape(len(a), -1).all(1)
