import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from scripts.benchmarks.suite.rare import PAIRS, Output, exact_difference, pair_scenarios


@pytest.mark.parametrize("name", PAIRS)
def test_the_interval_covers_and_gains_from_the_pairing(name):
    *functions, risk = PAIRS[name]
    costs, options = list(map(Output, functions)), {"n_scenarios": 500}
    found = [tr.compare(*costs, pair_scenarios, risk, seed=s, **options) for s in range(12)]
    assert sum(each.low <= exact_difference(name) <= each.high for each in found) >= 10
    first, second = (tr.evaluate(cost, pair_scenarios, risk, seed=0, **options) for cost in costs)
    assert found[0].value == pytest.approx(first.value - second.value, abs=1e-6)
    apart = math.hypot(first.high - first.low, second.high - second.low)
    assert found[0].high - found[0].low < 0.8 * apart


def test_the_mean_agrees_with_the_paired_t_test():
    p = torch.randn(4000, 2, dtype=torch.float64)
    found = tr.compare(Output(lambda p: p.sum(1)), Output(lambda p: p[:, 0]), p, tr.Expectation())
    wanted = stats.ttest_rel(p.sum(1), p[:, 0]).confidence_interval()
    assert (found.low, found.high) == pytest.approx(wanted, abs=1e-3)


def test_both_get_the_same_noise_and_the_same_draws_of_a_source_that_never_repeats():
    def noisy(shift, width):
        return Output(lambda p: (p + torch.randn(len(p)))[:, None].repeat(1, width).mean(1) + shift)

    rng = np.random.default_rng(0)
    found = tr.compare(noisy(1, 1), noisy(0, 512), lambda n: rng.normal(size=n), tr.CVaR())
    # Differences that all tie say nothing of a rare one.
    assert (found.low, found.value, found.high) == pytest.approx((-math.inf, 1, math.inf), abs=1e-5)


def test_what_has_no_interval():
    plain, broken, p = Output(torch.abs), Output(torch.sqrt), torch.randn(50)
    assert tr.compare(plain, plain, p, tr.WorstCase()) == tr.Estimate(0, -math.inf, math.inf)
    with pytest.warns(tr.TorchriskWarning, match="NaN"):
        assert tr.compare(plain, broken, p, tr.CVaR()).value == -math.inf
    never = Output(lambda p: p > 9)
    assert tr.compare(never, never, p, tr.Expectation()).high > 0.05
    with pytest.raises(tr.InputError, match="other must be"):
        tr.compare(plain, p, p, tr.CVaR())
