"""Fresh risk at equal time on networks of real size. Warm-up is left out for all."""

import itertools
import json
import math
import os
import statistics
import time
import warnings
from pathlib import Path
from unittest import mock

import torch

import torchrisk as tr
from torchrisk._engines.batched import Batched
from torchrisk._engines.looped import Looped

from . import optimisers
from .common import Warm, header, in_new_processes, row, summary, use_cores
from .suite.networks import NETWORKS, WIDE, Obstacle

OUTPUT = Path("runs/networks")
# The seconds in which greedy SOAP takes about 700 steps compiled, and 100 uncompiled.
SECONDS = {
    "quadrotor": (12, 30),
    "arm": (19, 24),
    "two tanks": (3.5, 12),
    "rocket": (10, 16),
    "truck": (8, 13),
    "chain": (33, 10),
}
SEEDS, FEWER_SEEDS = 10, 3
WIDE_SEEDS, WIDE_SECONDS = 5, 15
RATES, WIDE_RATES = (0.003, 0.01, 0.03), (0.001, 0.003, 0.01)
PEERS = {
    "Adam": (optimisers.adam, RATES),
    "Greedy SOAP": (optimisers.greedy_soap, (0.001,)),
    "SOAP": (optimisers.soap, RATES[1:]),
    "Muon": (optimisers.muon, RATES[1:]),
}
FRACTIONS = (1 / 8, 1 / 4, 1 / 2)


class Runs:
    """Those on one task. Each result is kept in a file, so an interrupted benchmark goes on."""

    def __init__(self, name, compiled):
        self.seconds = WIDE_SECONDS if name in WIDE else SECONDS[name][not compiled]
        self._path = OUTPUT / f"{name}{', compiled' * compiled}.json"
        self._found = json.loads(self._path.read_text()) if self._path.exists() else {}
        self._name, self._compiled, self._warm = name, compiled, None

    def risk(self, method, seed, rate=None, fraction=1):
        key, seconds = f"{method} {rate} {fraction} {seed}", fraction * self.seconds
        if key not in self._found:
            task = (NETWORKS | WIDE)[self._name]
            warm = self._warm = self._warm or Warm(*task, compile=self._compiled)
            if method == "torchrisk":
                x = warm.search(seed, None, seconds).judge.returned.x
            else:
                with torch.no_grad():
                    x = PEERS[method][0](warm, warm.start(seed), seconds, rate)
                self._found[f"steps {key}"] = warm.minibatches
            self._found[key] = warm.fresh_risk(x)
            self._path.write_text(json.dumps(self._found, indent=0))
        return self._found[key]

    def best_rate(self, method):
        """Adam's goes by the worst of several seeds, since its highest rates often diverge."""
        rates = WIDE_RATES if self._name in WIDE else PEERS[method][1]
        seeds = range(FEWER_SEEDS if method == "Adam" else 1)
        return min(rates, key=lambda r: max(self.risk(method, s, r) for s in seeds))

    def risks(self, seeds):
        """For each method, those of so many seeds, at its best rate."""
        rates = {method: self.best_rate(method) for method in seeds if method in PEERS}
        found = {method: [] for method in seeds}
        # In turn, so that a drift in the machine's speed falls on all alike.
        for seed, method in itertools.product(range(SEEDS), seeds):
            if seed < seeds[method]:
                found[method].append(self.risk(method, seed, rates.get(method)))
        return found

    @property
    def steps(self):
        """Those of greedy SOAP."""
        return round(statistics.median(n for k, n in self._found.items() if "steps Greedy" in k))

    def fraction_to(self, risk):
        """The shortest budget whose median over three seeds reaches it, as a share of the whole."""
        for fraction in (*FRACTIONS, 1):
            if (
                statistics.median(self.risk("torchrisk", s, None, fraction) for s in range(3))
                <= risk
            ):
                return fraction
        return math.inf


