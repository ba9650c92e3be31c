import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchrisk as tr

ROOT = Path(__file__).parent.parent
METHODS = {
    "default": None,
    "hull": tr.HullSearch(),
    "descent": tr.Descent(),
    "evolution": tr.Evolution(),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
# For tests of what a run must not do, where the quality of its answer is beside the point.
SHORT = {
    "hull": tr.HullSearch(4, 3, hull_rounds=1, first_iterations=4, warm_iterations=2),
    "descent": tr.Descent(max_iterations=12),
    "evolution": tr.Evolution(population=8, max_generations=12),
    "stochastic": tr.StochasticDescent(12),
}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
OLDEST = torch.__version__ < (2, 7)
# There a distribution's check reads a value, so the cost is neither batched nor compiled.
checked_distributions = pytest.mark.skipif(OLDEST, reason="PyTorch 2.6 checks them in Python")
NOTHING = torch.zeros(3, 1)


class Cost(torch.nn.Module):
    """`function(x, p)` as a module."""

    def __init__(self, start, function, dtype=torch.float32):
        super().__init__()
        self.x = torch.nn.Parameter(torch.as_tensor(start, dtype=dtype).clone())
        self.function = function

    def forward(self, p):
        return self.function(self.x, p)


def certain(start, function, dtype=torch.float32):
    """A cost that is `function(x)` in every scenario."""
    return Cost(start, lambda x, p: function(x).sum() + p[:, 0], dtype)


def distance(start=(2.0, -1.0), dtype=torch.float32):
    return Cost(start, lambda x, p: (x - p).square().sum(-1), dtype)


def plain_risk(cost, scenarios, risk, weights=None):
    with torch.no_grad():
        return float(risk(cost(scenarios).reshape(-1), weights))


def unwrapped(x):
    """All the candidates that a parameter stands for inside `vmap`."""
    functorch = torch._C._functorch
    return unwrapped(functorch.get_unwrapped(x)) if functorch.is_functorch_wrapped_tensor(x) else x


def drawing_plainly():
    """Whether a sampler's random calls are its own just now, and not being steered."""
    return not torch._C._len_torch_dispatch_stack()


def stop_after(steps):
    return lambda record: record.step >= steps


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def python(*args, **options):
    """Start Python with the checkout importable."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", **options.pop("env", {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, **pipes, **options)


def output(process, code=0):
    try:
        printed = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == code, printed
    return printed
