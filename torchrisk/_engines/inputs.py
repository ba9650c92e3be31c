"""What a network's first layers take in one pass: how large it is, and how fast it changes."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from .._tensors import Array
from .stepped import LONG

_RECURRENT = ("gru", "lstm", "rnn_tanh", "rnn_relu")
# Their size is measured over this many calls, before an unstable plant has run away.
_SIZED_CALLS = 16
# Their pace is measured over so many calls, on so many rows and columns. If they only drift, it is
# measured on as many out of the first `LONG`.
_PACED_CALLS = 256
_ROWS = 16
_COLUMNS = 64
# A steady drift makes half of its change in 0.7 of the lags. Its time scale is beyond them.
_DRIFTING = 0.6
# That of inputs which are all as good as new at each call.
_QUICKEST = 3


def layer_of(name: str, args: Any) -> tuple[Tensor, Any, Any] | None:
    """The inputs, the weights on them and any bias, if that call is of a layer that has those."""
    if name == "linear" and len(args) > 1:
        return args[0], args[1], args[2] if args[2:] else None
    if name.removesuffix("_cell") not in _RECURRENT or len(args) < 3:
        return None
    if name.endswith("_cell"):
        return args[0], args[2], args[4] if args[4:] else None
    # A packed sequence has one more argument before the weights.
    return (args[0], args[2][0], args[2][2] if args[3] else None) if type(args[2]) is list else None


class Inputs:
    """Takes each call of a layer.

    Attributes:
        calls: Those of the layer that was called first, which are a loop's steps.
    """

    def __init__(self) -> None:
        self.calls = 0
        self._squares: dict[int, list[Tensor]] = {}
        self._first: int | None = None
        self._series: list[Array] = []

    def add(self, inputs: Tensor, weights: Any) -> None:
        """A layer with those weights `(m, n)` has been given `(..., n)`."""
        if not (isinstance(weights, Parameter) and weights.shape[1:] == inputs.shape[-1:]):
            return
        # At its first call, only a later layer's inputs depend on the parameters.
        first = id(weights) not in self._squares and not inputs.requires_grad
        squares = self._squares.setdefault(id(weights), [])
        self._first = self._first or (id(weights) if weights.requires_grad else None)
        self.calls += id(weights) == self._first
        sized = first or 0 < len(squares) < _SIZED_CALLS
        paced = id(weights) == self._first and self.calls <= LONG
        with suppress(RuntimeError):  # Inside the cost's own vmap, values cannot be read.
            if sized or paced:
                rows = inputs.detach().reshape(-1, inputs.shape[-1]).cpu().double()
                squares += [torch.from_numpy(rows.square().mean(0).numpy())] if sized else []
                self._series += [rows[:_ROWS, :_COLUMNS].numpy().copy()] if paced else []

    def repeat(self, times: float) -> None:
        """Take it that a pass has so many times the calls."""
        self.calls = round(times * self.calls)

    def sizes(self, weights: Tensor) -> Tensor | None:
        """The root mean squares `(n,)` of a first layer's inputs, if its weights are those."""
        squares = self._squares.get(id(weights))
        return torch.stack(squares).mean(0).sqrt().nan_to_num(1, 1) if squares else None

    def time_scale(self) -> float | None:
        """The calls in which the quickest input makes half of its largest mean square change.

        White noise adds the same at every lag, and does not count. None if no input changes.
        """
        lag, drifts = _half_change(self._series[:_PACED_CALLS])
        stride = math.ceil(len(self._series) / _PACED_CALLS) if drifts else 1
        if stride > 1:
            lag, drifts = _half_change(self._series[::stride])
        return lag and stride * lag * (1.5 if drifts else 1)

    @property
    def drifting(self) -> bool:
        """Whether the first calls are too few to show the time scale."""
        return _half_change(self._series[:_PACED_CALLS])[1]

    def take_pace(self, longer: "Inputs") -> None:
        """From a pass of more calls."""
        self._series = longer._series


def _half_change(calls: list[Array]) -> tuple[float | None, bool]:
    """The least lag that has it among inputs `(n, m)`, and whether that is a steady drift's."""
    alike = [rows for rows in calls if rows.shape == calls[0].shape]
    series, lags = np.array(alike), np.arange(1, len(alike) // 2 + 1)
    if len(lags) < 2:
        return None, False
    with np.errstate(all="ignore"):
        changes = np.stack([np.square(series[k:] - series[:-k]).mean((0, 1)) for k in lags])
        varies, changes = changes.any(), changes[:, changes.max(0) > 2 * changes[0]]
        changes -= changes[0]
    if not changes.size:
        return _QUICKEST if varies else None, False
    lag = float(lags[(changes >= changes.max(0) / 2).argmax(0)].min())
    return lag, lag > _DRIFTING * len(lags)
