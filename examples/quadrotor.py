"""Recover a tumbling quadrotor within three limits: python -m examples.quadrotor [seconds each]"""

import sys

import torch
from matplotlib.figure import Figure
from torch import nn

import torchrisk as tr

STEPS, DT = 100, 0.03
# Metres under the target, radians a second, and metres a second. 1% of flights may pass each.
MOST = {"floor": 1.7, "spin": 4.0, "speed": 2.5}
LIMITS = [tr.Limit(name, tr.VaR(0.99), most, confidence=0.95) for name, most in MOST.items()]


def scenarios(n, wind=1.0):
    """Rows of mass, inertia, four rotor gains, wind, position, velocity, spin and tilt."""
    r = 2 * torch.rand(n, 21) - 1
    centre = torch.tensor([1.0] * 6 + [0.0] * 15)
    return centre + r * torch.tensor(
        [0.25, 0.3, *[0.1] * 4, *[wind] * 3, *[1.5] * 3, *[1] * 3, *[2] * 3, *[0.4] * 3]
    )


def soft(vectors):
    """The lengths `(N,)` of `(N, k)` vectors, rounded off near zero."""
    return (0.01 + vectors.square().sum(1)).sqrt() - 0.1


class Quadrotor(nn.Module):
    def __init__(self):
        super().__init__()
        self.policy = nn.Sequential(
            *(nn.Linear(13, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()),
            *(nn.Linear(64, 4), nn.Tanh()),
        )

    def steps(self, p):
        """Yields each step's cost, and the position, velocity and spin after it."""
        mass, inertia, gains, wind, x, v, spin, tilt = p.split([1, 1, 4, 3, 3, 3, 3, 3], 1)
        q, rotors = torch.cat([torch.ones_like(mass), tilt], 1), torch.ones_like(gains)
        pull = wind - p.new_tensor([0, 0, 9.81])
        for _ in range(STEPS):
            q = q / q.norm(dim=1, keepdim=True)
            u = self.policy(torch.cat([x, v / 2, q, spin / 5], 1))
            rotors = rotors + 0.5 * (1 + u - rotors)
            (a, b, c, d), (f1, f2, f3, f4) = q.unbind(1), (gains * rotors).unbind(1)
            up = torch.stack([2 * (b * d + a * c), 2 * (c * d - a * b), 1 - 2 * (b * b + c * c)], 1)
            v = v + DT * (2.4525 * (f1 + f2 + f3 + f4)[:, None] / mass * up + pull - 0.3 * v)
            x = x + DT * v
            torque = torch.stack([30 * (f2 - f4), 30 * (f3 - f1), 4 * (f1 - f2 + f3 - f4)], 1)
            spin = spin + DT * (torque / inertia - 0.5 * spin)
            i, j, k = spin.unbind(1)
            turn = (
                -b * i - c * j - d * k,
                a * i + c * k - d * j,
                a * j + d * i - b * k,
                a * k + b * j - c * i,
            )
            q = q + DT / 2 * torch.stack(turn, 1)
            yield soft(x) + 0.1 * soft(v) + 0.05 * soft(spin) + 0.05 * u.square().sum(1), x, v, spin

    def forward(self, p):
        return sum(cost for cost, *_ in self.steps(p))


class Watched(Quadrotor):
    """It also returns the highest value in each flight of what is limited."""

    def watched(self, p):
        """Yields each step's cost, and those values `(N, 3)`."""
        for cost, x, v, spin in self.steps(p):
            yield cost, torch.stack([-x[:, 2], soft(spin), soft(v)], 1)

    def forward(self, p):
        total, highest = 0, p.new_full((len(p), len(MOST)), -torch.inf)
        for cost, values in self.watched(p):
            total, highest = total + cost, highest.maximum(values)
        return {"cost": total, **dict(zip(MOST, highest.unbind(1), strict=True))}


def main(seconds):
    """Train without the limits and with them, and plot the same new flights of both."""
    torch.manual_seed(1)
    fresh, times = scenarios(5000), DT * torch.arange(1, STEPS + 1)
    figure = Figure((10, 5.4), layout="constrained")
    panels = figure.subplots(2, len(MOST), sharex=True, sharey="col")
    for row, title, limits in zip(panels, ("No limits", "Limited"), ([], LIMITS), strict=True):
        torch.manual_seed(0)
        cost, options = Watched(), {"seed": 0, "compile": True, "log_dir": "runs/quadrotor"}
        mean = tr.Expectation()
        result = tr.minimize(cost, scenarios, mean, limits=limits, time_limit=seconds, **options)
        print(f"{title}: {result.message}")
        with torch.no_grad():
            costs, values = map(torch.stack, zip(*cost.watched(fresh), strict=True))
        row[0].set_ylabel(f"{title}: mean cost {costs.sum(0).mean():.1f}")
        for panel, (name, most), own in zip(row, MOST.items(), values.unbind(2), strict=True):
            over = own.amax(0) > most
            for chosen, colour in (~over, "lightsteelblue"), (over, "firebrick"):
                panel.plot(times, own[:, :500][:, chosen[:500]], color=colour, linewidth=0.4)
            panel.axhline(most, color="black", linestyle="--", linewidth=1)
            panel.set_title(f"{name}: {over.float().mean():.1%} of flights are over", size="medium")
    figure.supxlabel("seconds", size="medium")
    figure.savefig("runs/quadrotor.png")
    print("Saved runs/quadrotor.png")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60)
