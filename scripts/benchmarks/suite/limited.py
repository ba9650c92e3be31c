"""Networks whose mean cost is minimised under limits on the chance of some outputs."""

from typing import NamedTuple

import torch
from torch import nn

import torchrisk as tr
from examples import quadrotor
from examples.quadrotor import soft

from .networks import Arm, Obstacle, Rocket, Truck
from .plant import uniform


class Reactor(nn.Module):
    """Hold an exothermic reactor at its unstable point of 350 K, from a noisy temperature alone.

    The constants are those of Seborg's stirred tank, as in neuromancer's CSTR_Param.
    """

    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRUCell(1, 24), nn.Linear(24, 1)

    @staticmethod
    def draw(n):
        """Factors on the reaction and the cooling, the first state, and the sensor's noise."""
        r = uniform(n, 4)
        plant = 1 + 0.05 * r[0], 1 + 0.05 * r[1], 0.5 + 0.03 * r[2], 350 + 3 * r[3]
        return torch.cat([torch.stack(plant, 1), 0.2 * torch.randn(n, 500)], 1)

    def steps(self, p):
        reaction, cooling, left, heat = p[:, :4].unbind(1)
        memory = p.new_zeros(len(p), 24)
        for noise in p[:, 4:].unbind(1):
            memory = self.cell((heat + noise - 350)[:, None] / 5, memory)
            u = self.out(memory)[:, 0].tanh()
            # The exact decay over a step keeps a runaway finite.
            used = -left * torch.expm1(-0.01 * reaction * (25 - 8750 / heat).exp())
            flow = 350 - heat + 2.092 * cooling * (300 + 30 * u - heat)
            left, heat = left + 0.01 * (1 - left) - used, heat + 0.01 * flow + 209.2 * used
            yield ((heat - 350) / 5) ** 2 + 0.1 * u**2, heat


class Watched(nn.Module):
    """A plant's cost, and by how much each of some values passes its limit at any step.

    If it is `priced`, a scenario comes with a price, at which those are added to the cost.
    """

    def __init__(self, plant, margins, priced):
        super().__init__()
        self.plant, self.margins, self.priced = plant, margins, priced

    def forward(self, p):
        p, price = p if self.priced else (p, None)
        total, highest = 0, {name: p.new_full((len(p),), -torch.inf) for name in self.margins}
        for cost, *state in self.plant.steps(p):
            total = total + cost
            highest = {name: highest[name].maximum(f(*state)) for name, f in self.margins.items()}
        if self.priced:
            return total + price * sum(each.relu() for each in highest.values())
        return {"cost": total, **highest}


class Task(NamedTuple):
    """`evaluations` is a budget in which the cost without limits has levelled off."""

    plant: type
    draw: object
    margins: dict
    chance: float = 0.01
    evaluations: int = 100_000

    def make(self, priced=False):
        return Watched(self.plant(), self.margins, priced)

    def priced_draw(self, price, n):
        return self.draw(n), torch.full((n,), float(price))

    def limits(self, confidence=0.95):
        return [
            tr.Limit(k, tr.VaR(1 - self.chance), 0, confidence=confidence) for k in self.margins
        ]


LIMITED = {
    "quadrotor": Task(
        quadrotor.Quadrotor,
        quadrotor.scenarios,
        {
            "floor": lambda x, v, spin: -1.7 - x[:, 2],
            "spin": lambda x, v, spin: soft(spin) - 4,
            "speed": lambda x, v, spin: soft(v) - 2.5,
        },
        evaluations=200_000,
    ),
    "rocket": Task(
        Rocket,
        Rocket.draw,
        {
            "floor": lambda y, tilt, spin: -2.2 - y,
            "tilt": lambda y, tilt, spin: tilt.abs() - 0.45,
            "spin": lambda y, tilt, spin: spin.abs() - 1.2,
        },
    ),
    "truck": Task(
        Truck,
        Truck.draw,
        {"gap": lambda gap, push: 15 - gap, "push": lambda gap, push: push.abs() - 1},
    ),
    "arm": Task(
        Arm,
        Arm.draw,
        {"shoulder": lambda va, vb: va.abs() - 5, "elbow": lambda va, vb: vb.abs() - 6},
    ),
}
REACTOR = Task(Reactor, Reactor.draw, {"heat": lambda heat: heat - 365}, 0.05, 40_000)
OBSTACLE = Task(Obstacle, Obstacle.draw, {"post": lambda depth: depth}, 0.02)


class Stock(nn.Module):
    """Order for a normal demand, whose mean follows from what is seen. The optimum is known.

    A shortage may happen one time in twenty. The least mean order has the same margin everywhere.
    """

    LIMIT = tr.Limit("short", tr.VaR(0.95), 0, confidence=0.95)
    LEAST = 3 + 1.6449

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    @staticmethod
    def draw(n):
        """Two things that are seen, and the demand's own noise."""
        return torch.cat([2 * torch.rand(n, 2) - 1, torch.randn(n, 1)], 1)

    def forward(self, p):
        order = nn.functional.softplus(3 + self.net(p[:, :2])[:, 0])
        return {"cost": order, "short": 3 + p[:, 0] - p[:, 1] + p[:, 2] - order}

    @torch.no_grad()
    def exact(self):
        """The mean order and the chance of a shortage, by the midpoint rule."""
        grid = (torch.arange(100) + 0.5) / 50 - 1
        found = self(torch.cartesian_prod(grid, grid, torch.zeros(1)))
        return found["cost"].mean().item(), torch.special.ndtr(found["short"]).mean().item()
