"""Fresh risk at equal time over the suite: the default search against its peers and its stages."""

import functools
import json
import math
import os
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchrisk as tr

from . import peers
from .common import FRESH_SEED, header, in_new_processes, row, use_cores
from .suite import SET_ASIDE, TASKS

SEEDS = 5
COMPILED_SECONDS = (4, 8)
PEERS = {
    "Adam": (peers.adam, (0.003, 0.01, 0.03)),
    "L-BFGS-B": (peers.lbfgsb, (512, 2048, 8192)),
    "CMA-ES": (peers.cma_es, (24, 64, 256)),
}
SLOW_PEERS = {"CMA-ES": (functools.partial(peers.cma_es, sigma=1), (2, 5, 24))}
# After a first seed with every setting, this many peers go on, each with its best one.
FINALISTS = 2
STAGES = {
    "Descent": [tr.Descent(10**9)],
    "Evolution": [tr.Evolution(max_generations=10**9)],
    "HullSearch": [tr.HullSearch()],
    "two lines": [tr.Evolution(32, 24, 0.3, 10**9), tr.Descent(10**9)],
}
# These plan by their time limit. For the others, a short run is the beginning of a long one.
PLANNING = ("start", "torchrisk", "Adam", *STAGES)
JUDGED_AT_ONCE = 2000


