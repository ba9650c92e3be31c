"""Networks that are trained under limits, against the closed form of `Stock`."""

import copy
import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from scripts.benchmarks.suite.limited import Stock
from tests.helpers import events, stop_after
from torchrisk._problem.limits import check_limits
from torchrisk._problem.variables import Variables
from torchrisk._search.constrained import aims
from torchrisk._search.constrained.certificate import Certificate
from torchrisk._training.duals import Aims
from torchrisk._training.goal import Goal

MEAN, CHANCE = tr.Expectation(), tr.VaR(0.95)


class Changed(Stock):
    """With more outputs, or other ones."""

    def __init__(self, change=lambda found: {}):
        torch.manual_seed(0)
        super().__init__()
        self.change = change

    def forward(self, p):
        found = super().forward(p)
        return found | self.change(found)


def train(cost, limits=(Stock.LIMIT,), evaluations=30_000, seed=0, **options):
    options = {"max_evaluations": evaluations, "seed": seed, **options}
    return tr.minimize(cost, Stock.draw, MEAN, limits=list(limits), **options)


def exact(cost):
    plain = Stock()
    plain.load_state_dict(cost.state_dict())
    return plain.exact()


@pytest.fixture(scope="module")
def trained():
    return (cost := Changed()), train(cost)


def test_the_default_trains_and_certifies_near_the_optimum(trained):
    (cost, result), (found,) = trained, trained[1].limits
    mean, chance = exact(cost)
    assert {record.stage for record in result.history} == {"Start", "StochasticDescent"}
    assert found.holds and 0.015 < chance < 0.05 and Stock.LEAST < mean < 1.08 * Stock.LEAST
    assert found.chance.low < chance < found.chance.high <= 0.05
    assert found.multiplier == pytest.approx(1, abs=0.5) and result.evaluations <= 30_000


def test_the_units_of_the_outputs_do_not_change_a_run():
    def ends(unit):
        cost = Changed(lambda y: {"cost": y["cost"] / unit, "short": unit * y["short"]})
        train(cost, evaluations=8000)
        return exact(cost)

    assert ends(2.0**20) == pytest.approx(ends(1), rel=1e-6)


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.sampled_from([CHANCE, MEAN, tr.CVaR(0.9)]))
def test_the_unit_and_the_offset_of_an_output_do_not_change_its_pull(unit, offset, risk):
    def weights(unit, offset):
        limits = check_limits([tr.Limit("short", risk, unit * offset)], Variables(Stock()))
        problem = SimpleNamespace(limits=limits, risks=[MEAN, risk])
        chances = np.array([0.05 if risk is CHANCE else math.nan])
        own = Aims(limits.high, chances, chances * math.nan)
        goal = Goal(SimpleNamespace(problem=problem), own, True)
        for i, batch in enumerate(np.random.default_rng(0).normal(size=(9, 64, 2))):
            batch[:, 1] = unit * (batch[:, 1] + offset)
            goal.tighten(i / 9, own)
            goal.update(batch)
        return goal.weights(torch.from_numpy(batch), MEAN, 64)[:, 1] * unit

    assert weights(1, 0).any() and torch.allclose(weights(unit, offset), weights(1, 0), atol=1e-7)


@pytest.mark.parametrize(
    ("risk", "at_most", "least"),
    [(MEAN, -1, 4), (tr.CVaR(0.9), 0, 3 + stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)],
    ids=["mean", "CVaR"],
)
@pytest.mark.slow
def test_a_mean_and_a_tails_mean_are_limited(risk, at_most, least):
    result = train(cost := Changed(), [tr.Limit("short", risk, at_most, confidence=0.95)], 40_000)
    true = tr.evaluate(cost, Stock.draw, risk, output="short", n_scenarios=200_000, seed=1)
    assert result.limits[0].holds and true.value < at_most and exact(cost)[0] < 1.1 * least


EVENTS = {
    "a comparison": lambda y: y["short"] > 0,
    "logic": lambda y: ~torch.stack([y["short"] <= 0, y["cost"] < 1e3], 1).all(1) | (y["cost"] < 0),
    "a cast, in other units": lambda y: (1e6 * y["short"] > 0).float(),
}


