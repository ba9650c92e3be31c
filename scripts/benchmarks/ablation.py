"""The default search with one device taken out at a time, at equal evaluations."""

import functools
import math
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch

import torchrisk as tr

from . import peers
from .common import FRESH_SEED, header, prepared, row
from .suite import TASKS, Task

SEEDS, JUDGED_ON = 4, 20_000
# About what an uncompiled run's short and long budgets allow.
EVALUATIONS = (100_000, 400_000)


class Rastrigin(torch.nn.Module):
    """Variables with a local minimum at every whole number, each shifted by a scenario."""

    def __init__(self, d=3):
        super().__init__()
        self.x = torch.nn.Parameter(6 * torch.rand(d) - 3)

    def forward(self, shifts):
        x = self.x - shifts
        return (x**2 + 10 - 10 * torch.cos(2 * math.pi * x)).sum(1)


# The last two are there for the devices that act only with thousands of variables, or with few.
NAMES = ("cart", "inventory", "steering", "pendulum", "balancing", "deep hedging")
ABLATED = {name: TASKS[name] for name in NAMES} | {
    "Rastrigin": Task("local optima", Rastrigin, lambda n: 0.03 * torch.randn(n, 3), tr.CVaR(0.5))
}
RACE, ENTRANT = "torchrisk._methods.race.run.", "torchrisk._methods.race.entrant."
EVOLUTION = "torchrisk._methods.evolution."
RESTARTS = {
    RACE + "Race._explored": property(lambda self: self.populations and not self.population)
}
WITHOUT = {
    "nothing": {},
    "shares by rate": {RACE + "_LEAST_SHARE": 0.5},
    "the discount for being behind": {ENTRANT + "Entrant.merit": lambda self, best: self.rate},
    "the head start": {RACE + "Race._head_start": lambda self, leader: False},
    "descending from the population": {RACE + "Race._moved_up": lambda self, descent: descent},
    "trials": {RACE + "Race._start_trial_if_due": lambda self: None},
    "momentum": {EVOLUTION + "run._MOMENTUM": 0},
    "the wide spread": {EVOLUTION + "gaussian._WEIGHTS": 1},
    "growing scenarios": {"torchrisk._search.sampling._SCORINGS_PER_SAMPLE": math.inf},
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


def run():
    whole = None
    header("Without", *ABLATED, "All")
    for device, patches in WITHOUT.items():
        with _patched(patches):
            logs = np.log([[risks(t, seed) for seed in range(SEEDS)] for t in ABLATED.values()])
        if whole is None:
            whole = logs
            continue
        changes = (logs - whole).mean(1)
        cells = (
            ", ".join(f"{c:+.1%}" for c in np.expm1(pair)) for pair in [*changes, changes.mean(0)]
        )
        row(device, *cells)


def restarts():
    """They act only once a population has ended, so these runs go to their own end."""
    header("Rastrigin's function, ten seeds", "Mean risk in 3 variables", "In 8")
    for name, patches in ("the default", {}), ("without restarts", RESTARTS):
        with _patched(patches):
            row(name, *(f"{np.mean([_rastrigin(d, s) for s in range(10)]):.3g}" for d in (3, 8)))


def _rastrigin(d, seed):
    torch.manual_seed(seed)
    return tr.minimize(Rastrigin(d), 0.03 * torch.randn(16, d), tr.CVaR(0.5), seed=seed).value
