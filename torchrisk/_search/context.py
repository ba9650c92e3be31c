"""All that a method sees of a search."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._budget import Budget
from .._engines.profile import Profile
from .._problem.box import Box
from .._problem.point import Point, gain_scale
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._random import Draws
from .._scenarios.owner import Scenarios
from .._tensors import Array
from .incumbent import Incumbent
from .objective import Objective
from .penalty import risks_of


@dataclass(frozen=True)
class Context:
    """The scenarios, values and gradients, the best point, the budget, and random draws.

    Attributes:
        box: If given, a narrower one than the problem's.
    """

    scenarios: Scenarios
    objective: Objective
    incumbent: Incumbent
    budget: Budget
    random: Draws
    box: Box | None = None

    @property
    def problem(self) -> Problem:
        """What is being solved. Its training scenarios can change between two steps."""
        return replace(self.scenarios.problem, box=self.box) if self.box else self.scenarios.problem

    @property
    def profile(self) -> Profile:
        """What is known of the cost."""
        return self.scenarios.profile

    @property
    def scoring(self) -> float:
        """The work of scoring one point on all the training scenarios."""
        return self.profile.price(self.problem.training.size)

    def measure(self, x: Tensor, sample: Sample | None = None) -> Point:
        """The point `(d,)` scored on that sample, or else on all the training scenarios."""
        return self.incumbent.measure(x) if sample is None else self.objective.measure(x, sample)

    def offer(self, point: Point) -> None:
        """Keep a point that was scored on all the training scenarios, if it is the best so far."""
        self.incumbent.offer(point)

    def risk(self, x: Tensor, costs: Tensor, sample: Sample) -> float:
        """That of a point `(d,)` whose costs on the sample are `(n,)`, with any penalty."""
        return float(self.objective.risks(x[None], costs[None], sample)[0])

    def limited_risks(self, costs: Tensor, weights: Tensor | None) -> Array:
        """The limited risks of a point's costs `(n,)`, as the penalty measures them."""
        penalty = self.objective.penalty
        assert penalty is not None
        return risks_of(penalty.risks, penalty.limits, costs[None], weights)[0]

    def scale(self, value: float) -> float:
        """What a gain is measured against, at that risk."""
        return gain_scale(value, self.incumbent.start_value)
