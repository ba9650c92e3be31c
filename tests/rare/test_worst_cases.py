import collections
import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from examples import cart
from scripts.benchmarks.suite.rare import Output


def test_the_worst_of_the_draws_go_straight_into_the_cost():
    cost, p = cart.walled_cart(), cart.scenarios(300)
    scenarios, costs = found = tr.worst_cases(cost, p, 4, output="wall")
    wanted = cost(p)["wall"].detach().topk(4)
    assert torch.equal(found.scenarios, p[wanted.indices]) and torch.equal(found.costs, wanted[0])
    assert cost.trajectory(scenarios).states[..., 0].amax(1).sub(cart.WALL).allclose(costs)


def test_nan_is_worst_and_rows_of_no_weight_are_left_out():
    found = tr.worst_cases(Output(torch.sqrt), [4.0, -1, 9, 16], weights=[1, 1, 1, 0])
    assert found.scenarios.tolist() == [-1, 9, 4] and found.costs.tolist() == [math.inf, 3, 2]


@pytest.mark.parametrize(
    ("d", "through"), [(60, lambda y: y), (4, lambda y: torch.from_numpy(np.array(y.tolist())))]
)
def test_a_search_finds_the_peak_within_the_bounds(d, through):
    peak = torch.linspace(-2, 2, d)
    cost = Output(lambda p: through(-(p - peak).square().sum(1)))
    found = tr.worst_cases(cost, lambda n: torch.randn(n, d), 3, bounds=(-1, 1.5), seed=0)
    assert found.scenarios[0].allclose(peak.clamp(-1, 1.5), atol=0.05)
    assert found.scenarios.equal(found.scenarios.clamp(-1, 1.5))
    assert len(found.scenarios.unique(dim=0)) == 3
    assert found.costs.allclose(cost(found.scenarios)) and found.costs.diff().le(0).all()


def test_parts_without_bounds_and_whole_numbers_stay():
    Row = collections.namedtuple("Row", "wind mass kind")
    p = Row(torch.rand(30, 2), torch.rand(30), torch.arange(30))
    cost = Output(lambda p: p.wind.sum(1) + p.mass + p.kind)
    for bounds in {"wind": (0, [2, 3])}, {0: (None, torch.tensor([2, 3]))}:
        worst = tr.worst_cases(cost, p, 1, bounds=bounds, seed=0).scenarios
        assert worst.wind.tolist() == [[2, 3]] and worst.mass == p.mass[worst.kind]
    assert tr.worst_cases(cost, p, 1, bounds=(0, 2), seed=0).costs == 6 + 29


@pytest.mark.parametrize(
    ("bounds", "words"),
    [(3, "a pair"), ((2, 1), "low <= high"), ((0, [1, 2]), "shape"), ({"a": (0, 1)}, "lacks")],
)
def test_bounds_that_cannot_be_used(bounds, words):
    with pytest.raises(tr.InputError, match=words):
        tr.worst_cases(Output(lambda p: p.sum(1)), torch.rand(9, 3), bounds=bounds)
