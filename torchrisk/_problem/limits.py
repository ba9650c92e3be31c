"""Limits as users give them, and checked against a problem's variables."""

import math
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._errors import InputError, check_level, check_name, check_number
from .._risk.bounds import fewest
from .._risk.measures import (
    BUILT_IN,
    CVaR,
    Expectation,
    RiskMeasure,
    VaR,
    WorstCase,
    check_risk,
)
from .._risk.ranged import check_inside, check_range
from .._tensors import Array, host, to_tensor
from .outputs import COST, Name, check_output, column, quoted, title
from .polytope import Rows
from .variables import Variables

# Plain draws cannot certify a tail that is rarer than this.
_RARE = 5e-5
_KEPT = "The module holds what was learnt, and a checkpoint goes on under another between."


@dataclass(frozen=True)
class Limit:
    """That risk of that output is at most `at_most`.

    A chance limit is a `VaR`: `Limit("wall", VaR(0.99), 0)` lets "wall" exceed 0 in at most 1% of
    the scenarios.

    Attributes:
        output: A key of the dict that the cost returns. A plain tensor is the "cost". With a list
            of keys, or an output `(N, k)`, the limit is on the largest in each scenario.
        confidence: None limits the risk on the training scenarios. With a level such as 0.95, it
            is the distribution's risk that is limited, and certified on scenarios set apart.
        between: A range `(low, high)` that the output never leaves. A mean or a CVaR is then
            certified by a bound that holds for any law. A value outside is an error.
        scenarios: Data or a sampler on which it is trained for and certified, in place of the
            call's: harsher conditions, say, or logged plants.
    """

    output: Any
    risk: RiskMeasure
    at_most: float
    _: KW_ONLY
    confidence: float | None = None
    between: tuple[float, float] | None = None
    scenarios: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "output", check_output(self.output))
        if isinstance(self.risk, float) and 0 < self.risk < 1:
            raise InputError(
                f"risk must be a RiskMeasure, got {self.risk}. To keep the limit in that share of "
                f"the scenarios, give VaR({self.risk}), and to break it in at most that share, "
                f"VaR({1 - self.risk:.12g})."
            )
        check_risk(self.risk)
        object.__setattr__(self, "at_most", check_number("at_most", self.at_most))
        if not math.isfinite(self.at_most):
            raise InputError(f"at_most must be finite, got {self.at_most}. Leave the limit out.")
        object.__setattr__(self, "between", check_range(self.between))
        if self.between and self.at_most < self.between[0] and type(self.risk) in BUILT_IN:
            raise InputError(
                f"at_most={self.at_most:g} is under between={self.between}, so nothing can keep "
                "that limit. Give a higher one, or the range that the output really has."
            )
        if self.confidence is None:
            return
        object.__setattr__(self, "confidence", check_level("confidence", self.confidence))
        if self.confidence < 0.5:
            raise InputError(
                f"confidence is the chance that the claim is true, and {self.confidence:g} is "
                f"under a half. Give {1 - self.confidence:g}, if that is the chance of an error."
            )
        if type(self.risk) is WorstCase:
            raise InputError(
                "confidence cannot be had for WorstCase(), which no sample bounds. Limit "
                "VaR(0.999) or the like, or leave confidence out."
            )

    def __str__(self) -> str:
        own = "" if self.scenarios is None else " on its own scenarios"
        return f"{self.risk!r} of {quoted(self.output)} at most {self.at_most:g}{own}"

    def __eq__(self, other: object) -> bool:
        """Scenarios count by their identity."""
        if not isinstance(other, Limit):
            return NotImplemented
        names = "output", "risk", "at_most", "confidence", "between"
        same = all(getattr(self, name) == getattr(other, name) for name in names)
        return same and self.scenarios is other.scenarios

    def _error(self, share: float = 1) -> float:
        """That share of the chance that its certificate is wrong."""
        return share * (1 - (self.confidence or 0))

    def _fewest(self, share: float = 1, *, event: bool = False) -> int:
        """The scenarios that could certify it with that share, if its output is an `event`."""
        error = self._error(share)
        return fewest(self.risk, error, self.at_most, event=event, between=self.between)


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """`low <= matrix @ parameter.flatten() <= high`.

    Attributes:
        parameter: Its name in `cost.named_parameters()`.
        matrix: Shape `(r, k)` for a parameter of k numbers, or `(k,)` for one row.
        low, high: Each a number, `(r,)` numbers, or None for an open side. Equal sides make an
            equality.
    """

    parameter: str
    matrix: Any
    low: Any
    high: Any

    def __post_init__(self) -> None:
        check_name("parameter", self.parameter)
        object.__setattr__(self, "_checked", self._check())

    def __str__(self) -> str:
        return f"the linear limit on {self.parameter!r}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.parameter, self.matrix, self.low, self.high)

    def _arrays(self) -> tuple[Array, Array, Array]:
        """The matrix `(r, k)` and the sides `(r,)` in float64, as they were when it was made."""
        return vars(self)["_checked"]

    def _check(self) -> tuple[Array, Array, Array]:
        given = self.matrix.toarray() if hasattr(self.matrix, "toarray") else self.matrix
        matrix = torch.atleast_2d(to_tensor("matrix", given).detach().to_dense())
        matrix = host(matrix.cpu().double()).copy()
        if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
            raise InputError(
                f"matrix of {self} must be finite, with a row for each limit and a column for "
                f"each number of the parameter; got shape {matrix.shape}."
            )
        low = self._side("low", self.low, -math.inf, len(matrix))
        high = self._side("high", self.high, math.inf, len(matrix))
        wrong = (low > high) | (low == math.inf) | (high == -math.inf)
        wrong |= ~matrix.any(1) & ((low > 0) | (high < 0))
        if wrong.any():
            i = int(wrong.argmax())
            raise InputError(
                f"Nothing can keep row {i} of {self}: low is {low[i]:g} and high is {high[i]:g}. "
                "Give low <= high, and a row of matrix that is not all zeros."
            )
        if not (np.isfinite(low) | np.isfinite(high)).any():
            raise InputError(f"low and high of {self} are both open. Give one, or leave it out.")
        return matrix, low, high

    def _side(self, name: str, side: Any, open_side: float, rows: int) -> Array:
        if isinstance(side, list | tuple):
            side = [open_side if entry is None else entry for entry in side]
        array = host(to_tensor(name, open_side if side is None else side).cpu().double())
        if array.size not in (1, rows) or np.isnan(array).any():
            raise InputError(
                f"{name} of {self} must be None, a number, or one for each of the {rows} rows of "
                f"matrix, and not NaN; got shape {array.shape}."
            )
        return np.broadcast_to(array.ravel(), rows).copy()


