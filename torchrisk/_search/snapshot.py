"""A search between two steps."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._problem.point import Point
from .._result import Estimate
from .._scenarios.sizing import Sizes
from .._stage import Outcome, Position
from .validation import Validated


@dataclass(frozen=True)
class Limited:
    """What a search under limits adds.

    Attributes:
        point: The best that keeps them, or else the nearest.
        verdict: Of the last test for a certificate, if any: whether it passed, on how many
            scenarios, its estimates, any doubt of the scenarios, and its chances.
    """

    point: Point
    multipliers: list[float]
    verdict: tuple[bool, int, list[Estimate], str, list[Estimate]] | None


@dataclass(frozen=True)
class Snapshot:
    """All that a search needs to go on, but for its history. Only `working` depends on a method.

    Attributes:
        stage: The position of the stage that is running or next. Past the last, it has ended.
        outcome: How it ended, if it has.
        notes: Sentences for the result's message.
        chosen, latest: With validation, the iterate that did best there, and the last one tried.
        random: The generator's state.
        reserve: Seconds kept back for the final scoring.
        working: The packed state of the running stage and of the search's parts. None if that
            was stored under another layout.
    """

    stage: int
    outcome: Outcome | None
    notes: list[str]
    start: Tensor
    start_value: float
    best: Point
    chosen: Validated | None
    latest: Validated | None
    unbounded_at: Tensor | None
    random: Tensor
    evaluations: int
    work: float
    reserve: float
    sizes: Sizes
    positions: list[Position]
    working: dict[str, Any] | None
    limited: Limited | None = None

    @property
    def returned(self) -> Point:
        """The point that the search would return."""
        leading = self.limited.point if self.limited else self.best
        return self.chosen.training if self.chosen else leading
