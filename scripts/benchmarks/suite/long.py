"""Long runs: plants that fall over, that make stiff contact, and that pay off late."""

import copy

import torch

from .kinked import Bouncer
from .networks import network
from .plant import Plant, relu, uniform
from .unstable import Acrobot, Balancing, Lorenz


class Wheel(Plant):
    """Keep a pendulum up with a flywheel, under a steady push. Fallen, it swings on."""

    horizon, observed = 600, 4

    def draw(self, n):
        """The weight, the motor's gain, the push, and the three first states."""
        r = uniform(n, 6)
        plant = 12 + 4 * r[0], 14 + 3 * r[1], 0.6 * r[2]
        return torch.stack([*plant, 0.3 * r[3], 0.5 * r[4], 2 * r[5]], 1)

    def start(self, xp, p):
        return p[3:]

    def observe(self, xp, state, p):
        return xp.sin(state[0]), xp.cos(state[0]), state[1] / 4, state[2] / 20

    def move(self, xp, state, action, p):
        (angle, spin, wheel), h = state, 0.02 / self.fine
        torque = p[1] * action[0] - 0.3 * wheel
        spin = xp.clip(spin + h * (p[0] * xp.sin(angle) - torque + p[2]), -15, 15)
        return angle + h * spin, spin, wheel + 4 * h * torque

    def cost(self, xp, state, action, p):
        return 1 - xp.cos(state[0]) + 0.2 * xp.tanh((state[2] / 20) ** 2) + 0.05 * action[0] ** 2


class Drone(Plant):
    """Fly a top-heavy drone to the origin, in a plane. If it tips over, it tumbles."""

    horizon, observed, actions = 400, 7, 2

    def draw(self, n):
        """The mass, the instability, the wind, and the six first states."""
        r = uniform(n, 9)
        plant = 1 + 0.15 * r[0], 8 + 3 * r[1], 0.5 * r[2]
        return torch.stack([*plant, *1.5 * r[3:5], *0.5 * r[5:7], 0.3 * r[7], 0.5 * r[8]], 1)

    def start(self, xp, p):
        return p[3:]

    def observe(self, xp, state, p):
        x, y, vx, vy, tilt, spin = state
        return xp.tanh(x / 3), xp.tanh(y / 3), vx / 3, vy / 3, xp.sin(tilt), xp.cos(tilt), spin / 4

    def move(self, xp, state, action, p):
        (x, y, vx, vy, tilt, spin), h = state, 0.025 / self.fine
        thrust = 9.81 * (1 + 0.6 * action[0]) / p[0]
        spin = xp.clip(spin + h * (p[1] * xp.sin(tilt) + 20 * action[1]), -15, 15)
        vx = vx + h * (thrust * xp.sin(tilt) + p[2] - 0.5 * vx)
        vy = vy + h * (thrust * xp.cos(tilt) - 9.81 - 0.5 * vy)
        return x + h * vx, y + h * vy, vx, vy, tilt + h * spin, spin

    def cost(self, xp, state, action, p):
        far = xp.tanh(0.3 * (state[0] ** 2 + state[1] ** 2))
        return far + 1 - xp.cos(state[4]) + 0.05 * (action[0] ** 2 + action[1] ** 2)


class Paddle(Plant):
    """Bounce a ball to a given height on a hard paddle."""

    horizon, observed = 500, 5

    def draw(self, n):
        """The contact's stiffness and damping, the wanted height, and the first one."""
        r = uniform(n, 4)
        return torch.stack([2500 + 500 * r[0], 8 + 2 * r[1], 0.5 + 0.1 * r[2], 0.4 + 0.1 * r[3]], 1)

    def start(self, xp, p):
        return p[3], 0 * p[3], 0 * p[3], 0 * p[3]

    def observe(self, xp, state, p):
        return 3 * state[0], state[1] / 3, 10 * state[2], state[3], 10 * (p[2] - 0.5)

    def move(self, xp, state, action, p):
        (ball, v, paddle, w), h = state, 0.008 / self.fine
        force = xp.where(ball < paddle, relu(xp, p[0] * (paddle - ball) + p[1] * (w - v)), 0)
        v, w = v + h * (force - 9.8), w + h * (30 * action[0] - 200 * paddle - 20 * w)
        return ball + h * v, v, paddle + h * w, w

    def cost(self, xp, state, action, p):
        ball, v, paddle, _ = state
        apex = ball + (v**2 + p[0] * relu(xp, paddle - ball) ** 2) / 19.6
        return xp.abs(apex - p[2]) + 0.02 * action[0] ** 2


