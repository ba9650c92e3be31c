"""Networks under limits: against penalties and primal-dual Adam, and what limits cost."""

import functools
import math
import statistics
import time
import warnings
from dataclasses import replace

import torch

import torchrisk as tr

from .common import Warm, header, row, summary
from .optimisers import cosine
from .suite.limited import LIMITED, OBSTACLE, REACTOR, Stock

MEAN, SEEDS, PEER_SEEDS = tr.Expectation(), 10, 3
PENALTIES = (30, 100, 300, 1000, 10_000)
# Adam's rate, and that of the multipliers' logarithms. The hinge begins so many spreads short.
PRIMAL_DUAL_RATES, HINGE, BATCH = ((0.003, 0.05), (0.01, 0.05), (0.01, 0.015)), 0.3, 256


def warm(task, limits=None, compile=True):
    warnings.simplefilter("ignore")
    limits = task.limits() if limits is None else limits
    return Warm(task.make, task.draw, MEAN, compile=compile, limits=limits)


@torch.no_grad()
def judged(limited, x):
    """The mean cost and the highest failure rate, on scenarios that nothing trains on."""
    costs = limited.context.objective.costs(x[None], limited.fresh)[0]
    return float(costs[:, 0].mean()), float((~(costs[:, 1:] <= 0)).float().mean(0).max())


@torch.no_grad()
def ours(limited, seed, **budget):
    """What `judged` gives, whether it was certified, and the seconds."""
    result = (search := limited.search(seed, **budget)).result()
    holds = all(each.holds for each in result.limits)
    return *judged(limited, search.judge.returned.x), holds, result.seconds


