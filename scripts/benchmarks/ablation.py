"""The default search with one device taken out at a time, at equal evaluations."""

import math
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchrisk as tr

from . import peers
from .common import header, row
from .compare import Bench

SEEDS = 4
# About what an uncompiled run's short and long budgets allow.
EVALUATIONS = (100_000, 400_000)
NAMES = ("cart", "inventory", "steering", "pendulum", "balancing")
RACE, ENTRANT = "torchrisk._methods.race.run.", "torchrisk._methods.race.entrant."
EVOLUTION = "torchrisk._methods.evolution."
WITHOUT = {
    "nothing": {},
    "shares by rate": {RACE + "_LEAST_SHARE": 0.5},
    "the discount for being behind": {ENTRANT + "Entrant.merit": lambda self, best: self.rate},
    "trials": {RACE + "Race._start_trial_if_due": lambda self: None},
    "momentum": {EVOLUTION + "run._MOMENTUM": 0},
    "averaging": {EVOLUTION + "run._AVERAGED": math.inf},
    "the wide spread": {EVOLUTION + "gaussian._WEIGHTS": 1},
    "growing scenarios": {"torchrisk._search.sampling._SCORINGS_PER_SAMPLE": math.inf},
}


def risks(bench, seed):
    """The fresh risk after each of `EVALUATIONS`."""
    torch.manual_seed(seed)
    task, answers = bench.task, []
    module = task.make()

    def callback(record):
        if record.evaluations >= EVALUATIONS[len(answers)]:
            answers.append(peers.flat(module).numpy())
        return len(answers) == len(EVALUATIONS)

    options = {"time_limit": 600, "seed": seed, "compile": True, "progress": False}
    tr.minimize(module, task.draw, task.risk, callback=callback, **options)
    answers += [peers.flat(module).numpy()] * (len(EVALUATIONS) - len(answers))
    return [bench.judge(x, blocks=10) for x in answers]


def run():
    benches, whole = [Bench(name, True, Path("runs/ablation")) for name in NAMES], None
    header("Without", *NAMES, "All")
    for device, patches in WITHOUT.items():
        with ExitStack() as stack:
            for target, value in patches.items():
                stack.enter_context(mock.patch(target, value))
            logs = np.log([[risks(bench, seed) for seed in range(SEEDS)] for bench in benches])
        if whole is None:
            whole = logs
            continue
        changes = (logs - whole).mean(1)
        cells = (
            ", ".join(f"{c:+.1%}" for c in np.expm1(pair)) for pair in [*changes, changes.mean(0)]
        )
        row(device, *cells)
