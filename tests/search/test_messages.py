"""A message gives the outcome first, and ends with at most one thing to do."""

import math

import pytest
import torch

import torchrisk as tr

from ..helpers import Cost, distance

MEAN = tr.Expectation()


def test_a_thin_tail_takes_the_place_of_a_larger_budget():
    cost, p = distance([2.0] * 20), torch.randn(40, 20)
    message = tr.minimize(cost, p, tr.CVaR(0.9), max_evaluations=500, seed=0).message
    assert message.startswith("The search used its max_evaluations.")
    assert message.endswith("About 500 scenarios would put 50 in it.")
    assert "More may lower" not in message and "Check with" not in message


def test_a_certificate_comes_first():
    cost = Cost([0.0], lambda x, p: {"cost": -x.expand(len(p)), "load": x + p})
    limit = tr.Limit("load", tr.VaR(0.9), 2, confidence=0.95)
    result = tr.minimize(cost, torch.randn, MEAN, limits=[limit], max_evaluations=50_000, seed=0)
    assert result.message.startswith("The limit on 'load' was certified on")


def test_an_interval_without_an_upper_end_says_why():
    p = torch.randn(300, 2)
    cost, risk = distance([2.0, 1.0]), tr.VaR(0.95)
    result = tr.minimize(cost, p[10:], risk, validation=p[:10], max_evaluations=5000, seed=0)
    assert result.validation.high == math.inf and "too few" in result.validation.note


def test_a_controller_in_place_of_a_cost_is_told_of_rollout():
    with pytest.raises(TypeError, match="only the controller"):
        tr.minimize(torch.nn.Linear(2, 1), {"mass": torch.ones(9)}, MEAN)


def test_a_chance_in_place_of_a_risk_is_told_of_var():
    with pytest.raises(tr.InputError, match=r"VaR\(0.99\)"):
        tr.Limit("wall", 0.01, 0)