@dataclass(frozen=True)
class Limits:
    """A problem's limits as one list of rows: those on risks, and then all the linear ones.

    Attributes:
        given: As the user listed them.
        places: For each of those, its rows.
        outputs: The names of the columns of the costs.
        columns, worlds: For each of `risks`, which column it limits, and on which scenarios: 0 for
            the call's, and else as in `worlds_of`.
        rare: By their rows, those that are kept on steered draws. Each has a column of its own, in
            which every scenario has its risk, so in `risks` it is a limit on the mean.
    """

    given: tuple[Limit | LinearLimit, ...]
    places: tuple[slice, ...]
    risks: tuple[Limit, ...]
    outputs: tuple[Name, ...]
    columns: tuple[int, ...]
    worlds: tuple[int, ...]
    linear: Rows
    rare: dict[int, Limit] = field(default_factory=dict)

    @cached_property
    def low(self) -> Array:
        """The rows' low sides."""
        return np.concatenate([np.full(len(self.risks), -math.inf), self.linear.low])

    @cached_property
    def high(self) -> Array:
        """The rows' high sides."""
        return np.concatenate([[limit.at_most for limit in self.risks], self.linear.high])

    @property
    def certified(self) -> list[int]:
        """The rows that have a `confidence`."""
        return [i for i, limit in enumerate(self.risks) if limit.confidence is not None]

    @property
    def counted(self) -> list[int]:
        """Those of them that are certified on plain draws."""
        return [i for i in self.certified if i not in self.rare]

    def columns_in(self, world: int) -> list[int]:
        """Those that are taken on its plain scenarios."""
        rows = (i for i, own in enumerate(self.worlds) if own == world and i not in self.rare)
        return sorted({self.columns[i] for i in rows})

    def argument(self, world: int) -> str:
        """The name of the one that gave its scenarios."""
        rows = (i for i, own in enumerate(self.worlds) if own == world)
        places = [each.start for each in self.places]
        return f"limits[{places.index(next(rows))}].scenarios" if world else "scenarios"

    def check_ranges(self, costs: torch.Tensor, *, trained: bool) -> None:
        """Refuse a point's costs `(n,)` if an output leaves its `between`."""
        for i, limit in enumerate(self.risks):
            if i not in self.rare:
                own = column(costs, self.columns[i])
                check_inside(own, limit.between, title(limit.output), _KEPT * trained)

    def named(self, i: int) -> Limit:
        """That row of `risks`, as it was given."""
        return self.rare.get(i, self.risks[i])


