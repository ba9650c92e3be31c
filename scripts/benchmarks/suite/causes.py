"""Rare events and limits with several causes or no slope, whose chances are known exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, optimize, special, stats
from torch import distributions as D

import torchrisk as tr

from .rare import Event

Q = stats.norm.sf


def _either(*chances):
    """Of independent causes."""
    return 1 - np.prod([1 - chance for chance in chances])


def _unit(z):
    """Standard normal, from `(n, k)` such numbers."""
    return z.sum(1) / z.shape[1] ** 0.5


def _largest(*margins):
    return torch.stack(margins).amax(0)


def _normals(d):
    return lambda n: torch.randn(n, d)


def _with_uniforms(d, k=1):
    return lambda n: (torch.randn(n, d), torch.rand(n, k))


def _two_margins(d, unit):
    def output(z):
        return _largest(_unit(z[:, 1:]) - 5.2, unit * (z[:, 0] - 4.3))

    return Event(output, _normals(d), 0, _either(Q(5.2), Q(4.3)))


def _passage(steps, level):
    """The chance that a sum of standard normal steps is ever over the level."""
    width = 0.02
    places = level - width * (np.arange(int((level + 8 * steps**0.5) / width)) + 0.5)
    density, chance = stats.norm.pdf(places), Q(level)
    kernel = width * stats.norm.pdf(width * np.arange(-450, 451))
    for _ in range(steps - 1):
        chance += width * density @ Q(level - places)
        density = np.convolve(density, kernel, "same")
    return chance


def _walk(z):
    return z.cumsum(1).amax(1)


def _gusts(steps):
    """A process that forgets in about five steps, as a matrix on its noise."""
    lags = torch.arange(steps) - torch.arange(steps)[:, None]
    matrix = torch.where(lags >= 0, 0.6 * 0.8 ** lags.clamp(min=0), 0)
    matrix[0] /= 0.6
    return matrix


def _gust_passage(steps, level):
    width = 0.01
    places = level - width * (np.arange(int((level + 7) / width)) + 0.5)
    moves = width * stats.norm.pdf(places[:, None], 0.8 * places, 0.6)
    density, chance = stats.norm.pdf(places), Q(level)
    for _ in range(steps - 1):
        chance += width * density @ Q(level, 0.8 * places, 0.6)
        density = moves @ density
    return chance


_GUSTS = _gusts(100)
_SHELL = stats.chi2(100).sf(190)

REFERENCE = {
    "two margins in 20, units 20 apart": _two_margins(20, 20),
    "two margins in 50, units 1,000 apart": _two_margins(50, 1000),
    "two margins in 50, like units": _two_margins(50, 1),
    "a sum of 100, or a dropout": Event(
        lambda p: p[0].sum(1) + 1000 * (p[1][:, 0] < 1e-5),
        _with_uniforms(100),
        50,
        _either(Q(5), 1e-5),
    ),
    "a length of 100, or a dropout": Event(
        lambda p: p[0].square().sum(1) + 1000 * (p[1][:, 0] < 1e-5),
        _with_uniforms(100),
        190,
        _either(_SHELL, 1e-5),
    ),
    "two faults at once in 40": Event(
        lambda u: (u[:, 3] < 1e-3) & (u[:, 17] < 1e-3), lambda n: torch.rand(n, 40), 0, 1e-6
    ),
    "a narrow band in 10": Event(
        lambda z: (z[:, 0] > 4.5) & (z[:, 0] < 4.7), _normals(10), 0, Q(4.5) - Q(4.7)
    ),
}

SEVERAL = {
    "three sums of 20, in three units": Event(
        lambda z: _largest(
            _unit(z[:, :20]) - 5, 30 * (_unit(z[:, 20:40]) - 4.8), 1e3 * (_unit(z[:, 40:]) - 4.9)
        ),
        _normals(60),
        0,
        _either(Q(5), Q(4.8), Q(4.9)),
    ),
    "a length of 100, or a steep sum of 30": Event(
        lambda z: _largest(z[:, :100].square().sum(1) - 190, 1e3 * (_unit(z[:, 100:]) - 4.9)),
        _normals(130),
        0,
        _either(_SHELL, Q(4.9)),
    ),
    "either side of a sum of 100, true or false": Event(
        lambda z: (_unit(z) > 4.8) | (_unit(z) < -5), _normals(100), 0, Q(4.8) + Q(5)
    ),
    "any of 40 dropouts, or a sum": Event(
        lambda p: _unit(p[0]) + 20 * (p[1] < 1e-6).sum(1),
        _with_uniforms(20, 40),
        4.2,
        _either(Q(4.2), *[1e-6] * 40),
    ),
    "a walk of 100 steps, or a dropout": Event(
        lambda p: _walk(p[0]) + 1000 * (p[1][:, 0] < 2e-6),
        _with_uniforms(100),
        46,
        _either(_passage(100, 46), 2e-6),
    ),
    "two walks of 50 steps, in unlike units": Event(
        lambda z: _largest(_walk(z[:, :50]) - 34, 100 * (_walk(z[:, 50:]) - 33)),
        _normals(100),
        0,
        _either(_passage(50, 34), _passage(50, 33)),
    ),
    "a gust at any of 100 steps, or a steep sum": Event(
        lambda z: _largest((z[:, :100] @ _GUSTS).amax(1) - 5.5, 100 * (_unit(z[:, 100:]) - 4.8)),
        _normals(110),
        0,
        _either(_gust_passage(100, 5.5), Q(4.8)),
    ),
    "a load that doubles in a dropout": Event(
        lambda p: (1 + 0.1 * _unit(p[0])) * (1 + (p[1][:, 0] < 1e-4)),
        _with_uniforms(10),
        2.4,
        1e-4 * Q(2) + Q(14),
    ),
    "a count, a wait or a switch": Event(
        lambda p: _largest(p["count"] - 14.5, 0.01 * (p["wait"].sum(1) - 20), p["switch"] - 0.5),
        lambda n: {
            "count": D.Poisson(3.0).sample((n,)),
            "wait": D.Exponential(1.0).sample((n, 3)),
            "switch": D.Bernoulli(1e-6).sample((n,)),
        },
        0,
        _either(stats.poisson(3).sf(14), stats.gamma(3).sf(20), 1e-6),
    ),
    "two bands, or a sum": Event(
        lambda z: (
            _unit(z[:, 2:])
            + 20 * ((z[:, 0] - 4.6).abs() < 0.1).logical_or((z[:, 1] + 4.4).abs() < 0.05)
        ),
        _normals(30),
        4.7,
        _either(Q(4.7), Q(4.5) - Q(4.7), Q(4.35) - Q(4.45)),
    ),
    "a sum, two faults or a dropout, true or false": Event(
        lambda p: (_unit(p[0]) > 4.7) | (p[1][:, :2] < 1e-3).all(1) | (p[1][:, 2] < 2e-6),
        _with_uniforms(30, 3),
        0,
        _either(Q(4.7), 1e-6, 2e-6),
    ),
    "a sum, or a dropout in `forward`": Event(
        lambda z: _unit(z) + 20 * (torch.rand(len(z)) < 1e-5), _normals(2), 5, _either(Q(5), 1e-5)
    ),
}


def _over_a_normal(chance, low=-9, high=9, points=()):
    """The mean of a chance that depends on one standard normal number."""
    function = lambda x: stats.norm.pdf(x) * chance(x)  # noqa: E731
    return integrate.quad(function, low, high, epsabs=0, limit=200, points=points or None)[0]


def _of_two(margin, chance):
    """Failure is a negative margin of two standard normal numbers."""
    return Event(lambda z: -margin(*z.unbind(1)), _normals(2), 0, chance)


def _rp35(x):
    curve = 2 + np.exp(-0.1 * x**2) + (0.2 * x) ** 4
    return Q(min(curve, 4.5 / x)) if x > 0 else Q(curve) + Q(-4.5 / x)


def _rp77(z):
    x1, x2, x3 = 10 + 0.5 * z[:, 0], z[:, 1], 4 + z[:, 2]
    return -torch.where(x3 <= 5, x1 - x2 - x3, x3 - x2)


# Restated from otbenchmark (Baudin and others), which has them from the Black-box Reliability
# Challenge (Rózsás and Slobbe, 2019). The chances are worked out here.
OTBENCHMARK = {
    "RP22": _of_two(
        lambda x, y: 2.5 - (x + y) / 2**0.5 + 0.1 * (x - y) ** 2,
        _over_a_normal(lambda v: Q(2.5 + 0.2 * v**2)),
    ),
    "RP25": _of_two(
        lambda x, y: torch.maximum(x**2 - 8 * y + 16, 32 - 16 * x + y),
        _over_a_normal(lambda x: max(Q(2 + x**2 / 8) - Q(16 * x - 32), 0), 2, 9, (2.16, 2.4)),
    ),
    "RP28": _of_two(
        lambda x, y: (78064 + 11710 * x) * (0.0104 + 0.00156 * y) - 146.14,
        _over_a_normal(lambda x: Q((0.0104 - 146.14 / (78064 + 11710 * x)) / 0.00156), -6.666)
        + Q(6.666),
    ),
    "RP31": _of_two(
        lambda x, y: 2 - y + 256 * x**4, _over_a_normal(lambda x: Q(2 + 256 * x**4), -1, 1)
    ),
    "RP35": _of_two(
        lambda x, y: torch.minimum(2 - y + (-0.1 * x**2).exp() + (0.2 * x) ** 4, 4.5 - x * y),
        _over_a_normal(_rp35, points=(0,)),
    ),
    "RP54": Event(
        lambda p: -p.sum(1), D.Exponential(torch.ones(20)), -8.951, stats.gamma(20).cdf(8.951)
    ),
    "RP63": Event(
        lambda z: z[:, 0] + 4.5 - 0.1 * z[:, 1:].square().sum(1),
        _normals(100),
        0,
        _over_a_normal(lambda x: stats.chi2(99).cdf(45 + 10 * x)),
    ),
    "RP77": Event(
        _rp77,
        _normals(3),
        0,
        _over_a_normal(lambda x: Q((6 - x) / 1.25**0.5) if x <= 1 else Q(4 + x), points=(1,)),
    ),
    "RP89": _of_two(
        lambda x, y: torch.minimum(8 - x**2 - y, 6 - x / 5 - y),
        _over_a_normal(lambda x: Q(min(8 - x**2, 6 - x / 5))),
    ),
    "RP110": _of_two(
        lambda x, y: torch.minimum(
            torch.where(x <= 3.5, 0.85 - 0.1 * x, 4 - x),
            torch.where(y <= 2, 2.3 - y, 0.5 - 0.1 * y),
        ),
        _either(Q(4), Q(5)),
    ),
    "RP111": _of_two(
        lambda x, y: 12.5 - (x * y).abs(), 2 / np.pi * integrate.quad(special.k0, 12.5, 60)[0]
    ),
}


class Limited(NamedTuple):
    """The most x is wanted whose load is over 1 only once in a million.

    Attributes:
        load: A function of x and the scenarios.
        chance: The exact chance that it is over 1, which rises with x.
        steerable: Whether all that is random can be followed that far out.
    """

    load: Callable
    sampler: Any
    chance: Callable
    steerable: bool = True

    @property
    def optimum(self):
        return optimize.brentq(lambda x: self.chance(x) - 1e-6, 0.01, 1)


def _doubling(dropouts, rate, steerable=True):
    """A load with 10% of noise, which doubles where `dropouts(n)` is under that rate."""
    return Limited(
        lambda x, p: x * (1 + 0.1 * _unit(p[0])) * (1 + p[1]),
        lambda n: (torch.randn(n, 10), torch.as_tensor(dropouts(n) < rate).float()),
        lambda x: (1 - rate) * Q(10 / x - 10) + rate * Q(5 / x - 10),
        steerable,
    )


LIMITED = {
    "two margins in unlike units": Limited(
        lambda x, z: 1 + _largest(0.9 * x * _unit(z[:, 1:]) - 1, 100 * (x * z[:, 0] - 1)),
        _normals(20),
        lambda x: _either(Q(1 / 0.9 / x), Q(1 / x)),
    ),
    "a dropout in the sampler": _doubling(torch.rand, 1e-5),
    "a dropout in `forward`": Limited(
        lambda x, z: x * (1 + 0.1 * _unit(z)) * (1 + (torch.rand(len(z)) < 1e-5)),
        _normals(10),
        _doubling(torch.rand, 1e-5).chance,
    ),
    "a length of 100, or a dropout": Limited(
        lambda x, p: x * (p[0].square().mean(1) + (p[1][:, 0] < 1e-5)),
        _with_uniforms(100),
        lambda x: stats.chi2(100).sf(100 / x) + 1e-5 * stats.chi2(100).sf(100 / x - 100),
    ),
    "two faults at once": Limited(
        lambda x, p: x * (1 + 0.1 * _unit(p[0])) * (1 + (p[1][:, :2] < 3e-3).all(1)),
        _with_uniforms(10, 30),
        _doubling(torch.rand, 9e-6).chance,
    ),
    "a narrow band": Limited(
        lambda x, z: x * (1 + 0.1 * _unit(z[:, 1:])) * (1 + ((z[:, 0] - 4.3).abs() < 0.1)),
        _normals(10),
        _doubling(torch.rand, Q(4.2) - Q(4.4)).chance,
    ),
    "true or false": Limited(
        lambda x, z: 2.0 * (x * _unit(z) > 1), _normals(10), lambda x: Q(1 / x)
    ),
    "a float32 Gumbel": Limited(
        lambda x, p: x * p, D.Gumbel(0.0, 1.0), lambda x: stats.gumbel_r.sf(1 / x), False
    ),
    "a dropout from NumPy": _doubling(lambda n: np.random.rand(n), 1e-4, False),
}


class _Carrying(torch.nn.Module):
    def __init__(self, load):
        super().__init__()
        self.x, self.load = torch.nn.Parameter(torch.tensor(0.02)), load

    def forward(self, p):
        load = self.load(self.x, p)
        return {"cost": -self.x.expand(len(load)), "load": load}


def carry(problem, seed, **options):
    """The result of a search under that limit."""
    limit = tr.Limit("load", tr.VaR(1 - 1e-6), 1, confidence=0.95)
    options = {"bounds": (0.01, 1), "max_evaluations": 10**6, "seed": seed, **options}
    cost = _Carrying(problem.load)
    return tr.minimize(cost, problem.sampler, tr.Expectation(), limits=[limit], **options)
