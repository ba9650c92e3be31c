"""Control tasks unlike the examples.

The drone and the inventory informed how the default search shares out its work. The lane change
and the tanks were written after the defaults were settled.
"""

import math

import torch
from torch import nn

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


def lane_scenarios(n):
    """Rows of speed, steering lag, steering bias, grip and starting offset."""
    z = torch.randn(5, n)
    return torch.stack(
        [
            (0.2 * z[0]).exp(),
            0.3 * (0.3 * z[1]).exp(),
            0.1 * z[2],
            (0.25 * z[3]).exp(),
            1 + 0.2 * z[4],
        ],
        1,
    )


def lane():
    """A car with slow steering and saturating tyres changes lane, and must not overshoot."""

    def dynamics(state, action, p):
        (offset, heading, wheel), (speed, lag, bias, grip, _) = state.unbind(1), p.unbind(1)
        heading = heading + 0.1 * grip / speed * torch.tanh(speed**2 * (wheel + bias) / grip)
        wheel = wheel + 0.1 / (lag + 0.1) * (action[:, 0] - wheel)
        return torch.stack([offset + 0.2 * speed * heading.sin(), heading, wheel], 1)

    def stage_cost(state, action, p):
        offset, heading, wheel = state.unbind(1)
        return (
            offset**2
            + 0.3 * heading**2
            + 0.1 * (action[:, 0] - wheel) ** 2
            + 20 * (-offset - 0.15).relu()
        )

    def initial_state(p):
        return torch.cat([p[:, 4:], torch.zeros_like(p[:, :2])], 1)

    return Rollout(policy(3), dynamics, stage_cost, horizon=30, initial_state=initial_state)


def tank_scenarios(n):
    """Rows of pump gain, two valve areas, two starting levels and the wanted level."""
    return torch.cat(
        [(0.2 * torch.randn(n, 3)).exp(), torch.rand(n, 2), 0.3 + 0.4 * torch.rand(n, 1)], 1
    )


def tanks():
    """A pump fills a tank that drains into another, whose level is to be set without spills."""

    def dynamics(state, action, p):
        outflow = 0.15 * p[:, 1:3] * (state.relu() + 1e-3).sqrt()
        inflow = torch.stack([0.15 * p[:, 0] * (action[:, 0] + 1), outflow[:, 0]], 1)
        return state + inflow - outflow

    def stage_cost(state, action, p):
        return (
            10 * (state[:, 1] - p[:, 5]) ** 2
            + 0.05 * action[:, 0] ** 2
            + 30 * (state - 1).relu().square().sum(1)
        )

    return Rollout(
        policy(3),
        dynamics,
        stage_cost,
        horizon=30,
        initial_state=lambda p: p[:, 3:5],
        observe=lambda state, p: torch.cat([state, p[:, 5:]], 1),
    )


def pendulum():
    """The pendulum of the examples, as a `Rollout`."""

    def dynamics(state, action, p):
        (angle, speed), (mass, length, _, _) = state.unbind(1), p.unbind(1)
        push = 15 * angle.sin() / length + 6 * action[:, 0] / (mass * length**2)
        speed = (speed + 0.05 * push).clamp(-8, 8)
        return torch.stack([angle + 0.05 * speed, speed], 1)

    def stage_cost(state, action, p):
        angle, speed = state.unbind(1)
        off_top = (angle + math.pi) % (2 * math.pi) - math.pi
        return off_top.square() + 0.1 * speed.square() + 0.004 * action[:, 0].square()

    def observe(state, p):
        angle, speed = state.unbind(1)
        return torch.stack([angle.cos(), angle.sin(), speed / 4], 1)

    return Rollout(
        policy(3),
        dynamics,
        stage_cost,
        horizon=100,
        initial_state=lambda p: p[:, 2:],
        observe=observe,
    )


def acrobot_scenarios(n):
    """Rows of the two links' masses, their angles and their speeds."""
    r = 2 * torch.rand(n, 6) - 1
    return torch.cat([1 + 0.2 * r[:, :2], 0.1 * r[:, 2:]], 1)


def acrobot_accelerations(m1, m2, q1, q2, v1, v2, torque, sin=torch.sin, cos=torch.cos):
    """Gymnasium's Acrobot-v1: links of unit length and inertia, with their masses at the middle."""
    bend, reach = m2 * sin(q2) / 2, m2 * cos(q2) / 2
    inner, coupling = m1 / 4 + 1.25 * m2 + 2 * reach + 2, m2 / 4 + reach + 1
    outer_weight = 4.9 * m2 * sin(q1 + q2)
    forces = 9.8 * (m1 / 2 + m2) * sin(q1) + outer_weight - bend * v2 * (v2 + 2 * v1)
    a2 = (torque + coupling / inner * forces - bend * v1**2 - outer_weight) / (
        m2 / 4 + 1 - coupling**2 / inner
    )
    return -(coupling * a2 + forces) / inner, a2


def acrobot():
    """Swing up a double pendulum that has a motor at its elbow. It is chaotic."""

    def dynamics(state, action, p):
        q1, q2, v1, v2 = state.unbind(1)
        a1, a2 = acrobot_accelerations(p[:, 0], p[:, 1], q1, q2, v1, v2, 3 * action[:, 0])
        v1, v2 = (v1 + 0.05 * a1).clamp(-12.6, 12.6), (v2 + 0.05 * a2).clamp(-28.3, 28.3)
        return torch.stack([q1 + 0.05 * v1, q2 + 0.05 * v2, v1, v2], 1)

    def stage_cost(state, action, p):
        return 1 + (state[:, 0].cos() + (state[:, 0] + state[:, 1]).cos()) / 2

    def observe(state, p):
        return torch.cat([state[:, :2].cos(), state[:, :2].sin(), state[:, 2:] / 4], 1)

    controller = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1), nn.Tanh())
    return Rollout(
        controller,
        dynamics,
        stage_cost,
        horizon=300,
        initial_state=lambda p: p[:, 2:],
        observe=observe,
    )
