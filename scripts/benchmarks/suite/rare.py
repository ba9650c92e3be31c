"""Rare events whose chances are known exactly."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import special, stats
from torch import distributions as D

import torchrisk as tr


class Output(torch.nn.Module):
    """A cost that has no parameters."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, p):
        return self.function(p)


class Event(NamedTuple):
    """An `output` of a sampler's scenarios is `above` a level, with that `chance`.

    Attributes:
        law, formula: The same for OpenTURNS: each input's law, and the output of x0, x1 and so on.
    """

    output: Callable
    sampler: Any
    above: float
    chance: float
    law: list[tuple] | None = None
    formula: str = ""


def _normals(d):
    return D.Normal(torch.zeros(d), 1)


def _terms(pattern, d, joint="+"):
    return joint.join(pattern.format(f"x{i}") for i in range(d))


def _sum_of_normals(d):
    level = 5 * d**0.5
    law = [("Normal",)] * d
    return Event(lambda p: p.sum(1), _normals(d), level, stats.norm.sf(5), law, _terms("{}", d))


EVENTS = {
    "a sum of 10 normals": _sum_of_normals(10),
    "two regions": Event(
        lambda p: p["z"].abs(),
        lambda n: {"z": torch.randn(n), "idle": torch.rand(n)},
        5,
        2 * stats.norm.sf(5),
        [("Normal",), ("Uniform",)],
        "abs(x0)",
    ),
    "5 waits": Event(
        lambda p: p.sum(1),
        D.Exponential(torch.ones(5)),
        25,
        stats.gamma(5).sf(25),
        [("Exponential",)] * 5,
        _terms("{}", 5),
    ),
    "a sum of 200 normals": _sum_of_normals(200),
    "the length of 100 normals": Event(
        lambda p: p.square().sum(1),
        _normals(100),
        190,
        stats.chi2(100).sf(190),
        [("Normal",)] * 100,
        _terms("{}^2", 100),
    ),
    "the largest of 20 normals": Event(
        lambda p: p.amax(1),
        _normals(20),
        5.7,
        -math.expm1(20 * special.log_ndtr(5.7)),
        [("Normal",)] * 20,
        f"max({_terms('{}', 20, ',')})",
    ),
    "a corner of 6 uniforms": Event(
        lambda p: p.sum(1),
        lambda n: torch.rand(n, 6),
        5.8,
        0.2**6 / math.factorial(6),
        [("Uniform", 0, 1)] * 6,
        _terms("{}", 6),
    ),
}


def pair_scenarios(n):
    return torch.randn(n, 2)


def _first(p):
    return p[:, 0]


def _tilted(p):
    """Normal, with a mean of 0.1 and a deviation of 1.25."""
    return 0.1 + 1.2 * p[:, 0] + 0.35 * p[:, 1]


# Two costs of those scenarios, and a risk.
PAIRS = {
    "mean": (_tilted, _first, tr.Expectation()),
    "CVaR": (_tilted, _first, tr.CVaR(0.9)),
    "VaR": (_tilted, _first, tr.VaR(0.9)),
    "entropic": (_tilted, _first, tr.Entropic(0.5)),
    "CVaR, log-normal": (
        lambda p: (_tilted(p) / 2).exp(),
        lambda p: (_first(p) / 2).exp(),
        tr.CVaR(0.9),
    ),
    "events": (lambda p: _tilted(p) > 1, lambda p: _first(p) > 1, tr.Expectation()),
}


def exact_difference(name):
    z = stats.norm.ppf(0.9)
    risk = {
        "mean": lambda m, s: m,
        "CVaR": lambda m, s: m + s * stats.norm.pdf(z) / 0.1,
        "VaR": lambda m, s: m + s * z,
        "entropic": lambda m, s: m + s**2 / 4,
        "CVaR, log-normal": lambda m, s: (
            math.exp(m / 2 + s**2 / 8) * stats.norm.sf(z - s / 2) / 0.1
        ),
        "events": lambda m, s: stats.norm.sf(1, m, s),
    }[name]
    return risk(0.1, 1.25) - risk(0, 1)
