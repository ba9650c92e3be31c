"""Predictive control against `pytorch-mppi` on hard plans, and against do-mpc under a limit."""

import math
import warnings
from functools import partial

import numpy as np
import torch

import torchrisk as tr
from examples import reactor
from torchrisk.control import StochasticMPC

from .common import header, row, timed

SEEDS = 8
# MPPI's noise as a multiple of the bound, its samples and its temperature. The best is reported.
MPPI_SETTINGS = [(1.5, 100, 1.0), (1.0, 1000, 1.0), (0.5, 1000, 1.0), (0.5, 1000, 0.1)]


def swing(x, u, p=None):
    """Gymnasium's Pendulum-v1."""
    speed = (x[:, 1] + 0.05 * (15 * x[:, 0].sin() + 3 * u[:, 0])).clamp(-8, 8)
    return torch.stack([x[:, 0] + 0.05 * speed, speed], 1)


def hanging(x, u, p=None):
    angle = (x[:, 0] + math.pi).remainder(2 * math.pi) - math.pi
    return angle.square() + 0.1 * x[:, 1].square() + 0.001 * u[:, 0].square()


def glide(x, u, p=None):
    return x + 0.2 * u


def detour(x, u, p=None):
    along, across = x.unbind(1)
    depth = (0.25 - (along - 2).square() - across.square()).relu()
    return (along - 4).square() + across.square() + 0.1 * u.square().sum(1) + 1000 * depth.square()


# The model and the cost, the actions and their bound, the first state, and the steps.
TASKS = {
    "Swing-up": (swing, hanging, 1, 2.0, lambda: [math.pi + torch.randn(()) / 3, 0], 120),
    "Obstacle": (glide, detour, 2, 1.0, lambda: [0.0, 0.0], 40),
}


def _mppi(dynamics, cost, nu, bound, setting, seed, state):
    from pytorch_mppi import MPPI

    (noise, samples, temperature), side = setting, torch.full((nu,), bound)
    variance = (noise * bound) ** 2 * torch.eye(nu)
    options = {"lambda_": temperature, "u_min": -side, "u_max": side}
    mppi = MPPI(dynamics, cost, 2, variance, samples, 15, **options)
    for _ in range(20):
        mppi.command(state, shift_nominal_trajectory=False)
    return mppi.command


def _ours(dynamics, cost, nu, bound, time_limit, seed, state):
    options = {"n_actions": nu, "bounds": (-bound, bound), "time_limit": time_limit, "seed": seed}
    mpc = StochasticMPC(
        dynamics, cost, torch.zeros(1, 1), tr.Expectation(), horizon=15, compile=True, **options
    )
    mpc.prepare(state)
    return mpc.step


def _episodes(task, make, setting):
    """The mean cost, and the mean milliseconds of a step."""
    (dynamics, cost, nu, bound, first, steps), total, times = task, 0.0, []
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        state = torch.tensor([first()])
        step = make(dynamics, cost, nu, bound, setting, seed, state[0])
        for _ in range(steps):
            seconds, action = timed(step, state[0])
            times.append(seconds)
            total, state = total + cost(state, action[None]).item(), dynamics(state, action[None])
    return total / SEEDS, 1000 * np.mean(times)


def against_mppi():
    header("Horizon 15", "Controller", "Mean cost", "Mean step")
    for name, task in TASKS.items():
        cost, time = min(_episodes(task, _mppi, setting) for setting in MPPI_SETTINGS)
        row(name, "`pytorch-mppi`", f"{cost:.1f}", f"{time:.1f} ms")
        for label, limit in (
            ("torchrisk", None),
            ("with twice MPPI's time as its limit", time / 500),
        ):
            own, taken = _episodes(task, _ours, limit)
            row("", label, f"{own:.1f}", f"{taken:.1f} ms")


class MultiStage:
    """do-mpc on a tree of nine scenarios that branches once, as in its own example."""

    def __init__(self, price):
        with warnings.catch_warnings(action="ignore"):
            import casadi
            import do_mpc

        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
        p = [model.set_variable("_p", name) for name in ("gamma", "beta")]

        def slope(x):
            return casadi.vertcat(*reactor.rates(casadi.exp, *map(casadi.vertsplit, (x, u)), p))

        k1 = slope(x)
        k2 = slope(x + reactor.DT / 2 * k1)
        k3 = slope(x + reactor.DT / 2 * k2)
        model.set_rhs("x", x + reactor.DT / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + reactor.DT * k3)))
        model.setup()
        self._mpc = mpc = do_mpc.controller.MPC(model)
        x, u = model.x["x"], model.u["u"]
        mpc.set_param(n_horizon=20, n_robust=1, t_step=reactor.DT, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=(x[1] - 0.6) ** 2 + price * (u[1] / 8500) ** 2, mterm=0 * x[0])
        mpc.set_rterm(u=np.zeros(2))
        mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = [1, 1, 100, 100], [100, 2000]
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = [5, -8500], [100, 0]
        mpc.bounds["upper", "_x", "x"] = [np.inf, np.inf, reactor.HOTTEST, np.inf]
        mpc.settings.use_terminal_bounds = True
        mpc.set_uncertainty_values(gamma=np.array([1, 0.95, 1.05]), beta=np.array([1, 0.9, 1.1]))
        mpc.setup()

    def reset(self):
        self._mpc.reset_history()

    def prepare(self, state):
        self._mpc.x0, self._mpc.u0 = state.double().numpy(), np.array([20.0, -4000])
        self._mpc.set_initial_guess()
        self.step(state)

    def step(self, state):
        return torch.tensor(self._mpc.make_step(state.double().numpy())[:, 0]).float()


def _tracking(state, action, p, price):
    return (state[:, 1] - 0.6).square() + price * (action[:, 1] / 8500).square()


def _closed_loops(label, mpc, plants, cost):
    totals, excess, times = [], [], []
    for plant in plants[:, None]:
        mpc.reset()
        mpc.prepare(reactor.START)
        states, actions = [reactor.START], []
        for _ in range(30):
            seconds, action = timed(mpc.step, states[-1])
            times.append(seconds)
            actions.append(action)
            states.append(reactor.dynamics(states[-1][None], action[None], plant)[0])
        path = torch.stack(states)
        totals.append(cost(path[:-1], torch.stack(actions), plant).sum().item())
        excess.append(path[:, 2].max().item() - reactor.HOTTEST)
    cells = sum(e > 0 for e in excess), f"{max(0, *excess):.2f}", f"{1000 * np.mean(times):.0f} ms"
    row(label, f"{np.mean(totals):.4f}", *cells)
    return np.mean(times)


def against_do_mpc(price, n_plants=10):
    torch.manual_seed(0)
    scenarios, plants = reactor.scenarios(100), reactor.scenarios(n_plants)
    cost = partial(_tracking, price=price)
    columns = "Mean cost", "Plants past the limit", "Furthest past it", "Mean step"
    header(f"Reactor under a limit, {n_plants} plants, cooling price {price}", *columns)
    seconds = _closed_loops("do-mpc, multi-stage", MultiStage(price), plants, cost)
    mpc = StochasticMPC(
        reactor.dynamics,
        cost,
        scenarios,
        tr.Expectation(),
        horizon=20,
        bounds=reactor.BOUNDS,
        outputs={"temperature": reactor.temperature},
        limits=[tr.Limit("temperature", tr.VaR(0.99), reactor.HOTTEST)],
        time_limit=seconds / 5,
        compile=True,
        seed=0,
    )
    _closed_loops("a 1% chance limit, in a fifth of the time", mpc, plants, cost)
