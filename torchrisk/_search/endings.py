"""How the loop itself can end a search."""

from .._result import Status
from .._stage import GO_ON, Outcome

OUT_OF_TIME = Outcome(
    Status.TIME_LIMIT, "The time limit ended the search.", "A larger time_limit may lower the risk."
)
OUT_OF_EVALUATIONS = Outcome(
    Status.MAX_ITERATIONS, "The search used its max_evaluations.", "More may lower the risk."
)
FIXED = Outcome(Status.CONVERGED, "The bounds fix every variable.")
STOPPED = Outcome(Status.STOPPED, "The callback stopped the search.")
VALIDATED = Outcome(Status.STALLED, "The search ended because validation had stopped improving.")
EDITED = Outcome(Status.STALLED, "The callback changed the cost too late for the search.", GO_ON)
REFUTED = Outcome(
    Status.STALLED,
    "The best point had other costs when it was evaluated again, so it may be no minimum.",
    GO_ON,
)
OTHER_LAYOUT = (
    "The checkpoint's working state was from another version of torchrisk, so the method "
    "restarted from its stored points, and took other steps than an unbroken run."
)
