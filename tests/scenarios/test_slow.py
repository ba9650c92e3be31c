"""Slow simulators, on a clock that only they move."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from torchrisk._search.judge import Judge

from ..helpers import Cost, plain_risk, stop_after

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be batched:torchrisk.TorchriskWarning")
RISK = tr.CVaR(0.8)


class Simulator(torch.nn.Module):
    """Each scenario takes `each` seconds, and `growth` times more near the optimum at 1."""

    def __init__(self, monkeypatch, each, fixed=0.0, growth=0, gradient=False):
        super().__init__()
        self.x, self.gradient = torch.nn.Parameter(torch.zeros(4)), gradient
        self.each, self.fixed, self.growth, self.now, self.sizes = each, fixed, growth, 0.0, []
        monkeypatch.setattr("time.perf_counter", lambda: self.now)

    def forward(self, p):
        x = self.x.detach().numpy()
        self.sizes.append(len(p))
        nearness = float(np.exp(-np.square(x - 1).sum()))
        self.now += self.fixed + len(p) * self.each * (1 + self.growth * nearness)
        return ((self.x if self.gradient else torch.tensor(x)) - p).square().sum(1)


def draw(n):
    return 1 + 0.1 * torch.randn(n, 4)


@pytest.mark.parametrize("source", ["sampler", "data", "validation", "weights"])
@pytest.mark.parametrize(
    "kind", [{}, {"growth": 3}, {"growth": 15}, {"gradient": True}, {"fixed": 0.05}], ids=str
)
@pytest.mark.parametrize("episodes", [400, 2000])
def test_the_time_is_used_and_kept(source, kind, episodes, monkeypatch):
    cost, limit = Simulator(monkeypatch, 0.01, **kind), episodes / 100
    options = {"validation": {"validation": draw(1000)}, "weights": {"weights": torch.rand(1000)}}
    scenarios = draw if source == "sampler" else draw(1000)
    result = tr.minimize(cost, scenarios, RISK, time_limit=limit, seed=0, **options.get(source, {}))
    assert cost.now <= 1.1 * limit
    assert cost.now >= 0.85 * limit or result.status is not tr.Status.TIME_LIMIT
    assert plain_risk(cost, draw(500), RISK) < (
        3.5 if episodes < 500 or kind.get("growth") == 15 else 0.6
    )  # From 4.6.
    assert ("time to evaluate only" in result.message) == (source != "sampler")


@pytest.mark.parametrize("seed", range(8))
def test_episodes_that_grow_a_hundredfold_do_not_leave_the_time_to_scorings(seed, monkeypatch):
    torch.manual_seed(seed)
    cost = Simulator(monkeypatch, 0.001, growth=100)
    result = tr.minimize(cost, draw, RISK, time_limit=8, seed=seed)
    assert cost.now <= 8.8 and result.history[-2].seconds > 4


@pytest.mark.parametrize("episodes", [2, 5, 12, 30, 80])
def test_a_very_slow_cost_overruns_by_a_scenario_at_most(episodes, monkeypatch):
    cost = Simulator(monkeypatch, 1.0)
    result = tr.minimize(cost, draw, RISK, time_limit=episodes, seed=0)
    # The survey and the first scoring take two each.
    assert cost.now <= max(1.1 * episodes, episodes + 1, 4)
    assert ("never moved" in result.message) == (not cost.x.any())


def test_the_value_is_on_all_the_data_if_there_is_time_for_that(monkeypatch):
    cost, data = Simulator(monkeypatch, 0.01), draw(200)
    result = tr.minimize(cost, data, RISK, time_limit=10, seed=0)
    assert cost.now <= 11 and "time to evaluate only" not in result.message
    assert result.value == pytest.approx(plain_risk(cost, data, RISK)) and result.value < 1


def test_a_missing_gradient_is_noticed_at_once(monkeypatch):
    result = tr.minimize(Simulator(monkeypatch, 0.01), draw, RISK, time_limit=5, seed=0)
    assert {record.stage for record in result.history} == {"Start", "Evolution"}


def test_a_slow_costs_first_candidates_spread_by_a_quarter_of_a_large_start(monkeypatch):
    cost, seen = Simulator(monkeypatch, 0.01), []
    cost.x.data = torch.tensor([400, -40, 2, 0.0])
    cost.register_forward_hook(lambda module, p, costs: seen.append(module.x.tolist()))
    tr.minimize(cost, draw(4), RISK, method=tr.Evolution(400, max_generations=1), seed=0)
    assert np.std(seen, 0) == pytest.approx([100, 10, 1, 1], rel=0.2)


def test_an_interrupted_generation_is_not_lost(monkeypatch):
    cost, method = Simulator(monkeypatch, 0.01), tr.Evolution(1000, 4, 0.7)
    result = tr.minimize(cost, draw, RISK, method=method, time_limit=8, seed=0)
    assert cost.now <= 8.8 and result.value < 0.5 * result.history[0].best


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"time_limit": 0.03}, "the time ran out before one step"),
        ({"method": tr.Descent(1), "bounds": (None, 0)}, "no gradient"),
        ({"method": tr.Evolution(max_generations=3), "bounds": (None, 0)}, "no point tried in 3"),
    ],
)
def test_it_says_why_the_parameters_never_moved(options, why, monkeypatch):
    result = tr.minimize(Simulator(monkeypatch, 0.01), draw(9), RISK, seed=0, **options)
    assert "The parameters never moved" in result.message and why in result.message


def test_a_slow_run_resumes_on_the_scenarios_that_it_had(monkeypatch, tmp_path):
    data, path = draw(1000), tmp_path / "a"
    first = tr.minimize(Simulator(monkeypatch, 0.01), data, RISK, time_limit=6, checkpoint=path)
    cost = Simulator(monkeypatch, 0.01)
    second = tr.minimize(cost, data, RISK, time_limit=20, checkpoint=path)
    assert second.history[:5] == first.history[:5] and len(second.history) > len(first.history)
    assert second.seconds <= 22 and max(cost.sizes) < 100


def test_a_stop_before_any_scoring_keeps_the_populations_gain(monkeypatch):
    cost = Simulator(monkeypatch, 0.01)
    result = tr.minimize(cost, draw(1000), RISK, seed=0, callback=stop_after(15))
    assert result.value < 0.3 * result.history[0].best and len(result.history) == 16


def test_a_stop_is_prompt(monkeypatch):
    cost, times = Simulator(monkeypatch, 1.0), []

    def callback(record):
        times.append(cost.now)
        return record.step == 2

    tr.minimize(cost, draw(1000), RISK, time_limit=3600, callback=callback, seed=0)
    assert len(times) == 3 and cost.now - times[-1] < 0.03 * 3600


def test_a_fixed_price_is_not_taken_for_slow_scenarios(monkeypatch):
    cost = Simulator(monkeypatch, 1e-6, fixed=1, gradient=True)
    result = tr.minimize(cost, draw(1000), RISK, time_limit=20, seed=0)
    assert cost.sizes[:3] == [2, 4, 1000] and result.value < 0.5 * result.history[0].best


def test_a_slow_cost_with_a_gradient(monkeypatch):
    cost = Simulator(monkeypatch, 0.01, gradient=True)
    tr.minimize(cost, draw, RISK, time_limit=10, seed=0)
    assert plain_risk(cost, draw(500), RISK) < 0.15  # The least is 0.085.


def test_a_slow_descent_starts_on_few_enough_scenarios_for_many_steps(monkeypatch):
    cost = Simulator(monkeypatch, 0.001, gradient=True)
    start, first, *_ = tr.minimize(cost, draw, tr.CVaR(0.95), time_limit=10, seed=0).history
    assert first.seconds - start.seconds < 1  # On all 200 that are scored, it takes 1.4.
    assert plain_risk(cost, draw(500), RISK) < 0.15


def test_a_simulators_own_noise_is_new_in_each_generation_and_in_validation(monkeypatch):
    cost, noises = Simulator(monkeypatch, 0.01), []
    cost.register_forward_hook(lambda _, p, costs: noises.extend(np.random.rand(len(costs))))
    tr.minimize(cost, draw, RISK, time_limit=20, seed=0)
    assert len(set(noises)) > 150 and not set(noises[-20:]) & set(noises[:-60])


def test_a_first_calls_delay_is_not_taken_for_the_price_of_every_pass(monkeypatch):
    class Cold(Simulator):
        def forward(self, p):
            self.fixed = 0.02 if len(self.sizes) < 2 else 0.0
            return super().forward(p)

    cost = Cold(monkeypatch, 0.001)
    tr.minimize(cost, draw, RISK, time_limit=5, seed=0, callback=stop_after(2))
    assert sorted(cost.sizes)[len(cost.sizes) // 2] == 2


def test_a_point_that_is_offered_twice_does_not_make_the_cost_seem_free(monkeypatch):
    """The certificate is sized by the pace, and would then take many times the time limit."""
    offer, paces = Judge.offer, []

    def twice(judge, learner, goal, *, last):
        pace = judge._context.scenarios.schedule.sizing.pace
        offer(judge, learner, goal, last=last)
        before, leads = pace.last, offer(judge, learner, goal, last=last)
        paces.append((before, pace.last))
        return leads

    monkeypatch.setattr(Judge, "offer", twice)
    cost = Cost([2.0], lambda x, p: (x - p).square())
    tr.minimize(cost, torch.randn(500), tr.Expectation(), method=tr.StochasticDescent(60), seed=0)
    assert paces[-1][0] == paces[-1][1]
