import io

import numpy as np
import pytest
import torch
from mizoGrad import GradOptimizer

import torchrisk as tr
from torchrisk.optim import SearchAccelerate

ROTATION = torch.linalg.qr(torch.randn(8, 8, generator=torch.Generator().manual_seed(0)).double()).Q


def quadratic(x):
    return (torch.logspace(0, 3, 8).double() * ((x - 1) @ ROTATION).square()).sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def run(optimiser, loss, steps, until=-np.inf):
    def closure():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    values = []
    while len(values) < steps and not (values and values[-1] < until):
        values.append(optimiser.step(closure).item())
    return values


@pytest.mark.parametrize(
    ("function", "start", "high", "least"),
    [
        (quadratic, [0.0] * 8, None, 0),
        (rosenbrock, [-1.2, 1.0], None, 0),
        (rosenbrock, [-1.0] * 6, 5.0, 0),
        (rosenbrock, [-1.2, 0.3], 0.5, 0.25),
    ],
)
def test_needs_no_more_iterations_than_mizograd(function, start, high, least):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    values = run(SearchAccelerate([x], (None, high)), lambda: function(x), 3000, least + 1e-6)
    assert values[-1] < least + 1e-6
    assert values == sorted(values, reverse=True)

    def gradient(point):
        return torch.func.grad(function)(torch.tensor(point)).numpy()

    d, budget = len(start), int(len(values) / 1.2)
    peer = GradOptimizer(
        lambda z: float(function(torch.tensor(z))),
        gradient,
        d,
        np.full(d, -np.inf),
        np.full(d, high or np.inf),
    )
    assert peer.solve(np.array(start), kwargs={}, maxIter=budget)["fopt"] > least + 1e-6


@pytest.mark.parametrize(
    ("function", "start", "bounds", "answer"),
    [
        (lambda x: x - x.log(), 10, None, 1),
        (lambda x: 1e-12 * (x - 3) ** 2, 0, None, 3),
        (lambda x: 1e12 * (x - 3) ** 2, 0, None, 3),
        (lambda x: (x / 1e12 - 3) ** 2, 0, None, 3e12),
        (lambda x: (x * 1e12 - 3) ** 2, 0, None, 3e-12),
        (lambda x: x**2, 0, None, 0),
        (lambda x: (1 - x) ** 1.5, 0.5, (0, 1), 1),
        (lambda x: (x**2 - 1) ** 2, 0, (0, None), 1),
    ],
)
def test_small_cases_and_steps_after_converging(function, start, bounds, answer, dtype):
    x = torch.tensor(float(start), dtype=dtype, requires_grad=True)
    optimiser = SearchAccelerate([x], bounds)
    run(optimiser, lambda: function(x), 60)
    assert x.item() == pytest.approx(answer, rel=1e-3, abs=0)
    assert optimiser.converged


def test_groups_have_their_own_bounds_and_frozen_parameters_stay():
    a, b, c = (
        torch.full((2,), 9.0, requires_grad=True),
        torch.zeros(1, requires_grad=True),
        torch.zeros(1),
    )
    groups = [{"params": [a], "bounds": ([0, 2], [3, 2])}, {"params": [b, c]}]
    seen = []

    def loss():
        seen.append(a.tolist())
        return (a - 1).square().sum() + (b + c - 1).square().sum()

    run(SearchAccelerate(groups, bounds=(-1, 0.5)), loss, 30)
    assert [*a.tolist(), b.item(), c.item()] == pytest.approx([1, 2, 0.5, 0], abs=1e-3)
    assert all(0 <= first <= 3 and second == 2 for first, second in seen)


def test_state_dict_resumes_bit_for_bit(dtype):
    def start():
        x = torch.tensor([-1.2, 1.0, 0.0], dtype=dtype, requires_grad=True)
        return x, SearchAccelerate([x], (np.array([-2, -3, -4]), 0.9))

    x, optimiser = start()
    run(optimiser, lambda: rosenbrock(x), 5)
    torch.save([x.detach(), optimiser.state_dict()], file := io.BytesIO())
    run(optimiser, lambda: rosenbrock(x), 7)
    y, resumed = start()
    y.data, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    run(resumed, lambda: rosenbrock(y), 7)
    assert torch.equal(x, y)
    with pytest.raises(tr.InputError, match="version 2"):
        resumed.load_state_dict({**state, "version": 2})


def test_an_error_in_the_closure_leaves_the_parameters():
    x, calls = torch.ones(2, requires_grad=True), iter(range(3))
    with pytest.raises(StopIteration):
        run(SearchAccelerate([x]), lambda: x.square().sum() + 0 * next(calls), 1)
    assert x.tolist() == [1, 1]


def test_bad_input():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(tr.InputError, match="low <= high"):
        SearchAccelerate([x], (1, 0))
    with pytest.raises(tr.InputError, match="closure"):
        SearchAccelerate([x]).step()


def test_a_steep_start_or_a_runaway_is_not_called_converged():
    def loss_when_converged(function, start):
        x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
        optimiser = SearchAccelerate([x])
        for _ in range(200):
            run(optimiser, lambda: function(x), 1)
            if optimiser.converged:
                return function(x).item()

    assert loss_when_converged(
        lambda x: x[0].cosh() + (x[1] - 3) ** 2, [30.0, 0.0]
    ) == pytest.approx(1)
    assert loss_when_converged(torch.sum, [0.0]) is None
