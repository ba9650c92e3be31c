"""Park a cart of uncertain mass beside a wall: python -m examples.cart [seconds]"""

import sys

import torch
from torch import nn

import torchrisk as tr
from torchrisk.control import Rollout

WALL = 0.1


def scenarios(n):
    """Rows of mass, push, starting position and starting speed."""
    z = torch.randn(4, n)
    return torch.stack([torch.exp(0.35 * z[0]), 0.3 * z[1], 0.15 * z[2] - 1, 0.3 * z[3]], 1)


def dynamics(state, action, p):
    x, v = state.unbind(1)
    v = v + 0.1 * (2 * action[:, 0] + p[:, 1] - 0.1 * v) / p[:, 0]
    return torch.stack([x + 0.1 * v, v], 1)


def effort(state, action, p):
    return state[:, 0].square() + 0.05 * action[:, 0].square()


def past_wall(state, action, p):
    return state[:, 0] - WALL


def stage_cost(state, action, p):
    x = state[:, 0]
    return x.square() + 0.05 * action[:, 0].square() + 200 * torch.relu(x - WALL).square()


def policy(inputs, outputs=1, width=16):
    return nn.Sequential(
        *(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()),
        *(nn.Linear(width, outputs), nn.Tanh()),
    )


def cart(width=16):
    controller = policy(2, width=width)
    return Rollout(controller, dynamics, stage_cost, horizon=40, initial_state=lambda p: p[:, 2:])


def walled_cart():
    """With no penalty at the wall. Its output "wall" is the furthest that it goes past."""
    options = {"horizon": 40, "initial_state": lambda p: p[:, 2:], "outputs": {"wall": past_wall}}
    return Rollout(policy(2), dynamics, effort, **options)


if __name__ == "__main__":
    cost, seconds = cart(), float(sys.argv[1]) if sys.argv[1:] else 10
    print(
        tr.minimize(cost, scenarios, tr.CVaR(0.95), time_limit=seconds, seed=0, log_dir="runs/cart")
    )
    print("On fresh scenarios:", tr.evaluate(cost, scenarios, tr.CVaR(0.95), seed=1))
