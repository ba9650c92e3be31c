"""The default search with one device taken out at a time, at equal work."""

import functools
import math
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch

import torchrisk as tr

from . import peers
from .common import FRESH_SEED, header, prepared, row
from .suite import DEVELOPED_ON, TASKS, Task

SEEDS, JUDGED_ON = 3, 20_000
# About what an uncompiled run's short and long budgets allow.
EVALUATIONS = (100_000, 400_000)
# A change under this is no change.
SAME = 0.002


class Rastrigin(torch.nn.Module):
    """Variables with a local minimum at every whole number, each shifted by a scenario."""

    def __init__(self, d=3):
        super().__init__()
        self.x = torch.nn.Parameter(6 * torch.rand(d) - 3)

    def forward(self, shifts):
        x = self.x - shifts
        return (x**2 + 10 - 10 * torch.cos(2 * math.pi * x)).sum(1)


DEAREST = ("wide cart", "acrobot", "Lorenz", "Duffing")
# Rastrigin's function is there for the devices that act only with few variables.
ABLATED = {n: t for n, t in DEVELOPED_ON.items() if not (t.slow or n in DEAREST)} | {
    "Rastrigin": Task("local optima", Rastrigin, lambda n: 0.03 * torch.randn(n, 3), tr.CVaR(0.5))
}
RACE, ENTRANT = "torchrisk._methods.race.run.", "torchrisk._methods.race.entrant."
EVOLUTION = "torchrisk._methods.evolution."
WITHOUT = {
    "nothing": {},
    "shares by rate": {RACE + "_LEAST_SHARE": 0.5},
    "the discount for being behind": {ENTRANT + "Entrant.merit": lambda self, best: self.rate},
    "the head start": {RACE + "Race._head_start": lambda self, leader: False},
    "descending from the population": {RACE + "Race._moved_up": lambda self, descent: descent},
    "trials": {RACE + "Race._start_trial_if_due": lambda self: None},
    "momentum": {EVOLUTION + "run._MOMENTUM": 0},
    "the wide spread": {EVOLUTION + "spread._WEIGHTS": 1},
    "growing scenarios": {"torchrisk._search.sampling._SCORINGS_PER_SAMPLE": math.inf},
}
ENDINGS = {
    "the default": {},
    "without trials": WITHOUT["trials"],
    "without restarts": {
        RACE + "Race._explored": property(lambda self: self.populations and not self.population)
    },
}
MOST_STEPS = 3000
SLOW = ("MountainCar", "Swimmer", "Reacher", "InvertedDoublePendulum", "HalfCheetah", "Walker2d")
SLOW_SEEDS, SLOW_SECONDS, SLOW_JUDGED_ON = 8, 2, 50
SLOW_WITHOUT = {
    "nothing": {},
    "small minibatches": {EVOLUTION + "sizes._LEAST_SLOW_TAIL": 6},
    "a spread from the weights": {EVOLUTION + "spread._WEIGHTS": math.inf},
    "dropping momentum": {EVOLUTION + "run.one_by_one": lambda context: False},
}


def risks(task, seed):
    """The fresh risk after each of `EVALUATIONS`."""
    torch.manual_seed(seed)
    module, answers = task.make(), []

    def callback(record):
        if record.evaluations >= EVALUATIONS[len(answers)]:
            answers.append(peers.flat(module))
        return len(answers) == len(EVALUATIONS)

    options = {"time_limit": 600, "seed": seed, "compile": True, "progress": False}
    tr.minimize(module, task.draw, task.risk, callback=callback, **options)
    answers += [peers.flat(module)] * (len(EVALUATIONS) - len(answers))
    return [judged(task, x) for x in answers]


@functools.cache
def _judge(task):
    torch.manual_seed(FRESH_SEED)
    with torch.no_grad():
        return prepared(task.make(), task.draw(JUDGED_ON), task.risk, compile=True)


@torch.no_grad()
def judged(task, x):
    problem, objective = _judge(task)
    return objective.measure(x, problem.training).value


@contextmanager
def _patched(patches):
    with ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        yield


def _each_without(devices, measure):
    """Each device's name, the measure without it, and the measure of the whole default."""
    found = {}
    for device, patches in devices.items():
        with _patched(patches):
            found[device] = np.array(measure())
        if patches:
            yield device, found[device], found["nothing"]


def _mean(changes):
    """With its standard error."""
    return f"{changes.mean():+.1%} ± {changes.std(ddof=1) / math.sqrt(changes.size):.1%}"


def run():
    def measure():
        return [[risks(task, seed) for seed in range(SEEDS)] for task in ABLATED.values()]

    columns = [c for n in EVALUATIONS for c in (f"After {n:,}", "Runs that it helps, hurts")]
    header("Without", *columns, "Helps most", "Hurts most")
    for device, without, whole in _each_without(WITHOUT, measure):
        changes, cells = np.log(without / whole), []
        for c in changes.transpose(2, 0, 1):
            cells += [_mean(c), f"{(c > SAME).sum()}, {(c < -SAME).sum()}"]
        by_task = sorted(zip(changes.mean((1, 2)), ABLATED, strict=True))
        row(device, *cells, *(f"{name} {c:+.1%}" for c, name in (by_task[-1], by_task[0])))


def slow():
    """These devices are for slow costs, so the runs have a time limit."""

    def measure(seconds=SLOW_SECONDS):
        return [[_slow_risk(TASKS[n], s, seconds) for s in range(SLOW_SEEDS)] for n in SLOW]

    start = np.array(measure(None))
    header("Without", *SLOW, "All")
    for device, without, whole in _each_without(SLOW_WITHOUT, measure):
        changes = (without - whole) / (start - whole).mean(1, keepdims=True)
        row(device, *(f"{c:+.0%}" for c in changes.mean(1)), _mean(changes))


def _slow_risk(task, seed, seconds):
    torch.manual_seed(seed)
    module, options = task.make(), {"seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        if seconds:
            tr.minimize(module, task.draw, task.risk, time_limit=seconds, **options)
        torch.manual_seed(FRESH_SEED)
        return float(task.risk(module(task.draw(SLOW_JUDGED_ON))))


def endings():
    """These devices act once a population has stalled, so the runs go to their own end."""
    columns = [c for d in (3, 8) for c in (f"Mean risk in {d} variables", "Runs that ended")]
    header("Rastrigin's function, ten seeds", *columns)
    for name, patches in ENDINGS.items():
        with _patched(patches):
            runs = [np.array([_rastrigin(d, seed) for seed in range(10)]) for d in (3, 8)]
        row(name, *(c for r in runs for c in (f"{r[:, 0].mean():.3g}", int(r[:, 1].sum()))))


def _rastrigin(d, seed):
    """The risk, and whether the search ended by itself."""
    torch.manual_seed(seed)
    cost, shifts = Rastrigin(d), 0.03 * torch.randn(16, d)
    result = tr.minimize(
        cost, shifts, tr.CVaR(0.5), seed=seed, callback=lambda record: record.step >= MOST_STEPS
    )
    return result.value, result.status is not tr.Status.STOPPED
