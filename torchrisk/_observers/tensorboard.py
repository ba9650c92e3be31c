"""What a search shows in TensorBoard."""

import math
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from .._problem.limits import Limit, Limits, LinearLimit
from .._problem.outputs import COST, column, title
from .._problem.point import Point
from .._result import Estimate, LimitResult, Result
from .._risk.measures import CVaR, MeanCVaR, VaR
from .._risk.tails import mean, quantile, tail_mean, worst
from .._scenarios.sampler import Sampler
from .._search.loop import Observer, Search
from .._stage import Report
from .._tensors import host, wide
from .events import EventFile
from .fresh import Fresh
from .markdown import literal, table
from .paths import has_paths, paths
from .picture import picture
from .tail import contrast

_STAGES = ("HullSearch", "Descent", "Evolution", "StochasticDescent")
# The best candidate's figures and the histograms are taken at most this often, in steps, as a
# fraction of the steps so far. Early steps change most, and long runs stay small on disk.
_DETAIL_SPACING = 0.05
# The level of the tail that is shown for a risk measure that has none.
_USUAL_LEVEL = 0.95
# The tables on the tail are written after this long, whenever the time has doubled, and at the end.
_FIRST_CONTRAST_SECONDS = 4.0
# The digit puts it before all other charts.
_FRESH = "1_fresh/risk"
# Passes for that chart, and for pictures, each stay within a share of the time so far, give or
# take so many seconds. A short run gets a few points, and pictures only at its end.
_FOR_FRESH, _FOR_PICTURES = (0.01, 0.02), (0.005, -0.1)


