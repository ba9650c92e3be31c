"""Limits on chances that plain draws cannot see: trained on steered draws, and tested on new ones.

Now and then, subset simulation and a wider law find the tail of the point that the search has come
to. The last few tails are kept together, so that the search cannot mend one region of failure at
the price of another. Each scenario is weighed by all the draws that might have given it (Veach and
Guibas, 1995).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._engines.tails import Tail, WithTails
from ..._problem.limits import Limit
from ..._problem.outputs import columns
from ..._problem.sample import Sample
from ..._problem.scenarios import Tree, count, joined, take
from ..._result import Estimate
from ..._risk.measures import VaR, tail_mass
from ..._risk.subset import LENGTH, Outputs, Subsets, tail_risk
from ..._risk.widened import Widened, likelihoods, width_of
from ..._scenarios.steered import Steered
from ..._storage import Storable
from ..._tensors import Array, host
from ..context import Context

# So many tails are kept, each with this many scenarios from each of its last few levels.
_ROUNDS, _ROWS, _LEVELS = 8, 30, 3
# A level has the first number of chains for training. For a test it has one between the others.
_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 50, 200, 2000
# A tail has this many draws from the wider law. A test needs no others if they are worth the second
# number of plain draws in the tail.
_WIDE_DRAWS, _WORTH = 2000, 20
# In training, a VaR is averaged over the chances within this factor of its own.
_BAND, _EXACT = 2.5, 1 + 1e-9
# A new tail is due when the work has grown by this many times its price, and by this share:
# without a budget, and with one.
_PRICES, _GROWTH = 2, (0.3, 0.03)
# An ended run goes on, at most so often, if a new tail shows this many times the chance.
_MOST_REOPENINGS, _SURPRISE = 30, 1.5
# A safe point aims at the chance over this, and at each further try over this again.
_SAFER = 4
_FLAT = (
    "That output is flat, so draws cannot be steered towards its limit. Limit one that rises as "
    "failure comes nearer, such as a distance."
)
_FEW = "The steered draws were too few to bound it. Give a larger budget."


@dataclass(frozen=True)
class Round(Storable):
    """Scenarios that were drawn from the tail of the point `x` `(d,)`.

    Attributes:
        normals: Their numbers `(n, m)`.
        outputs: Theirs `(n,)` when they were drawn.
        floors, densities: For each level `(L,)`, what its outputs were over, and its number of
            scenarios over its chance.
        wide: The least and the most output of those from the wider law, and how many draws they
            stand for.
    """

    x: Tensor
    normals: Array
    outputs: Array
    floors: Array
    densities: Array
    wide: tuple[float, float, float]

    def density(self, outputs: Array, likelihoods: Array) -> Array:
        """How many times likelier `(n,)` it was to draw some scenarios than one plain draw is.

        Args:
            outputs, likelihoods: Theirs `(n,)` at `x`, and under the wider law.
        """
        low, high, draws = self.wide
        levels = ((outputs[:, None] > self.floors) | np.isneginf(self.floors)) @ self.densities
        return levels + np.where((low <= outputs) & (outputs <= high), draws * likelihoods, 0)


@dataclass(frozen=True)
class Rounds(Storable):
    """The tails that are `kept` for one limit.

    Attributes:
        densities: That of each round `(R, n)`, at the scenarios of all.
        offset: As in `Tail`.
    """

    kept: list[Round]
    densities: Array
    offset: float


class Renewals(Storable):
    """The `rounds` of each rare limit by its row, and the `work` by when they were last renewed."""

    rounds: dict[int, Rounds]
    work: float
    reopenings: int

    def __init__(self) -> None:
        self.rounds, self.work, self.reopenings = {}, -math.inf, 0

    def renewed(self, row: int, rounds: Rounds, work: float) -> None:
        """That limit has had a new tail."""
        self.rounds, self.work = {**self.rounds, row: rounds}, work

    def reopens(self) -> bool:
        """Whether a run that has ended may go on once more."""
        self.reopenings += 1
        return self.reopenings <= _MOST_REOPENINGS


class Rare:
    """The rare limits of a search."""

    def __init__(self, context: Context, evaluator: WithTails, sampler: Steered) -> None:
        limits = context.problem.limits
        assert limits is not None
        self._context, self._evaluator, self._sampler = context, evaluator, sampler
        self._limits = {row: (limit, limits.columns[row]) for row, limit in limits.rare.items()}
        self.renewals, self._seconds = Renewals(), 1e-3

    def due(self, times: float = 1) -> bool:
        """Whether it is time for new tails, so many times over."""
        since = self._context.budget.work - self.renewals.work
        levels = sum(_levels(limit) for limit, _ in self._limits.values())
        price = self._context.profile.price(levels * LENGTH * _CHAINS, levels * LENGTH)
        growth = _GROWTH[self._context.budget.limited] * self._context.budget.work
        return since >= times * max(_PRICES * price, growth)

    def evaluations(self, chains: int = _CHAINS) -> int:
        """About those of a test that has so many chains."""
        return sum((_levels(limit) + 1) * LENGTH * chains for limit, _ in self._limits.values())

    def chains(self, evaluations: float, seconds: float) -> int:
        """Those that a test has, if it may take so many evaluations and so long."""
        most = min(evaluations / self.evaluations(1), _CHAINS * seconds / self._seconds)
        return int(min(max(most, _FEWEST_CHAINS), _MOST_CHAINS))

    def resume(self, renewals: Renewals) -> None:
        """Go on with stored tails."""
        self.renewals = renewals
        for row, rounds in renewals.rounds.items():
            normals = np.concatenate([each.normals for each in rounds.kept])
            self._put(row, rounds, self._sampler.scenarios(normals))

    def renew(self, x: Tensor) -> bool:
        """Add the tails of `(d,)`. Says whether one is clearly worse than was thought."""
        clock, surprised = self._context.budget.clock, False
        began = clock.seconds
        found = {row: self._with_new_tail(row, x) for row in self._limits}
        self._seconds = max(clock.seconds - began, 1e-3)
        # Only now, since the budget may cut that short, and every point must then stay as scored.
        for row, (rounds, scenarios, before, outputs) in found.items():
            self.renewals.renewed(row, rounds, self._context.budget.work)
            tail = self._put(row, rounds, scenarios)
            surprised |= not tail.risk(outputs, _SURPRISE) <= before
        return surprised

    def confirms(self, x: Tensor) -> bool:
        """Whether PyTorch agrees with compiled outputs at `(d,)` on the tails, or takes over."""
        return self._evaluator.confirms(x)

    def margins(self, x: Tensor, tries: int) -> dict[int, float]:
        """For each row, what a point near `(d,)` must have to spare, to be sure of a test."""
        found = {}
        for row, (_, i) in self._limits.items():
            if tail := self._evaluator.tails[i]:
                outputs = self._outputs(x[None], tail.sample, i)[0]
                with np.errstate(invalid="ignore"):
                    gap = tail.risk(outputs, 1 / _SAFER) - tail.risk(outputs)
                found[row] = float(np.nan_to_num(gap, posinf=0)) * (1 + tries) ** 2
        return found

    def bounded(self, row: int, x: Tensor, chains: int, error: float) -> Estimate:
        """That row's risk at `(d,)` on new draws, with a `high` that is wrong with that chance."""
        limit, i = self._limits[row]
        mass, band = tail_mass(limit.risk), _EXACT if type(limit.risk) is VaR else None

        def estimate(run: Subsets | Widened) -> Estimate:
            outputs, chances = run.tail()
            factors = run.factors(float(tail_risk(outputs, chances, mass, _EXACT)), error)
            value = float(tail_risk(outputs, chances, mass, band))
            if factors[1] == math.inf:
                return Estimate(value, -math.inf, math.inf, _FLAT if np.ptp(outputs) == 0 else _FEW)
            low, high = (float(tail_risk(outputs, chances * f, mass, band)) for f in factors)
            return Estimate(value, low, high)

        other = None
        if (wide := self._widened(x, i)) and len(wide.draw(_levels(limit) * LENGTH * chains // 2)):
            if wide.worth(float(tail_risk(*wide.tail(), mass, _EXACT))) >= _WORTH:
                return estimate(wide)
            other = estimate(wide)
        found = estimate(self._run(x, i, chains // 2 if other else chains, 2 * mass, 0))
        return (
            other if other and (other.low > found.high or found.note) and not other.note else found
        )

    def _with_new_tail(self, row: int, x: Tensor) -> tuple[Rounds, Tree, float, Tensor]:
        """Its rounds and their scenarios, the risk at `(d,)` before, and its outputs on those."""
        (limit, i), old = self._limits[row], self.renewals.rounds.get(row)
        mass, tail = tail_mass(limit.risk), self._evaluator.tails[i]
        run = self._run(x, i, _CHAINS, mass * 3, _ROWS)
        levels, (normals, wide, draws) = run.levels[-_LEVELS:], self._wide_tail(x, i, mass)
        new = Round(
            x,
            np.concatenate([*(level.normals[-_ROWS:] for level in levels), normals]),
            np.concatenate([*(level.outputs[-_ROWS:] for level in levels), wide]),
            np.array([level.floor for level in levels]),
            np.array([_ROWS / level.chance for level in levels]),
            draws,
        )
        scenarios, own = self._sampler.scenarios(new.normals), self._likelihoods([new])
        kept, densities = [new], new.density(new.outputs, own)[None]
        outputs, before = torch.from_numpy(new.outputs), -math.inf
        if old and tail:
            known = self._outputs(x[None], tail.sample, i)[0]
            kept, before = [*old.kept[1 - _ROUNDS :], new], float(tail.risk(known))
            rows = slice(-sum(len(each.outputs) for each in kept[:-1]), None)
            points = torch.stack([each.x for each in kept[:-1]])
            theirs = host(self._outputs(points, self._sample(scenarios, 0), i))
            earlier = np.stack(
                [each.density(y, own) for each, y in zip(kept, theirs, strict=False)]
            )
            outputs = torch.cat([known[rows].to(outputs), outputs])
            densities = np.vstack(
                [
                    np.hstack([old.densities[1 - _ROUNDS :, rows], earlier]),
                    new.density(host(outputs), self._likelihoods(kept)),
                ]
            )
            scenarios = joined([take(tail.sample.local, rows), scenarios])
        rounds = Rounds(kept, densities, 0.0)
        if self._context.profile.noisy:
            # Its tail is partly that of the cost's own noise, which the scenarios do not hold.
            tail = self._tail(limit, rounds, scenarios)
            outputs = self._outputs(x[None], tail.sample, i)[0]
            with np.errstate(invalid="ignore"):
                gap = tail_risk(*run.tail(), mass, tail.band) - tail.risk(outputs)
            rounds = Rounds(kept, densities, float(np.nan_to_num(gap, posinf=0, neginf=0)))
        return rounds, scenarios, before, outputs

    def _wide_tail(
        self, x: Tensor, i: int, mass: float
    ) -> tuple[Array, Array, tuple[float, float, float]]:
        """The numbers and outputs of some draws from the wider law, and a `Round`'s `wide`."""
        if (wide := self._widened(x, i)) is None or not len(normals := wide.draw(_WIDE_DRAWS)):
            return np.empty((0, len(self._sampler.seeds)), np.float32), np.empty(0), (0, 0, 0)
        low, high = (float(tail_risk(*wide.tail(), f * mass, _EXACT)) for f in (LENGTH, 1 / LENGTH))
        (rows,) = np.nonzero((low <= wide.outputs) & (wide.outputs <= high))
        kept = rows[: 2 * _ROWS]
        return (
            normals[kept],
            wide.outputs[kept],
            (low, high, _WIDE_DRAWS * len(kept) / max(len(rows), 1)),
        )

    def _likelihoods(self, rounds: list[Round]) -> Array:
        normals, seeds = np.concatenate([each.normals for each in rounds]), self._sampler.seeds
        return likelihoods(normals, seeds, width_of(seeds) or 1)

    def _put(self, row: int, rounds: Rounds, scenarios: Tree) -> Tail:
        limit, i = self._limits[row]
        self._evaluator.put(i, tail := self._tail(limit, rounds, scenarios))
        return tail

    def _tail(self, limit: Limit, rounds: Rounds, scenarios: Tree) -> Tail:
        band, chances = _BAND if type(limit.risk) is VaR else None, 1 / rounds.densities.sum(0)
        return Tail(self._sample(scenarios, 0), chances, tail_mass(limit.risk), band, rounds.offset)

    def _run(self, x: Tensor, i: int, chains: int, deepest: float, kept: int) -> Subsets:
        """Subset simulation of column `i` at `(d,)`, until a level has at most that chance."""
        sampler, (outputs, rng) = self._sampler, self._function(x, i)
        normals = sampler.draw(LENGTH * chains, rng)
        run = Subsets(outputs, normals, outputs(normals), sampler.seeds, rng, kept)
        # Ties make levels that gain little.
        for _ in range(2 * math.ceil(-math.log(deepest, LENGTH))):
            late = self._context.scenarios.unseen.late()
            if late or run.levels[-1].chance <= deepest or not run.climb(chains):
                break
        return run

    def _widened(self, x: Tensor, i: int) -> Widened | None:
        seeds, (outputs, rng) = self._sampler.seeds, self._function(x, i)
        return Widened(outputs, seeds, width, rng) if (width := width_of(seeds)) else None

    def _function(self, x: Tensor, i: int) -> tuple[Outputs, np.random.Generator]:
        """Column `i` at `(d,)` as a function of normal numbers, and a generator to go with it."""
        rng = np.random.default_rng(self._context.random.seed())

        def outputs(normals: Array) -> Array:
            sample = self._sample(self._sampler.scenarios(normals), int(rng.integers(2**31)))
            return host(self._outputs(x[None], sample, i)[0].double())

        return outputs, rng

    def _sample(self, scenarios: Tree, noise: int) -> Sample:
        own = self._context.problem.training
        return replace(own, local=scenarios, size=count(scenarios), weights=None, noise=noise)

    def _outputs(self, x: Tensor, sample: Sample, i: int) -> Tensor:
        return columns(self._context.objective.own_costs(x, sample), i)


def _levels(limit: Limit) -> int:
    return math.ceil(-math.log(2 * tail_mass(limit.risk), LENGTH))
