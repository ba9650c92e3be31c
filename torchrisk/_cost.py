"""The cost as both drivers see it: values and pull-backs, with every pass charged to the budget."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ._budget import Budget
from ._engines.agreement import Agreement
from ._engines.base import PullBack
from ._engines.confirmation import confirmed
from ._engines.evaluator import Evaluator
from ._engines.profile import GRADIENT_PRICE, Profile
from ._problem.box import Box
from ._problem.sample import Sample


class Cost:
    """It hides engines, workers and ranks.

    Attributes:
        device: That of the module.
        saw_finite: Whether any cost has been finite.
    """

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        self._evaluator, self.budget, self.device = evaluator, budget, evaluator.module.device
        self.saw_finite = False

    @property
    def profile(self) -> Profile:
        """What is known of it."""
        return self._evaluator.profile

    def fading(self, horizon: float) -> AbstractContextManager[None]:
        """Gradients that are taken in the block reach back about so many steps."""
        return self._evaluator.module.fading.over(horizon)

    def blank(self, n: int) -> Tensor:
        """Zeros `(n,)`, as the costs of so many scenarios would come."""
        return torch.zeros(n, dtype=self._evaluator.module.dtype, device="cpu")

    def costs(self, x: Tensor, sample: Sample) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`."""
        return self._seen(self._charged(self._evaluator.costs, x, sample, self._evaluator.beside))

    def own_costs(self, x: Tensor, sample: Sample) -> Tensor:
        """The same as the module gives them, in the columns of rare limits too."""
        return self._charged(self._evaluator.own_costs, x, sample, 0)

    def confirms(self, x: Tensor, sample: Sample, costs: Tensor, box: Box) -> bool:
        """Whether PyTorch agrees with compiled costs `(n,)` at `(d,)`. If not, it takes over."""
        if not self._evaluator.compiled:
            return True
        found, _ = confirmed(self._evaluator, x, sample, costs, box=box, hurried=True)
        return found is not Agreement.DIFFERENT

    def pull_back_again(self, x: Tensor, sample: Sample) -> PullBack:
        """Another at `(d,)`. Where it can, it runs only the scenarios that have a weight."""

        def pull_back(weights: Tensor) -> Tensor:
            rows = weights.reshape(len(weights), -1).any(1).nonzero()[:, 0]
            if self._evaluator.profile.separable and len(rows):
                return self.differentiate(x, sample.rows(rows), weights[rows])[1](weights[rows])
            return self.differentiate(x, sample, weights)[1](weights)

        return pull_back

    def differentiate(
        self, x: Tensor, sample: Sample, weights: Tensor | None = None
    ) -> tuple[Tensor, PullBack]:
        """Costs `(n,)` at `(d,)`, and their pull-back, to be called once and before other work.

        That takes no pass of its own for any `(n,)` weights that are given here.
        """
        self.pay(sample.evaluations + self._evaluator.beside)
        costs, pull_back = self._evaluator.differentiate(x, sample, self.budget.check, weights)

        def charged(weights: Tensor) -> Tensor:
            price = self._evaluator.profile.price
            work = (GRADIENT_PRICE - 1) * price(sample.size)
            if self._evaluator.engine.skips_unweighted:
                work = min(work, GRADIENT_PRICE * price(int(weights.count_nonzero())))
            self.budget.charge(0, work)
            return pull_back(weights)

        return self._seen(costs), charged

    def _charged(
        self, costs: Callable[..., Tensor], x: Tensor, sample: Sample, more: int
    ) -> Tensor:
        evaluator, pairs = self._evaluator, len(x) * (sample.evaluations + more)
        self.budget.require(pairs)
        found = costs(x, sample, self.budget.check)
        together = evaluator.engine.batches and not evaluator.profile.opaque
        passes = (1 if together else len(x)) * (1 + bool(more) + len(sample.others))
        self.budget.charge(pairs, evaluator.profile.price(pairs, passes))
        return found

    def require(self, pairs: int) -> None:
        """End the run, unless so many more may be evaluated."""
        self.budget.require(pairs)

    def pay(self, pairs: int, factor: int = 1, passes: int = 1) -> None:
        """Charge for so many in all, in passes that take that multiple of the work."""
        self.budget.require(pairs)
        self.budget.charge(pairs, factor * self._evaluator.profile.price(pairs, passes))

    def _seen(self, costs: Tensor) -> Tensor:
        if not self.saw_finite:
            self.saw_finite = bool(costs.isfinite().any())
        return costs
