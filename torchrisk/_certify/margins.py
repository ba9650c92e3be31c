"""Which inputs matter most to a limit, and how far each can shift before it breaks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from .._problem import inputs
from .._problem.limits import Limit
from .._problem.scenarios import Tree, named_leaves, take
from .._risk.measures import CVaR, VaR, apply_risk
from .._risk.rare.weighted import EXACT, tail_risk
from .._tensors import Array

# So many inputs are tried, and the margins of the second number are found.
_TRIED = 12
_SHOWN = 5
# An input that does not vary moves in this share of its size.
_OF_A_CONSTANT = 0.1
# A shift is sought between these multiples of that, or of the input's standard deviation.
_NEAREST = 1 / 64
REACH = 16
_BISECTIONS = 4
# About the passes that all this takes.
PASSES = 80
# The rows within this multiple of the tail are all as likely to be kept.
_WIDER = 1.5

# The limited output `(n,)` of some scenarios.
Score = Callable[[Tree], Array]


class Margin(NamedTuple):
    """How far one input can shift, alike in all the scenarios, before a limit's risk is over it.

    Attributes:
        input: Its name, such as `p['grip']`.
        mean, deviation: Its own, as it is.
        down, up: In its own unit. Each is 0 if the limit is broken as it is, and infinite if it is
            still kept 16 deviations away, or for a constant 1.6 times its size.
    """

    input: str
    mean: float
    deviation: float
    down: float
    up: float


def thinned(outputs: Array, chances: Array, limit: Limit, n: int) -> tuple[Array, Array]:
    """About `n` rows that stand for those with `(N,)` outputs, and their chances.

    It is a systematic sample in the order of the outputs, in which the worse are the likelier.
    """
    order = np.argsort(-outputs, kind="stable")
    order = order[chances[order] > 0]
    wanted = chances[order] / np.maximum(chances[order].cumsum(), _WIDER * limit.risk.tail_mass())
    ties = np.unique(outputs[order], return_inverse=True)[1]
    wanted = (np.bincount(ties, wanted) / np.bincount(ties))[ties]
    kept = (wanted * n / wanted.sum()).clip(max=1) if n < len(order) else np.ones(len(order))
    picked = np.diff(np.floor(kept.cumsum() + 0.5), prepend=0) > 0
    return order[picked], chances[order[picked]] / kept[picked]


def margins(
    limit: Limit,
    scenarios: Tree,
    chances: Array,
    score: Score,
    usual: Tree,
    labels: dict[str, list[str]],
) -> tuple[Margin, ...]:
    """The thinnest first, from scenarios that stand for those chances `(n,)`.

    Args:
        usual: Plain scenarios, for the inputs' means and deviations.
    """
    values, found = inputs.table(usual, slice(inputs.most_rows(usual)), labels)
    parts, outputs = named_leaves(usual), score(scenarios)
    with np.errstate(invalid="ignore"):
        means, deviations = values.mean(0), values.std(0) * (np.ptp(values, 0) > 0)
    # Whole numbers that vary are counts, codes or seeds, which cannot shift by a fraction.
    whole = (values == values.round()).all(0) & (deviations > 0)
    columns = [
        j
        for j, each in enumerate(found)
        if parts[each.path].is_floating_point() and math.isfinite(means[j]) and not whole[j]
    ]
    if not columns:
        return ()
    units = np.where(deviations > 0, deviations, _OF_A_CONSTANT * np.abs(means) + (means == 0))

    def shifted(j: int, by: float) -> Array:
        try:
            return score(found[j].shifted(scenarios, by * units[j]))
        except Exception:  # It is no possible scenario, as with a negative mass.
            return np.full(len(outputs), math.inf)

    def rise(j: int) -> float:
        mass = min(2 * limit.risk.tail_mass(), 1)
        return max(float(tail_risk(shifted(j, by), chances, mass, None)) for by in (-1, 1))

    if len(columns) > _TRIED:
        rows = np.argsort(-outputs, kind="stable")[: max(min(len(outputs) // 4, len(values)), 1)]
        worst = inputs.table(take(scenarios, torch.from_numpy(rows)), slice(None), labels)[0]
        apart = np.maximum(np.abs(worst.mean(0) - means), worst.std(0) - deviations) / units
        # The worst scenarios cannot show what a constant does, or an offset on a whole path.
        apart[[each.place is None for each in found]] = math.inf
        apart[deviations == 0] = np.median(np.sort(apart[columns])[-_TRIED:].clip(max=1e9))
        columns = sorted(columns, key=lambda j: -apart[j])[:_TRIED]
    if len(columns) > _SHOWN:
        columns = sorted(columns, key=lambda j: -rise(j))[:_SHOWN]
    kept = not _breaks(limit, outputs, chances)

    def reach(j: int, sign: int) -> float:
        return kept and _first(lambda by: _breaks(limit, shifted(j, sign * by), chances))

    sides = {j: (reach(j, -1), reach(j, 1)) for j in columns}
    return tuple(
        Margin(
            found[j].name, *map(float, (means[j], deviations[j], *(units[j] * np.array(sides[j]))))
        )
        for j in sorted(columns, key=lambda j: min(sides[j]))
    )


def _breaks(limit: Limit, outputs: Array, chances: Array) -> bool:
    risk = limit.risk
    # The chances of steered draws need not sum to one, and only those of the tail are accurate.
    if type(risk) in (VaR, CVaR) and risk.tail_mass() < 1:
        found = tail_risk(outputs, chances, risk.tail_mass(), EXACT if type(risk) is VaR else None)
        return not found <= limit.at_most
    return not apply_risk(risk, *map(torch.from_numpy, (outputs, chances))) <= limit.at_most


def _first(breaks: Callable[[float], bool]) -> float:
    """The least shift that does, by doubling or halving from 1, and then by bisection."""
    low, high, shift = 0.0, math.inf, 1.0
    while _NEAREST <= shift <= REACH and not (low and high < math.inf):
        low, high, shift = (low, shift, shift / 2) if breaks(shift) else (shift, high, 2 * shift)
    for _ in range(_BISECTIONS if high < math.inf else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if breaks(middle) else (middle, high)
    return (low + high) / 2
