"""Closed loops: controllers to train, predictive control, and state estimation.

With states `(N, nx)`, actions `(N, nu)` and N scenarios `p`, `dynamics(state, action, p)` gives
the next states, and `stage_cost(state, action, p)` and `terminal_cost(state, p)` give `(N,)`.
"""

from .._engines.fading import carry
from .._problem.summaries import Rate, Total
from ._episodes import Episode, Episodes
from ._estimator import MovingHorizonEstimator
from ._mpc import StochasticMPC
from ._rollout import Rollout, runge_kutta
from ._sb3 import from_sb3
from ._simulation import Trajectory

__all__ = [
    "Episode",
    "Episodes",
    "MovingHorizonEstimator",
    "Rate",
    "Rollout",
    "StochasticMPC",
    "Total",
    "Trajectory",
    "carry",
    "from_sb3",
    "runge_kutta",
]
