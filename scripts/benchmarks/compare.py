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
from .suite import TASKS

SEEDS = 3
COMPILED_SECONDS = (4, 8)
# An uncompiled task also gets a quarter of its time, if that is at least this long.
LEAST_SECONDS = 3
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
    "StochasticDescent": [tr.StochasticDescent()],
    "Evolution": [tr.Evolution(max_generations=10**9)],
    "HullSearch": [tr.HullSearch()],
    "two lines": [tr.Evolution(32, 24, 0.3, 10**9), tr.Descent(10**9)],
}
# These plan by their time limit. For the others, a short run is the beginning of a long one.
PLANNING = ("start", "torchrisk", "Adam", *STAGES)
JUDGED_AT_ONCE = 2000
# A median this near the peer's counts as level with it.
LEVEL = 0.01


class Bench:
    """The runs on one task. Each result is kept in a file, so an interrupted benchmark goes on.

    Args:
        again: Whether to forget the runs on file, and keep the peers and stages that they picked.
    """

    def __init__(self, name, compiled, output, again=False):
        self.name, self.task, self.compiled = name, TASKS[name], compiled
        own = [s for s in (self.task.seconds / 4, self.task.seconds) if s >= LEAST_SECONDS]
        self.budgets = COMPILED_SECONDS if compiled else own
        self.path = output / f"{name}{', compiled' * compiled}.json"
        stored = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.picks, self.results = stored.get("picks", {}), {} if again else stored.get("runs", {})
        self._warmed = set()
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
            self.warm("torchrisk" if method in STAGES else method, setting)
            for budget, x in zip(budgets, self.train(method, setting, budgets, seed), strict=True):
                self.results.setdefault(f"{method} {setting} {budget} {seed}", self.judge(x))
            self.save()
        return self.results[f"{method} {setting} {seconds} {seed}"]

    def save(self):
        self.path.write_text(json.dumps({"picks": self.picks, "runs": self.results}, indent=0))

    def risks(self, method, setting, seconds):
        return [self.risk(method, setting, seconds, seed) for seed in range(SEEDS)]

    def best_stage(self, seconds):
        """The one that does best on the first seed, with no setting."""
        usable = [s for s in STAGES if s in ("Evolution", "two lines") or not self.task.slow]
        return min(usable, key=lambda stage: self.risk(stage, None, seconds, 0)), None

    def best_peer(self, seconds):
        """Its name and its setting."""

        def first(choice):
            return self.risk(*choice, seconds, 0)

        best = [min(((p, s) for s in own), key=first) for p, own in self.settings.items()]
        finalists = sorted(best, key=first)[:FINALISTS]
        return min(finalists, key=lambda choice: statistics.median(self.risks(*choice, seconds)))

    def rival(self, kind, seconds):
        """The best "peer" or "stage", with its setting."""
        if (key := f"{kind} {seconds}") not in self.picks:
            self.picks[key] = (self.best_peer if kind == "peer" else self.best_stage)(seconds)
            self.save()
        return self.picks[key]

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
        start = statistics.median(self.risks("start", None, 0)) if self.task.signed else 0
        return (risk - reference) / abs(start - reference)

    def warm(self, method, setting):
        """What a method imports or sets up on first use is not part of the comparison."""
        if method not in self._warmed:
            self._warmed.add(method)
            self.train(method, setting, [0.01], 0)


def forget_compiled():
    """Make the next run compile, as a new process would. JAX's peers are new functions anyway."""
    from torchrisk._engines.xla import executor

    executor._kernel.cache_clear()


def _percent(excess):
    """Beside a peer that gained next to nothing, the ratio says little."""
    return f"{excess:+.1%}" if excess > -1 else "far ahead"


def rows(bench, stages):
    """A task's rows of the table, with a column for the best stage alone if that is wanted."""
    found = []
    for seconds in bench.budgets[::-1]:
        methods = [("torchrisk", None), bench.rival("peer", seconds)]
        methods += [bench.rival("stage", seconds)] if stages else []
        # In turn, so that a drift in the machine's speed falls on all alike.
        runs = [[bench.risk(*method, seconds, seed) for method in methods] for seed in range(SEEDS)]
        (own, best, *alone), worst = np.median(runs, 0), max(ours for ours, *_ in runs)
        excess = bench.excess(own, best), bench.excess(worst, best)
        cells = [f"{own:.4g}", f"{methods[1][0]} {best:.4g}", *map(_percent, excess)]
        cells += [f"{_percent(bench.excess(own, risk))} ({methods[2][0]})" for risk in alone]
        found.insert(0, ([bench.name, f"{seconds:g}", *cells], excess[0] <= LEVEL))
    return found


def _share(names, compiled, output, again, stages, core):
    use_cores(1, core)
    warnings.simplefilter("ignore")
    return {name: rows(Bench(name, compiled, output, again), stages) for name in names}


def run(names, output: Path, jobs, compiled, again, stages):
    output.mkdir(parents=True, exist_ok=True)
    names = [name for name in names or TASKS if not (compiled and TASKS[name].slow)]
    shares = [(names[i::jobs], compiled, output, again, stages, i) for i in range(jobs)]
    found = {name: r for share in in_new_processes(_share, *shares) for name, r in share.items()}
    columns = ["Task", "Seconds", "torchrisk", "Best peer", "Median / it", "Worst seed / it"]
    header(*columns, *["Median / best stage"] * stages)
    for name in names:
        for cells, _ in found[name]:
            row(*cells)
    level = [ahead for name in names for _, ahead in found[name]]
    print(f"\nAhead of the best peer, or within 1%: {sum(level)} of {len(level)} rows.")
