"""The loop under limits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._problem.limits import Limits
from ..._problem.problem import Problem
from ..._result import Estimate, LimitResult, Progress, Result, Status
from ..._storage import pack, unpack
from ..._tensors import Array
from ..loop import Search
from ..objective import Point
from ..results import Findings
from ..snapshot import Limited, Snapshot
from ..stage import Outcome, Run
from ..validation import Validation
from . import report
from .certificate import TIME_SHARE, Certificate, Verdict
from .multipliers import Prices
from .steering import THOROUGH, Steering
from .targets import Targets

# The passes of the restoration that follows a time limit.
_LAST_TRIES = 3
# A gap of this fraction of the risk is too wide for the answer to be called a minimum.
_WIDE_GAP = 0.01
_UNSETTLED = Outcome(
    Status.STALLED,
    "The limits hold, but the risk is much lower just outside them, and no point between was "
    "found. A limited output may jump there: limit one that changes gradually.",
)


class ConstrainedSearch(Search):
    """Its stages minimise the risk plus a penalty, and it returns the best point within limits."""

    def __init__(self, problem: Problem, *args: Any, **options: Any) -> None:
        super().__init__(problem, *args, **options)
        assert problem.limits is not None
        self.limits: Limits = problem.limits
        self._steering = Steering(self.context, self.limits)
        self._certificate = Certificate(self.context, self.evaluator.module.logical)
        self._verdict: Verdict | None = None
        self._earlier: Prices | None = None
        self._attach()
        if self.limits.certified and self.clock.limited:
            self.clock.set_aside(TIME_SHARE * self.clock.limit)

    @property
    def leading(self) -> Point:
        feasible = self._steering.feasible
        return self.best if feasible.best is None else feasible.best.point

    def follow(self, earlier: Prices | None, tolerance: float) -> None:
        """Be one of a series of quick searches, which starts from the last one's `handover`."""
        self._earlier = earlier
        self._steering.loosen(tolerance)

    def handover(self) -> Prices | None:
        """What the next of that series can use. Limits that were not kept have no prices."""
        steering, own = self._steering, self._steering.multipliers
        if own.unit is None:
            return self._earlier
        usable = steering.best.holds and np.isfinite(own.values).all()
        return Prices(own.values, own.stiffness, own.units, own.unit, own.jumps) if usable else None

    def standing(self) -> tuple[LimitResult, ...]:
        return report.results(
            self.limits, self._steering.best, self._steering.prices, [], True, final=False
        )

    def result(self, log_dir: str | None = None) -> Result:
        assert self.outcome is not None
        steering, verdict, outcome = self._steering, self._verdict, self.outcome
        best = steering.feasible.judged(self.reported)
        estimates = self._estimates(self._findings(outcome))
        if not best.holds and best.point.value < math.inf:
            outcome = report.infeasible(self.limits, best, outcome)
        elif verdict and not verdict.passed:
            outcome = report.uncertified(self.problem, verdict, self._certificate.needed())
        elif outcome.status is Status.CONVERGED and steering.gap > _WIDE_GAP * steering.scale:
            outcome = outcome if verdict else _UNSETTLED
        notes = report.caveats(self.problem, verdict, estimates[1:]) if best.holds else []
        if self.problem.split and self.problem.reserved:
            notes.append(f"Those set aside leave {self.problem.training.size:,} for training.")
        tested = bool(verdict and verdict.estimates)
        return replace(
            self._findings(outcome).result(
                outcome, estimates[0] if estimates else None, log_dir, notes
            ),
            limits=report.results(self.limits, best, self._prices, estimates[1:], tested),
        )

    def snapshot(self) -> Snapshot:
        snapshot, verdict = super().snapshot(), self._verdict
        limited = Limited(
            self.leading,
            self._prices.tolist(),
            (verdict.passed, verdict.scenarios, verdict.estimates, verdict.doubt)
            if verdict
            else None,
        )
        own = {
            "steering": pack(self._steering),
            "certificate": pack(self._certificate),
            "best": self.best.value,
        }
        best = self.context.objective.plain(self.best, self.problem.training)
        working = {**(snapshot.working or {}), "limits": own}
        return replace(snapshot, best=best, limited=limited, working=working)

    def resume(self, snapshot: Snapshot, history: list[Progress], seconds: float) -> None:
        limited, own = snapshot.limited, snapshot.working and snapshot.working["limits"]
        if limited is None or len(limited.multipliers) != len(self.limits.high):
            raise ValueError("its multipliers are not those of its limits")
        super().resume(snapshot, history, seconds)
        context = self.context
        self._verdict = limited.verdict and Verdict(*limited.verdict)
        if own:
            self._steering = unpack(own["steering"], context)
            self._certificate = unpack(own["certificate"], context)
            context.incumbent.move_to(self.problem, replace(self.best, value=float(own["best"])))
            self._attach()
        else:
            self._steering = Steering(context, self.limits)
            self._certificate = Certificate(context, self.evaluator.module.logical)
            self._attach()
            self._steering.resume(limited.point, np.array(limited.multipliers))

    def _attach(self) -> None:
        self._steering.attach()
        self.context.incumbent.tell(self._certificate.watch)

    def _score_start(self) -> None:
        super()._score_start()
        self._certificate.watch(self.best)
        self._steering.feasible.choose(self.best)

    def _validate(self) -> None:
        if self._steering.best.holds:
            super()._validate()

    def _next_run(self) -> Run:
        self._steering.prepare(self._earlier)
        return super()._next_run()

    def _adjust(self, run: Run) -> Run:
        last = self._stage == len(self.stages) - 1
        narrows = self._sampling.complete and not self.limits.certified
        if self._steering.steer(run, narrows=narrows):
            run = self._reopened(run, restart=last)
        if run.outcome and last and self._steering.retries():
            run = self._run = self.stages[self._stage]._start(self.context, self.problem.start)
        run = super()._adjust(run)
        if run.outcome and last and self._steering.best.holds and self._certify(training=True):
            run = self._reopened(run, restart=True, anew=True)
        return run

    def _may_resize(self, run: Run) -> bool:
        return super()._may_resize(run) and self._certificate.bold is None

    def _reopened(self, run: Run, *, restart: bool, anew: bool = False) -> Run:
        """The run under the new penalty, or if it cannot go on, the same stage from the start."""
        ran_away = run.outcome is not None and run.outcome.status is Status.UNBOUNDED
        if not ran_away:
            run.reweigh()
        # A stage that follows the penalty as it goes has had its iterations.
        again = anew or (not run._grows and self._steering.multipliers.provisional)
        if ran_away or (run.outcome and restart and again):
            run = self._run = self.stages[self._stage]._start(self.context, self.best.x)
        self._steering.pacing.begin_window(run.phase)
        return run

    def _stands(self, point: Point) -> bool:
        judged = self._steering.feasible.judged
        return point is self.returned or judged(point).holds or not judged(self.returned).holds

    def _cost_changed(self) -> None:
        self._verdict = None
        self._certificate.reopen()
        super()._cost_changed()
        self._steering.aim(Targets.as_given(self.limits))

    def _rescored(self) -> None:
        tested = self.leading.x
        with self.context.budget.exempt():
            self._steering.rescore()
            if self._verdict:  # It is about that point, and no other.
                self._steering.feasible.choose(self.context.incumbent.measure(tested))
        super()._rescored()
        chosen = self._validation.chosen
        if chosen and not self._steering.feasible.judged(chosen.training).holds:
            self._validation = Validation(self.context)

    def _certify(self, *, training: bool) -> bool:
        """Make a safe point beside the best one and test the line between, until that passes.

        Args:
            training: Whether the stage may make that point. Otherwise restoration does.

        Returns:
            Whether the stage is now to do so.
        """
        certificate, steering, sampling = self._certificate, self._steering, self._sampling
        while self.limits.certified and not (self._verdict and self._verdict.passed):
            hopeful = certificate.can_try(sampling)
            if self._verdict and (not hopeful or sampling.overdue()):
                break
            if hopeful and not certificate.aimed:
                certificate.aim(self.leading.x, steering.prices)
                size = certificate.size(sampling)
                steering.aim(Targets.tightened(self.problem, self.leading, size, certificate.tries))
                if training and not steering.best.on_target:
                    return True
            with self.context.budget.exempt():
                steering.restore(steering.best, THOROUGH if training else _LAST_TRIES)
                self._verdict = certificate.test(sampling, steering.feasible, self.leading.x)
        return False

    @property
    def _prices(self) -> Array:
        """The multipliers of the limits as they were given, before any were tightened."""
        stored = self._certificate.prices
        return self._steering.prices if stored is None else stored

    def _finish(self) -> None:
        steering = self._steering
        ended = self.outcome.status if self.outcome else None
        unfinished = not self._verdict and (ended is Status.TIME_LIMIT or not steering.best.holds)
        if unfinished and ended is not Status.STOPPED and steering.multipliers.unit is not None:
            tries = _LAST_TRIES if steering.best.holds else THOROUGH
            steering.restore(steering.feasible.judged(self.best), tries)
            self._validate()
        if steering.best.holds and self.leading.value < math.inf:
            self._certify(training=False)
        unused = [i for i in self.evaluator.unused if not self._is_limited(i)]
        steering.feasible.choose(self.context.incumbent.with_start_values(self.leading, unused))
        self._validation.reset_unused(unused)

    def _is_limited(self, parameter: int) -> bool:
        """Whether a linear limit uses that parameter, so that it counts though no cost does."""
        variables = self.problem.variables
        places = variables.positions("a limit", variables.names[parameter])
        return bool(np.isin(places, self.limits.linear.index).any())

    def _estimates(self, findings: Findings) -> list[Estimate]:
        """On unseen scenarios, if there are any: the minimised risk, and each limited one."""
        if self._verdict and self._verdict.estimates:
            return self._verdict.estimates
        risks = [self.problem.training.risk, *(limit.risk for limit in self.limits.risks)]
        return findings.unseen(list(zip(risks, (0, *self.limits.columns), strict=True)))
