"""What a search shows in TensorBoard."""

import math
import os
from typing import Any, Self

from .._problem.problem import Point
from .._result import Result
from .._risk import CVaR, MeanCVaR, VaR, mean, quantile, tail_mean, worst
from .._search import Observer, Search
from .._stages.base import Report
from .._tensors import host, wide
from .events import EventFile

_STAGES = ("HullSearch", "Descent", "Evolution")
# The best candidate's figures and the histograms are taken at most this often, in steps, as a
# fraction of the steps so far. Early steps change most, and long runs stay small on disk.
_DETAIL_SPACING = 0.05


class SearchBoard(Observer):
    """Logs each step, and at the end the settings and the outcome."""

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        search: Search,
        settings: dict[str, Any],
        resumed: str | None,
    ) -> None:
        self._events = EventFile(log_dir, resumed, len(search.history))
        self.directory, self.flush = self._events.directory, self._events.flush
        problem = search.problem
        risk, self._search = problem.all.risk, search
        self._alpha = (isinstance(risk, VaR | CVaR | MeanCVaR) and risk.alpha) or 0.95
        self._settings = {
            "cost": type(problem.batched.cost).__name__,
            "risk": repr(problem.all.risk),
            "scenarios": problem.all.size,
            "variables": len(problem.start),
            # As text, since the tab rounds numbers and a seed needs all its digits.
            **{name: str(value) for name, value in settings.items()},
        }
        self._shown: Point | None = None
        self._shown_at, self._earlier = -1, len(search.history)
        self._next_best = self._next_population = 0.0
        self._gains = dict.fromkeys(_STAGES, 0.0)
        for step in range(1, len(search.history)):
            self._credit(step)
        self._result: Result | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        try:
            if len(self._search.history) > self._earlier:
                self._write_ending(kind)
        finally:
            self._events.close()

    def update(self, search: Search, report: Report) -> bool:
        record, histograms = search.history[-1], {}
        scalars = {"risk/best": record.best}
        if record.validation is not None:
            scalars["risk/validation"] = record.validation
        self._credit(record.step)
        scalars |= {f"stage_gain/{stage}": gain for stage, gain in self._gains.items()}
        scalars |= {f"step/{name}": value for name, value in report.scalars.items()}
        later = record.step * (1 + _DETAIL_SPACING)
        if report.risks is not None and record.step >= self._next_population:
            histograms["step/candidate_risks"], self._next_population = report.risks, later
        self._events.write(record.step, scalars, histograms)
        if record.step >= self._next_best and search.problem.best is not self._shown:
            self._write_best(record.step)
            self._next_best = later
        return False

    def finish(self, result: Result) -> None:
        """Note the result, to be written on leaving."""
        self._result = result

    def _credit(self, step: int) -> None:
        before, record = self._search.history[max(step - 1, 0)], self._search.history[step]
        if record.stage in self._gains and record.best < before.best < math.inf:
            # As a fraction, or the first step from a wild start would dwarf all the others.
            size = max(abs(before.best), abs(record.best))
            self._gains[record.stage] += (before.best - record.best) / size

    def _write_best(self, step: int) -> None:
        problem = self._search.problem
        self._shown, self._shown_at, weights = problem.best, step, problem.all.weights
        costs = wide(problem.best.costs)
        figures = {
            "mean": mean(costs, weights),
            "var": quantile(costs, weights, self._alpha),
            "cvar": tail_mean(costs, weights, self._alpha),
            "worst": worst(costs, weights),
            "not_finite": (~costs.isfinite()).sum(),
        }
        scalars = {f"tail/{name}": float(value) for name, value in figures.items()}
        self._events.write(step, scalars, {"tail/scenario_costs": host(costs)})

    def _write_ending(self, error: type[BaseException] | None) -> None:
        record, result = self._search.history[-1], self._result
        if self._shown_at < record.step or self._shown is not self._search.problem.best:
            self._write_best(record.step)
        status = result.status.name if result else getattr(error, "__name__", "")
        outcome = {
            "totals/value": result.value if result else record.best,
            "totals/seconds": record.seconds,
            "totals/evaluations": record.evaluations,
        }
        self._events.write_settings({**self._settings, "status": status}, list(outcome))
        self._events.write(record.step, outcome)
        self._events.write_text(record.step, "message", result.message if result else status)
