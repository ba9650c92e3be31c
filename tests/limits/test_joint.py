"""Limits on the largest of several outputs, and the margins of true-or-false ones."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from tests.helpers import Cost
from torchrisk._engines.margins import Margins, margin, straight_through

MEAN = tr.Expectation()


def loads(x, p):
    both = x + p
    return {"cost": -x.expand(len(p)), "a": both[:, 0], "b": both[:, 1], "both": both}


def draw(n):
    return torch.randn(n, 2)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("output", [["a", "b"], "both", ("a", "both")], ids=str)
def test_a_joint_chance_has_its_closed_form(output, compile, tmp_path):
    cost, limit = Cost(0.0, loads), tr.Limit(output, tr.VaR(0.9), 0)
    options = {"n_scenarios": 20_000, "seed": 0, "method": tr.Descent(), "compile": compile}
    options |= {"checkpoint": tmp_path / "a", "log_dir": tmp_path}
    result = tr.minimize(cost, draw, MEAN, limits=[limit], **options)
    assert cost.x.item() == pytest.approx(-stats.norm.ppf(0.9**0.5), abs=0.03)
    true = 1 - stats.norm.cdf(-cost.x.item()) ** 2
    assert result.limits[0].chance.value == pytest.approx(true, abs=0.01)
    assert tr.minimize(cost, draw, MEAN, limits=[limit], **options).value == result.value


def test_other_calls_take_several_outputs_too():
    cost, p = Cost(0.0, loads), draw(500)
    assert tr.evaluate(cost, p, MEAN, output=["a", "b"]).value == pytest.approx(p.amax(1).mean())
    found = tr.probability(cost, p, output="both", above=1).value
    assert found == pytest.approx((p > 1).any(1).double().mean())


@pytest.mark.parametrize("output", [[], ["a", 1], {"a"}])
def test_bad_names(output):
    with pytest.raises(tr.InputError, match="output must be a name"):
        tr.Limit(output, MEAN, 0)


def test_a_missing_member_is_named():
    with pytest.raises(tr.InputError, match="no output 'c'"):
        tr.minimize(Cost(0.0, loads), draw, MEAN, limits=[tr.Limit(["a", "c"], MEAN, 0)])


def accumulated(x):
    found = torch.zeros(len(x), dtype=torch.bool)
    for part in x.unbind(1):
        found |= part > 0.1
    return found


FORMULAS = [
    accumulated,
    lambda x: (x[:, 0] < x[:, 1]) & ~(x[:, 2] >= 0.2),
    lambda x: (x.abs() > 1).any(dim=1).float(),
    lambda x: torch.stack([x[:, 0] > 0, x[:, 1] < 0.3]).all(0),
    lambda x: torch.full((len(x),), -torch.inf).maximum(x[:, 0] <= 0),
    lambda x: (x > 0.5).float().max(1).values,
]


@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_a_margin_has_the_sign_of_its_event_and_changes_no_value(formula, seed):
    x = torch.randn(20, 3, generator=torch.Generator().manual_seed(seed), requires_grad=True)
    with Margins():
        event = formula(x)
    soft = straight_through(event, 1.0)
    assert torch.equal(margin(event) > 0, event > 0) and torch.equal(soft, formula(x).float())
    assert torch.autograd.grad(soft.sum(), x)[0].any(1).all()
