"""Fresh risk at equal time on networks of real size. Warm-up is left out for all."""

import json
import math
import statistics
import time
import warnings
from pathlib import Path

import torch

import torchrisk as tr

from . import optimisers
from .common import Warm, header, in_new_processes, row, use_cores
from .suite.networks import NETWORKS

OUTPUT = Path("runs/networks")
# The seconds in which greedy SOAP takes about 700 steps compiled, and 100 uncompiled.
SECONDS = {
    "quadrotor": (8, 12),
    "arm": (50, 10),
    "two tanks": (2.5, 6),
    "rocket": (6, 6),
    "truck": (5, 4),
    "chain": (20, 7),
}
# The tasks of each of two processes. The longest get fewer seeds.
SHARES = ("arm", "truck"), ("quadrotor", "two tanks", "rocket", "chain")
SEEDS, FEWER_SEEDS, LONG_SECONDS = 10, 3, 15
RATES = (0.003, 0.01, 0.03)
PEERS = {
    "Adam": (optimisers.adam, RATES),
    "Greedy SOAP": (optimisers.greedy_soap, (0.001,)),
    "SOAP": (optimisers.soap, RATES[1:]),
    "Muon": (optimisers.muon, RATES[1:]),
}
METHODS = {"torchrisk": None, "Descent": tr.Descent(10**9)}
FRACTIONS = (1 / 8, 1 / 4, 1 / 2)


class Runs:
    """Those on one task. Each result is kept in a file, so an interrupted benchmark goes on."""

    def __init__(self, name, compiled):
        self.seconds = SECONDS[name][not compiled]
        self._path = OUTPUT / f"{name}{', compiled' * compiled}.json"
        self._found = json.loads(self._path.read_text()) if self._path.exists() else {}
        self._name, self._compiled, self._warm = name, compiled, None

    def risk(self, method, seed, rate=None, fraction=1):
        key, seconds = f"{method} {rate} {fraction} {seed}", fraction * self.seconds
        if key not in self._found:
            warm = self._warm = self._warm or Warm(*NETWORKS[self._name], compile=self._compiled)
            if method in METHODS:
                x = warm.search(seed, METHODS[method], seconds).answer.returned.x
            else:
                with torch.no_grad():
                    x = PEERS[method][0](warm, warm.start(seed), seconds, rate)
            self._found[key] = warm.fresh_risk(x)
            self._path.write_text(json.dumps(self._found, indent=0))
        return self._found[key]

    def risks(self, method, seeds):
        """At the rate that does best on the first seed."""
        rates = PEERS[method][1] if method in PEERS else [None]
        rate = min(rates, key=lambda rate: self.risk(method, 0, rate))
        return [self.risk(method, seed, rate) for seed in range(seeds)]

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
    seeds = SEEDS if runs.seconds < LONG_SECONDS else FEWER_SEEDS
    ours = runs.risks("torchrisk", seeds)
    # SOAP and Muon are there for the record.
    counts = {peer: seeds if peer in ("Adam", "Greedy SOAP") else seeds // 3 for peer in PEERS}
    medians = [statistics.median(runs.risks(peer, n)) for peer, n in counts.items()]
    worst = max(ours) / min(statistics.median(ours), *medians) - 1
    figures = (f"{value:.4g}" for value in (statistics.median(ours), *medians))
    return name, runs.seconds, seeds, *figures, f"{worst:+.1%}", f"{runs.fraction_to(medians[0]):g}"


def _eager_row(name):
    runs = Runs(name, compiled=False)
    methods = ("torchrisk", "Descent", "Greedy SOAP")
    return (
        name,
        runs.seconds,
        *(f"{statistics.median(runs.risks(m, FEWER_SEEDS)):.4g}" for m in methods),
    )


def _share(make_row, names, core):
    use_cores(1, core)
    warnings.simplefilter("ignore")
    return {name: make_row(name) for name in names}


def _table(make_row, *columns):
    OUTPUT.mkdir(parents=True, exist_ok=True)
    shares = in_new_processes(_share, *((make_row, names, i) for i, names in enumerate(SHARES)))
    header("Task", "Seconds", *columns)
    for name in NETWORKS:
        row(*next(share[name] for share in shares if name in share))


def compiled():
    _table(
        _compiled_row, "Seeds", "torchrisk", *PEERS, "Worst seed / best median", "Time to Adam's"
    )


def eager():
    _table(_eager_row, "torchrisk", "`Descent`", "Greedy SOAP")


def overhead():
    """A step on a cost that has the task's parameters, and next to no work."""
    header("Task", "Parameters", "Milliseconds a step")
    for name, (make, _) in NETWORKS.items():
        cost, steps = make(), 200
        cost.forward = lambda p, own=cost.parameters: p * sum(w.square().sum() for w in own())
        start = time.perf_counter()
        tr.minimize(cost, torch.randn(1000), tr.CVaR(), method=tr.StochasticDescent(steps), seed=0)
        each = 1000 * (time.perf_counter() - start) / steps
        row(name, f"{sum(part.numel() for part in cost.parameters()):,}", f"{each:.1f}")
