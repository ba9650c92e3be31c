import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from examples import cart
from scripts.benchmarks.peers import IpoptCart
from torchrisk.control import StochasticMPC

from ..helpers import events


def cart_mpc(p=None, **options):
    p = cart.scenarios(60) if p is None else p
    options = {"horizon": 20, "bounds": (-1, 1), "seed": 0, **options}
    return StochasticMPC(cart.dynamics, cart.stage_cost, p, tr.CVaR(0.9), **options)


def integrator(stage_cost=lambda x, u, p: x.square().sum(1), **options):
    options = {"horizon": 2, "bounds": (-9, 9), **options}
    return StochasticMPC(
        lambda x, u, p: x + u + p, stage_cost, torch.zeros(2, 1), tr.Expectation(), **options
    )


@pytest.mark.slow
def test_every_plan_is_within_one_percent_of_ipopt():
    p = cart.scenarios(60)
    mpc, peer = cart_mpc(p), IpoptCart(p, 0.9, 20)
    for plant in p[:2, None]:
        state = plant[:, 2:]
        mpc.reset()
        for _ in range(10):
            action, x, costs = mpc.step(state[0]), state.expand(60, 2), 0
            for u in mpc.plan:
                costs, x = costs + cart.stage_cost(x, u[None], p), cart.dynamics(x, u[None], p)
            assert tr.CVaR(0.9)(costs).item() == pytest.approx(peer.step(state[0]), rel=0.01)
            assert torch.equal(action, mpc.plan[0]) and mpc.plan.abs().max() <= 1
            state = cart.dynamics(state, action[None], plant)


def test_with_no_time_it_follows_the_shifted_plan():
    mpc = cart_mpc()
    mpc.step([-1.0, 0.0])
    plan = mpc.plan
    assert torch.equal(mpc.step([-0.9, 0.2], time_limit=0), plan[1])
    assert mpc.status is tr.Status.TIME_LIMIT


def test_a_failed_solve_gives_an_action_in_bounds_and_then_recovers():
    mpc = integrator(lambda x, u, p: x[:, 0].sqrt() + u[:, 0] ** 2, bounds=(1, 2))
    assert 1 <= mpc.step([-5.0]) <= 2 and mpc.status is tr.Status.FAILED
    assert mpc.step([5.0]) == 1 and mpc.status is tr.Status.CONVERGED


def test_bad_steps_change_nothing_and_reset_repeats():
    mpc = cart_mpc()
    first, second = mpc.step(np.array([-0.3, 0.0])), mpc.step([-0.3, 0.1])
    mpc.reset()
    assert mpc.plan is None and torch.equal(mpc.step([-0.3, 0.0]), first)
    for state, options, words in [
        ([math.nan, 0], {}, "state has NaN"),
        ([0, 0, 0], {}, r"state has shape \(3,\)"),
        ([0, 0], {"weights": [1, 2]}, "weights"),
        ([0, 0], {"scenarios": torch.ones(5, 3)}, "scenarios"),
        ([0, 0], {"reference": torch.ones(7, 1)}, "reference"),
    ]:
        with pytest.raises(tr.InputError, match=words):
            mpc.step(state, **options)
    assert torch.equal(mpc.step([-0.3, 0.1]), second)


def test_references_scenarios_and_weights_change_and_hold():
    mpc = integrator(
        lambda x, u, p, goal: (x - goal).square().sum(1),
        terminal_cost=lambda x, p, goal: (x - goal)[:, 0] ** 2,
    )

    def action(**changes):
        return pytest.approx(mpc.step([0.0], **changes).item(), abs=0.03)

    assert action(reference=2) == 2
    assert action() == 2
    assert action(scenarios=[[0.0], [1.0], [2.0]]) == 1
    assert action(weights=[0, 0, 1]) == 0
    assert action(reference=[[0.0], [5.0], [1.0]]) == 3
    assert mpc.plan[1].item() == pytest.approx(-6, abs=0.03)


def test_the_move_penalty_counts_from_the_last_action():
    mpc = integrator(
        lambda x, u, p: (u - x).square().sum(1),
        horizon=1,
        bounds=([-9, -9], [9, 9]),
        move_penalty=[0, 3],
    )
    assert mpc.step([4.0, 4.0]).tolist() == pytest.approx([4, 4], abs=0.02)
    assert mpc.step([0.0, 0.0]).tolist() == pytest.approx([0, 3], abs=0.02)


def test_a_start_on_a_maximum_and_disturbances_by_step():
    mpc = integrator(lambda x, u, p: (u[:, 0] ** 2 - 1) ** 2, seed=0)
    assert mpc.step([0.0]).abs().item() == pytest.approx(1, abs=0.01)
    mpc = integrator(at_step=lambda p, t: p + 3 * (t == 0))
    assert mpc.step([0.0]).item() == pytest.approx(-3, abs=0.01)


@pytest.mark.slow
def test_it_works_in_the_states_dtype_and_logs_each_step(tmp_path, dtype):
    with cart_mpc(cart.scenarios(30).double().numpy(), log_dir=tmp_path) as mpc:
        actions = [mpc.step(torch.tensor([-0.2, v], dtype=dtype)) for v in (0, 0.1, 0.2)]
        run = events(tmp_path)
    assert actions[0].dtype == dtype
    assert [e.value for e in run.Scalars("action/0")] == pytest.approx([a.item() for a in actions])
    assert run.Scalars("solve/risk")[-1].value == pytest.approx(mpc.result.value)
    assert len(run.Scalars("solve/seconds")) == 3


@pytest.mark.slow
def test_steps_through_inductor_agree_and_do_not_recompile(without_xla):
    p = cart.scenarios(60)
    plain, compiled = (cart_mpc(p, horizon=3, compile=c) for c in (False, True))
    compiled.step([-1.0, 0.0])
    with torch.compiler.set_stance("fail_on_recompile"):
        for mpc in (plain, compiled):
            mpc.step([0.0, 0.3], scenarios=p[:41])
    assert compiled.result.value == pytest.approx(plain.result.value, rel=2e-3)


@pytest.mark.parametrize(
    "options", [{"horizon": 0}, {"bounds": (1, -1)}, {"move_penalty": -1}, {"time_limit": -1}]
)
def test_bad_settings(options):
    with pytest.raises(tr.InputError, match=next(iter(options))):
        cart_mpc(**options)


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "horizon"), [(1.5, 40), (1.2, 80)])
def test_an_unstable_plant_against_the_riccati_recursion(growth, horizon):
    least = 0
    for _ in range(horizon):
        least = 1 + growth**2 * least / (1 + least)
    mpc = StochasticMPC(
        lambda x, u, p: growth * x + u,
        lambda x, u, p: x**2 + u**2,
        torch.zeros(1, 1),
        tr.Expectation(),
        horizon=horizon,
    )
    mpc.step(torch.ones(1).double())
    assert mpc.result.value == pytest.approx(least, rel=0.01)
