"""What caution buys and what it costs, on the cart: python -m examples.demo [seconds each]"""

import sys

import torch
from matplotlib.figure import Figure

import torchrisk as tr
from examples.cart import WALL, scenarios, walled_cart

seconds = float(sys.argv[1]) if sys.argv[1:] else 4
torch.manual_seed(0)
fresh = scenarios(50_000)
goals = {
    "mean": ("Best on average", []),
    "one-in-100": ("Crash at most 1%", [tr.Limit("wall", tr.VaR(0.99), 0, confidence=0.95)]),
    "one-in-1000": ("Crash at most 0.1%", [tr.Limit("wall", tr.VaR(0.999), 0, confidence=0.95)]),
}
figure = Figure((12, 3.6), layout="constrained")
panels, means = figure.subplots(1, 3, sharey=True), []

print(f"Three controllers, trained for {seconds:g} s each, on {len(fresh):,} fresh scenarios:\n")
print(f"{'trained for':20}{'crashes':>10}{'mean cost':>12}{'CVaR(0.95) past the wall':>27}")
for panel, (name, (title, limits)) in zip(panels, goals.items(), strict=True):
    torch.manual_seed(0)
    cost = walled_cart()
    options = {"seed": 0, "compile": True, "log_dir": f"runs/demo/{name}", "progress": False}
    tr.minimize(cost, scenarios, tr.Expectation(), limits=limits, time_limit=seconds, **options)
    with torch.no_grad():
        path = cost.trajectory(fresh)
    positions = path.states[:, :, 0]
    past = positions.amax(1) - WALL
    crashes, depth = (past > 0).float().mean(), tr.CVaR(0.95)(past.relu())
    means.append(path.costs.mean())
    print(f"{title:20}{crashes:10.2%}{means[-1]:12.2f}{depth:27.3f}", flush=True)

    shown, crashed = positions[:300], past[:300] > 0
    panel.axhspan(WALL, 1, color="mistyrose")
    panel.plot(shown[~crashed].T, color="steelblue", linewidth=0.4, alpha=0.4)
    panel.plot(shown[crashed].T, color="red", linewidth=0.7, alpha=0.7)
    panel.axhline(WALL, color="black")
    price = f" ({means[-1] / means[0] - 1:+.1%})" if limits else ""
    panel.set_title(f"{title}\n{crashes:.2%} crash, mean cost {means[-1]:.2f}{price}")
    panel.set(xlabel="step", xlim=(0, 40), ylim=(-0.6, 0.6))

panels[0].set_ylabel("position of 300 fresh carts")
panels[0].text(1, WALL + 0.02, "wall")
figure.savefig("runs/demo/cart.png")
print("\nPlot: runs/demo/cart.png")
print("Runs: .venv/bin/tensorboard --logdir runs/demo")