class SearchBoard(Observer):
    """Logs each step, and at the end the settings and the outcome."""

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        search: Search,
        resumed: str | None,
        sampler: Sampler | None,
    ) -> None:
        self._events = EventFile(log_dir, resumed, len(search.history))
        self.directory, self.flush = self._events.directory, self._events.flush
        problem, stages, clock = search.problem, search.stages, search.clock
        most = search.context.budget.max_evaluations
        risk, self._search = problem.training.risk, search
        self._alpha = (isinstance(risk, VaR | CVaR | MeanCVaR) and risk.alpha) or _USUAL_LEVEL
        self._settings = {
            "cost": type(search.evaluator.module.cost).__name__,
            "risk": repr(risk),
            "variables": len(problem.start),
            "method": "default" if stages[0]._kind == "default" else repr(stages),
            # As text, since the tab rounds numbers and a seed needs all its digits.
            "seed": str(problem.seed),
            "time_limit": str(clock.limit if clock.limited else None),
            "max_evaluations": str(most if most < math.inf else None),
        }
        self._shown: Point | None = None
        self._shown_at, self._earlier = -1, len(search.history)
        self._next_best = self._next_population = 0.0
        self._gains = dict.fromkeys(_STAGES, 0.0)
        for step in range(1, len(search.history)):
            self._credit(step)
        self._result: Result | None = None
        self._next_contrast = _FIRST_CONTRAST_SECONDS
        limits = problem.limits.given if problem.limits else ()
        self._limits = _limit_names(limits)
        # Every run has every column, since the tab takes them from the first that it reads.
        self._settings["limits"] = "; ".join(map(str, limits)) or "none"
        self._fresh = sampler and Fresh(search, sampler)
        self._spent, self._next_fresh = {_FOR_FRESH: 0.0, _FOR_PICTURES: 0.0}, 0.0
        layout: dict[str, Any] = {}
        if sampler:
            # A margin chart would refuse the steps at which a side is infinite.
            layout["fresh scenarios"] = {"risk, with its 95% interval": ["Multiline", [_FRESH]]}
        for name in self._limits:
            pattern = f"^limits/{re.escape(name)}/(value|bound)$"
            layout.setdefault("limits", {})[name] = ["Multiline", [pattern]]
        self._trained = _levels(self._limits, problem.limits) if problem.limits else []
        for name, level in self._trained:
            pattern = f"^limits/{re.escape(name)}/({level}|aim)$"
            layout["limits"][f"{name}, in training"] = ["Multiline", [pattern]]
        if layout:
            self._events.write_layout(layout)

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
        if self._credit(record.step) or record.step == self._earlier:
            scalars |= self._stage_gains
        scalars |= {k if "/" in k else f"step/{k}": value for k, value in report.scalars.items()}
        if search.evaluator.module.episodic:
            scalars["episodes/steps"] = search.evaluator.engine.steps
        standing = search.judge.limits.standing() if search.judge.limits else ()
        for name, limit in zip(self._limits, standing, strict=True):
            scalars |= {f"limits/{name}/{k}": value for k, value in _figures(limit).items()}
        figures = () if report.limits is None else report.limits.tolist()
        for (name, level), (recent, aim) in zip(self._trained, figures, strict=False):
            if not math.isnan(recent):
                scalars |= {f"limits/{name}/{level}": recent, f"limits/{name}/aim": aim}
        later = record.step * (1 + _DETAIL_SPACING)
        if report.risks is not None and record.step >= self._next_population:
            histograms["step/candidate_risks"], self._next_population = report.risks, later
        self._events.write(record.step, scalars, histograms)
        if record.step >= self._next_best and search.judge.leading is not self._shown:
            self._write_best(record.step)
            self._next_best = later
        if (fresh := self._fresh) and record.step >= self._next_fresh and not search.spent:
            self._within(_FOR_FRESH, lambda: self._write_fresh(fresh.risk(search.present)))
        if record.seconds >= self._next_contrast:
            self._write_contrasts(record.step)
            self._within(_FOR_PICTURES, lambda: self._write_pictures(record.step))
            self._next_contrast = 2 * record.seconds
        return False

    def finish(self, result: Result) -> None:
        """Note the result, to be written on leaving."""
        self._result = result

    def _within(self, allowed: tuple[float, float], work: Callable[[], None]) -> None:
        """Do it, unless work of its kind has had more than that share and those seconds."""
        if self._spent[allowed] <= allowed[0] * self._search.clock.seconds + allowed[1]:
            before = time.perf_counter()
            work()
            self._spent[allowed] += time.perf_counter() - before

    def _write_fresh(self, found: Estimate | None) -> None:
        step = self._search.history[-1].step
        self._next_fresh = step * (1 + _DETAIL_SPACING)
        if found is not None:
            sides = {f"{_FRESH}_low": found.low, f"{_FRESH}_high": found.high}
            self._events.write(step, {_FRESH: found.value, **sides})

    def _write_pictures(self, step: int) -> None:
        search, point = self._search, self._search.judge.returned
        if not has_paths(search.evaluator):
            return
        found = {}
        with suppress(Exception):  # A picture must not cost the run.
            found = paths(search.evaluator, point.x, search.problem.training, column(point.costs))
        for kind, each in found.items():
            self._events.write_image(step, f"paths/{kind}", *picture(kind[:-1], each))

    @property
    def _stage_gains(self) -> dict[str, float]:
        return {f"stage_gain/{stage}": gain for stage, gain in self._gains.items()}

    def _credit(self, step: int) -> bool:
        """Add any gain of that step to its stage's, and say whether there was one."""
        before, record = self._search.history[max(step - 1, 0)], self._search.history[step]
        if gained := record.best < before.best < math.inf:
            # As a fraction, or the first step from a wild start would dwarf all the others.
            size = max(abs(before.best), abs(record.best))
            gain = (before.best - record.best) / size
            self._gains[record.stage] = self._gains.get(record.stage, 0.0) + gain
        return gained

    def _write_best(self, step: int) -> None:
        self._shown, self._shown_at = self._search.judge.leading, step
        costs, weights = wide(column(self._shown.costs)), self._search.problem.training.weights
        figures = {
            "mean": mean(costs, weights),
            "var": quantile(costs, weights, self._alpha),
            "cvar": tail_mean(costs, weights, self._alpha),
            "worst": worst(costs, weights),
            "not_finite": (~costs.isfinite()).sum(),
        }
        scalars = {f"tail/{name}": float(value) for name, value in figures.items()}
        self._events.write(step, scalars, {"tail/scenario_costs": host(costs)})

    def _write_contrasts(self, step: int) -> None:
        """For the cost and each limited output, at the point that would be returned."""
        problem, costs = self._search.problem, self._search.judge.returned.costs
        limits, tails = problem.limits, {COST: (0, 1 - self._alpha)}
        pairs = zip(limits.risks, limits.columns, strict=True) if limits else ()
        # A rare limit's column holds its risk, and no scenario's own output.
        for limit, i in (
            pair for row, pair in enumerate(pairs) if limits and row not in limits.rare
        ):
            mass = limit.risk.tail_mass()
            tails.setdefault(title(limit.output), (i, mass if 0 < mass < 1 else 1 - _USUAL_LEVEL))
        for output, (i, mass) in tails.items():
            sample = problem.training.of_column(i)
            found = contrast(sample, column(costs, i), mass, problem.labels.columns)
            if found is not None:
                tag = "tail" if output == COST else f"tail/{output}"
                numbered = not (
                    problem.pool or problem.worlds or (problem.split and problem.reserved)
                )
                worst = table(*found.worst(output, numbered))
                self._events.write_text(step, f"{tag}/worst_scenarios", worst)
                self._events.write_text(step, f"{tag}/inputs", found.inputs_table())

    def _write_ending(self, error: type[BaseException] | None) -> None:
        record, result = self._search.history[-1], self._result
        if self._shown_at < record.step or self._shown is not self._search.judge.leading:
            self._write_best(record.step)
        self._write_contrasts(record.step)
        if result:
            # The result's own estimate has more draws, unless it is on validation scenarios.
            known = None if self._search.problem.validation else result.validation
            if self._fresh:
                self._write_fresh(known or self._fresh.risk(self._search.judge.returned.x))
            self._write_pictures(record.step)
        status = result.status.name if result else getattr(error, "__name__", "")
        outcome = {
            "totals/value": result.value if result else record.best,
            "totals/seconds": record.seconds,
            "totals/evaluations": record.evaluations,
        }
        ending = {"scenarios": self._search.problem.training.size, "status": status}
        self._events.write_settings(self._settings | ending, list(outcome))
        self._events.write(record.step, outcome)
        message = literal(result.message if result else status)
        self._events.write_text(record.step, "message", message)


def _limit_names(limits: Sequence[Limit | LinearLimit]) -> list[str]:
    """Its output or its parameter, and its place in the list if another limit has that too."""
    names = [title(x.output) if isinstance(x, Limit) else x.parameter for x in limits]
    return [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]


def _levels(names: list[str], limits: Limits) -> list[tuple[str, str]]:
    """For each limit on a risk, its name and that of the figure which training follows."""
    own = [name for name, x in zip(names, limits.given, strict=True) if isinstance(x, Limit)]
    levels = ("failure_rate" if type(x.risk) is VaR else "recent_risk" for x in limits.risks)
    return list(zip(own, levels, strict=True))


def _figures(found: LimitResult) -> dict[str, float]:
    """Of a linear limit, those of the row and the side that are nearest to breaking, or worst."""
    if isinstance(found.limit, Limit):
        return {"value": found.value, "bound": found.limit.at_most, "multiplier": found.multiplier}
    values, (_, low, high) = np.ravel(found.value), found.limit._arrays()
    side, row = np.unravel_index(np.argmax([low - values, values - high]), (2, len(values)))
    multiplier = np.ravel(found.multiplier)[row]
    return {"value": values[row], "bound": (low, high)[side][row], "multiplier": multiplier}