def is_rare(limit: Limit | LinearLimit) -> bool:
    """Whether it is to be certified, and that takes steered draws."""
    if not isinstance(limit, Limit) or limit.confidence is None:
        return False
    return type(limit.risk) in (VaR, CVaR) and limit.risk.tail_mass() < _RARE


def worlds_of(limits: Any, scenarios: Any) -> tuple[list[Any], list[int]]:
    """The call's scenarios and any others that the limits have, and each `Limit`'s among those."""
    own = [x.scenarios for x in listed(limits) if isinstance(x, Limit)]
    own = [scenarios if each is None else each for each in own]
    sources = {id(each): each for each in (scenarios, *own)}
    return [*sources.values()], [list(sources).index(id(each)) for each in own]


def check_limits(
    limits: Any, variables: Variables, scenarios: Any = None, steered: Collection[int] = ()
) -> Limits | None:
    """The `limits` argument for these variables. None if there are none.

    Args:
        scenarios: The call's, as they were given.
        steered: The worlds whose scenarios can be.
    """
    given = listed(limits)
    if not given:
        return None
    risks = tuple(limit for limit in given if isinstance(limit, Limit))
    worlds = tuple(worlds_of(risks, scenarios)[1])
    rare = {i: limit for i, limit in enumerate(risks) if worlds[i] in steered and is_rare(limit)}
    keys = [(limit.output, world) for limit, world in zip(risks, worlds, strict=True)]
    shared = [*dict.fromkeys([(COST, 0), *(key for i, key in enumerate(keys) if i not in rare)])]
    outputs = *(name for name, _ in shared), *(limit.output for limit in rare.values())
    blocks, places, starts = [], [], {Limit: 0, LinearLimit: len(risks)}
    for limit in given:
        kind, rows = Limit if isinstance(limit, Limit) else LinearLimit, 1
        if isinstance(limit, LinearLimit):
            blocks.append(_block(limit, variables))
            rows = len(blocks[-1].low)
        places.append(slice(starts[kind], starts[kind] + rows))
        starts[kind] += rows
    own = dict(zip(rare, range(len(shared), len(outputs)), strict=True))
    columns = tuple(own.get(i) or shared.index(key) for i, key in enumerate(keys))
    risks = tuple(replace(x, risk=Expectation()) if i in rare else x for i, x in enumerate(risks))
    linear = Rows.stacked(blocks)
    if linear.contradictory():
        raise InputError(
            "The rows of the linear limits contradict one another, so that no parameters keep "
            "them all. Check their sides."
        )
    return Limits(given, tuple(places), risks, outputs, columns, worlds, linear, rare)


def listed(limits: Any) -> tuple[Limit | LinearLimit, ...]:
    """The `limits` argument, which may be one limit or None, as a tuple."""
    given = () if limits is None else limits if isinstance(limits, Sequence) else (limits,)
    if not all(isinstance(limit, Limit | LinearLimit) for limit in given):
        raise InputError(f"limits must be a list of Limit and LinearLimit, got {limits!r}.")
    return tuple(given)


def described(limits: Any) -> list[Any]:
    """The `limits` argument as plain values, which are equal if the limits are."""
    return [
        repr(limit) if isinstance(limit, Limit) else [limit.parameter, *map(bytes, limit._arrays())]
        for limit in listed(limits)
    ]


def _block(limit: LinearLimit, variables: Variables) -> Rows:
    matrix, low, high = limit._arrays()
    index = variables.positions(f"{limit}", limit.parameter)
    if matrix.shape[1] != len(index):
        raise InputError(
            f"matrix of {limit} has shape {matrix.shape}, but the parameter has {len(index)} "
            f"numbers. Give it shape (rows, {len(index)})."
        )
    return Rows(index, matrix, low, high)
