"""Train the cart three ways and compare the tails: python -m examples.demo [seconds each]"""

import sys

import torch
from matplotlib.figure import Figure

import torchrisk as tr
from examples.cart import WALL, cart, scenarios

seconds = float(sys.argv[1]) if sys.argv[1:] else 3
torch.manual_seed(0)
training, fresh = scenarios(8192), scenarios(20_000)
goals = {
    "nominal": (torch.tensor([[1.0, 0.0, -1.0, 0.0]]), tr.Expectation()),
    "mean": (training, tr.Expectation()),
    "cvar": (training, tr.CVaR(0.95)),
}
figure = Figure((13, 3.4), layout="constrained")
*panels, tails = figure.subplots(1, 4)

print(
    f"Three controllers, trained for at most {seconds:g} s each, on {len(fresh):,} fresh scenarios:"
)
print(f"\n{'trained for':12}{'mean':>10}{'VaR(0.95)':>12}{'CVaR(0.95)':>12}")
for i, (name, (data, risk)) in enumerate(goals.items()):
    torch.manual_seed(0)
    cost = cart()
    tr.minimize(
        cost,
        data,
        risk,
        time_limit=seconds,
        seed=0,
        compile=True,
        log_dir=f"runs/demo/{name}",
        progress=False,
    )
    with torch.no_grad():
        path = cost.trajectory(fresh)
    mean, var, cvar = (measure(path.costs) for measure in (tr.Expectation(), tr.VaR(), tr.CVaR()))
    print(f"{name:12}{mean:10.2f}{var:12.2f}{cvar:12.2f}", flush=True)

    positions, worst = path.states[:, :, 0], path.costs.topk(1000).indices[::25]
    panels[i].plot(positions[:60].T, color="lightgrey", linewidth=0.6)
    panels[i].plot(positions[worst].T, color=f"C{i}", linewidth=0.6)
    panels[i].axhline(WALL, color="red", label="wall")
    panels[i].set(title=f"Trained for: {name}", xlabel="step", ylim=(-1.6, 0.8))
    beyond = torch.arange(len(fresh), 0, -1) / len(fresh)
    tails.loglog(path.costs.sort().values, beyond, label=name)

panels[0].set_ylabel("position (coloured: the worst 5%)")
panels[0].legend(loc="lower right")
tails.set(
    title="Cost tails",
    xlabel="cost",
    ylabel="share of scenarios above",
    xlim=(5, 100),
    ylim=(5e-4, 1),
)
tails.legend()
figure.savefig("runs/demo/cart.png")
print("\nPlot: runs/demo/cart.png")
print("Runs: .venv/bin/tensorboard --logdir runs/demo")
