"""How `Descent` can end."""

from ..._result import Status
from ..._stage import Outcome

CONVERGED = Outcome(
    Status.CONVERGED, "It reached a local minimum: no small step that was tried lowers the risk."
)
STEPS_ENDED = Outcome(Status.CONVERGED, "Steps along the gradient no longer lower the risk.")
DOMAIN_EDGE = Outcome(
    Status.STALLED,
    "The risk falls towards points where the cost is NaN or infinite.",
    "Set bounds that keep those out.",
)
DIVERGED = Outcome(
    Status.STALLED,
    "The steps ran off to huge values without beating the best point.",
    "Add bounds.",
)
NO_GRADIENT = Outcome(
    Status.STALLED,
    "The gradient is zero, NaN or misleading, as detach or round makes it, so Descent made little "
    "progress.",
    "Use the default method or Evolution(), which need no gradient.",
)
UNPROVEN = Outcome(
    Status.STALLED,
    "The risk has stopped falling, but its gradient is not near zero, so this may be no minimum. "
    "A kink or a stiff penalty does that.",
    "Try float64, with cost.double().",
)
UNTESTED = Outcome(
    Status.STALLED,
    "The risk has stopped falling, but its gradient is not near zero, so this may be no minimum. "
    "With so many variables that is usual.",
    "If the cost has a stiff penalty, make it a limit.",
)
GO_ON = "To go on, use the default method with a time_limit."


def out_of_steps(steps: int) -> Outcome:
    """It has taken its `max_iterations`."""
    message = f"The risk was still falling after {steps} steps of Descent."
    return Outcome(Status.MAX_ITERATIONS, message, GO_ON)
