"""The control tasks on which the default search is compared with its peers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torchrisk as tr
from examples import cart, deep_hedging, gym_simulator

from . import further_plants, more_plants, plants, set_aside, set_aside_simulators, simulators
from .plant import Plant


class Task(NamedTuple):
    """A cost, its sampler and its risk.

    Attributes:
        seconds: The long budget of an uncompiled run.
        judged_on: How many fresh scenarios a result is scored on.
        plant: The equations, if JAX can run them too.
        signed: Whether a risk can be near zero or negative, so that only gains can be compared.
    """

    kind: str
    make: Callable
    draw: Callable
    risk: tr.RiskMeasure
    seconds: float = 8
    judged_on: int = 100_000
    plant: Plant | None = None
    slow: bool = False
    signed: bool = False


def _of(kind, plant, alpha=0.95, **options):
    options.setdefault("make", plant.rollout)
    return Task(kind, draw=plant.draw, risk=tr.CVaR(alpha), plant=plant, **options)


def _slow(kind, make, signed=True, **options):
    risk = tr.CVaR(0.8)
    return Task(
        kind, make, gym_simulator.seeds, risk, judged_on=200, slow=True, signed=signed, **options
    )


def _brief(kind, simulator, *settings, signed=False):
    make = functools.partial(simulator, *settings)
    return _slow(f"no gradient, {kind}", make, signed, seconds=4)


def _scale_bob(env, rng):
    env.m = rng.uniform(0.3, 0.7)


def _gym(kind, name, steps, vary=gym_simulator.scale_masses, signed=True):
    return _slow(kind, lambda: gym_simulator.Episodes(name, steps, vary), signed)


DEVELOPED_ON = {
    "cart": _of("smooth", plants.Cart(), make=cart.cart),
    "wide cart": _of("smooth", plants.Cart(221), make=lambda: cart.cart(221), judged_on=20_000),
    "deep hedging": Task("kinks", deep_hedging.Hedging, deep_hedging.paths, tr.CVaR(0.95)),
    "inventory": _of("switching", plants.Inventory(), seconds=6),
    "steering": _of("local optima", plants.Steering(), 0.9),
    "pendulum": _of("plateau", plants.Pendulum(), seconds=12),
    "balancing": _of("unstable, 300 steps", plants.Balancing(), 0.9, seconds=16),
    "acrobot": _of("chaotic, 300 steps", plants.Acrobot(), 0.9, seconds=25),
    "crane": _of("partial observation", more_plants.Crane()),
    "bouncer": _of("contact", more_plants.Bouncer(), 0.9),
    "wells": _of("plateau, local optima", more_plants.Wells(), 0.9),
    "Lorenz": _of("chaotic, 300 steps", more_plants.Lorenz(), 0.9, seconds=16),
    "Swimmer": _slow("no gradient", gym_simulator.swimmer),
    "MountainCar": _slow("no gradient, plateau", gym_simulator.mountain_car),
    "Hopper": _gym("no gradient, contact", "Hopper-v5", 200),
    "docking": _of("smooth", further_plants.Docking(), seconds=6),
    "battery": _of("switching", further_plants.Battery(), seconds=6),
    "shower": _of("partial observation", further_plants.Shower(), seconds=6),
    "pusher": _of("contact, plateau", further_plants.Pusher(), 0.9),
    "Duffing": _of("chaotic, 300 steps", further_plants.Duffing(), 0.9, seconds=12),
    "Reacher": _gym("no gradient", "Reacher-v5", 50, signed=False),
    "InvertedPendulum": _gym("no gradient, steps", "InvertedPendulum-v5", 150),
    "HalfCheetah": _gym("no gradient, contact", "HalfCheetah-v5", 80),
    "Walker2d": _gym("no gradient, contact", "Walker2d-v5", 100),
    "InvertedDoublePendulum": _gym("no gradient, steps", "InvertedDoublePendulum-v5", 100),
    "Pendulum-v1": _gym("no gradient", "Pendulum-v1", 100, _scale_bob, signed=False),
    "Pusher-v5": _gym("no gradient, contact", "Pusher-v5", 50, signed=False),
    "Ant": _gym("no gradient, contact", "Ant-v5", 30),
    "Humanoid": _gym("no gradient, contact", "Humanoid-v5", 40),
    "HumanoidStandup": _gym("no gradient, contact", "HumanoidStandup-v5", 20),
    "CartPole": _brief(
        "steps", simulators.Choices, "CartPole-v1", 300, ["length", "force_mag"], signed=True
    ),
    "PID": _brief("dead time", simulators.Pid),
    "ordering": _brief("switching", simulators.Ordering),
    "staffing": _brief("steps", simulators.Staffing),
    "epidemic": _brief("smooth", simulators.Epidemic),
    "lander": _brief("unstable", simulators.Lander),
}
# First run once the default's design was settled.
SET_ASIDE = {
    "kiln": _of("smooth", set_aside.Kiln(), seconds=6),
    "reservoir": _of("switching", set_aside.Reservoir(), seconds=6),
    "ferry": _of("partial observation", set_aside.Ferry(), seconds=6),
    "rotor": _of("chaotic, 300 steps", set_aside.Rotor(), 0.9, seconds=12),
    "orbit": _of("smooth", set_aside.Orbit(), seconds=6),
    "junction": _of("switching", set_aside.Junction(), seconds=6),
    "infusion": _of("partial observation", set_aside.Infusion(), seconds=6),
    "backlash": _of("contact", set_aside.Backlash(), 0.9, seconds=6),
    "Acrobot-v1": _brief("plateau", simulators.Choices, "Acrobot-v1", 150, ["LINK_MASS_2"]),
    "thermostat": _brief("switching", set_aside_simulators.Thermostat),
    "irrigation": _brief("switching", set_aside_simulators.Irrigation),
    "pricing": _brief("steps", set_aside_simulators.Pricing),
    "maintenance": _brief("steps", set_aside_simulators.Maintenance),
    "fishery": _brief("collapse", set_aside_simulators.Fishery),
    "suspension": _brief("contact", set_aside_simulators.Suspension),
    "insulin": _brief("dead time", set_aside_simulators.Insulin),
    "trailer": _brief("unstable", set_aside_simulators.Trailer),
    "autoscaler": _brief("dead time", set_aside_simulators.Autoscaler),
}
TASKS = DEVELOPED_ON | SET_ASIDE
