"""The record of one output along N trajectories: its value so far `(N,)`, and what it remembers."""

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.summaries import Rate, Summary, Total

Record = tuple[Tensor, ...]


def remembers(function: Any) -> bool:
    """Whether its record has more than the value so far."""
    return isinstance(function, Summary)


def counts_last(function: Any) -> bool:
    """Whether the state after the last step counts too."""
    return not isinstance(function, Total)


def first_record(function: Any, state: Tensor, before: Tensor | None = None) -> Record:
    """Before any step from states `(N, nx)`. `before` gives the shape `(N, k)` of the values."""
    lowest = state.new_full((len(state),), -math.inf)
    if not remembers(function):
        return (lowest,)
    return lowest, state.new_zeros((len(state), 1) if before is None else before.shape)


def recorded(function: Any, record: Record, values: Tensor) -> tuple[Record, Tensor]:
    """With one more step's values `(N, k)` counted, and what that step alone comes to `(N,)`."""
    if isinstance(function, Total):
        sums = record[1] + values
        return (largest(sums), sums), largest(sums)
    if isinstance(function, Rate):
        values = values.to(record[1].dtype)
        # The first step has none before it.
        own = largest((values - record[1]).abs()).masked_fill(record[0] == -math.inf, 0)
        return (record[0].maximum(own), values), own
    return (record[0].maximum(own := largest(values)),), own


def largest(values: Tensor) -> Tensor:
    """That `(N,)` of `(N, k)`."""
    return values[:, 0] if values.shape[1] == 1 else values.amax(1)


def checked_values(name: str, values: Any, n: int) -> Tensor:
    """What an output's function returned for `n` scenarios, as `(N, k)`."""
    if isinstance(values, Tensor) and values.shape[:1] == (n,) and values.numel():
        return values[:, None] if values.ndim == 1 else torch.flatten(values, 1)
    found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    raise InputError(
        f"outputs[{name!r}] must return a tensor of shape ({n},) or ({n}, k), with a row for each "
        f"scenario, but it returned {found}."
    )
