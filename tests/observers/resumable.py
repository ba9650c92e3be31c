"""A seeded run for the checkpoint tests.

As a program, it forks a process for each `method:calls` argument. That process is killed with
SIGKILL inside that call of its cost; or, for a negative number, halfway through that write.
"""

import importlib
import itertools
import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import torch

import torchrisk as tr
from torchrisk._observers import checkpoint

METHODS = {
    "default": None,
    "hull": tr.HullSearch(8, first_iterations=6, warm_iterations=4),
    "chain": tr.HullSearch(5, first_iterations=3, warm_iterations=3, warm_start="chain"),
    "descent": tr.Descent(40),
    "evolution": tr.Evolution(8, 16, max_generations=50),
    "stochastic": tr.StochasticDescent(40),
}


class Wavy(torch.nn.Module):
    def __init__(self, on_call=lambda: None):
        super().__init__()
        self.x = torch.nn.Parameter(torch.tensor([2.0, -1.0, 1.5]))
        self.on_call = on_call

    def forward(self, p):
        self.on_call()
        return (self.x - p).square().sum(1) + torch.sin(4 * self.x * p).sum(1)


def scenarios(n=120):
    # No random generator, so that the stored fixture fits on any machine.
    return (torch.arange(3 * n) * 37 % 101 / 50 - 1).view(n, 3)


def run(name, cost=None, **options):
    options = {
        "scenarios": scenarios(),
        "risk": tr.CVaR(0.8),
        "bounds": (-3, 3),
        "method": METHODS[name],
        "seed": 0,
        **options,
    }
    return tr.minimize(cost or Wavy(), **options)


def run_until_killed(folder, name, when):
    calls, writes, save = itertools.count(1), itertools.count(1), torch.save

    def on_call():
        if next(calls) == when:
            os.kill(os.getpid(), signal.SIGKILL)

    def half_save(content, file):
        save(content, file)
        if next(writes) == -when:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    # A clock on which every second step is written, so that kills lose some work.
    checkpoint.time = SimpleNamespace(perf_counter=itertools.count(0, 0.5).__next__)
    torch.save = half_save
    run(name, Wavy(on_call), checkpoint=folder / f"{name}.pt", log_dir=folder / name)


if __name__ == "__main__":
    importlib.import_module("torch.utils.tensorboard")  # Once, and not in each child.

    for job in sys.argv[2:]:
        name, when = job.split(":")
        if not os.fork():
            run_until_killed(Path(sys.argv[1]), name, int(when))
            os._exit(0)
        print(job, os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
