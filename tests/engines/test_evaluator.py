from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchrisk as tr
from scripts.benchmarks.common import prepared
from torchrisk._engines.batched import Batched
from torchrisk._engines.looped import Looped
from torchrisk._engines.xla.runtime import Kernel
from torchrisk._problem.sample import Shuffle

from ..helpers import Cost, every_method, stop_after, unwrapped


@given(
    n=st.integers(1, 30),
    k=st.integers(1, 7),
    chunk_size=st.none() | st.integers(1, 70),
    engine=st.sampled_from([Looped, Batched]),
    weighted=st.booleans(),
    risk=st.sampled_from([tr.Expectation(), tr.CVaR(0.7), tr.VaR(0.7), tr.Entropic(2)]),
)
def test_batched_chunked_and_looped_agree_with_plain_calls(
    n, k, chunk_size, engine, weighted, risk
):
    torch.manual_seed(n * k)
    cost = torch.nn.Sequential(
        torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
    ).double()
    p, x = torch.randn(n, 2).double(), torch.randn(k, 13).double()
    weights = torch.rand(n).double() if weighted else None
    with mock.patch("torchrisk._engines.choice.Batched", engine):
        problem, objective = prepared(cost, p, risk, weights, chunk_size=chunk_size)
    sample = problem.training
    costs, values = objective.costs(x, sample), objective.values(x, sample)
    paired = objective.paired_values(x.expand(n, k, 13), sample)
    each = objective.paired_gradients(x[-1].repeat(n, 1), sample)
    _, gradient = objective.gradient(x[-1], sample)

    def derivative(value):
        return parameters_to_vector(
            torch.autograd.grad(value, list(cost.parameters()), retain_graph=True)
        )

    for i, point in enumerate(x):
        vector_to_parameters(point.clone(), cost.parameters())
        plain = cost(p)[:, 0]
        assert torch.allclose(costs[i], plain) and torch.allclose(torch.tensor(paired[:, i]), plain)
        assert values[i] == pytest.approx(risk(plain, weights).item())
    assert torch.allclose(gradient, derivative(risk(plain, weights)))
    assert torch.allclose(each[-1], derivative(plain[-1]))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("chunk_size", [None, 16])
def test_the_means_gradient_runs_each_scenario_once(chunk_size, weighted):
    def function(x, p):
        rows.append(len(p))
        return (x - p) ** 2

    rows, p, weights = [], torch.randn(50), torch.rand(50) if weighted else None
    cost, other = Cost([3.0], function), torch.rand(50)
    problem, objective = prepared(cost, p, tr.Expectation(), weights, chunk_size=chunk_size)
    rows.clear()
    gradient = objective.gradient(problem.start, problem.training)[1]
    assert sum(rows) == 50 and torch.allclose(gradient, tr.Expectation()(2 * (3 - p), weights))
    pull_back = objective.differentiate(problem.start, problem.training, torch.ones(50))[1]
    assert torch.allclose(pull_back(other), other @ (2 * (3 - p)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_means_compiled_gradient_is_one_call_for_each_chunk(dtype):
    def function(x, p):
        return (x * p).sin().sum(1).to(dtype) ** 2

    cost, p, weights = Cost([0.5, 1.0], function), torch.randn(300, 2), torch.rand(300)
    (wanted,) = torch.autograd.grad(tr.Expectation()(cost(p), weights), cost.x)
    problem, objective = prepared(cost, p, tr.Expectation(), weights, compile=True, chunk_size=100)
    with mock.patch.object(Kernel, "__call__", autospec=True, side_effect=Kernel.__call__) as call:
        point, gradient = objective.gradient(problem.start, problem.training)
    assert call.call_count == 3 and point.costs.dtype == dtype
    assert torch.allclose(point.costs, cost(p), atol=1e-5)
    assert torch.allclose(gradient, wanted, atol=1e-5)


@every_method
def test_no_pass_exceeds_the_chunk_size(method):
    pairs = []

    def function(x, p):
        pairs.append(unwrapped(x).numel() * len(p))
        return (x - p) ** 2

    options = {"method": method, "chunk_size": 40, "callback": stop_after(12), "seed": 0}
    tr.minimize(Cost([3.0], function), torch.randn(90), tr.CVaR(), **options)
    assert 20 < max(pairs) <= 40


def test_wider_modules_get_smaller_chunks():
    def chunk(width):
        net = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Linear(width, 1))
        return prepared(net, torch.randn(100, 1))[1]._evaluator.chunk_size

    assert chunk(1) == 16 * chunk(16) and chunk(2**18) < 256


def test_a_weighted_prefix_stands_for_the_whole():
    p, weights = torch.linspace(0, 1, 1000), torch.linspace(0, 1, 1000) ** 4
    problem, _ = prepared(Cost([0.0], lambda x, p: x + p), p, tr.Expectation(), weights)
    prefixes = [Shuffle(problem.training, seed).prefix(50) for seed in range(200)]
    means = [tr.Expectation()(p[index], own) for index, own in prefixes]
    assert torch.stack(means).mean() == pytest.approx(5 / 6, abs=0.005)
