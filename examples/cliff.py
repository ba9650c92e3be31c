"""Walk by a cliff, for the mean and for the tail: python -m examples.cliff [seconds each]"""

import sys

import gymnasium
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes


class Cliff(gymnasium.Env):
    """Twelve steps along an edge. The ground is rougher inland, and a fall costs 50."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space, wind = gymnasium.spaces.Box(-1, 1, (1,)), 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.along, self.inland = 0, 2.0
        return np.float32([self.along, self.inland]), {}

    def step(self, action):
        gust = self.np_random.exponential(self.wind) * (self.np_random.random() < 0.02)
        self.along += 1
        self.inland += 0.5 * action[0] - gust + self.np_random.normal(0, 0.05)
        fell = self.inland < 0
        reward = -50 if fell else -0.5 * self.inland
        over = fell or self.along == 12
        return np.float32([self.along, self.inland]), reward, over, False, {"fell": fell}


def scenarios(n):
    return {"seed": torch.randint(2**31, (n,)), "wind": 0.5 + torch.rand(n)}


def vary(env, p):
    env.unwrapped.wind = float(p["wind"])


def main(seconds):
    """Train for each risk, and plot the same new episodes of both."""
    torch.manual_seed(1)
    fresh, tail = scenarios(2000), tr.CVaR(0.9)
    figure, shown = Figure((10, 3.6), layout="constrained"), {k: v[:300] for k, v in fresh.items()}
    risks = {"the mean": tr.Expectation(), "CVaR(0.9)": tail}
    for panel, (name, risk) in zip(figure.subplots(1, 2, sharey=True), risks.items(), strict=True):
        torch.manual_seed(0)
        hidden = nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        cost = Episodes(nn.Sequential(*hidden, nn.Linear(64, 1)), Cliff, vary=vary)
        tr.minimize(cost, scenarios, risk, time_limit=seconds, log_dir="runs/cliff", seed=0)
        for episode in cost.trajectory(shown):
            fell = episode.observations[-1, 1] < 0
            style = {"color": "crimson", "zorder": 3} if fell else {"color": "steelblue"}
            panel.plot(*episode.observations.T, linewidth=0.5, **style)
        costs = cost(fresh)
        title = f"Trained for {name}\nmean cost {costs.mean():.1f}, CVaR(0.9) {tail(costs):.1f}"
        print(title.replace("\n", ": "))
        panel.axhspan(-1, 0, color="0.85")
        panel.set(title=title, xlabel="steps along the edge", xlim=(0, 12), ylim=(-1, 4))
    figure.supylabel("distance from the edge", size="medium")
    figure.savefig("runs/cliff.png")
    print("Saved runs/cliff.png")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 30)