@torch.no_grad()
def primal_dual(limited, seed, seconds, chance, rates):
    """Adam on the Lagrangian: a hinge for the gradient, and the true rate for the multipliers."""
    x, logs, start = limited.start(seed), torch.tensor(-2.0), time.perf_counter()
    adam = torch.optim.Adam([x])
    while (gone := (time.perf_counter() - start) / seconds) < 1:
        sample = replace(limited.fresh, local=limited.draw(BATCH), size=BATCH)
        outputs, pull_back = limited.context.objective.differentiate(x, sample)
        outputs = outputs.nan_to_num(1e9, 1e9)
        spreads = (outputs.quantile(0.9, 0) - outputs.quantile(0.1, 0)).clamp(min=1e-6)
        near = outputs[:, 1:] > -HINGE * spreads[1:]
        weights = torch.zeros_like(outputs)
        # The mean needs few rows, so few need a backward pass.
        weights[: BATCH // 4, 0] = 4 / BATCH / spreads[0]
        weights[:, 1:] = near * logs.exp() / near.sum(0).clamp(min=1) / spreads[1:]
        failing = (outputs[:, 1:] > 0).float().mean(0)
        logs = (logs + rates[1] * (failing / chance - 1).clamp(max=3)).clamp(-5, 2)
        gradient = pull_back(weights).double()
        if 0 < gradient.norm() < math.inf:
            x.grad = (gradient / gradient.norm()).float()
            adam.param_groups[0]["lr"] = rates[0] * cosine(gone)
            adam.step()
    return judged(limited, x)


def penalised(task, limited, priced, weight, seed):
    """torchrisk's own answer, with each excess at that price, which is a last input."""
    priced.draw = functools.partial(task.priced_draw, weight)
    return judged(limited, priced.search(seed, None, None, task.evaluations).judge.returned.x)


def _best(trainers, chance):
    """Of those by setting, the best on the first seed that keeps the limits, on several seeds."""
    first = {setting: train(0) for setting, train in trainers}
    best = min(first, key=lambda setting: (max(first[setting][1], chance), first[setting][0]))
    return best, [first[best], *map(dict(trainers)[best], range(1, PEER_SEEDS))]


def _row(name, method, found, chance):
    costs, rates, *rest = zip(*found, strict=True)
    kept = sum(rest[0]) if rest else sum(rate <= chance for rate in rates)
    row(
        name,
        method,
        summary(costs),
        summary([100 * r for r in rates], 2),
        f"{kept} of {len(found)}",
    )


def _header():
    header("Task", "Method", "Mean cost", "Highest failure rate, %", "Certified, or kept")


def plant(name):
    _header()
    task = LIMITED[name]
    limited, chance = warm(task), task.chance
    found = [ours(limited, seed, evaluations=task.evaluations) for seed in range(SEEDS)]
    _, rate, _, seconds = map(statistics.median, zip(*found, strict=True))
    _row(name, f"torchrisk, {task.evaluations:,} evaluations, {seconds:.0f} s", found, chance)
    sooner = [ours(limited, seed, seconds=seconds / 3) for seed in range(PEER_SEEDS)]
    _row("", "In a third of that time", sooner, chance)
    trainers = [
        (rates, lambda seed, r=rates: primal_dual(limited, seed, seconds, rate, r))
        for rates in PRIMAL_DUAL_RATES
    ]
    rates, found = _best(trainers, chance)
    _row("", f"Primal-dual Adam at {rates}", found, chance)
    if name != "quadrotor":
        priced = Warm(
            lambda: task.make(priced=True),
            functools.partial(task.priced_draw, 1),
            MEAN,
            compile=True,
        )
        trainers = [(w, functools.partial(penalised, task, limited, priced, w)) for w in PENALTIES]
        weight, found = _best(trainers, chance)
        _row("", f"A penalty of {weight}", found, chance)


def reactor():
    """Its limit is one that the answer without it keeps."""
    limited, free = warm(REACTOR), warm(REACTOR, [])
    header("The reactor's seed", "Without the limit", "With it", "Certified")
    for seed in range(SEEDS):
        x = free.search(seed, None, None, REACTOR.evaluations).judge.returned.x
        cost, _, holds, _ = ours(limited, seed, evaluations=REACTOR.evaluations)
        row(seed, f"{judged(limited, x)[0]:.3f}", f"{cost:.3f}", "yes" if holds else "no")


def obstacle(seconds=90):
    limited = warm(OBSTACLE, compile=False)
    found = [ours(limited, seed, seconds=seconds) for seed in range(SEEDS)]
    _header()
    _row("obstacle", f"Uncompiled, {seconds} s", found, OBSTACLE.chance)
    row("", "Each seed", ", ".join(f"{each[0]:.1f}" for each in found), "", "")


def steps(count=60):
    """A hundred limits are the three, each over and over."""
    task, method = LIMITED["quadrotor"], tr.StochasticDescent(count, BATCH)
    header(f"Limits on the quadrotor, {BATCH} scenarios", "Milliseconds a step")
    for k in 0, 3, 100:
        limited = warm(task, (34 * task.limits(None))[:k])
        times = [record.seconds for record in limited.search(0, method).history]
        row(k, f"{1000 * (times[-2] - times[10]) / (len(times) - 12):.1f}")


def rare(seconds=300):
    task, limit = LIMITED["quadrotor"], tr.Limit("spin", tr.VaR(1 - 1e-6), 1, confidence=0.95)
    header(f"Spin over 5 once in a million, {seconds} s", "Certified", "Mean cost", "Chance")
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        options = {"limits": [limit], "time_limit": seconds, "compile": True, "seed": seed}
        result = tr.minimize(task.make(), task.draw, MEAN, **options)
        found, mean = result.limits[0], f"{result.validation.value:.1f}"
        row(f"seed {seed}", "yes" if found.holds else "no", mean, f"{found.chance.value:.1e}")


def false(runs=200, evaluations=20_000):
    header(f"A small network, {runs} runs", "Certified", "Falsely", "True chance, %", "Price, %")
    found = []
    for seed in range(runs):
        torch.manual_seed(seed)
        cost, options = Stock(), {"max_evaluations": evaluations, "seed": seed, "progress": False}
        holds = tr.minimize(cost, Stock.draw, MEAN, limits=[Stock.LIMIT], **options).limits[0].holds
        found += [cost.exact()] * holds
    costs, chances = zip(*found, strict=True)
    figures = [100 * chance for chance in chances], [100 * (c / Stock.LEAST - 1) for c in costs]
    falsely = sum(chance > Stock.LIMIT.risk.tail_mass() for chance in chances)
    row(str(Stock.LIMIT), len(found), falsely, *(summary(each, 2) for each in figures))


PARTS = {name: functools.partial(plant, name) for name in LIMITED}
PARTS |= {part.__name__: part for part in (reactor, obstacle, steps, rare, false)}
