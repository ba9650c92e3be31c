"""What the engines for `compile=True` share."""

from dataclasses import dataclass

from torch import Tensor

from .._problem.box import Box
from .._problem.scenarios import Tree
from .batched import Batched
from .module import CostModule

TOO_LATE = "The time limit left too little for compiling, so the cost ran uncompiled."


class NotWorthwhile(Exception):
    """Compiling would not pay. The message says why, as a sentence for the result."""


@dataclass(frozen=True)
class Request:
    """What to compile for.

    Attributes:
        start, box, scenarios: A point `(d,)`, where others may be, and a few scenarios.
        gradient: Whether gradients will be asked for.
        seconds: The most that the warm-up may take.
    """

    start: Tensor
    box: Box
    scenarios: Tree
    chunk_size: int
    gradient: bool
    seconds: float


class Compiled(Batched):
    """An engine that goes on as `Batched` if it cannot compile the cost."""

    _label: str

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._working, self._note = True, ""

    @property
    def name(self) -> str:
        return self._label if self._working else super().name

    def note(self, seconds: float) -> str:
        return self._note

    def _skip(self, reason: str) -> None:
        self._working, self._note = False, reason

    def _give_up(self, cause: str) -> None:
        self._working = False
        self._warn(
            f"compile=True did not work for {type(self.module.cost).__name__}, so it runs "
            f"uncompiled: slower, with the same result. Cause: {cause}"
        )


class Uncompiled(Compiled):
    """Stands in for an engine whose warm-up the time limit has no room for."""

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._skip(TOO_LATE)
