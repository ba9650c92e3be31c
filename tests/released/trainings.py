"""What the third release added to `cases`: trained networks, rare limits and `Episodes`."""

import pickle

import gymnasium
import numpy as np
import torch
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes


def network(inputs):
    """With weights that need no random generator."""
    net = nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, 1))
    for i, p in enumerate(net.parameters()):
        p.data = ((torch.arange(p.numel()) + i) * 37 % 101 / 200 - 0.25).view_as(p)
    return net


class Fit(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network(3)

    def forward(self, p):
        return (self.net(p)[:, 0] - p[:, 0] * p[:, 1] - p[:, 2]).square()


class Load(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.tensor([0.1, 0.2, 0.1]))

    def forward(self, p):
        return {"cost": -self.x.sum().expand(len(p)), "load": (1 + p) @ self.x}


class Track(gymnasium.Env):
    """Five steps, each of which shows a target and costs the squared miss."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def show(self):
        self.target = self.np_random.uniform(-1, 1)
        return np.float32([self.target])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.show(), {}

    def step(self, action):
        reward, self.t = -((action[0] - self.target) ** 2), self.t + 1
        return self.show(), reward, False, self.t == 5, {}


def push(observation, action, reward, info):
    return abs(action[0])


def tracking():
    return Episodes(network(1), Track, outputs={"push": push})


def points(n):
    """Whole numbers underneath, so that they are the same on any machine."""
    return torch.randint(-512, 513, (n, 3)) / 512


def seeds(n):
    return torch.randint(2**31, (n,))


STOCHASTIC = {"scenarios": points, "method": tr.StochasticDescent(60)}
POLICY = {"scenarios": seeds, "method": tr.PolicyGradient(12, 32), "n_scenarios": 40}
RARE = {
    "scenarios": points,
    "risk": tr.Expectation(),
    "bounds": (0, 1),
    "limits": [tr.Limit("load", tr.VaR(1 - 1e-5), 1, confidence=0.95)],
    "method": tr.Descent(),
}
PUSH = [tr.Limit("push", tr.Expectation(), 0.6)]
# The cost and the arguments of each run, and the step at which it was stopped, if it was.
RUNS = {
    "stochastic": (Fit, STOCHASTIC, 30),
    "stochastic-finished": (Fit, STOCHASTIC, None),
    "network-default": (Fit, {"scenarios": points, "max_evaluations": 60_000}, 30),
    "policy": (tracking, POLICY, 6),
    "policy-finished": (tracking, POLICY, None),
    "policy-limited": (tracking, {**POLICY, "limits": PUSH}, 6),
    "policy-default": (tracking, {"scenarios": seeds, "max_evaluations": 6000}, 4),
    "rare": (Load, RARE, 12),
    "rare-finished": (Load, RARE, None),
}


def run(name, cost=None, **changes):
    make, options, _ = RUNS[name]
    return tr.minimize(cost or make(), **{"risk": tr.CVaR(0.8), "seed": 0, **options, **changes})


def objects():
    episodes = tracking()
    return {
        "episodes": episodes,
        "registered": Episodes(network(3), "Pendulum-v1"),
        "episode": episodes.trajectory(torch.arange(1))[0],
        "stages": [tr.StochasticDescent(7, 16, False), tr.PolicyGradient(3, 8)],
        "limits": [*RARE["limits"], *PUSH],
        "result": run("rare-finished"),
    }


def write(folder):
    for name, (_, _, stop) in RUNS.items():
        callback = stop and (lambda record, stop=stop: record.step >= stop)
        run(name, checkpoint=folder / f"{name}.pt", callback=callback)
    (folder / "trained.pickle").write_bytes(pickle.dumps(objects()))
