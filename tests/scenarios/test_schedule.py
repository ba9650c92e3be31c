"""Scenarios that grow, fresh estimates, and what is said about overfitting."""

import itertools

import pytest
import torch

import torchrisk as tr
from examples import crater

from ..helpers import Cost, distance, drawing_plainly, plain_risk, stop_after

RISK = tr.CVaR(0.9)


class Sampler:
    """Standard normal rows, and a record of the plain ones."""

    def __init__(self, width=2):
        self.width, self.given = width, []

    def __call__(self, n):
        rows = torch.randn(n, self.width)
        self.given += [rows] * drawing_plainly()
        return rows


def regression(d):
    """The noise is all that there is to fit, so the best parameters are zero."""
    return Cost(torch.ones(d), lambda x, p: (p[:, 1:] @ x - p[:, 0]).square())


@pytest.mark.parametrize("options", [{"time_limit": 600}, {"n_scenarios": "auto"}], ids=str)
@pytest.mark.parametrize("method", [None, tr.Descent()], ids=["default", "descent"])
def test_more_scenarios_are_drawn_while_they_pay(method, options):
    cost, draw = distance(), Sampler()
    result = tr.minimize(cost, draw, RISK, method=method, seed=0, **options)
    assert max(map(len, draw.given)) == 1000 and result.status is tr.Status.CONVERGED
    assert cost.x.abs().max() < 0.03  # With 1,000 it would be about 0.1.
    n = int(result.message.split("trained on ")[1].split()[0].replace(",", ""))
    drawn = torch.cat(draw.given)
    assert n > 4000 and len(drawn.unique(dim=0)) == len(drawn)
    assert result.value == pytest.approx(plain_risk(cost, drawn[:n], RISK))
    assert result.validation.value == pytest.approx(plain_risk(cost, drawn[n:], RISK))


@pytest.mark.parametrize(
    ("options", "n"), [({}, 1000), ({"n_scenarios": 2500, "time_limit": 600}, 2500)], ids=str
)
def test_a_number_is_drawn_once(options, n):
    cost, draw = distance(), Sampler()
    result = tr.minimize(cost, draw, RISK, seed=0, **options)
    first, *fresh = draw.given
    assert len(first) == n and max(map(len, fresh)) <= 1000
    assert result.value == pytest.approx(plain_risk(cost, first, RISK))
    assert result.validation.value == pytest.approx(plain_risk(cost, torch.cat(fresh), RISK))


def test_growing_scenarios_repeat_and_leave_the_generators_alone():
    state = torch.get_rng_state()
    first, second = (
        tr.minimize(distance(), Sampler(), RISK, time_limit=limit, seed=3) for limit in (600, 900)
    )
    assert (first.value, first.validation) == (second.value, second.validation)
    assert torch.equal(state, torch.get_rng_state())


def test_more_work_does_not_overfit_a_sampler():
    def fresh_risk(steps, **options):
        cost = regression(60)
        tr.minimize(cost, Sampler(61), RISK, seed=0, callback=stop_after(steps), **options)
        return 1 + float(cost.x.detach().square().sum())  # In units of the optimum.

    early, late = (fresh_risk(steps, n_scenarios="auto") for steps in (30, 140))
    assert late < early and late < 1.02 < 1.05 < fresh_risk(140, n_scenarios=1000)


def rows_of(data):
    rows = iter(data)
    return lambda n: torch.stack(list(itertools.islice(rows, n)))


def once(data):
    blocks = iter([data[:1000]])
    return lambda n: next(blocks)


@pytest.mark.parametrize(
    ("make", "n", "why"),
    [
        (rows_of, 1300, "it gave 300 when asked for 1000"),
        (lambda data: rows_of(data[:400]), 400, "it gave 400"),
        (once, 1000, "StopIteration"),
        (lambda data: lambda n: data[:n], 1000, "the same scenarios again"),
    ],
)
def test_a_sampler_that_runs_dry(make, n, why):
    cost, data = distance(), torch.randn(1300, 2)
    result = tr.minimize(cost, make(data), RISK, time_limit=600, seed=0)
    assert result.status is tr.Status.CONVERGED and why in result.message
    assert result.value == pytest.approx(plain_risk(cost, data[:n], RISK))
    assert result.validation is None


def test_parts_may_come_in_any_order():
    flips = itertools.cycle([1, -1])

    def draw(n):
        return dict([("at", torch.randn(n)), ("kind", torch.randint(3, (n,)))][:: next(flips)])

    cost = Cost(0.0, lambda x, p: (x - p["at"] - p["kind"]) ** 2)
    result = tr.minimize(cost, draw, tr.Expectation(), n_scenarios="auto", seed=0)
    assert cost.x.item() == pytest.approx(1, abs=0.03) and "dry" not in result.message


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 20, 60])
@pytest.mark.parametrize("began", [{"n_scenarios": "auto"}, {}], ids=["auto", "once"])
def test_a_stored_run_keeps_its_sampling(began, steps, tmp_path):
    def run(**options):
        cost = Cost(torch.ones(6), lambda x, p: (x - p).abs().sum(1))
        return tr.minimize(cost, Sampler(6), RISK, method=tr.Descent(), seed=0, **options)

    run(checkpoint=tmp_path / "a", callback=stop_after(steps), **began)
    other = {} if began else {"time_limit": 600}
    resumed, unbroken = run(checkpoint=tmp_path / "a", **other), run(**began)
    assert [r.best for r in resumed.history] == [r.best for r in unbroken.history]
    assert (resumed.validation, resumed.message) == (unbroken.validation, unbroken.message)
    assert ("trained on" in resumed.message) == bool(began)
    assert run(checkpoint=tmp_path / "a").value == resumed.value


