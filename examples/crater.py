"""The example of Alamir (2026), whose optimum is known: python -m examples.crater"""

import math

import torch

import torchrisk as tr

CENTRE = (0.0, 0.25, 0.5, 0.75, 1.25, 1.5)
BOUNDS = (-5, 5)


class Crater(torch.nn.Module):
    """A bowl with a peak at its centre, which is the higher the further p is from 1."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(10 * torch.rand(6) - 5)
        self.register_buffer("centre", torch.tensor(CENTRE))

    def forward(self, p):  # (N, 2) -> (N,)
        phi = (self.x - self.centre).square().sum()
        return phi + 50 * (p - 1).square().sum(-1) * torch.exp(-0.5 * phi)


def scenarios(n):
    return 1 + 0.35 * torch.randn(n, 2)


def _spread(risk):
    """The risk of |p - 1|^2, which is exponential with mean 0.245."""
    if isinstance(risk, tr.Expectation):
        return 0.245
    return 0.245 * (isinstance(risk, tr.CVaR) - math.log(1 - risk.alpha))


def true_risk(x, risk):
    phi = sum((float(a) - b) ** 2 for a, b in zip(x, CENTRE, strict=True))
    return phi + 50 * _spread(risk) * math.exp(-0.5 * phi)


def optimum(risk):
    return 2 * (1 + math.log(25 * _spread(risk)))


if __name__ == "__main__":
    for risk in (tr.Expectation(), tr.VaR(0.95), tr.CVaR(0.95)):
        result = tr.minimize(Crater(), scenarios, risk, bounds=BOUNDS, seed=0)
        found = true_risk(result.parameters["x"], risk)
        print(f"{risk}: true risk {found:.4f}, optimum {optimum(risk):.4f}")