class Docking(Plant):
    """Bring a heavy barge to its berth against a current. Only fuel is paid for on the way."""

    horizon, observed, actions = 400, 7, 2

    def draw(self, n):
        """The engine's gain, the current, and the first position."""
        r = uniform(n, 5)
        return torch.stack([1 + 0.2 * r[0], *0.1 * r[1:3], -3 + r[3], 2 * r[4]], 1)

    def start(self, xp, p):
        return p[3], p[4], 0 * p[3], 0 * p[3], 0 * p[3]

    def observe(self, xp, state, p):
        return state[0] / 2, state[1] / 2, 2 * state[2], 2 * state[3], state[4], 5 * p[1], 5 * p[2]

    def move(self, xp, state, action, p):
        (x, y, vx, vy, clock), h = state, 0.03 / self.fine
        vx = vx + h * (0.5 * p[0] * action[0] - 0.1 * (vx - p[1]))
        vy = vy + h * (0.5 * p[0] * action[1] - 0.1 * (vy - p[2]))
        return x + h * vx, y + h * vy, vx, vy, clock + h / 12

    def cost(self, xp, state, action, p):
        return 0.1 * (action[0] ** 2 + action[1] ** 2)

    def last(self, xp, state, p):
        return 20 * (state[0] ** 2 + state[1] ** 2) + 40 * (state[2] ** 2 + state[3] ** 2)


class Fishery(Plant):
    """Rebuild a fished-out stock. A catch pays at once, and sparing it hundreds of steps later."""

    horizon, observed = 500, 3

    def draw(self, n):
        """The rate of growth, and the first stock."""
        r = uniform(n, 2)
        return torch.stack([1 + 0.2 * r[0], 0.08 + 0.04 * r[1]], 1)

    def start(self, xp, p):
        return p[1], 0 * p[1]

    def observe(self, xp, state, p):
        return 4 * state[0] - 1, 2 * state[1] - 1, 5 * (p[0] - 1)

    def move(self, xp, state, action, p):
        (stock, clock), h = state, 0.012 / self.fine
        return stock + h * stock * (p[0] * (1 - stock) - (1 + action[0])), clock + h / 6

    def cost(self, xp, state, action, p):
        return 0.3 - state[0] * (1 + action[0])


class Thrusters(Plant):
    """Hold a satellite's attitude and drift with two thrusters that are on, off or reversed."""

    horizon, observed, actions = 100, 4, 2

    def draw(self, n):
        """The thrusters' force, a steady torque, and the four first states."""
        r = uniform(n, 6)
        return torch.stack([1 + 0.3 * r[0], 0.1 * r[1], *r[2:4], *0.5 * r[4:]], 1)

    def start(self, xp, p):
        return p[2:]

    def fired(self, xp, action):
        return [(each > 0.3) * 1.0 - (each < -0.3) * 1.0 for each in action]

    def move(self, xp, state, action, p):
        (x, angle, v, spin), (left, right) = state, self.fired(xp, action)
        v = v + 0.05 * p[0] * (left + right) * xp.cos(angle)
        spin = spin + 0.1 * (p[0] * (left - right) / 2 + p[1])
        return x + 0.1 * v, angle + 0.1 * spin, v, spin

    def cost(self, xp, state, action, p):
        fuel = sum(map(xp.abs, self.fired(xp, action)))
        return xp.tanh(xp.abs(state[0])) + xp.tanh(xp.abs(state[1])) + 0.05 * fuel


def sized(plant, fine=1, horizon=None):
    """The plant under two hidden layers of 64, with a finer step or another length."""
    plant = copy.copy(plant)
    plant.controller = lambda: network(plant.observed, 64, 64, plant.actions)
    plant.fine, plant.horizon = fine, horizon or plant.horizon
    return plant


LONG = {
    kind.__name__.lower(): sized(kind())
    for kind in (Balancing, Lorenz, Acrobot, Bouncer, Wheel, Drone, Paddle, Docking, Fishery)
}
FINE = {f"fine {name}": sized(LONG[name], 10) for name in ("balancing", "drone", "docking")}
