"""What the calls that only measure a cost share."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ._engines.confirmation import confirmed
from ._engines.evaluator import Evaluator
from ._errors import warn
from ._problem.outputs import Name, check_output
from ._problem.problem import Problem
from ._problem.sample import Sample
from ._problem.scenarios import Tree
from ._problem.variables import Variables
from ._result import Estimate
from ._risk.intervals import ALLOWED_FOR
from ._risk.measures import RiskMeasure
from ._setup import own_modes, set_up


@dataclass(frozen=True)
class Measured:
    """A cost with its present parameters, and the scenarios that it was given."""

    problem: Problem
    evaluator: Evaluator

    def costs(self, sample: Sample | None = None) -> Tensor:
        """Those `(n,)` on its own scenarios or on others, as PyTorch has them."""
        sample = sample or self.problem.training
        return self.confirmed(sample, self.evaluator.costs(self.problem.start[None], sample)[0])

    def confirmed(self, sample: Sample, costs: Tensor) -> Tensor:
        """Those costs `(n,)`, or PyTorch's own if they came by another way and differ."""
        evaluator = self.evaluator
        if evaluator.compiled or evaluator.engine.remote or evaluator.splits(len(costs)):
            return confirmed(evaluator, self.problem.start, sample, costs)[1]
        return costs

    def sample(self, scenarios: Tree, noise: int) -> Sample:
        """Other scenarios, with that noise."""
        return self.problem.training.on(scenarios, noise)

    def told(self, found: Estimate) -> Estimate:
        """The estimate, after a warning if its note tells of an interval that cannot be had."""
        # Of rows that mix, the owner has been warned, or has asked for it by training mode.
        module = self.evaluator.module
        if found.note not in ("", *ALLOWED_FOR) and (
            module.separable or module.noisy or module.seeded_together
        ):
            warn(found.note)
        return found


@contextmanager
def measuring(
    cost: nn.Module,
    scenarios: Any,
    risk: RiskMeasure,
    *,
    weights: Any,
    n_scenarios: int,
    seed: int,
    output: str | Sequence[str],
    compile: bool,
    workers: int | Executor | None,
    more: Sequence[Name] = (),
) -> Iterator[Measured]:
    """Set a cost up for the block, and leave it as it was found. `more` are further outputs."""
    variables = Variables(cost, trained=False)
    with own_modes(keep_autocast=True):
        problem, evaluator = set_up(
            cost,
            variables,
            scenarios,
            risk,
            weights=weights,
            n_scenarios=n_scenarios,
            seed=seed,
            outputs=(check_output(output), *more),
            compile=compile,
            workers=workers,
        )
        try:
            evaluator.resize(evaluator.shareable_chunk(problem.training.size))
            yield Measured(problem, evaluator)
        finally:
            evaluator.close()
