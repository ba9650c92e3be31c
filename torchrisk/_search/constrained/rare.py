"""Limits on chances that plain draws cannot see: trained on steered draws, and tested on new ones.

Now and then, the estimator finds the tail of the point that the search has come to, with all its
causes. The last few tails are kept together, so that the search cannot mend one cause at the price
of another. Each scenario is weighed by all the draws that might have given it (Veach and Guibas,
1995).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._budget import Budget
from ..._engines.steering.calls import Unsteerable
from ..._engines.tails import Tail, WithTails
from ..._problem.limits import Limit
from ..._problem.outputs import columns
from ..._problem.sample import Sample
from ..._problem.scenarios import Tree, joined, take
from ..._result import UNKNOWN, Estimate
from ..._risk.bounds import bounded
from ..._risk.measures import Expectation, VaR
from ..._risk.rare.estimator import again, of_a_chance
from ..._risk.rare.found import Found
from ..._risk.rare.outputs import Outputs
from ..._risk.rare.proposal import Proposal
from ..._risk.rare.weighted import Weighted
from ..._scenarios.steered import Steered
from ..._storage import Storable
from ..._tensors import Array, host
from ..context import Context

# So many tails are kept. Each has this many scenarios from beyond each of these multiples of the
# limit's chance.
_ROUNDS = 8
_ROWS = 40
_MULTIPLES = (100, 10, 1.5)
_DIRECT = 80
# The evaluations and about the passes that find a tail for training: by a search for its causes,
# and from those that are known. Every so many tails have a search in any case.
_SEARCH = 20_000, 200
_RERUN = 4000, 2
_SEARCH_EVERY = 6
# The least and the most evaluations of a search for a test, and the share of those for a rerun.
_LEAST_TESTING = 20_000
_MOST_TESTING = 100_000
_RERUN_SHARE = 0.2
# A test may take as much as so many searches. A candidate alone has one that is so many times as
# large, since a network's tail has many causes, and a small search often cannot bound it.
_SEARCHES = 5
_ALONE = 3
# In training, a VaR is averaged over the chances within this factor of its own.
_BAND = 1.4
# A new tail is due when the search has spent its price again, and has grown by this share:
# without a budget, and with one.
_GROWTH = 0.3, 0.03
# An ended run goes on, at most so often, if a new tail shows this many times the chance.
_MOST_REOPENINGS, _SURPRISE = 30, 1.5
# A safe point aims at the chance over this, and at each further try over this again.
_SAFER = 3
# A minibatch has so many scenarios near those of the tails, with this correlation. It lowers the
# mean of this worst share of them. So many more show how that stands to the limited risk.
_NEAR = 96
_CORRELATION = 0.95
_WORST = 1 / 3
_CALIBRATING = 384
# Until the next tail, that mean has to fall by at most this share of their spread.
_MOST_ASKED = 0.5
_LATE = "It has no bound, since the time ran out. Give a larger time_limit."


@dataclass(frozen=True)
class Round(Storable):
    """Scenarios that were drawn from the tail of the point `x` `(d,)`.

    Attributes:
        normals: Their numbers `(n, m)`.
        outputs: Theirs `(n,)` when they were drawn.
        floors, densities: For each level `(L,)`, what its outputs were over, and its number of
            scenarios over its chance.
        proposal: If outputs tie, as true or false does, they do not show which scenarios nearly
            fail. Some are then drawn directly from this law.
    """

    _dropped = ("wide",)

    x: Tensor
    normals: Array
    outputs: Array
    floors: Array
    densities: Array
    proposal: Proposal | None = None

    @classmethod
    def of(cls, x: Tensor, found: Found, mass: float, rng: np.random.Generator) -> "Round":
        """From a tail that has that chance. The outputs of any direct draws are left as NaN."""
        draws, levels = found.draws, list[Weighted]()
        floors = np.unique([draws.floor(multiple * mass) for multiple in _MULTIPLES])
        for floor in floors:
            over = draws.over(floor) if floor > -math.inf else draws
            places = (np.arange(_ROWS) + rng.random()) / _ROWS * over.total
            rows = np.searchsorted(over.chances.cumsum()[:-1], places)
            levels.append(over.rows(rows)._replace(chances=np.full(_ROWS, over.total / _ROWS)))
        normals, outputs = Weighted.joined(levels)[:2]
        densities = np.array([_ROWS / level.total for level in levels])
        if len(floors) == len(_MULTIPLES):
            return cls(x, normals, outputs, floors, densities)
        normals = np.vstack([normals, found.proposal.draw(_DIRECT, rng)])
        outputs = np.append(outputs, np.full(_DIRECT, math.nan))
        return cls(x, normals, outputs, floors, densities, found.proposal)

    def density(self, normals: Array, outputs: Array) -> Array:
        """How many times likelier `(n,)` it was to draw scenarios with those outputs at `x`."""
        levels = ((outputs[:, None] > self.floors) | np.isneginf(self.floors)) @ self.densities
        return levels + _DIRECT / self.proposal.weights(normals) if self.proposal else levels


@dataclass(frozen=True)
class Rounds(Storable):
    """The tails that are `kept` for one limit.

    Attributes:
        densities: That of each round `(R, n)`, at the scenarios of all.
        proposal: That of the last, if it holds all the causes that were found.
    """

    _dropped = ("offset",)

    kept: list[Round]
    densities: Array
    proposal: Proposal | None = None


class Renewals(Storable):
    """The `rounds` of each rare limit by its row, and the counts at their last renewal."""

    rounds: dict[int, Rounds]
    work: float
    reopenings: int
    evaluations: int = 0
    count: int = 0

    def __init__(self) -> None:
        self.rounds, self.work, self.reopenings = {}, -math.inf, 0

    def renewed(self, row: int, rounds: Rounds, budget: Budget) -> None:
        """That limit has had a new tail."""
        self.rounds = {**self.rounds, row: rounds}
        self.work, self.evaluations = budget.work, budget.evaluations
        self.count += row == min(self.rounds)

    def reopens(self) -> bool:
        """Whether a run that has ended may go on once more."""
        self.reopenings += 1
        return self.reopenings <= _MOST_REOPENINGS


class Rare:
    """The rare limits of a search, whose `samplers` are given by their worlds."""

    def __init__(
        self, context: Context, evaluator: WithTails, samplers: Mapping[int, Steered]
    ) -> None:
        limits = context.problem.limits
        assert limits is not None
        self._context, self._evaluator, self._worlds = context, evaluator, limits.worlds
        self._samplers = {row: samplers[limits.worlds[row]] for row in limits.rare}
        self._limits = {row: (limit, limits.columns[row]) for row, limit in limits.rare.items()}
        self.renewals, self._seconds = Renewals(), 1e-3
        self._unsteered = {row: sampler.unsteered for row, sampler in self._samplers.items()}
        self._kept: dict[int, Tail] = {}
        self._surveyed: dict[int, Proposal | None] = {}

    def due(self, times: float = 1, *, slowing: bool = True) -> bool:
        """Whether it is time for new tails, so many times over. That may be ever more seldom."""
        budget, renewals = self._context.budget, self.renewals
        prices = [_SEARCH if self._searches(row) else _RERUN for row in self._limits]
        if budget.max_evaluations < math.inf:
            gap = max(sum(each for each, _ in prices), slowing * _GROWTH[True] * budget.evaluations)
            return budget.evaluations - renewals.evaluations >= times * gap
        price = sum(self._context.profile.price(*each) for each in prices)
        gap = max(price, slowing * _GROWTH[budget.limited] * budget.work)
        return budget.work - renewals.work >= times * gap

    def evaluations(self, each: int = _SEARCH[0]) -> int:
        """The most that new tails take, or a search that has so many for each limit."""
        return len(self._limits) * each

    def testing(self, evaluations: float, seconds: float, *, alone: bool) -> int:
        """Those of a search for each limit, in a test that may take so many and so long."""
        most = min(evaluations, _SEARCH[0] * seconds / self._seconds) / len(self._limits)
        return int(min(max(most / _SEARCHES, _LEAST_TESTING), _MOST_TESTING)) * _ALONE**alone

    @property
    def least_testing(self) -> int:
        """The evaluations of a test that has one candidate."""
        return self.evaluations(_ALONE * _LEAST_TESTING) + self.rows

    @property
    def rows(self) -> int:
        """The scenarios of the tails, which every pass is also run on."""
        return self._evaluator.beside

    def survey(self, ends: list[Tensor], evaluations: int) -> int:
        """Search for the causes at the ends `(d,)` of a line. Gives what each test then takes."""
        for row in self._limits:
            rounds = self.renewals.rounds.get(row)
            known, found = rounds.proposal if rounds else None, list[Proposal]()
            for x in ends if known else ():
                each = self._found(row, x, evaluations, known, search=True)
                if not (known := each.proposal if each and each.fits else None):
                    break
                found.append(known)
            self._surveyed[row] = known and known.beside(found[:-1])
        reruns = sum(map(bool, self._surveyed.values())) * (1 - _RERUN_SHARE)
        return math.ceil((len(self._limits) - reruns) * evaluations)

    def resume(self, renewals: Renewals) -> None:
        """Go on with stored tails."""
        self.renewals = renewals
        for row, rounds in renewals.rounds.items():
            self._put(row, rounds, self._samplers[row].scenarios(self._normals(row, rounds.kept)))

    def renew(self, x: Tensor) -> bool:
        """Add the tails of `(d,)`. Says whether one is clearly worse than was thought."""
        surprised = False
        found = {row: new for row in self._limits if (new := self._with_new_tail(row, x))}
        # Only now, since the budget may cut that short, and every point must then stay as scored.
        for row, (rounds, scenarios, before, outputs) in found.items():
            self.renewals.renewed(row, rounds, self._context.budget)
            tail = self._put(row, rounds, scenarios)
            surprised |= not tail.risk(outputs, _SURPRISE) <= before
        return surprised

    def use_minibatches(self) -> None:
        """Until `use_tails`, each column is from new scenarios that lie near its tails.

        A network would learn the few kept ones by heart. Before any tail, they are plain draws.
        """
        for row, (_, i) in self._limits.items():
            self._evaluator.put(i, self._near(row, _NEAR))

    def use_tails(self) -> None:
        """Each column is its limit's risk again."""
        for _, i in self._limits.values():
            self._evaluator.put(i, self._kept.get(i))

    def calibrated(self, x: Tensor, tries: int) -> dict[int, tuple[float, float]]:
        """For each row, the bound for its minibatches near `(d,)`, and their outputs' spread."""
        found = {}
        for row, (limit, i) in self._limits.items():
            near = self._near(row, _CALIBRATING)
            outputs = self._outputs(x[None], near.sample, i)[0]
            with np.errstate(invalid="ignore"):
                level = float(near.risk(outputs))
                spread = float(np.ptp(np.quantile(host(outputs), [0.1, 0.9], method="nearest")))
            risk, margin = self._with_margin(x, i, tries) if i in self._kept else (level, 0)
            # Beyond a cliff, a far higher risk takes no more than a small step to mend.
            least = np.fmin(level - _MOST_ASKED * spread, limit.at_most)
            bound = float(np.fmax(limit.at_most - risk - margin + level, least))
            found[row] = bound if math.isfinite(bound) else limit.at_most, spread
        return found

    def confirms(self, x: Tensor) -> bool:
        """Whether PyTorch agrees with compiled outputs at `(d,)` on the tails, or takes over."""
        return self._evaluator.confirms(x)

    def margins(self, x: Tensor, tries: int) -> dict[int, float]:
        """For each row, what a point near `(d,)` must have to spare, to be sure of a test."""
        rows = self.renewals.rounds
        return {row: self._with_margin(x, self._limits[row][1], tries)[1] for row in rows}

    def _with_margin(self, x: Tensor, i: int, tries: int) -> tuple[float, float]:
        tail = self._kept[i]
        outputs = self._outputs(x[None], tail.sample, i)[0]
        with np.errstate(invalid="ignore"):
            # The risk falls by this much if every chance is so many times smaller.
            gap = tail.risk(outputs) - tail.risk(outputs, _SAFER ** (1 + tries))
        return float(tail.risk(outputs)), float(np.nan_to_num(gap, posinf=0))

    def bounded(
        self, row: int, x: Tensor, evaluations: int, error: float, *, alone: bool
    ) -> tuple[Estimate, Estimate]:
        """That row's risk at `(d,)` on new draws, and the chance that its output is over the limit.

        Each `high` is wrong with the chance `error`. A candidate `alone` has had no `survey`.
        """
        limit, _ = self._limits[row]
        known = self._surveyed.get(row)
        if alone:
            known = rounds.proposal if (rounds := self.renewals.rounds.get(row)) else None
        search, found = alone or not known, None
        if not self._unsteered[row]:
            size = evaluations if search else int(_RERUN_SHARE * evaluations)
            found = self._found(row, x, size, known, search=search)
        if found is None:
            return self._plainly_bounded(row, x, evaluations, error)
        risk, chance = found.tested(limit.risk, limit.at_most, error)
        if risk.note and self._context.scenarios.unseen.late():
            risk = replace(risk, note=_LATE)
        return risk, chance

    def _plainly_bounded(
        self, row: int, x: Tensor, evaluations: int, error: float
    ) -> tuple[Estimate, Estimate]:
        (limit, i), seed = self._limits[row], self._context.problem.seed
        note = f"Only plain draws can bound it, since {self._unsteered[row]}"
        unseen = self._context.scenarios.unseens[self._worlds[row]]
        if (sample := unseen.sample(evaluations)) is None:
            return replace(UNKNOWN, note=note), UNKNOWN
        outputs = self._outputs(x[None], sample, i)[0]
        found, over = bounded(limit.risk, outputs, None, error, seed), ~(outputs <= limit.at_most)
        chance = bounded(Expectation(), over.double(), None, error, seed, event=True)
        return replace(found, note=note) if found.high == math.inf else found, chance

    def _with_new_tail(self, row: int, x: Tensor) -> tuple[Rounds, Tree, float, Tensor] | None:
        """Its rounds and their scenarios, the risk at `(d,)` before, and its outputs on those."""
        (limit, i), old = self._limits[row], self.renewals.rounds.get(row)
        mass, tail = limit.risk.tail_mass(), self._evaluator.tails[i]
        search, began = self._searches(row), self._context.budget.clock.seconds
        size, last = (_SEARCH if search else _RERUN)[0], old.proposal if old else None
        found = self._found(row, x, size, last, search=search)
        if search:
            self._seconds = max(self._context.budget.clock.seconds - began, 1e-3)
        if found is None or not found.draws.total:
            return None
        new = Round.of(x, found, mass, np.random.default_rng(self._context.random.seed()))
        scenarios, kept = self._samplers[row].scenarios(new.normals), [new]
        if new.proposal:
            outputs = self._outputs(x[None], self._sample(scenarios, 0), i)[0]
            kept = [new := replace(new, outputs=host(outputs.double()))]
        densities = new.density(new.normals, new.outputs)[None]
        outputs, before = torch.from_numpy(new.outputs), -math.inf
        if old and tail:
            known = self._outputs(x[None], tail.sample, i)[0]
            kept, before = [*old.kept[1 - _ROUNDS :], new], float(tail.risk(known))
            rows = slice(-sum(len(each.outputs) for each in kept[:-1]), None)
            points = torch.stack([each.x for each in kept[:-1]])
            theirs = host(self._outputs(points, self._sample(scenarios, 0), i))
            pairs = zip(kept, theirs, strict=False)
            earlier = np.stack([each.density(new.normals, own) for each, own in pairs])
            outputs = torch.cat([known[rows].to(outputs), outputs])
            stored = np.hstack([old.densities[1 - _ROUNDS :, rows], earlier])
            densities = np.vstack([stored, new.density(self._normals(row, kept), host(outputs))])
            scenarios = joined([take(tail.sample.local, rows), scenarios])
        return (
            Rounds(kept, densities, found.proposal if found.fits else None),
            scenarios,
            before,
            outputs,
        )

    def _normals(self, row: int, rounds: list[Round]) -> Array:
        """Theirs `(n, m)`. Earlier versions stored none for the cost's own noise, so that is 0."""
        pad = (((0, 0), (0, self._samplers[row].width - each.normals.shape[1])) for each in rounds)
        return np.vstack([np.pad(each.normals, next(pad)) for each in rounds])

    def _searches(self, row: int) -> bool:
        """Whether its next tail is to have a search for causes."""
        old = self.renewals.rounds.get(row)
        return not (old and old.proposal and self.renewals.count % _SEARCH_EVERY != 1)

    def _found(
        self,
        row: int,
        x: Tensor,
        evaluations: int,
        known: Proposal | None,
        *,
        search: bool,
    ) -> Found | None:
        """The tail of that row at `(d,)`. None if its draws turn out not to be steerable."""
        (limit, i), context, sampler = self._limits[row], self._context, self._samplers[row]
        rng, mass = np.random.default_rng(context.random.seed()), limit.risk.tail_mass()

        def function(normals: Array) -> Array:
            sample = self._sample(sampler.scenarios(normals), int(rng.integers(2**31)))
            return host(self._outputs(x[None], sample, i)[0].double())

        outputs = Outputs(function, sampler.cells, evaluations, context.scenarios.unseen.late)
        try:
            if known and not search:
                return again(outputs, mass, known, rng)
            return of_a_chance(outputs, mass, known, rng)
        except Unsteerable as reason:
            self._unsteered[row] = f"the draws cannot be steered. {reason}"
            return None

    def _put(self, row: int, rounds: Rounds, scenarios: Tree) -> Tail:
        limit, i = self._limits[row]
        self._kept[i] = self._tail(limit, rounds, scenarios)
        self._evaluator.put(i, self._kept[i])
        return self._kept[i]

    def _near(self, row: int, n: int) -> Tail:
        """By a preconditioned Crank-Nicolson step from the kept scenarios."""
        rng, rounds = np.random.default_rng(self._context.random.seed()), self.renewals.rounds
        normals = rng.standard_normal((n, self._samplers[row].width), np.float32)
        if row in rounds:
            kept = rng.choice(self._normals(row, rounds[row].kept), n)
            normals = _CORRELATION * kept + math.sqrt(1 - _CORRELATION**2) * normals
        scenarios = self._samplers[row].scenarios(normals)
        return Tail(self._sample(scenarios, 0), np.full(n, 1 / n), _WORST, None)

    def _tail(self, limit: Limit, rounds: Rounds, scenarios: Tree) -> Tail:
        band, chances = _BAND if type(limit.risk) is VaR else None, 1 / rounds.densities.sum(0)
        return Tail(self._sample(scenarios, 0), chances, limit.risk.tail_mass(), band)

    def _sample(self, scenarios: Tree, noise: int) -> Sample:
        return self._context.problem.training.on(scenarios, noise)

    def _outputs(self, x: Tensor, sample: Sample, i: int) -> Tensor:
        return columns(self._context.objective.own_costs(x, sample), i)
