"""Training on a device, against a plain Adam loop there. It is the CPU if there is no other."""

import copy
import math
import time

import torch
from torch import nn

import torchrisk as tr
from examples import quadrotor
from torchrisk._storage import pack

from .common import RISK, fresh_risk, header, row, search_of, timed

DEVICE = torch.accelerator.current_accelerator() or torch.device("cpu")


def _quadrotor(width):
    torch.manual_seed(0)
    cost, hidden = quadrotor.Quadrotor(), (nn.Linear(width, width), nn.Tanh())
    cost.policy = nn.Sequential(
        nn.Linear(13, width), nn.Tanh(), *hidden, nn.Linear(width, 4), nn.Tanh()
    )
    return cost.to(DEVICE)


def _adam(cost, rate, seconds=math.inf, steps=math.inf, size=None):
    """With a tightening risk, a clipped gradient and a falling rate. Gives its steps."""
    optimiser, start, done = torch.optim.Adam(cost.parameters(), rate), time.perf_counter(), 0
    while (gone := max((time.perf_counter() - start) / seconds, done / steps)) < 1:
        share = 0.05 ** min(gone / 0.7, 1)
        costs = cost(quadrotor.scenarios(size or min(int(32 / share), 256)).to(DEVICE))
        optimiser.param_groups[0]["lr"] = rate * (1 - gone)
        optimiser.zero_grad()
        tr.CVaR(1 - share)(costs).backward()
        # Reading the norm waits for the device, so that the clock is right.
        if nn.utils.clip_grad_norm_(cost.parameters(), 1).isfinite():
            optimiser.step()
        done += 1
    return done


def quality(seconds=30):
    header(f"The quadrotor on {DEVICE}, {seconds} s", "Steps", "Fresh CVaR(0.95)")
    ours = _quadrotor(64)
    for rate in 0.003, 0.01:
        steps = _adam(cost := copy.deepcopy(ours), rate, seconds)
        row(f"Adam at {rate}", steps, f"{fresh_risk(cost, quadrotor.scenarios):.1f}")
    result = tr.minimize(ours, quadrotor.scenarios, RISK, time_limit=seconds, seed=0)
    row("torchrisk", len(result.history) - 1, f"{fresh_risk(ours, quadrotor.scenarios):.1f}")


def million(steps=12, size=32):
    """These first steps each have a line search and new bases. Later, one in six and in ten do."""
    cost, method = _quadrotor(1000), tr.StochasticDescent(steps, size)
    _adam(copy.deepcopy(cost), 1e-4, steps=1, size=size)
    theirs = timed(_adam, copy.deepcopy(cost), 1e-4, steps=3, size=size)[0] / 3
    history = tr.minimize(cost, quadrotor.scenarios, RISK, n_scenarios=size, method=method).history
    ours = (history[-2].seconds - history[1].seconds) / (steps - 2)
    task = search_of(cost, quadrotor.scenarios(2))._task
    learner = method._learner(task, task.problem.start.to(DEVICE))
    model = learner.preconditioner
    model.learn(learner.x)
    held = sum(part.nbytes for part in _tensors(pack({"": learner}))) / learner.x.nbytes
    header(f"{len(learner.x):,} weights on {DEVICE}", "Seconds a step", "Over Adam's", "State")
    row("torchrisk", f"{ours:.2f}", f"{ours / theirs:.1f}", f"{held:.1f} times the parameters")


def _tensors(packed):
    """Each as often as it is named, though many are the same at first."""
    if isinstance(packed, dict | list):
        parts = packed.values() if isinstance(packed, dict) else packed
        return [tensor for part in parts for tensor in _tensors(part)]
    return [packed] * isinstance(packed, torch.Tensor)


PARTS = {"quality": quality, "million": million}
