"""Predictive control against IPOPT and against nominal MPC, and the estimator against a filter."""

import os
import tempfile
from functools import partial

import numpy as np
import torch

import torchrisk as tr
from examples import cart, noisy_cart, reactor
from torchrisk.control import StochasticMPC

from . import peers
from .common import header, in_new_processes, row, summary, timed, use_cores

TAIL, MEAN = tr.CVaR(0.9), tr.Expectation()
NOMINAL_CART = torch.tensor([[1.0, 0.0, -1.0, 0.0]])


def cart_mpc(plants, **options):
    return StochasticMPC(
        cart.dynamics, cart.stage_cost, plants, TAIL, horizon=20, bounds=(-1, 1), seed=0, **options
    )


def drive(mpc, plant, steps):
    """The states (steps, 2) and actions (steps, 1) of one cart, given as a (1, 4) scenario."""
    mpc.reset()
    mpc.prepare(plant[0, 2:])
    states, actions = [plant[0, 2:]], []
    for _ in range(steps):
        actions.append(mpc.step(states[-1]))
        states.append(cart.dynamics(states[-1][None], actions[-1][None], plant)[0])
    return torch.stack(states[:-1]), torch.stack(actions)


def against_ipopt():
    columns = "Uncompiled", "IPOPT / it", "Compiled", "IPOPT / it", "Compiled, mean"
    header("Scenarios", "IPOPT", *columns, "Worst excess risk")
    for n in (100, 1000):
        torch.manual_seed(n)
        plants = cart.scenarios(n)
        peer, ours = peers.IpoptCart(plants, 0.9, 20), [cart_mpc(plants, compile=c) for c in (0, 1)]
        times, gaps = [], []
        for plant in cart.scenarios(3)[:, None]:
            state = plant[0, 2:]
            peer.step(state)
            for mpc in ours:
                mpc.reset()
                mpc.prepare(state)
            for _ in range(25):
                state = cart.dynamics(state[None], ours[0].plan[:1], plant)[0]
                seconds, optimum = timed(peer.step, state)
                times.append([seconds, *(timed(mpc.step, state)[0] for mpc in ours)])
                gaps += [mpc.result.value / optimum - 1 for mpc in ours]
        (ipopt, *own), mean = 1000 * np.median(times, 0), 1000 * np.mean(times, 0)[-1]
        cells = [cell for time in own for cell in (f"{time:.0f} ms", f"{ipopt / time:.1f}")]
        row(n, f"{ipopt:.0f} ms", *cells, f"{mean:.0f} ms", f"{max(gaps):.2%}")


def _first_plan():
    use_cores(1)
    with tempfile.TemporaryDirectory() as os.environ["TORCHRISK_CACHE_DIR"]:
        return timed(cart_mpc(cart.scenarios(1000), compile=True).prepare, [-1.0, 0.0])[0]


def set_up():
    header("`prepare` on 1,000 scenarios, with an empty cache", "Seconds")
    row(
        "importing JAX included",
        summary([in_new_processes(_first_plan, ())[0] for _ in range(3)], 2),
    )


def deadlines():
    header("Scenarios", "Time limit", "Steps cut short", "99th percentile / limit")
    torch.manual_seed(0)
    for n, limit in ((100, 0.01), (1000, 0.01)):
        mpc, times, cut = cart_mpc(cart.scenarios(n), time_limit=limit, compile=True), [], []
        for plant in cart.scenarios(10)[:, None]:
            state = plant[0, 2:]
            mpc.reset()
            mpc.prepare(state)
            for _ in range(50):
                seconds, action = timed(mpc.step, state)
                state = cart.dynamics(state[None], action[None], plant)[0]
                times.append(seconds)
                cut.append(mpc.status is tr.Status.TIME_LIMIT)
        ratio = np.percentile(times, 99) / limit
        row(n, f"{1000 * limit:.0f} ms", f"{np.mean(cut):.0%}", f"{ratio:.2f}")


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


def reactor_loops():
    cost = partial(reactor.stage_cost, cooling_price=0)
    make, simulate = (
        partial(reactor.controller, cost=cost, time_limit=0.06),
        partial(reactor.simulate, steps=30),
    )
    title = "Reactor, 30 steps of 60 ms, cooling price 0"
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


def learning(n_plants=10):
    """Estimator and MPC together, on carts of unknown mass and push."""
    torch.manual_seed(0)
    scenarios, plants = cart.scenarios(1000), cart.scenarios(n_plants)
    noises = noisy_cart.NOISE * torch.randn(len(plants), 60, 1)
    header(
        "Cart seen through noise, 60 steps", "Mean cost", "/ the first", "Mean offset at the end"
    )
    costs = {}
    for label, learns in (("True mass and push", None), ("Learnt", True), ("Not learnt", False)):
        options = {"compile": True, "seed": 0}
        estimator = noisy_cart.estimator(scenarios, MEAN, learn_weights=learns, **options)
        mpc = StochasticMPC(
            cart.dynamics, cart.stage_cost, scenarios, MEAN, horizon=20, bounds=(-1, 1), **options
        )
        totals, offsets = [], []
        for plant, noise in zip(plants[:, None], noises, strict=True):
            known = {"scenarios": plant} if learns is None else {}
            estimator.reset()
            mpc.reset()
            states, actions = [plant[:, 2:]], [torch.zeros(1)]
            for error in noise:
                estimate = estimator.step(states[-1][0, :1] + error, actions[-1], **known)
                actions.append(mpc.step(estimate, weights=estimator.weights, **known))
                states.append(cart.dynamics(states[-1], actions[-1][None], plant))
            path = torch.cat(states[:-1])
            totals.append(cart.stage_cost(path, torch.stack(actions[1:]), plant).sum().item())
            offsets.append(path[-20:, 0].mean().abs().item())
        cost = costs[label] = np.mean(totals)
        row(
            label,
            f"{cost:.4g}",
            f"{cost / next(iter(costs.values())):.3f}",
            f"{np.mean(offsets):.4f}",
        )
