"""`certify`, its margins, and limits under other conditions."""

import functools
import math
import statistics
import warnings
from statistics import NormalDist

import torch
from torch import nn

import torchrisk as tr
from examples import quadrotor

from .common import FRESH_SEED, Kept, header, row, summary
from .suite.limited import LIMITED

MEAN, NORMAL = tr.Expectation(), NormalDist()
Z, CVAR = NORMAL.inv_cdf, NORMAL.pdf(NORMAL.inv_cdf(0.9)) / 0.1


def _waits(n):
    return torch.empty(n).exponential_()


def _is_over_2(p):
    return p > 2


# The cost, its sampler, the risk, its true value and any range.
KNOWN = {
    "VaR(0.99), normal": (torch.clone, torch.randn, tr.VaR(0.99), Z(0.99), None),
    "The chance of an event": (_is_over_2, torch.randn, MEAN, NORMAL.cdf(-2), None),
    "The mean, exponential": (torch.clone, _waits, MEAN, 1, None),
    "CVaR(0.9), exponential": (torch.clone, _waits, tr.CVaR(0.9), 1 + math.log(10), None),
    "MeanCVaR(0.9, 0.5), normal": (torch.clone, torch.randn, tr.MeanCVaR(0.9, 0.5), CVAR / 2, None),
    "Entropic(0.5), normal": (torch.clone, torch.randn, tr.Entropic(0.5), 0.25, None),
    "The mean, in a range": (torch.square, torch.rand, MEAN, 1 / 3, (0, 1)),
    "CVaR(0.9), in a range": (torch.clone, torch.rand, tr.CVaR(0.9), 0.95, (0, 1)),
    "VaR(1 - 1e-6), steered": (torch.clone, torch.randn, tr.VaR(1 - 1e-6), Z(1 - 1e-6), None),
}


def false(runs=1000):
    warnings.simplefilter("ignore")
    header(f"A limit 0.01% under the true risk, {runs:,} runs", "Falsely certified")
    for name, (cost, draw, risk, true, between) in KNOWN.items():
        limits = [tr.Limit("cost", risk, 0.9999 * true, between=between)]
        most = 20_000 if "steered" in name else None
        found = (tr.certify(cost, draw, limits, n_scenarios=most, seed=s) for s in range(runs))
        row(name, f"{sum(map(bool, found)) / runs:.1%}")


class Load(nn.Module):
    """A linear load, and a network that can lower it, but is at its best already."""

    SLOPES, DEVIATIONS = torch.tensor([2.0, -1.0, 0.3]), torch.tensor([0.5, 0.5, 1.0])
    SPREAD = float((SLOPES * DEVIATIONS).norm())

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
        self.net[2].weight.data.zero_(), self.net[2].bias.data.zero_()

    @classmethod
    def draw(cls, n):
        return cls.DEVIATIONS * torch.randn(n, 3)

    def forward(self, p):
        relief = self.net(p)[:, 0]
        return {"cost": relief.square(), "load": p @ self.SLOPES - relief}


def draws(runs=200):
    """`minimize` is shown by the scenarios of its certificate alone, without those of training."""
    columns = "Certified", "Median draws", "Mean", "`minimize`'s test, without a budget"
    header("It fails a tenth as often as a limit of", *columns)
    for chance in 0.1, 0.01, 0.001:
        level = Load.SPREAD * Z(1 - chance / 10)
        limits = [tr.Limit("load", tr.VaR(1 - chance), level, confidence=0.95)]
        found = [tr.certify(Load(), Load.draw, limits, seed=seed) for seed in range(runs)]
        sizes = [_scenarios(each.message) for each in found]
        whole = tr.minimize(Load(), Load.draw, MEAN, limits=limits, seed=0, progress=False)
        figures = statistics.median(sizes), statistics.mean(sizes), _scenarios(whole.message)
        row(f"{chance:.1%}", f"{sum(map(bool, found))} of {runs}", *(f"{x:,.0f}" for x in figures))


def _scenarios(message):
    return int(message.split("certified on ")[1].split()[0].replace(",", ""))


def margins(runs=20):
    header("A linear load, under a limit on", "The error of a margin, % of its closed form")
    level = Load.SPREAD * Z(0.998)
    for risk, at_most, now in (
        (tr.VaR(0.99), level, Z(0.99)),
        (tr.CVaR(0.9), level, CVAR),
        (MEAN, 0.5, 0),
        (tr.VaR(1 - 1e-6), Load.SPREAD * Z(1 - 1e-7), Z(1 - 1e-6)),
    ):
        exact, errors = ((at_most - Load.SPREAD * now) / Load.SLOPES.abs()).tolist(), []
        for seed in range(runs):
            found = tr.certify(Load(), Load.draw, [tr.Limit("load", risk, at_most)], seed=seed)
            own = (min(each.down, each.up) for each in sorted(found.margins[0]))
            errors += [100 * abs(a / b - 1) for a, b in zip(own, exact, strict=True)]
        row(risk, summary(errors, 2))


def _flown(wind, seed):
    """Whether it was certified, its mean cost in calm air, and its highest failure rate in wind."""
    task, windy = LIMITED["quadrotor"], functools.partial(quadrotor.scenarios, wind=1.5)
    torch.manual_seed(seed)
    cost, own = task.make(), windy if wind else None
    limits = [tr.Limit(k, tr.VaR(0.99), 0, confidence=0.95, scenarios=own) for k in task.margins]
    # A row of training is two evaluations if the limits have scenarios of their own.
    options = {"max_evaluations": (1 + wind) * task.evaluations, "compile": True, "seed": seed}
    result = tr.minimize(cost, task.draw, MEAN, limits=limits, progress=False, **options)
    torch.manual_seed(FRESH_SEED)
    with torch.no_grad():
        calm, harsh = cost(task.draw(5000)), cost(windy(10_000))
    rate = max(float((harsh[k] > 0).float().mean()) for k in task.margins)
    return [all(each.holds for each in result.limits), float(calm["cost"].mean()), 100 * rate]


def wind():
    columns = "Certified", "Mean cost in calm air", "Highest failure rate in wind, %"
    header("The quadrotor's three limits are on", *columns)
    for name, own, seeds in ("1.5 times the wind", True, 10), ("The usual wind", False, 3):
        holds, *rest = zip(*(Kept("review", _flown)(own, s) for s in range(seeds)), strict=True)
        row(name, f"{sum(holds)} of {seeds}", *(summary(each, 3) for each in rest))


PARTS = {part.__name__: part for part in (false, draws, margins, wind)}
