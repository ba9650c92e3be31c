"""What `Evolution` and the default search do that descent cannot."""

import copy
import itertools
import math

import pytest
import torch

import torchrisk as tr
from examples import crater
from scripts.benchmarks.common import prepared
from torchrisk._engines.profile import GRADIENT_PRICE
from torchrisk._methods.evolution.spread import first_spread

from ..helpers import NOTHING, Cost, certain, stop_after


def rastrigin(x):
    return x.square() + 10 * (1 - torch.cos(2 * math.pi * x))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_default_leaves_a_local_minimum(seed):
    cost, options = certain([3.0, -4.0, 2.0], rastrigin), {"bounds": (-5.12, 5.12), "seed": seed}
    found = tr.minimize(cost, NOTHING, tr.Expectation(), time_limit=600, **options)
    # Each whole number is beside a local minimum, and the start's is at 28.85.
    assert found.value < 1e-4
    assert found.status is tr.Status.CONVERGED


@pytest.mark.parametrize("method", [None, tr.Evolution()])
def test_a_tail_that_is_a_plateau(method):
    cost = Cost(torch.full((6,), 2.0), lambda x, p: (x - p).square().sum(-1).clamp(max=20))
    result = tr.minimize(
        cost, 0.5 * torch.randn(500, 6), tr.CVaR(0.9), bounds=(-9, 9), method=method, seed=0
    )
    assert result.history[0].best == 20 and result.value < 4


def test_the_default_is_brief_on_an_easy_problem_even_with_time_to_spare():
    result = tr.minimize(
        crater.Crater(), crater.scenarios, tr.CVaR(), bounds=(-5, 5), time_limit=600, seed=0
    )
    assert result.status is tr.Status.CONVERGED and len(result.history) < 200
    assert {record.stage for record in result.history} == {"Start", "Descent", "Evolution"}


def test_evolution_learns_correlations():
    mixing = torch.linalg.qr(torch.randn(8, 8).double()).Q * torch.logspace(0, 3, 8)
    cost = certain(torch.ones(8), lambda x: (x.detach() @ mixing).square(), torch.float64)
    method = tr.Evolution(max_generations=400)
    assert tr.minimize(cost, NOTHING, tr.Expectation(), method=method, seed=0).value < 1e-10


def test_evolution_keeps_state_linear_in_the_parameters(tmp_path):
    cost, method = certain(torch.ones(20_000), torch.square), tr.Evolution(16, max_generations=3)
    tr.minimize(
        cost,
        NOTHING,
        tr.Expectation(),
        method=method,
        checkpoint=tmp_path / "a",
        callback=lambda r: r.step == 2,
    )
    assert (tmp_path / "a").stat().st_size < 10 * 4 * 20_000


def test_the_default_keeps_a_descent_that_is_paying_off_at_work():
    scales = torch.logspace(0, 2, 60)
    mixing = torch.linalg.qr(torch.randn(60, 60)).Q * scales
    cost = Cost(torch.ones(60), lambda x, p: (x @ mixing - p).square().sum(1))
    result = tr.minimize(
        cost, 0.1 * torch.randn(3000, 60), tr.CVaR(), seed=0, callback=stop_after(70)
    )
    work = {"Descent": 0, "Evolution": 0}
    for before, record in itertools.pairwise(result.history):
        work[record.stage] += record.evaluations - before.evaluations
    assert 0 < work["Evolution"] < GRADIENT_PRICE * work["Descent"]


@pytest.mark.parametrize("passes", range(150, 400, 50))
def test_a_time_limit_during_exploring_keeps_the_descents_progress(passes, monkeypatch):
    calls = []
    monkeypatch.setattr("time.perf_counter", lambda: float(len(calls)))
    p = torch.randn(50_000, 60)

    def value(method, limit):
        cost = Cost(torch.full((60,), 9.0), lambda x, p: calls.append(1) or (p @ (x - 1)).abs() + 1)
        return tr.minimize(cost, p, tr.Expectation(), method=method, time_limit=limit, seed=0).value

    # This clock counts passes, of which the population's small ones can be two in three.
    assert value(None, passes) <= value(tr.Descent(), passes // 3)


@pytest.mark.parametrize(
    ("shape", "start", "bounds", "deviation"),
    [
        ((1, 27), 0.0, None, 1 / 3),
        ((1, 27), 0.2, None, 0.6),
        ((9, 3), 0.0, None, 1),
        ((27,), 0.0, None, 1),
        ((1, 27), 0.0, (-40, 40), 20),
    ],
)
def test_a_small_layer_with_no_bounds_first_spreads_by_its_inputs(shape, start, bounds, deviation):
    cost = torch.nn.Module()
    cost.weight = torch.nn.Parameter(torch.full(shape, start))
    cost.forward = lambda p: cost.weight.sum() + p
    problem, _ = prepared(cost, torch.zeros(4), tr.Expectation(), bounds=bounds)
    found = first_spread(problem, problem.start, narrow=False)
    assert found.tolist() == pytest.approx([deviation] * 27)


def test_on_a_slope_the_spread_grows_but_no_more_than_twofold_a_generation():
    cost, method = certain(torch.zeros(5), lambda x: -x[0]), tr.Evolution(8, max_generations=20)
    tr.minimize(cost, NOTHING, tr.Expectation(), method=method, seed=0)
    assert 100 < cost.x[0] < 10 * 2**20


@pytest.mark.filterwarnings("ignore:.*cannot be batched")
@pytest.mark.parametrize("method", [None, tr.Evolution()], ids=["default", "evolution"])
def test_a_trained_network_is_improved_without_a_gradient(method):
    teacher = torch.nn.Sequential(torch.nn.Linear(4, 24), torch.nn.Tanh(), torch.nn.Linear(24, 2))
    cost, seen = torch.nn.Module(), torch.randn(40, 4)
    cost.net = copy.deepcopy(teacher)
    for weights in cost.net.parameters():
        weights.data *= 1 + 0.1 * torch.randn_like(weights)
    cost.forward = lambda p: (30 * (cost.net(p) - teacher(p)).detach().square().sum(1)).tanh()
    result = tr.minimize(cost, seen, tr.CVaR(0.8), method=method, max_evaluations=80_000, seed=0)
    assert result.value < 0.25 * result.history[0].best
