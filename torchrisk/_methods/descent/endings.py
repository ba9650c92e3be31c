"""How `Descent` can end."""

from ..._result import Status
from ..._search.stage import Outcome

CONVERGED = Outcome(
    Status.CONVERGED, "Neither the gradient nor probes around the best point lower its risk."
)
STEPS_ENDED = Outcome(Status.CONVERGED, "Steps along the gradient no longer lower the risk.")
DOMAIN_EDGE = Outcome(
    Status.STALLED,
    "The risk falls towards points where the cost is NaN or infinite. Set bounds that keep those "
    "out, or make the cost finite there.",
)
DIVERGED = Outcome(
    Status.STALLED, "The steps ran off to huge values without beating the best point. Add bounds."
)
NO_GRADIENT = Outcome(
    Status.STALLED,
    "The gradient is zero, NaN or misleading, so only probing made progress.",
    "Remove detach, round and the like from the cost, or use the default method or Evolution(), "
    "which need no gradient.",
)
UNPROVEN = Outcome(
    Status.STALLED,
    "The risk has stopped falling, but its gradient is not near zero, as on a kink or in a narrow "
    "valley, and a minimum could not be shown. If the cost has a stiff penalty, make it a limit.",
    "Otherwise try float64, with cost.double().",
)
UNTESTED = Outcome(
    Status.STALLED,
    "The risk has stopped falling, but its gradient is not near zero, as on a kink or in a narrow "
    "valley. With so many variables that is usual, and a minimum would take too long to show. If "
    "the cost has a stiff penalty, make it a limit.",
)
GO_ON = "Call minimize again to go on, or give the default method a time_limit."


def out_of_steps(steps: int) -> Outcome:
    """It has taken its `max_iterations`."""
    message = f"The risk was still falling after {steps} steps of Descent."
    return Outcome(Status.MAX_ITERATIONS, message, GO_ON)
