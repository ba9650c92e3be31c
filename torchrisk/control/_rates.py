"""Rate limits as a change of variables, so that no plan that is tried can break them."""

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import to_tensor

# A change stays this many units in the last place short of its limit, whichever way it rounds.
_ROUNDING_ULPS = 2


def check_rate_limit(rate_limit: Any, n_actions: int) -> Tensor | None:
    """The limits `(nu,)`, infinite where there is none. None if there is none at all."""
    if isinstance(rate_limit, list | tuple):
        rate_limit = [math.inf if entry is None else entry for entry in rate_limit]
    rates = to_tensor("rate_limit", math.inf if rate_limit is None else rate_limit)
    rates = rates.detach().cpu().double().reshape(-1)
    if len(rates) not in (1, n_actions) or not (rates > 0).all():
        raise InputError(
            f"rate_limit must be one positive number, or {n_actions} of them with None for an "
            f"action that has no limit; got {rate_limit!r}."
        )
    return rates.expand(n_actions).clone() if rates.isfinite().any() else None


class Rates:
    """A limited action's variable says where it lies, from 0 to 1, in the range that is left.

    That range is within the rate of the action before. If the bounds are not, they prevail.

    Attributes:
        table: For each step, the bounds and whether the rate is limited: `(horizon, 3, nu)`.
    """

    def __init__(self, rates: Tensor, horizon: int, model: Tensor) -> None:
        self._limited = rates.isfinite()
        self._rates = rates.nan_to_num(posinf=0).to(model.dtype).to(model.device)
        self._slack = _ROUNDING_ULPS * torch.finfo(model.dtype).eps
        self.table = model.new_zeros((horizon, 3, len(rates)))

    def set_bounds(self, low: Tensor, high: Tensor, *, has_last: bool) -> tuple[Tensor, Tensor]:
        """Take the actions' bounds `(horizon, nu)`, and give those of the variables."""
        limited = self._limited.repeat(len(low), 1)
        limited[0] &= has_last
        self.table.copy_(torch.stack([low, high, limited.to(low)], 1))
        return low.masked_fill(limited, 0), high.masked_fill(limited, 1)

    def action(self, variables: Tensor, before: Tensor, row: Tensor) -> Tensor:
        """The actions `(..., nu)` of one step, which has that row of the table."""
        low, high = self._range(before, row)
        return torch.where(row[2] > 0, low.lerp(high, variables), variables)

    def actions(self, variables: Tensor, last: Tensor) -> Tensor:
        """The plan `(horizon, nu)` that the variables stand for, after the `last` action."""
        plan = [last]
        for own, row in zip(variables, self.table, strict=True):
            plan.append(self.action(own, plan[-1], row))
        return torch.stack(plan[1:])

    def variables(self, plans: Tensor, last: Tensor) -> Tensor:
        """Those `(K, horizon, nu)` that follow the plans as closely as the rates allow."""
        before, found = last, []
        for wanted, row in zip(plans.unbind(1), self.table, strict=True):
            low, high = self._range(before, row)
            before = torch.where(row[2] > 0, wanted.clamp(low, high), wanted.clamp(row[0], row[1]))
            place = ((before - low) / (high - low)).nan_to_num(0.5)
            found.append(torch.where(row[2] > 0, place, before))
        return torch.stack(found, 1)

    def _range(self, before: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        reach = (self._rates - self._slack * (before.detach().abs() + self._rates)).relu()
        low, high = before - reach, before + reach
        return low.maximum(row[0]).minimum(row[1]), high.minimum(row[1]).maximum(row[0])
