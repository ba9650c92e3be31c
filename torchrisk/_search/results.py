"""What a search that has ended reports."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

from .._engines import service
from .._engines.evaluator import Evaluator
from .._problem.outputs import column
from .._result import Estimate, Progress, Result
from .._risk.intervals import doubted, estimate, thin_tail_note
from .._risk.measures import RiskMeasure
from . import message
from .context import Context
from .objective import Point
from .sampling import CONFIDENCE, Sampling
from .stage import Outcome
from .validation import Validated

_CHOSE = "These scenarios also chose the iterate, so the true risk is likely to be a little higher."


@dataclass(frozen=True)
class Findings:
    """A search as it has ended.

    Attributes:
        point: The one to return, with the costs to report.
        chosen: The same on the validation scenarios, if there are any.
        choice: Why it is the start, or is not the best in training. Otherwise nothing.
        judged: Whether to say how it will do in use. A controller's steps do not.
        changed: Whether the cost is run otherwise than in the search, as it will be in service.
    """

    evaluator: Evaluator
    context: Context
    sampling: Sampling
    history: list[Progress]
    notes: list[str]
    point: Point
    chosen: Validated | None
    choice: str
    judged: bool
    changed: bool = False

    @contextmanager
    def in_service(self) -> Iterator[Self]:
        """The same, while the cost runs as it will for its owner."""
        evaluator, x, sample = self.evaluator, self.point.x, self.context.problem.training
        with service.as_in_service(evaluator.module, x, sample, evaluator.chunk_size) as changed:
            if not changed:
                yield self
                return
            costs = evaluator.costs(x[None], sample)
            value = float(self.context.objective.unpenalised(costs, sample)[0])
            yield replace(self, point=Point(x, value, costs[0]), changed=True)

    def unseen(self, risks: list[tuple[RiskMeasure, int]]) -> list[Estimate]:
        """Those of the point's outputs, on the validation scenarios or on new draws, if any."""
        context, sampling, sample = self.context, self.sampling, self.context.problem.validation
        if self.chosen is not None and sample is not None:
            x, costs = self.chosen.validation.x, self.chosen.validation.costs
            costs = self.evaluator.costs(x[None], sample)[0] if self.changed else costs
            costs, doubt = (
                sampling.confirmed(context, x, sample, costs),
                sampling.doubt(context, sample),
            )
        elif fresh := sampling.fresh_costs(context, self.point.x):
            costs, doubt = fresh
        else:
            return []
        choices = {record.validation for record in self.history} - {None}
        note, seed = _CHOSE if len(choices) > 1 else "", context.problem.seed
        found = (estimate(risk, column(costs, i), None, CONFIDENCE, seed) for risk, i in risks)
        return [doubted(replace(each, note=each.note or note), doubt) for each in found]

    def result(
        self,
        outcome: Outcome,
        unseen: Estimate | None,
        log_dir: str | None,
        notes: Sequence[str] = (),
    ) -> Result:
        """With the outcome's message first, then those notes, and then all else that is to say."""
        problem, budget, point = self.context.problem, self.context.budget, self.point
        module, engine, sample = self.evaluator.module, self.evaluator.engine, problem.training
        overfitting, in_use = "", list[str]()
        if self.judged:
            first, fixed = self.history[0].best, self.sampling.complete
            overfitting = message.overfitting(problem, point, first, unseen, fixed=fixed)
            in_use.append("" if self.changed else service.mode_advice(module))
            in_use.append(service.difference(module, point.x, sample))
            in_use.append(service.saving_advice(module))
        doubt = "" if unseen is None or unseen.note == _CHOSE else unseen.note
        sentences = [
            message.ending(outcome, bool(overfitting)),
            *notes,
            *self.notes,
            *in_use,
            self.choice,
            *self.sampling.notes(),
            overfitting,
            "" if doubt in outcome.message else doubt,
            thin_tail_note(sample.risk, sample.size, sample.weights),
            engine.note(budget.clock.seconds),
        ]
        return Result(
            value=point.value,
            parameters=problem.variables.copies(point.x),
            status=outcome.status,
            message=" ".join(filter(None, sentences)),
            history=tuple(self.history),
            evaluations=budget.evaluations,
            seconds=budget.clock.seconds,
            validation=unseen,
            log_dir=log_dir,
            engine=engine.name,
        )
