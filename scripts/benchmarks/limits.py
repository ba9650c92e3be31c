"""Limits: against linear programs, the coverage of `confidence`, and the cart against peers."""

import math
import statistics
import time

import numpy as np
import torch

import torchrisk as tr
from examples import cart
from examples.hedge import daily_returns

from . import limited
from .common import FRESH_SEED, header, row, summary, timed
from .peers import ADAM_BATCH

SEEDS, REPETITIONS, CART_SEEDS, CART_SECONDS = 3, 200, 10, 8
# HiGHS is stopped once it has taken this many times as long as torchrisk.
PATIENCE = 6
PENALTIES = (3, 10, 30, 100, 300)
# Adam's rate, and the multiplier's. The hinge that stands in for a crash begins this far short.
PRIMAL_DUAL_RATES, HINGE = ((0.01, 1), (0.03, 1), (0.01, 10)), 0.02


def _excess(result, optimum):
    assert all(limit.holds for limit in result.limits)
    return 100 * (result.value - optimum) / abs(optimum)


def programs():
    header("Problem", "Excess over the optimum, %", "Seconds")
    for alpha in (0.9, 0.95, 0.99):
        samples = [limited.instruments(5000, seed) for seed in range(SEEDS)]
        runs = [limited.least_cvar(r, alpha, seed=0) for r in samples]
        optima = [limited.highs(r, alpha).fun for r in samples]
        _runs_row(f"Three instruments, CVaR({alpha}), 5,000 scenarios", runs, optima)
    returns = daily_returns().to_numpy()[-2000:]
    runs = [limited.best_return(returns, 0.025, seed=seed) for seed in range(SEEDS)]
    optima = [limited.highs(returns, 0.95, 0.025).fun] * SEEDS
    _runs_row("Best return with CVaR(0.95) at most 0.025, 2,000 days", runs, optima)
    result = limited.best_return(returns, 0.02, seed=0)
    nearest = f"`{result.status.name}`, nearest {result.limits[0].value:.5g}"
    row("The same at most 0.02, where the least is 0.022541", nearest, f"{result.seconds:.2g}")
    runs = []
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        runs.append(limited.joint(limited.Joint.draw(10_000), seed=seed))
    _runs_row("Joint chance limit, 10,000 scenarios", runs, [-limited.JOINT_OPTIMUM] * SEEDS)


def _runs_row(name, runs, optima):
    row(name, summary([*map(_excess, runs, optima)], 2), summary([r.seconds for r in runs], 2))


def size():
    """On draws from the normal law that has the days' means and covariances."""
    header("Best return, 100,000 scenarios", "torchrisk", "HiGHS / it", "Excess, %")
    days = daily_returns().to_numpy()[-2000:]
    for seed in range(SEEDS):
        returns = np.random.default_rng(seed).multivariate_normal(
            days.mean(0), np.cov(days.T), 100_000
        )
        result = limited.best_return(returns, 0.022, seed=seed)
        options = {"time_limit": PATIENCE * result.seconds}
        seconds, found = timed(limited.highs, returns, 0.95, 0.022, options=options)
        ratio = f"{'' if found.success else 'over '}{seconds / result.seconds:.3g}"
        excess = _excess(result, limited.best_return_by_cuts(returns, 0.022))
        row(f"seed {seed}", f"{result.seconds:.2g} s", ratio, f"{excess:.2g}")


def coverage():
    header("`confidence=0.95`, on 4,000 scenarios", "Certified", "True limit holds", "Price, %")
    for risk in (tr.VaR(0.95), tr.CVaR(0.9)):
        found = []
        for seed in range(REPETITIONS):
            torch.manual_seed(seed)
            scenarios = limited.Loading.draw(4000)
            result = limited.loading(scenarios, risk, 0.95, seed=seed, method=tr.Descent())
            holds = limited.Loading.true_risk(result.parameters["x"], risk) <= 1
            price = 100 * (1 - result.value / limited.Loading.optimum(risk))
            found.append((result.limits[0].holds, holds, price))
        certified, holds, prices = zip(*found, strict=True)
        row(repr(risk), f"{np.mean(certified):.1%}", f"{np.mean(holds):.1%}", summary(prices, 2))


