"""Outputs whose spread a sample hides, by ties, runaways or time order, and their exact risks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import signal, stats

import torchrisk as tr

MEAN, TAIL = tr.Expectation(), tr.CVaR(0.95)


@dataclass(frozen=True)
class Case:
    """Both outputs are functions of one standard normal `driver`, so quadrature gives their risks.

    Attributes:
        scenarios: Gives a sampler, or `n` new rows.
        driver: From scenarios to that number.
        baseline: The output that it is compared with.
    """

    scenarios: Callable
    n: int
    risk: tr.RiskMeasure
    function: Callable
    baseline: Callable = lambda z: 0.1 * z
    driver: Callable = lambda p: p
    between: tuple | None = None

    def output(self, p):
        return self.function(self.driver(p))

    def other(self, p):
        return self.baseline(self.driver(p))

    @cached_property
    def truth(self):
        return self._exact(self.function)

    @cached_property
    def other_truth(self):
        return self._exact(self.baseline)

    @cached_property
    def event(self):
        """A level that the output passes once in a hundred, and that chance."""
        return replace(self, risk=tr.VaR(0.99)).truth, 0.01

    def _exact(self, function):
        z = torch.linspace(-8, 8, 1_600_001, dtype=torch.float64)
        return float(self.risk(function(z).double(), (-z * z / 2).exp()))


def beyond(z, chance):
    return (z > stats.norm.isf(chance)).to(z.dtype)


def sampled(n, risk, function, m=1, **options):
    options.setdefault("driver", lambda p: p.sum(1) / math.sqrt(m))
    return Case(lambda: lambda k: torch.randn(k, m), n, risk, function, **options)


def fixed(n, risk, function, **options):
    return Case(lambda: torch.randn(n), n, risk, function, **options)


def as_normal(chance):
    """The standard normal number that is passed with that chance."""
    return -torch.special.ndtri(chance.clamp(1e-300, 1 - 1e-16)).float()


def of_the_largest(p):
    return as_normal(-(p.shape[1] * torch.special.log_ndtr(p.amax(1).double())).expm1())


def of_both(p):
    return as_normal(torch.special.ndtr(-p[:, :2].amin(1).double()) ** 2)


def of_the_norm(p):
    squares = p.double().square().sum(1)
    return as_normal(torch.special.gammaincc(squares.new_tensor(p.shape[1] / 2), squares / 2))


def perfect(z):
    return -500 + 400 * beyond(z, 0.01)


def capped(z):
    return z.clamp(max=1) + 300 * beyond(z, 0.002)


def two_prices(z):
    return 1 + beyond(z, 0.5) + 400 * beyond(z, 0.01)


def lumpy(z):
    return 1000 * beyond(z, 0.001)


TIES = {
    "A perfect score but for a loss of chance 1%": sampled(
        100, MEAN, perfect, baseline=lambda z: 0 * z - 499
    ),
    "No cost but for one of chance 0.1%, as data": fixed(
        1000, MEAN, lumpy, baseline=lambda z: 0 * z
    ),
    "A few small costs beside it, as data": fixed(
        1000, MEAN, lambda z: lumpy(z) + (-z - 2.6).relu(), baseline=lambda z: 0 * z
    ),
    "CVaR, of a tail that is capped but for 0.2%, as data": fixed(
        800, TAIL, capped, baseline=lambda z: z.clamp(max=1)
    ),
    "Two prices and a loss of chance 1%": sampled(100, MEAN, two_prices, baseline=lambda z: 0 * z),
    "The same, as data": fixed(100, MEAN, two_prices, baseline=lambda z: 0 * z),
}


def cliff(z):
    return 0.1 * z + 2000 * (20 * (z - 3.64)).clamp(0, 1)


RUNAWAYS = {
    "CVaR, of a cliff of chance 1e-4": sampled(10_000, TAIL, cliff),
    "The same, along the sum of 100 numbers": sampled(10_000, TAIL, cliff, 100),
    "The same, in the largest of 30": sampled(10_000, TAIL, cliff, 30, driver=of_the_largest),
    "The same, in the norm of 50": sampled(10_000, TAIL, cliff, 50, driver=of_the_norm),
    "The same, where two of 10 are both high": sampled(10_000, TAIL, cliff, 10, driver=of_both),
    "A mean, with a gain of chance 3e-4, 300 numbers": sampled(
        1000, MEAN, lambda z: z - 3000 * beyond(z, 3e-4), 300
    ),
    "A mean, with a loss in a band": sampled(
        2000, MEAN, lambda z: z + 1000 * ((z > 3.3) & (z < 3.6))
    ),
    "The same, along the sum of 10 numbers": sampled(
        2000, MEAN, lambda z: z + 1000 * ((z > 3.3) & (z < 3.8)), 10
    ),
    "MeanCVaR, of growth by e^(8z) up to 1e6": sampled(
        2000, tr.MeanCVaR(), lambda z: z + (8 * (z - 3)).exp().clamp(max=1e6), 2
    ),
    "Entropic, with a step of 20 at 1e-4": sampled(
        2000, tr.Entropic(0.5), lambda z: z + 20 * beyond(z, 1e-4)
    ),
}


def normals(*shape):
    return torch.randn(shape, dtype=torch.float64).numpy()


def autoregressive(n, correlation, columns=1):
    shocks = normals(n // columns + 1, columns)
    scale, start = math.sqrt(1 - correlation**2), correlation * shocks[:1]
    return signal.lfilter([scale], [1, -correlation], shocks[1:], axis=0, zi=start)[0].ravel()


def windows(n, length):
    return np.convolve(normals(n + length - 1), np.ones(length), "valid") / math.sqrt(length)


def volatile(n):
    """Uncorrelated, with calm and wild spells."""
    return np.abs(autoregressive(n, 0.97)) * np.sign(normals(n))


def series(n, risk, rows):
    def scenarios():
        return torch.from_numpy(rows(n)).float()

    return Case(scenarios, n, risk, lambda z: z, baseline=lambda z: 0.5 * z)


SERIES = {
    "CVaR, correlation 0.95": series(5000, TAIL, lambda n: autoregressive(n, 0.95)),
    "VaR, the same": series(5000, tr.VaR(0.95), lambda n: autoregressive(n, 0.95)),
    "A mean, correlation 0.99": series(2000, MEAN, lambda n: autoregressive(n, 0.99)),
    "A mean, correlation 0.2": series(300, MEAN, lambda n: autoregressive(n, 0.2)),
    "Entropic, windows of 20 that overlap": series(
        3000, tr.Entropic(0.5), lambda n: windows(n, 20)
    ),
    "A mean, a slow drift under noise": series(
        5000, MEAN, lambda n: 0.3 * autoregressive(n, 0.99) + math.sqrt(0.91) * normals(n)
    ),
    "MeanCVaR, eight series in turn": series(
        4000, tr.MeanCVaR(), lambda n: autoregressive(n, 0.9, 8)
    ),
    "CVaR, calm and wild spells": series(5000, TAIL, volatile),
}
BOUNDED = {
    "A mean, of a loss of chance 1%": fixed(
        100, MEAN, perfect, baseline=lambda z: 0 * z - 499, between=(-500, 0)
    ),
    "CVaR, of a cost of chance 0.1%": fixed(
        1000, TAIL, lumpy, baseline=lambda z: 0 * z, between=(0, 1000)
    ),
    "CVaR, of a uniform cost": fixed(
        2000, TAIL, torch.special.ndtr, baseline=lambda z: 0 * z, between=(0, 1)
    ),
}
