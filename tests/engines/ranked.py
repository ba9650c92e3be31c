"""One rank of the process-group tests: python -m tests.engines.ranked FOLDER RANK PHASE"""

import itertools
import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import torchrisk as tr

from ..helpers import stop_after
from ..observers.resumable import METHODS, Wavy, run, scenarios

DATA = scenarios(700).double()[:, [2, 0, 1]].sort(0).values
LARGE = torch.randn(60_000, 3, generator=torch.Generator().manual_seed(0)).double()
WEIGHTS = torch.arange(700) % 5
CASES = {name: {"name": name, "scenarios": DATA} for name in METHODS} | {
    "weighted": {
        "name": "descent",
        "scenarios": DATA,
        "weights": WEIGHTS,
        "validation": LARGE[:900],
    },
    "mean": {"name": "descent", "scenarios": DATA, "weights": WEIGHTS, "risk": tr.Expectation()},
    "nominal": {"name": "hull", "scenarios": DATA, "method": tr.HullSearch(5, nominal=[0, 0, 0])},
    "limited": {
        "name": "descent",
        "scenarios": DATA,
        "method": tr.Descent(),
        "limits": [tr.Limit("side", tr.CVaR(0.9), 0.1), tr.LinearLimit("x", [1, 1, 1], 1, 1)],
    },
    "certified": {
        "name": "descent",
        "scenarios": LARGE[:4000],
        "method": tr.Descent(20),
        "limits": [tr.Limit("side", tr.VaR(0.9), 0.1, confidence=0.9)],
    },
    "counted": {"name": "default", "scenarios": DATA, "max_evaluations": 9000},
    "minibatches": {
        "name": "default",
        "scenarios": DATA,
        "weights": WEIGHTS,
        "method": [tr.StochasticDescent(6), tr.Descent()],
        "callback": stop_after(12),
    },
    "large": {"name": "descent", "scenarios": LARGE, "risk": tr.CVaR(0.95)},
}


class Sided(Wavy):
    def forward(self, p):
        return {"cost": (self.x - p - 1).square().sum(1), "side": self.x[0] * (2 + p[:, 0])}


def solve(case, rank=None, on_call=lambda: None, **options):
    """With a rank, its unequal share of the case. Sorted data give each rank another tail."""
    options = {**CASES[case], **options}
    if rank is not None:
        options["process_group"] = dist.group.WORLD
        for name in {"scenarios", "weights", "validation"} & set(options):
            options[name] = options[name].tensor_split([200])[rank]
    result = run(cost=(Sided if "limits" in options else Wavy)(on_call).double(), **options)
    return result.value, result.parameters["x"].tolist(), result.status.name, len(result.history)


def failure(*args, **options):
    try:
        solve(*args, **options)
    except Exception as error:
        return type(error).__name__
    return None


def main(folder, rank, phase):
    dist.init_process_group("gloo", f"file://{folder}/store-{phase}", rank=rank, world_size=2)
    calls, found = itertools.count(), {}
    files = {"checkpoint": folder / f"rank{rank}.pt", "log_dir": folder / f"logs{rank}"}
    if phase == "resume":
        found["resumed"] = solve("default", rank, **files)
    else:
        found = {case: solve(case, rank) for case in CASES}
        found["stopped"] = solve("default", rank, callback=stop_after(3) if rank else None)
        found["timed"] = solve(
            "large", rank, method=tr.Evolution(), time_limit=0.3 if rank else 600
        )
        found["raised"] = failure("default", rank, lambda: rank and 1 / (next(calls) < 20))
        found["refused"] = failure("default", rank, bounds=(rank, 0.5))
        found["unlike"] = failure("default", rank, bounds=(rank, 3))
        try:
            wrapped = torch.nn.parallel.DistributedDataParallel(torch.nn.BatchNorm1d(1).eval())
            tr.minimize(wrapped, DATA[:, :1], tr.CVaR(), process_group=dist.group.WORLD)
        except tr.InputError as error:
            found["wrapped"] = str(error)
        found["one limit"] = solve("default", rank, time_limit=600 if rank else None)
        torch.save(found, folder / f"{phase}{rank}.pt")
        calls = itertools.count()

        def die():
            if rank and next(calls) == 40:
                os.kill(os.getpid(), signal.SIGKILL)

        found["lost"] = failure("default", rank, die, **files)
    torch.save(found, folder / f"{phase}{rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
    os._exit(0)  # Gloo can abort in the teardown of a group that has lost a rank.
