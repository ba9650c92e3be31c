"""Long and unstable runs: the fresh CVaR(0.9) at equal time, compiled, with warm-up left out."""

import functools
import itertools
import json
import math
import resource
import statistics
import time
import warnings
from pathlib import Path

import torch

import torchrisk as tr

from . import peers
from .common import FRESH_SEED, Warm, header, in_new_processes, prepared, row, summary, timed
from .suite import TASKS
from .suite.long import FINE, LONG, Thrusters, sized
from .suite.networks import NETWORKS
from .suite.unstable import Balancing

OUTPUT = Path("runs/long")
RISK, SEEDS, PEER_SEEDS, JUDGED_ON = tr.CVaR(0.9), 5, 3, 3000
HORIZONS = (17, 50, 200, math.inf)
# Truncated back-propagation's windows and rates.
WINDOWS = ((32, 0.003), (32, 0.01), (128, 0.003))


class Runs:
    """Those on one plant. Each result is kept in a file, so an interrupted benchmark goes on."""

    def __init__(self, name, plant, seconds):
        warnings.simplefilter("ignore")
        OUTPUT.mkdir(parents=True, exist_ok=True)
        self._plant, self._seconds, self._path = plant, seconds, OUTPUT / f"{name} {seconds}.json"
        self._found = json.loads(self._path.read_text()) if self._path.exists() else {}

    @functools.cached_property
    def _warm(self):
        rows = JUDGED_ON // self._plant.fine
        return Warm(self._plant.rollout, self._plant.draw, RISK, rows, compile=True)

    def risk(self, setting, seed):
        """For the default (None), a fixed horizon, or a window and a rate."""
        if (key := f"{setting} {seed}") not in self._found:
            warm = self._warm
            if isinstance(setting, tuple):
                from . import in_jax

                x = in_jax.truncated(
                    self._plant, warm.module, warm.start(seed), self._seconds, *setting
                )
            else:
                method = setting and tr.StochasticDescent(horizon=setting)
                x = warm.search(seed, method, self._seconds).judge.returned.x
            self._found[key] = warm.fresh_risk(x)
            self._path.write_text(json.dumps(self._found, indent=0))
        return self._found[key]


def _against_fixed(plants, seconds, seeds, peer_seeds):
    """The two fixed horizons that are best on the first seed get more seeds."""
    horizons = [next(iter(plants.values())).fine * each for each in HORIZONS]
    header(f"{seconds} s", "The default", *horizons, "Best fixed", "Median, over it", "Worst seed")
    for name, plant in plants.items():
        runs = Runs(name, plant, seconds)
        firsts = {horizon: runs.risk(horizon, 0) for horizon in horizons}
        ours = [runs.risk(None, seed) for seed in range(seeds)]
        chosen = sorted(firsts, key=firsts.get)[:2]
        best = min(statistics.median(runs.risk(h, s) for s in range(peer_seeds)) for h in chosen)
        gaps = (f"{f(ours) / best - 1:+.0%}" for f in (statistics.median, max))
        row(name, summary(ours, 3), *(f"{each:.3g}" for each in (*firsts.values(), best)), *gaps)


def horizons():
    _against_fixed(LONG, 12, SEEDS, PEER_SEEDS)


def fine():
    _against_fixed(FINE, 45, SEEDS, 1)


def truncated():
    header("12 s", "The default", "Truncated, at its best", "Window and rate")
    for name, plant in LONG.items():
        runs = Runs(name, plant, 12)
        ours = statistics.median(runs.risk(None, seed) for seed in range(SEEDS))
        best = min(WINDOWS, key=lambda setting: runs.risk(setting, 0))
        row(name, f"{ours:.3g}", f"{runs.risk(best, 0):.3g}", best)


def small(seconds=8):
    """CMA-ES runs in JAX, with the number of scenarios that is best on the first seed."""
    from . import in_jax

    header(f"Small networks, {seconds} s", "The default", "CMA-ES")
    for name in ("balancing", "acrobot", "Lorenz"):
        task = TASKS[name]
        warm = Warm(task.make, task.draw, RISK, JUDGED_ON, compile=True)
        model = in_jax.Jitted(name, warm.module)

        def cma(n, seed, task=task, warm=warm, model=model):
            model.start, points = warm.start(seed).numpy(), []
            peers.cma_es(model, task.draw, time.perf_counter() + 0.1, points.append, n)
            peers.cma_es(model, task.draw, time.perf_counter() + seconds, points.append, n)
            return warm.fresh_risk(torch.from_numpy(points[-1]).float())

        first, n = min((cma(n, 0), n) for n in (24, 64))
        searches = (warm.search(seed, None, seconds) for seed in range(SEEDS))
        ours = [warm.fresh_risk(search.judge.returned.x) for search in searches]
        row(name, summary(ours, 3), summary([first, *(cma(n, s) for s in range(1, PEER_SEEDS))], 3))


def short(evaluations=40_000):
    """Where the horizon is never short, the two take the same steps."""
    header("Network", "Time scales in a pass", "The default, over the exact gradient")
    for name, (make, draw) in NETWORKS.items():
        warm = Warm(make, draw, rows=JUDGED_ON, compile=True)
        both, found = (tr.StochasticDescent(), tr.StochasticDescent(horizon=math.inf)), "the same"
        first = [warm.search(0, each, None, 5000).judge.returned.x for each in both]
        if not first[0].equal(first[1]):
            searches = [[warm.search(s, m, None, evaluations) for m in both] for s in range(3)]
            risks = [[warm.fresh_risk(each.judge.returned.x) for each in pair] for pair in searches]
            found = summary([ours / exact for ours, exact in risks])
        row(name, f"{warm.context.profile.time_scales:.0f}", found)


def switches(seconds=20):
    from . import policy_peers

    plant, found = sized(Thrusters()), {"The default": [], "`Evolution`": [], "PPO": []}
    for seed, (name, risks) in itertools.product(range(SEEDS), found.items()):
        torch.manual_seed(seed)
        cost, method = plant.rollout(), tr.Evolution() if "Evolution" in name else None
        if name == "PPO":
            cost.controller = policy_peers.plant_ppo(plant, seconds, seed)
        else:
            options = {"method": method, "time_limit": seconds, "compile": True, "seed": seed}
            tr.minimize(cost, plant.draw, RISK, progress=False, **options)
        risks.append(
            tr.evaluate(cost, plant.draw, RISK, n_scenarios=JUDGED_ON, seed=FRESH_SEED).value
        )
    header(f"{seconds} s, warm-up included", *found)
    row("Thrusters", *(summary(risks, 3) for risks in found.values()))


def _gradient(steps, compile):
    """Its seconds, and the process's peak memory in MB."""
    plant = sized(Balancing(), horizon=steps)
    problem, objective = prepared(
        plant.rollout(), plant.draw(256), tr.Expectation(), compile=compile
    )
    with objective.fading(50):
        seconds = timed(objective.gradient, problem.start, problem.training)[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory():
    header("A gradient on 256 scenarios", "Steps", "Seconds", "Peak MB of the process")
    for compile in True, False:
        for steps in 2000, 20_000:
            ((seconds, peak),) = in_new_processes(_gradient, (steps, compile))
            row(
                "Compiled" if compile else "Uncompiled",
                f"{steps:,}",
                f"{seconds:.1f}",
                f"{peak:.0f}",
            )


PARTS = {
    part.__name__: part for part in (horizons, fine, truncated, small, short, switches, memory)
}
