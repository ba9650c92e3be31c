"""What a search that has ended reports."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from .._engines import service
from .._engines.evaluator import Evaluator
from .._errors import first_line
from .._problem.outputs import column
from .._problem.point import Point
from .._problem.sample import Sample
from .._result import Estimate, LimitResult, Progress, Result, Status
from .._risk.intervals import CONFIDENCE, IN_TIME_ORDER, TIED, doubted, estimate, thin_tail_note
from .._risk.measures import RiskMeasure, WorstCase
from .._scenarios import independence
from .._scenarios.unseen import Unseen, merged
from .._stage import Outcome
from . import endings, message
from .context import Context
from .judge import Judge

_CHOSE = "The answer was picked on these scenarios, so its true risk may be a little higher."
_TOO_FEW = "The scenarios were too few to bound it. Call evaluate with more."
# These notes are about the interval alone, and say nothing against the answer.
_NO_ADVICE = _CHOSE, _TOO_FEW, TIED, IN_TIME_ORDER
_REVERTED = (
    "An earlier point was kept. A later one was lower on the training scenarios, but was "
    "overfitted: it was no better on new draws."
)
_FAILURES = Status.INFEASIBLE, Status.FAILED, Status.UNBOUNDED


class Findings:
    """Measures the answer for the last time, on unseen scenarios too.

    Args:
        judged: Whether to say how it will do in use. A controller's steps do not.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        context: Context,
        judge: Judge,
        history: list[Progress],
        judged: bool,
    ) -> None:
        self._evaluator, self._context, self._judge = evaluator, context, judge
        self._history, self._judged = history, judged
        # Whether the cost is run otherwise than in the search, as it will be in service.
        self._point, self._changed, self._failure = judge.reported, False, ""
        self._reverted, self._chances = False, judge.limits.chances if judge.limits else []

    def result(
        self, outcome: Outcome, notes: list[str], log_dir: str | None, advice: Mapping[str, str]
    ) -> Result:
        """With the outcome's message first, then those notes and others, and one thing to do."""
        evaluator, problem, limits = self._evaluator, self._context.problem, self._judge.limits
        x, sample, budget = self._point.x, problem.training, self._context.budget
        in_service = service.as_in_service(evaluator.module, x, sample, evaluator.chunk_size)
        if problem.limits and self._judged:
            problem.limits.check_ranges(self._point.costs, trained=True)
        with nullcontext(False) if limits else in_service as self._changed:
            if self._changed:
                costs = evaluator.costs(x[None], sample)
                value = float(self._context.objective.unpenalised(costs, sample)[0])
                self._point = Point(x, value, costs[0])
            estimates = (limits.estimates if limits else []) or self._in_all_worlds()
            known = estimates and (len(problem.worlds) < 2 or not math.isnan(estimates[0].value))
            unseen, fixed = estimates[0] if known else None, outcome is endings.FIXED
            if self._judged and outcome in (endings.OUT_OF_TIME, endings.OUT_OF_EVALUATIONS):
                outcome = message.hardly_trained(problem, outcome, self._history, self._point)
            entries: tuple[LimitResult, ...] = ()
            if limits:
                outcome, caveats, entries = limits.judge(
                    self._point, outcome, estimates[1:], self._chances
                )
                notes = [*caveats, *notes]
            outcome = replace(outcome, advice=advice.get(outcome.advice, outcome.advice))
            sentences = self._sentences(outcome, notes, unseen, fixed)
        return Result(
            value=self._point.value,
            parameters=problem.variables.copies(self._point.x),
            status=outcome.status,
            message=" ".join(filter(None, sentences)),
            history=tuple(self._history),
            evaluations=budget.evaluations,
            seconds=budget.clock.seconds,
            validation=unseen,
            log_dir=log_dir,
            engine=evaluator.engine.name,
            limits=entries,
        )

    def _sentences(
        self, outcome: Outcome, notes: list[str], unseen: Estimate | None, fixed: bool
    ) -> list[str]:
        context, judge, module, point = (
            self._context,
            self._judge,
            self._evaluator.module,
            self._point,
        )
        schedule, sample = context.scenarios.schedule, context.problem.training
        overfitting, cure, other_law, in_use = "", "", False, list[str]()
        if self._judged:
            (overfitting, cure), other_law = self._generalisation(unseen)
            in_use.append("" if self._changed else service.mode_advice(module))
            in_use += [service.difference(module, point.x, sample), service.saving_advice(module)]
        doubt = "" if unseen is None or unseen.note in _NO_ADVICE else unseen.note
        thin, more = thin_tail_note(sample.risk, sample.size, sample.weights)
        if schedule.auto and unseen is not None:
            thin = more = ""  # The user did not choose the number, and is shown the fresh risk.
        engine, more = self._evaluator.engine, more if schedule.complete else ""
        # Only the most pressing thing to do is said. A doubt has its own cure in it.
        if judge.advice:
            advice = judge.advice
        elif other_law and not doubt:
            advice = cure
        elif outcome.status in _FAILURES:
            advice = outcome.advice
        elif doubt or (overfitting and unseen is not None):
            advice = doubt or more or cure
        else:
            stalled = outcome.advice if outcome.status is Status.STALLED else ""
            advice = engine.advice(context.budget.clock.seconds) or stalled or more or cure
        choice = message.choice(context, outcome, self._history, judge.returned, judge.leading)
        return [
            outcome.message,
            *notes,
            *in_use,
            _REVERTED if self._reverted else "" if fixed else choice,
            self._failure,
            *schedule.notes(not judge.from_training),
            overfitting,
            thin,
            engine.note,
            advice or outcome.advice,
        ]

    def _generalisation(self, unseen: Estimate | None) -> tuple[tuple[str, str], bool]:
        """A sentence and a cure on overfitting, or on validation from another law, and which."""
        context, schedule = self._context, self._context.scenarios.schedule
        problem, fresh = context.problem, context.scenarios.unseen
        if differences := message.differences(problem):
            return (differences, message.OTHER_LAW), True
        if self._judge.from_training and schedule.auto:  # No step was taken on those rows.
            return ("", ""), False
        given = problem, self._point, self._history[0].best
        found = message.overfitting(*given, unseen, fixed=schedule.complete)
        if not (unseen and found[0] and problem.given_validation and fresh.drawn):
            return found, False
        if not (drawn := self._on_new_draws(fresh, reconsider=False)):
            return ("", ""), False
        again = estimate(problem.training.risk, column(drawn[0]), None, CONFIDENCE, problem.seed)
        if (found := message.overfitting(*given, again, fixed=schedule.complete))[0]:
            return found, False
        other = again.high < unseen.low
        return (message.apart(unseen, again) * other, message.OTHER_LAW * other), other

    def _in_all_worlds(self) -> list[Estimate]:
        """The minimised risk and each limited one, on validation scenarios or new draws, if any."""
        found = list(filter(None, map(self._unseen, self._context.scenarios.unseens)))
        if not found:
            return []
        estimates, self._chances = (merged(*each) for each in zip(*found, strict=True))
        return estimates

    def _unseen(self, unseen: Unseen) -> tuple[list[Estimate], list[Estimate]] | None:
        """Those of one world, and its chances."""
        problem, own = self._context.problem, unseen is self._context.scenarios.unseen
        chosen = self._judge.validation.chosen if own else None
        if chosen is not None and (sample := problem.validation) is not None:
            costs = self._confirmed(sample, None if self._changed else chosen.validation.costs)
            doubt = unseen.doubt(sample)
        elif drawn := self._on_new_draws(unseen, reconsider=own):
            costs, doubt = drawn
        else:
            return None
        choices = {record.validation for record in self._history} - {None}
        if problem.limits:
            problem.limits.check_ranges(costs, trained=True)
        note = _CHOSE * (own and len(choices) > 1)
        pairs = zip(unseen.estimates(self._point.x, costs, None), problem.risks, strict=True)
        found = [replace(x, note=x.note or _why_open(x, risk) or note) for x, risk in pairs]
        chances = unseen.chances(costs, None)
        return [doubted(x, doubt) for x in found], [doubted(x, doubt) for x in chances]

    def _on_new_draws(self, unseen: Unseen, *, reconsider: bool) -> tuple[Tensor, str] | None:
        """The costs `(n,)` on those, and any doubt of them. They may `reconsider` the answer."""
        parts, doubt, reconsider = list[Tensor](), "", reconsider and not self._changed
        try:
            for sample in unseen.pieces():
                costs = self._confirmed(sample)
                if reconsider and not parts and self._judge.reconsidered(sample, costs):
                    self._point, self._reverted = self._judge.returned, True
                    costs = self._confirmed(sample)
                parts.append(costs)
                doubt = doubt or unseen.doubt(sample)
        except Exception as error:
            if self._evaluator.ranks.size > 1:
                raise
            # Nobody asked for these, so they must not cost the result.
            self._failure = (
                f"Scoring fresh draws raised {type(error).__name__}: {first_line(error)}."
            )
            return None
        if not parts:
            return None
        costs = torch.cat(parts)
        return costs, doubt or independence.of_calls(column(costs))

    def _confirmed(self, sample: Sample, costs: Tensor | None = None) -> Tensor:
        """The point's costs `(n,)`, which may be known. PyTorch's own if compiled ones differ."""
        x, context = self._point.x, self._context
        costs = self._evaluator.costs(x[None], sample)[0] if costs is None else costs
        if context.objective.confirms(x, sample, costs, context.problem.box):
            return costs
        return self._evaluator.costs(x[None], sample)[0]


def _why_open(found: Estimate, risk: RiskMeasure) -> str:
    """A note if a finite risk has no upper bound, though more scenarios would give it one."""
    return _TOO_FEW * (found.value < found.high == math.inf and not isinstance(risk, WorstCase))
