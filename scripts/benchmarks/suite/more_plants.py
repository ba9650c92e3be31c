"""More tasks that the default search was developed on."""

import torch

from .plant import Plant, Recurrent, relu, uniform


class Crane(Plant):
    """Bring a swinging load to the origin, seeing only noisy positions and no speeds."""

    horizon = 50

    def draw(self, n):
        """The cable's length, the motor's gain, the first position and swing; and sensor noise."""
        r = uniform(n, 4)
        constants = [1.5 + 0.7 * r[0], 1 + 0.3 * r[1], 0.4 * r[2] - 1.5, 0.2 * r[3]]
        return torch.stack(constants, 1), 0.02 * torch.randn(n, self.horizon, 2)

    def controller(self):
        return Recurrent(2, 1)

    def start(self, xp, p):
        return p[2], p[3], 0 * p[2], 0 * p[2]

    def observe(self, xp, state, p):
        return state[0] + p[4], 3 * (state[1] + p[5])

    def move(self, xp, state, action, p):
        x, swing, v, spin = state
        push = 2 * p[1] * action[0] - 0.2 * v
        spin = spin - 0.1 * (9.8 * xp.sin(swing) + push * xp.cos(swing)) / p[0]
        v = v + 0.1 * push
        return x + 0.1 * v, swing + 0.1 * spin, v, spin

    def cost(self, xp, state, action, p):
        load = state[0] + p[0] * xp.sin(state[1])
        return load**2 + 10 * state[1] ** 2 + 0.05 * action[0] ** 2


class Bouncer(Plant):
    """Hop to a given height on a springy leg, which can push only while it touches the ground."""

    horizon, observed = 120, 3

    def draw(self, n):
        """The leg's stiffness and damping, the wanted height, and the first one."""
        r = uniform(n, 4)
        return torch.stack([150 + 50 * r[0], 2 + r[1], 1.6 + 0.3 * r[2], 1.3 + 0.3 * r[3]], 1)

    def start(self, xp, p):
        return p[3], 0 * p[3]

    def observe(self, xp, state, p):
        return 2 * (state[0] - 1), state[1] / 3, 3 * (p[2] - 1.6)

    def move(self, xp, state, action, p):
        height, v = state
        leg = p[0] * (1 - height) - p[1] * v + 12 * action[0]
        v = v + 0.025 * (xp.where(height < 1, relu(xp, leg), 0) - 9.8)
        return height + 0.025 * v, v

    def cost(self, xp, state, action, p):
        height, v = state
        apex = height + (v**2 + p[0] * relu(xp, 1 - height) ** 2) / 19.6
        return xp.abs(apex - p[2]) + 0.02 * action[0] ** 2


class Wells(Plant):
    """Rock a ball out of one well and stop it in the next, with a force too weak to lift it."""

    horizon, observed = 100, 2

    def draw(self, n):
        """The wells' depth, the force's gain, and the first position and speed."""
        r = uniform(n, 4)
        return torch.stack([1 + 0.2 * r[0], 1 + 0.2 * r[1], 0.3 * r[2] - 1, 0.3 * r[3]], 1)

    def start(self, xp, p):
        return p[2:]

    def move(self, xp, state, action, p):
        x, v = state
        v = v + 0.1 * (4 * p[0] * x * (1 - x**2) - 0.1 * v + 0.7 * p[1] * action[0])
        return x + 0.1 * v, v

    def cost(self, xp, state, action, p):
        return 1 - xp.exp(-4 * (state[0] - 1) ** 2 - state[1] ** 2) + 0.02 * action[0] ** 2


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
