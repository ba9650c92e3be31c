import gc
import weakref

import torch

import torchrisk as tr
from scripts.benchmarks.common import context_of

from ..helpers import distance


@torch.no_grad()
def test_a_point_that_lost_is_not_scored_again_in_the_same_step():
    cost = distance()
    incumbent = context_of(cost, torch.randn(50, 2), tr.Expectation()).incumbent
    start, worse = incumbent.measure(cost.x.clone()), torch.tensor([9.0, 9.0])
    incumbent.begin(start, start.value)
    first, calls, function = incumbent.consider(worse), [], cost.function
    cost.function = lambda x, p: calls.append(len(p)) or function(x, p)
    assert incumbent.consider(worse.clone()).value == first.value and not calls
    incumbent.forget_latest()
    assert incumbent.consider(worse).value == first.value and calls == [50]


def test_a_search_lets_its_scenarios_go_without_a_collection():
    seen, cost = [], distance()
    function = cost.function
    cost.function = lambda x, p: (len(p) == 777 and seen.append(weakref.ref(p))) or function(x, p)
    gc.disable()
    try:
        tr.minimize(cost, torch.randn(777, 2), tr.Expectation(), method=tr.Descent(3), seed=0)
        assert seen and not any(each() is not None for each in seen)
    finally:
        gc.enable()
