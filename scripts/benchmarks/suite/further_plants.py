"""Further tasks that the default search was developed on."""

import math

import torch

from .plant import Plant, Recurrent, relu, uniform


class Docking(Plant):
    """Dock with a station in a circular orbit, with thrusters that are weak and misaligned."""

    horizon, observed, actions = 40, 4, 2

    def draw(self, n):
        """The thrusters' gain and misalignment, and the first position."""
        r = uniform(n, 4)
        return torch.stack([1 + 0.3 * r[0], 0.4 * r[1], 0.5 * r[2], 0.7 * r[3] - 2], 1)

    def start(self, xp, p):
        return p[2], p[3], 0 * p[2], 0 * p[2]

    def move(self, xp, state, action, p):
        x, y, vx, vy = state
        ax, ay = action[0] - p[1] * action[1], action[1] + p[1] * action[0]
        vx = vx + 0.15 * (0.48 * x + 0.8 * vy + p[0] * ax)
        vy = vy + 0.15 * (p[0] * ay - 0.8 * vx)
        return x + 0.15 * vx, y + 0.15 * vy, vx, vy

    def cost(self, xp, state, action, p):
        x, y, vx, vy = state
        closing = 4 * (vx**2 + vy**2) * xp.exp(-4 * (x**2 + y**2))
        return x**2 + y**2 + closing + 0.2 * (action[0] ** 2 + action[1] ** 2)


class Battery(Plant):
    """Charge and discharge a battery for two days, to cut a bill that has a charge on peaks."""

    horizon, observed = 48, 5

    def draw(self, n):
        """The battery's size and the mean load; and for each hour the time, and two shocks."""
        r = uniform(n, 2)
        hours = torch.arange(self.horizon).mul(2 * math.pi / 24).expand(n, -1)
        inputs = torch.stack([hours, *torch.randn(2, n, self.horizon)], 2)
        return torch.stack([4 + r[0], 1 + 0.2 * r[1]], 1), inputs

    def start(self, xp, p):
        """The charge, and how far the price and the load are from their daily patterns."""
        return 0.5 * p[0], 0 * p[0], 0 * p[0]

    def observe(self, xp, state, p):
        return 2 * state[0] / p[0] - 1, 2 * state[1], 2 * state[2], xp.sin(p[2]), xp.cos(p[2])

    def flow(self, xp, state, action, p):
        return xp.minimum(xp.maximum(action[0], -state[0]), p[0] - state[0])

    def move(self, xp, state, action, p):
        charge = state[0] + self.flow(xp, state, action, p)
        return charge, 0.8 * state[1] + 0.2 * p[3], 0.6 * state[2] + 0.25 * p[4]

    def cost(self, xp, state, action, p):
        flow = self.flow(xp, state, action, p)
        bought = p[1] + 0.5 * xp.sin(p[2] - 1) + state[2] + flow + 0.1 * relu(xp, flow)
        price = xp.exp(0.4 * xp.sin(p[2]) + state[1])
        return price * relu(xp, bought) + 6 * relu(xp, bought - 1.5)


class Shower(Plant):
    """Set a mixer by the noisy temperature at the end of a long pipe, and do not scald."""

    horizon = 50

    def draw(self, n):
        """The pipe's speed, the mixer's gain and offset, and the first temperature; and noise."""
        r = uniform(n, 4)
        constants = [0.45 + 0.15 * r[0], 2 + 0.6 * r[1], 0.7 * r[2], 0.4 * r[3] - 1]
        return torch.stack(constants, 1), 0.05 * torch.randn(n, self.horizon, 1)

    def controller(self):
        return Recurrent(1, 1)

    def start(self, xp, p):
        return p[3], p[3], p[3]

    def observe(self, xp, state, p):
        return (state[2] + p[4],)

    def move(self, xp, state, action, p):
        inflows = p[1] * action[0] + p[2], state[0], state[1]
        return tuple(
            now + p[0] * (inflow - now) for now, inflow in zip(state, inflows, strict=True)
        )

    def cost(self, xp, state, action, p):
        return state[2] ** 2 + 20 * relu(xp, state[2] - 0.2) ** 2 + 0.02 * action[0] ** 2


class Pusher(Plant):
    """Push a sliding block to a mark, with a finger that starts away from it and cannot pull."""

    horizon, observed = 70, 4

    def draw(self, n):
        """The block's mass and friction, the gap to the finger, and the mark."""
        r = uniform(n, 4)
        return torch.stack([1 + 0.4 * r[0], 0.8 + 0.3 * r[1], 0.5 + 0.3 * r[2], 1 + 0.4 * r[3]], 1)

    def start(self, xp, p):
        """The finger, the block, and the block's speed."""
        return -p[2], 0 * p[2], 0 * p[2]

    def observe(self, xp, state, p):
        return 2 * (state[1] - state[0]), state[1] - p[3], state[2], state[1]

    def move(self, xp, state, action, p):
        finger, block, v = state
        finger = finger + 0.1 * action[0]
        v = relu(xp, v + 0.05 * (40 * relu(xp, finger - block) / p[0] - p[1]))
        return finger, block + 0.05 * v, v

    def cost(self, xp, state, action, p):
        return xp.abs(state[1] - p[3]) + 0.05 * action[0] ** 2


class Duffing(Plant):
    """Keep a driven, chaotic Duffing oscillator in one well, with a force weaker than the drive."""

    horizon, observed = 300, 4

    def draw(self, n):
        """The drive's strength and first phase, and the first position and speed."""
        r = uniform(n, 4)
        return torch.stack([0.45 + 0.05 * r[0], math.pi * r[1], 1.3 * r[2], 0.5 * r[3]], 1)

    def start(self, xp, p):
        return p[2], p[3], p[1]

    def observe(self, xp, state, p):
        return state[0], state[1], xp.cos(state[2]), xp.sin(state[2])

    def move(self, xp, state, action, p):
        x, v, phase = state
        v = v + 0.15 * (x - x**3 - 0.3 * v + p[0] * xp.cos(phase) + 0.2 * action[0])
        return x + 0.15 * v, v, phase + 0.18

    def cost(self, xp, state, action, p):
        return 0.25 * (state[0] - 1) ** 2 + 0.01 * action[0] ** 2
