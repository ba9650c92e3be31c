"""What the benchmarks share: timing, fresh scenarios and printing."""

import statistics
import time

import torch

import torchrisk as tr
from torchrisk._problem.problem import Problem
from torchrisk._problem.ranks import Ranks
from torchrisk._problem.sample import Sample
from torchrisk._problem.variables import Variables

RISK = tr.CVaR(0.95)
RISKS = {"expectation": tr.Expectation(), "var": tr.VaR(0.95), "cvar": RISK}
FRESH_SEED = 10**6


def timed(function, *args, **kwargs):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def seeded(seed, make, draw, n):
    """A new module and its training scenarios."""
    torch.manual_seed(seed)
    return make(), draw(n)


def fresh_risk(module, draw, n=20_000):
    """CVaR(0.95) on scenarios that no benchmark trains on."""
    return tr.evaluate(module, draw, RISK, n_scenarios=n, seed=FRESH_SEED).value


def summary(values, digits=4):
    """The median, with the range."""
    low, middle, high = (f"{f(values):.{digits}g}" for f in (min, statistics.median, max))
    return f"{middle} ({low} to {high})"


def header(*columns):
    """Start a Markdown table."""
    print()
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(met):
    return "met" if met else "**missed**"


def prepared(module, data, **options):
    """The internal problem, for timing single passes."""
    sample = Sample.pooled(data, None, RISK, Ranks())
    problem = Problem(
        module, Variables(module), sample, bounds=None, seed=0, ranks=Ranks(), **options
    )
    problem.prepare()
    return problem
