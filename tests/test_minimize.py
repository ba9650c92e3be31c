import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr

from .helpers import (
    NOTHING,
    SHORT,
    Cost,
    certain,
    distance,
    events,
    every_method,
    plain_risk,
    stop_after,
    unwrapped,
)

RISKS = [
    tr.Expectation(),
    tr.VaR(0.8),
    tr.CVaR(0.8),
    tr.WorstCase(),
    tr.Entropic(1),
    tr.MeanCVaR(0.8),
]


@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 40),
    sides=st.lists(
        st.tuples(st.none() | st.floats(-2, 0.125), st.none() | st.floats(0.125, 2)),
        min_size=1,
        max_size=4,
    ),
    risk=st.sampled_from(RISKS),
    method=st.none() | st.lists(st.sampled_from(list(SHORT.values())), min_size=1, max_size=3),
    weighted=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_what_every_run_promises(seed, n, sides, risk, method, weighted, dtype):
    torch.manual_seed(seed)
    low = torch.tensor([-math.inf if a is None else a for a, _ in sides], dtype=torch.float64)
    high = torch.tensor([math.inf if b is None else b for _, b in sides], dtype=torch.float64)

    def function(x, p):
        # Through the wrapper, every candidate of a batch can be seen.
        seen = unwrapped(x).double()
        assert ((low <= seen) & (seen <= high)).all()
        return (x - p).abs().sum(-1) + torch.sin(3 * x * p).sum(-1)

    cost, p = (
        Cost(3 * torch.randn(len(sides)), function, dtype),
        torch.randn(n, len(sides), dtype=dtype),
    )
    weights = torch.rand(n) + 0.01 if weighted else None
    result = tr.minimize(
        cost,
        p,
        risk,
        weights=weights,
        bounds=(low, high),
        method=method,
        seed=seed,
        callback=stop_after(70),
    )
    best = [record.best for record in result.history]
    assert best == sorted(best, reverse=True)
    assert result.value == best[-1] == pytest.approx(plain_risk(cost, p, risk, weights), abs=1e-5)
    assert torch.equal(result.parameters["x"], cost.x)


@every_method
def test_a_seed_repeats_and_nothing_else_changes(method):
    def run():
        cost = distance().eval()
        parameter, cost.x.grad = cost.x, torch.ones(2)
        result = tr.minimize(
            cost, lambda n: np.random.randn(n, 2), tr.CVaR(), method=method, seed=3
        )
        assert cost.x is parameter and cost.x.grad.tolist() == [1, 1] and not cost.training
        return result.parameters["x"].tolist(), result.evaluations

    def states():
        return torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()

    before = states()
    assert run() == run()
    assert states() == before


@every_method
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("source", ["cost", "callback"])
def test_after_an_error_the_module_holds_the_best(method, error, source, tmp_path):
    p, records, raised = torch.randn(30, 2), [], []

    def fail(here):
        improved = records and records[-1].best < records[0].best
        if source == here and improved and not raised:
            raised.append(error("mine"))
            raise raised[0]

    def function(x, p):
        fail("cost")
        return (x - p).pow(4).sum(-1)

    def callback(record):
        records.append(record)
        fail("callback")

    cost = Cost([5.0, -4.0], function)
    parameter = cost.x
    with pytest.raises(error) as caught:
        tr.minimize(
            cost, p, tr.CVaR(0.5), method=method, callback=callback, log_dir=tmp_path, seed=0
        )
    assert caught.value is raised[0] and cost.x is parameter
    assert plain_risk(cost, p, tr.CVaR(0.5)) <= records[-1].best * (1 + 1e-6)
    assert len(events(tmp_path).Scalars("risk/best")) == len(records)


def test_the_callback_sees_the_best_parameters_and_can_stop():
    cost, p = distance(), torch.randn(50, 2)

    def callback(record):
        assert plain_risk(cost, p, tr.CVaR()) == pytest.approx(record.best)
        return record.step == 4 or "a value that is not True"

    result = tr.minimize(cost, p, tr.CVaR(), method=tr.Evolution(), callback=callback)
    assert result.status is tr.Status.STOPPED and len(result.history) == 5


@every_method
@pytest.mark.parametrize("chunk_size", [None, 50])
def test_the_time_limit_holds_on_a_clock_that_counts_passes(method, chunk_size, monkeypatch):
    passes = []
    monkeypatch.setattr("time.perf_counter", lambda: float(len(passes)))
    cost = Cost(torch.ones(9), lambda x, p: passes.append(1) or (x - p).abs().sum(-1))
    p = torch.randn(200, 9)
    result = tr.minimize(
        cost, p, tr.CVaR(), method=method, time_limit=30, chunk_size=chunk_size, seed=0
    )
    assert result.status is tr.Status.TIME_LIMIT
    assert 22 <= len(passes) <= 31
    assert result.value == pytest.approx(plain_risk(cost, p, tr.CVaR()))


