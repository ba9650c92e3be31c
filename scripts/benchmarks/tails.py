"""Training for the tail of an episode, where that differs from training for the mean."""

import functools
import statistics
import warnings

import gymnasium
import torch
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes

from .common import FRESH_SEED, Kept, header, row, summary
from .suite.decisions import DECISIONS
from .suite.exact import Graph, Walks
from .suite.networks import network
from .suite.simulators import seeds as draw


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


def exact(seeds=5, seconds=15):
    """The share of the possible gain: 0 is the mean's best policy, and 1 the optimum."""
    header("Task", "Level", f"Gain in {seconds} s")
    gains = {
        name: [Kept("tails", _gain)(name, seconds, s) for s in range(seeds)] for name in DECISIONS
    }
    for name, own in gains.items():
        row(name, DECISIONS[name].alpha, summary(own, 2))
    row("Mean", "", f"{statistics.mean(map(statistics.mean, gains.values())):.3f}")


def longer(seeds=5):
    exact(seeds, 60)


def _lake(seconds, seed):
    torch.manual_seed(seed)
    cost = Episodes(network(16, 64, 64, 4, last=nn.Identity), "FrozenLake-v1")
    tr.minimize(cost, draw, tr.Expectation(), time_limit=seconds, seed=seed, progress=False)
    return -float(cost(FRESH_SEED + torch.arange(1000)).mean())


def lake(seeds=10, seconds=15):
    header("Slippery FrozenLake; the best is 0.74", "Chance of the goal")
    row(f"{seconds} s", summary([Kept("tails", _lake)(seconds, seed) for seed in range(seeds)], 2))


class Bonus(gymnasium.Wrapper):
    """LunarLander, with a bonus of N(70, 100²) for ending on the right (Mead and others, 2025)."""

    def __init__(self):
        super().__init__(gymnasium.make("LunarLander-v3", disable_env_checker=True))

    def step(self, action):
        seen, reward, terminated, truncated, info = super().step(action)
        reward += self.np_random.normal(70, 100) if terminated and seen[0] > 0 else 0
        return seen, reward, terminated, truncated, info


def _landed(alpha, seconds, seed):
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    cost = Episodes(network(8, 64, 64, 4, last=nn.Identity), Bonus)
    risk = tr.CVaR(alpha) if alpha else tr.Expectation()
    tr.minimize(cost, draw, risk, time_limit=seconds, seed=seed, progress=False)
    return -float(tr.CVaR(0.8)(cost(FRESH_SEED + torch.arange(200))))


def lander(seeds=5, seconds=300):
    header("The return of the worst fifth", "For the mean", "For CVaR(0.8)")
    found = (
        [Kept("tails", _landed)(alpha, seconds, s) for s in range(seeds)] for alpha in (0, 0.8)
    )
    row(f"The lander, {seconds} s", *(summary(each, 3) for each in found))


PARTS = {part.__name__: part for part in (exact, longer, lake, lander)}
