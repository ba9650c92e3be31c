"""Small environments whose best policies are known."""

from functools import partial

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes

MEAN = tr.Expectation()


def seeds(n):
    return torch.randint(2**31, (n,))


def network(inputs, outputs, width=16):
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))


def train(cost, updates=25, risk=MEAN, scenarios=seeds, episodes=48, **options):
    options = {"method": tr.PolicyGradient(updates, episodes), "seed": 0, **options}
    return tr.minimize(cost, scenarios, risk, **{"n_scenarios": 100, **options})


class Line(gymnasium.Env):
    """Bring a point to 0 in eight steps. Doing nothing costs 8/3, and the best policy nothing.

    Args:
        seen, moved, paid: The offsets and units of its observations, actions and rewards.
    """

    gain = 1.0

    def __init__(self, seen=(0, 1), moved=(0, 1), paid=(0, 1)):
        self.seen, self.moved, self.paid = seen, moved, paid
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = spaces.Box(moved[0] - moved[1], moved[0] + moved[1], (1,), np.float64)

    def observe(self):
        return np.array([self.seen[0] + self.seen[1] * self.x])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.uniform(-1, 1), 0
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.low <= action <= self.action_space.high
        self.x, self.t = (
            self.x + self.gain * (action[0] - self.moved[0]) / self.moved[1],
            self.t + 1,
        )
        return self.observe(), self.paid[0] - self.paid[1] * self.x**2, False, self.t == 8, {}


def line(controller=None, env=Line, **options):
    torch.manual_seed(0)
    return Episodes(controller or network(1, 1), env, **options)


class Cue(gymnasium.Env):
    """Say, at the fourth step, which of two signs was shown at the first."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign, self.t = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.sign - 1]), {}

    def step(self, action):
        self.t += 1
        return np.float32([0]), float(self.t == 4 and action == self.sign), self.t == 4, False, {}


class Remembering(nn.Module):
    def __init__(self, outputs=2):
        super().__init__()
        self.cell, self.out = nn.LSTMCell(1, 8), nn.Linear(8, outputs)

    @staticmethod
    def blank(p):
        return torch.zeros(len(p), 8), torch.zeros(len(p), 8)

    def forward(self, seen, memory):
        memory = self.cell(seen, memory)
        return self.out(memory[0]), memory


class Ledge(gymnasium.Env):
    """The reward is the speed, and with a speed of v from 0 to 1, the chance of a fall is v."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([1]), {}

    def step(self, action):
        fell = bool(self.np_random.random() < action[0])
        return np.float32([1]), float(action[0]), True, False, {"fell": fell}


def plain_cost(controller, env, seed, memory=None):
    """Minus the return of one episode, by a loop that shares nothing with `Episodes`."""
    (seen, _), cost, over = env.reset(seed=seed), 0.0, False
    while not over:
        row = torch.tensor(spaces.flatten(env.observation_space, seen))[None]
        with torch.no_grad():
            row = row.to(next(controller.parameters()))
            out, memory = controller(row, memory) if memory else (controller(row), None)
        out, space = out[0].numpy(), env.action_space
        chosen = isinstance(space, spaces.Discrete)
        action = out.argmax() if chosen else out.clip(space.low, space.high).astype(space.dtype)
        seen, reward, *ends, _ = env.step(action)
        cost, over = cost - reward, any(ends)
    return cost


class Lines(gymnasium.vector.VectorEnv):
    """Many of `Line` with one generator, on arrays or on tensors. Each step has a cost of 1."""

    single_observation_space = spaces.Box(-np.inf, np.inf, (1,))
    single_action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, num_envs, mode=None, tensors=False, lengths=(8,), paid=(0, 1), device="cpu"):
        self.num_envs, self.lengths, self.paid = num_envs, lengths, paid
        mode = mode or gymnasium.vector.AutoresetMode.NEXT_STEP
        self.metadata, self.mode, self.tensors = {"autoreset_mode": mode}, mode.value, tensors
        self.out = partial(torch.tensor, device=device) if tensors else np.array

    def reset(self, *, seed=None, options=None):
        if options is None:
            self.rng = np.random.default_rng(seed)
            self.x, self.left = np.zeros((2, self.num_envs), np.float32)
        self.restart(options["reset_mask"] if options else self.left == 0)
        return self.out(self.x[:, None]), {}

    def restart(self, rows):
        self.x[rows] = self.rng.uniform(-1, 1, rows.sum())
        self.left[rows] = self.rng.choice(self.lengths, rows.sum())

    def step(self, actions):
        over = self.left == 0
        assert isinstance(actions, torch.Tensor) == self.tensors
        assert self.mode == "NextStep" or not over.any()
        self.x += actions[:, 0].cpu().numpy() if self.tensors else actions[:, 0]
        self.left -= 1
        rewards = np.float32(np.where(over, 99, self.paid[0] - self.paid[1] * self.x**2))
        ended, info = self.left == 0, {"cost": self.out(np.ones_like(self.x))}
        if self.mode == "SameStep":
            info = {"final_obs": self.out(self.x[:, None]), "final_info": info, **info}
        self.restart(ended if self.mode == "SameStep" else over)
        return *map(self.out, (self.x[:, None], rewards, 0 * ended > 0, ended)), info
