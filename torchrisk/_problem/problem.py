"""What a stage works on: a box, scenarios, a way to evaluate, and the best point so far."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._storage import Storable
from .._tensors import Array, wide
from . import scenarios as forms
from .batching import Batched
from .compiled import Compiled
from .evaluator import Evaluator
from .ranks import Ranks
from .sample import Sample, Shuffle
from .variables import Variables

_PREVIEW_SIZE = 2048


@dataclass(frozen=True)
class Point(Storable):
    """A candidate `(d,)` with its exact risk and its costs `(N,)` on all the scenarios."""

    x: Tensor
    value: float
    costs: Tensor


class Problem(Evaluator):
    """A cost module, its box and its scenarios. Nothing is evaluated until `prepare`.

    Attributes:
        all: The training scenarios under the requested risk.
        start: The starting point, projected into the box.
        best: The lowest point scored on `all`. Its value never rises.
        first: The risk at the start.
        generator: The one source of a search's random choices.
    """

    best: Point
    first: float

    def __init__(
        self,
        cost: nn.Module,
        variables: Variables,
        sample: Sample,
        *,
        bounds: Any,
        seed: int,
        ranks: Ranks,
        chunk_size: int | None = None,
        compile: bool = False,
    ) -> None:
        device = variables.parameters[0].device
        batched = (Compiled if compile else Batched)(cost, variables, seed, device)
        super().__init__(batched, ranks, chunk_size)
        self.variables, self.all = variables, sample
        self.box = variables.box(bounds)
        self.start = self.box.project(ranks.gather(variables.read().cpu())[0].to(self.box.low))
        self.eps = torch.finfo(self.start.dtype).eps
        self.generator = torch.Generator().manual_seed(seed)
        self._unseen: list[int] = []

    def prepare(self) -> None:
        """Run the cost on a few scenarios, to check its output and to size the chunks."""
        seen = self.survey(self.start, self.all).seen
        unseen = [i for i, p in enumerate(self.variables.parameters) if id(p) not in seen]
        self._unseen = self.ranks.gather(unseen)[0]

    def warm_up(self) -> None:
        """Make each kind of pass once, so that no later one is held up by checks or compiling."""
        self.measure(self.start)
        self.gradient(self.start, self.all)
        self.costs(self.start.repeat(3, 1), self.all)

    def renew(self, sample: Sample, starts: Tensor) -> None:
        """Take other scenarios and the best of `(K, d)` starts. The survey still holds."""
        starts = self.box.project(starts)
        lowest = int(self.values(starts, sample).argmin()) if len(starts) > 1 else 0
        self.all, self.start = sample, starts[lowest]
        self.evaluations, self.work = 0, 0.0
        self.saw_finite, self.abyss = False, None

    def begin(self) -> None:
        """Score the start, which becomes the best point."""
        self.best = self.measure(self.start)
        self.first = self.best.value

    def measure(self, x: Tensor, sample: Sample | None = None) -> Point:
        """The exact risk at `x`, from a plain call of the module, on `all` by default."""
        sample = sample or self.all
        costs = self.costs(x[None], sample)
        return Point(x, float(self.risks(costs, sample)[0]), costs[0])

    def offer(self, point: Point) -> None:
        """Keep a point if it is the best so far."""
        if point.value < self.best.value:
            self.best = point

    def consider(self, x: Tensor) -> float:
        """The exact risk at `x`, which is kept if it is the best so far."""
        point = self.best if torch.equal(x, self.best.x) else self.measure(x)
        self.offer(point)
        return point.value

    def keep_lowest(self, x: Tensor, values: Array) -> None:
        """Of `(K, d)` candidates with risks `(K,)` on `all`, keep the lowest if it is the best."""
        if values.min() < self.best.value:
            # Scored again alone, so that the value is what a plain call gives, to the last bit.
            self.consider(x[int(values.argmin())].clone())

    def escaping(self, x: Tensor, value: float) -> bool:
        """Whether a point or its risk has left every scale that a real minimum has."""
        if value < -1e-3 * torch.finfo(x.dtype).max:
            return True
        return float(x.abs().max()) > 1e25 and bool((x.abs() > 1e6 * self.start.abs() + 1e25).any())

    def unbounded(self) -> bool:
        """Whether the best point has escaped, or lies beside one whose risk was minus infinity."""
        x = self.best.x
        beside = self.abyss is not None and bool(
            ((self.abyss - x).abs() <= 0.01 * (1 + x.abs())).all()
        )
        return beside or self.escaping(x, self.best.value)

    def tidy(self, point: Point) -> Point:
        """The point with the parameters that the cost does not use put back at their start."""
        x = point.x.clone()
        parts, starts = self.variables.split(x), self.variables.split(self.start)
        for i in self._unseen:
            parts[i].copy_(starts[i])
        if torch.equal(x, point.x):
            return point
        tidied = self.measure(x)
        return tidied if torch.equal(tidied.costs, point.costs) else point

    def shuffle(self, seed: int | None = None) -> Shuffle:
        """A random order of the scenarios. A `seed` gives the same one again."""
        generator = self.generator if seed is None else torch.Generator().manual_seed(seed)
        return Shuffle(self.all, generator, self.start.device)

    def preview(self) -> Sample:
        """A fixed subsample that ranks candidates cheaply. With few scenarios, it is `all`."""
        if self.all.size <= _PREVIEW_SIZE:
            return self.all
        return self.all.subset(*self.shuffle(0).prefix(_PREVIEW_SIZE), self.all.risk)

    def draw_seed(self) -> int:
        """A seed for `shuffle`."""
        return int(torch.randint(2**31, (), generator=self.generator))

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws, the same on any device."""
        return torch.randn(shape, generator=self.generator).to(self.start)

    def uniform(self, *shape: int) -> Tensor:
        """Draws from [0, 1), the same on any device."""
        return torch.rand(shape, generator=self.generator).to(self.start)

    def features(self, sample: Sample) -> Tensor:
        """All the numbers of each scenario as one row, `(n, m)`, for measuring distances."""
        rows = [
            wide(part).reshape(len(part), part.shape[1:].numel())
            for part in forms.leaves(sample.local)
        ]
        return self.ranks.join(torch.cat(rows, 1).T, sample.places).T
