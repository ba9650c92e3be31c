"""Each method with one setting changed, at equal evaluations. The figures repeat exactly."""

import functools
import math

import numpy as np

import torchrisk as tr

from .common import Warm, header, row
from .suite import TASKS

SEEDS = 3
# About what an uncompiled run's time allows.
EVALUATIONS = 200_000
# A change under this is no change.
SAME = 0.002
ABLATED = [name for name, task in TASKS.items() if not task.slow and name != "wide cart"]
descent = functools.partial(tr.Descent, 10**9)
evolution = functools.partial(tr.Evolution, max_generations=10**9)
# For each method, its arguments to `Warm.search`, and those of its variants.
VARIANTS = {
    "Descent": (
        {"method": descent()},
        {
            "`memory=0`": {"method": descent(memory=0)},
            "`subsample=False`": {"method": descent(subsample=False)},
        },
    ),
    "Evolution": (
        {"method": evolution()},
        {
            "`tighten=False`": {"method": evolution(tighten=False)},
            "`spread=0.1`": {"method": evolution(spread=0.1)},
        },
    ),
}


@functools.cache
def _warm(name):
    task = TASKS[name]
    return Warm(task.make, task.draw, task.risk, compile=True)


@functools.cache
def fresh_risk(name, seed, **options):
    search = _warm(name).search(seed, evaluations=EVALUATIONS, **options)
    return _warm(name).fresh_risk(search.judge.returned.x)


def run(method):
    def risks(options):
        return np.array([[fresh_risk(n, s, **options) for s in range(SEEDS)] for n in ABLATED])

    _warm.cache_clear()  # A cost that fell back to eager PyTorch stays there.
    usual, variants = VARIANTS[method]
    header(f"In place of {method}", "Change", "Runs worse, better", "Worst on", "Best on")
    for words, options in variants.items():
        changes = np.log(risks(options) / risks(usual))
        error = changes.std(ddof=1) / math.sqrt(changes.size)
        by_task = sorted(zip(changes.mean(1), ABLATED, strict=True))
        row(
            words,
            f"{changes.mean():+.1%} ± {error:.1%}",
            f"{(changes > SAME).sum()}, {(changes < -SAME).sum()}",
            *(f"{name} {change:+.1%}" for change, name in (by_task[-1], by_task[0])),
        )
