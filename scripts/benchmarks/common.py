"""What the benchmarks share: timing, fresh scenarios and printing."""

import multiprocessing
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import torchrisk as tr
from torchrisk._budget import Budget, Clock
from torchrisk._problem.variables import Variables
from torchrisk._search.loop import Search
from torchrisk._setup import set_up

RISK = tr.CVaR(0.95)
RISKS = {"expectation": tr.Expectation(), "var": tr.VaR(0.95), "cvar": RISK}
FRESH_SEED = 10**6


def timed(function, *args, **kwargs):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def in_new_processes(function, *jobs):
    """The results of the jobs, which all run at once."""
    with ProcessPoolExecutor(len(jobs), multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


def use_cores(count, first=0):
    """Hold this process to that many cores. JAX has no setting for its threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])
    torch.set_num_threads(count)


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


def prepared(*arguments, **options):
    """The internal problem and its objective, for single passes."""
    context = context_of(*arguments, **options)
    return context.problem, context.objective


def context_of(module, data, risk=RISK, weights=None, **options):
    """What a method would see of a search."""
    with torch.no_grad():
        problem, evaluator = set_up(
            module,
            Variables(module),
            data,
            risk,
            weights=weights,
            n_scenarios=1,
            seed=0,
            stages=[tr.Descent()],
            **options,
        )
    return Search(problem, evaluator, [], Budget(Clock(None), evaluator.ranks)).context
