"""What a search and an evaluation give back."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


class Status(enum.Enum):
    """Why a search ended. `Result.message` says what to try next."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    UNBOUNDED = "unbounded"
    FAILED = "failed"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True)
class Estimate:
    """A risk measured on a sample, with a confidence interval for the true risk.

    Attributes:
        low, high: A side that the sample does not bound is infinite.
        note: What is wrong with the interval, if anything is known to be.
    """

    value: float
    low: float
    high: float
    note: str = field(default="", compare=False)

    def __repr__(self) -> str:
        note = f", note={self.note!r}" if self.note else ""
        return f"Estimate(value={self.value:.6g}, low={self.low:.6g}, high={self.high:.6g}{note})"


UNKNOWN = Estimate(math.nan, -math.inf, math.inf)


@dataclass(frozen=True)
class LimitResult:
    """How the returned parameters stand to one limit.

    For a `LinearLimit` of several rows, `value` and `multiplier` are tensors of that length.

    Attributes:
        limit: The `Limit` or the `LinearLimit`.
        value: The limited risk on the training scenarios, or the matrix times the parameter.
        holds: Whether it is kept there. With a `confidence`, also whether it was certified.
        multiplier: The risk saved per unit that it is loosened. If the training scenarios break
            a limit, it is infinite for that one, and NaN for the others.
        estimate: The limited risk on unseen scenarios, if there are any. With a `confidence`,
            `high` is the bound that was tested.
        chance: How often the output is over `at_most` there.
    """

    limit: Any
    value: Any
    holds: bool
    multiplier: Any
    estimate: Estimate | None = None
    chance: Estimate | None = None


@dataclass(frozen=True)
class Progress:
    """One step of a search.

    Attributes:
        step: Counts the records from 0, and is the step in TensorBoard.
        stage: "Start", "HullSearch", "Descent", "StochasticDescent", "PolicyGradient" or
            "Evolution".
        seconds: Since the run began.
        best: The lowest risk so far, on all the training scenarios. It can rise when they grow.
            Under limits it is that of the best point that keeps them, or else of the nearest.
        evaluations: Candidate-scenario pairs evaluated so far.
        validation: The validation risk of that best point, if there are validation scenarios.
    """

    step: int
    stage: str
    seconds: float
    best: float
    evaluations: int
    validation: float | None = None


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`.

    Attributes:
        value: The requested risk of `parameters` on all the training scenarios.
        parameters: Copies of the trainable parameters, by name.
        status: Why the search ended.
        message: The same in words, with what to try.
        history: The progress records.
        evaluations: Candidate-scenario pairs that the search evaluated.
        seconds: The run's length, over all its parts if it was resumed.
        validation: The risk of `parameters` on the validation scenarios. Without any, on fresh
            draws if there is a sampler.
        log_dir: The folder that holds this run's TensorBoard files, if any.
        engine: What ran the cost: "eager", or with `compile=True`, "xla" or "inductor".
        limits: One entry for each limit, in the order given.
    """

    value: float
    parameters: dict[str, Tensor]
    status: Status
    message: str
    history: tuple[Progress, ...]
    evaluations: int
    seconds: float
    validation: Estimate | None = None
    log_dir: str | None = None
    engine: str = "eager"
    limits: tuple[LimitResult, ...] = ()

    def __repr__(self) -> str:
        validation = f", validation={self.validation}" if self.validation else ""
        engine = "" if self.engine == "eager" else f", engine={self.engine!r}"
        return (
            f"Result(value={self.value:.6g}, status={self.status.name}, "
            f"seconds={self.seconds:.3g}, evaluations={self.evaluations:_}{validation}{engine},\n"
            f"       message={self.message!r})"
        )
