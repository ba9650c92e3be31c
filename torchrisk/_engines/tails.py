"""Limits on a tail that is too rare for the training scenarios, as columns of their costs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._problem.outputs import column, columns
from .._problem.sample import Sample
from .._risk.rare.weighted import tail_risk, tail_shares
from .._tensors import Array, host, like
from .agreement import Agreement
from .base import Check, PullBack, no_check
from .confirmation import confirmed
from .evaluator import Evaluator
from .looped import Looped


@dataclass(frozen=True)
class Tail:
    """Steered scenarios, and the risk to take of an output on them.

    Attributes:
        chances: The probabilities `(n,)` that they stand for.
        mass, band: As for `tail_shares`.
    """

    sample: Sample
    chances: Array
    mass: float
    band: float | None

    def risk(self, outputs: Tensor, share: float = 1) -> Array:
        """That `(...)` of `(..., n)` outputs, for that share of its mass."""
        outputs = outputs.double()
        return tail_risk(host(outputs), self.chances, share * self.mass, self.band)


class WithTails(Evaluator):
    """Gives every scenario a candidate's `Tail` risk, in place of its own output in that column.

    So all that keeps limits can take a rare one for a limit on the mean of that column.

    Attributes:
        tails: By column. Until one is set, the highest output of each pass stands in for its risk.
    """

    def __init__(self, other: Evaluator, tails: dict[int, Tail | None]) -> None:
        super().__init__(other.engine, other.ranks, other._given_chunk, other.unused)
        self.tails, self._other = tails, other

    @cached_property
    def _looped(self) -> Evaluator:
        return _Plain(self)

    @property
    def beside(self) -> int:
        return sum(tail.sample.size for tail in self.tails.values() if tail)

    def put(self, i: int, tail: Tail | None) -> None:
        """Take that for column `i` from now on."""
        self.tails[i] = tail

    def confirms(self, x: Tensor) -> bool:
        """Whether PyTorch agrees with compiled outputs at `(d,)` on the tails, or takes over."""
        for tail in filter(None, self.tails.values() if self.compiled else ()):
            costs = self._other.costs(x[None], tail.sample)[0]
            if (
                confirmed(self._other, x, tail.sample, costs, hurried=True)[0]
                is Agreement.DIFFERENT
            ):
                return False
        return True

    def costs(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        return self._filled(self.own_costs(x, sample, check), self._outputs(x, check))

    def differentiate(
        self, x: Tensor, sample: Sample, check: Check = no_check, weights: Tensor | None = None
    ) -> tuple[Tensor, PullBack]:
        outputs = self._outputs(x[None], check)
        costs, pull_back = super().differentiate(x, sample, check, weights)

        def pulled(weights: Tensor) -> Tensor:
            own, totals = weights.clone(), {i: float(weights[:, i].sum()) for i in outputs}
            own[:, list(self.tails)] = 0
            gradient = pull_back(own) if own.any() else torch.zeros_like(x)
            for i, total in totals.items():
                if total and (tail := self.tails[i]):
                    shares = tail_shares(host(outputs[i][0]), tail.chances, tail.mass, tail.band)
                    slopes = weights.new_zeros(tail.sample.size, weights.shape[1])
                    column(slopes, i).copy_(like(total * shares, slopes))
                    gradient = gradient + self._pull_back(x, tail.sample, check, None, slopes)
            return gradient

        return self._filled(costs[None], outputs)[0], pulled

    def _outputs(self, x: Tensor, check: Check) -> dict[int, Tensor]:
        """Those `(K, n)` of `(K, d)` candidates on each tail."""
        tails = ((i, tail) for i, tail in self.tails.items() if tail)
        return {i: columns(self.own_costs(x, tail.sample, check), i) for i, tail in tails}

    def _filled(self, costs: Tensor, outputs: dict[int, Tensor]) -> Tensor:
        costs = costs.clone()
        for i, tail in self.tails.items():
            own = columns(costs, i)
            own[:] = (like(tail.risk(outputs[i]), own) if tail else own.amax(1))[:, None]
        return costs


class _Plain(Evaluator):
    """PyTorch's costs beside the compiled risks of the tails, whose rounding is no cost's own."""

    def __init__(self, compiled: WithTails) -> None:
        super().__init__(Looped(compiled.module), compiled.ranks, compiled.chunk_size)
        self._compiled = compiled

    def costs(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        compiled = self._compiled
        return compiled._filled(self.own_costs(x, sample, check), compiled._outputs(x, check))
