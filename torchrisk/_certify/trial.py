"""The test of the limits that share some scenarios. It is the judge's, made on ever more draws.

The sizes of its looks are fixed beforehand, and they share the chance of an error. So it may stop
at any of them (group-sequential testing, with Bonferroni's correction).
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._engines.steering.calls import Unsteerable
from .._errors import warn
from .._measure import Measured
from .._problem.limits import Limit, is_rare
from .._problem.outputs import Name, column, title
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, joined
from .._result import UNKNOWN, Estimate
from .._risk.bounds import bounded, chance_of, is_exact, worth
from .._risk.events import is_binary
from .._risk.intervals import doubted
from .._risk.measures import Expectation, VaR
from .._risk.ranged import check_inside
from .._risk.rare.proposal import Proposal
from .._scenarios import independence
from .._scenarios.inflated import Inflation, Lookout
from .._scenarios.sampler import BLOCK
from .._scenarios.steered import Steered
from .._search.constrained.certificate import ROOMY
from . import rare
from .subject import Subject
from .world import SMALL_BLOCK, World

# The budget is the first of these, or more if a limit needs that, up to the second.
USUAL, _MOST = 10_000, 1_000_000
# The first look has this share of the chance of an error, and the last at least the second.
_FIRST_SHARE = 0.3
_LAST_SHARE = 0.4
# A look has at least so many draws, for the checks of independence.
_FEWEST = 64
# A bound that is not exact waits for so many, since fewer may lack a rare loss that decides it.
_APPROXIMATE = 4000


@dataclass(frozen=True)
class Finding:
    """On one limit.

    Attributes:
        scenarios: How many equally likely ones it rests on, or how many steered ones.
        lacking: Why it could not have been certified, with the cure, or nothing.
        proposal: If its draws were steered, the law that they came to.
    """

    limit: Limit
    estimate: Estimate
    chance: Estimate
    scenarios: int
    proposal: Proposal | None = None
    lacking: str = ""

    @property
    def holds(self) -> bool:
        """Whether it is certified."""
        return self.estimate.high <= self.limit.at_most

    @property
    def broken(self) -> bool:
        """Whether it is shown not to hold."""
        return self.estimate.low > self.limit.at_most


class Trial:
    """Some `limits` by their places, in one `world`.

    Args:
        shown: Further outputs to keep.
        most: The most to draw, if the user has said.

    Attributes:
        sample, costs: Once it has run, its plain scenarios and their `outputs` `(n,)`.
        events: Which of those are true or false.
        steered: The sampler as rare limits need it, if there are any and it can be.
        any_broken: The chance of breaking any of its chance limits, if it has several.
    """

    sample: Sample
    costs: Tensor

    def __init__(
        self,
        subject: Subject,
        world: World,
        limits: dict[int, Limit],
        shown: Sequence[Name],
        most: int | None,
    ) -> None:
        self._subject, self.world, self.limits, self._most = subject, world, limits, most
        self.outputs = [*dict.fromkeys([*(x.output for x in limits.values()), *shown])]
        self.findings, self.any_broken, self.shown = dict[int, Finding](), UNKNOWN, shown
        self.steered: Steered | None = None
        self._blocks: list[Tree] = []

    def measuring(self) -> AbstractContextManager[Measured]:
        """The cost as set up for it."""
        return self._subject.measuring(self.world, self.outputs)

    def run(self) -> dict[int, Finding]:
        """The findings, by the limits' places."""
        with self.measuring() as measured:
            evaluator, world = measured.evaluator, self.world
            self.events, self.engine = evaluator.module.logical, evaluator.engine.name
            unsteered = self._steer(measured)
            plain = {i: x for i, x in self.limits.items() if not (self.steered and is_rare(x))}
            most = self._budget(plain) if world.sampler else _worth(world.first, world.weights)
            lacking = {i: self._lacking(x, most, unsteered) for i, x in plain.items()}
            lacking |= {i: rare.lacking(self._most) for i in self.limits if i not in plain}
            for why in dict.fromkeys(filter(None, lacking.values())):
                warn(why)
            hopeful = [i for i in plain if not lacking[i]]
            for size, share in looks(
                [self._least(plain[i]) for i in hopeful if world.sampler], most
            ):
                self._score(measured, size)
                self._test(measured, share)
                clear = all(self.findings[i].holds or self.findings[i].broken for i in hopeful)
                if clear or not world.sampler or world.sampler.dry:
                    break
            doubt = self._doubt(measured)
            for i, found in self.findings.items():
                if self.steered and not (i in plain or lacking[i] or found.broken or doubt):
                    given = self.steered, found.limit, self._column(i), self._most
                    found = Finding(found.limit, *rare.tested(measured, *given))
                estimate, chance = (doubted(each, doubt) for each in (found.estimate, found.chance))
                self.findings[i] = replace(
                    found, estimate=estimate, chance=chance, lacking=lacking[i]
                )
            self.any_broken = doubted(self._any_broken(), doubt)
        return self.findings

    def of(self, output: Name, costs: Tensor | None = None) -> Tensor:
        """That output `(n,)` on its plain scenarios, or in other costs."""
        return column(self.costs if costs is None else costs, self.outputs.index(output))

    def is_a_chance(self, limit: Limit) -> bool:
        """Whether that limit is on how often something happens."""
        event = type(limit.risk) is Expectation and self._is_event(limit) and limit.at_most > 0
        return event or type(limit.risk) is VaR

    def is_exact(self, limit: Limit) -> bool:
        """Whether the bound on that limit holds for any law."""
        return self.is_a_chance(limit) or is_exact(limit.risk, limit.between)

    def _column(self, i: int) -> int:
        return self.outputs.index(self.limits[i].output)

    def _is_event(self, limit: Limit) -> bool:
        own = self.of(limit.output) if self._blocks else None
        seen = own is not None and is_binary(own) and bool(own.any())
        return limit.at_most < 1 and (self.events[self.outputs.index(limit.output)] or seen)

    def _steer(self, measured: Measured) -> str:
        """For any rare limits. Gives why that cannot be done, or nothing."""
        if not (self.world.sampler and any(map(is_rare, self.limits.values()))):
            return ""
        try:
            steered = Steered(self.world.sampler.source, self._subject.model, self.world.labels)
        except Unsteerable as reason:
            return f"The sampler cannot be steered. {reason}"
        steered.include(measured.evaluator.module, measured.problem.start)
        self.steered = None if steered.unsteered else steered
        return steered.unsteered and f"Steered draws would not do, since {steered.unsteered}"

    def _budget(self, limits: dict[int, Limit]) -> int:
        wanted = (ROOMY * x._fewest(event=self._is_event(x)) for x in limits.values())
        return self._most or min(max(USUAL, *wanted, 0), _MOST)

    def _lacking(self, limit: Limit, most: int, unsteered: str) -> str:
        if (least := limit._fewest(event=self._is_event(limit))) <= most:
            return ""
        if self.world.sampler:
            cure = f"Give n_scenarios={least:_} or more."
        else:
            cure = f"Give at least that many as {self.world.name}."
        weighted = " Under weights, they count as their total over the largest." * (
            self.world.weights is not None
        )
        return (
            f"{limit} cannot be certified on {most:,} scenarios: that takes at "
            f"least {least:,}.{weighted} {is_rare(limit) * unsteered or cure}"
        )

    def _least(self, limit: Limit) -> int:
        """The scenarios with which it may pass at a first look."""
        least = limit._fewest(_FIRST_SHARE, event=self._is_event(limit))
        return least if self.is_exact(limit) else max(ROOMY * least, _APPROXIMATE)

    def _score(self, measured: Measured, size: int) -> None:
        """Go on to so many scenarios, or take all the data."""
        known, sample = sum(map(count, self._blocks)), measured.problem.training
        blocks = [] if known else [sample.local]
        blocks += self.world.more(size - known - sum(map(count, blocks)))
        if blocks:
            new = sample.on(joined(blocks), known)
            parts = map(measured.costs, independence.batches(new, measured.evaluator.profile))
            self.costs = torch.cat([self.costs, *parts] if known else [*parts])
            self._blocks += blocks
            self.sample = replace(sample.on(joined(self._blocks), 0), weights=sample.weights)

    def _test(self, measured: Measured, share: float) -> None:
        evaluator, x, weights = measured.evaluator, measured.problem.start, self.sample.weights

        def score(scenarios: Tree, noise: int) -> Tensor:
            costs = evaluator.costs(x[None], measured.sample(scenarios, noise))[0]
            return costs.reshape(len(costs), -1).T

        given = self._subject.model, self.world.labels, self.world.seed
        inflation = Inflation(self.world.sampler.source, *given) if self.world.sampler else None
        lookout = Lookout(inflation, score, self.sample.size, evaluator.profile)
        for i, limit in self.limits.items():
            own, j, error = self.of(limit.output), self._column(i), limit._error(share)
            check_inside(own, limit.between, title(limit.output))
            estimate = bounded(
                limit.risk,
                own,
                weights,
                error,
                self.world.seed,
                event=self._is_event(limit),
                between=limit.between,
                inflate=lookout.of(slice(j, j + 1)),
            )
            chance = chance_of(~(own <= limit.at_most), weights, error, own)
            size = _worth(own, weights)
            self.findings[i] = Finding(limit, estimate, chance, size)

    def _doubt(self, measured: Measured) -> str:
        """Why its scenarios are not independent draws, or nothing."""
        evaluator, profile = measured.evaluator, measured.evaluator.profile
        if self.world.repeats():
            return independence.FIXED_SEED
        block = SMALL_BLOCK if self.world.sampler else 0
        doubt = evaluator.module.dependence or independence.of_rows(
            evaluator, self.sample, None, block=block, split=False
        )
        if not (doubt or profile.separable or profile.seeded_together):
            doubt = independence.of_noise(measured.costs, self.sample, profile.opaque)
        own = (independence.of_costs(self.of(x.output)) for x in self.limits.values())
        return doubt or next(filter(None, own), "")

    def _any_broken(self) -> Estimate:
        found = [each for each in self.findings.values() if self.is_a_chance(each.limit)]
        if len(found) < 2:
            return UNKNOWN
        plain = [~(self.of(x.limit.output) <= x.limit.at_most) for x in found if not x.proposal]
        parts = [x.chance for x in found if x.proposal]
        parts += [chance_of(torch.stack(plain).any(0), self.sample.weights)] if plain else []
        # Steered draws do not show which failures coincide, so their chances add up.
        value, high = (
            min(sum(each), 1) for each in zip(*((x.value, x.high) for x in parts), strict=True)
        )
        return Estimate(value, max(x.low for x in parts), high)


def looks(least: list[int], most: int) -> list[tuple[int, float]]:
    """The size of each and its share of the chance of an error, for limits that need so many."""
    if not least:
        return [(min(most, BLOCK), 1)]
    first = max(*least, _FEWEST)
    sizes = [first << i for i in range((most // first).bit_length() - 1)]
    between = (1 - _FIRST_SHARE - _LAST_SHARE) / max(len(sizes) - 1, 1)
    found = [(size, between if i else _FIRST_SHARE) for i, size in enumerate(sizes)]
    return [*found, (most, 1 - sum(share for _, share in found))]


def _worth(scenarios: Tree, weights: Tensor | None) -> int:
    return math.floor(worth(count(scenarios), weights) + 1e-6)
