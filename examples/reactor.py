"""A stirred-tank reactor under nominal and CVaR MPC: python -m examples.reactor [steps]

The constants are those of do-mpc's CSTR example. Time is in hours.
"""

import sys
from pathlib import Path

import torch

import torchrisk as tr
from torchrisk.control import StochasticMPC, runge_kutta

START = torch.tensor([0.8, 0.5, 134.14, 130.0])  # A, B, reactor and jacket temperature
NOMINAL, HOTTEST, DT = torch.ones(1, 2), 140, 0.005
BOUNDS = [5, -8500], [100, 0]
HEAT, EXCHANGE = 0.9342 * 3.01, 4032 * 0.215


def scenarios(n):
    """Rows of factors on the side reaction's activation energy and on the main reaction's rate."""
    return 1 + torch.tensor([0.05, 0.1]) * (2 * torch.rand(n, 2) - 1)


def rates(exp, state, action, p):
    (a, b, reactor, jacket), (feed, heat), (gamma, beta) = state, action, p
    coldness = -1 / (reactor + 273.15)
    k2 = 1.287e12 * exp(9758.3 * coldness)
    main, decay = beta * k2 * a, k2 * b
    side = 9.043e9 * exp(8560 * gamma * coldness) * a * a
    flow = EXCHANGE * (jacket - reactor)
    warming = (11 * decay + 41.85 * side - 4.2 * main + flow / 10.01) / HEAT + feed * (
        130 - reactor
    )
    return feed * (5.1 - a) - main - side, main - decay - feed * b, warming, (heat - flow) / 10


def derivative(state, action, p):
    return torch.stack(rates(torch.exp, state.unbind(1), action.unbind(1), p.unbind(1)), 1)


dynamics = runge_kutta(derivative, DT)


def stage_cost(state, action, p, cooling_price=0.02):
    """Free cooling keeps the reactor far from its limit. With a price, the limit matters."""
    off_target, too_hot = state[:, 1] - 0.6, torch.relu(state[:, 2] - HOTTEST)
    return off_target.square() + too_hot.square() + cooling_price * (action[:, 1] / 8500).square()


def temperature(state, action, p):
    return state[:, 2]


def controller(plants, cost=stage_cost, **options):
    return StochasticMPC(
        dynamics, cost, plants, tr.CVaR(0.9), horizon=20, bounds=BOUNDS, seed=0, **options
    )


def simulate(mpc, plant, steps):
    """The states (steps, 4) and actions (steps, 2) of one plant, given as a (1, 2) scenario."""
    mpc.reset()
    mpc.prepare(START)
    states, actions = [START], []
    for _ in range(steps):
        actions.append(mpc.step(states[-1]))
        states.append(dynamics(states[-1][None], actions[-1][None], plant)[0])
    return torch.stack(states[:-1]), torch.stack(actions)


if __name__ == "__main__":
    from matplotlib.figure import Figure

    torch.manual_seed(0)
    steps, figure = int(sys.argv[1]) if sys.argv[1:] else 30, Figure((12, 3), layout="constrained")
    panels = figure.subplots(1, 4)
    hot_plant = torch.tensor([[0.955, 1.05]])
    for name, plants in (("nominal", NOMINAL), ("CVaR(0.9)", scenarios(100))):
        states, actions = simulate(controller(plants, time_limit=1), hot_plant, steps)
        print(f"{name}: hottest {states[:, 2].max():.1f}, last B {states[-1, 1]:.3f}")
        for axes, series in zip(panels, [*states[:, 1:3].T, *actions.T], strict=True):
            axes.plot(DT * torch.arange(steps), series, label=name)
    for axes, title in zip(panels, ("B", "Reactor temperature", "Feed F", "Heat Q"), strict=True):
        axes.set(title=title, xlabel="hours")
    panels[0].axhline(0.6, color="grey", linestyle=":")
    panels[1].axhline(HOTTEST, color="red", linestyle=":")
    panels[0].legend()
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/reactor.png")
    print("Saved runs/reactor.png")
