"""The costs that an interval is made from, with what its checks need to know of them."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._tensors import Array, host
from . import ties
from .approximate import effective_size, influence
from .heavy import is_heavy
from .measures import Entropic, MeanCVaR, RiskMeasure, VaR, apply_risk
from .ranged import tail_of
from .serial import design_effect, is_sorted
from .tails import quantile

# A tail shows few bursts, so its memory is also measured on one that is so many times wider. That
# holds at least the first of these shares of the rows, and at most the second.
_WIDER = 3
_NARROWEST = 0.05
_WIDEST = 0.5
# So many rows are enough to find a quantile roughly.
_FOR_A_LEVEL = 1000


class Observed:
    """Those `(K, N)` of one module, or of two whose risks are subtracted, on the same scenarios.

    Attributes:
        costs, weights: Without the scenarios of weight zero, as are all the arrays here.
        rows: The costs as an array in float64.
        values, value: Each module's risk, and the first's less any second's.
        size: How many equally likely scenarios they are worth, if they are independent.
    """

    def __init__(self, risk: RiskMeasure, costs: Tensor, weights: Tensor | None) -> None:
        self.values = [float(apply_risk(risk, row, weights)) for row in costs]
        self.value = self.values[0] - sum(self.values[1:])
        self._kept = slice(None) if weights is None else host(weights > 0)
        if weights is not None:
            costs, weights = costs[:, weights > 0].cpu(), weights[weights > 0].cpu()
        self.risk, self.costs, self.weights, self.paired = (
            risk,
            costs.cpu(),
            weights,
            len(costs) > 1,
        )
        self.rows, self.size = host(self.costs.double()), effective_size(costs.shape[1], weights)

    @cached_property
    def chances(self) -> Array:
        """The scenarios' probabilities `(N,)`."""
        n = self.rows.shape[1]
        weights = np.ones(n) if self.weights is None else host(self.weights.double())
        return weights / weights.sum()

    @cached_property
    def levels(self) -> list[float]:
        """For each module, the VaR where the risk's tail starts."""
        if type(self.risk) is VaR or not tail_of(self.risk)[1]:
            return self.values
        alpha = tail_of(self.risk)[0]
        return [float(quantile(row, self.weights, alpha)) for row in self.costs]

    def terms_of(self, costs: Array) -> Array:
        """Terms `(n,)` whose mean errs as `value` does, for any costs `(K, n)`."""
        each = self._each_terms(costs)
        if not self.paired:
            return each[0]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(each[0] - each[1], posinf=np.inf, neginf=-np.inf)

    @cached_property
    def terms(self) -> Array:
        """Those `(N,)` of its own costs."""
        return self.terms_of(self.rows)

    @cached_property
    def pulls(self) -> Array:
        """What each scenario `(N,)` adds to the error of `value`."""
        return self._pulls(self.terms)

    @cached_property
    def tail(self) -> float:
        """How many scenarios decide the risk."""
        if not isinstance(self.risk, Entropic):
            return self.size * (1 - tail_of(self.risk)[0] if tail_of(self.risk)[1] else 1)
        tilted = (1 + self.risk.theta * self._each_terms(self.rows)[0]) * self.chances
        return float(tilted.sum() ** 2 / (tilted @ tilted))

    def reach(self, sign: int) -> float:
        """How far the costs go beyond their median, up or down by the sign, in the terms' units."""
        alpha, share = tail_of(self.risk)
        values = sign * (self._differences if share else self.terms)
        middle = np.sort(_few(values))[len(_few(values)) // 2]
        return float(values.max() - middle) * (1 - share + share / (1 - alpha))

    def design_effect(self, confidence: float, outputs: Tensor | None = None) -> float:
        """How many rows are worth one independent row, by their order.

        Args:
            outputs: Others `(N,)` to judge the order by, such as those that an event is cut from.
        """
        rows = self.rows if outputs is None else host(outputs.cpu().double())[None, self._kept]
        if all(map(is_sorted, rows)):
            return 1.0
        mass = self.risk.tail_mass() if outputs is None else float(self.chances @ self.rows[0])
        # What two modules share cancels in a mean, however slowly it changes.
        rows = self._differences[None] if self.paired and mass == 1 else rows
        mass, series = min(max(_WIDER * mass, _NARROWEST), _WIDEST), [self.pulls]
        for row in rows:
            few = np.sort(_few(row))
            series.append((row > few[int((1 - mass) * (len(few) - 1))]).astype(float))
        return design_effect(series, list(rows) if mass < _WIDEST else [], confidence)

    def heavy_sides(self) -> tuple[bool, bool]:
        """Whether the terms have a heavy lower tail, and a heavy upper one."""
        risk = self.risk
        # What CVaR leaves out cannot matter to it, and the entropic risk's terms are positive.
        mixed = isinstance(risk, MeanCVaR) and risk.weight < 1
        lower = mixed or (risk.tail_mass() == 1 and not isinstance(risk, Entropic))

        def sides(terms: Array, lower: bool) -> tuple[bool, bool]:
            terms = terms if self.weights is None else self._pulls(terms)
            terms = terms[np.isfinite(terms)]
            return lower and is_heavy(-terms), is_heavy(terms)

        rows = self._each_terms(self.rows) if isinstance(risk, Entropic) else self.rows
        own = [sides(row, lower) for row in rows]
        # A difference has a long tail where the two seldom part, which is no heavy one.
        return sides(self.terms, True) if self.paired and any(map(any, own)) else own[0]

    def all_tie(self) -> bool:
        """Whether nearly all the costs are one, or all the differences."""
        if ties.nearly_all_tie(self._differences, self._slack):
            return True
        if not (self.paired and tail_of(self.risk)[1] == 1):
            return False
        # Two modules may differ only where a CVaR does not look.
        tail = (self.rows >= np.array(self.levels)[:, None]).any(0)
        return ties.nearly_all_tie(self._differences[tail], self._slack[tail])

    def tails_tie(self) -> list[bool]:
        """For each module, whether nearly all the costs in its CVaR's tail are one."""
        alpha, share = tail_of(self.risk)
        tail = (1 - alpha) * self.rows.shape[1]
        pairs = zip(self.rows, self.levels, strict=True)
        return [share > 0 and ties.tail_ties(row, self._slack, at, tail) for row, at in pairs]

    def has_few_levels(self) -> bool:
        """Whether the costs, or their differences, take only two or three values."""
        return ties.has_few_levels(self._differences, self._slack)

    @cached_property
    def rounding(self) -> float:
        """How far rounding may have moved `value`."""
        return float(self._slack.mean())

    @cached_property
    def _differences(self) -> Array:
        return self.rows[0] - self.rows[1] if self.paired else self.rows[0]

    @cached_property
    def _slack(self) -> Array:
        return ties.rounding(self.rows, torch.finfo(self.costs.dtype).eps)

    def _each_terms(self, costs: Array) -> list[Array]:
        if type(self.risk) is VaR:
            return [(row > at).astype(float) for row, at in zip(costs, self.values, strict=True)]
        each = zip(costs, self.values, self.levels, strict=True)
        return [influence(self.risk, value, level)(row) for row, value, level in each]

    def _pulls(self, terms: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self.chances * (terms - self.chances @ terms)


def _few(values: Array) -> Array:
    return values[:: max(len(values) // _FOR_A_LEVEL, 1)]