class Bench:
    """The runs on one task. Each result is kept in a file, so an interrupted benchmark goes on."""

    def __init__(self, name, compiled, output):
        self.name, self.task, self.compiled = name, TASKS[name], compiled
        self.budgets = COMPILED_SECONDS if compiled else (self.task.seconds / 4, self.task.seconds)
        self.path = output / f"{name}{', compiled' * compiled}.json"
        self.results = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.settings = {peer: settings for peer, (_, settings) in self.peers.items()} | (
            {"Hedger.fit": [None]} if name == "deep hedging" and not compiled else {}
        )

    @property
    def peers(self):
        return SLOW_PEERS if self.task.slow else PEERS

    def risk(self, method, setting, seconds, seed):
        """The fresh risk of one run, which is made if it is not on file."""
        if f"{method} {setting} {seconds} {seed}" not in self.results:
            budgets = [seconds] if method in PLANNING else [b for b in self.budgets if b <= seconds]
            for budget, x in zip(budgets, self.train(method, setting, budgets, seed), strict=True):
                self.results.setdefault(f"{method} {setting} {budget} {seed}", self.judge(x))
            self.path.write_text(json.dumps(self.results, indent=0))
        return self.results[f"{method} {setting} {seconds} {seed}"]

    def risks(self, method, seconds, setting=None):
        return [self.risk(method, setting, seconds, seed) for seed in range(SEEDS)]

    def best_stage(self, seconds):
        """The name and the risks of the one that does best on the first seed."""
        usable = [s for s in STAGES if s in ("Evolution", "two lines") or not self.task.slow]
        stage = min(usable, key=lambda stage: self.risk(stage, None, seconds, 0))
        return stage, self.risks(stage, seconds)

    def best_peer(self, seconds):
        """Its name and its risks."""

        def first(choice):
            return self.risk(*choice, seconds, 0)

        best = [min(((p, s) for s in own), key=first) for p, own in self.settings.items()]
        finalists = sorted(best, key=first)[:FINALISTS]
        runs = {peer: self.risks(peer, seconds, setting) for peer, setting in finalists}
        return min(runs.items(), key=lambda pair: statistics.median(pair[1]))

    def train(self, method, setting, budgets, seed):
        """The parameters after each budget."""
        task = self.task
        torch.manual_seed(seed)
        module = task.make()
        answers = [peers.flat(module).numpy()] * len(budgets)
        if method == "start":
            return answers
        if self.compiled:
            forget_compiled()
        start = time.perf_counter()
        if method == "torchrisk" or method in STAGES:
            self.ours(module, STAGES.get(method, [None]), budgets[0], seed)
            return [peers.flat(module).numpy()]
        last = start

        def report(x):
            nonlocal last
            # A step that was begun in time counts, even if it ends late.
            answers[:] = [
                x if last - start < b else a for b, a in zip(budgets, answers, strict=True)
            ]
            last = time.perf_counter()

        if method == "Hedger.fit":
            peers.hedger_fit(module, start + budgets[-1], report)
        else:
            model = self.model(module, self.compiled)
            self.peers[method][0](model, task.draw, start + budgets[-1], report, setting)
        return answers

    def ours(self, module, stages, seconds, seed):
        with tempfile.TemporaryDirectory() as os.environ["TORCHRISK_CACHE_DIR"]:
            end = time.perf_counter() + seconds
            for i, stage in enumerate(stages):
                tr.minimize(
                    module,
                    self.task.draw,
                    self.task.risk,
                    method=stage,
                    time_limit=max(end - time.perf_counter(), 0) / (len(stages) - i),
                    seed=seed,
                    progress=False,
                    compile=self.compiled,
                )

    def model(self, module, jitted):
        if not jitted:
            return peers.Eager(module, self.task.risk, batched=not self.task.slow)
        from .in_jax import Jitted

        return Jitted(self.name, module)

    @functools.cached_property
    def fresh(self):
        """A model to judge with, and blocks of scenarios that nothing trains on."""
        torch.manual_seed(FRESH_SEED)
        task, size = self.task, min(self.task.judged_on, JUDGED_AT_ONCE)
        blocks = [task.draw(size) for _ in range(task.judged_on // size)]
        return self.model(task.make(), not task.slow), blocks

    def judge(self, x):
        model, blocks = self.fresh
        costs = np.concatenate([model.costs(x, block) for block in blocks])
        return float(self.task.risk(torch.tensor(costs).double().nan_to_num(math.inf)))

    def excess(self, risk, reference):
        """As a share of the reference, or of its gain from the start where a risk can be zero."""
        start = statistics.median(self.risks("start", 0)) if self.task.slow else 0
        return (risk - reference) / abs(start - reference)

    def warm(self):
        """What any method imports or sets up on first use is not part of the comparison."""
        for method, settings in self.settings.items():
            self.train(method, settings[0], [0.01], 0)
        self.train("torchrisk", None, [0.01], 0)


def forget_compiled():
    """Make the next run compile, as a new process would. JAX's peers are new functions anyway."""
    from torchrisk._engines.xla import executor

    executor._kernel.cache_clear()


def _percent(excess):
    """Beside a peer that gained next to nothing, the ratio says little."""
    return f"{excess:+.1%}" if excess > -1 else "far ahead"


def rows(name, compiled, output):
    """A task's rows of the table."""
    bench, found = Bench(name, compiled, output), []
    bench.warm()
    label = f"{name}{'*' * (name in SET_ASIDE)}"
    for seconds in bench.budgets[::-1]:
        (peer, theirs), ours = bench.best_peer(seconds), bench.risks("torchrisk", seconds)
        best, own = statistics.median(theirs), statistics.median(ours)
        cells = [f"{own:.4g}", f"{peer} {best:.4g}"]
        cells += [_percent(bench.excess(risk, best)) for risk in (own, max(ours))]
        cells.append("")
        if seconds == bench.budgets[-1]:
            stage, alone = bench.best_stage(seconds)
            cells[-1] = f"{_percent(bench.excess(own, statistics.median(alone)))} ({stage})"
        found.insert(0, [label, f"{seconds:g}", *cells])
    return found


def _share(names, compiled, output, core):
    use_cores(1, core)
    warnings.simplefilter("ignore")
    return {name: rows(name, compiled, output) for name in names}


def run(names, output: Path, jobs, compiled):
    output.mkdir(parents=True, exist_ok=True)
    names = [name for name in names or TASKS if not (compiled and TASKS[name].slow)]
    shares = [(names[i::jobs], compiled, output, i) for i in range(jobs)]
    found = {name: r for share in in_new_processes(_share, *shares) for name, r in share.items()}
    columns = ["Task", "Seconds", "torchrisk", "Best peer", "Median / it", "Worst seed / it"]
    header(*columns, "Median / best stage")
    for name in names:
        for cells in found[name]:
            row(*cells)
