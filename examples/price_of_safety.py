"""Mean cost against the allowed chance of a crash: python -m examples.price_of_safety [seconds]"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchrisk as tr
from examples.cart import scenarios, walled_cart

seconds = float(sys.argv[1]) if sys.argv[1:] else 4
torch.manual_seed(0)
cost, fresh, points = walled_cart(), scenarios(100_000), []

print(f"{'allowed':>8}{'crashes':>9}{'mean cost':>11}{'certified':>11}")
for chance in (0.05, 0.02, 0.01, 0.003, 0.001):
    limit = tr.Limit("wall", tr.VaR(1 - chance), 0, confidence=0.95)
    options = {"time_limit": seconds, "seed": 0, "compile": True, "progress": False}
    # Each run starts from the last one's controller, which breaks the new limit.
    result = tr.minimize(cost, scenarios, tr.Expectation(), limits=[limit], **options)
    with torch.no_grad():
        outputs = cost(fresh)
    crashes, mean = float((outputs["wall"] > 0).float().mean()), float(outputs["cost"].mean())
    print(f"{chance:8.1%}{crashes:9.2%}{mean:11.3f}{result.limits[0].holds!s:>11}", flush=True)
    points.append((100 * chance, 100 * crashes, mean))

allowed, measured, means = zip(*points, strict=True)
figure = Figure((6, 4), layout="constrained")
panel = figure.subplots()
panel.semilogx(allowed, means, "o-", label="allowed")
panel.semilogx(measured, means, "x", label="measured on fresh scenarios")
panel.set(xlabel="chance of a crash, %", ylabel="mean cost", title="The price of safety")
panel.set_xticks(allowed, [f"{share:g}" for share in allowed])
panel.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/price_of_safety.png")
print("Saved runs/price_of_safety.png")
