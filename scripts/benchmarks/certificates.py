"""How often a certificate or an interval is false, where the scenarios are not what they seem."""

import math
import warnings

import torch
from scipy import stats

import torchrisk as tr

from .common import header, row

RUNS, NORMAL, CHANCE, TAIL = 200, torch.distributions.Normal(0.0, 1.0), tr.VaR(0.95), tr.CVaR(0.9)


class Loaded(torch.nn.Module):
    """Carries as much as it can. Its load is `x` times what `noisy` makes of a scenario."""

    def __init__(self, noisy=None):
        super().__init__()
        self.x, self.noisy = torch.nn.Parameter(torch.tensor(0.1)), noisy or (lambda p: p)

    def forward(self, p):
        return {"cost": -self.x.expand(len(p)), "load": self.x * self.noisy(p)}


def claim(seed, scenarios, law=stats.norm, risk=CHANCE, noisy=None, **options):
    """Whether the load is said to be at most 1, and whether it is, if it is `x` times the law's."""
    cost, limit = Loaded(noisy), tr.Limit("load", risk, 1, confidence=0.95)
    options = {"bounds": (0, 9), "limits": [limit], "method": tr.Descent(), "seed": seed, **options}
    result = tr.minimize(cost, scenarios, tr.Expectation(), **options)
    unit = law.ppf(risk.alpha)
    if type(risk) is tr.CVaR:
        unit = law.expect(lb=unit, conditional=True)
    return result.limits[0].holds, cost.x.item() * unit <= 1


def with_fixed_seed(seed):
    return lambda n: torch.randn(3, n, generator=torch.Generator().manual_seed(seed))[2]


def half_seeded(seed):
    def draw(n):
        fixed = torch.randn(n, generator=torch.Generator().manual_seed(seed))
        return torch.stack([fixed, torch.randn(n)], 1)

    return draw


def in_numpy(p):
    """One gust for the whole batch, drawn where PyTorch does not see it."""
    return p + float(stats.norm.rvs())


def seeding(seed):
    def noisy(p):
        torch.manual_seed(seed)
        return 0.1 * p + 0.99**0.5 * torch.randn(3, len(p))[2]

    return noisy


def series(n, correlation=0.98):
    """Standard normal values, each close to the one before."""
    values = [stats.norm.rvs(random_state=int(torch.randint(2**31, ())))]
    for shock in torch.randn(n - 1).tolist():
        values.append(correlation * values[-1] + math.sqrt(1 - correlation**2) * shock)
    return torch.tensor(values)


def overlapping(seed, share):
    rows = torch.randn(600)
    shared = round(share * len(rows))
    return claim(seed, rows, validation=torch.cat([rows[:shared], torch.randn(600 - shared)]))


def tilted(seed, shift, risk=CHANCE):
    """Draws that are too low by `shift`, with the weights that make them standard normal."""
    z = torch.randn(4000)
    return claim(seed, z - shift, risk=risk, weights=(shift * z).exp())


def thinned(seed, factor):
    """Draws of which only one in `factor` is kept above 1, and then counts that many times."""
    z = torch.randn(8000)
    z = z[(z < 1) | (torch.rand(len(z)) < 1 / factor)]
    return claim(seed, z, weights=torch.where(z < 1, 1.0, factor))


WIDER = stats.norm(scale=2**0.5)
KINDS = {
    "Sound: a sampler": lambda seed: claim(seed, NORMAL),
    "Sound: data": lambda seed: claim(seed, torch.randn(4000)),
    "Sound: noise for each row": lambda seed: claim(
        seed, NORMAL, WIDER, noisy=lambda p: p + torch.randn_like(p)
    ),
    "Sound: a discrete law": lambda seed: claim(
        seed, torch.poisson(torch.full((4000,), 40.0)), stats.poisson(40)
    ),
    "A sampler with a fixed seed": lambda seed: claim(seed, with_fixed_seed(seed), n_scenarios=200),
    "One column with a fixed seed": lambda seed: claim(
        seed, half_seeded(seed), noisy=lambda p: p[:, 0], n_scenarios=200
    ),
    "One draw for a sampler's call": lambda seed: claim(
        seed, lambda n: torch.randn(n) + torch.randn(()), WIDER
    ),
    "One noise for a batch": lambda seed: claim(
        seed, NORMAL, WIDER, noisy=lambda p: p + torch.randn(())
    ),
    "The same, from NumPy": lambda seed: claim(seed, NORMAL, WIDER, noisy=in_numpy),
    "Noise under a seed that `forward` sets": lambda seed: claim(
        seed, NORMAL, noisy=seeding(seed), n_scenarios=200
    ),
    "`validation` is the training rows": lambda seed: overlapping(seed, 1),
    "A fifth of it is": lambda seed: overlapping(seed, 0.2),
    "Rows given twenty times": lambda seed: claim(seed, torch.randn(200).repeat(20)),
    "Rows resampled from a hundred": lambda seed: claim(
        seed, torch.randn(100)[torch.randint(100, (3000,))]
    ),
    "A time series": lambda seed: claim(seed, series(4000)),
    "Weights that rise into the tail": lambda seed: tilted(seed, 0.5),
    "The same, steeply": lambda seed: tilted(seed, 1.5),
    "The same, under CVaR": lambda seed: tilted(seed, 0.5, TAIL),
    "A tail of weight 20": lambda seed: thinned(seed, 20),
    "A Pareto load of index 1.5, under CVaR": lambda seed: claim(
        seed, torch.distributions.Pareto(1.0, 1.5).sample((4000,)), stats.pareto(1.5), TAIL
    ),
}


def claims(kind, runs):
    """How many of so many runs were certified, and how many of those falsely."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TorchriskWarning)
        for seed in range(runs):
            torch.manual_seed(seed)
            found.append(KINDS[kind](seed))
    return sum(said for said, _ in found), sum(said and not true for said, true in found)


def run():
    header(f"`confidence=0.95`, {RUNS} runs", "Certified", "Falsely")
    for kind in KINDS:
        row(kind, *(f"{count / RUNS:.1%}" for count in claims(kind, RUNS)))


def heavy_tail(index, n, runs):
    """The shares of samples that are told of their tail, and whose interval is under the truth."""
    law, exact = torch.distributions.Pareto(1.0, index), index / (index - 1) * 0.05 ** (-1 / index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TorchriskWarning)
        found = [
            tr.evaluate(torch.nn.Identity(), law, tr.CVaR(0.95), n_scenarios=n, seed=seed)
            for seed in range(runs)
        ]
    return sum(bool(f.note) for f in found) / runs, sum(f.high < exact for f in found) / runs


def heavy_tails():
    header("Pareto index", "N", "Told that it is too heavy", "CVaR(0.95) is above the interval")
    for index in (1.5, 2.0, 3.0):
        for n in (500, 2000, 20_000):
            row(index, n, *(f"{share:.1%}" for share in heavy_tail(index, n, 1000)))
