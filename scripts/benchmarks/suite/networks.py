"""Plants with controllers of real size, each a plain module with a Python loop."""

import functools
import itertools

import torch
from torch import nn

from examples import quadrotor
from examples.quadrotor import soft

from .plant import uniform


def network(*widths, activation=nn.Tanh, last=nn.Tanh):
    layers = [nn.Linear(*pair) for pair in itertools.pairwise(widths)]
    hidden = [part for layer in layers[:-1] for part in (layer, activation())]
    return nn.Sequential(*hidden, layers[-1], last())


class Stepping(nn.Module):
    """Its `steps` yield each step's cost, and then parts of the state."""

    def forward(self, p):
        return sum(cost for cost, *_ in self.steps(p))


class Arm(Stepping):
    """Two links carry an unknown load to a goal. The controller sees no speeds."""

    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRUCell(8, 48), nn.Linear(48, 2)

    @staticmethod
    def draw(n):
        """The load, the friction, the two first angles and their goals."""
        r = uniform(n, 6)
        return torch.stack([1.5 + 0.5 * r[0], 0.6 + 0.4 * r[1], *1.5 * r[2:]], 1)

    def steps(self, p):
        load, friction, a, b, goal_a, goal_b = p.unbind(1)
        va = vb = torch.zeros_like(a)
        memory, outer = p.new_zeros(len(p), 48), 0.25 * load
        for _ in range(80):
            seen = a.sin(), a.cos(), b.sin(), b.cos(), goal_a, goal_b, goal_a - a, goal_b - b
            memory = self.cell(torch.stack(seen, 1), memory)
            u = self.out(memory).tanh()
            coupling, bend = outer * (1 + b.cos()), outer * b.sin()
            inner, weight = 0.25 + 2 * coupling, 4.905 * load * (a + b).sin()
            fa = 40 * u[:, 0] + bend * vb * (2 * va + vb) - 4.905 * (1 + load) * a.sin()
            fa, fb = (
                fa - weight - friction * va,
                15 * u[:, 1] - bend * va**2 - weight - friction * vb,
            )
            step = 0.025 / (inner * outer - coupling**2)
            va = (va + step * (outer * fa - coupling * fb)).clamp(-12, 12)
            vb = (vb + step * (inner * fb - coupling * fa)).clamp(-12, 12)
            a, b = a + 0.025 * va, b + 0.025 * vb
            miss = soft(torch.stack([a - goal_a, b - goal_b], 1))
            yield miss + 0.05 * u.square().sum(1), va, vb


class TwoTanks(nn.Module):
    """Bring two tanks to one level, with a pump and a valve.

    The equations, the network and the loss are those of neuromancer's example of differentiable
    predictive control (Drgona et al., 2023), with the loss taken for each scenario.
    """

    def __init__(self, width=32):
        super().__init__()
        self.policy = network(4, width, width, 2, activation=nn.GELU, last=nn.Sigmoid)

    @staticmethod
    def draw(n):
        """The two first levels, and the wanted one."""
        return torch.rand(n, 3)

    @staticmethod
    def change(levels, pump, valve):
        upper, lower = (0.04 * levels.clamp(0, 1).sqrt()).unbind(1)
        inflow = 0.08 * pump
        return torch.stack([inflow * (1 - valve) - upper, inflow * valve + upper - lower], 1)

    def forward(self, p):
        x, wanted = p[:, :2], p[:, 2:].expand(-1, 2)
        cost = 5 * (x - wanted).square()
        for _ in range(50):
            u = self.policy(torch.cat([x, wanted], 1)).unbind(1)
            k1 = self.change(x, *u)
            k2 = self.change(x + k1 / 2, *u)
            k3 = self.change(x + k2 / 2, *u)
            x = x + (k1 + 2 * k2 + 2 * k3 + self.change(x + k3, *u)) / 6
            cost = cost + 5 * (x - wanted).square() + 10 * ((-x).relu() + (x - 1).relu())
        return (cost / 51 + 10 * ((x - wanted).abs() - 0.01).relu()).mean(1)


class Rocket(Stepping):
    """Hover a rocket whose tilt grows without bound if it is not caught in time."""

    def __init__(self, width=64):
        super().__init__()
        self.policy = network(7, width, width, 2)

    @staticmethod
    def draw(n):
        """The mass, the instability, the gimbal's gain, the wind, and the six first states."""
        r = uniform(n, 10)
        plant = 1 + 0.2 * r[0], 4 + 1.5 * r[1], 6 + 1.5 * r[2], 0.7 * r[3]
        return torch.stack([*plant, *2 * r[4:6], *r[6:8], 0.3 * r[8], 0.5 * r[9]], 1)

    def steps(self, p):
        mass, instability, gain, wind, x, y, vx, vy, tilt, spin = p.unbind(1)
        gimbal = torch.zeros_like(x)
        for _ in range(80):
            u = self.policy(torch.stack([x / 2, y / 2, vx / 2, vy / 2, tilt, spin / 2, gimbal], 1))
            gimbal, thrust = gimbal + 0.4 * (u[:, 0] - gimbal), (1 + 0.6 * u[:, 1]) / mass
            spin = spin + 0.05 * (instability * tilt + gain * thrust * gimbal)
            tilt = tilt + 0.05 * spin
            vx = vx + 0.05 * (9.81 * thrust * (tilt - 0.1 * gimbal).sin() + wind)
            vy = vy + 0.05 * 9.81 * (thrust * tilt.cos() - 1)
            x, y = x + 0.05 * vx, y + 0.05 * vy
            yield soft(torch.stack([x, y], 1)) + tilt**2 + 0.05 * u.square().sum(1), y, tilt, spin


