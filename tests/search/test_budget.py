"""`max_evaluations`, and what a method is told of its budget."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk._search.stage import Run, Solver
from torchrisk._stage import Position, Report

from ..helpers import METHODS, Cost, distance, events, plain_risk

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be batched:torchrisk.TorchriskWarning")
RISK = tr.CVaR(0.8)


def draw(n):
    return torch.randn(n, 3)


def data(n, seed=0):
    return torch.randn(n, 3, generator=torch.Generator().manual_seed(seed))


def ripples(opaque=False, noisy=False, d=3):
    def outputs(x, p):
        x, p = torch.from_numpy(x.detach().numpy()) if opaque else x, p.repeat(1, d // 3)
        cost = (x - p).square().sum(1) + torch.sin(4 * x * p).sum(1)
        return {"cost": cost + torch.randn(len(p)) if noisy else cost, "load": p @ x - x.sum()}

    return Cost(torch.linspace(-1, 2, d), outputs)


def steps(result):
    return [(r.stage, r.best, r.evaluations, r.validation) for r in result.history]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*for a certificate")
@settings(max_examples=50)
@given(
    most=st.sampled_from([7, 60, 333, 1500, 4000, 12_000]),
    rows=st.sampled_from([1, 40, 700, 5000, None]),
    method=st.sampled_from(list(METHODS)),
    confidence=st.sampled_from(["no limit", None, 0.9]),
    validated=st.booleans(),
    kind=st.sampled_from([{}, {"opaque": True}, {"noisy": True}, {"unused": True}]),
)
def test_it_is_never_exceeded(most, rows, method, confidence, validated, kind):
    cost = ripples(kind.get("opaque"), kind.get("noisy"))
    if "unused" in kind:
        cost.spare = torch.nn.Parameter(torch.ones(2))
    limited = confidence != "no limit"
    result = tr.minimize(
        cost,
        draw if rows is None else data(rows),
        RISK,
        limits=[tr.Limit("load", tr.VaR(0.8), -0.5, confidence=confidence)] if limited else [],
        validation=data(900, 1) if validated else None,
        method=METHODS[method],
        max_evaluations=most,
        seed=0,
    )
    assert result.history[-1].evaluations <= result.evaluations <= most
    assert result.status is not tr.Status.TIME_LIMIT


@pytest.mark.parametrize("opaque", [False, True], ids=["tensors", "simulator"])
@pytest.mark.parametrize("most", [3000, 40_000])
def test_it_is_used_and_the_run_repeats_on_any_clock(most, opaque, monkeypatch):
    def run(tick):
        monkeypatch.setattr("time.perf_counter", itertools.count(0, tick).__next__)
        return tr.minimize(ripples(opaque, d=60), draw, RISK, max_evaluations=most, seed=0)

    fast, slow = run(1e-9), run(30)
    assert steps(fast) == steps(slow) and fast.validation == slow.validation
    assert torch.equal(fast.parameters["x"], slow.parameters["x"])
    assert fast.status is tr.Status.MAX_ITERATIONS and "max_evaluations" in fast.message
    assert 0.8 * most <= fast.evaluations <= most and fast.value < fast.history[0].best


def test_it_draws_more_scenarios_and_a_search_may_still_end_by_itself():
    result = tr.minimize(distance((2, -1, 0)), draw, RISK, max_evaluations=3e6, seed=0)
    trained = int(result.message.split("trained on ")[1].split()[0].replace(",", ""))
    assert trained > 1000 and result.parameters["x"].abs().max() < 0.05
    few = tr.minimize(distance((2, -1, 0)), data(20), RISK, max_evaluations=10**7, seed=0)
    assert few.status is tr.Status.CONVERGED and few.evaluations < 10**6


@pytest.mark.parametrize(("most", "whole"), [(4000, True), (1500, False)])
def test_given_scenarios_that_it_cannot_score_often(most, whole):
    cost = distance((2, -1, 0))
    result = tr.minimize(cost, data(1000), RISK, max_evaluations=most, seed=0)
    assert len(result.history) > 3
    assert (result.value == pytest.approx(plain_risk(cost, data(1000), RISK))) == whole
    assert ("to evaluate only" in result.message) != whole


def test_a_limit_is_certified_within_it():
    limit = tr.Limit("load", tr.VaR(0.8), -0.5, confidence=0.9)
    cost = ripples()
    result = tr.minimize(cost, draw, RISK, limits=[limit], max_evaluations=150_000, seed=0)
    assert result.limits[0].holds and result.evaluations <= 150_000
    assert (cost(data(50_000, 5))["load"] > -0.5).float().mean() < 0.2


def test_a_checkpoint_goes_on_under_the_same_budget_or_a_larger_one(tmp_path):
    def run(most, **options):
        return tr.minimize(ripples(d=60), draw, RISK, max_evaluations=most, seed=0, **options)

    path = tmp_path / "run.pt"
    run(30_000, checkpoint=path, callback=lambda record: record.step == 5)
    resumed, unbroken = run(30_000, checkpoint=path), run(30_000)
    assert steps(resumed) == steps(unbroken) == steps(run(30_000, checkpoint=path))
    more = run(60_000, checkpoint=path)
    assert 45_000 < more.evaluations <= 60_000 and steps(more)[:6] == steps(unbroken)[:6]


def test_the_nearer_limit_ends_the_search(monkeypatch):
    options = {"method": tr.Evolution(), "seed": 0}
    counted = tr.minimize(ripples(), draw, RISK, max_evaluations=3000, time_limit=600, **options)
    monkeypatch.setattr("time.perf_counter", itertools.count(0, 0.01).__next__)
    timed = tr.minimize(ripples(), draw, RISK, max_evaluations=10**9, time_limit=2, **options)
    assert (counted.status, timed.status) == (tr.Status.MAX_ITERATIONS, tr.Status.TIME_LIMIT)


@pytest.mark.parametrize("most", [0, -5, 2.5, float("nan"), "many", True, [10]])
def test_a_bad_number_is_refused(most):
    with pytest.raises(tr.InputError, match="max_evaluations must be a whole number"):
        tr.minimize(ripples(), draw, RISK, max_evaluations=most)


def test_the_bar_and_tensorboard_show_it(tmp_path, capsys):
    options = {"max_evaluations": np.int64(5000), "progress": True, "log_dir": tmp_path}
    result = tr.minimize(ripples(d=60), draw, RISK, seed=0, **options)
    assert "/5,000 evaluations" in capsys.readouterr().err
    assert events(result.log_dir).Scalars("risk/best")[-1].value == pytest.approx(result.value)


@dataclass(frozen=True)
class Watching(Solver):
    _kind = "watching"
    seen: list = None

    def _start(self, context, x):
        return WatchingRun(self.seen, context, x)


class WatchingRun(Run):
    def __init__(self, seen, context, x):
        super().__init__(context, x)
        self._seen = seen

    def step(self):
        self._seen.append(self._context.budget.progress)
        self._context.objective.values(self.x[None], self._context.scenarios.stream.next(100))
        return Report("Watching")

    def positions(self):
        return [Position("watching", self.x)]


@pytest.mark.parametrize("budget", [{"max_evaluations": 10_000}, {"time_limit": 10}, {}], ids=str)
def test_a_method_is_told_how_much_is_gone(budget, monkeypatch):
    seen, rows = [], []
    monkeypatch.setattr("time.perf_counter", lambda: 1e-3 * sum(rows))
    cost = Cost([0.0], lambda x, p: rows.append(len(p)) or x + p[:, 0])
    tr.minimize(
        cost, data(100), RISK, method=Watching(seen), callback=lambda r: r.step > 200, **budget
    )
    expected = np.linspace(0, 1, len(seen)) if budget else np.zeros(len(seen))
    assert len(seen) > 80 and seen == pytest.approx(expected, abs=0.04)


def test_a_resumed_run_takes_the_scenarios_that_its_new_budget_affords(tmp_path):
    def run(most):
        options = {"validation": data(900, 1), "checkpoint": tmp_path / "a", "seed": 0}
        return tr.minimize(distance((2, -1, 0)), data(600), RISK, max_evaluations=most, **options)

    assert "for only" in run(500).message and run(700).evaluations <= 700
    assert "only" not in (result := run(None)).message and result.evaluations < 10**6


def test_a_certificate_that_it_cannot_afford_says_so():
    limit = tr.Limit("load", tr.VaR(0.999), 50, confidence=0.95)
    with pytest.warns(tr.TorchriskWarning, match="max_evaluations is too small"):
        result = tr.minimize(ripples(), draw, RISK, limits=[limit], max_evaluations=3000, seed=0)
    assert result.status is tr.Status.INFEASIBLE and "at least 9,984" in result.message
    assert tr.minimize(ripples(), draw, RISK, limits=[limit], max_evaluations=9984).limits[0].holds
