import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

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
        torch.testing.assert_close(ours.covariance, peer.covariance.to(dtype))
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


def van_der_pol(x, u, p):
    return x + 0.1 * torch.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)


@pytest.mark.parametrize(
    ("spoilt", "error", "options"),
    [
        ([8], 100, {}),
        ([0], 9999, {}),
        ([8], 9999, {"reject_beyond": None}),
        (range(6, 11), 100, {}),
        (range(6, 11), 1e30, {}),
    ],
)
def test_it_recovers_from_bad_samples_within_a_window(spoilt, error, options):
    names = "initial_covariance", "process_covariance", "measurement_covariance"
    options = {"horizon": 5, "initial_state": [1.0, 0], **dict.fromkeys(names, 1e-4), **options}
    ours = MovingHorizonEstimator(
        van_der_pol, lambda x, p: x[:, 0], torch.zeros(1, 1), tr.Expectation(), **options
    )
    state, alone = torch.tensor([[1.0, 0]]), len(spoilt) == 1 and "reject_beyond" not in options
    for t in range(max(spoilt) + 8):
        estimate = ours.step(state[0, :1] + 0.01 * torch.randn(1) + error * (t in spoilt), [0])
        if alone:
            assert ours.rejected.tolist() == [t in spoilt]
        if alone or t >= max(spoilt) + 5:
            assert (estimate - state[0]).norm() < 0.1 and ours.status is tr.Status.CONVERGED
        state = van_der_pol(state, None, None)


def test_a_true_jump_is_followed_and_small_covariances_are_put_up_with():
    ours = estimator()
    for t in range(14):
        state = torch.tensor([50.0 * (t > 5), 0]).double()
        estimate = ours.step(C @ state, [100.0 * (t > 5)])
    assert (estimate - state).norm() < 0.1
    ours, rejected = estimator(process_covariance=1e-5, measurement_covariance=1e-4), 0
    for t in range(40):
        estimate = ours.step(0.15 * torch.randn(2), [0])
        rejected += t >= 20 and bool(ours.rejected.any())
    assert estimate.norm() < 0.2 and rejected <= 2 and len(ours.states) == 5


@pytest.mark.parametrize("seed", range(2))
def test_a_bound_that_hides_the_minimum(seed):
    """The reactor 2A -> B of Haseltine and Rawlings."""

    def react(x, u, p):
        left = x[:, :1] / (0.032 * x[:, :1] + 1)
        return torch.cat([left, x[:, 1:] + (x[:, :1] - left) / 2], 1)

    def path(first):
        states = [torch.tensor(first)[None]]
        for _ in range(10):
            states.append(react(states[-1], None, None))
        return torch.cat(states).numpy()

    ours = MovingHorizonEstimator(
        react,
        lambda x, p: x.sum(1),
        torch.zeros(1, 1),
        tr.Expectation(),
        horizon=10,
        initial_state=[0.1, 4.5],
        initial_covariance=36,
        process_covariance=1e-6,
        measurement_covariance=0.01,
        bounds=(0, None),
    )
    measured = path([3.0, 1]).sum(1) + 0.1 * np.random.default_rng(seed).normal(size=11)
    estimates = [ours.step([y], [0]) for y in measured]
    best = least_squares(
        lambda x: np.append((x - [0.1, 4.5]) / 6, 10 * (path(x).sum(1) - measured)), [3.0, 1]
    )
    assert estimates[-1].tolist() == pytest.approx(path(best.x)[-1], abs=0.02)
    assert ours.result.value == pytest.approx(2 * best.cost, rel=0.01)


