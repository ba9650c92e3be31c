"""Intervals on samples that hide their spread, and on those that do not."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from scripts.benchmarks import intervals
from scripts.benchmarks.intervals import Output
from scripts.benchmarks.suite import hidden
from torchrisk._risk.bounds import bounded
from torchrisk._risk.intervals import estimate
from torchrisk._risk.serial import design_effect

from .helpers import Cost, distance

MEAN, TAIL, SAME = tr.Expectation(), tr.CVaR(0.95), torch.nn.Identity()
QUICK = {"method": tr.Descent(), "seed": 0}
HARD = {**hidden.TIES, **hidden.RUNAWAYS, **hidden.SERIES, **hidden.BOUNDED}


@pytest.mark.parametrize("call", ["`evaluate`", "`compare`", "`result.validation`", "Certificate"])
@pytest.mark.parametrize(
    "name", ["The same, as data", "A mean, with a loss in a band", "A mean, correlation 0.99"]
)
def test_every_call_has_the_same_checks(name, call):
    assert intervals.held(intervals.CALLS[call], HARD[name], 3)[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_inputs_are_covered(name):
    assert intervals.held(intervals.evaluated, HARD[name], 6)[0] >= 5 / 6


def test_ties_leave_the_sides_open_that_they_hide():
    flat = tr.evaluate(SAME, torch.zeros(100), MEAN)
    assert (flat.low, flat.high) == (-math.inf, math.inf) and "between" in flat.note
    capped = tr.evaluate(SAME, torch.randn(1000).clamp(max=1), TAIL)
    assert (capped.low, capped.high) == (1, math.inf)
    assert tr.evaluate(SAME, torch.full((100,), -500.0), tr.VaR(0.9)) == tr.Estimate(*[-500] * 3)
    dice = tr.evaluate(SAME, torch.randint(1, 7, (400,)).float(), MEAN)
    assert dice.note == "" and dice.high - dice.low == pytest.approx(3.92 * 1.708 / 20, rel=0.1)


def test_only_twins_are_known_to_be_equal():
    cost, p = distance(), torch.randn(100, 2)
    for risk in MEAN, TAIL, tr.VaR(0.9):
        assert tr.compare(cost, copy.deepcopy(cost), p, risk) == tr.Estimate(0, 0, 0)
    other = Cost(cost.x.data, lambda x, p: cost.function(x, p) + 400 * (p[:, 0] > 9))
    assert tr.compare(cost, other, p, TAIL) == tr.Estimate(0, -math.inf, math.inf)


@pytest.mark.parametrize("m", [1, 100])
def test_a_runaway_that_no_plain_draw_shows_is_measured(m):
    case = hidden.sampled(500, MEAN, lambda z: z + 1e6 * hidden.beyond(z, 1e-5), m)
    found, true = intervals.evaluated(case, 0)
    assert true == pytest.approx(10, rel=1e-3) and "runaways" in found.note
    assert true / 4 < found.value < 4 * true and true < found.high < 30 * true


def test_a_cliff_out_of_reach_and_refused_draws_change_nothing():
    def refusing(p):
        if p.abs().max() > 4.5:
            raise ValueError("No such scenario.")
        return p[:, 0]

    for output in (
        lambda p: p[:, 0] + 1000 * (p[:, 1] > 6),
        refusing,
        lambda p: (6 + p[:, 0]).log(),
    ):
        torch.manual_seed(3)
        plain = tr.evaluate(Output(output), torch.randn(2000, 5), MEAN)
        found = tr.evaluate(
            Output(output), lambda n: torch.randn(n, 5), MEAN, n_scenarios=2000, seed=3
        )
        assert found == plain and found.note == ""


def test_a_certificate_looks_for_runaways_within_its_budget():
    def outputs(x, p):
        return {"cost": 0 * p - x, "load": x * (1 + 0.1 * p + 1e7 * hidden.beyond(p, 1e-6))}

    limits, cost = [tr.Limit("load", MEAN, 2, confidence=0.95)], Cost(0.1, outputs)
    options = {"bounds": (0, 9), "max_evaluations": 100_000, **QUICK}
    result = tr.minimize(cost, torch.randn, MEAN, limits=limits, **options)
    assert result.evaluations <= 100_000
    assert 11 * cost.x.item() <= 2 if result.limits[0].holds else "runaways" in result.message


def test_the_design_effect_is_that_of_the_autoregression():
    rows = [hidden.autoregressive(20_000, 0.8) for _ in range(20)]
    student = (stats.t.ppf(0.975, 7) / 1.96) ** 2
    effects = [design_effect([each], [], 0.95) / student for each in rows]
    assert np.median(effects) == pytest.approx(1.8 / 0.2, rel=0.15)


@pytest.mark.parametrize("law", [stats.norm, stats.lognorm(1.5), stats.bernoulli(0.005)])
def test_independent_rows_are_seldom_taken_for_a_series(law):
    rows = law.rvs(size=(300, 1000), random_state=0).astype(float)
    assert sum(design_effect([each], [], 0.95) > 1 for each in rows) <= 6


def test_an_event_that_a_series_never_shows_takes_its_memory_from_the_output():
    outputs = torch.from_numpy(hidden.autoregressive(5000, 0.95))
    found = estimate(MEAN, (outputs > 9).double(), None, 0.95, 0, outputs=outputs)
    assert 10 < found.high / stats.beta.ppf(0.975, 1, 5000) < 100


def test_noise_under_a_mask_is_each_rows_own_unless_it_is_shared():
    def kicked(noise):
        def output(p):
            y = p.clone()
            y[y > 0] = noise(y[y > 0])
            return y

        return tr.evaluate(Output(output), torch.randn(200), MEAN, seed=0)

    assert kicked(lambda y: torch.normal(y, 0.1)).high < 0.3
    with pytest.warns(tr.TorchriskWarning, match="batch share"):
        assert kicked(lambda y: y + torch.randn(())).high == math.inf


@settings(max_examples=12)
@given(
    st.sampled_from([MEAN, tr.CVaR(0.8), tr.MeanCVaR(0.9), tr.Entropic(2)]),
    st.sampled_from([1, 3, 30, 400]),
    st.lists(st.floats(0, 1), min_size=3, max_size=3),
    st.floats(1e-3, 0.5),
    st.booleans(),
)
def test_bounds_in_a_range_hold_for_any_law_and_size(risk, n, values, chance, weighted):
    values, law = torch.tensor(values).double(), torch.tensor([0.5, 0.5 - chance, chance]).double()
    tilt = torch.tensor([1, 2 if weighted else 1, 1])
    true, wrong = float(risk(values, law)), 0
    for rows in torch.multinomial((law / tilt).expand(20, 3), n, replacement=True):
        found = estimate(risk, values[rows], tilt[rows], 0.99, 0, between=(0, 1))
        assert 0 <= found.low <= found.high <= 1 + 1e-9
        wrong += not found.low - 1e-9 <= true <= found.high + 1e-9
    assert wrong <= 1


def test_bounds_in_a_range_are_tight_when_the_variance_is_small():
    # No bound can be under the binomial one on the chance of the highest cost.
    least = 1000 * stats.beta.ppf(0.95, 1, 1281)
    assert (
        least
        < bounded(MEAN, torch.zeros(1281), None, 0.05, 0, between=(0, 1000)).high
        < 1.2 * least
    )
    costs = torch.rand(20_000)
    usual, found = (tr.evaluate(SAME, costs, MEAN, between=each) for each in (None, (0, 1)))
    assert found.high - found.low < 1.6 * (usual.high - usual.low)


@pytest.mark.parametrize("top", [1e4, None])
def test_a_cost_that_cannot_be_negative(top):
    costs = torch.rand(100).index_fill(0, torch.tensor([5]), 5000)
    assert (
        tr.evaluate(SAME, costs, MEAN).low
        < 0
        < tr.evaluate(SAME, costs, MEAN, between=(0, top)).low
    )


def test_a_range_closes_the_sides_of_a_quantile_and_of_the_worst_case():
    for risk in tr.VaR(0.99), tr.WorstCase():
        assert tr.evaluate(SAME, torch.rand(9), risk, between=(0, 1)).high == 1


@pytest.mark.parametrize("between", [3, (1, 0), (0, 1, 2), (None, None), ("a", 1), (0, math.nan)])
def test_what_is_no_range(between):
    with pytest.raises(tr.InputError, match="between must be"):
        tr.Limit("cost", MEAN, 1, between=between)


def test_a_value_outside_is_an_error_but_rounding_is_not():
    with pytest.raises(tr.InputError, match=r"between=\(0, 1\).*'cost', which is 2 in"):
        tr.evaluate(SAME, torch.tensor([0.5, 2]), MEAN, between=(0, 1))
    assert tr.evaluate(SAME, torch.tensor([0.1, 0]), MEAN, between=(0, 0.1)).high < 0.1001


def hazardous(hazard, n, at_most=25, between=None, built=None, **options):
    cost = Cost(1.0, lambda x, p: {"cost": x**2 + p, "hazard": hazard(p)})
    if built is not None:
        built.append(cost)
    limits = [tr.Limit("hazard", MEAN, at_most, confidence=0.95, between=between)]
    unseen = torch.rand(n, generator=torch.Generator().manual_seed(1))
    rows = torch.linspace(0.1, 0.9, 50)
    return tr.minimize(cost, rows, MEAN, validation=unseen, limits=limits, **QUICK, **options)


def test_no_cost_at_all_certifies_a_budget_only_in_a_range():
    assert "between=" in hazardous(torch.zeros_like, 1281).message
    (limit,) = hazardous(torch.zeros_like, 1281, between=(0, 1000)).limits
    assert limit.holds and limit.estimate.high < 3
    with pytest.warns(tr.TorchriskWarning, match="at least 134 unseen"):
        assert "at least 134 unseen" in hazardous(torch.zeros_like, 100, between=(0, 1000)).message


@pytest.mark.parametrize("hazard, at_most", [(torch.ones_like, 3), (lambda p: p > 2, 0.9)])
def test_two_scenarios_are_too_few_for_a_mean(hazard, at_most):
    with pytest.warns(tr.TorchriskWarning, match="too few"):
        result = hazardous(hazard, 2, at_most)
    assert not result.limits[0].holds and "too few" in result.message


def test_a_value_outside_loses_no_training(tmp_path):
    def hazard(p):
        return 50.0 * (p > 0.99)

    built, steps = [], []
    with pytest.raises(tr.InputError, match="holds what was learnt"):
        hazardous(hazard, 999, between=(0, 10), built=built, checkpoint=tmp_path / "a")
    assert abs(built[0].x.item()) < 0.1
    result = hazardous(
        hazard, 999, between=(0, 50), checkpoint=tmp_path / "a", callback=steps.append
    )
    assert result.limits[0].holds and steps[0].step > 0
    with pytest.raises(tr.CheckpointError, match="limits differs"):
        hazardous(hazard, 999, between=(0, 5000), checkpoint=tmp_path / "a")


def test_a_limit_that_was_pickled_without_a_range_has_none():
    limit = tr.Limit("cost", MEAN, 1)
    del vars(limit)["between"]
    assert pickle.loads(pickle.dumps(limit)).between is None


def test_a_draw_that_a_samplers_call_shares_is_no_time_series():
    def draw(n):
        return torch.randn(n, 2) + torch.randn(())

    result = tr.minimize(distance(), draw, MEAN, n_scenarios=2000, **QUICK)
    assert result.validation.high == math.inf and "share a draw" in result.message
