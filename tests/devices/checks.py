"""Every call on a device, against the CPU. `scripts/test --device` and test_devices.py run this."""

import contextlib
import os
import statistics
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart
from scripts.benchmarks.common import prepared
from torchrisk.control import MovingHorizonEstimator, Rollout, StochasticMPC
from torchrisk.optim import SearchAccelerate

from ..episodes import toys
from ..helpers import SHORT, Cost, distance, stop_after

if (NAME := os.environ.get("TEST_DEVICE", "sim")) == "sim":
    from .simulated import SIM as DEVICE
    from .simulated import state
else:
    DEVICE, state = torch.empty(0, device=NAME).device, SimpleNamespace()
simulated = pytest.mark.skipif(NAME != "sim", reason="only the simulated device counts")

P = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
RISK = tr.CVaR(0.9)


@pytest.fixture(autouse=True, params=["mps", "cuda as the default device"])
def rules(request):
    """MPS has all of CUDA's rules, and one more."""
    state.mps = request.param == "mps"
    with DEVICE if "default" in request.param else contextlib.nullcontext():
        yield


def both(run):
    """Its results on the device, and on the CPU."""
    found = run(DEVICE)
    with torch.device("cpu"):
        return found, run(torch.device("cpu"))


@simulated
def test_the_device_enforces_its_rules():
    with pytest.raises(RuntimeError, match="Two devices"):
        P.to(DEVICE) + P
    with pytest.raises(TypeError) if state.mps else contextlib.nullcontext():
        P.to(DEVICE).double()


@pytest.mark.parametrize(
    "method", [None, *SHORT.values(), tr.HullSearch(3, nominal=[0, 0])], ids=str
)
def test_every_method_with_weights_and_a_checkpoint(method, tmp_path):
    def run(device):
        cost, folder = distance().to(device), tmp_path / str(len([*tmp_path.iterdir()]))
        options = {
            "weights": np.linspace(1, 2, 300),
            "bounds": (-3, 3),
            "validation": P[:50].numpy(),
        }
        options |= {"method": method, "seed": 0, "checkpoint": folder / "a"}
        tr.minimize(cost, P, RISK, callback=stop_after(2), **options)
        result = tr.minimize(cost, P, RISK, callback=stop_after(9), log_dir=folder, **options)
        assert result.parameters["x"].device == cost.x.device == device
        return result.value

    found, wanted = both(run)
    assert found == pytest.approx(wanted, rel=2e-2)


class Skewed(tr.RiskMeasure):
    def __init__(self):
        super().__init__()
        self.register_buffer("shares", torch.tensor([0.5, 0.5]))

    def forward(self, costs, weights=None):
        return (torch.stack([costs.mean(-1), costs.amax(-1)], -1) * self.shares).sum(-1)


def test_limits_chunks_and_a_custom_measure():
    def run(device):
        cost = Cost([2.0, 2.0], lambda x, p: {"cost": (x - p).square().sum(1), "x": p[:, 0] - x[0]})
        limits = [tr.Limit("x", tr.VaR(0.8), 0, confidence=0.9), tr.LinearLimit("x", [1, 1], 1, 1)]
        options = {"limits": limits, "method": tr.Descent(6), "chunk_size": 100, "seed": 0}
        return tr.minimize(cost.to(device), P, Skewed().to(device), **options).value

    found, wanted = both(run)
    assert found == pytest.approx(wanted, rel=1e-2)


def test_costs_that_are_whole_numbers_or_truth_values():
    cost = Cost([1.0], lambda x, p: p[:, 0] > x).to(DEVICE)
    assert tr.evaluate(cost, P, tr.Expectation()).value == pytest.approx(
        (P[:, 0] > 1).float().mean()
    )
    assert RISK(torch.arange(300, device=DEVICE), np.ones(300)).item() == pytest.approx(284.5)


