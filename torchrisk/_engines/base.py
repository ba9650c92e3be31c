"""The interface of an engine."""

import abc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.scenarios import Tree, tree_map
from .module import CostModule

# Maps weights `(n,)` to the gradient `(d,)` of `weights @ costs`.
PullBack = Callable[[Tensor], Tensor]
# Called before each piece of work. It raises once the time is up.
Check = Callable[[], None]


# Timed on ten simulators, the fixed price was a third to a half of the survey's estimate. The
# search's own work around a pass adds about as much as so many operations.
_MEASURED_SHARE, _OWN_OPERATIONS = 1 / 3, 10


def no_check() -> None:
    """A `Check` for work that nothing may cut short."""


class Job(NamedTuple):
    """The arguments of `Engine.costs` for one chunk."""

    x: Tensor
    scenarios: Tree
    noise: int


class Engine(abc.ABC):
    """Runs a surveyed module on one chunk of candidates and scenarios.

    An engine defines `costs` and `differentiate`, and the rest only where it has a faster way.
    Equal `noise` gives a cost that draws random numbers the same ones, for every candidate.
    """

    # How many chunks it works on at a time.
    processes = 1
    # Whether it runs the cost outside this process.
    remote = False
    # The fixed price of a pass in scenarios, where timings cannot show it.
    known_overhead: float | None = None
    # Whether it looks at the clock within a chunk, so that the size of one does not matter.
    interruptible = False
    # How many scenarios it runs side by side, however slow they are.
    side_by_side = 1
    # How many passes it has made by other means than PyTorch's own, and the seconds that the last
    # check of those took.
    passes, checking = 0, 0.0

    def __init__(self, module: CostModule) -> None:
        self.module = module

    @property
    def name(self) -> str:
        """What `Result.engine` says."""
        return "eager"

    @property
    def steps(self) -> int:
        """The environment steps of a run of `Episodes`, its earlier parts included."""
        return 0

    @property
    def fades(self) -> int:
        """The steps of a pass over which its gradient can be faded, or 0."""
        return self.module.marked

    @property
    def overhead(self) -> float:
        """The fixed price of a pass, as the number of pairs that take as long."""
        survey = self.module.survey
        share = _MEASURED_SHARE + _OWN_OPERATIONS / survey.operations
        return survey.overhead * survey.seen_share * share

    @property
    def chunk_size(self) -> int:
        """The most candidate-scenario pairs for one pass."""
        return self.module.survey.chunk_size

    @property
    def block(self) -> int:
        """Fewer scenarios than this cost as much as this many."""
        return 1

    @property
    def batches(self) -> bool:
        """Whether several candidates share one pass, and so its memory."""
        return False

    @property
    def skips_unweighted(self) -> bool:
        """Whether a pull-back runs only the scenarios that have a weight."""
        return False

    @property
    def note(self) -> str:
        """A sentence on how the cost was run, or nothing."""
        return ""

    def advice(self, seconds: float) -> str:
        """How a run that took so long could be faster, or nothing."""
        return ""

    @abc.abstractmethod
    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`."""

    @abc.abstractmethod
    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        """Costs `(n,)` at `(d,)`, and their pull-back, to be called once and before other work."""

    def prepare(self, x: Tensor, scenarios: Tree) -> None:  # noqa: B027
        """Find out now how such a chunk can be run, so that `batches` and `state` tell."""

    def run(self, jobs: list[Job], check: Check = no_check) -> list[Tensor]:
        """The `costs` of each chunk."""
        return [self.costs(*job, check) for job in jobs]

    def pull_back(self, x: Tensor, scenarios: Tree, noise: int, weights: Tensor) -> Tensor:
        """The gradient `(d,)` of `weights @ costs` at `(d,)`, where the costs are not wanted."""
        return self.differentiate(x, scenarios, noise)[1](weights)

    def costs_and_gradient(
        self, x: Tensor, scenarios: Tree, noise: int, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Costs `(n,)` at `(d,)` and the gradient `(d,)` of `weights @ costs`, from one pass.

        Where that gradient is not finite, `pull_back` may still find one.
        """
        costs, pull_back = self.differentiate(x, scenarios, noise)
        return costs, pull_back(weights)

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`, each on its own of `(K, n, ...)` scenarios."""
        rows = [self.costs(x[i : i + 1], row(scenarios, i), 0, check) for i in range(len(x))]
        return torch.cat(rows)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        """Gradients `(K, d)` of each candidate's mean cost on its own `(K, n, ...)` scenarios."""
        passes = (self.differentiate(point, row(scenarios, i)) for i, point in enumerate(x))
        return torch.stack([pull(torch.full_like(costs, 1 / len(costs))) for costs, pull in passes])

    def count(self, steps: int) -> None:  # noqa: B027
        """Take it that environments have made so many more steps, here or in a worker."""

    def refresh(self, *, thorough: bool) -> None:
        """Take up what the user's code may have changed in the cost since the last pass.

        Args:
            thorough: Whether a change that only native code can see must be noticed at once.
        """
        self.module.refresh()

    def renew(self) -> None:  # noqa: B027
        """Read the cost again, though no change to it was noticed."""

    def verify(self, x: Tensor, scenarios: Tree) -> None:  # noqa: B027
        """If it is `remote`, cease to be unless this process has the same costs at `(d,)`."""

    def give_up(self, cause: str) -> None:  # noqa: B027
        """Leave all passes to plain PyTorch from now on, and say why."""

    def checked(self, seconds: float) -> None:
        """PyTorch has taken so long to confirm its costs. `passes` starts from zero."""
        self.passes, self.checking = 0, seconds

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let the user's code have the cost for the block, and then take up any change."""
        yield
        self.refresh(thorough=False)

    def close(self) -> None:  # noqa: B027
        """Give back what it holds outside this process."""

    def state(self) -> dict[str, Any]:
        """What it has learnt that decides rounding, which a resumed run must know too."""
        return {}

    def resume(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up a stored `state`, which may be another engine's."""


def row(scenarios: Tree, i: int) -> Tree:
    """Set `i` of `(K, n, ...)` scenarios."""
    return tree_map(lambda part: part[i], scenarios)
