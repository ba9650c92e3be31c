import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import torchrisk as tr

INF = math.inf
ALL = [
    tr.Expectation(),
    tr.VaR(0.7),
    tr.CVaR(0.7),
    tr.WorstCase(),
    tr.Entropic(0.3),
    tr.MeanCVaR(0.7),
]
every_risk = pytest.mark.parametrize("risk", ALL, ids=repr)
levels = st.integers(1, 99).map(lambda percent: percent / 100)


@st.composite
def samples(draw):
    """Two cost vectors, with ties, and weights or None."""
    n = draw(st.integers(1, 60))
    a, b = (draw(st.lists(st.integers(-20, 20), min_size=n, max_size=n)) for _ in range(2))
    weights = draw(st.none() | st.lists(st.integers(0, 9), min_size=n, max_size=n).filter(any))
    return torch.tensor(a).double(), torch.tensor(b).double(), weights


@pytest.mark.parametrize(
    ("costs", "weights", "risk", "answer"),
    [
        (range(1, 11), None, tr.VaR(0.75), 8),
        (range(1, 11), None, tr.CVaR(0.75), 9.2),
        (range(1, 11), None, tr.VaR(0.9), 9),
        (range(1, 11), None, tr.CVaR(0.9), 10),
        (range(1, 11), None, tr.VaR(0.95), 10),
        (range(1, 11), None, tr.CVaR(0.95), 10),
        (range(1, 11), None, tr.CVaR(0), 5.5),
        (range(1, 11), None, tr.MeanCVaR(0.75, 0.25), 0.75 * 5.5 + 0.25 * 9.2),
        (range(1, 101), None, tr.VaR(0.55), 55),
        (range(1, 101), [0.01] * 100, tr.VaR(0.55), 55),
        ([10, 20, 30, 40], None, tr.VaR(0.6), 30),
        ([10, 20, 30, 40], None, tr.CVaR(0.6), 36.25),
        ([0, 10], [0.9, 0.1], tr.Expectation(), 1),
        ([0, 10], [0.9, 0.1], tr.VaR(0.8), 0),
        ([0, 10], [0.9, 0.1], tr.VaR(0.9), 0),
        ([0, 10], [0.9, 0.1], tr.CVaR(0.8), 5),
        ([0, INF], None, tr.VaR(0.4), 0),
        ([0, INF], None, tr.VaR(0.6), INF),
        ([0, INF], None, tr.CVaR(0.4), INF),
        ([0, INF], [1, 1], tr.CVaR(0.5), INF),
        ([0, INF], None, tr.MeanCVaR(0.5, 1), INF),
        ([0, INF], None, tr.Entropic(1), INF),
        ([1000, 1000], None, tr.Entropic(1), 1000),
        ([0, 1], None, tr.Entropic(1e-12), 0.5),
        ([0, 1], [3, 1], tr.Entropic(2), math.log(0.75 + 0.25 * math.e**2) / 2),
    ],
)
def test_known_answers(costs, weights, risk, answer, dtype):
    weights = weights and torch.tensor(weights, dtype=dtype)
    value = risk(torch.tensor(list(costs), dtype=dtype), weights)
    assert value.dtype == dtype
    assert float(value) == pytest.approx(answer, rel=1e-6)


def test_more_costs_than_torch_quantile_takes():
    assert tr.VaR(0.5)(torch.arange(1, 17_000_001, dtype=torch.float64)) == 8_500_000


@every_risk
def test_nan_gives_nan_and_zero_weight_hides_infinity(risk):
    assert risk(torch.tensor([1.0, math.nan, 2, 3])).isnan()
    assert risk(torch.tensor([1.0, math.nan, 2, 3]), torch.ones(4)).isnan()
    assert risk(torch.tensor([2.0, INF, 2]), torch.tensor([1.0, 0, 1])) == pytest.approx(2)


@every_risk
@pytest.mark.parametrize("weights", [None, torch.rand(23), torch.rand(3, 23)])
def test_batches_and_gradients(risk, weights):
    costs = torch.randn(2, 3, 23, dtype=torch.float64, requires_grad=True)
    own = None if weights is None else weights.expand(3, 23)[1]
    assert risk(costs, weights)[0, 1].item() == pytest.approx(risk(costs[0, 1], own).item())
    assert torch.autograd.gradcheck(lambda c: risk(c, weights), costs, fast_mode=True)


@every_risk
@given(samples(), st.integers(-5, 5), st.integers(1, 5))
def test_axioms(risk, sample, shift, factor):
    a, b, weights = sample
    value = risk(a, weights)
    assert value <= risk(torch.maximum(a, b), weights) + 1e-9
    assert risk(a + shift, weights) == pytest.approx(float(value) + shift, abs=1e-9)
    if not isinstance(risk, tr.Entropic):
        assert risk(factor * a, weights) == pytest.approx(factor * float(value), abs=1e-9)
    if not isinstance(risk, tr.VaR):
        assert risk((a + b) / 2, weights) <= (value + risk(b, weights)) / 2 + 1e-9


@given(samples(), levels)
def test_var_by_a_plain_loop_and_cvar_by_a_linear_program(sample, alpha):
    costs, _, weights = sample
    counts = np.array(weights or [1] * len(costs))
    level = Fraction(round(100 * alpha), 100) * int(counts.sum())
    var = min(c for c in costs.tolist() if int(counts[costs.numpy() <= c].sum()) >= level)
    caps = [(0, cap) for cap in counts / counts.sum() / (1 - alpha)]
    cvar = -linprog(-costs.numpy(), A_eq=np.ones((1, len(costs))), b_eq=[1], bounds=caps).fun
    assert tr.VaR(alpha)(costs, weights) == var
    assert tr.CVaR(alpha)(costs, weights) == pytest.approx(cvar, abs=1e-7)
    assert var <= cvar + 1e-7


def test_tail_of_light_scenarios_is_selected_whole():
    weights = torch.cat([torch.ones(1), torch.full((999,), 1 / 999)]).double()
    assert tr.CVaR(0.5)(torch.arange(1000.0), weights) == pytest.approx(500)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.CVaR(95), "use 0.95"),
        (lambda: tr.VaR(95), "use 0.95"),
        (lambda: tr.CVaR(1), "WorstCase"),
        (lambda: tr.VaR("high"), "alpha must be a number"),
        (lambda: tr.Entropic(0), "theta"),
        (lambda: tr.MeanCVaR(0.9, 2), "weight"),
        (lambda: tr.CVaR()(torch.ones(0)), "one or more"),
        (lambda: tr.CVaR()(torch.ones(2), [1, -1]), "negative"),
        (lambda: tr.CVaR()(torch.ones(2), [0, 0]), "all zero"),
        (lambda: tr.CVaR()(torch.ones(2), [1, 1, 1]), "2 scenarios"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