@pytest.mark.parametrize("name", EVENTS)
def test_an_output_that_is_true_or_false_is_trained_for(name):
    limit = tr.Limit("out", *((MEAN, 0.05) if name == "logic" else (CHANCE, 0)), confidence=0.95)
    result = train(cost := Changed(lambda y: {"out": EVENTS[name](y)}), [limit])
    mean, chance = exact(cost)
    assert result.history[-1].stage == "StochasticDescent" and result.limits[0].holds
    assert chance < 0.05 and mean < 1.15 * Stock.LEAST


@pytest.mark.slow
def test_a_slack_limit_costs_nothing():
    def ends(*limits):
        cost = Changed(lambda y: {"cost": y["short"] ** 2})
        train(cost, limits, 12_000)
        return tr.evaluate(cost, Stock.draw, MEAN, n_scenarios=20_000, seed=1).value

    slack = [tr.Limit("short", risk, 50, confidence=0.95) for risk in (tr.VaR(0.99), MEAN)]
    assert ends(*slack) == pytest.approx(ends(), rel=0.05)


def test_a_linear_limit_is_kept_beside_a_chance():
    limits = [Stock.LIMIT, tr.LinearLimit("net.2.weight", torch.ones(16), 0.5, 0.5)]
    result = train(cost := Changed(), limits)
    assert all(each.holds for each in result.limits)
    assert cost.net[2].weight.sum().item() == pytest.approx(0.5, abs=1e-4)


def test_the_nearest_point_to_a_limit_on_an_event_fails_least_often():
    class Guard(torch.nn.Module):
        """A height of h stops that share of the floods, and at most 0.8 can be built."""

        def __init__(self):
            super().__init__()
            self.height = torch.nn.Parameter(torch.zeros(()))

        def forward(self, flood):
            return {"cost": self.height.expand(len(flood)), "wet": flood > self.height}

    cost, limit = Guard(), tr.Limit("wet", tr.VaR(0.95), 0)
    options = {"bounds": (0, 0.8), "limits": [limit], "max_evaluations": 100_000, "seed": 0}
    result = tr.minimize(cost, torch.linspace(0, 1, 200), tr.Expectation(), **options)
    assert result.status is tr.Status.INFEASIBLE and cost.height > 0.75


def test_limits_that_contradict_each_other_are_named():
    limits = [tr.Limit("cost", MEAN, 3.5), tr.Limit("cost", MEAN, 99), Stock.LIMIT]
    result = train(cost := Changed(), limits, 15_000)
    assert result.status is tr.Status.INFEASIBLE and 3.3 < exact(cost)[0] < 5
    assert "limits[0]" in result.message and "limits[2]" in result.message
    assert "limits[1]" not in result.message


def test_several_limits_tell_the_chance_of_breaking_any():
    limits = [tr.Limit(name, CHANCE, 0, confidence=0.95) for name in ("short", "spare")]
    result = train(cost := Changed(lambda y: {"spare": -y["short"] - 4.2}), limits)
    each = sum(found.chance.value for found in result.limits)  # They exclude each other.
    assert f"any of the chance limits is {100 * each:.2g}%" in result.message and each > 0.02
    assert result.limits[0].chance.low < exact(cost)[1] < result.limits[0].chance.high


def failing(monkeypatch, fails):
    """Has the tests fail whose numbers are those, and gives all the points that are tested."""
    tested, real = [], Certificate._verdict

    def verdict(self, x, *arguments, **options):
        tested.append(x)
        found = real(self, x, *arguments, **options)
        open_above = [replace(each, high=math.inf) for each in found.estimates]
        return replace(found, passed=False, estimates=open_above) if len(tested) in fails else found

    monkeypatch.setattr(Certificate, "_verdict", verdict)
    return tested


@pytest.mark.slow
def test_after_a_failed_test_it_tightens_and_goes_on(monkeypatch, trained, tmp_path):
    tested = failing(monkeypatch, [1])
    result = train(cost := Changed())
    assert result.limits[0].holds and len(tested) == 2 and result.evaluations <= 30_000
    assert len(result.history) > len(trained[1].history) and exact(cost)[1] < exact(trained[0])[1]
    # A checkpoint from between the two tests goes on in the same way.
    tested.clear()
    options = {"checkpoint": tmp_path / "a"}
    with pytest.raises(ZeroDivisionError):
        train(Changed(), callback=lambda at: 1 / (len(result.history) - 3 - at.step) < 0, **options)
    assert train(Changed(), **options).value == result.value


