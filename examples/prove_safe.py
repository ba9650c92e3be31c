"""Train a cart that crashes once in a million: python -m examples.prove_safe [seconds]

It is compared with a controller that was trained under a penalty, and its worst cases are plotted.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchrisk as tr
from examples import cart


def main(seconds):
    torch.manual_seed(0)
    options = {"compile": True, "seed": 0}
    penalised, baseline, safe = cart.cart(), cart.walled_cart(), cart.walled_cart()
    tr.minimize(penalised, cart.scenarios, tr.Expectation(), time_limit=seconds / 4, **options)
    baseline.load_state_dict(penalised.state_dict())

    limit = tr.Limit("wall", tr.VaR(1 - 1e-6), 0, confidence=0.95)
    given = {"limits": [limit], "time_limit": seconds, "log_dir": "runs/prove_safe"}
    print(tr.minimize(safe, cart.scenarios, tr.Expectation(), **given, **options))

    options["seed"] = 1
    _, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for plot, name, cost in zip(axes, ("penalty", "limit"), (baseline, safe), strict=True):
        crashes = tr.probability(cost, cart.scenarios, output="wall", above=0, **options)
        print(f"Chance of a crash under the {name}:", crashes)
        worst, _ = tr.worst_cases(
            cost, cart.scenarios, output="wall", n_scenarios=50_000, **options
        )
        with torch.no_grad():
            usual, bad = (cost.trajectory(p).states[..., 0] for p in (cart.scenarios(1000), worst))
        plot.fill_between(range(usual.shape[1]), *usual.quantile(torch.tensor([0.05, 0.95]), 0))
        plot.plot(bad.T, color="tab:red", linewidth=1)
        plot.axhline(cart.WALL, color="black")
        plot.set(title=f"Under a {name}: crashes {crashes.value:.1e}", xlabel="step")
    axes[0].set_ylabel("position: 90% of scenarios,\nand the worst 10 of 50,000")
    print("Its price:", tr.compare(safe, baseline, cart.scenarios, tr.Expectation(), **options))
    Path("runs").mkdir(exist_ok=True)
    plt.savefig("runs/prove_safe.png", dpi=90)
    print("Saved runs/prove_safe.png")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 40)
