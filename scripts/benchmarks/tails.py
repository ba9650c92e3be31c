"""Training for the tail of an episode, where that differs from training for the mean."""

import functools
import warnings

import numpy as np
import torch
from scipy import stats
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes

from .common import FRESH_SEED, Kept, header, row, summary
from .suite.choices import CHOICES
from .suite.decisions import DECISIONS
from .suite.exact import Graph, Walks
from .suite.networks import network
from .suite.simulators import seeds as draw
from .tail_peers import PEERS

_JUDGED_ON = {"cliff walk": 5000}


@functools.cache
def _graph(name):
    return Graph(DECISIONS[name])


def _gain(name, seconds, seed):
    graph = _graph(name)
    torch.manual_seed(seed)
    cost, risk = (
        Episodes(graph.policy(), functools.partial(Walks, graph)),
        tr.CVaR(graph.task.alpha),
    )
    tr.minimize(cost, draw, risk, time_limit=seconds, seed=seed, progress=False)
    return graph.gain(cost.controller)


def _peer(peer, setting, name, seconds, seed):
    graph, (train, settings) = _graph(name), PEERS[peer]
    graph.marks  # noqa: B018  Solved before the clock starts.
    torch.manual_seed(seed)
    return graph.gain(train(graph, seconds, *settings[setting]))


def _tuned(peer, name, seconds, seeds=3):
    """Its gains at the best of its settings for that task, which is picked on the first seed."""
    run = functools.partial(Kept("tails", _peer), peer)
    best = max(range(len(PEERS[peer][1])), key=lambda each: run(each, name, seconds, 0))
    return [run(best, name, seconds, seed) for seed in range(seeds)]


def exact(seeds=5):
    """The share of the possible gain: 0 is the mean's best policy, and 1 the optimum."""

    def ours(seconds):
        return lambda name: [Kept("tails", _gain)(name, seconds, seed) for seed in range(seeds)]

    methods = {"torchrisk, 15 s": ours(15), "In 60 s": ours(60)}
    methods |= {f"{peer}, 15 s": functools.partial(_tuned, peer, seconds=15) for peer in PEERS}
    header("Task", "Level", *methods)
    gains = [[method(name) for method in methods.values()] for name in DECISIONS]
    for (name, task), own in zip(DECISIONS.items(), gains, strict=True):
        row(name, task.alpha, *(summary(each, 2) for each in own))
    row("Mean", "", *(f"{np.mean(column):.3f}" for column in zip(*gains, strict=True)))


def _lake(seconds, seed):
    torch.manual_seed(seed)
    cost = Episodes(network(16, 64, 64, 4, last=nn.Identity), "FrozenLake-v1")
    tr.minimize(cost, draw, tr.Expectation(), time_limit=seconds, seed=seed, progress=False)
    return -float(cost(FRESH_SEED + torch.arange(1000)).mean())


def lake(seeds=10, seconds=15):
    header("Slippery FrozenLake; the best is 0.74", "Chance of the goal")
    row(f"{seconds} s", summary([Kept("tails", _lake)(seconds, seed) for seed in range(seeds)], 2))


def _tail(name, for_the_tail, seed):
    """Its tail return on fresh episodes."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    task = CHOICES[name]
    cost, tail = task.cost(), tr.CVaR(task.alpha)
    risk = tail if for_the_tail else tr.Expectation()
    tr.minimize(cost, task.scenarios, risk, time_limit=task.seconds, seed=seed, progress=False)
    torch.manual_seed(FRESH_SEED)
    return -float(tail(cost(task.scenarios(_JUDGED_ON.get(name, 300)))))


def continuous(seeds=5):
    """The gain has Welch's 95% interval over the seeds."""
    header("The tail's return", "Level", "Seconds", "Trained for the mean", "For the tail", "Gain")
    for name, task in CHOICES.items():
        runs = [[Kept("tails", _tail)(name, own, s) for own in (0, 1)] for s in range(seeds)]
        old, new = np.transpose(runs)
        low, high = stats.ttest_ind(new, old, equal_var=False).confidence_interval()
        gain = f"{np.mean(new - old):+.0f} ({low:+.0f} to {high:+.0f})"
        row(name, task.alpha, task.seconds, summary(old, 3), summary(new, 3), gain)


PARTS = {part.__name__: part for part in (exact, lake, continuous)}