def test_a_seed_holds_for_draws_on_the_device():
    law = torch.distributions.Normal(torch.ones(2, device=DEVICE), 0.1, validate_args=False)
    noisy = Cost([1.0], lambda x, p: (x - p[:, 0] - torch.randn_like(p[:, 0])).square()).to(DEVICE)

    def run():
        plain = tr.evaluate(
            nn.Sequential(nn.AdaptiveAvgPool1d(1)), law, RISK, n_scenarios=9, seed=1
        )
        mpc = StochasticMPC(
            cart.dynamics, cart.stage_cost, law, RISK, horizon=2, n_scenarios=9, seed=1
        )
        action = mpc.step(torch.ones(2, device=DEVICE)).item()
        return plain, action, tr.evaluate(noisy, law, RISK, n_scenarios=9, seed=1)

    assert run() == run()


def test_control_and_estimation():
    def run(device):
        p, found = (1 + 0.1 * P[:12]).to(device), []
        options = {"horizon": 2, "bounds": (-1, 1), "move_penalty": 0.1, "weights": np.ones(12)}
        mpc = StochasticMPC(cart.dynamics, cart.stage_cost, p, RISK, **options)
        noises = {f"{name}_covariance": 0.01 for name in ("initial", "process", "measurement")}
        options = {"horizon": 2, "initial_state": [-1, 0], "bounds": ([-2, -2], [2, 2]), **noises}
        estimator = MovingHorizonEstimator(cart.dynamics, lambda x, p: x[:, :1], p, RISK, **options)
        action = [0.0]
        for position in (-1.0, np.nan):
            estimate = estimator.step([position], action)
            action = mpc.step(estimate)
            assert estimate.device == action.device == device
            found += [*estimate.tolist(), *action.tolist()]
        return found

    found, wanted = both(run)
    assert found == pytest.approx(wanted, abs=1e-2)


def test_the_optimiser():
    x = torch.ones(3, device=DEVICE, requires_grad=True)
    optimiser = SearchAccelerate([x], bounds=(0.5, 2))

    def closure():
        optimiser.zero_grad()
        (loss := x.square().sum()).backward()
        return loss

    for _ in range(5):
        optimiser.step(closure)
        optimiser.load_state_dict(optimiser.state_dict())
    assert x.tolist() == [0.5] * 3


@simulated
@pytest.mark.parametrize("rules", ["mps"], indirect=True)
def test_a_descent_step_reads_at_most_four_times_and_chunks_are_larger():
    options = {"horizon": 3, "initial_state": [-1, 0]}
    cost, reads = Rollout(cart.policy(2), cart.dynamics, cart.stage_cost, **options).to(DEVICE), []
    options = {"method": tr.Descent(12), "bounds": (-2, 2), "seed": 0}
    tr.minimize(cost, 1 + 0.1 * P, RISK, callback=lambda _: reads.append(state.reads), **options)
    assert 2 <= statistics.mean(np.diff(reads).tolist()) <= 4
    large, small = both(lambda device: prepared(cost.to(device), P)[1]._evaluator.chunk_size)
    assert large > 10 * small


class Fit(nn.Module):
    def __init__(self):
        super().__init__()
        with torch.device("cpu"):
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(2, 270), nn.Tanh(), nn.Linear(270, 1))

    def forward(self, p):
        found = self.net(p)[:, 0]
        return {"cost": (found - p[:, 0].sin()).square(), "size": found.abs()}


def test_a_network_is_trained_under_a_limit_and_resumed(tmp_path):
    cost, limits = Fit().to(DEVICE), [tr.Limit("size", tr.VaR(0.8), 1)]
    options = {"method": tr.StochasticDescent(30), "limits": limits, "bounds": (-2, 2), "seed": 0}
    tr.minimize(cost, P, RISK, checkpoint=tmp_path / "a", callback=stop_after(9), **options)
    result = tr.minimize(cost, P, RISK, checkpoint=tmp_path / "a", **options)
    assert result.limits[0].holds and result.value < result.history[0].best / 2