def test_the_weights_are_the_posterior_and_follow_a_change():
    gains, prior = torch.tensor([[0.8], [1.0], [1.5]]), torch.tensor([0.2, 0.3, 0.5]).double()
    ours = estimator(scenarios=gains, weights=prior, risk=tr.Expectation())
    peers = [
        KalmanFilter(A, g * B, C, Q, R, torch.zeros(2).double(), torch.eye(2).double())
        for g in gains
    ]
    assert ours.weights.tolist() == pytest.approx(prior.tolist())
    state, scores = torch.zeros(2).double(), prior.log()
    for t in range(40):
        action = torch.tensor([20 * math.sin(t / 2)]).double()
        state = A @ state + (1.0 if t < 20 else 1.5) * B @ action * (t > 0)
        estimate = ours.step(C @ state, action)
        for i, peer in enumerate(peers):
            peer.step(C @ state, action)
            scores[i] += peer.likelihood
        if t < 4:
            assert ours.weights.tolist() == pytest.approx(scores.softmax(0).tolist(), abs=1e-4)
        if t in (19, 39):
            assert ours.weights[1 + (t > 19)] > 0.99 and (estimate - state).norm() < 0.02
    ours.step([math.nan] * 2, action, scenarios=gains)
    assert ours.weights[2] > 0.99
    ours.step(C @ state, action, scenarios=gains[:2])
    assert len(ours.weights) == 2
    unlearning = estimator(scenarios=gains, learn_weights=False)
    for y in range(3):
        unlearning.step([y, y], [1])
    assert unlearning.weights.tolist() == pytest.approx([1 / 3] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_preparing_and_pickling_change_nothing(compile):
    gains = torch.linspace(0, 2, 5)[:, None]
    ours, plain = (estimator(scenarios=gains, compile=compile) for _ in range(2))
    ours.prepare([9, 9], [0])
    assert ours.states is ours.covariance is ours.status is None
    for t in range(7):
        ours = pickle.loads(pickle.dumps(ours)) if t in (2, 5) else ours
        given = [t / 9, 0.1 + 99 * (t == 4)], [1]
        assert torch.equal(ours.step(*given), plain.step(*given))
    assert torch.equal(ours.weights, plain.weights)


def scalar(
    dynamics=lambda x, u, p: x, measure=lambda x, p: x[:, 0], scenarios=((0.0,),), **options
):
    options = {"horizon": 8, "initial_state": [0.0], "initial_covariance": 1, **options}
    noises = {"process_covariance": 1e-4, "measurement_covariance": 0.01}
    return MovingHorizonEstimator(
        dynamics, measure, torch.tensor(scenarios), tr.Expectation(), **noises, **options
    )


def test_after_a_jump_other_states_go_on_and_outliers_are_still_rejected():
    ours = scalar(lambda x, u, p: x + torch.cat([0 * u, u], 1), initial_state=[0.0, 0])
    for t, y in enumerate([0] * 5 + [5] * 6 + [-999]):
        estimate = ours.step([y], [1])
        assert estimate.tolist() == pytest.approx([5 * (t >= 7), t], abs=0.05)
    assert ours.rejected.all()


def test_a_plant_that_changes_to_another_scenario():
    ours = scalar(lambda x, u, p: x + p, scenarios=[[0.0], [1.0]])
    for t in range(14):
        estimate = ours.step([max(t - 7, 0)], [0])
    assert estimate.item() == pytest.approx(6, abs=0.1) and ours.weights[1] > 0.99
    ours.step([6], [0], weights=[1, 0])
    assert ours.weights.tolist() == [1, 0] and ours.status is not tr.Status.FAILED


def test_a_scenario_of_no_weight_may_be_nan():
    ours = scalar(lambda x, u, p: x * p.sqrt(), scenarios=[[1.0], [1], [-1]], weights=[1, 1, 0])
    estimates = [ours.step([y], [0]).item() for y in (1, 1, 1, 99)]
    assert estimates[-1] == pytest.approx(1, abs=0.01) and len(ours.states) == 4


def test_a_bias_that_cannot_be_learnt_stays_in_the_covariance():
    biases = torch.linspace(-1, 1, 21)[:, None]
    ours = scalar(measure=lambda x, p: x + p, scenarios=biases.tolist(), initial_covariance=100)
    for _ in range(8):
        ours.step([0], [0])
    assert ours.covariance.item() == pytest.approx(biases.var(correction=0).item(), rel=0.03)


def test_measurements_that_float32_cannot_resolve():
    with pytest.warns(tr.TorchriskWarning, match="float64"):
        scalar(initial_state=[5e6]).step([5e6 + 0.2], [0])
