import math

import pytest
import torch

import torchrisk as tr
from scripts.benchmarks import intervals

from .helpers import distance, plain_risk


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Expectation", "VaR", "CVaR", "MeanCVaR", "Entropic"])
@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_cover_the_truth(name, weighted):
    covered = intervals.coverage("exponential", name, 1000, repetitions=500, weighted=weighted)
    assert 0.92 <= covered <= 0.98


def test_a_users_measure_is_bootstrapped():
    class Mean(tr.RiskMeasure):
        def forward(self, costs, weights=None):
            return costs.mean(-1)

    costs = torch.randn(2000)
    own = tr.evaluate(torch.nn.Identity(), costs, Mean(), seed=0)
    assert (own.high - own.low) / 2 == pytest.approx(1.96 * costs.std().item() / 2000**0.5, rel=0.1)


def test_value_is_the_plain_risk_and_confidence_sets_the_width():
    cost, p = distance(), torch.randn(500, 2)
    narrow, broad = (tr.evaluate(cost, p, tr.CVaR(0.9), confidence=c) for c in (0.5, 0.99))
    assert narrow.value == pytest.approx(plain_risk(cost, p, tr.CVaR(0.9)))
    assert broad.low < narrow.low < narrow.value < narrow.high < broad.high


def test_what_a_sample_cannot_bound_is_left_open():
    cost = torch.nn.Identity()
    assert tr.evaluate(cost, torch.arange(9.0), tr.WorstCase()) == tr.Estimate(8, 8, math.inf)
    assert tr.evaluate(cost, torch.arange(9.0), tr.VaR(0.95)).high == math.inf
    assert tr.evaluate(cost, torch.arange(9.0), tr.CVaR(0.95)).high == math.inf


def test_a_diverged_scenario_counts_as_infinite():
    cost = distance()
    cost.function = lambda x, p: p[:, 0].sqrt()
    assert tr.evaluate(cost, torch.tensor([[1.0], [-1.0]]), tr.Expectation()).value == math.inf


def test_frozen_module_and_seeded_sampler():
    cost, law = distance().requires_grad_(False), torch.distributions.Normal(torch.zeros(2), 1)
    state = torch.get_rng_state()
    a, b, c = (tr.evaluate(cost, law, tr.Expectation(), seed=seed) for seed in (1, 1, 2))
    assert a == b != c
    assert a.low < 7 < a.high
    assert torch.equal(state, torch.get_rng_state())


def test_confidence_as_a_percentage():
    with pytest.raises(tr.InputError, match=r"confidence.*use 0\.95"):
        tr.evaluate(distance(), torch.zeros(3, 2), tr.CVaR(), confidence=95)
