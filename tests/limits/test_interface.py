"""Outputs, bad limits, and limits beside engines, checkpoints and TensorBoard."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart
from scripts.benchmarks.limited import Loading, loading
from torchrisk import _storage
from torchrisk.control import Rollout

from ..helpers import SHORT, Cost, distance, events, stop_after

MEAN, RISK = tr.Expectation(), tr.CVaR(0.9)
LIMITS = [tr.Limit("load", tr.VaR(0.9), 1), tr.LinearLimit("x", [[1, -1, 0]], None, 0.1)]


def run(scenarios=None, limits=LIMITS, **options):
    if scenarios is None:
        scenarios = 1 + (torch.arange(9000) * 37 % 1001 / 1000 - 0.5).view(-1, 3)
    return tr.minimize(Loading(), scenarios, MEAN, bounds=(0, 1), limits=limits, seed=0, **options)


def test_other_outputs_change_nothing_without_limits():
    p, plain = torch.randn(200, 2), distance()
    named = Cost([2.0, -1.0], lambda x, p: {"cost": plain.function(x, p), "note": "anything"})
    first, second = (tr.minimize(cost, p, RISK, seed=0) for cost in (plain, named))
    assert first.value == second.value and second.limits == ()


@pytest.mark.parametrize("options", [{}, {"compile": True}, {"workers": 2}], ids=str)
def test_evaluate_measures_any_output(options, request):
    if "workers" in options:
        options = {"workers": request.getfixturevalue("pool")}
    cost, p = cart.walled_cart(), cart.scenarios(300)
    for name, values in cost(p).items():
        found = tr.evaluate(cost, p, RISK, output=name, **options)
        assert found.value == pytest.approx(RISK(values).item(), rel=1e-4)


def test_a_rollouts_outputs_are_the_highest_along_the_trajectory():
    outputs = {"x": lambda s, u, p: s[:, 0], "push": lambda s, u, p: u[:, 0] * p[:, 0]}
    options = {"horizon": 4, "initial_state": [0, 1], "at_step": lambda p, t: p[:, t]}
    cost = Rollout(nn.Linear(2, 1), cart.dynamics, cart.effort, outputs=outputs, **options)
    p = 1 + torch.rand(9, 4, 2)
    found, (states, actions, costs) = cost(p), cost.trajectory(p)
    assert (states[:, :, 0].argmax(1) == 4).all()
    torch.testing.assert_close(found["x"], states[:, :, 0].amax(1))
    torch.testing.assert_close(found["push"], (actions[..., 0] * p[..., 0]).amax(1))
    torch.testing.assert_close(found["cost"], costs)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tr.Limit("lode", RISK, 1), "no output 'lode', only 'cost', 'load'"),
        (lambda: tr.Limit("load", 0.9, 1), "risk must be a RiskMeasure"),
        (lambda: tr.Limit(RISK, "load", 1), "output must be a name"),
        (lambda: tr.Limit("load", RISK, float("nan")), "at_most must be a number"),
        (lambda: tr.Limit("load", RISK, float("inf")), "at_most must be finite"),
        (lambda: tr.Limit("load", RISK, 1, confidence=95), "For 95%, use 0.95"),
        (lambda: tr.Limit("load", RISK, 1, confidence=0.05), "Give 0.95"),
        (lambda: tr.Limit("load", tr.WorstCase(), 1, confidence=0.9), "no sample bounds"),
        (lambda: tr.LinearLimit("y", [1, 1, 1], 0, 1), "no trainable parameter 'y'.*one of: x"),
        (lambda: tr.LinearLimit("x", [1, 1], 0, 1), r"shape \(rows, 3\)"),
        (lambda: tr.LinearLimit("x", np.ones((2, 2, 3)), 0, 1), "a row for each limit"),
        (lambda: tr.LinearLimit("x", [1, np.nan, 1], 0, 1), "must be finite"),
        (lambda: tr.LinearLimit("x", [1, 1, 1], 2, 1), "low is 2 and high is 1"),
        (lambda: tr.LinearLimit("x", [0, 0, 0], 1, 1), "not all zeros"),
        (lambda: tr.LinearLimit("x", np.eye(3), [0, 0], 1), "each of the 3 rows"),
        (lambda: tr.LinearLimit("x", np.eye(3), None, None), "both open"),
        (lambda: tr.LinearLimit("x", np.ones((2, 3)), [None, 2], [1, None]), "contradict one"),
        (lambda: ("load", RISK, 1), "list of Limit and LinearLimit"),
    ],
)
def test_bad_limits_are_refused_at_once(make, words):
    cost, calls = Loading(), []
    cost.register_forward_pre_hook(lambda *_: calls.append(1))
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(cost, Loading.draw, MEAN, limits=[make()])
    assert len(calls) <= 1 and not cost.x.any()


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        (lambda x, p: p @ x, "no output 'load', only 'cost'"),
        (lambda x, p: {"load": p @ x}, 'Call the one to minimise "cost"'),
        (lambda x, p: {"cost": p @ x, "load": x}, r"output 'load' must have shape \(N,\)"),
        (lambda x, p: {"cost": p @ x, "load": p[:, :1] - p @ x}, r"'load' has shape \(N, N\)"),
        (lambda x, p: {"cost": p @ x, "load": 0.0}, "output 'load' must be a tensor"),
    ],
)
def test_bad_outputs(outputs, words):
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(Cost(torch.ones(3), outputs), Loading.draw, MEAN, limits=LIMITS)


@pytest.mark.parametrize("outputs", [[abs], {"cost": abs}, {"wall": 0}])
def test_bad_outputs_of_a_rollout(outputs):
    with pytest.raises(tr.InputError, match="outputs"):
        Rollout(nn.Linear(2, 1), abs, abs, horizon=2, initial_state=[0], outputs=outputs)


@pytest.mark.slow
def test_workers_and_chunks_give_the_same_answer(pool):
    method = tr.Descent(30)
    alone, shared = (run(method=method, chunk_size=1600, workers=n) for n in (None, pool))
    assert alone.value == shared.value == pytest.approx(run(method=method).value, rel=2e-3)


@pytest.mark.slow
def test_a_compiled_controller_keeps_its_limit():
    cost, p = cart.walled_cart(), cart.scenarios(2000)
    options = {"limits": [tr.Limit("wall", tr.VaR(0.95), 0)], "method": tr.Descent(150), "seed": 0}
    result = tr.minimize(cost, p, MEAN, compile=True, **options)
    assert result.engine == "xla" and result.limits[0].holds and result.value < 7.2
    assert 80 <= (cost(p)["wall"] > 1e-5).sum() <= 100


def summary(result):
    limits = [
        (limit.value, limit.multiplier, limit.holds, limit.estimate) for limit in result.limits
    ]
    history = [(record.best, record.evaluations) for record in result.history]
    return result.parameters["x"].tolist(), result.status, result.message, limits, history


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [None, tr.Descent(), SHORT["hull"], tr.Evolution(8, 64, None, 60)]
)
@pytest.mark.parametrize("confidence", [None, 0.9])
def test_stopping_and_resuming_changes_nothing(method, confidence, tmp_path):
    limits = [tr.Limit("load", tr.VaR(0.9), 1, confidence=confidence), LIMITS[1]]
    options = {"limits": limits, "method": method}
    whole = run(**options)
    for step in np.linspace(0, len(whole.history) - 2, 5).astype(int):
        run(checkpoint=tmp_path / "a", callback=stop_after(step), **options)
    for _ in range(2):  # The second time it has finished.
        assert summary(run(checkpoint=tmp_path / "a", **options)) == summary(whole)
    assert torch.load(tmp_path / "a")["value"] == whole.value


@pytest.mark.slow
def test_a_checkpoint_of_another_layout_goes_on_from_its_point(tmp_path, monkeypatch):
    stopped = run(checkpoint=tmp_path / "a", callback=stop_after(25))
    monkeypatch.setattr(_storage, "LAYOUT", 99)
    resumed = run(checkpoint=tmp_path / "a")
    assert all(limit.holds for limit in resumed.limits) and resumed.value <= stopped.value
    assert resumed.value == pytest.approx(run().value, rel=2e-3)


@pytest.mark.parametrize("other", [[], LIMITS[:1], [tr.Limit("load", tr.VaR(0.9), 2), LIMITS[1]]])
def test_a_checkpoint_of_other_limits_is_refused(other, tmp_path):
    run(checkpoint=tmp_path / "a", callback=stop_after(2))
    with pytest.raises(tr.CheckpointError, match="limits differs"):
        run(checkpoint=tmp_path / "a", limits=other)


def test_a_result_pickles_with_its_limits():
    result = run(method=tr.Descent())
    assert summary(copied := pickle.loads(pickle.dumps(result))) == summary(result)
    assert (
        run(limits=[found.limit for found in copied.limits], method=tr.Descent()).value
        == result.value
    )


def table(log, tag):
    text = log.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0].decode()
    return [line.strip("| ").split(" | ") for line in text.splitlines()]


def test_tensorboard_shows_each_limit(tmp_path):
    p = Loading.draw(500)
    result = loading(p, RISK, None, method=tr.Descent(), log_dir=tmp_path, seed=0)
    log, (limit,) = events(tmp_path), result.limits
    last = [log.Scalars(f"limits/load/{k}")[-1].value for k in ("value", "bound", "multiplier")]
    assert last == pytest.approx([limit.value, 1, limit.multiplier])
    assert log.Scalars("risk/best")[-1].value == pytest.approx(result.value)
    assert (
        int(table(log, "tail/load/worst_scenarios")[2][0]) == (p @ result.parameters["x"]).argmax()
    )
    run(log_dir=tmp_path / "linear", method=SHORT["descent"])
    assert events(tmp_path / "linear").Scalars("limits/x/bound")[-1].value == pytest.approx(0.1)


def test_tensorboard_shows_which_inputs_make_the_tail(tmp_path):
    frame = pd.DataFrame(torch.randn(2000, 3).numpy(), columns=["idle", "either way", "high"])
    scenarios = {"frame": frame, "noise": torch.randn(2000, 30)}
    cost = Cost([1.0], lambda x, p: x**2 + p["frame"][:, 1] ** 2 + 1.5 * p["frame"][:, 2])
    result = tr.minimize(cost, scenarios, tr.CVaR(0.95), method=SHORT["descent"], log_dir=tmp_path)
    costs = cost({"frame": torch.tensor(frame.to_numpy())}).detach()
    worst, inputs = (
        table(events(tmp_path), f"tail/{tag}") for tag in ("worst_scenarios", "inputs")
    )
    assert [int(line[0]) for line in worst[2:]] == costs.topk(10).indices.tolist()
    assert {inputs[2][0], inputs[3][0]} == {"either way", "high"} and result.value < 20
    in_tail = frame["high"][costs.topk(100).indices.numpy()].mean()
    assert [float(line[1]) for line in inputs if line[0] == "high"] == [
        pytest.approx(in_tail, rel=1e-3)
    ]
