"""Rare events: estimates against OpenTURNS, the coverage of intervals, and limits at 1e-6."""

import statistics
import tempfile
import warnings

import numpy as np
import torch

import torchrisk as tr
from examples import cart

from .common import FRESH_SEED, header, row, summary, timed
from .limited import Loading, loading
from .suite.causes import LIMITED, OTBENCHMARK, REFERENCE, SEVERAL, carry
from .suite.rare import EVENTS, PAIRS, Output, exact_difference, pair_scenarios

EVALUATIONS, RUNS, PEER_RUNS = 100_000, 200, 10
RARE = tr.VaR(1 - 1e-6)


def _openturns(event, seed):
    """Its subset sampling, with a seventh of the evaluations a level, on its own formula."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    law = ot.JointDistribution([getattr(ot, name)(*given) for name, *given in event.law])
    output = ot.SymbolicFunction([f"x{i}" for i in range(len(event.law))], [event.formula])
    values = ot.CompositeRandomVector(output, ot.RandomVector(law))
    method = ot.SubsetSampling(ot.ThresholdEvent(values, ot.Greater(), event.above))
    method.setMaximumOuterSampling(10)
    method.setBlockSize(EVALUATIONS // 70)
    method.run()
    return method.getResult().getProbabilityEstimate()


def _ours(event, seed):
    cost, options = Output(event.output), {"n_scenarios": EVALUATIONS, "seed": seed}
    with warnings.catch_warnings(action="ignore", category=tr.TorchriskWarning):
        return tr.probability(cost, event.sampler, above=event.above, **options)


def _error(values, exact):
    return f"{np.sqrt(np.mean((np.array(values) / exact - 1) ** 2)):.1%}"


def estimates():
    header("Event", "Chance", "Error", "Covered", "With a note")
    for name, event in {**EVENTS, **REFERENCE, **SEVERAL, **OTBENCHMARK}.items():
        found = [_ours(event, seed) for seed in range(RUNS)]
        row(
            name,
            f"{event.chance:.1e}",
            _error([each.value for each in found], event.chance),
            f"{np.mean([each.low <= event.chance <= each.high for each in found]):.1%}",
            sum(bool(each.note) for each in found),
        )


def peer():
    header("Event", "Error", "OpenTURNS's error", "Its time / ours")
    for name, event in EVENTS.items():
        # In turn, so that a drift in the machine's speed falls on both alike.
        pairs = [(timed(_ours, event, s), timed(_openturns, event, s)) for s in range(PEER_RUNS)]
        row(
            name,
            _error([ours[1].value for ours, _ in pairs], event.chance),
            _error([theirs[1] for _, theirs in pairs], event.chance),
            f"{statistics.median(theirs[0] / ours[0] for ours, theirs in pairs):.1f}",
        )


def limits(runs=50):
    header(
        f"A limit at 1e-6, {runs} runs",
        "Certified",
        "Falsely",
        "Short of the optimum, %",
        "Within 3%",
    )
    for name, problem in LIMITED.items():
        with warnings.catch_warnings(action="ignore", category=tr.TorchriskWarning):
            results = [carry(problem, seed) for seed in range(runs)]
        held = np.array([-result.value for result in results if result.limits[0].holds])
        prices = 100 * (1 - held / problem.optimum)
        false = sum(problem.chance(x) > 1e-6 for x in held)
        row(name, len(held), false, summary(prices, 2) if len(held) else "", (prices <= 3).sum())


def comparisons(n=1000, runs=1000):
    header(f"`compare` on {n:,}", "Covered", "Width / that of two separate estimates")
    for name, (*functions, risk) in PAIRS.items():
        costs, exact = list(map(Output, functions)), exact_difference(name)
        found = [
            tr.compare(*costs, pair_scenarios, risk, n_scenarios=n, seed=s) for s in range(runs)
        ]
        apart = [tr.evaluate(cost, pair_scenarios, risk, n_scenarios=n, seed=0) for cost in costs]
        width = np.median([each.high - each.low for each in found])
        covered = np.mean([each.low <= exact <= each.high for each in found])
        row(name, f"{covered:.1%}", f"{width / np.hypot(*(e.high - e.low for e in apart)):.2f}")


def optimum(runs=60):
    results = [loading(Loading.draw, RARE, 0.95, seed=seed) for seed in range(runs)]
    held = [result for result in results if result.limits[0].holds]
    false = sum(Loading.true_risk(result.parameters["x"], RARE) > 1 for result in held)
    prices = [100 * (1 - result.value / Loading.optimum(RARE)) for result in held]
    header("A normal load at 1e-6", "Certified", "Falsely", "Short of the optimum, %")
    row(f"{runs} runs", len(held), false, summary(prices, 2))


def carts(seeds=range(10), seconds=60, draws=20_000_000):
    header("The cart at 1e-6", "Certified", "Mean cost", f"Crashes in {draws:,} plain draws")
    limits, mean = [tr.Limit("wall", RARE, 0, confidence=0.95)], tr.Expectation()
    for seed in seeds:
        torch.manual_seed(seed)
        cost, options = cart.walled_cart(), {"compile": True, "seed": seed}
        result = tr.minimize(
            cost, cart.scenarios, mean, limits=limits, time_limit=seconds, **options
        )
        torch.manual_seed(FRESH_SEED)
        plain = tr.probability(cost, cart.scenarios(draws), output="wall", above=0, **options)
        figures = f"{result.validation.value:.2f}", round(draws * plain.value)
        row(f"seed {seed}", "yes" if result.limits[0].holds else "no", *figures)


def logging(seconds=10):
    """The share of a run that is spent inside TensorBoard's observer."""
    from torchrisk._observers.tensorboard import SearchBoard

    from .suite.gym import GYM

    spent = []
    for name in "update", "__exit__":
        method = getattr(SearchBoard, name)
        setattr(SearchBoard, name, lambda *a, f=method: spent.append(timed(f, *a)[0]))
    header(f"{seconds} s", "Logging")
    task = GYM["Pendulum"]
    for name, cost, draw, compile in (
        ("cart", cart.cart(), cart.scenarios, False),
        ("cart, compiled", cart.cart(), cart.scenarios, True),
        ("Pendulum's `Episodes`", task.cost(task.policy()), task.scenarios, False),
    ):
        spent.clear()
        with tempfile.TemporaryDirectory() as folder:
            options = {"time_limit": seconds, "compile": compile, "log_dir": folder}
            total = timed(tr.minimize, cost, draw, tr.CVaR(0.8), **options)[0]
        row(name, f"{sum(spent) / total:.1%}")


PARTS = {
    part.__name__: part for part in (estimates, peer, limits, comparisons, optimum, carts, logging)
}
