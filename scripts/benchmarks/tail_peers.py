"""Published ways to train for a CVaR, as PPO on a `Graph` with all its episodes in one array."""

import time

import numpy as np
import torch
from torch import nn

from .suite.networks import network

_STEPS, _MINIBATCH, _PASSES, _TRACE, _ENTROPY = 8192, 1024, 3, 0.8, 0.05


@torch.no_grad()
def _played(graph, policy, n, rng):
    """Tables `(T, n)` of the nodes, which are -1 after an end, the actions and the costs."""
    now, table = np.zeros(n, int), []
    while (live := now >= 0).any():
        actions, costs, after = np.zeros(n, int), np.zeros(n), np.full(n, -1)
        scores = policy(now[live]).numpy()
        actions[live] = (scores + rng.gumbel(size=scores.shape)).argmax(1)
        after[live], costs[live] = graph.step(now[live], actions[live], rng.random(live.sum()))
        table.append((now, actions, costs))
        now = after
    return map(np.stack, zip(*table, strict=True))


def capping(graph, seconds, rate, follow):
    """All episodes, with each return capped at a level that follows the VaR (Mead et al., 2025).

    Its cap is never worse than the CVaR of the mean's best policy, which it is told.
    """
    level = graph.marks[0]

    def aim(totals, progress):
        nonlocal level
        level += follow * (np.quantile(totals, graph.task.alpha) - level)
        level = min(level, graph.marks[0])
        return level, np.ones(len(totals), bool)

    return _ppo(graph, seconds, rate, aim)


def tail_alone(graph, seconds, rate, softened):
    """Only the worst episodes (Tamar et al., 2015).

    For the `softened` share of the run their share falls from all (Greenberg et al., 2022).
    """

    def aim(totals, progress):
        alpha = graph.task.alpha * min(progress / softened, 1) if softened else graph.task.alpha
        level = np.quantile(totals, alpha)
        return level, totals >= level

    return _ppo(graph, seconds, rate, aim)


def _ppo(graph, seconds, rate, aim):
    """On the excess over a level, in the episodes that `aim` picks. Gives the policy."""
    began, rng = time.perf_counter(), np.random.default_rng(int(torch.randint(2**31, ())))
    actor, critic = graph.policy(), network(graph.seen.shape[1], 64, 64, 1, last=nn.Identity)
    actor[-1].weight.data *= 0.05
    actor[-1].bias.data *= 0
    parameters, seen = [*actor.parameters(), *critic.parameters()], torch.from_numpy(graph.seen)
    nodes, *_ = _played(graph, lambda at: actor(seen[at]), 256, rng)
    centre, spread = seen[nodes[nodes >= 0]].mean(0), seen[nodes[nodes >= 0]].std(0).clamp(min=0.2)
    inputs, optimiser = (seen - centre) / spread, torch.optim.Adam(parameters, fused=True)
    unit = 0.0
    while (progress := (time.perf_counter() - began) / seconds) < 1:
        n = max(round(_STEPS / (nodes >= 0).sum(0).mean()), 64)
        nodes, actions, costs = _played(graph, lambda at: actor(inputs[at]), n, rng)
        level, picked = aim(costs.sum(0), progress)
        # What each step adds to the excess, so that an early loss is charged early.
        added = np.diff((costs.cumsum(0) - level).clip(0), axis=0, prepend=0)
        unit += (0.1 if unit else 1) * (added.sum(0).std() + 1e-6 - unit)
        used, values = (nodes >= 0) & picked, np.zeros((len(nodes) + 1, n))
        rows, taken = inputs[nodes[used]], torch.from_numpy(actions[used])[:, None]
        with torch.no_grad():
            values[:-1][used] = critic(rows)[:, 0].numpy()
            before = actor(rows).log_softmax(1).gather(1, taken)[:, 0]
        errors = added / unit + np.diff(values, axis=0)
        for t in reversed(range(len(errors) - 1)):
            errors[t] += _TRACE * errors[t + 1]
        targets = torch.from_numpy((errors + values[:-1])[used]).float()
        losses = torch.from_numpy(errors[used] - errors[used].mean()).float()
        losses /= losses.std(correction=0) + 1e-8
        optimiser.param_groups[0]["lr"] = rate * (1 - progress)
        for i in [i for _ in range(_PASSES) for i in torch.randperm(len(rows)).split(_MINIBATCH)]:
            logs = actor(rows[i]).log_softmax(1)
            ratio = (logs.gather(1, taken[i])[:, 0] - before[i]).exp()
            loss = torch.maximum(ratio * losses[i], ratio.clamp(0.8, 1.2) * losses[i]).mean()
            loss += _ENTROPY * (1 - progress) * (logs.exp() * logs).sum(1).mean()
            optimiser.zero_grad()
            (loss + 0.5 * (critic(rows[i])[:, 0] - targets[i]).square().mean()).backward()
            nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
            optimiser.step()
    return lambda seen: actor((seen - centre) / spread)


PEERS = {
    "Return capping": (capping, [(1e-3, 0.2), (3e-3, 0.2), (3e-3, 0.02)]),
    "The tail alone": (tail_alone, [(3e-3, 0), (1e-3, 0.5), (3e-3, 0.5)]),
}
