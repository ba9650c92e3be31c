"""Unstable and chaotic plants, whose gradients explode over their long horizons."""

import torch
from torch import nn

from .plant import Plant, uniform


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
        h = 0.02 / self.fine
        spin = spin + h * (9.8 * xp.sin(angle) - push * xp.cos(angle)) / p[0]
        v, spin = xp.clip(v + h * push, -8, 8), xp.clip(spin, -15, 15)
        return x + h * v, angle + h * spin, v, spin

    def cost(self, xp, state, action, p):
        return 1 - xp.cos(state[1]) + xp.tanh(0.5 * state[0] ** 2) + 0.05 * action[0] ** 2


class Acrobot(Plant):
    """Swing up Gymnasium's double pendulum, which has a motor at its elbow."""

    horizon, observed = 300, 6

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


class Lorenz(Plant):
    """Bring the Lorenz system to rest at the centre of one wing, with a weak input."""

    horizon, observed = 300, 3

    def draw(self, n):
        """The Rayleigh number, and the first state."""
        r = uniform(n, 4)
        return torch.stack([28 + 2 * r[0], 10 * r[1], 10 * r[2], 25 + 10 * r[3]], 1)

    def start(self, xp, p):
        return p[1:]

    def observe(self, xp, state, p):
        return state[0] / 10, state[1] / 10, (state[2] - 25) / 10

    def move(self, xp, state, action, p):
        x, y, z = state
        x = x + 0.15 * (y - x)
        y = y + 0.015 * (x * (p[0] - z) - y + 15 * action[0])
        return x, y, z + 0.015 * (x * y - 8 / 3 * z)

    def cost(self, xp, state, action, p):
        return xp.tanh(((state[0] - 8.5) ** 2 + (state[1] - 8.5) ** 2) / 50) + 0.02 * action[0] ** 2
