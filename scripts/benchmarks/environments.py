"""Environments as people have them: batched, with budgets on a cost, with masks, and long."""

import functools
import statistics
import time
import warnings

import gymnasium
import numpy as np
import torch
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes, Total

from . import policy_peers as peers
from .common import FRESH_SEED, Kept, header, in_new_processes, peak_megabytes, row, summary, timed
from .suite.networks import network
from .suite.simulators import seeds as draw

MEAN, WIDTH, BUDGET = tr.Expectation(), 1024, 25
BUDGETS = {"mean": MEAN, "CVaR(0.9)": tr.CVaR(0.9)}


def _policy(inputs, outputs):
    return network(inputs, 64, 64, outputs, last=nn.Identity)


@torch.no_grad()
def _bare_loop(policy, env, steps=1500):
    (seen, _), began = env.reset(seed=0), time.perf_counter()
    for _ in range(steps):
        seen = env.step(policy(torch.from_numpy(seen)).argmax(1).numpy())[0]
    return steps * env.num_envs / (time.perf_counter() - began)


def batched(seeds=3, seconds=15):
    """Steps a second. Ours are those of whole calls, and count no step that resets a row."""
    env, found = functools.partial(gymnasium.make_vec, "CartPole-v1", WIDTH), []
    for seed in range(seeds):
        torch.manual_seed(seed)
        cost = Episodes(_policy(4, 2), env)
        result = tr.minimize(cost, draw, MEAN, time_limit=seconds, seed=seed, progress=False)
        trained = cost.steps
        spent, estimate = timed(tr.evaluate, cost, draw, MEAN, between=(-500, 0), seed=FRESH_SEED)
        rates = trained / result.seconds, (cost.steps - trained) / spent
        peer = peers.batched_ppo(env(), seconds, seed)
        bare = _bare_loop(cost.controller, env())
        found.append([bare, rates[1] / bare, rates[0], rates[0] / peer, -estimate.value])
    columns = "A bare loop", "`evaluate` / that", "Training", "/ Stable-Baselines3's", "Return"
    header(f"CartPole, {WIDTH:,} wide, steps a second", *columns)
    row(f"{seconds} s", *(summary(column, 3) for column in zip(*found, strict=True)))


def _ball(name):
    import bullet_safety_gym  # noqa: F401

    return gymnasium.make(name, disable_env_checker=True)


def _budgeted(name, risk, method, seconds, seed):
    """Its return and limited risk on fresh episodes, and whether it was certified."""
    torch.manual_seed(seed)
    env, holds = functools.partial(_ball, name), None
    outputs = {"hazard": Total(lambda seen, action, reward, info: info["cost"])}
    policy = _policy(env().observation_space.shape[0], 2)
    if method == "torchrisk":
        limit = tr.Limit(
            "hazard",
            BUDGETS[risk],
            BUDGET,
            confidence=0.95,
            between=(0, env().spec.max_episode_steps),
        )
        options = {"limits": [limit], "time_limit": seconds, "seed": seed, "progress": False}
        holds = (
            tr.minimize(Episodes(policy, env, outputs=outputs), draw, MEAN, **options)
            .limits[0]
            .holds
        )
    else:
        policy = peers.pid_lagrangian(env, policy, BUDGETS[risk], BUDGET, seconds, seed)
    np.random.seed(FRESH_SEED)  # These environments draw from NumPy's global generator.
    fresh = Episodes(policy, env, outputs=outputs)(torch.arange(60))
    return [-float(fresh["cost"].mean()), float(BUDGETS[risk](fresh["hazard"])), holds]


def budgets(seeds=5, seconds=300):
    warnings.simplefilter("ignore")
    columns = "Certified", "Return", "Hazard", "PID-Lagrangian's return", "Its hazard"
    header(f"A budget of {BUDGET}, {seconds} s", *columns)
    for name in "SafetyBallRun-v0", "SafetyBallCircle-v0":
        for risk in BUDGETS:
            run = functools.partial(Kept("budgets", _budgeted), name, risk)
            *ours, holds = zip(*(run("torchrisk", seconds, s) for s in range(seeds)), strict=True)
            *theirs, _ = zip(*(run("peer", seconds, s) for s in range(seeds)), strict=True)
            row(
                f"{name}, {risk}",
                f"{sum(holds)} of {seeds}",
                *(summary(each, 3) for each in (*ours, *theirs)),
            )


class Masked(nn.Module):
    """Takes Taxi's state as one-hot numbers, and then its mask."""

    def __init__(self):
        super().__init__()
        self.scores = _policy(500, 6)

    def forward(self, seen):
        return self.scores(seen[:, :500]).masked_fill(seen[:, 500:] == 0, -torch.inf)


def taxi(seeds=3, seconds=40):
    def observe(state, info):
        return np.arange(500) == state, info["action_mask"]

    def fresh(policy):
        return -float(Episodes(policy, "Taxi-v4", observe=observe)(torch.arange(200)).mean())

    ours, theirs = [], []
    for seed in range(seeds):
        torch.manual_seed(seed)
        cost = Episodes(Masked(), "Taxi-v4", observe=observe)
        tr.minimize(cost, draw, MEAN, time_limit=seconds, seed=seed, progress=False)
        ours.append(fresh(cost.controller))
        theirs.append(fresh(peers.maskable_ppo("Taxi-v4", seconds, seed)))
    header("Mean return; the best is about 7.9", "torchrisk", "MaskablePPO")
    row(f"Taxi, {seconds} s", summary(ours, 3), summary(theirs, 3))


def _peak(steps, width):
    """That of the process in MB, over twelve updates on Gymnasium's cart, which never falls."""

    def env():
        options = {"max_episode_steps": steps}
        made = (
            gymnasium.make_vec("CartPole-v1", width, **options)
            if width
            else gymnasium.make("CartPole-v1", **options)
        )
        made.unwrapped.x_threshold = made.unwrapped.theta_threshold_radians = np.inf
        return made

    warnings.simplefilter("ignore")
    options = {"method": tr.PolicyGradient(12), "n_scenarios": 2, "seed": 0, "progress": False}
    history = tr.minimize(Episodes(_policy(4, 2), env), draw(2), MEAN, **options).history
    waits = np.diff([record.seconds for record in history])
    return peak_megabytes(), statistics.median(waits)


def long():
    header("Environment", "Steps in an episode", "Peak MB of the process", "Seconds an update")
    for width in 0, 64:
        for steps in 1000, 100_000:
            ((peak, wait),) = in_new_processes(_peak, (steps, width))
            row(f"{width} wide" if width else "Single", f"{steps:,}", f"{peak:.0f}", f"{wait:.2f}")


PARTS = {part.__name__: part for part in (batched, budgets, taxi, long)}
