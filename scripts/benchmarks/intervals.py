"""How often `evaluate`'s 95% intervals hold a risk that is known exactly."""

import math
from statistics import NormalDist

import torch

import torchrisk as tr

from .common import RISKS, header, row

MEASURES = {
    type(risk).__name__: risk for risk in (*RISKS.values(), tr.MeanCVaR(), tr.Entropic(0.25))
}
Z, NORMAL = NormalDist().inv_cdf(0.95), NormalDist()
# The quantile function, then the mean, VaR(0.95), CVaR(0.95) and Entropic(0.25), if finite.
LAWS = {
    "normal": (torch.special.ndtri, 0, Z, NORMAL.pdf(Z) / 0.05, 0.125),
    "uniform": (lambda u: u, 0.5, 0.95, 0.975, 4 * math.log(4 * math.expm1(0.25))),
    "exponential": (
        lambda u: -torch.log1p(-u),
        1,
        math.log(20),
        1 + math.log(20),
        -4 * math.log(0.75),
    ),
    "lognormal": (
        lambda u: torch.special.ndtri(u).exp(),
        math.e**0.5,
        math.e**Z,
        math.e**0.5 * NORMAL.cdf(1 - Z) / 0.05,
        None,
    ),
}


def truth(law, measure):
    _, mean, var, cvar, entropic = LAWS[law]
    return dict(zip(MEASURES, (mean, var, cvar, (mean + cvar) / 2, entropic), strict=True))[measure]


def coverage(law, measure, n, repetitions, weighted=False):
    """If `weighted`, high costs are drawn too often, and the weights undo that."""
    generator, hits = torch.Generator().manual_seed(0), 0
    for _ in range(repetitions):
        u, weights = torch.rand(n, generator=generator, dtype=torch.float64), None
        if weighted:
            u = (0.25 + 2 * u).sqrt() - 0.5
            weights = 1 / (u + 0.5)
        found = tr.evaluate(
            torch.nn.Identity(), LAWS[law][0](u), MEASURES[measure], weights=weights
        )
        hits += found.low <= truth(law, measure) <= found.high
    return hits / repetitions


def run():
    header("Law", "N", *MEASURES)
    for law in LAWS:
        for n in (200, 1000, 10_000):
            known = [m for m in MEASURES if truth(law, m) is not None]
            cells = [f"{coverage(law, m, n, 1000):.1%}" for m in known]
            row(law, n, *cells, *["infinite"] * (len(MEASURES) - len(known)))
