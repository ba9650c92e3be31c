"""`certify`, and the `Certificate` that it gives."""

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import InputError, check_count, check_level
from .._problem.limits import Limit, LinearLimit, listed, worlds_of
from .._problem.outputs import check_output
from .._random import choose_seed
from .._result import LimitResult
from .._risk.ranged import check_range
from .._setup import WORLD_STREAM
from .._tensors import host
from . import message
from .dossier import Dossier
from .margins import Margin
from .subject import Subject
from .trial import USUAL, Trial
from .world import World

# A linear limit may be missed by so many roundings of its terms, as the answers of `minimize` are.
_ROUNDINGS = 8


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` found. It is true if it `holds`.

    Attributes:
        holds: Whether every limit was certified.
        limits: One entry for each, in the order given. A `value` is on the scenarios of the test,
            and a `multiplier` is NaN.
        message: The same in words, with what to try.
    """

    holds: bool
    limits: tuple[LimitResult, ...]
    message: str
    _dossier: Dossier = field(repr=False)

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return f"Certificate(holds={self.holds}, message={self.message!r})"

    @property
    def margins(self) -> tuple[tuple[Margin, ...], ...]:
        """For each limit, the inputs that matter most, and how far each can shift before it breaks.

        The first use runs the cost again, with the weights that it had when it was tested.
        """
        return self._dossier.margins

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report: as one page to a ".html" path, or as figures to a ".json" one."""
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
        if suffix not in (".html", ".htm", ".json"):
            raise InputError(f'path must end in ".html" or ".json", got {path!r}.')
        figures = {"holds": self.holds, "message": self.message, **self._dossier.figures}
        if suffix == ".json":
            text = json.dumps(_finite(figures), indent=1, allow_nan=False)
        else:
            from .page import page

            text = page(figures)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text, "utf-8", "backslashreplace")


def certify(
    cost: nn.Module | Callable[[Any], Any],
    scenarios: Any,
    limits: Sequence[Limit | LinearLimit],
    *,
    weights: Any = None,
    n_scenarios: int | None = None,
    confidence: float = 0.95,
    between: tuple[float | None, float | None] | None = None,
    seed: int | None = None,
    output: str | Sequence[str] | None = None,
    compile: bool = False,
    workers: int | Executor | None = None,
) -> Certificate:
    """Test limits on a controller as it stands, and change nothing.

    It stops drawing from a sampler once the answer is clear. If the scenarios cannot be enough, a
    warning says so before the test.

    Args:
        cost: A module or a function. It maps N scenarios to outputs `(N,)`, or to a dict of them.
        scenarios: In any form that `minimize` takes. They must have played no part in making or
            picking the controller. None will do if every limit has its own.
        limits: Those to test.
        weights: For `scenarios`: non-negative, of shape `(N,)`.
        n_scenarios: The most to draw from each sampler, and to steer for each rare limit. None is
            10,000, or more if a limit needs that.
        confidence, between: For the limits that have none of their own.
        seed: For the draws, and for any noise inside `cost`. The report states it.
        output: One more for the report to show, such as "cost".
        compile, workers: As for `minimize`.
    """
    given, seed = listed(limits), choose_seed(seed)
    if not given:
        raise InputError("limits is empty. Give at least one Limit to test.")
    if not (isinstance(cost, nn.Module) or callable(cost)) or isinstance(cost, type):
        raise InputError(f"cost must be a torch.nn.Module instance or a function, got {cost!r}.")
    most = None if n_scenarios is None else check_count("n_scenarios", n_scenarios)
    shown = () if output is None else (check_output(output),)
    subject, usual = Subject(cost, compile, workers), check_level("confidence", confidence)
    results = {i: _linear(x, subject.module) for i, x in enumerate(given) if type(x) is LinearLimit}
    risks = {
        i: replace(x, confidence=x.confidence or usual, between=x.between or check_range(between))
        for i, x in enumerate(given)
        if isinstance(x, Limit)
    }
    trials = [
        Trial(subject, world, {i: risks[i] for i in places}, shown, most)
        for world, places in _worlds(risks, scenarios, weights, subject.model, most or USUAL, seed)
    ]
    findings = {i: found for trial in trials for i, found in trial.run().items()}
    for i, found in findings.items():
        figures = found.estimate.value, found.holds, math.nan, found.estimate, found.chance
        results[i] = LimitResult(given[i], *figures)
    entries = tuple(results[i] for i in range(len(given)))
    dossier = Dossier(subject, trials, entries, {"seed": seed, "n_scenarios": most})
    said = message.of(entries, findings, [trial.any_broken for trial in trials])
    return Certificate(all(each.holds for each in entries), entries, said, dossier)


def _worlds(
    limits: dict[int, Limit],
    scenarios: Any,
    weights: Any,
    model: Tensor | None,
    most: int,
    seed: int,
) -> Iterator[tuple[World, list[int]]]:
    """Each in which there are limits, with their places."""
    sources, numbers = worlds_of([*limits.values()], scenarios)
    own = None if scenarios is None else World("scenarios", scenarios, weights, model, most, seed)
    for number in sorted(set(numbers)):
        places = [i for i, its in zip(limits, numbers, strict=True) if its == number]
        if number:
            name, like = f"limits[{places[0]}].scenarios", own.labels if own else None
            stream = seed + number * WORLD_STREAM
            yield World(name, sources[number], None, model, most, stream, like), places
        elif own:
            yield own, places
        else:
            raise InputError(f"scenarios is None, and limits[{places[0]}] has none of its own.")


def _linear(limit: LinearLimit, cost: nn.Module) -> LimitResult:
    (matrix, low, high), named = (
        limit._arrays(),
        dict(cost.named_parameters(remove_duplicate=False)),
    )
    if (found := named.get(limit.parameter)) is None or found.numel() != matrix.shape[1]:
        raise InputError(
            f"cost has no parameter {limit.parameter!r} of {matrix.shape[1]} numbers, for {limit}. "
            f"Use one of: {', '.join(named) or 'none'}."
        )
    x = host(found.detach().cpu().double()).ravel()
    value, slack = matrix @ x, _ROUNDINGS * torch.finfo(found.dtype).eps * np.abs(matrix) @ abs(x)
    holds = bool(((low - slack <= value) & (value <= high + slack)).all())
    return LimitResult(
        limit, value.item() if len(value) == 1 else torch.tensor(value), holds, math.nan
    )


def _finite(value: Any) -> Any:
    """With None for what JSON has no number for."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
