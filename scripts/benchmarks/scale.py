"""What size, logging and a second rank cost or save."""

import functools
import os
import resource
import statistics
import tempfile
import warnings

import torch
import torch.distributed as dist

import torchrisk as tr
from examples import cart

from .common import (
    RISK,
    fresh_risk,
    header,
    in_new_processes,
    prepared,
    row,
    seeded,
    summary,
    timed,
)
from .speed import report
from .suite import TASKS


def train_on_a_million():
    torch.set_num_threads(1)
    module, data = seeded(0, cart.cart, cart.scenarios, 10**6)
    result = tr.minimize(module, data, RISK, seed=0, time_limit=60)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return result.seconds, peak, fresh_risk(module, cart.scenarios)


def million_rows():
    ((seconds, peak, risk),) = in_new_processes(train_on_a_million, ())
    note = f"peak {peak:.2f} GB, fresh CVaR {risk:.2f}"
    row(
        "Cart, N 1,000,000, `time_limit=60`",
        f"{seconds:.3g} s",
        "",
        "",
        note,
    )
    each = []
    for n in (10**4, 10**5, 10**6):
        problem, objective = prepared(*seeded(0, cart.cart, cart.scenarios, n))
        score = functools.partial(objective.measure, problem.start, problem.training)
        passes = [timed(score)[0] for _ in range(max(3, 10**5 // n))]
        each.append(statistics.median(passes) / n)
    note = ", ".join(f"{1e6 * seconds:.2f}" for seconds in each) + " µs a scenario"
    row(
        "A pass at N 10⁴, 10⁵, 10⁶",
        "",
        "",
        "",
        note,
    )


def episodes(name, workers, seed):
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    task = TASKS[name]
    with warnings.catch_warnings(action="ignore"):
        options = {"time_limit": 8, "seed": seed, "workers": workers}
        return tr.minimize(task.make(), task.draw, task.risk, **options).evaluations


def workers():
    header("8 s, starting the workers included", "Episodes in one process", "`workers=2` / it")
    for name in ("Swimmer", "MountainCar"):
        runs = [
            [in_new_processes(episodes, (name, workers, seed))[0] for workers in (None, 2)]
            for seed in range(3)
        ]
        row(name, statistics.median(one for one, _ in runs), summary([b / a for a, b in runs], 3))


def observer_row():
    """Both runs take the same steps. The plain one runs before and after, to cancel drift."""
    ours, plain = [], []
    for seed in range(16):  # The price is smaller than the machine's jitter.
        with tempfile.TemporaryDirectory() as folder:
            files = {"log_dir": folder, "checkpoint": f"{folder}/run.pt"}
            before, logged, after = (
                timed(
                    tr.minimize,
                    *seeded(seed, cart.cart, cart.scenarios, 1024),
                    RISK,
                    seed=seed,
                    callback=lambda r: r.step >= 80,
                    **options,
                )[0]
                for options in ({}, files, {})
            )
        ours.append(logged)
        plain.append((before + after) / 2)
    # The first run also imports TensorBoard.
    report(
        "Cart with TensorBoard and checkpoints, against without",
        ours[1:],
        plain[1:],
    )


def one_rank(folder, rank, size, seed):
    torch.set_num_threads(1)
    module, data = seeded(seed, cart.cart, cart.scenarios, 400_000)
    group = None
    if size > 1:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
        group = dist.group.WORLD
        dist.barrier()
    method = tr.Descent(max_iterations=6, subsample=False)
    result = tr.minimize(
        module, data.chunk(size)[rank], RISK, method=method, seed=seed, process_group=group
    )
    return result.seconds, result.value


def ranks_row():
    two, one, gaps = [], [], []
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            (alone,) = in_new_processes(one_rank, (folder, 0, 1, seed))
            shared = in_new_processes(one_rank, (folder, 0, 2, seed), (folder, 1, 2, seed))[0]
        one.append(alone[0])
        two.append(shared[0])
        gaps.append(abs(shared[1] / alone[1] - 1))
    work = "Cart, N 400,000, six full-batch steps: two ranks against one"
    report(work, two, one, f"risks differ by at most {max(gaps):.1e}")
