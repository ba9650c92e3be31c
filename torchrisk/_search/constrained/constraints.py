"""The part of a search that keeps its limits."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._errors import warn
from ..._problem.limits import Limits, is_rare
from ..._problem.point import Point
from ..._result import Estimate, LimitResult, Status
from ..._stage import Outcome
from ..._tensors import Array
from ..._training.duals import Aims
from ..._training.goal import Goal
from ..context import Context
from ..snapshot import Limited
from ..stage import Run
from . import report
from .certificate import SHARE, Certificate, Verdict
from .multipliers import Prices
from .rare import Rare
from .steering import THOROUGH, Steering
from .targets import Targets
from .trained import Trained

# Runs the present stage anew, from a point `(d,)`.
Start = Callable[[Tensor], Run]
# The passes of the restoration that follows the end of the budget.
_LAST_TRIES = 3
# Rare limits get new tails between two changes of the penalty if that is this many times overdue.
_OVERDUE = 4
# Under them, the steps after this share of the budget are towards the safe point. It is in the end
# to have this share of the margin that they aimed at.
_BOLD, _ENOUGH_MARGIN = 0.75, 0.6
# A test may take up to this share of a small budget.
_MOST_TESTING_SHARE = 0.4
# A gap of this fraction of the risk is too wide for the answer to be called a minimum.
_WIDE_GAP = 0.01


class Constraints:
    """The stages minimise the risk plus its penalty, and it keeps the best point within the limits.

    Args:
        logical, events: Which columns of the costs are true or false, and which may be taken so.
        rare: Keeps the steered draws, if any limit is rare.
    """

    def __init__(
        self,
        context: Context,
        limits: Limits,
        logical: list[bool],
        events: list[bool],
        rare: Rare | None,
    ) -> None:
        self._context, self._limits, self._rare = context, limits, rare
        self._steering, self._certificate = Steering(context, limits), Certificate(context, logical)
        self._events = events
        self._verdict: Verdict | None = None
        self._earlier: Prices | None = None
        self._steering.attach()
        context.incumbent.tell(self._see)
        least = max(2 * rare.least_testing if rare else 0, self._certificate.needed())
        share = min(least / context.budget.max_evaluations, _MOST_TESTING_SHARE)
        aside = max(SHARE, share) if limits.certified else 0
        self._trained = Trained(context, aside)
        context.budget.set_aside(aside)

    @property
    def leading(self) -> Point:
        """The best point that keeps them, or else the nearest."""
        best = self._steering.feasible.best
        return self._context.incumbent.best if best is None else best.point

    @property
    def hold(self) -> bool:
        """Whether that point keeps them."""
        return self._steering.best.holds

    @property
    def certifying(self) -> bool:
        """Whether points are being made for a certificate, so that the scenarios must stay."""
        return self._certificate.bold is not None

    def hold_at(self, point: Point) -> bool:
        """Whether a point that was scored on all the training scenarios keeps them."""
        return self._steering.feasible.judged(point).holds

    def follow(self, earlier: Prices | None, tolerance: float) -> None:
        """Be one of a series of quick searches, which starts from the last one's `handover`."""
        self._earlier = earlier
        self._steering.loosen(tolerance)

    def handover(self) -> Prices | None:
        """What the next of that series can use. Limits that were not kept have no prices."""
        own = self._steering.multipliers
        if own.unit is None:
            return self._earlier
        usable = self.hold and np.isfinite(own.values).all()
        return Prices(own.values, own.stiffness, own.units, own.unit, own.jumps) if usable else None

    def begin(self) -> None:
        """The start has been scored."""
        self._limits.check_ranges(self._context.incumbent.best.costs, trained=False)
        self._certificate.watch(self._context.incumbent.best)
        self._steering.feasible.choose(self._context.incumbent.best)
        self._trained.shortlist.begin(self._steering.best)
        rare = any(map(is_rare, self._limits.given))  # Any that is not steered has been told of.
        if self._limits.counted and not rare and (lacking := self._certificate.lacking()):
            warn(" ".join(report.too_few(self._context.problem, *lacking)))

    def prepare(self, *, trains: bool) -> None:
        """Before a run starts, which `trains` or else solves."""
        best = self._context.incumbent.best
        if self._rare and not (self._rare.renewals.rounds or trains):
            self._renew_tails(best.x, rescore=False)
        self._steering.prepare(self._earlier)
        self._trained.begin(trains, self._certificate)
        if trains:
            self._trained.aim(best.costs, self._certificate, self._events, 0)

    def aims(self, x: Tensor, goal: Goal | None, progress: float) -> Aims:
        """Those for a learner that is at `(d,)`, at that share of its run."""
        if goal and (outputs := goal.to_aim_by(progress)) is not None:
            self._trained.aim(outputs, self._certificate, self._events, progress)
        if self._rare:
            self._trained.follow(self._rare, x, progress, self._steering)
        assert self._trained.aims is not None
        return self._trained.aims

    def leave_minibatches(self) -> None:
        """After a learner's step, so that points are scored on the tails of any rare limits."""
        if self._rare:
            self._rare.use_tails()

    def take(self, point: Point, goal: Goal, *, last: bool) -> None:
        """Training has offered a point, which may be the `last` of its run."""
        self._steering.adopt(goal.prices())
        self._trained.take(point, self._steering, last=last)
        self._trained.aim(point.costs, self._certificate, self._events, goal.progress)
        if not last:
            self._trained.expect(self._certificate, slack=goal.duals.all_slack)

    def trains_again(self) -> bool:
        """Training has ended. Test its point, and say whether it is to go on for a safer one."""
        trained, certificate, clock = self._trained, self._certificate, self._context.budget.clock
        began = clock.seconds
        if not (self._limits.certified and self.leading.value < math.inf):
            return False
        # If its last point broke a limit, an earlier one would pass only by costing more.
        if self.hold and not trained.broke:
            self._test(self.leading.x)
            assert self._verdict is not None
            if self._verdict.passed or not certificate.can_try(self._rare):
                return False
        if not trained.goes_on(certificate, self._rare, clock.seconds - began):
            return False
        if self._verdict:
            trained.shortlist.failed(self.leading.x)
        self._verdict = None
        trained.aim(self.leading.costs, certificate, self._events, 1)
        return True

    def steer(self, run: Run, start: Start, *, last: bool) -> Run:
        """After a step, perhaps of the `last` stage, change the penalty. Gives the run to go on."""
        narrows = self._context.scenarios.schedule.complete and not self._limits.certified
        if changed := self._steering.steer(run, narrows=narrows):
            # A stage that follows the penalty as it goes has had its iterations.
            again = last and not run._grows and self._steering.multipliers.provisional
            run = self._reopened(run, start, again)
        if run.outcome and last and self._steering.retries():
            run = start(self._context.problem.start)
        if self._rare and not self._verdict:
            run = self._follow_tails(self._rare, run, start, changed=changed, last=last)
        return run

    def certify(self, run: Run, start: Start) -> Run:
        """Once the last stage has ended, test its point, or have it make a safer one first."""
        due = run.outcome and self.hold and self._certify(training=True)
        return self._reopened(run, start, True) if due else run

    def certify_at_last(self) -> None:
        """Test the point that the search has ended with, unless that has been done."""
        if self.hold and self.leading.value < math.inf:
            self._certify(training=False)

    def restore(self, spent: bool) -> bool:
        """At the end, look for a point within them if the budget was `spent` or none is known."""
        steering, context = self._steering, self._context
        if self._verdict or (self.hold and not spent) or steering.multipliers.unit is None:
            return False
        if self._trained.active and self._limits.certified:
            return False
        validation = context.problem.validation
        if self._rare and self._certificate.aimed and spent:
            self._aim(_ENOUGH_MARGIN)
            steering.feasible.offer(context.incumbent.best)
        with context.budget.optional(context.budget.aside + (validation.size if validation else 0)):
            here = steering.feasible.judged(context.incumbent.best)
            steering.restore(here, _LAST_TRIES if self.hold else THOROUGH)
        return True

    def rescore(self) -> None:
        """The incumbent has been scored on other scenarios."""
        tested = self.leading.x
        self._steering.rescore()
        if self._verdict:  # It is about that point, and no other.
            self._steering.feasible.choose(self._context.measure(tested))

    def reopen(self) -> None:
        """The cost has changed, so that no test so far was of this one."""
        self._verdict = None
        self._certificate.reopen()

    def aim_as_given(self) -> None:
        """Undo any tightening for a certificate."""
        self._steering.aim(Targets.as_given(self._limits))

    def unlimited(self, parameters: list[int]) -> list[int]:
        """Those of the parameters that no linear limit uses."""
        variables, used = self._context.problem.variables, self._limits.linear.index
        places = (variables.positions("a limit", variables.names[i]) for i in parameters)
        return [
            i for i, own in zip(parameters, places, strict=True) if not np.isin(own, used).any()
        ]

    def reset_unused(self, unused: list[int]) -> None:
        """Put the leading point's unused parameters back at their start."""
        point = self._context.incumbent.with_start_values(self.leading, unused)
        self._steering.feasible.choose(point)

    def standing(self) -> tuple[LimitResult, ...]:
        """How the leading point stands to each."""
        steering = self._steering
        return report.results(
            self._limits, steering.best, steering.prices, [], [], True, final=False
        )

    @property
    def estimates(self) -> list[Estimate]:
        """Those of the last test for a certificate, if any."""
        return self._verdict.estimates if self._verdict else []

    @property
    def chances(self) -> list[Estimate]:
        """Likewise that each output is over its limit, and then that any VaR's is."""
        return self._verdict.chances if self._verdict else []

    def judge(
        self, point: Point, outcome: Outcome, estimates: list[Estimate], chances: list[Estimate]
    ) -> tuple[Outcome, list[str], tuple[LimitResult, ...]]:
        """The outcome, notes and entries of a result with that point, and those unseen risks."""
        steering, verdict, problem = self._steering, self._verdict, self._context.problem
        best = steering.feasible.judged(point)
        if not best.holds and best.point.value < math.inf:
            outcome = report.infeasible(self._limits, best, self._prices, outcome)
        elif verdict and not verdict.passed:
            counted = self._context.budget.max_evaluations < math.inf
            budget = "max_evaluations" if counted else "time_limit"
            world = report.failing(self._limits, verdict)
            least = self._certificate.needed(world=world)
            auto = self._context.scenarios.schedule.distinct(world) == math.inf
            lacking = self._certificate.lacking() if self._limits.counted else None
            outcome = report.uncertified(problem, verdict, least, lacking, budget, auto)
        elif verdict:
            outcome = report.spare(outcome) if self._trained.shortlist.settled else outcome
            outcome = report.certified(self._limits, verdict, outcome) if best.holds else outcome
        elif outcome.status is Status.CONVERGED and steering.gap > _WIDE_GAP * steering.scale:
            outcome = report.UNSETTLED
        notes = report.caveats(self._limits, estimates) if best.holds else []
        notes += report.any_broken(chances)
        for world, each in enumerate(problem.worlds or [problem]):
            if each.split and each.reserved:
                whose = f" of {self._limits.argument(world)}" * bool(world)
                notes.append(f"Those set aside leave {each.training.size:,}{whose} for training.")
        entries = report.results(
            self._limits, best, self._prices, estimates, chances, bool(self.estimates)
        )
        return outcome, notes, entries

    def summary(self) -> Limited:
        """What a checkpoint keeps in every version."""
        v = self._verdict
        verdict = (v.passed, v.scenarios, v.estimates, v.doubt, v.chances) if v else None
        return Limited(self.leading, self._prices.tolist(), verdict)

    def state(self) -> dict[str, Any]:
        """Its working state, with the best value under the penalty."""
        best = self._context.incumbent.best.value
        state = {"steering": self._steering, "certificate": self._certificate, "best": best}
        state["trained"] = self._trained
        return {**state, "rare": self._rare.renewals} if self._rare else state

    def check(self, summary: Limited | None) -> None:
        """Raise `ValueError` unless that could be of these limits."""
        if summary is None or len(summary.multipliers) != len(self._limits.high):
            raise ValueError("its multipliers are not those of its limits")

    def resume(self, summary: Limited, state: dict[str, Any]) -> None:
        """Go on from what was stored. The working state is empty if it was of another layout."""
        incumbent, self._verdict = (
            self._context.incumbent,
            summary.verdict and Verdict(*summary.verdict),
        )
        if state:
            self._steering, self._certificate = state["steering"], state["certificate"]
            incumbent.move_to(replace(incumbent.best, value=float(state["best"])))
            self._steering.attach()
            self._trained = state.get("trained", self._trained)
            self._trained.reserve(self._certificate)
            if self._rare:
                self._rare.resume(state["rare"])
        else:
            self._steering.resume(summary.point, np.array(summary.multipliers))

    @property
    def _prices(self) -> Array:
        """The multipliers of the limits as they were given, before any were tightened."""
        stored = self._certificate.prices
        return self._steering.prices if stored is None else stored

    def _follow_tails(
        self, rare: Rare, run: Run, start: Start, *, changed: bool, last: bool
    ) -> Run:
        """Renew them as the point moves, best when the penalty has `changed` anyway."""
        certificate, again = self._certificate, False
        if run.outcome or rare.due(1 if changed else _OVERDUE):
            surprised = self._renew_tails(self._context.incumbent.best.x)
            again = not run.outcome or (surprised and rare.renewals.reopens())
        # So far out in a tail, only the stage itself can make a safe point that is any good.
        if last and self.hold and not certificate.aimed and self._context.budget.progress > _BOLD:
            self._aim()
            again = True
        if again:
            run.take_more()
        return self._reopened(run, start, last) if again else run

    def _aim(self, share: float = 1) -> None:
        """Tighten the targets for the next test, and those of rare limits by that share."""
        certificate, steering, context = self._certificate, self._steering, self._context
        # Each new tail may put the best point just outside, and leave only a far safer one within.
        certificate.aim((context.incumbent.best if self._rare else self.leading).x, steering.prices)
        sizes, tries, margins = certificate.sizes(), certificate.tries, dict[int, float]()
        with context.budget.optional():
            margins = self._rare.margins(self.leading.x, tries) if self._rare else {}
        margins = {row: share * margin for row, margin in margins.items()}
        given = context.problem, self.leading, sizes, context.scenarios.schedule.distinct
        steering.aim(Targets.tightened(*given, tries, margins))

    def _renew_tails(self, x: Tensor, *, rescore: bool = True) -> bool:
        """Add those of `(d,)` for the rare limits, and say whether they were a surprise."""
        assert self._rare is not None
        context = self._context
        scorings = 3 * context.problem.training.evaluations
        context.budget.require(self._rare.evaluations() + 4 * self._rare.rows + scorings)
        surprised = self._rare.renew(x)
        self._score_again(rescore)
        if rescore:
            here = self._steering.feasible.judged(context.incumbent.best)
            self._steering.restore(here, _LAST_TRIES)
        return surprised

    def _score_again(self, aimed: bool) -> None:
        context = self._context
        with context.budget.exempt():
            best = context.objective.measure(context.incumbent.best.x, context.problem.training)
            context.incumbent.move_to(best)
            if aimed:
                self.rescore()
            else:
                self._steering.feasible.choose(best)

    def _see(self, point: Point) -> None:
        self._steering.feasible.offer(point)
        self._certificate.watch(point)

    def _reopened(self, run: Run, start: Start, again: bool) -> Run:
        """The run under the new penalty. If it stays ended, it may start `again`."""
        ran_away = run.outcome is not None and run.outcome.status is Status.UNBOUNDED
        if not ran_away:
            run.reweigh()
        if ran_away or (run.outcome and again):
            run = start(self._context.incumbent.best.x)
        self._steering.pacing.begin_window(run.phase)
        return run

    def _certify(self, *, training: bool) -> bool:
        """Make a safe point beside the best one and test the line between, until that passes.

        Args:
            training: Whether the stage may make that point. Otherwise restoration does.

        Returns:
            Whether the stage is now to do so.
        """
        certificate, steering, context = self._certificate, self._steering, self._context
        while self._limits.certified and not (self._verdict and self._verdict.passed):
            hopeful = certificate.can_try(self._rare)
            if self._verdict and (not hopeful or context.scenarios.unseen.late()):
                break
            if self._verdict and self._tests_a_spare(training):
                continue
            if certificate.alone:
                if self._verdict:
                    break
                self._test(self.leading.x)
                continue
            if hopeful and not certificate.aimed:
                if self._rare and certificate.tries:
                    self._verdict = None
                    with context.budget.optional(certificate.least_evaluations(self._rare)):
                        self._renew_tails(self.leading.x)
                self._aim()
                if training and not steering.best.on_target:
                    return True
            with context.budget.optional(certificate.least_evaluations(self._rare)):
                steering.restore(steering.best, THOROUGH if training else _LAST_TRIES)
            self._test(self.leading.x)
        return False

    def _test(self, x: Tensor) -> None:
        self._verdict = Verdict(False, 0, [])
        with self._context.budget.optional():
            self._verdict = self._certificate.test(self._steering.feasible, x, self._rare)

    def _tests_a_spare(self, training: bool) -> bool:
        """After a failure, try the start or an earlier safe point, if it is their turn."""
        certificate, before, verdict = self._certificate, self.leading, self._verdict
        evaluations = 2 * certificate.least_evaluations(self._rare)
        short = evaluations > self._context.budget.left
        # A solver can make a safer point, but one that overfits a network may fail again.
        network = self._context.problem.variables.is_a_network
        if not (certificate.alone or (network and (short or not training))):
            return False
        self._trained.shortlist.failed(before.x)
        if (x := self._trained.shortlist.next(last=short or certificate.tries_left == 1)) is None:
            return False
        certificate.give_up_the_line()
        self._test(x)
        if self._verdict and self._verdict.passed:
            self._trained.shortlist.settle()
        else:
            self._steering.feasible.choose(before)
            self._verdict = verdict
        return True
