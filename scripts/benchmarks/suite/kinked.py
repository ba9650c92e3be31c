"""Plants that switch, or make contact."""

import torch

from .plant import Plant, relu, uniform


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
