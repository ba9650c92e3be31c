"""Recover a tumbling quadrotor, whatever its load: python -m examples.quadrotor [seconds each]"""

import sys

import torch
from matplotlib.figure import Figure
from torch import nn

import torchrisk as tr

STEPS, DT = 100, 0.03


def scenarios(n):
    """Rows of mass, inertia, four rotor gains, wind, position, velocity, spin and tilt."""
    r = 2 * torch.rand(n, 21) - 1
    centre = torch.tensor([1.0] * 6 + [0.0] * 15)
    return centre + r * torch.tensor(
        [0.25, 0.3, *[0.1] * 4, *[1] * 3, *[1.5] * 3, *[1] * 3, *[2] * 3, *[0.4] * 3]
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

    def flight(self, p):
        """Yields the position and the cost of each step."""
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
            yield x, soft(x) + 0.1 * soft(v) + 0.05 * soft(spin) + 0.05 * u.square().sum(1)

    def forward(self, p):
        return sum(cost for _, cost in self.flight(p))


def main(seconds):
    """Train for the mean and for the tail, and plot both where the first does worst."""
    torch.manual_seed(1)
    fresh, paths, costs = scenarios(5000), {}, {}
    for name, risk in ("the mean", tr.Expectation()), ("CVaR(0.99)", tr.CVaR(0.99)):
        torch.manual_seed(0)
        cost, options = Quadrotor(), {"seed": 0, "compile": True, "log_dir": "runs/quadrotor"}
        tr.minimize(cost, scenarios, risk, time_limit=seconds, **options)
        with torch.no_grad():
            places, steps = map(torch.stack, zip(*cost.flight(fresh), strict=True))
        paths[name], costs[name] = places.norm(dim=2), steps.sum(0)
        mean, tail = costs[name].mean(), tr.CVaR(0.99)(costs[name])
        print(f"Trained for {name}: mean {mean:.1f}, CVaR(0.99) {tail:.1f}")

    worst, times = costs["the mean"].topk(15).indices, DT * torch.arange(1, STEPS + 1)
    figure = Figure((9, 3.4), layout="constrained")
    for panel, name in zip(figure.subplots(1, 2, sharey=True), paths, strict=True):
        low, high = paths[name].quantile(torch.tensor([0.05, 0.95]), 1)
        panel.fill_between(times, low, high, color="lightsteelblue", label="nine flights in ten")
        lines = panel.plot(times, paths[name][:, worst], color="firebrick", linewidth=0.8)
        lines[0].set_label("where the mean's does worst")
        figures = f"mean {costs[name].mean():.1f}, those 15 flights {costs[name][worst].mean():.0f}"
        panel.set(title=f"Trained for {name}\n{figures}", xlabel="seconds")
    figure.axes[0].set_ylabel("metres from the target")
    figure.axes[1].legend()
    figure.savefig("runs/quadrotor.png")
    print("Saved runs/quadrotor.png")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 45)
