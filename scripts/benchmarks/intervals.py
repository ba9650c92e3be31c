"""How often 95% intervals hold a risk that is known exactly."""

import functools
import math
import statistics
import warnings
from statistics import NormalDist

import torch

import torchrisk as tr

from .common import RISKS, header, row
from .suite.hidden import BOUNDED, RUNAWAYS, SERIES, TIES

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


class Output(torch.nn.Module):
    """Its variable is at its best from the start, so a search only has to measure it."""

    def __init__(self, function):
        super().__init__()
        self.x, self.function = torch.nn.Parameter(torch.zeros(())), function

    def forward(self, p):
        output = self.function(p)
        return {"cost": output + self.x**2, "load": output}


def evaluated(case, seed):
    options = {"n_scenarios": case.n, "between": case.between, "seed": seed}
    return tr.evaluate(Output(case.output), case.scenarios(), case.risk, **options), case.truth


def compared(case, seed):
    pair, options = map(Output, (case.output, case.other)), {"between": case.between, "seed": seed}
    found = tr.compare(*pair, case.scenarios(), case.risk, n_scenarios=case.n, **options)
    return found, case.truth - case.other_truth


def chance(case, seed):
    level, true = case.event
    return tr.probability(Output(case.output), case.scenarios(), above=level, seed=seed), true


def searched(case, seed, limits=()):
    options = {"validation": case.scenarios(), "n_scenarios": case.n, "limits": limits}
    source, cost = case.scenarios(), Output(case.output)
    few = source(100) if callable(source) else source[:100]
    return tr.minimize(cost, few, case.risk, method=tr.Descent(1), seed=seed, **options)


def validated(case, seed):
    if case.between is None:
        return searched(case, seed).validation, case.truth
    limit = tr.Limit("load", case.risk, case.between[1], between=case.between)
    return searched(case, seed, [limit]).limits[0].estimate, case.truth


def certified(case, seed):
    """A certificate claims only its upper bound. The limit is loose, so that it is tested."""
    limit = tr.Limit("load", case.risk, 1e30, confidence=0.95, between=case.between)
    found = searched(case, seed, [limit]).limits[0].estimate
    return tr.Estimate(found.value, -math.inf, found.high), case.truth


CALLS = {
    "`evaluate`": evaluated,
    "`compare`": compared,
    "`probability`": chance,
    "`result.validation`": validated,
    "Certificate": certified,
}


def held(call, case, runs):
    """The shares of the intervals that hold the truth, and that have a finite upper side."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TorchriskWarning)
        for seed in range(runs):
            torch.manual_seed(10**6 + seed)
            found.append(call(case, seed))
    covered = statistics.fmean(each.low <= true <= each.high for each, true in found)
    return covered, statistics.fmean(each.high < math.inf for each, _ in found)


def hard(title, cases, runs=200):
    calls = {k: call for k, call in CALLS.items() if call is not chance or cases is SERIES}
    header(title, "N", *calls)
    for name, case in cases.items():
        cells = ["{:.1%} ({:.0%})".format(*held(call, case, runs)) for call in calls.values()]
        row(name, f"{case.n:,}", *cells)


PARTS = {
    "coverage": run,
    "ties": functools.partial(hard, "Ties", TIES),
    "runaways": functools.partial(hard, "Runaways", RUNAWAYS),
    "series": functools.partial(hard, "Time series", SERIES),
    "between": functools.partial(hard, "With `between`", BOUNDED),
}
