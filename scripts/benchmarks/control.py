"""Predictive control against IPOPT and against nominal MPC, and the estimator against a filter."""

from functools import partial

import numpy as np
import torch

import torchrisk as tr
from examples import cart, noisy_cart, reactor
from torchrisk.control import StochasticMPC

from . import peers
from .common import header, row, timed

TAIL = tr.CVaR(0.9)
NOMINAL_CART = torch.tensor([[1.0, 0.0, -1.0, 0.0]])


def cart_mpc(plants, **options):
    return StochasticMPC(
        cart.dynamics, cart.stage_cost, plants, TAIL, horizon=20, bounds=(-1, 1), seed=0, **options
    )


def drive(mpc, plant, steps):
    """The states (steps, 2) and actions (steps, 1) of one cart, given as a (1, 4) scenario."""
    mpc.reset()
    states, actions = [plant[0, 2:]], []
    for _ in range(steps):
        actions.append(mpc.step(states[-1]))
        states.append(cart.dynamics(states[-1][None], actions[-1][None], plant)[0])
    return torch.stack(states[:-1]), torch.stack(actions)


def against_ipopt():
    header(
        "Scenarios",
        "IPOPT",
        "torchrisk",
        "Ratio",
        "Compiled",
        "Further ratio",
        "First compiled step",
        "Worst excess risk",
    )
    for n in (1000, 100):
        torch.manual_seed(n)
        plants = cart.scenarios(n)
        peer, ours = (
            peers.IpoptCart(plants, 0.9, 20),
            [cart_mpc(plants, compile=c) for c in (False, True)],
        )
        warm_up, times, gaps = timed(ours[1].step, [-1.0, 0.0])[0], [], []
        for plant in cart.scenarios(4)[:, None]:
            state = plant[0, 2:]
            for mpc in ours:
                mpc.reset()
            for _ in range(25):
                seconds, optimum = timed(peer.step, state)
                times.append([seconds, *(timed(mpc.step, state)[0] for mpc in ours)])
                gaps += [mpc.result.value / optimum - 1 for mpc in ours]
                state = cart.dynamics(state[None], ours[0].plan[:1], plant)[0]
        ipopt, plain, compiled = 1000 * np.median(times, 0)
        cells = (
            f"{ipopt:.0f} ms",
            f"{plain:.0f} ms",
            f"{ipopt / plain:.1f}",
            f"{compiled:.0f} ms",
            f"{plain / compiled:.1f}",
        )
        row(n, *cells, f"{warm_up:.1f} s", f"{max(gaps):.2%}")


def deadlines():
    header("Time limit", "Steps cut short", "99th percentile / limit")
    torch.manual_seed(0)
    for limit in (0.02, 0.05, 0.1):
        mpc, times, cut = cart_mpc(cart.scenarios(1000), time_limit=limit), [], []
        for plant in cart.scenarios(10)[:, None]:
            state = plant[0, 2:]
            mpc.reset()
            for _ in range(30):
                seconds, action = timed(mpc.step, state)
                state = cart.dynamics(state[None], action[None], plant)[0]
                times.append(seconds)
                cut.append(mpc.status is tr.Status.TIME_LIMIT)
        ratio = np.percentile(times, 99) / limit
        row(f"{1000 * limit:.0f} ms", f"{np.mean(cut):.0%}", f"{ratio:.2f}")


def closed_loops(title, model, cost, make, simulate, nominal, column, limit):
    """100 random plants that neither controller has seen. `column` of the state has a `limit`."""
    torch.manual_seed(0)
    scenarios, plants = model.scenarios(100), model.scenarios(100)
    header(title, "Mean cost", "CVaR(0.9)", "Worst", "Plants past the limit", "Furthest past it")
    for label, known in (("nominal MPC", nominal), ("CVaR(0.9) MPC", scenarios)):
        mpc, costs, excess = make(known, compile=True), [], []
        for plant in plants[:, None]:
            states, actions = simulate(mpc, plant)
            costs.append(cost(states, actions, plant).sum())
            excess.append(states[:, column].max().item() - limit)
        cells = (
            f"{risk(torch.stack(costs)):.3g}" for risk in (tr.Expectation(), TAIL, tr.WorstCase())
        )
        row(label, *cells, sum(e > 0 for e in excess), f"{max(0, *excess):.2f}")


def cart_loops():
    simulate = partial(drive, steps=40)
    closed_loops(
        "Cart, 40 steps", cart, cart.stage_cost, cart_mpc, simulate, NOMINAL_CART, 0, cart.WALL
    )


def reactor_loops(price):
    cost = partial(reactor.stage_cost, cooling_price=price)
    make, simulate = (
        partial(reactor.controller, cost=cost, time_limit=0.06),
        partial(reactor.simulate, steps=30),
    )
    title = f"Reactor, 30 steps of 60 ms, cooling price {price}"
    closed_loops(title, reactor, cost, make, simulate, reactor.NOMINAL, 2, reactor.HOTTEST)


def estimation():
    """50 random carts under the same swinging input, seen through noisy positions."""
    torch.manual_seed(0)
    scenarios, plants = cart.scenarios(100), cart.scenarios(50)
    actions, noises = (
        torch.sin(torch.arange(20) / 3)[:, None],
        noisy_cart.NOISE * torch.randn(50, 20, 1),
    )
    a, b = torch.tensor([[1, 0.099], [0, 0.99]]), torch.tensor([[0.02], [0.2]])
    process, prior = (
        torch.tensor(v).diag() for v in (noisy_cart.PROCESS_VARIANCE, noisy_cart.START_VARIANCE)
    )
    sensor = torch.eye(2)[:1], process, torch.tensor([[noisy_cart.NOISE**2]])
    makers = {
        "Kalman filter on the nominal cart": lambda: peers.KalmanFilter(
            a, b, *sensor, torch.tensor(noisy_cart.START), prior
        ),
        "estimator, `Expectation()`": lambda: noisy_cart.estimator(
            scenarios, tr.Expectation(), seed=0
        ),
        "estimator, `CVaR(0.9)`": lambda: noisy_cart.estimator(scenarios, TAIL, seed=0),
    }
    header("RMS error of the state", "Mean over plants", "CVaR(0.9) over plants")
    for label, make in makers.items():
        errors = []
        for plant, noise in zip(plants[:, None], noises, strict=True):
            estimator, state, misses = make(), plant[:, 2:], []
            for t in range(len(actions)):
                estimate = estimator.step(state[0, :1] + noise[t], actions[t - 1])
                misses.append((estimate - state[0]).square().sum())
                state = cart.dynamics(state, actions[t, None], plant)
            errors.append(torch.stack(misses[5:]).mean().sqrt())
        cells = (f"{risk(torch.stack(errors)):.4f}" for risk in (tr.Expectation(), TAIL))
        row(label, *cells)
