"""Tasks on which torchrisk was first run once the default's design was settled."""

import torch

from .plant import Plant, Recurrent, relu, uniform


class Kiln(Plant):
    """Heat the core of a radiating piece through its skin, with little stress between the two."""

    horizon, observed = 45, 3

    def draw(self, n):
        """The heater's power, the piece's conductance and emissivity, and the wanted heat."""
        r = uniform(n, 4)
        constants = [1 + 0.2 * r[0], 0.8 + 0.3 * r[1], 0.3 + 0.1 * r[2], 1 + 0.2 * r[3]]
        return torch.stack(constants, 1)

    def start(self, xp, p):
        """The temperatures of the skin and the core."""
        return 0 * p[0], 0 * p[0]

    def observe(self, xp, state, p):
        return state[0] - p[3], state[1] - p[3], p[3]

    def move(self, xp, state, action, p):
        skin, core = state
        inward = p[1] * (skin - core)
        heat = 0.8 * p[0] * (1 + action[0]) - p[2] * skin**4
        return skin + 0.15 * (heat - inward), core + 0.15 * inward

    def cost(self, xp, state, action, p):
        return 3 * (state[1] - p[3]) ** 2 + 4 * (state[0] - state[1]) ** 4 + 0.02 * action[0] ** 2


class Reservoir(Plant):
    """Release water for a town through droughts and storms. What spills over floods it."""

    horizon, observed = 52, 3

    def draw(self, n):
        """The town's demand and the first level; and each week's shock to the inflow."""
        r = uniform(n, 2)
        constants = torch.stack([0.9 + 0.15 * r[0], 3 + 2 * r[1]], 1)
        return constants, torch.randn(n, self.horizon, 1)

    def start(self, xp, p):
        """The level, and the logarithm of the inflow."""
        return p[1], 0 * p[1]

    def observe(self, xp, state, p):
        return state[0] / 3 - 1, 2 * state[1], 5 * (p[0] - 0.9)

    def release(self, xp, state, action):
        return xp.minimum(1 + action[0], state[0] + xp.exp(state[1]))

    def move(self, xp, state, action, p):
        level = state[0] + xp.exp(state[1]) - self.release(xp, state, action)
        return level - relu(xp, level - 6), 0.7 * state[1] + 0.35 * p[2]

    def cost(self, xp, state, action, p):
        release = self.release(xp, state, action)
        spill = relu(xp, state[0] + xp.exp(state[1]) - release - 6)
        return 10 * relu(xp, p[0] - release) ** 2 + relu(xp, release + spill - 1.5)


class Ferry(Plant):
    """Hold a heading in a cross current, with a slow rudder and only a noisy compass."""

    horizon = 60

    def draw(self, n):
        """The rudder's gain, the hull's damping, the current and the first heading; and noise."""
        r = uniform(n, 4)
        constants = [1 + 0.3 * r[0], 0.3 + 0.2 * r[1], 0.2 * r[2], 1.2 * r[3]]
        return torch.stack(constants, 1), 0.04 * torch.randn(n, self.horizon, 1)

    def controller(self):
        return Recurrent(1, 1)

    def start(self, xp, p):
        """The heading, its rate, and the rudder's angle."""
        return p[3], 0 * p[3], 0 * p[3]

    def observe(self, xp, state, p):
        return (state[0] + p[4],)

    def move(self, xp, state, action, p):
        heading, rate, rudder = state
        rate = rate + 0.2 * (p[0] * rudder + p[2] - p[1] * rate - 0.5 * rate**3)
        return heading + 0.2 * rate, rate, rudder + 0.5 * (action[0] - rudder)

    def cost(self, xp, state, action, p):
        return state[0] ** 2 + 0.1 * action[0] ** 2


class Rotor(Plant):
    """Stop a chaotic driven pendulum from whirling, with a brake weaker than the drive."""

    horizon, observed = 300, 5

    def draw(self, n):
        """The drive's strength and first phase, and the first angle and speed."""
        r = uniform(n, 4)
        return torch.stack([1.2 + 0.05 * r[0], 3 * r[1], 3 * r[2], r[3]], 1)

    def start(self, xp, p):
        return p[2], p[3], p[1]

    def observe(self, xp, state, p):
        angle, speed, phase = state
        return xp.cos(angle), xp.sin(angle), speed, xp.cos(phase), xp.sin(phase)

    def move(self, xp, state, action, p):
        angle, speed, phase = state
        torque = p[0] * xp.cos(phase) + 0.3 * action[0] - xp.sin(angle) - 0.5 * speed
        speed = speed + 0.15 * torque
        return angle + 0.15 * speed, speed, phase + 0.1

    def cost(self, xp, state, action, p):
        return 0.2 * (1 - xp.cos(state[0])) + 0.01 * action[0] ** 2