@pytest.mark.slow
def test_a_safe_start_is_a_candidate(monkeypatch):
    safe = Changed()
    safe.net[2].bias.data += 3.5
    tested = failing(monkeypatch, [1, 2])
    result = train(cost := copy.deepcopy(safe), evaluations=45_000)
    assert result.limits[0].holds and exact(cost) == exact(safe) and len(tested) == 3
    assert "A later point failed its test" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_a_safe_network_stays_certified_in_a_small_budget(seed, trained):
    safe = copy.deepcopy(trained[0])
    safe.net[2].bias.data += 0.3
    result = train(cost := copy.deepcopy(safe), evaluations=5000, seed=seed)
    assert result.limits[0].holds and exact(cost)[1] < 0.05


@pytest.mark.slow
def test_too_few_rows_are_told_before_training_with_one_size():
    limits, steps = [tr.Limit("short", tr.VaR(0.99), 0, confidence=0.95)], []
    with warnings.catch_warnings(action="error"), pytest.raises(tr.TorchriskWarning, match="598"):
        tr.minimize(Changed(), Stock.draw(200), MEAN, limits=limits, callback=steps.append)
    with pytest.warns(tr.TorchriskWarning):
        result = tr.minimize(
            Changed(), Stock.draw(200), MEAN, limits=limits, max_evaluations=90_000
        )
    assert not steps and "at least 598 scenarios" in result.message and "299" not in result.message


def test_a_few_steps_are_called_few():
    (cost := Changed()).net[2].bias.data += 3
    result = train(cost, evaluations=5000, method=tr.StochasticDescent(batch_size=256))
    assert f"only {result.history[-1].step} steps" in result.message
    assert result.message.endswith("Give a far larger max_evaluations.")


def test_the_log_has_each_failure_rate_and_its_aim(tmp_path):
    result = train(Changed(), evaluations=15_000, log_dir=tmp_path)
    tags = (f"limits/short/{name}" for name in ("failure_rate", "aim"))
    rates, wanted = ([each.value for each in events(result.log_dir).Scalars(tag)] for tag in tags)
    assert wanted[0] == pytest.approx(0.5, abs=0.05) and 0.01 < wanted[-1] < 0.05
    assert rates[0] > 0.3 and np.mean(rates[-10:]) == pytest.approx(wanted[-1], abs=0.02)


def test_a_stopped_run_resumes_to_the_same_certificate(trained, tmp_path):
    train(Changed(), checkpoint=tmp_path / "a", callback=stop_after(70))
    result = train(Changed(), checkpoint=tmp_path / "a")
    assert result.value == trained[1].value and result.limits == trained[1].limits


@pytest.mark.slow
def test_without_a_budget_it_ends_certified():
    result = train(cost := Changed(), evaluations=None, method=tr.StochasticDescent(250))
    assert result.limits[0].holds and exact(cost)[1] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_a_rare_limit_is_trained_for(compile):
    limit = tr.Limit("short", tr.VaR(1 - 1e-6), 0, confidence=0.95)
    result = train(
        cost := Changed(), [limit], 700_000, method=tr.StochasticDescent(), compile=compile
    )
    mean, chance = exact(cost)
    assert result.limits[0].holds and chance < 1e-6 and mean < 1.08 * (3 + 4.753)
    assert result.limits[0].chance.value == pytest.approx(chance, rel=0.5)


@given(st.integers(3000, 200_000), st.floats(0.01, 0.3))
def test_a_point_on_its_aim_passes_about_nineteen_times_in_twenty(size, chance):
    aim = aims._passing(chance, 0.025, 1.645, aims.Test(0.5, size, math.inf, 0))
    allowed = stats.binom.ppf(0.025, size, chance) - 1
    assert 0.92 < stats.binom.cdf(allowed, size, aim) < 0.98