def test_the_default_resumes_exactly_while_its_scenarios_grow(tmp_path):
    def run(**options):
        torch.manual_seed(0)
        options |= {"n_scenarios": "auto", "bounds": crater.BOUNDS, "seed": 0}
        return tr.minimize(crater.Crater(), crater.scenarios, RISK, **options)

    unbroken = run()
    for steps in range(5, len(unbroken.history) - 1, 9):
        run(checkpoint=tmp_path / "a", callback=stop_after(steps))
    assert run(checkpoint=tmp_path / "a").value == unbroken.value


@pytest.mark.slow
def test_validation_ends_a_search_that_only_overfits():
    train, unseen = torch.randn(150, 101), torch.randn(2000, 101)
    train[:, 1:] *= (scale := torch.logspace(0, -2, 100))
    unseen[:, 1:] *= scale
    stopped, whole = (
        tr.minimize(regression(100), train, RISK, method=tr.Descent(), validation=v, seed=0)
        for v in (unseen, None)
    )
    assert "validation had stopped improving" in stopped.message
    assert stopped.status is tr.Status.STALLED and len(stopped.history) < len(whole.history) / 2


@pytest.mark.parametrize("evidence", ["parameters", "validation", "fresh draws"])
def test_overfitting_is_reported_and_more_time_is_not_advised(evidence):
    options = {"validation": torch.randn(3000, 101)} if evidence == "validation" else {}
    scenarios = Sampler(101) if evidence == "fresh draws" else torch.randn(300, 101)
    method = tr.Descent(25)
    result = tr.minimize(
        regression(100), scenarios, RISK, n_scenarios=300, method=method, seed=0, **options
    )
    assert "overfitted" in result.message and "100 parameters" in result.message
    assert result.status is tr.Status.MAX_ITERATIONS and "time_limit" not in result.message


@pytest.mark.parametrize("seed", range(8))
def test_luck_is_not_called_overfitting(seed):
    result = tr.minimize(distance(), Sampler(), RISK, method=tr.Descent(), seed=seed)
    assert "overfitted" not in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_scenarios": "all"}, '"auto" or None'),
        ({"n_scenarios": 0}, "n_scenarios must be"),
        ({"n_scenarios": "auto", "weights": torch.ones(1000)}, "Give a number"),
    ],
)
def test_bad_draws(options, words):
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(distance(), Sampler(), RISK, **options)


def test_a_rare_nan_in_later_draws_is_reported_and_spoils_nothing():
    cost = Cost([2.0, -1.0], lambda x, p: (x - p).square().sum(1).where(p[:, 0] < 3.9, torch.nan))
    result = tr.minimize(cost, Sampler(), RISK, n_scenarios="auto", seed=0)
    assert "further draws gave NaN" in result.message and cost.x.abs().max() < 0.2
    assert result.status is tr.Status.CONVERGED


def test_an_error_on_fresh_draws_does_not_cost_the_result():
    cost = Cost([0.0], lambda x, p: (x - torch.arange(10.0)[p]) ** 2)
    calls = itertools.count()
    result = tr.minimize(
        cost, lambda n: torch.arange(n) + 10 * next(calls), RISK, n_scenarios=10, seed=0
    )
    assert result.validation is None and "fresh draws raised IndexError" in result.message


def test_rare_events_are_not_a_dry_sampler():
    law, cost = torch.distributions.Bernoulli(1e-4), Cost(1.0, lambda x, p: (x - p) ** 2)
    assert tr.minimize(cost, law, RISK, n_scenarios=20, seed=0).validation is not None


def test_growing_scenarios_end_without_a_gradient():
    cost = Cost([2.0, -1.0], lambda x, p: (x.detach() - p).square().sum(1))
    result = tr.minimize(cost, Sampler(), RISK, n_scenarios="auto", seed=0)
    assert result.status is tr.Status.CONVERGED and cost.x.abs().max() < 0.1


def test_no_more_are_drawn_while_the_search_gains_more_than_their_error():
    def draw(n):
        return 1e-9 * torch.randn(n, 1, dtype=torch.float64)

    def valley(x, p):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum() + p[:, 0]

    cost = Cost(-torch.ones(60), valley, torch.float64)
    options = {"n_scenarios": "auto", "method": tr.Descent(150, subsample=False), "seed": 0}
    result = tr.minimize(cost, draw, tr.Expectation(), **options)
    assert result.status is tr.Status.MAX_ITERATIONS
    assert "trained on 1,000 scenarios" in result.message


def test_a_resumed_run_keeps_its_start_as_the_scenarios_grow(tmp_path):
    def run(cost, **options):
        method, draw = tr.Descent(60), lambda n: torch.randn(n, 2)
        return tr.minimize(cost, draw, RISK, n_scenarios="auto", method=method, seed=0, **options)

    cost = distance()
    run(cost, checkpoint=tmp_path / "a", callback=stop_after(2))
    assert "trained on 1,000" not in run(cost, checkpoint=tmp_path / "a").message
    assert torch.load(tmp_path / "a")["start"]["x"].tolist() == [2, -1]
