"""Solves a task of `decisions` exactly, scores any policy on it, and makes it an environment."""

import functools

import gymnasium
import numpy as np
import torch
from torch import nn


class Graph:
    """Every (time, state, cost so far) that can be reached, as a node.

    Attributes:
        seen: Their observations `(nodes, n)`, of which the last two are the time and that cost.
        chance, to, cost: Each outcome's `(nodes, actions, outcomes)`. An end leads to -1.
    """

    def __init__(self, task):
        self.task, outcomes = task, functools.cache(task.outcomes)
        nodes, numbers, table = [(0, task.start, 0)], {}, []

        def number(node):
            if node not in numbers:
                numbers[node] = len(nodes)
                nodes.append(node)
            return numbers[node]

        for t, state, paid in nodes:
            last = t + 1 == task.horizon
            table += [
                [
                    (chance, -1 if over or last else number((t + 1, to, paid + cost)), cost)
                    for chance, to, cost, over in outcomes(state, action)
                    if chance
                ]
                for action in range(task.actions)
            ]
        width = max(map(len, table))
        padded = np.array([each + [(0, -1, 0)] * (width - len(each)) for each in table])
        self.chance, to, self.cost = padded.reshape(len(nodes), -1, width, 3).transpose(3, 0, 1, 2)
        self.to, self._edges = to.astype(int), self.chance.cumsum(2)[..., :-1] * (1 + 1e-9)
        time, paid = (np.array([node[i] for node in nodes]) for i in (0, 2))
        self._totals = paid[:, None, None] + self.cost
        self._layers = [np.flatnonzero(time == t) for t in range(time.max() + 1)]
        features = functools.cache(task.features)
        self.seen = np.float32([[*features(s), t / task.horizon, c / 50] for t, s, c in nodes])

    def best(self, utility):
        """The actions `(nodes,)` with the least mean utility of the total cost, and that mean."""
        value, actions = np.zeros(len(self.seen) + 1), np.zeros(len(self.seen), int)
        for rows in reversed(self._layers):
            after = np.where(self.to[rows] < 0, utility(self._totals[rows]), value[self.to[rows]])
            means = (self.chance[rows] * after).sum(2)
            actions[rows], value[rows] = means.argmin(1), means.min(1)
        return actions, value[0]

    def score(self, actions):
        """The exact mean and CVaR of those actions `(nodes,)`."""
        mass, ends, tail = np.eye(1, len(self.seen) + 1)[0], [], 1 - self.task.alpha
        for rows in self._layers:
            at = rows, actions[rows]
            flow, to = mass[rows, None] * self.chance[at], self.to[at]
            np.add.at(mass, to, flow)
            ends.append(np.stack([self._totals[at][to < 0], flow[to < 0]]))
        ends = np.hstack(ends)
        costs, chances = ends[:, ends[0].argsort()[::-1]]
        shares = np.diff(chances.cumsum().clip(max=tail), prepend=0)
        return float(costs @ chances), float(costs @ shares / tail)

    @functools.cached_property
    def marks(self):
        """The CVaR of the policy with the least mean, and the least CVaR of any.

        That is the least of a level plus the least mean excess over it, by branch and bound.
        """
        levels = np.unique(self._totals[(self.to < 0) & (self.chance > 0)])
        least = bold = self.score(self.best(lambda c: c)[0])[1]
        pending = [levels[levels <= bold]]

        @functools.cache
        def excess(level):
            return self.best(lambda c: (c - level).clip(0))[1] / (1 - self.task.alpha)

        for some in pending:
            least = min(least, some[-1] + excess(some[-1]))
            if len(some) > 1 and some[0] + excess(some[-1]) < least:
                pending += np.array_split(some, 2)
        return bold, float(least)

    def gain(self, policy):
        """The share of the way from the first of those to the second that a module gets."""
        with torch.no_grad():
            found = self.score(policy(torch.from_numpy(self.seen)).argmax(1).numpy())[1]
        return (self.marks[0] - found) / (self.marks[0] - self.marks[1])

    def step(self, nodes, actions, draws):
        """The next nodes and the costs, for uniform draws. All are `(N,)`, or all are scalars."""
        at = nodes, actions, (self._edges[nodes, actions] < np.asarray(draws)[..., None]).sum(-1)
        return self.to[at], self.cost[at]

    def policy(self):
        """A new one, with two hidden layers of 64."""
        hidden = nn.Linear(self.seen.shape[1], 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        return nn.Sequential(*hidden, nn.Linear(64, self.task.actions))


class Walk(gymnasium.Env):
    """A graph as one environment."""

    def __init__(self, graph):
        self.graph, self.action_space = graph, gymnasium.spaces.Discrete(graph.task.actions)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, graph.seen.shape[1:])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.node = 0
        return self.graph.seen[0], {}

    def step(self, action):
        self.node, cost = self.graph.step(self.node, action, self.np_random.random())
        return self.graph.seen[self.node], -float(cost), bool(self.node < 0), False, {}


class Walks(gymnasium.vector.VectorEnv):
    """Many at once, with one generator for all."""

    def __init__(self, graph, num_envs=256):
        one, self.graph, self.num_envs = Walk(graph), graph, num_envs
        self.single_observation_space = one.observation_space
        self.single_action_space = one.action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.nodes = np.zeros(self.num_envs, int)
        return self.graph.seen[self.nodes], {}

    def step(self, actions):
        over = self.nodes < 0
        nodes, costs = self.graph.step(self.nodes, actions, self.np_random.random(self.num_envs))
        self.nodes = np.where(over, 0, nodes)
        return self.graph.seen[self.nodes], -costs * ~over, self.nodes < 0, np.zeros_like(over), {}
