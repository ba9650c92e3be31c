"""The part of a search that keeps its limits."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.point import Point
from ..._result import Estimate, LimitResult, Status
from ..._tensors import Array
from ..context import Context
from ..snapshot import Limited
from ..stage import Outcome, Run
from . import report
from .certificate import SHARE, Certificate, Verdict
from .multipliers import Prices
from .steering import THOROUGH, Steering
from .targets import Targets

# Runs the present stage anew, from a point `(d,)`.
Start = Callable[[Tensor], Run]
# The passes of the restoration that follows the end of the budget.
_LAST_TRIES = 3
# A gap of this fraction of the risk is too wide for the answer to be called a minimum.
_WIDE_GAP = 0.01


class Constraints:
    """The stages minimise the risk plus its penalty, and it keeps the best point within the limits.

    Args:
        logical: Which columns of the costs are true or false.
    """

    def __init__(self, context: Context, limits: Limits, logical: list[bool]) -> None:
        self._context, self._limits = context, limits
        self._steering, self._certificate = Steering(context, limits), Certificate(context, logical)
        self._verdict: Verdict | None = None
        self._earlier: Prices | None = None
        self._steering.attach()
        context.incumbent.tell(self._see)
        context.budget.set_aside(SHARE if limits.certified else 0)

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
        self._certificate.watch(self._context.incumbent.best)
        self._steering.feasible.choose(self._context.incumbent.best)

    def prepare(self) -> None:
        """Before a stage starts."""
        self._steering.prepare(self._earlier)

    def steer(self, run: Run, start: Start, *, last: bool) -> Run:
        """After a step, perhaps of the `last` stage, change the penalty. Gives the run to go on."""
        narrows = self._context.scenarios.schedule.complete and not self._limits.certified
        if self._steering.steer(run, narrows=narrows):
            # A stage that follows the penalty as it goes has had its iterations.
            again = last and not run._grows and self._steering.multipliers.provisional
            run = self._reopened(run, start, again)
        if run.outcome and last and self._steering.retries():
            run = start(self._context.problem.start)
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
        validation = context.problem.validation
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
        return report.results(self._limits, steering.best, steering.prices, [], True, final=False)

    @property
    def estimates(self) -> list[Estimate]:
        """Those of the last test for a certificate, if any."""
        return self._verdict.estimates if self._verdict else []

    def judge(
        self, point: Point, outcome: Outcome, estimates: list[Estimate]
    ) -> tuple[Outcome, list[str], tuple[LimitResult, ...]]:
        """The outcome, notes and entries of a result with that point, and those unseen risks."""
        steering, verdict, problem = self._steering, self._verdict, self._context.problem
        best = steering.feasible.judged(point)
        if not best.holds and best.point.value < math.inf:
            outcome = report.infeasible(self._limits, best, outcome)
        elif verdict and not verdict.passed:
            counted = self._context.budget.max_evaluations < math.inf
            outcome = report.uncertified(problem, verdict, self._certificate.needed(), counted)
        elif outcome.status is Status.CONVERGED and steering.gap > _WIDE_GAP * steering.scale:
            outcome = outcome if verdict else report.UNSETTLED
        notes = report.caveats(problem, verdict, estimates) if best.holds else []
        if problem.split and problem.reserved:
            notes.append(f"Those set aside leave {problem.training.size:,} for training.")
        entries = report.results(self._limits, best, self._prices, estimates, bool(self.estimates))
        return outcome, notes, entries

    def summary(self) -> Limited:
        """What a checkpoint keeps in every version."""
        v = self._verdict
        verdict = (v.passed, v.scenarios, v.estimates, v.doubt) if v else None
        return Limited(self.leading, self._prices.tolist(), verdict)

    def state(self) -> dict[str, Any]:
        """Its working state, with the best value under the penalty."""
        best = self._context.incumbent.best.value
        return {"steering": self._steering, "certificate": self._certificate, "best": best}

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
        else:
            self._steering.resume(summary.point, np.array(summary.multipliers))

    @property
    def _prices(self) -> Array:
        """The multipliers of the limits as they were given, before any were tightened."""
        stored = self._certificate.prices
        return self._steering.prices if stored is None else stored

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
            hopeful = certificate.can_try()
            if self._verdict and (not hopeful or context.scenarios.unseen.late()):
                break
            if hopeful and not certificate.aimed:
                certificate.aim(self.leading.x, steering.prices)
                size, tries = certificate.size(), certificate.tries
                steering.aim(Targets.tightened(context.problem, self.leading, size, tries))
                if training and not steering.best.on_target:
                    return True
            with context.budget.optional(certificate.least_evaluations()):
                steering.restore(steering.best, THOROUGH if training else _LAST_TRIES)
            verdict = Verdict(False, 0, [])
            with context.budget.optional():
                verdict = certificate.test(steering.feasible, self.leading.x)
            self._verdict = verdict
        return False