def ours(cost, seed, compile=False):
    limit = tr.Limit("wall", tr.VaR(0.99), 0, confidence=0.95)
    options = {"time_limit": CART_SECONDS, "seed": seed, "progress": False, "compile": compile}
    tr.minimize(cost, cart.scenarios, tr.Expectation(), limits=[limit], **options)


def penalised(cost, seed, weight):
    """torchrisk itself, with the depth past the wall at that price."""

    class Penalised(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.cart = cost

        def forward(self, p):
            outputs = self.cart(p)
            return outputs["cost"] + weight * outputs["wall"].relu()

    options = {"time_limit": CART_SECONDS, "seed": seed, "progress": False}
    tr.minimize(Penalised(), cart.scenarios, tr.Expectation(), **options)


def primal_dual(cost, chance, rates):
    """Cooper's simultaneous steps, with a hinge for the gradient and the true rate for the dual."""
    import cooper

    class Parking(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.wall = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY,
                multiplier=cooper.multipliers.DenseMultiplier(1),
            )

        def compute_cmp_state(self):
            outputs = cost(cart.scenarios(ADAM_BATCH))
            state = cooper.ConstraintState(
                violation=(1 + outputs["wall"] / HINGE).relu().mean()[None] - chance,
                strict_violation=(outputs["wall"] > 0).float().mean()[None] - chance,
            )
            return cooper.CMPState(outputs["cost"].mean(), {self.wall: state})

    problem, start = Parking(), time.perf_counter()
    primal = torch.optim.Adam(cost.parameters(), rates[0])
    dual = torch.optim.SGD(problem.dual_parameters(), rates[1], maximize=True)
    primal.register_step_pre_hook(
        lambda *_: torch.nn.utils.clip_grad_norm_(cost.parameters(), 1.0) and None
    )
    optimiser = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    while (used := (time.perf_counter() - start) / CART_SECONDS) < 1:
        primal.param_groups[0]["lr"] = rates[0] * (1 + math.cos(math.pi * used)) / 2
        optimiser.roll()


def judged(train, seeds):
    """For each seed, the mean cost and the share of crashes on fresh scenarios."""
    torch.manual_seed(FRESH_SEED)
    fresh, found = cart.scenarios(100_000), []
    for seed in seeds:
        torch.manual_seed(seed)
        cost = cart.walled_cart()
        train(cost, seed)
        with torch.no_grad():
            parts = [cost(block) for block in fresh.split(10_000)]
        costs, walls = (torch.cat([part[name] for part in parts]) for name in ("cost", "wall"))
        found.append((float(costs.mean()), float((walls > 0).float().mean())))
    return found


def _cart_row(name, found):
    means, crashes = zip(*found, strict=True)
    safe = f"{sum(share <= 0.01 for share in crashes)} of {len(found)}"
    row(name, summary(means), summary([100 * share for share in crashes], 2), safe)


def carts():
    header(f"The cart, {CART_SECONDS} s", "Mean cost", "Crashes, %", "Seeds at most 1%")
    found = judged(ours, range(CART_SEEDS))
    _cart_row("`Limit` at 1%, `confidence=0.95`", found)
    chance = statistics.median(share for _, share in found)
    for rates in PRIMAL_DUAL_RATES:
        runs = judged(lambda cost, _, r=rates: primal_dual(cost, chance, r), range(SEEDS))
        _cart_row(f"Primal-dual Adam aimed at {chance:.2%}, rates {rates}", runs)
    for weight in PENALTIES:
        runs = judged(lambda cost, seed, w=weight: penalised(cost, seed, w), range(SEEDS))
        _cart_row(f"A penalty of {weight}", runs)
