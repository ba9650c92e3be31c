import dataclasses

import numpy as np
import pytest
import torch

import torchrisk as tr
from examples import crater
from torchrisk._methods.hull.design import chain_order

from ..helpers import Cost, distance

both_forms = pytest.mark.parametrize("form", ["batched", "chain"])


@both_forms
def test_it_leaves_the_nominal_solution(form):
    cost, method = crater.Crater(), tr.HullSearch(nominal=[1, 1], warm_start=form)
    tr.minimize(cost, crater.scenarios, tr.CVaR(), bounds=crater.BOUNDS, method=method, seed=0)
    assert crater.true_risk(cost.x.detach(), tr.CVaR()) < 1.02 * crater.optimum(tr.CVaR())


@both_forms
def test_blends_find_what_no_scenario_does(form):
    p = torch.tensor([[-1.0, 0], [1.0, 0]])
    plain, blended = (
        tr.minimize(
            distance([5.0, 5.0]),
            p,
            tr.WorstCase(),
            method=tr.HullSearch(n_hull=n, warm_start=form),
            seed=0,
        )
        for n in (0, 10)
    )
    assert plain.value == pytest.approx(4, rel=0.05)
    assert blended.value == pytest.approx(1, rel=0.05)


def test_one_design_scenario_is_the_nominal_one():
    cost = Cost([9.0], lambda x, p: (x - p["at"]) ** 2)
    tr.minimize(
        cost, {"at": torch.randn(50)}, tr.CVaR(), method=tr.HullSearch(1, nominal={"at": 3}), seed=0
    )
    assert cost.x.item() == pytest.approx(3, abs=1e-3)


def test_sorted_scenarios_are_covered():
    cost = Cost([-9.0], lambda x, p: (x - p) ** 2)
    tr.minimize(cost, torch.linspace(0, 1, 2000), tr.Expectation(), method=tr.HullSearch(), seed=0)
    assert cost.x.item() == pytest.approx(0.5, abs=0.01)


def test_more_design_problems_take_no_more_passes():
    def passes(n_design):
        calls = []
        cost = Cost([0.0], lambda x, p: calls.append(1) or (x - p).pow(4))
        method = tr.HullSearch(n_design, 0, first_iterations=2, warm_iterations=2)
        tr.minimize(cost, torch.randn(100), tr.CVaR(), method=method, seed=0)
        return len(calls)

    assert passes(80) <= passes(8) + 2


def test_the_chain_goes_to_the_nearest():
    assert chain_order(np.array([[0.0], [5], [1], [-3], [2.5]])).tolist() == [0, 2, 4, 1, 3]


def test_settings_are_checked_and_immutable():
    with pytest.raises(tr.InputError, match="warm_start"):
        tr.HullSearch(warm_start="parallel")
    with pytest.raises(tr.InputError, match="n_design"):
        tr.HullSearch(n_design=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        tr.HullSearch().n_hull = 3
