"""Keep a pole up for 2,000 steps: python -m examples.balancing [seconds each] [steps]"""

import math
import sys

import torch
from matplotlib.figure import Figure
from torch import nn

import torchrisk as tr
from torchrisk.control import Rollout

DT = 0.02


def scenarios(n):
    """Rows of the pole's length, the motor's gain, and the first position, angle and speeds."""
    spreads = torch.tensor([0.2, 0.3, 1, 0.3, 0.5, 0.5])
    return torch.tensor([0.5, 1, 0, 0, 0, 0]) + spreads * (2 * torch.rand(n, 6) - 1)


def dynamics(state, action, p):
    (x, angle, v, spin), push = state.unbind(1), 10 * p[:, 1] * action[:, 0]
    spin = (spin + DT * (9.8 * angle.sin() - push * angle.cos()) / p[:, 0]).clamp(-15, 15)
    v = (v + DT * push).clamp(-8, 8)
    return torch.stack([x + DT * v, angle + DT * spin, v, spin], 1)


def observe(state, p):
    x, angle, v, spin = state.unbind(1)
    return torch.stack([(x / 2).clamp(-3, 3), angle.sin(), angle.cos(), v / 2, spin / 4], 1)


def stage_cost(state, action, p):
    return 1 - state[:, 1].cos() + (0.5 * state[:, 0] ** 2).tanh() + 0.05 * action[:, 0] ** 2


def main(seconds, steps=2000):
    """Train on the exact gradient and by the default, and plot the same new runs of both."""
    torch.manual_seed(1)
    fresh, risk, times = scenarios(200), tr.CVaR(0.9), DT * torch.arange(steps + 1)
    figure = Figure((10, 5), layout="constrained")
    methods = {"The exact gradient": tr.StochasticDescent(horizon=math.inf), "The default": None}
    for column, (title, method) in zip(
        figure.subplots(2, 2, sharex=True).T, methods.items(), strict=True
    ):
        torch.manual_seed(0)
        layers = (
            nn.Linear(5, 32),
            nn.Tanh(),
            nn.Linear(32, 32),
            nn.Tanh(),
            nn.Linear(32, 1),
            nn.Tanh(),
        )
        options = {"horizon": steps, "initial_state": lambda p: p[:, 2:], "observe": observe}
        cost = Rollout(nn.Sequential(*layers), dynamics, stage_cost, **options)
        options = {"method": method, "seed": 0, "compile": True, "log_dir": "runs/balancing"}
        print(
            f"{title}: {tr.minimize(cost, scenarios, risk, time_limit=seconds, **options).message}"
        )
        with torch.no_grad():
            states, _, costs = cost.trajectory(fresh)
        angles = torch.rad2deg((states[:40, :, 1] + math.pi) % (2 * math.pi) - math.pi)
        for panel, values, label in zip(
            column, (angles, states[:40, :, 0]), ("degrees", "metres"), strict=True
        ):
            panel.plot(times, values.T, color="steelblue", linewidth=0.3)
            panel.set_ylabel(f"{'The pole' if values is angles else 'The cart'}, {label}")
        column[0].set(title=f"{title}: CVaR(0.9) of {risk(costs):.0f}", ylim=(-180, 180))
    figure.supxlabel("seconds", size="medium")
    figure.savefig("runs/balancing.png")
    print("Saved runs/balancing.png")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60, *map(int, sys.argv[2:]))
