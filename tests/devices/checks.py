"""Every call on the simulated device, against the CPU. test_devices.py runs this apart."""

import contextlib
import statistics

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart
from scripts.benchmarks.common import prepared
from torchrisk.control import MovingHorizonEstimator, Rollout, StochasticMPC
from torchrisk.optim import SearchAccelerate

from ..helpers import SHORT, Cost, distance, stop_after
from .simulated import SIM, state

P = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
RISK = tr.CVaR(0.9)


@pytest.fixture(autouse=True, params=["mps", "cuda as the default device"])
def rules(request):
    """MPS has all of CUDA's rules, and one more."""
    state.mps = request.param == "mps"
    with SIM if "default" in request.param else contextlib.nullcontext():
        yield


def both(run):
    """Its results on the device, and on the CPU."""
    found = run(SIM)
    with torch.device("cpu"):
        return found, run(torch.device("cpu"))


def test_the_device_enforces_its_rules():
    with pytest.raises(RuntimeError, match="Two devices"):
        P.to(SIM) + P
    with pytest.raises(TypeError) if state.mps else contextlib.nullcontext():
        P.to(SIM).double()


@pytest.mark.parametrize(
    "method", [None, *SHORT.values(), tr.HullSearch(3, nominal=[0, 0])], ids=str
)
def test_every_method_with_weights_and_a_checkpoint(method, tmp_path):
    def run(device):
        cost, folder = distance().to(device), tmp_path / device.type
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
    cost = Cost([1.0], lambda x, p: p[:, 0] > x).to(SIM)
    assert tr.evaluate(cost, P, tr.Expectation()).value == pytest.approx(
        (P[:, 0] > 1).float().mean()
    )
    assert RISK(torch.arange(300, device=SIM), np.ones(300)).item() == pytest.approx(284.5)


def test_a_seed_holds_for_draws_on_the_device():
    law = torch.distributions.Normal(torch.ones(2, device=SIM), 0.1, validate_args=False)
    noisy = Cost([1.0], lambda x, p: (x - p[:, 0] - torch.randn_like(p[:, 0])).square()).to(SIM)

    def run():
        plain = tr.evaluate(
            nn.Sequential(nn.AdaptiveAvgPool1d(1)), law, RISK, n_scenarios=9, seed=1
        )
        mpc = StochasticMPC(
            cart.dynamics, cart.stage_cost, law, RISK, horizon=2, n_scenarios=9, seed=1
        )
        action = mpc.step(torch.ones(2, device=SIM)).item()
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
    x = torch.ones(3, device=SIM, requires_grad=True)
    optimiser = SearchAccelerate([x], bounds=(0.5, 2))

    def closure():
        optimiser.zero_grad()
        (loss := x.square().sum()).backward()
        return loss

    for _ in range(5):
        optimiser.step(closure)
        optimiser.load_state_dict(optimiser.state_dict())
    assert x.tolist() == [0.5] * 3


@pytest.mark.parametrize("rules", ["mps"], indirect=True)
def test_a_descent_step_reads_at_most_four_times_and_chunks_are_larger():
    options = {"horizon": 3, "initial_state": [-1, 0]}
    cost, reads = Rollout(cart.policy(2), cart.dynamics, cart.stage_cost, **options).to(SIM), []
    options = {"method": tr.Descent(12), "bounds": (-2, 2), "seed": 0}
    tr.minimize(cost, 1 + 0.1 * P, RISK, callback=lambda _: reads.append(state.reads), **options)
    assert 2 <= statistics.mean(np.diff(reads).tolist()) <= 4
    large, small = both(lambda device: prepared(cost.to(device), P)[1]._evaluator.chunk_size)
    assert large > 10 * small