def test_no_time_at_all_gives_the_projected_start():
    result = tr.minimize(
        distance(), torch.zeros(3, 2), tr.Expectation(), bounds=(0, 1), time_limit=0
    )
    assert (result.status, result.value) == (tr.Status.TIME_LIMIT, 1)


def test_validation_picks_the_iterate_and_steers_nothing():
    train, unseen = torch.zeros(20, 1), 3 + 0.1 * torch.randn(200, 1)
    cost, plain = (Cost([9.0], lambda x, p: (x - p).pow(4)[:, 0]) for _ in range(2))
    options = {"method": tr.Evolution(spread=0.3), "seed": 0}
    result = tr.minimize(cost, train, tr.Expectation(), validation=unseen, **options)
    reference = tr.minimize(plain, train, tr.Expectation(), **options)
    steps = len(result.history)
    assert steps > 30
    assert [r.best for r in result.history] == [r.best for r in reference.history[:steps]]
    assert result.validation.value == min(record.validation for record in result.history)
    assert result.validation.value == pytest.approx(plain_risk(cost, unseen, tr.Expectation()))
    assert result.value == pytest.approx(plain_risk(cost, train, tr.Expectation()))
    assert result.validation.value < result.history[-1].validation


def test_a_thin_tail_is_reported_with_the_number_needed():
    thin, thick = (
        tr.minimize(distance(), torch.randn(n, 2), tr.CVaR(0.95), method=tr.Descent())
        for n in (60, 1000)
    )
    assert "only 3 scenarios" in thin.message and "About 1000" in thin.message
    assert "tail" not in thick.message


def test_a_users_risk_measure():
    class MeanPlusDeviation(tr.RiskMeasure):
        def forward(self, costs, weights=None):
            return costs.mean(-1) + costs.var(-1)

    p = torch.tensor([[-1.0], [3.0]])
    cost = Cost([0.0], lambda x, p: -x * p[:, 0])
    tr.minimize(cost, p, MeanPlusDeviation(), seed=0)
    assert cost.x.item() == pytest.approx(1 / 16, abs=1e-3)


def test_the_bar_is_off_in_a_pipe_unless_asked_for(capsys):
    for progress, shown in ((None, False), (True, True)):
        tr.minimize(
            distance(), torch.zeros(3, 2), tr.CVaR(), progress=progress, method=tr.Descent()
        )
        assert ("best" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_a_call_without_grad_mode(context):
    cost = distance()
    with context():
        tr.minimize(cost, torch.ones(3, 2), tr.CVaR(), method=tr.Descent(max_iterations=6))
    assert cost.x.tolist() == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"cost": lambda p: p}, "cost must be a torch.nn.Module"),
        ({"cost": distance().requires_grad_(False)}, "no trainable parameter"),
        ({"cost": distance().half()}, r"float16.*\.float\(\)"),
        ({"cost": distance().bfloat16()}, "bfloat16"),
        ({"cost": distance([math.nan, 0])}, "'x' of cost is not finite"),
        ({"cost": torch.nn.LazyLinear(1)}, "lazy"),
        ({"cost": Cost([1.0], lambda x, p: (x * p).mean())}, "a scalar"),
        ({"cost": Cost([1.0], lambda x, p: x * p[:, :1] - p[:, 0])}, r"\(5, 5\).*broadcast"),
        ({"cost": Cost([1.0], lambda x, p: [x])}, "must return a tensor"),
        ({"risk": tr.CVaR}, "RiskMeasure instance"),
        ({"method": "adam"}, "method must be"),
        ({"method": []}, "method must be"),
        ({"method": tr.HullSearch(nominal=[1, 2, 3])}, "nominal"),
        ({"time_limit": -1}, "time_limit"),
        ({"seed": 1.5}, "seed"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"n_scenarios": 0}, "n_scenarios"),
        ({"callback": 3}, "callback"),
        ({"weights": [1, 1, 1, 1, -1]}, "weights has negative"),
        ({"weights": [0] * 5}, "weights are all zero"),
        ({"validation": torch.zeros(4, 3)}, "validation"),
        ({"process_group": "world"}, "process_group"),
        ({"log_dir": __file__ + "/logs"}, "log_dir"),
        ({"checkpoint": __file__ + "/run.pt"}, "checkpoint"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, words):
    cost = distance()
    arguments = {"cost": cost, "scenarios": torch.randn(5, 2), "risk": tr.CVaR(), **arguments}
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(**arguments, bounds=(0, 0.5))
    assert cost.x.tolist() == [2, -1]


@every_method
def test_nan_everywhere(method):
    cost = certain([2.0], lambda x: x * math.nan)
    with pytest.raises(tr.NonFiniteCostError, match="NaN"):
        tr.minimize(cost, NOTHING, tr.Expectation(), bounds=(0, 1), method=method, seed=0)
    assert cost.x.item() == 2
