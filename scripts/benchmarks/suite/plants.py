"""The tasks that the default search was developed on."""

import math

import torch
from torch import nn

from examples import cart, pendulum

from .plant import Plant, relu, uniform


class Cart(Plant):
    """The cart of the examples."""

    horizon, observed = 40, 2
    draw = staticmethod(cart.scenarios)

    def __init__(self, width=16):
        self.width = width

    def controller(self):
        return cart.policy(2, width=self.width)

    def start(self, xp, p):
        return p[2:]

    def move(self, xp, state, action, p):
        (x, v), (mass, push, _, _) = state, p
        v = v + 0.1 * (2 * action[0] + push - 0.1 * v) / mass
        return x + 0.1 * v, v

    def cost(self, xp, state, action, p):
        return state[0] ** 2 + 0.05 * action[0] ** 2 + 200 * relu(xp, state[0] - cart.WALL) ** 2


class Pendulum(Plant):
    """The pendulum of the examples."""

    horizon, observed = 100, 3
    draw = staticmethod(pendulum.scenarios)

    def start(self, xp, p):
        return p[2:]

    def observe(self, xp, state, p):
        return xp.cos(state[0]), xp.sin(state[0]), state[1] / 4

    def move(self, xp, state, action, p):
        (angle, speed), (mass, length, _, _) = state, p
        push = 15 * xp.sin(angle) / length + 6 * action[0] / (mass * length**2)
        speed = xp.clip(speed + 0.05 * push, -8, 8)
        return angle + 0.05 * speed, speed

    def cost(self, xp, state, action, p):
        off_top = (state[0] + math.pi) % (2 * math.pi) - math.pi
        return off_top**2 + 0.1 * state[1] ** 2 + 0.004 * action[0] ** 2


class Acrobot(Plant):
    """Swing up Gymnasium's double pendulum, which has a motor at its elbow."""

    horizon = 300

    def draw(self, n):
        """The two links' masses, their angles and their speeds."""
        r = uniform(n, 6).T
        return torch.cat([1 + 0.2 * r[:, :2], 0.1 * r[:, 2:]], 1)

    def controller(self):
        return nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1), nn.Tanh())

    def start(self, xp, p):
        return p[2:]

    def observe(self, xp, state, p):
        q1, q2, v1, v2 = state
        return xp.cos(q1), xp.cos(q2), xp.sin(q1), xp.sin(q2), v1 / 4, v2 / 4

    def accelerations(self, xp, m1, m2, q1, q2, v1, v2, torque):
        """For links of unit length and inertia, with their masses at the middle."""
        bend, reach = m2 * xp.sin(q2) / 2, m2 * xp.cos(q2) / 2
        inner, coupling = m1 / 4 + 1.25 * m2 + 2 * reach + 2, m2 / 4 + reach + 1
        outer_weight = 4.9 * m2 * xp.sin(q1 + q2)
        forces = 9.8 * (m1 / 2 + m2) * xp.sin(q1) + outer_weight - bend * v2 * (v2 + 2 * v1)
        a2 = (torque + coupling / inner * forces - bend * v1**2 - outer_weight) / (
            m2 / 4 + 1 - coupling**2 / inner
        )
        return -(coupling * a2 + forces) / inner, a2

    def move(self, xp, state, action, p):
        q1, q2, v1, v2 = state
        a1, a2 = self.accelerations(xp, *p[:2], *state, 3 * action[0])
        v1, v2 = xp.clip(v1 + 0.05 * a1, -12.6, 12.6), xp.clip(v2 + 0.05 * a2, -28.3, 28.3)
        return q1 + 0.05 * v1, q2 + 0.05 * v2, v1, v2

    def cost(self, xp, state, action, p):
        return 1 + (xp.cos(state[0]) + xp.cos(state[0] + state[1])) / 2


class Inventory(Plant):
    """Order stock two weeks ahead, with piecewise-linear costs for holding and lacking it."""

    horizon, observed = 24, 4

    def draw(self, n):
        """The first stock; and each week's demand, and the share of the order due that arrives."""
        demand = (0.3 * torch.randn(n, 1) + 0.3 * torch.randn(n, 24)).exp()
        return torch.ones(n, 1), torch.stack([demand, 1 - 0.5 * (torch.rand(n, 24) < 0.1)], 2)

    def start(self, xp, p):
        return p * 4

    def move(self, xp, state, action, p):
        (stock, due, ordered, forecast), (_, demand, arrives) = state, p
        stock = stock + arrives * due - demand
        return stock, ordered, 1.5 * (action[0] + 1), 0.7 * forecast + 0.3 * demand

    def cost(self, xp, state, action, p):
        return relu(xp, state[0]) + 6 * relu(xp, -state[0]) + 0.3 * (action[0] + 1)


class Steering(Plant):
    """Drive to the origin past three obstacles, each of which can be passed on either side."""

    horizon, observed, actions = 50, 4, 2

    def draw(self, n):
        """Gains of speed and of turning, and the first position and heading."""
        z = torch.randn(5, n)
        gains = (0.15 * z[:2]).exp()
        return torch.stack([*gains, 0.2 * z[2] - 4, 0.4 * z[3], 0.3 * z[4]], 1)

    def start(self, xp, p):
        return p[2:]

    def observe(self, xp, state, p):
        return state[0] / 2, state[1], xp.cos(state[2]), xp.sin(state[2])

    def move(self, xp, state, action, p):
        (x, y, heading), speed = state, 0.1 * p[0] * (1 + action[0])
        heading = heading + 0.2 * p[1] * action[1]
        return x + speed * xp.cos(heading), y + speed * xp.sin(heading), heading

    def cost(self, xp, state, action, p):
        x, y, _ = state
        near = sum(
            xp.exp(-5 * ((x - a) ** 2 + (y - b) ** 2))
            for a, b in ((-2.4, 0.1), (-1.4, -0.9), (-1.2, 0.9))
        )
        return (x**2 + y**2 + 0.01) ** 0.5 + 30 * near + 0.05 * action[1] ** 2


class Balancing(Plant):
    """Keep a pole up on a cart for six seconds. A fallen pole swings chaotically."""

    horizon, observed = 300, 5

    def draw(self, n):
        """The pole's length, the motor's gain, and the four first states."""
        r = uniform(n, 6)
        return torch.stack([0.5 + 0.2 * r[0], 1 + 0.3 * r[1], r[2], 0.3 * r[3], *0.5 * r[4:]], 1)

    def start(self, xp, p):
        return p[2:]

    def observe(self, xp, state, p):
        x, angle, v, spin = state
        return x / 2, xp.sin(angle), xp.cos(angle), v / 2, spin / 4

    def move(self, xp, state, action, p):
        (x, angle, v, spin), push = state, 10 * p[1] * action[0]
        spin = spin + 0.02 * (9.8 * xp.sin(angle) - push * xp.cos(angle)) / p[0]
        v, spin = xp.clip(v + 0.02 * push, -8, 8), xp.clip(spin, -15, 15)
        return x + 0.02 * v, angle + 0.02 * spin, v, spin

    def cost(self, xp, state, action, p):
        return 1 - xp.cos(state[1]) + xp.tanh(0.5 * state[0] ** 2) + 0.05 * action[0] ** 2