@pytest.mark.parametrize("remembers", [False, True])
def test_a_policy_is_trained_and_resumed(remembers, tmp_path):
    class Summing(nn.Linear):
        def forward(self, seen, memory):
            return super().forward(torch.cat([seen, memory], 1)), memory + seen

    memory = (
        {"initial_memory": lambda p: torch.zeros(len(p), 1, device=DEVICE)} if remembers else {}
    )
    cost = toys.line(Summing(2, 1) if remembers else None, **memory).to(DEVICE)
    options = {"episodes": 16, "n_scenarios": 8, "checkpoint": tmp_path / "a"}
    toys.train(cost, 6, callback=stop_after(3), **options)
    result = toys.train(cost, 6, **options)
    assert result.value < result.history[0].best


def test_a_batched_environment_on_the_device_is_trained_on_and_its_data_stays_there(monkeypatch):
    monkeypatch.setattr("torchrisk._training.policy.exploring._TRIAL", 0)  # Its gains do cross.

    class Wide(toys.Lines):
        single_observation_space = toys.spaces.Box(-np.inf, np.inf, (7,))

        def reset(self, **options):
            return super().reset(**options)[0].repeat(1, 7), {}

        def step(self, actions):
            assert actions.device == DEVICE
            seen, *rest = super().step(actions)
            return seen.repeat(1, 7), *rest

    cost = toys.line(toys.network(7, 1), lambda: Wide(43, tensors=True, device=DEVICE)).to(DEVICE)
    state.watched, state.transfers, counts = 43 * 7, 0, []
    result = toys.train(cost, 6, episodes=None, callback=lambda _: counts.append(state.transfers))
    assert result.value < result.history[0].best and counts[-1] == counts[0]


def test_a_rare_chance_is_found_by_steering_draws_on_it():
    cost = Cost([0.0], lambda x, p: x + p.sum(1) / 2).to(DEVICE)
    found = tr.probability(cost, lambda n: torch.randn(n, 4, device=DEVICE), above=4.5, seed=0)
    assert found.low < 3.4e-6 < found.high < 1e-5 and not found.note

    def mixed(n):
        uniform = torch.rand(n, 3, device=DEVICE)
        fault = torch.bernoulli(torch.full((n, 1), 0.1, device=DEVICE))
        waits = torch.empty(n, 1, device=DEVICE).exponential_()
        return torch.cat([uniform < 0.1, fault, waits > 2.3026], 1).float()

    found = tr.probability(cost, mixed, above=2.4, seed=0)
    assert found.low < 1e-5 < found.high < 3e-5 and not found.note


def test_a_rollout_is_trained_by_its_steps_and_under_a_horizon():
    for method in tr.PolicyGradient(6), tr.StochasticDescent(6, horizon=2):
        options = {"horizon": 5, "initial_state": [-1, 0]}
        cost = Rollout(cart.policy(2), cart.dynamics, cart.stage_cost, **options).to(DEVICE)
        result = tr.minimize(cost, 1 + 0.1 * P, RISK, method=method, seed=0)
        assert result.value < result.history[0].best


@simulated
@pytest.mark.parametrize("rules", ["mps"], indirect=True)
@pytest.mark.parametrize("kind", ["network", "policy"])
def test_no_step_of_a_learner_moves_the_parameters_between_devices(kind, monkeypatch):
    monkeypatch.setattr("torchrisk._training.loop.Training._due", lambda *_: False)
    cost = (Fit() if kind == "network" else toys.line(toys.network(1, 1, 37))).to(DEVICE)
    state.watched, counts = sum(p.numel() for p in cost.parameters()), []
    options = {"seed": 0, "callback": lambda _: counts.append(state.transfers)}
    if kind == "network":
        tr.minimize(cost, P.repeat(200, 1), RISK, method=tr.StochasticDescent(30), **options)
    else:
        toys.train(cost, 9, episodes=8, n_scenarios=200, **options)
    # The first step puts the learner there, and only the last has its point judged.
    assert counts[1] > counts[0] and not np.diff(counts)[2:-1].any() and counts[-1] > counts[-2]
