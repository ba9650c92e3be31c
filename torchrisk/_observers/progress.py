"""Tells a person, or their callback, how a search is going."""

import sys
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch

from .._budget import Budget
from .._errors import InputError
from .._result import Progress
from .._search.loop import Observer, Search
from .._stage import Report

# A run shorter than this is over before a bar could be read.
_DELAY_SECONDS = 1.0


class Callback(Observer):
    """Calls the user's function, with the best parameters so far in the module."""

    def __init__(self, function: Callable[[Progress], bool | None]) -> None:
        if not callable(function):
            raise InputError(
                f"callback must be a function of one progress record, got {function!r}."
            )
        self._function = function

    def update(self, search: Search, report: Report) -> bool:
        search.evaluator.module.hand_over(search.judge.returned.x)
        with search.evaluator.engine.lent(), search.evaluator.module.watched(), torch.enable_grad():
            answer: Any = self._function(search.history[-1])
        # Only a truth value stops the run, not whatever a logging call happens to return.
        if isinstance(answer, torch.Tensor) and answer.dtype == torch.bool:
            return bool(answer)
        return isinstance(answer, bool | np.bool_) and bool(answer)


class ProgressBar(Observer):
    """A tqdm bar: over the seconds or the evaluations allowed, and otherwise counting steps."""

    def __init__(self, forced: bool | None, budget: Budget) -> None:
        interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._delay = 0.0 if forced else _DELAY_SECONDS if interactive else float("inf")
        self._timed = budget.clock.limited
        limit = budget.clock.limit if self._timed else budget.max_evaluations
        self._limit = limit if 0 < limit < float("inf") else None
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, search: Search, report: Report) -> bool:
        record = search.history[-1]
        if record.seconds < self._delay:
            return False
        if self._bar is None:
            from tqdm.auto import tqdm

            amount = "{n:.1f}/{total:.1f} s" if self._timed else "{n:,}/{total:,} evaluations"
            bar = "{desc} {bar} " + amount + "{postfix}"
            layout = bar if self._limit else "{desc} step {n} [{elapsed}{postfix}]"
            self._bar = tqdm(total=self._limit, bar_format=layout, miniters=0)
        self._bar.set_description_str(record.stage, refresh=False)
        steps = search.evaluator.engine.steps
        pace = f", {steps / record.seconds:,.0f} env steps/s" if steps else ""
        self._bar.set_postfix_str(f"best risk {record.best:.6g}{pace}", refresh=False)
        spent = record.seconds if self._timed else record.evaluations
        position = min(spent, self._limit) if self._limit else record.step
        self._bar.update(position - self._bar.n)
        return False
