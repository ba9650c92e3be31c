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


class Orbit(Plant):
    """Bring a satellite into a circular orbit of radius 1, with weak thrusters."""

    horizon, observed, actions = 60, 3, 2

    def draw(self, n):
        """The thrust, and the first radius, radial speed and angular momentum."""
        r = uniform(n, 4)
        return torch.stack([0.1 + 0.03 * r[0], 1.2 + 0.3 * r[1], 0.1 * r[2], 1.1 + 0.1 * r[3]], 1)

    def start(self, xp, p):
        return p[1], p[2], p[3]

    def observe(self, xp, state, p):
        return tuple(3 * part for part in (state[0] - 1, state[1], state[2] - 1))

    def move(self, xp, state, action, p):
        radius, speed, momentum = state
        # Softened, so that a fall to the centre stays finite.
        square = radius**2 + 0.01
        speed = speed + 0.15 * ((momentum**2 - radius) * radius / square**2 + p[0] * action[0])
        return radius + 0.15 * speed, speed, momentum + 0.15 * p[0] * radius * action[1]

    def cost(self, xp, state, action, p):
        miss = (state[0] - 1) ** 2 + state[1] ** 2 + (state[2] - 1) ** 2
        return 10 * miss + 0.05 * (action[0] ** 2 + action[1] ** 2)


class Junction(Plant):
    """Share a green light between two queues. Changing the share loses some of it."""

    horizon, observed = 50, 3

    def draw(self, n):
        """Each road's mean arrivals; and each step's shocks to them."""
        r = uniform(n, 2)
        constants = torch.stack([0.5 + 0.1 * r[0], 0.3 + 0.1 * r[1]], 1)
        return constants, torch.randn(n, self.horizon, 2)

    def start(self, xp, p):
        """The two queues, and the last share."""
        return 2 * p[0], 2 * p[1], 0 * p[0]

    def observe(self, xp, state, p):
        return state[0] / 3, state[1] / 3, state[2]

    def move(self, xp, state, action, p):
        green = 0.55 - 0.1 * xp.abs(action[0] - state[2])
        first = state[0] + p[0] * relu(xp, 1 + 0.7 * p[2]) - green * (1 + action[0])
        second = state[1] + p[1] * relu(xp, 1 + 0.7 * p[3]) - green * (1 - action[0])
        return relu(xp, first), relu(xp, second), action[0]

    def cost(self, xp, state, action, p):
        return 0.1 * (state[0] + 2 * state[1]) + 0.05 * relu(xp, state[0] - 3) ** 2


class Infusion(Plant):
    """Hold a drug's slow effect at its target, seeing only the effect, through noise."""

    horizon = 50

    def draw(self, n):
        """The clearance, the rate into the tissue and the sensitivity; and noise."""
        r = uniform(n, 3)
        constants = [0.25 + 0.1 * r[0], 0.2 + 0.08 * r[1], 1 + 0.4 * r[2]]
        return torch.stack(constants, 1), 0.03 * torch.randn(n, self.horizon, 1)

    def controller(self):
        return Recurrent(1, 1)

    def start(self, xp, p):
        """The concentrations in the blood and in the tissue."""
        return 0 * p[0], 0 * p[0]

    def effect(self, state, p):
        level = (p[2] * state[1]) ** 2
        return level / (1 + level)

    def observe(self, xp, state, p):
        return (4 * (self.effect(state, p) + p[3] - 0.5),)

    def move(self, xp, state, action, p):
        blood, tissue = state
        return blood + 0.4 * (1 + action[0]) - p[0] * blood, tissue + p[1] * (blood - tissue)

    def cost(self, xp, state, action, p):
        miss = self.effect(state, p) - 0.5
        return 10 * miss**2 + 40 * relu(xp, miss - 0.1) ** 2


class Backlash(Plant):
    """Turn a load with dry friction to an angle, through a gear with play."""

    horizon, observed = 80, 4

    def draw(self, n):
        """The play, the load's inertia and friction, and its first angle."""
        r = uniform(n, 4)
        return torch.stack([0.15 + 0.1 * r[0], 1 + 0.4 * r[1], 0.15 + 0.1 * r[2], r[3]], 1)

    def start(self, xp, p):
        """The motor's angle and speed, and the load's."""
        return p[3], 0 * p[3], p[3], 0 * p[3]

    def move(self, xp, state, action, p):
        motor, turning, load, speed = state
        twist = motor - load
        torque = 20 * (relu(xp, twist - p[0]) - relu(xp, -twist - p[0]))
        turning = turning + 0.06 * (2 * action[0] - torque - turning) / 0.5
        speed = speed + 0.06 * (torque - p[2] * xp.tanh(15 * speed)) / p[1]
        return motor + 0.06 * turning, turning, load + 0.06 * speed, speed

    def cost(self, xp, state, action, p):
        return state[2] ** 2 + 0.01 * action[0] ** 2
