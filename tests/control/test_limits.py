"""Limits on states and on rates, and the other things that a real plant asks of a controller."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import torchrisk as tr
from torchrisk.control import StochasticMPC

from ..helpers import events

MEAN, DRIFTS = tr.Expectation(), torch.linspace(-0.1, 0.1, 40)[:, None]
HEIGHT = {"height": lambda x, u, p: x[:, 0]}


def climber(stage_cost=lambda x, u, p: (x - 2).square() + 0.1 * u.square(), **options):
    options = {"horizon": 4, "bounds": (-0.6, 0.6), "seed": 0, **options}
    return StochasticMPC(lambda x, u, p: x + u + p, stage_cost, DRIFTS, MEAN, **options)


def capped(risk=None, **options):
    return climber(outputs=HEIGHT, limits=[tr.Limit("height", risk or tr.VaR(0.9), 1)], **options)


def least_cost(x, drift):
    """By SLSQP, with the scenario of that drift kept under 1."""
    best = minimize(
        lambda u: ((x + u.cumsum()[:-1] - 2) ** 2).sum() + 0.1 * u @ u,
        np.zeros(4),
        bounds=[(-0.6, 0.6)] * 4,
        constraints={"type": "ineq", "fun": lambda u: 1 - x - (u + drift).cumsum()},
    )
    return best.fun + (x - 2) ** 2 + 14 * DRIFTS.square().mean().item()


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("risk", [tr.VaR(0.9), tr.CVaR(0.9)], ids=repr)
def test_a_limit_on_the_state_in_closed_loop(risk, compile):
    mpc, state = capped(risk, compile=compile), torch.zeros(1)
    for _ in range(3):
        action, (states, _, costs) = mpc.step(state), mpc.trajectory()
        highest = risk(states.amax((1, 2))).item()
        assert mpc.status is tr.Status.CONVERGED and 0.99 < highest <= 1 + 1e-6
        assert mpc.result.limits[0].value == pytest.approx(highest, abs=1e-5)
        assert mpc.result.value == pytest.approx(costs.mean().item(), rel=1e-5)
        if type(risk) is tr.VaR:  # The scenarios keep their order, so it limits one of them.
            least = least_cost(state.item(), risk(DRIFTS[:, 0]).item())
            assert mpc.result.value == pytest.approx(least, rel=0.01)
        state = state + action
    assert mpc.result.engine == ("xla" if compile else "eager")


def test_from_beyond_a_limit_it_comes_back_as_fast_as_it_can_and_says_so():
    mpc, state = capped(), torch.tensor([2.5])
    for _ in range(2):
        action = mpc.step(state)
        assert action.item() == pytest.approx(-0.6, abs=0.01) and not mpc.result.limits[0].holds
        assert mpc.status is tr.Status.INFEASIBLE and "comes nearest" in mpc.result.message
        state = state + action
    state = state + mpc.step(state)
    assert 0.88 < state < 0.93
    assert mpc.status is tr.Status.INFEASIBLE and "present state" in mpc.result.message
    mpc.step(state)
    assert mpc.status is tr.Status.CONVERGED and mpc.result.limits[0].holds


def test_a_limit_on_a_function_of_the_action_counts_the_first_one():
    limit = tr.Limit("push", tr.WorstCase(), 0.25)
    mpc = climber(outputs={"push": lambda x, u, p: u + 0.1 * x}, limits=limit)
    assert mpc.step([0.0]).item() == pytest.approx(0.25, abs=0.01)


def test_a_linear_limit_on_the_plan():
    mpc = climber(limits=tr.LinearLimit("plan", torch.ones(4), None, 0.5))
    mpc.step([0.0])
    assert mpc.plan.sum().item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("compile", [False, True])
def test_a_rate_limit_against_a_linear_program(compile):
    gains = torch.tensor([1.0, -3, 1, 2])
    mpc = climber(
        lambda x, u, p, gain: 5 + gain * u, rate_limit=0.25, compile=compile, move_penalty=0
    )
    differences = np.eye(4) - np.eye(4, k=-1)
    for before in (0.5, -0.2):
        mpc.step([0.0], reference=gains[:, None], applied=[before])
        room = 0.25 + np.outer([1, -1], [before, 0, 0, 0]).ravel()
        best = linprog(
            gains.numpy(), np.vstack([differences, -differences]), room, bounds=(-0.6, 0.6)
        )
        assert mpc.result.value == pytest.approx(20 + best.fun, abs=0.02)
        assert torch.equal(mpc.result.parameters["plan"], mpc.plan)
    assert mpc.result.engine == ("xla" if compile else "eager")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-9, 9), min_size=2, max_size=4), st.floats(0.01, 2), st.booleans())
def test_no_action_breaks_the_rate_or_the_bounds(goals, rate, hurried):
    mpc = StochasticMPC(
        lambda x, u, p: x,
        lambda x, u, p: (u - x).square().sum(1),
        DRIFTS[:2],
        MEAN,
        horizon=2,
        bounds=(-7.3, 3.1),
        rate_limit=[rate, None],
        seed=0,
    )
    last = mpc.step([goals[0]])
    assert last.tolist() == pytest.approx([np.clip(goals[0], -7.3, 3.1)] * 2, abs=0.1)
    for goal in goals[1:]:
        action = mpc.step([goal], time_limit=0 if hurried else None)
        plan = torch.cat([last[None], mpc.plan]).double()
        assert plan[:, 0].diff().abs().max() <= rate and -7.3 <= plan.min() <= plan.max() <= 3.1
        last = action


def test_bounds_change_and_prevail_over_the_rate():
    mpc = climber(rate_limit=0.1)
    assert mpc.step([-9.0]).item() == pytest.approx(0.6)
    assert mpc.step([-9.0], bounds=(-1, 0.25)) == 0.25 == mpc.step([-9.0])
    mpc.bounds = 0, 5
    assert mpc.step([-9.0]).item() == pytest.approx(0.35, abs=1e-5) and mpc.bounds[1].max() == 5
    with pytest.raises(tr.InputError, match="bounds"):
        mpc.step([0.0], bounds=(1, 0))
    assert mpc.bounds[1].max() == 5


def test_the_move_penalty_counts_from_the_action_applied():
    mpc = climber(lambda x, u, p: u.square(), horizon=1, move_penalty=1)
    assert mpc.step([0.0], applied=0.5).item() == pytest.approx(0.25, abs=0.01)
    assert mpc.trajectory().costs[0].item() == pytest.approx(0.125, abs=1e-3)


def test_the_initial_plan_is_the_start_and_the_fallback():
    mpc = climber(lambda x, u, p: x.sqrt() + u, initial_plan=[0.5, 0.25, 0, 0])
    assert mpc.step([9.0], time_limit=0) == 0.5
    assert mpc.step([9.0]).item() == pytest.approx(-0.6)
    assert mpc.step([-9.0]) == 0.5 and mpc.status is tr.Status.FAILED


def test_a_prepared_plan_is_not_shifted_and_nothing_is_logged(tmp_path):
    with climber(log_dir=tmp_path, time_limit=0) as mpc:
        with pytest.raises(tr.TorchriskError, match="no plan"):
            mpc.trajectory()
        mpc.prepare([1.0])
        plan = mpc.plan
        assert mpc.status is tr.Status.CONVERGED and plan[0] > plan[1] > 0
        assert mpc.step([1.0]) == plan[0] and mpc.step([1.6]) == plan[1]
    assert len(events(tmp_path).Scalars("action/0")) == 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"compile": True, "rate_limit": 0.3}], ids=str)
def test_a_pickled_controller_goes_on_identically(options):
    mpc = capped(**options)
    mpc.step([0.0], weights=torch.arange(40.0))
    copies = [pickle.loads(pickle.dumps(mpc)), copy.copy(mpc)]
    for state in (0.5, 0.8):
        action = mpc.step([state])
        for other in copies:
            assert other.step([state]) == action and torch.equal(other.plan, mpc.plan)


@pytest.mark.parametrize("state", [np.ones(1), torch.ones(1).double()], ids=["NumPy", "tensor"])
def test_a_float64_state_with_a_float32_network(state):
    network = torch.nn.Linear(1, 1)
    mpc = StochasticMPC(
        lambda x, u, p: network(x) + u,
        lambda x, u, p: x.square(),
        np.zeros((2, 1)),
        MEAN,
        horizon=2,
    )
    wanted = -network(torch.ones(1)).item()
    assert mpc.step(state).item() == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"rate_limit": 0},
        {"rate_limit": [1, 1, 1], "n_actions": 2},
        {"initial_plan": [1, 2, 3]},
        {"initial_plan": float("nan")},
        {"limits": [tr.Limit("depth", MEAN, 1)], "outputs": HEIGHT},
        {"limits": [tr.Limit("cost", MEAN, 1, confidence=0.9)]},
        {"limits": [tr.LinearLimit("plan", [1, 1, 1, 1], 0, 1)], "rate_limit": 1},
        {"outputs": {"height": 1}},
    ],
)
def test_bad_settings(options):
    with pytest.raises(tr.InputError, match=next(iter(options))):
        climber(**options)


def test_a_large_entry_of_the_state_hides_no_broken_limit():
    mpc = StochasticMPC(
        lambda x, u, p: x + torch.cat([0 * u, u], 1),
        lambda x, u, p: u.square(),
        DRIFTS[:1],
        MEAN,
        horizon=2,
        outputs={"second": lambda x, u, p: x[:, 1]},
        limits=tr.Limit("second", tr.WorstCase(), 0.1),
    )
    mpc.step([101325.0, 0.25])
    assert mpc.status is tr.Status.INFEASIBLE and mpc.result.limits[0].value == 0.25
    mpc.step([101325.0, 0.10000001])
    assert mpc.result.limits[0].holds