def _compiled_row(name):
    runs = Runs(name, compiled=True)
    # SOAP and Muon are there for the record.
    counts = {peer: SEEDS if peer in ("Adam", "Greedy SOAP") else FEWER_SEEDS for peer in PEERS}
    risks = runs.risks({"torchrisk": SEEDS, **counts})
    medians = {method: statistics.median(values) for method, values in risks.items()}
    worst = max(risks["torchrisk"]) / min(medians.values()) - 1
    figures, fraction = (f"{v:.4g}" for v in medians.values()), runs.fraction_to(medians["Adam"])
    reached = f"{fraction:g}" if fraction < math.inf else "not reached"
    return name, runs.seconds, runs.steps, *figures, f"{worst:+.1%}", reached


def _eager_row(name):
    runs = Runs(name, compiled=False)
    risks = runs.risks(dict.fromkeys(("torchrisk", "Greedy SOAP"), FEWER_SEEDS))
    return name, runs.seconds, runs.steps, *(f"{statistics.median(v):.4g}" for v in risks.values())


def _wide_row(name):
    runs = Runs(name, compiled=True)
    risks = runs.risks(dict.fromkeys(("torchrisk", "Adam"), WIDE_SEEDS))
    return name, runs.seconds, *map(summary, risks.values())


def _share(make_row, names, core):
    use_cores(1, core)
    warnings.simplefilter("ignore")
    return {name: make_row(name) for name in names}


def _table(make_row, names, *columns):
    OUTPUT.mkdir(parents=True, exist_ok=True)
    cores = min(len(os.sched_getaffinity(0)), len(names))
    jobs = ((make_row, list(names)[i::cores], i) for i in range(cores))
    shares = in_new_processes(_share, *jobs)
    header("Task", "Seconds", *columns)
    for name in names:
        row(*next(share[name] for share in shares if name in share))


def compiled():
    last = "Worst seed / best median", "Time to Adam's"
    _table(_compiled_row, NETWORKS, "Steps", "torchrisk", *PEERS, *last)


def eager():
    _table(_eager_row, NETWORKS, "Steps", "torchrisk", "Greedy SOAP")


def wide():
    _table(_wide_row, WIDE, "torchrisk", "Adam")


def overhead(steps=400):
    """What a step spends outside the cost's passes, which here are next to nothing."""
    header("Task", "Parameters", "Milliseconds a step", "Outside the cost")
    for name, (make, _) in NETWORKS.items():
        cost, inside = make(), []
        cost.forward = lambda p, own=cost.parameters: p * sum(w.square().sum() for w in own())
        with (
            mock.patch.object(Looped, "_pass", _timing(Looped._pass, inside)),
            mock.patch.object(Looped, "_pull_back", _timing(Looped._pull_back, inside)),
            mock.patch.object(Batched, "_vmap", _timing(Batched._vmap, inside)),
        ):
            start, method = time.process_time(), tr.StochasticDescent(steps)
            tr.minimize(cost, torch.randn(1000), tr.CVaR(), method=method, seed=0)
            total = time.process_time() - start
        each = (f"{1000 * seconds / steps:.1f}" for seconds in (total, total - sum(inside)))
        row(name, f"{sum(part.numel() for part in cost.parameters()):,}", *each)


def _timing(function, spent):
    def timed(*arguments, **options):
        start = time.process_time()
        found = function(*arguments, **options)
        spent.append(time.process_time() - start)
        return found

    return timed


def obstacle(seeds=6, seconds=20):
    """A small network that has a poor optimum, where it passes the post on both sides."""
    warm = Warm(Obstacle, Obstacle.draw, compile=True)
    risks = [
        warm.fresh_risk(warm.search(seed, None, seconds).judge.returned.x) for seed in range(seeds)
    ]
    header(f"The obstacle, {seconds} s", "CVaR(0.95) of each seed")
    row("The default", ", ".join(f"{risk:.1f}" for risk in risks))
