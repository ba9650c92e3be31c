"""The test of the limits that share some scenarios. It is the judge's, made on ever more draws.

The sizes of its looks are fixed beforehand, and they share the chance of an error. So it may stop
at any of them (group-sequential testing, with Bonferroni's correction).
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engines.steering.calls import Unsteerable
from .._errors import InputError, warn
from .._measure import Measured
from .._problem.limits import Limit, is_rare
from .._problem.outputs import Name, column, title
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, joined, leaves
from .._problem.sources import is_sampler
from .._result import UNKNOWN, Estimate
from .._risk.bounds import bounded, chance_of, is_exact, worth
from .._risk.events import is_binary
from .._risk.intervals import doubted
from .._risk.measures import Expectation, VaR
from .._risk.ranged import check_inside
from .._risk.rare.proposal import Proposal
from .._scenarios import independence
from .._scenarios.inflated import Inflation, Lookout
from .._scenarios.sampler import BLOCK, UNSEEN, Sampler
from .._scenarios.steered import Steered
from .._search.constrained.certificate import ROOMY
from .._setup import own_modes
from . import rare
from .subject import Subject

# The budget is the first of these, or more if a limit needs that, up to the second.
USUAL, _MOST = 10_000, 1_000_000
# The first look has this share of the chance of an error, and the last at least the second.
_FIRST_SHARE = 0.3
_LAST_SHARE = 0.4
# A look has at least so many draws, for the checks of independence.
_FEWEST = 64
# A bound that is not exact waits for so many, since fewer may lack a rare loss that decides it.
_APPROXIMATE = 4000
# The first calls of a sampler are for so many, so that a draw which one call shares will show.
_SMALL_BLOCK = 25
# Apart from those of the scenarios that `minimize` draws under the same seed.
_STREAM = UNSEEN + (1 << 44)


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
    lacking: str = ""
    proposal: Proposal | None = None

    @property
    def holds(self) -> bool:
        """Whether it is certified."""
        return self.estimate.high <= self.limit.at_most

    @property
    def broken(self) -> bool:
        """Whether it is shown not to hold."""
        return self.estimate.low > self.limit.at_most


class Trial:
    """Some `limits` by their places, on the `source` that was given under that `name`.

    Args:
        shown: Further outputs to keep.
        most: The most to draw, if the user has said.

    Attributes:
        sample, costs: Once it has run, its plain scenarios and their `outputs` `(n,)`.
        events: Which of those are true or false.
        any_broken: The chance of breaking any of its chance limits, if it has several.
    """

    sample: Sample
    costs: Tensor

    def __init__(
        self,
        subject: Subject,
        limits: dict[int, Limit],
        shown: Sequence[Name],
        most: int | None,
        name: str,
        source: Any,
        weights: Any,
        seed: int,
    ) -> None:
        if source is None:
            raise InputError(f"scenarios is None, and limits[{min(limits)}] has none of its own.")
        self.limits, self.name, self.seed, self._most = limits, name, seed, most
        self.outputs = [*dict.fromkeys([*(x.output for x in limits.values()), *shown])]
        self._subject, self._source, self._weights = subject, source, weights
        self.sampler: Sampler | None = None
        self.steered: Steered | None = None
        self.findings, self.any_broken, self.shown = dict[int, Finding](), UNKNOWN, shown
        self._blocks, self._calls = list[Tree](), 0
        # Weights belong to the first draws, and say nothing of any others.
        if is_sampler(source) and weights is None:
            first = min(_SMALL_BLOCK, most or _SMALL_BLOCK)
            with own_modes(keep_autocast=True):
                self.sampler = Sampler(source, subject.model, seed + _STREAM, first, name)

    def measuring(self) -> AbstractContextManager[Measured]:
        """The cost as set up for it. Data is read only once."""
        given = self.sampler.first if self.sampler else self._source
        n = self._most or USUAL
        return self._subject.measuring(given, self.outputs, self._weights, n, self.seed)

    def run(self) -> dict[int, Finding]:
        """The findings, by the limits' places."""
        with self.measuring() as measured:
            given, self.events = measured.problem.training, measured.evaluator.module.logical
            self.labels = (self.sampler and self.sampler.labels) or measured.problem.labels
            self.engine, self._source = measured.evaluator.engine.name, given.local
            self._weights = given.weights
            unsteered = self._steer(measured)
            plain = {i: x for i, x in self.limits.items() if not (self.steered and is_rare(x))}
            most = self._budget(plain) if self.sampler else worth(given.size, given.weights)
            lacking = {i: self._lacking(x, most, unsteered) for i, x in plain.items()}
            lacking |= {i: rare.lacking(self._most) for i in self.limits if i not in plain}
            for why in dict.fromkeys(filter(None, lacking.values())):
                warn(why)
            hopeful = [i for i in plain if not lacking[i]]
            for size, share in self._looks([plain[i] for i in hopeful], most):
                more = self._score(measured, size)
                self._test(measured, share)
                if not more or all(
                    self.findings[i].holds or self.findings[i].broken for i in hopeful
                ):
                    break
            doubt = self._doubt(measured)
            for i, found in self.findings.items():
                if self.steered and not (i in plain or lacking[i] or found.broken or doubt):
                    tested = rare.tested(
                        measured, self.steered, found.limit, self._column(i), self._most
                    )
                    found = Finding(found.limit, *tested[:3], proposal=tested[3])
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

    def more(self, n: int) -> list[Tree]:
        """Up to so many further draws, in blocks."""
        blocks, size = [], max(independence.batch_size(n), _SMALL_BLOCK)
        while self.sampler and n > 0:
            self._calls += 1
            # The second call is as large as the first, so that a fixed seed shows.
            asked = min(size if self._calls > 1 else _SMALL_BLOCK, n)
            if (block := self.sampler.draw(self._calls, asked)) is None:
                break
            blocks.append(block)
            n -= count(block)
        return blocks

    def _column(self, i: int) -> int:
        return self.outputs.index(self.limits[i].output)

    def _is_event(self, limit: Limit) -> bool:
        own = self.of(limit.output) if self._blocks else None
        seen = own is not None and is_binary(own) and bool(own.any())
        return limit.at_most < 1 and (self.events[self.outputs.index(limit.output)] or seen)

    def _steer(self, measured: Measured) -> str:
        """For any rare limits. Gives why that cannot be done, or nothing."""
        if not (self.sampler and any(map(is_rare, self.limits.values()))):
            return ""
        try:
            steered = Steered(self.sampler.source, self._subject.model, self.labels)
        except Unsteerable as reason:
            return f"The sampler cannot be steered. {reason}"
        steered.include(measured.evaluator.module, measured.problem.start)
        self.steered = None if steered.unsteered else steered
        return steered.unsteered and f"Steered draws would not do, since {steered.unsteered}"

    def _budget(self, limits: dict[int, Limit]) -> int:
        wanted = (ROOMY * x._fewest(event=self._is_event(x)) for x in limits.values())
        return self._most or min(max(USUAL, *wanted, 0), _MOST)

    def _lacking(self, limit: Limit, most: float, unsteered: str) -> str:
        if (least := limit._fewest(event=self._is_event(limit))) <= most + 1e-6:
            return ""
        if self.sampler:
            cure = f"Give n_scenarios={least:_} or more."
        else:
            cure = f"Give at least that many as {self.name}."
        weighted = " Under weights, they count as their total over the largest." * (
            self._weights is not None
        )
        return (
            f"{limit} cannot be certified on {math.floor(most + 1e-6):,} scenarios: that takes at "
            f"least {least:,}.{weighted} {is_rare(limit) * unsteered or cure}"
        )

    def _looks(self, limits: list[Limit], most: float) -> list[tuple[int, float]]:
        """The size of each, and its share of the chance of an error."""
        if not (self.sampler and limits):
            return [(int(min(most, BLOCK)), 1)]
        first = _FEWEST
        for limit in limits:
            least = limit._fewest(_FIRST_SHARE, event=(event := self._is_event(limit)))
            exact = is_exact(limit.risk, limit.between) or (event and self.is_a_chance(limit))
            first = max(first, least if exact else max(ROOMY * least, _APPROXIMATE))
        sizes = [first << i for i in range(max(int(most // first).bit_length() - 1, 0))]
        between = (1 - _FIRST_SHARE - _LAST_SHARE) / max(len(sizes) - 1, 1)
        looks = [(size, between if i else _FIRST_SHARE) for i, size in enumerate(sizes)]
        return [*looks, (int(most), 1 - sum(share for _, share in looks))]

    def _score(self, measured: Measured, size: int) -> bool:
        """Go on to so many scenarios, or take all the data. Says whether there may be more."""
        known, sample = sum(map(count, self._blocks)), measured.problem.training
        blocks = [] if known else [sample.local]
        blocks += self.more(size - known - sum(map(count, blocks)))
        if blocks:
            new = sample.on(joined(blocks), known)
            parts = map(measured.costs, independence.batches(new, measured.evaluator.profile))
            self.costs = torch.cat([self.costs, *parts] if known else [*parts])
            self._blocks += blocks
            self.sample = replace(sample.on(joined(self._blocks), 0), weights=sample.weights)
        return self.sampler is not None and not self.sampler.dry

    def _test(self, measured: Measured, share: float) -> None:
        evaluator, x, weights = measured.evaluator, measured.problem.start, self.sample.weights

        def score(scenarios: Tree, noise: int) -> Tensor:
            costs = evaluator.costs(x[None], measured.sample(scenarios, noise))[0]
            return costs.reshape(len(costs), -1).T

        given = self._subject.model, self.labels, self.seed
        inflation = Inflation(self.sampler.source, *given) if self.sampler else None
        lookout = Lookout(inflation, score, self.sample.size, evaluator.profile)
        for i, limit in self.limits.items():
            own, j, error = self.of(limit.output), self._column(i), limit._error(share)
            check_inside(own, limit.between, title(limit.output))
            estimate = bounded(
                limit.risk,
                own,
                weights,
                error,
                self.seed,
                event=self._is_event(limit),
                between=limit.between,
                inflate=lookout.of(slice(j, j + 1)),
            )
            chance = chance_of(~(own <= limit.at_most), weights, error, own)
            size = math.floor(worth(len(own), weights) + 1e-6)
            self.findings[i] = Finding(limit, estimate, chance, size)

    def _doubt(self, measured: Measured) -> str:
        """Why its scenarios are not independent draws, or nothing."""
        evaluator, profile, sampler = measured.evaluator, measured.evaluator.profile, self.sampler
        # Small blocks of a discrete law are often the same by chance, and large ones seldom.
        if (
            sampler
            and self._calls
            and all(_same(each, sampler.first) for each in self._blocks[1:3])
        ):
            sampler.draw(self._calls + 1, BLOCK)
            sampler.draw(self._calls + 2, BLOCK)
        if sampler and sampler.repeats:
            return independence.FIXED_SEED
        block = _SMALL_BLOCK if sampler else 0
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


def _same(block: Tree, other: Tree) -> bool:
    pairs = zip(leaves(block), leaves(other), strict=True)
    return all(torch.equal(a[: len(b)], b[: len(a)]) for a, b in pairs)
