"""The command line of the benchmarks."""

import os

# Before NumPy and PyTorch load, so that every library runs on one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import functools
import sys
from pathlib import Path

from . import (
    ablation,
    audit,
    certificates,
    compare,
    compiled,
    control,
    control_peers,
    environments,
    gpu,
    intervals,
    limited_networks,
    limits,
    long_runs,
    networks,
    paper,
    policies,
    rare,
    review,
    scale,
    speed,
    tails,
)
from .common import header, recorded

SPEED = {
    "crater": speed.crater_rows,
    "hedge": speed.hedge_rows,
    "population": speed.population_rows,
    "million": scale.million_rows,
    "observers": scale.observer_row,
    "ranks": scale.ranks_row,
}
COMPILED = {
    "passes": compiled.passes,
    "networks": compiled.networks,
    "noise": compiled.noise,
    "steps": compiled.steps,
    "size": compiled.size,
    "warm-up": compiled.warm_up,
    "modules": compiled.modules,
    "cores": compiled.cores,
}
CONTROL = {
    "ipopt": control.against_ipopt,
    "set-up": control.set_up,
    "mppi": control_peers.against_mppi,
    "do-mpc": lambda: [control_peers.against_do_mpc(price) for price in (0, 0.02)],
    "learning": control.learning,
    "deadlines": control.deadlines,
    "cart": control.cart_loops,
    "free-cooling": control.reactor_loops,
    "estimator": control.estimation,
}
LIMITS = {
    "programs": limits.programs,
    "size": limits.size,
    "coverage": limits.coverage,
    "cart": limits.carts,
}
SUITES = {
    "paper": (
        "the paper's four tables, and the default search on its example",
        {"tables": paper.run},
    ),
    "compare": ("fresh risk at equal time, against Adam, L-BFGS-B and CMA-ES", compare.TASKS),
    "networks": (
        "networks of real size, against tuned Adam, SOAP and Muon",
        {
            "compiled": networks.compiled,
            "eager": networks.eager,
            "wide": networks.wide,
            "overhead": networks.overhead,
            "obstacle": networks.obstacle,
        },
    ),
    "long": ("long and unstable runs, against fixed horizons and other peers", long_runs.PARTS),
    "gpu": ("training on a GPU, or else the CPU, against an Adam loop there", gpu.PARTS),
    "policies": (
        "Gymnasium policies, against Stable-Baselines3's PPO and SAC, plain PPO and CMA-ES",
        policies.PARTS,
    ),
    "environments": (
        "batched environments, cost budgets, masks and long episodes",
        environments.PARTS,
    ),
    "tails": ("training for the tail, where its optimum is known or differs", tails.PARTS),
    "ablation": (
        "each method with one setting changed",
        {method: functools.partial(ablation.run, method) for method in ablation.VARIANTS},
    ),
    "workers": (
        "a Gymnasium simulator on two workers against one process",
        {"episodes": scale.workers},
    ),
    "speed": ("time against peers, and what size, logging and ranks cost", SPEED),
    "compiled": ("compile=True against eager PyTorch and hand-written JAX", COMPILED),
    "control": ("predictive control and estimation", CONTROL),
    "limits": (
        "limits against linear programs, and against penalties and primal-dual Adam",
        LIMITS,
    ),
    "limited-networks": (
        "networks under limits, against penalties and primal-dual Adam",
        limited_networks.PARTS,
    ),
    "certificates": (
        "false certificates and intervals, on scenarios that are not what they seem",
        {"false": certificates.run, "heavy-tails": certificates.heavy_tails},
    ),
    "review": ("certify, its margins, and limits under other conditions", review.PARTS),
    "rare": ("chances and limits near 1e-6, paired comparisons, and logging", rare.PARTS),
    "audit": ("statuses and answers on random convex problems", {"problems": audit.run}),
    "intervals": (
        "the coverage of confidence intervals, on sound and on hard inputs",
        intervals.PARTS,
    ),
}


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description="Prints Markdown tables, and writes them to scripts/benchmarks/results.",
    )
    commands = parser.add_subparsers(dest="suite", required=True)
    for name, (words, parts) in SUITES.items():
        command = commands.add_parser(name, help=words)
        command.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
        if name in ("policies", "environments", "tails"):
            command.add_argument("--seeds", type=int, help="in place of each part's own number")
        if name == "compare":
            command.add_argument(
                "--jobs", type=int, default=1, help="runs at once, one thread each"
            )
            command.add_argument("--compiled", action="store_true", help="compile=True against JAX")
            command.add_argument("--stages", action="store_true", help="also run each stage alone")
            command.add_argument("--output", type=Path, default=Path("runs/compare"))
            command.add_argument(
                "--again", action="store_true", help="rerun only ours and the rivals picked before"
            )
    options = parser.parse_args()
    parts = SUITES[options.suite][1]
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    seeds = [*filter(None, [getattr(options, "seeds", None)])]
    if options.suite == "compare":
        flags, kind = (
            (options.compiled, options.again, options.stages),
            "compiled" * options.compiled,
        )
        with recorded("compare", kind or "eager", " ".join(sys.argv[1:])):
            compare.run(options.parts, options.output, options.jobs, *flags)
    elif options.suite == "speed":
        with recorded("speed", "all", " ".join(sys.argv[1:])):
            header("Work", "torchrisk", "Peer", "Peer / torchrisk", "Notes")
            for name in options.parts or parts:
                parts[name]()
    else:
        for name in options.parts or parts:
            command = " ".join([options.suite, name, *(f"--seeds {n}" for n in seeds)])
            with recorded(options.suite, name, command):
                parts[name](*seeds)


if __name__ == "__main__":
    main()
