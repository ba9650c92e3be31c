"""Plants on which a descent from the start ends on a plateau, or in a poor optimum."""

import math

import torch

from examples import pendulum

from .plant import Plant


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
