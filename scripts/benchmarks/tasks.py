"""Two control tasks that played no part in choosing the defaults."""

import torch

from examples.cart import policy
from torchrisk.control import Rollout


def drone_scenarios(n):
    """Rows of mass, agility, starting position and tilt, then a side wind for each of 40 steps."""
    z = torch.randn(n, 45)
    body = torch.cat([(0.15 * z[:, :2]).exp(), 0.5 * z[:, 2:4], 0.2 * z[:, 4:5]], 1)
    return torch.cat([body, 0.3 * z[:, 5:].cumsum(1)], 1)


def drone():
    """A planar two-rotor drone, unstable without control, must hover at the origin in gusts."""

    def dynamics(state, action, p):
        (mass, agility, wind), tilt = p.unbind(1), state[:, 2]
        lift = 9.81 * (1 + 0.4 * action.sum(1)) / mass
        spin = 10 * agility * (action[:, 0] - action[:, 1])
        speeds = state[:, 3:] + 0.05 * torch.stack(
            [wind - lift * tilt.sin(), lift * tilt.cos() - 9.81, spin], 1
        )
        return torch.cat([state[:, :3] + 0.05 * speeds, speeds], 1)

    def stage_cost(state, action, p):
        return (
            state[:, :3].square().sum(1)
            + 0.05 * state[:, 3:].square().sum(1)
            + 0.1 * action.square().sum(1)
        )

    return Rollout(
        policy(6, 2),
        dynamics,
        stage_cost,
        horizon=40,
        initial_state=lambda p: torch.cat([p[:, 2:5], torch.zeros_like(p[:, 2:5])], 1),
        at_step=lambda p, t: p[:, [0, 1, 5 + t]],
    )


def inventory_scenarios(n):
    """For each of 24 weeks, the demand and the share of the order due that arrives: (n, 24, 2)."""
    demand = (0.3 * torch.randn(n, 1) + 0.3 * torch.randn(n, 24)).exp()
    return torch.stack([demand, 1 - 0.5 * (torch.rand(n, 24) < 0.1)], 2)


def inventory():
    """Order stock two weeks ahead, with piecewise-linear costs for holding and lacking it."""

    def dynamics(state, action, p):
        (stock, due, ordered, forecast), (demand, arrives) = state.unbind(1), p.unbind(1)
        stock = stock + arrives * due - demand
        return torch.stack(
            [stock, ordered, 1.5 * (action[:, 0] + 1), 0.7 * forecast + 0.3 * demand], 1
        )

    def stage_cost(state, action, p):
        return state[:, 0].relu() + 6 * (-state[:, 0]).relu() + 0.3 * (action[:, 0] + 1)

    return Rollout(
        policy(4),
        dynamics,
        stage_cost,
        horizon=24,
        initial_state=[1, 1, 1, 1],
        at_step=lambda p, t: p[:, t],
    )
