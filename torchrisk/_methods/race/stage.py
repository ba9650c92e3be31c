"""The settings of the default search."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._problem.problem import Problem
from ..._search.context import Context
from ..._search.stage import Stage
from .run import Race


@dataclass(frozen=True)
class Default(Stage):
    """Not exported: `method=None` selects it, so that its rule is free to improve.

    Attributes:
        patient: Whether the user has granted time, so that more restarts are welcome.
    """

    _kind = "default"

    patient: bool = False

    def _settings(self, problem: Problem) -> dict[str, Any]:
        return {}

    def _start(self, context: Context, x: Tensor) -> Race:
        return Race(context, x, patient=self.patient)
