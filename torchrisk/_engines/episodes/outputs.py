"""The watched outputs of episodes: their values at a step, and what those have come to."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._problem.summaries import Rate, Summary, Total
from ..._tensors import Array
from .spaces import array_of


class Outputs:
    """Those of one run.

    Args:
        audits: Whether to find out the `step_costs`.

    Attributes:
        numeric: The ones that have given anything but true or false.
    """

    def __init__(self, functions: Mapping[str, Callable[..., Any]], audits: bool = False) -> None:
        self.functions, self.numeric = functions, set[str]()
        self._remembered: dict[str, Array] = {}
        plain = (name for name, f in functions.items() if audits and not isinstance(f, Summary))
        # For each: its highest value, whether it has been the info's cost, and only 0 or 1.
        self._audited = dict.fromkeys(plain, (0.0, True, True))

    @property
    def step_costs(self) -> dict[str, float]:
        """The highest value of each that counts by that, but looks like something to add up."""
        found = self._audited.items()
        return {
            name: top
            for name, (top, cost, binary) in found
            if cost or (binary and (top or name not in self.numeric))
        }

    def of(self, step: Sequence[Any], rows: int | None = None) -> list[Array]:
        """Each one's values: `(k,)` at one episode's step, or `(rows, k)` at a batch's."""
        found = []
        for name, function in self.functions.items():
            returned = function(*step)
            values = array_of(returned)
            lead = () if rows is None else (rows,)
            if (
                values.dtype.kind not in "biuf"
                or not values.size
                or values.shape[: len(lead)] != lead
            ):
                wanted = f"an array with a row for each of env's {rows} rows"
                raise InputError(
                    f"outputs[{name!r}] must return "
                    f"{wanted if rows else 'a number, or an array of them'}, got {returned!r}."
                )
            if values.dtype.kind != "b" or isinstance(function, Total):
                self.numeric.add(name)
            found.append(values.astype(float).reshape(*lead, -1))
            if name in self._audited:
                top, cost, binary = self._audited[name]
                cost = cost and np.array_equal(values, array_of(step[3].get("cost")))
                binary = binary and bool(((values == 0) | (values == 1)).all())
                self._audited[name] = max(top, float(values.max())), cost, binary
        return found

    def counted(self, so_far: Array, values: Sequence[Array], first: Array, closing: bool) -> Array:
        """What they come to `(R, c)` from `(R, c)`, after one more step's values `(R, k)` of each.

        Args:
            first: The rows `(R,)` in which that is an episode's first.
            closing: Whether the values are of the last state, which no total counts.
        """
        found = so_far.copy()
        with np.errstate(invalid="ignore"):
            for i, (name, function) in enumerate(self.functions.items()):
                own, before = values[i], self._remembered.get(name, values[i])
                if isinstance(function, Total):
                    if not closing:
                        self._remembered[name] = own = own + np.where(first[:, None], 0, before)
                        found[:, i] = _largest(own)
                    continue
                if isinstance(function, Rate):
                    self._remembered[name] = own
                    own = np.abs(own - np.where(first[:, None], own, before))
                found[:, i] = np.maximum(found[:, i], _largest(own))
        return found


def _largest(values: Array) -> Array:
    found = values[:, 0] if values.shape[1] == 1 else values.max(1)
    return np.where(np.isnan(found), math.inf, found)