class Truck(Stepping):
    """Follow a car at a safe gap. The controller sees metres, km/h and kilonewtons, unscaled."""

    def __init__(self, width=64):
        super().__init__()
        self.policy = network(5, width, width, 1)

    @staticmethod
    def draw(n):
        """The tonnes, the grade, the first gap and speeds, and the car's swing and phase."""
        r = uniform(n, 7)
        speed = 18 + 7 * r[3]
        start = 10 + 1.5 * speed + 12 * r[2], speed, speed + 2 * r[4]
        return torch.stack([20 + 8 * r[0], 0.02 * r[1], *start, 0.4 + 0.3 * r[5], 3 * r[6]], 1)

    def steps(self, p):
        tonnes, grade, gap, speed, ahead, swing, phase = p.unbind(1)
        force = torch.zeros_like(gap)
        for _ in range(80):
            u = self.policy(torch.stack([gap, 3.6 * speed, 3.6 * ahead, force, grade], 1))[:, 0]
            force = force + 0.4 * (40 * u - force)
            speed = speed + 0.25 * ((force - 0.004 * speed**2) / tonnes - 9.81 * grade)
            ahead, phase = ahead + 0.25 * swing * phase.sin(), phase + 0.1
            gap = gap + 0.25 * (ahead - speed)
            miss = (gap - 10 - 1.5 * speed) / 5
            yield soft(miss[:, None]) + 0.5 * (-miss).relu() + 0.5 * u**2, gap, force / tonnes


class Chain(nn.Module):
    """Calm a ring of 16 masses on stiffening springs, by pushing every second one."""

    def __init__(self):
        super().__init__()
        self.policy = network(32, 300, 300, 8, activation=nn.ReLU)

    @staticmethod
    def draw(n):
        """The springs' stiffness, the pushes' gain, and the first positions and speeds."""
        r = uniform(n, 34).T
        return torch.cat([2 + 0.6 * r[:, :1], 2 + 0.6 * r[:, 1:2], 0.6 * r[:, 2:]], 1)

    def forward(self, p):
        stiffness, gain, x, v = p.split([1, 1, 16, 16], 1)
        cost = 0
        for _ in range(20):
            u = self.policy(torch.cat([x, v], 1))
            stretch = x.roll(1, 1) - x
            tension = stiffness * (stretch + 0.5 * stretch.tanh() ** 3)
            push = torch.stack([gain * u, torch.zeros_like(u)], 2).flatten(1)
            v = v + 0.2 * (tension - tension.roll(-1, 1) - 0.5 * x + push)
            x = x + 0.2 * v
            cost = cost + x.square().sum(1) + 0.1 * v.square().sum(1) + 0.1 * u.square().sum(1)
        return cost


NETWORKS = {
    "quadrotor": (quadrotor.Quadrotor, quadrotor.scenarios),
    "arm": (Arm, Arm.draw),
    "two tanks": (TwoTanks, TwoTanks.draw),
    "rocket": (Rocket, Rocket.draw),
    "truck": (Truck, Truck.draw),
    "chain": (Chain, Chain.draw),
}
WIDE = {
    f"wide {name}": (functools.partial(NETWORKS[name][0], 256), NETWORKS[name][1])
    for name in ("two tanks", "rocket", "truck")
}


class Obstacle(nn.Module):
    """A unicycle has to get round a post to the origin. It pays for any depth in the post."""

    def __init__(self):
        super().__init__()
        self.policy = nn.Sequential(
            nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2), nn.Tanh()
        )

    @staticmethod
    def draw(n):
        return torch.randn(n, 5) * torch.tensor([0.1, 0.3, 0.4, 0.2, 0.3])

    def forward(self, p):
        return sum(cost + 400 * depth.relu() ** 2 for cost, depth in self.steps(p))

    def steps(self, p):
        x, y, heading, gain, bias = p.unbind(1)
        x, gain = x - 2.5, gain.exp()
        for _ in range(50):
            u = self.policy(torch.stack([x, y, heading.cos(), heading.sin()], 1))
            cost = x**2 + y**2 + 0.02 * u.square().sum(1)
            x, y = (
                x + 0.12 * gain * u[:, 0] * heading.cos(),
                y + 0.12 * gain * u[:, 0] * heading.sin(),
            )
            heading = heading + 0.1 * (2 * u[:, 1] + bias)
            yield cost, 0.5 - ((x + 1.2) ** 2 + y**2 + 1e-9).sqrt()
