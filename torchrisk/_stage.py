"""A method's settings, and what it reports of a run."""

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ._errors import InputError
from ._problem.problem import Problem
from ._result import Status
from ._storage import Storable
from ._tensors import Array


@dataclass(frozen=True)
class Report:
    """What one step did.

    Attributes:
        stage: The name of the stage that took it.
        scalars: Figures for TensorBoard, by name. One without a "/" goes under "step/".
        risks: The risks `(K,)` of the candidates that it compared, if it had a population.
        limits: In training, each limit's recent failure rate or risk, and its aim, `(k, 2)`.
    """

    stage: str
    scalars: dict[str, float] = field(default_factory=dict)
    risks: Array | None = None
    limits: Array | None = None


@dataclass(frozen=True)
class Outcome(Storable):
    """How a stage ended.

    Attributes:
        advice: What a caller of `minimize` may do next. It is left out where it would mislead, and
            a controller has its own in place of some.
    """

    status: Status
    message: str
    advice: str = ""

    @property
    def text(self) -> str:
        """The message and the advice."""
        return f"{self.message} {self.advice}".strip()


GO_ON = "Call minimize again to go on."
FLAT = Outcome(
    Status.STALLED,
    "The risk is flat around the best point, so it cannot be called a minimum. The cost may "
    "ignore its parameters, or saturate there.",
    "Start elsewhere.",
)
UNBOUNDED = Outcome(
    Status.UNBOUNDED,
    "The risk seems to fall without limit, as it does if the cost has the wrong sign.",
    "If the sign is right, add bounds.",
)
NOT_FINITE = Outcome(
    Status.FAILED,
    "No point with a finite risk was found: some scenarios give NaN or infinity everywhere tried.",
    "Clamp the state in the cost, so that it cannot diverge.",
)


@dataclass(frozen=True)
class Position:
    """Where a running method stands, in terms that outlive its code.

    Attributes:
        method: The `_kind` of the stage that it would be if it ran alone.
        x: Its current point `(d,)`.
        steps: How many it has taken.
        spread: For a population, the standard deviations `(d,)` around `x`.
    """

    method: str
    x: Tensor
    steps: int = 0
    spread: Tensor | None = None


class Stage(Storable, abc.ABC):
    """The settings of a search method, as a frozen dataclass in which each has a default."""

    # Its name in checkpoints, which never changes.
    _kind: ClassVar[str]
    # If no stage does, no gradient is compiled.
    _uses_gradients: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        """Raise `InputError` if the settings do not fit the problem."""

    def _settings(self, problem: Problem) -> dict[str, Any]:
        """The plain values that must be the same for a stored run to go on."""
        return self._stored()

    def _stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    @classmethod
    def _rebuilt(cls, fields: dict[str, Any], context: Any) -> Any:
        # A setting that was added since has its default, so adding one needs no new layout.
        return cls(**fields)


def check_method(method: Any) -> list[Stage]:
    """The stages that the `method` argument names. Empty for None."""
    if method is None:
        return []
    stages = list(method) if isinstance(method, list | tuple) else [method]
    if not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise InputError(
            "method must be None, a stage such as Descent(), Evolution() or HullSearch(), or a "
            f"list of stages, got {method!r}."
        )
    return stages
