"""The default search with one device taken out at a time."""

import functools
import math
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch

import torchrisk as tr
from examples import hedge

from . import peers
from .common import FRESH_SEED, RISK, header, prepared, row, summary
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
CONTROL = ("MountainCar", "Swimmer", "Reacher", "InvertedDoublePendulum", "HalfCheetah", "Walker2d")
EPISODES_JUDGED_ON, ROLLOUTS_JUDGED_ON = 50, 2000
# Each device's patches, some tasks on which it acts, the time limit and the number of seeds.
SLOW_WITHOUT = {
    "small minibatches": ({EVOLUTION + "sizes._LEAST_SLOW_TAIL": 6}, CONTROL, 2, 12),
    "a spread from the weights": ({EVOLUTION + "spread._WEIGHTS": math.inf}, CONTROL, 2, 12),
    "dropping momentum": (
        {EVOLUTION + "run.one_by_one": lambda context: False},
        ("HalfCheetah", "Walker2d", "epidemic"),
        2,
        12,
    ),
    "a quarter of the spread": (
        {EVOLUTION + "spread._BOX_IN_DEVIATIONS": 1},
        ("ordering", "staffing"),
        1,
        24,
    ),
    "smaller scorings as episodes grow": (
        {"torchrisk._search.sizing._SLOWER": math.inf},
        ("CartPole", "InvertedPendulum", "InvertedDoublePendulum"),
        1,
        24,
    ),
    "cutting the population": (
        {EVOLUTION + "sizes._FEWEST_GENERATIONS": 1e-9},
        ("ordering", "epidemic", "Reacher"),
        0.15,
        48,
    ),
    "cutting the descent's subsample": (
        {"torchrisk._methods.descent.working_set._FEWEST_GRADIENTS": 1e-9},
        ("wide cart",),
        2,
        24,
    ),
}
HEDGE_SEEDS, NEAR = 15, 1.0005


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


def _mean(changes):
    """With its standard error."""
    return f"{changes.mean():+.1%} ± {changes.std(ddof=1) / math.sqrt(changes.size):.1%}"


def _counts(changes):
    return f"{(changes > SAME).sum()}, {(changes < -SAME).sum()}"


def run():
    def measure(patches):
        with _patched(patches):
            return np.array([[risks(task, s) for s in range(SEEDS)] for task in ABLATED.values()])

    whole = measure({})
    columns = [c for n in EVALUATIONS for c in (f"After {n:,}", "Runs that it helps, hurts")]
    header("Without", *columns, "Helps most", "Hurts most")
    for device, patches in WITHOUT.items():
        changes, cells = np.log(measure(patches) / whole), []
        for c in changes.transpose(2, 0, 1):
            cells += [_mean(c), _counts(c)]
        by_task = sorted(zip(changes.mean((1, 2)), ABLATED, strict=True))
        row(device, *cells, *(f"{name} {c:+.1%}" for c, name in (by_task[-1], by_task[0])))


def slow():
    """These devices are for slow costs, so the runs have a time limit."""
    header("Without", "Seconds", "Change", "Runs that it helps, hurts", "By task")
    for device, (patches, names, seconds, seeds) in SLOW_WITHOUT.items():
        changes = np.array([_slow_changes(TASKS[name], patches, seconds, seeds) for name in names])
        by_task = (f"{name} {c:+.0%}" for name, c in zip(names, changes.mean(1), strict=True))
        row(device, seconds, _mean(changes), _counts(changes), ", ".join(by_task))


def _slow_changes(task, patches, seconds, seeds):
    """For each seed, the rise in the risk's logarithm, or the share of the gain that is lost."""
    runs = []
    for seed in range(seeds):
        # In turn, so that a drift in the machine's speed falls on both alike.
        with _patched(patches):
            without = _slow_risk(task, seed, seconds)
        runs.append((without, _slow_risk(task, seed, seconds)))
    without, whole = np.array(runs).T
    if not task.signed:
        return np.log(without / whole)
    start = np.mean([_slow_risk(task, seed, None) for seed in range(seeds)])
    return (without - whole) / (start - whole.mean())


def _slow_risk(task, seed, seconds):
    torch.manual_seed(seed)
    module, options = task.make(), {"seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        if seconds:
            tr.minimize(module, task.draw, task.risk, time_limit=seconds, **options)
        torch.manual_seed(FRESH_SEED)
        scenarios = task.draw(EPISODES_JUDGED_ON if task.slow else ROLLOUTS_JUDGED_ON)
        with torch.no_grad():
            return float(task.risk(module(scenarios)))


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


def head_start():
    """With few variables it is for speed, which a risk after many evaluations does not show."""
    days, runs = torch.tensor(hedge.daily_returns().to_numpy()), []
    optimum = peers.highs_hedge(days.numpy(), RISK.alpha, hedge.BOUNDS)

    def first_near(patches, seed):
        with _patched(patches):
            result = tr.minimize(hedge.Hedge(), days, RISK, bounds=hedge.BOUNDS, seed=seed)
        return next((r.evaluations, r.seconds) for r in result.history if r.best <= NEAR * optimum)

    for seed in range(HEDGE_SEEDS):
        runs.append(np.divide(first_near(WITHOUT["the head start"], seed), first_near({}, seed)))
    header("The hedge, to 0.05%", "Evaluations", "Seconds")
    row("without the head start / with it", *(summary(r, 2) for r in np.transpose(runs).tolist()))
