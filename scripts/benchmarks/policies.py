"""The fresh tail return of Gymnasium policies at equal time. Higher is better."""

import functools
import statistics
import warnings
from pathlib import Path

import psutil
import torch

import torchrisk as tr
from torchrisk.control import Episodes

from . import policy_peers as peers
from .common import FRESH_SEED, header, in_new_processes, row, summary, use_cores
from .suite.gym import GYM, RISK, TwoRoads

OUTPUT = Path("runs/policies")
SECONDS, SEEDS, JUDGED_ON = 60, 3, 100


def ours(task, seconds, seed, controller=None, risk=RISK, **options):
    cost = task.cost(controller or task.policy())
    tr.minimize(cost, task.scenarios, risk, time_limit=seconds, seed=seed, **options)
    return cost.controller, cost.steps


def hardened(task, seconds, seed):
    trained = torch.load(_path(task, "PPO", SECONDS, seed), weights_only=False)["controller"]
    return ours(task, seconds, seed, controller=trained)


METHODS = {
    "torchrisk": ours,
    "For the mean": functools.partial(ours, risk=tr.Expectation()),
    "PPO": peers.ppo,
    "Plain PPO": peers.lockstep_ppo,
    "PPO, defaults": peers.default_ppo,
    "SAC": peers.sac,
    "CMA-ES": peers.cma_es,
    "hardened": hardened,
}


def _path(task, method, seconds, seed):
    return OUTPUT / f"{task.name} {method} {seconds} {seed}.pt"


def run(name, method, seed, seconds=SECONDS):
    """Its controller, steps and costs on fresh episodes. It is kept in a file, and made once."""
    task = GYM[name]
    if not (path := _path(task, method, seconds, seed)).exists():
        OUTPUT.mkdir(parents=True, exist_ok=True)
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        with warnings.catch_warnings(action="ignore"):
            controller, steps = METHODS[method](task, seconds, seed)
        torch.manual_seed(FRESH_SEED)
        costs = task.cost(controller)(task.scenarios(JUDGED_ON))
        torch.save({"controller": controller, "steps": steps, "costs": costs}, path)
    return torch.load(path, weights_only=False)


def _returns(runs, risk=RISK):
    return ", ".join(f"{x:z.0f}" for x in sorted(-float(risk(each["costs"])) for each in runs))


def _against(methods, seeds, risk=RISK):
    header("Task", *methods, "Steps / the first peer's")
    for name in GYM:
        usable = [m for m in methods if name != "CartPole" or m not in ("Plain PPO", "SAC")]
        # In turn, so that a drift in the machine's speed falls on all alike.
        runs = [{method: run(name, method, seed) for method in usable} for seed in range(seeds)]
        cells = (_returns([r[m] for r in runs], risk) if m in usable else "" for m in methods)
        ratios = [r[methods[0]]["steps"] / r[m]["steps"] for r in runs for m in usable[1:2]]
        row(name, *cells, f"{statistics.median(ratios):.1f}" if ratios else "")


def plain(seeds=SEEDS):
    _against(("torchrisk", "Plain PPO"), seeds)


def mean(seeds=SEEDS):
    _against(("For the mean", "Plain PPO"), seeds, tr.Expectation())


def ppo(seeds=SEEDS):
    _against(("torchrisk", "PPO"), seeds)


def pendulum(seeds=10):
    header("Pendulum, 60 s", "The tail's return", "The worst episode's")
    runs = [run("Pendulum", "torchrisk", seed) for seed in range(seeds)]
    row(f"{seeds} seeds", _returns(runs), summary([-float(each["costs"].max()) for each in runs]))


def others(seeds=1):
    _against(("torchrisk", "PPO", "PPO, defaults", "SAC", "CMA-ES"), seeds)


def sooner(seeds=SEEDS):
    header("Task", "torchrisk, 100 s", "PPO, 300 s")
    for name in ("Hopper", "HalfCheetah"):
        pairs = [(run(name, "torchrisk", s, 100), run(name, "PPO", s, 300)) for s in range(seeds)]
        row(name, *map(_returns, zip(*pairs, strict=True)))


def _gain(new, old):
    """That of the tail return, with a 95% interval from resampling the same episodes for both."""
    new, old = (torch.stack([each["costs"] for each in runs]) for runs in (new, old))
    picks = torch.randint(JUDGED_ON, (2000, JUDGED_ON), generator=torch.Generator().manual_seed(0))
    gains = (RISK(old[:, picks]) - RISK(new[:, picks])).mean(0)
    low, high = gains.quantile(torch.tensor([0.025, 0.975])).tolist()
    return f"{(RISK(old) - RISK(new)).mean():+.0f} ({low:+.0f} to {high:+.0f})"


def hardening(seeds=SEEDS):
    methods = "PPO", "hardened"
    header("Task", *methods, "Gain")
    for name in GYM:
        pairs = [[run(name, method, seed) for method in methods] for seed in range(seeds)]
        old, new = zip(*pairs, strict=True)
        row(name, _returns(old), _returns(new), _gain(new, old))


def roads(seeds=10):
    def short_roads(risk, seed):
        torch.manual_seed(seed)
        hidden = torch.nn.Linear(6, 64), torch.nn.Tanh(), torch.nn.Linear(64, 64), torch.nn.Tanh()
        policy = torch.nn.Sequential(*hidden, torch.nn.Linear(64, 2))
        cost, draw = Episodes(policy, TwoRoads), lambda n: torch.randint(2**31, (n,))
        tr.minimize(cost, draw, risk, max_evaluations=20_000, seed=seed)
        return int(policy(torch.eye(6)[:5]).argmax(1).sum())

    header("Two roads, 20,000 episodes", "Seeds that find its best policy")
    for risk, best in (tr.Expectation(), 5), (tr.CVaR(0.9), 0):
        row(f"`{risk!r}`", f"{sum(short_roads(risk, s) == best for s in range(seeds))} of {seeds}")


def _pace(name, seed, workers):
    """Steps a second, from the first update to the last."""
    use_cores(workers)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    task, marks = GYM[name], []
    cost = task.cost(task.policy())
    options = {"time_limit": 12, "seed": seed, "workers": workers}
    options["callback"] = lambda record: marks.append((cost.steps, record.seconds))
    tr.minimize(cost, task.scenarios, RISK, **options)
    return (marks[-1][0] - marks[1][0]) / (marks[-1][1] - marks[1][1])


def workers(seeds=SEEDS):
    header("Steps a second in training", "`workers=2` / one process")
    for name in ("Hopper", "HalfCheetah", "Ant"):
        paces = [[in_new_processes(_pace, (name, s, n))[0] for n in (1, 2)] for s in range(seeds)]
        row(name, summary([two / one for one, two in paces], 3))


def _memory(seconds, seed):
    sizes, process = [], psutil.Process()
    ours(GYM["Pendulum"], seconds, seed, callback=lambda _: sizes.append(process.memory_info().rss))
    return [round(max(sizes[: len(sizes) // n]) / 2**20) for n in (10, 1)]


def memory(seeds=1):
    header("Pendulum, 60 s", "Peak MB in the first tenth", "In all")
    for seed in range(seeds):
        row(f"seed {seed}", *in_new_processes(_memory, (60, seed))[0])


PARTS = {
    part.__name__: part
    for part in (plain, mean, ppo, pendulum, others, sooner, hardening, roads, workers, memory)
}
