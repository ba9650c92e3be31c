"""`Rate`, `Total` and vector outputs, against the trajectories themselves."""

import pickle

import gymnasium
import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart
from torchrisk.control import Episodes, Rate, Rollout, StochasticMPC, Total

MEAN = tr.Expectation()


def action(state, action, p):
    return action


def state(state, action, p):
    return state


OUTPUTS = {"jerk": Rate(action), "jump": Rate(state), "sum": Total(state), "top": state}


def rollout(outputs=OUTPUTS):
    torch.manual_seed(0)
    options = {"horizon": 12, "initial_state": [-1.0, 0.0], "outputs": outputs}
    return Rollout(cart.policy(2), cart.dynamics, cart.stage_cost, **options)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_rollouts_outputs(compile):
    cost, p = pickle.loads(pickle.dumps(rollout())), cart.scenarios(40)
    states, actions, _ = cost.trajectory(p)
    wanted = {
        "jerk": actions.diff(dim=1).abs().amax((1, 2)),
        "jump": states.diff(dim=1).abs().amax((1, 2)),
        "sum": states[:, :-1].sum(1).amax(1),
        "top": states.amax((1, 2)),
    }
    limits = [tr.Limit(name, MEAN, 99) for name in wanted]
    options = {"limits": limits, "callback": lambda _: True, "compile": compile}
    result = tr.minimize(cost, p, MEAN, **options)
    assert result.engine == ("xla" if compile else "eager")
    found = [each.value for each in result.limits]
    assert found == pytest.approx([each.mean().item() for each in wanted.values()], abs=1e-5)


def test_a_rate_is_limited_in_training():
    cost, p = rollout(), cart.scenarios(64)
    tr.minimize(cost, p, MEAN, method=tr.Descent(30))
    most = cost(p)["jerk"].max().item() / 2
    tr.minimize(
        cost, p, MEAN, method=tr.Descent(30), limits=[tr.Limit("jerk", tr.WorstCase(), most)]
    )
    assert 0.5 * most < cost.trajectory(p).actions.diff(dim=1).abs().max() <= most


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_comparison_in_a_rollout_is_trained_for(compile):
    cost = rollout({"fast": lambda state, action, p: state[:, 1] > 0.3})
    limits, options = [tr.Limit("fast", tr.VaR(0.9), 0)], {"seed": 0, "compile": compile}
    method = tr.StochasticDescent(120)
    result = tr.minimize(cost, cart.scenarios, MEAN, limits=limits, method=method, **options)
    assert result.engine == ("xla" if compile else "eager")
    assert result.limits[0].holds and 0.01 < result.limits[0].chance.value < 0.14


@pytest.mark.slow
def test_predictive_control_counts_the_change_from_the_last_action():
    effort = Total(lambda state, action, p: action**2)
    limits = [tr.Limit("jerk", tr.WorstCase(), 0.1), tr.Limit(["effort", "jerk"], MEAN, 2)]
    options = {"horizon": 4, "n_actions": 1, "bounds": (-1, 1), "limits": limits}
    options |= {"outputs": {"jerk": Rate(action), "effort": effort}}
    control = StochasticMPC(cart.dynamics, cart.stage_cost, cart.scenarios(4), MEAN, **options)
    actions = [control.step(torch.tensor([x, 0.0])).item() for x in (-1.0, 1.0, 1.0)]
    assert np.abs(np.diff(actions)) == pytest.approx(0.1, abs=0.005)
    assert control.plan.square().sum() <= 2


def test_an_episodes_outputs():
    outputs = {
        "jump": Rate(lambda seen, *_: seen),
        "sum": Total(lambda seen, *_: seen[2]),
        "top": lambda seen, *_: seen,
    }
    cost = Episodes(nn.Linear(4, 2), "CartPole-v1", outputs=outputs)
    env, seen, over = gymnasium.make("CartPole-v1"), [], False
    now = env.reset(seed=3)[0]
    while not over:
        now, _, over, *_ = env.step(int(cost.controller(torch.from_numpy(now)).argmax()))
        seen.append(now)
    found, seen = cost(torch.tensor([3])), np.array(seen)
    wanted = np.abs(np.diff(seen, axis=0)).max(), seen[:, 2].sum(), seen.max()
    assert [found[name].item() for name in outputs] == pytest.approx(wanted, rel=1e-5)
    limits = [tr.Limit(["jump", "sum"], MEAN, 9), tr.Limit("cost", MEAN, 0)]
    result = tr.minimize(cost, torch.arange(8), MEAN, limits=limits, method=tr.PolicyGradient(3, 8))
    again = cost(torch.arange(8))
    assert result.limits[0].value == pytest.approx(again["jump"].maximum(again["sum"]).mean())


@pytest.mark.parametrize("wrong", [1.0, Rate(action)])
def test_only_a_plain_function_is_taken(wrong):
    with pytest.raises(tr.InputError, match="Total takes a plain function"):
        Total(wrong)
