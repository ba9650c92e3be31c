"""Fresh risk at equal time: the default search, its stages alone, Adam, L-BFGS-B and CMA-ES."""

import functools
import json
import math
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchrisk as tr
from examples import cart, pendulum

from . import peers, tasks
from .common import RISK, fresh_risk, header, in_new_processes, row, seeded, summary, use_cores


class Task(NamedTuple):
    make: Callable
    draw: Callable
    seconds: float
    seeds: int
    # Peers and single stages that are far behind get fewer seeds, to keep the run short.
    other_seeds: int
    close: tuple[str, ...]


def ours(module, data, risk, seconds, report, method=None):
    best = np.inf

    def on_step(record):
        nonlocal best
        if record.best < best:
            best = record.best
            report(peers.flat(module))

    seed = int(torch.randint(2**30, ()))
    tr.minimize(
        module,
        data,
        risk,
        method=method,
        time_limit=seconds,
        seed=seed,
        callback=on_step,
        progress=False,
    )


ADAMS = {f"Adam {rate}": functools.partial(peers.adam, rate=rate) for rate in peers.ADAM_RATES}
STAGES = {
    f"{type(stage).__name__} alone": functools.partial(ours, method=stage)
    for stage in (tr.Descent(), tr.Evolution(), tr.HullSearch())
}
METHODS = {"torchrisk": ours, **ADAMS, "L-BFGS-B": peers.lbfgsb, "CMA-ES": peers.cma_es, **STAGES}
GRADIENT = (*ADAMS, "L-BFGS-B")
TASKS = {
    "cart": Task(cart.cart, cart.scenarios, 5, 10, 3, GRADIENT),
    "pendulum": Task(pendulum.Pendulum, pendulum.scenarios, 60, 10, 2, ()),
    "drone": Task(tasks.drone, tasks.drone_scenarios, 10, 5, 2, GRADIENT),
    "inventory": Task(tasks.inventory, tasks.inventory_scenarios, 5, 5, 2, GRADIENT),
    "lane": Task(tasks.lane, tasks.lane_scenarios, 5, 5, 2, (*GRADIENT, "CMA-ES")),
    "tanks": Task(tasks.tanks, tasks.tank_scenarios, 5, 5, 2, GRADIENT),
    "large": Task(functools.partial(cart.cart, width=221), cart.scenarios, 15, 3, 1, GRADIENT),
}
COMPILED_SECONDS, COMPILED_SEEDS = 10, 3
FRACTIONS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)


def trace(job):
    """The fresh risk of one run's answer at each of `FRACTIONS` of its time."""
    name, method, seed = job
    torch.set_num_threads(1)
    task = TASKS[name]
    module, data = seeded(seed, task.make, task.draw, 1024)
    # What any method imports or sets up on first use is not part of the comparison.
    METHODS[method](task.make(), data, RISK, 0.01, lambda x: None)
    answers, start = [peers.flat(module)] * len(FRACTIONS), time.perf_counter()

    def report(x):
        used = (time.perf_counter() - start) / task.seconds
        # A step that was begun in time counts, even if it ends a little late.
        answers[:] = [
            x if used <= f or f == 1 else old for f, old in zip(FRACTIONS, answers, strict=True)
        ]

    METHODS[method](module, data, RISK, task.seconds, report)
    risks = {}
    for x in answers:
        if id(x) not in risks:
            peers.load(module, x)
            risks[id(x)] = fresh_risk(module, task.draw)
    return [risks[id(x)] for x in answers]


def run(names, output: Path, jobs):
    output.mkdir(parents=True, exist_ok=True)
    for name in names or TASKS:
        task = TASKS[name]
        work = [
            (name, method, seed)
            for seed in range(task.seeds)
            for method in METHODS
            if seed < task.other_seeds or method in ("torchrisk", *task.close)
        ]
        with multiprocessing.get_context("spawn").Pool(jobs) as pool:
            traces = pool.map(trace, work, chunksize=1)
        curves = {
            m: [t for (_, own, _), t in zip(work, traces, strict=True) if own == m] for m in METHODS
        }
        (output / f"{name}.json").write_text(json.dumps(curves))
        header(
            f"{name}, {task.seconds} s", "Seeds", "Fresh CVaR(0.95)", "torchrisk / it, same seeds"
        )
        for method, runs in curves.items():
            finals = [curve[-1] for curve in runs]
            own = statistics.median(curve[-1] for curve in curves["torchrisk"][: len(runs)])
            row(method, len(runs), summary(finals), f"{own / statistics.median(finals):.3f}")
    plot(output)


def compiled_run(name, rate, seed, core):
    """The fresh risk from a new process with an empty cache: ours, or with a rate, JAX's."""
    use_cores(1, core)
    task = TASKS[name]
    module, data = seeded(seed, task.make, task.draw, 1024)
    with tempfile.TemporaryDirectory() as os.environ["TORCHRISK_CACHE_DIR"]:
        if rate is None:
            tr.minimize(module, data, RISK, time_limit=COMPILED_SECONDS, seed=seed, compile=True)
        else:
            end = time.perf_counter() + COMPILED_SECONDS
            from . import in_jax

            peers.load(module, in_jax.adam(name, module, data, end, rate, seed))
    return fresh_risk(module, task.draw)


def run_compiled(names, jobs):
    header(
        f"{COMPILED_SECONDS} s, compiling included", "torchrisk", "Adam in JAX, best rate", "Ratio"
    )
    for name in names or TASKS:
        work = [
            (name, rate, seed)
            for rate in (None, *peers.ADAM_RATES)
            for seed in range(COMPILED_SEEDS)
        ]
        batches = (work[i : i + jobs] for i in range(0, len(work), jobs))
        risks = [
            risk
            for batch in batches
            for risk in in_new_processes(compiled_run, *((*job, i) for i, job in enumerate(batch)))
        ]
        own, *rates = np.reshape(risks, (-1, COMPILED_SEEDS))
        best = min(rates, key=np.median)
        row(name, summary(own), summary(best), f"{np.median(own) / np.median(best):.3f}")


def plot(output):
    """One panel for each task that has results in `output`."""
    from matplotlib.figure import Figure

    names = [name for name in TASKS if (output / f"{name}.json").exists()]
    columns = min(len(names), 4)
    figure = Figure(
        figsize=(3.2 * columns, 3 * math.ceil(len(names) / columns)), layout="constrained"
    )
    for i, name in enumerate(names):
        axes = figure.add_subplot(math.ceil(len(names) / columns), columns, i + 1)
        curves = json.loads((output / f"{name}.json").read_text())
        medians = {method: np.median(runs, 0) for method, runs in curves.items()}
        medians["Adam, best rate"] = min((medians[m] for m in ADAMS), key=lambda curve: curve[-1])
        shown = ("torchrisk", "Adam, best rate", "L-BFGS-B", "CMA-ES")
        for method in shown:
            axes.plot(
                np.array(FRACTIONS) * TASKS[name].seconds, medians[method], ".-", label=method
            )
        finals = [medians[method][-1] for method in shown]
        top = min(2.5 * min(finals), max(1.15 * max(finals), 1.3 * min(finals)))
        axes.set(title=name, xlabel="seconds", ylim=(0.97 * min(finals), top))
    figure.axes[0].set_ylabel("median fresh CVaR(0.95)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(output / "risk-against-time.png", dpi=90)
    print(f"\nSaved {output / 'risk-against-time.png'}")
