"""What the training loop expects of a learner, and all that a learner sees."""

import abc
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from .._cost import Cost
from .._engines.episodes.explorer import Explorer
from .._engines.episodes.policy import Policy
from .._errors import check_count
from .._problem.box import Box
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._random import Draws
from .._scenarios.stream import Stream
from .._stage import Outcome, Stage
from .._storage import Storable
from .._tensors import Array
from .goal import Goal


@dataclass(frozen=True)
class Task:
    """The cost, its minibatches, and random draws.

    Attributes:
        episodes: For `Episodes` or a `Rollout`, runs its episodes under exploration noise.
        lanes: How many usual minibatches can run side by side.
        evaluations: The most that the whole run may make.
    """

    cost: Cost
    stream: Stream
    random: Draws
    episodes: Explorer | None
    lanes: int
    evaluations: float

    @property
    def problem(self) -> Problem:
        """As it was given. Its vectors are on the host."""
        return self.stream.problem

    @cached_property
    def policy(self) -> Policy:
        """The controller of those episodes."""
        assert self.episodes is not None
        return self.episodes.policy(self.problem.training.local)

    @cached_property
    def box(self) -> Box:
        """The bounds, on the cost's device."""
        box, device = self.problem.box, self.cost.device
        return Box(box.low.to(device), box.high.to(device))

    def confined(self, x: Tensor) -> Tensor:
        """The point nearest to `(d,)` that keeps the bounds and any linear limits."""
        problem = self.problem
        if not (problem.limits and len(problem.limits.linear)):
            return self.box.project(x)
        return problem.limits.linear.project(
            x.cpu(), problem.box, problem.box.scale(problem.start)
        ).to(x)


class Learner(Storable, abc.ABC):
    """Improves a point from minibatches. It reads no clock, and its tensors stay on the device.

    Attributes:
        x: Its present point `(d,)`.
        age: How far it is, from 0 to 1, in a run that has no budget and no `max_iterations`.
        outcome: Set if it cannot go on.
    """

    _context: Task
    x: Tensor
    age: float
    outcome: Outcome | None

    def __init__(self, task: Task, x: Tensor) -> None:
        self._context, self.x, self.age, self.outcome = task, x, 0.0, None

    @property
    def candidate(self) -> Tensor:
        """The point `(d,)` that is most worth judging."""
        return self.x

    @property
    def advice(self) -> str:
        """What the user could change so that it learns better, or nothing."""
        return ""

    @property
    def informs(self) -> bool:
        """Whether it updates the goal itself, so as to step under the newest multipliers."""
        return False

    @property
    def unfinished(self) -> int:
        """The scenarios that it has paid for and is still running. A scoring may end those."""
        return 0

    @property
    def unseen(self) -> float:
        """By how much an earlier point can seem better, on a sample that lacks a rare tail."""
        return 0.0

    @abc.abstractmethod
    def batch_size(self, goal: Goal) -> int:
        """The scenarios that it wants for its next step."""

    @abc.abstractmethod
    def step(self, batch: Sample, goal: Goal, progress: float) -> tuple[Array, dict[str, float]]:
        """Learn from a minibatch, at that share of the run.

        Returns:
            The outputs `(n, m)` that the minibatch had, and figures for TensorBoard.
        """


@dataclass(frozen=True)
class Trainer(Stage):
    """The settings of a learner."""

    max_iterations: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_iterations", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    @abc.abstractmethod
    def _learner(self, task: Task, x: Tensor) -> Learner:
        """One that starts from `(d,)`, which is on the cost's device."""
