"""The control tasks on which the default search is compared with its peers."""

from collections.abc import Callable
from typing import NamedTuple

import torchrisk as tr
from examples import cart, deep_hedging, gym_simulator

from . import plants, set_aside
from .plant import Plant


class Task(NamedTuple):
    """A cost, its sampler and its risk.

    Attributes:
        seconds: The long budget of an uncompiled run.
        judged_on: How many fresh scenarios a result is scored on.
        plant: The equations, if JAX can run them too.
    """

    kind: str
    make: Callable
    draw: Callable
    risk: tr.RiskMeasure
    seconds: float = 8
    judged_on: int = 100_000
    plant: Plant | None = None
    slow: bool = False


def _of(kind, plant, alpha=0.95, **options):
    options.setdefault("make", plant.rollout)
    return Task(kind, draw=plant.draw, risk=tr.CVaR(alpha), plant=plant, **options)


def _slow(kind, make):
    return Task(kind, make, gym_simulator.seeds, tr.CVaR(0.8), judged_on=200, slow=True)


DEVELOPED_ON = {
    "cart": _of("smooth", plants.Cart(), make=cart.cart),
    "wide cart": _of("smooth", plants.Cart(221), make=lambda: cart.cart(221), judged_on=20_000),
    "deep hedging": Task("kinks", deep_hedging.Hedging, deep_hedging.paths, tr.CVaR(0.95)),
    "inventory": _of("switching", plants.Inventory(), seconds=6),
    "steering": _of("local optima", plants.Steering(), 0.9),
    "pendulum": _of("plateau", plants.Pendulum(), seconds=12),
    "balancing": _of("unstable, 300 steps", plants.Balancing(), 0.9, seconds=16),
    "acrobot": _of("chaotic, 300 steps", plants.Acrobot(), 0.9, seconds=25),
    "Swimmer": _slow("no gradient", gym_simulator.swimmer),
    "MountainCar": _slow("no gradient, plateau", gym_simulator.mountain_car),
}
# First run once the default's design was settled.
SET_ASIDE = {
    "crane": _of("partial observation", set_aside.Crane()),
    "bouncer": _of("contact", set_aside.Bouncer(), 0.9),
    "wells": _of("plateau, local optima", set_aside.Wells(), 0.9),
    "Lorenz": _of("chaotic, 300 steps", set_aside.Lorenz(), 0.9, seconds=16),
    "Hopper": _slow("no gradient, contact", set_aside.hopper),
}
TASKS = DEVELOPED_ON | SET_ASIDE
