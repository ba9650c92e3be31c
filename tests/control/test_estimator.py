import math

import pytest
import torch

import torchrisk as tr
from scripts.benchmarks.peers import KalmanFilter
from torchrisk.control import MovingHorizonEstimator

from ..helpers import events

A = torch.tensor([[1.0, 0.1], [-0.2, 0.9]], dtype=torch.float64)
B = torch.tensor([[0.0], [0.1]], dtype=torch.float64)
C = torch.tensor([[1.0, 0.0], [1.0, 0.5]], dtype=torch.float64)
Q = torch.tensor([[0.002, 0.001], [0.001, 0.01]], dtype=torch.float64)
R = torch.tensor([[0.04, 0.02], [0.02, 0.09]], dtype=torch.float64)


def estimator(dtype=torch.float64, scenarios=None, risk=None, **options):
    a, b, c = A.to(dtype), B.to(dtype), C.to(dtype)
    options = {
        "horizon": 4,
        "initial_state": torch.zeros(2, dtype=dtype),
        "initial_covariance": 1,
        "process_covariance": Q,
        "measurement_covariance": R,
        "seed": 0,
        **options,
    }
    scenarios = torch.ones(1, 1) if scenarios is None else scenarios
    return MovingHorizonEstimator(
        lambda x, u, p: x @ a.T + p * u @ b.T,
        lambda x, p: x @ c.T,
        scenarios,
        risk or tr.CVaR(0.9),
        **options,
    )


@pytest.mark.parametrize("horizon", [1, 5])
def test_it_is_a_kalman_filter_when_the_model_is_certain(horizon, dtype):
    ours = estimator(dtype, horizon=horizon)
    peer = KalmanFilter(A, B, C, Q, R, torch.zeros(2).double(), torch.eye(2).double())
    for t in range(25):
        measurement, action = (
            torch.randn(2).double() * 0.3 + math.sin(t / 3),
            torch.randn(1).double(),
        )
        measurement[[t % 4 == 1 or t % 7 == 0, t % 7 == 0]] = math.nan
        wanted = peer.step(measurement, action).tolist()
        tolerance = 1e-4 if dtype == torch.float64 else 3e-3
        assert ours.step(measurement, action).tolist() == pytest.approx(wanted, abs=tolerance)
        assert ours.states.shape == (min(t, horizon) + 1, 2)


@pytest.mark.parametrize(
    "risk", [tr.Expectation(), tr.VaR(0.8), tr.CVaR(0.8), tr.WorstCase()], ids=repr
)
def test_state_bounds_hold_under_any_risk(risk):
    ours = estimator(
        scenarios=1 + 0.3 * torch.randn(20, 1), risk=risk, bounds=([0, None], [0.5, None])
    )
    for _ in range(8):
        estimate = ours.step([2.0, 2.0], [1.0])
        assert ((ours.states[:, 0] >= 0) & (ours.states[:, 0] <= 0.5)).all()
    assert estimate[0] == 0.5


def test_an_uncertain_model_is_trusted_less():
    gains = torch.linspace(0, 2, 21)[:, None]
    filters, state, errors = (
        [estimator(scenarios=p, risk=tr.Expectation()) for p in (gains, None)],
        torch.zeros(2).double(),
        [],
    )
    for t in range(30):
        action = torch.tensor([8 * math.sin(t / 2)]).double()
        state = A @ state + 1.8 * B @ action * (t > 0)
        errors.append([(f.step(C @ state, action) - state).norm() for f in filters])
    robust, nominal = torch.tensor(errors).mean(0)
    assert robust < 0.8 * nominal


def test_bad_steps_change_nothing_reset_repeats_and_steps_are_logged(tmp_path):
    with estimator(log_dir=tmp_path) as ours:
        first, second = ours.step([1, 1], [0]), ours.step([1, 2], [1])
        ours.reset()
        assert torch.equal(ours.step([1, 1], [0]), first)
        for measurement, action, words in [
            ([1], [0], "measurement"),
            ([1, math.inf], [0], "measurement"),
            ([1, 1], [math.nan], "action"),
        ]:
            with pytest.raises(tr.InputError, match=words):
                ours.step(measurement, action)
        assert torch.equal(ours.step([1, 2], [1]), second)
    logged = [event.value for event in events(tmp_path).Scalars("estimate/1")]
    assert logged == pytest.approx([first[1].item(), second[1].item()] * 2)


@pytest.mark.parametrize(
    "options",
    [
        {"process_covariance": 0},
        {"initial_covariance": [1, 1, 1]},
        {"initial_state": [math.nan, 0]},
    ],
)
def test_bad_settings(options):
    with pytest.raises(tr.InputError, match=next(iter(options))):
        estimator(**options)


def test_a_nearly_noiseless_process_still_follows_the_measurements(dtype):
    ours = MovingHorizonEstimator(
        lambda x, u, p: x.add_(u.log()),
        lambda x, p: x,
        torch.zeros(1, 1, dtype=dtype),
        tr.Expectation(),
        horizon=3,
        initial_state=[0],
        initial_covariance=1,
        process_covariance=1e-8,
        measurement_covariance=1,
    )
    estimates = [ours.step([y], [1]).item() for y in (1, 2, 0, 3, 1, 2)]
    assert estimates == pytest.approx([1 / 2, 3 / 3, 3 / 4, 6 / 5, 7 / 6, 9 / 7], abs=1e-3)
