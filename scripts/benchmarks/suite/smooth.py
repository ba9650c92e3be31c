"""Plants whose gradient leads to the best controller."""

import torch

from examples import cart

from .plant import Plant, Recurrent, relu, uniform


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
