import math

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchrisk as tr
from scripts.benchmarks.suite.rare import EVENTS, Output
from torchrisk._scenarios.steered import Steered
from torchrisk.control import Episodes

FIRST = Output(lambda p: p.reshape(len(p), -1)[:, 0])


def covers(found, chance):
    return found.low <= chance <= found.high


@pytest.mark.parametrize("name", [name for name in EVENTS if "200" not in name])
def test_exact_chances_within_the_budget(name):
    event, rows = EVENTS[name], []
    cost, state = (
        Output(lambda p: rows.append(len(y := event.output(p))) or y),
        torch.get_rng_state(),
    )
    found = tr.probability(cost, event.sampler, above=event.above, n_scenarios=70_000, seed=1)
    assert covers(found, event.chance) and found.high < 3 * found.low and not found.note
    # Beside the budget, a few rows check the cost itself.
    assert sum(rows) < 70_500 and torch.equal(state, torch.get_rng_state())


def test_intervals_cover_and_a_seed_repeats():
    def run(seed):
        return tr.probability(
            FIRST, D.Normal(torch.zeros(40), 1), above=4, n_scenarios=9000, seed=seed
        )

    found = list(map(run, range(30)))
    assert sum(covers(each, stats.norm.sf(4)) for each in found) >= 26 and found[3] == run(3)
    assert np.mean([each.value for each in found]) == pytest.approx(stats.norm.sf(4), rel=0.15)


@pytest.mark.parametrize("sampler", [torch.randn, lambda n: np.random.randn(n), stats.norm()])
def test_a_common_event_gets_the_binomial_interval(sampler):
    found = tr.probability(FIRST, sampler, above=2, n_scenarios=30_000, seed=0)
    exact = stats.binomtest(round(30_000 * found.value), 30_000).proportion_ci()
    assert (found.low, found.high) == pytest.approx(exact) and covers(found, stats.norm.sf(2))


def test_data_weights_outputs_and_nan():
    cost = Output(lambda p: {"cost": p, "root": p.sqrt()})
    assert tr.probability(cost, [-1.0, 1, 4, 9], output="root", above=2).value == 0.5
    assert tr.probability(cost, [1.0, 3], above=2, weights=[3, 1]).value == 0.25
    with pytest.raises(tr.InputError, match="above"):
        tr.probability(cost, [1.0], above=math.nan)


LAWS = {
    "uniform": (D.Uniform(1.0, 3), stats.uniform(1, 2)),
    "exponential": (D.Exponential(2.0), stats.expon(scale=0.5)),
    "log-normal": (lambda n: torch.empty(n).log_normal_(1, 0.5), stats.lognorm(0.5, scale=math.e)),
    "normal": (lambda n: torch.normal(1.0, 2.0, (2, n))[1], stats.norm(1, 2)),
    "cauchy": (D.Cauchy(1.0, 2), stats.cauchy(1, 2)),
    "gamma": (D.Gamma(0.4, 2.0), stats.gamma(0.4, scale=0.5)),
    "beta": (D.Beta(2.0, 3), stats.beta(2, 3)),
    "student": (D.StudentT(4.0), stats.t(4)),
    "weibull": (D.Weibull(1.0, 2), stats.weibull_min(2)),
    "poisson": (D.Poisson(3.0), stats.poisson(3)),
    "binomial": (D.Binomial(9, torch.tensor(0.3)), stats.binom(9, 0.3)),
    "bernoulli": (D.Bernoulli(0.3), stats.bernoulli(0.3)),
    "geometric": (lambda n: torch.empty(n).geometric_(0.3), stats.geom(0.3)),
    "whole": (lambda n: torch.randint(2, 7, (3 * n,)).view(n, 3)[:, 1], stats.randint(2, 7)),
    "category": (D.Categorical(torch.tensor([1.0, 2, 1])), stats.binom(2, 0.5)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_steered_sampler_keeps_its_law(name):
    steered, law = Steered(LAWS[name][0], None), LAWS[name][1]
    drawn = steered.scenarios(steered.draw(4000, np.random.default_rng(0))).numpy()
    places = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    assert (drawn[:, None] <= places).mean(0) == pytest.approx(law.cdf(places), abs=0.025)


@pytest.mark.parametrize(("name", "above"), [("gamma", 7.0), ("poisson", 15), ("binomial", 8)])
def test_and_its_far_tail(name, above):
    sampler, law = LAWS[name]
    found = tr.probability(FIRST, sampler, above=above, n_scenarios=5000, seed=0)
    assert covers(found, law.sf(above)) and found.high < 2 * found.low


def rejecting(n):
    z = torch.randn(2 * n + 20)
    return z[z > -3][:n]


@pytest.mark.parametrize(
    ("cost", "sampler", "words"),
    [
        (FIRST, lambda n: np.random.randn(n), "cannot be steered"),
        (FIRST, lambda n: torch.randn(n) * torch.tensor(np.random.rand(n)) ** 0.01, "cannot be"),
        (FIRST, lambda n: torch.randn(n)[torch.randperm(n)], "randperm"),
        (FIRST, rejecting, "cannot be steered"),
        (FIRST, lambda n: torch.randn(n) + 1e-3 * torch.randn(()), "share"),
        (Output(lambda p: 6.0 * (p > 5)), torch.randn, "no slope"),
        (Output(lambda p: p[:, 1].tanh() + 9 * (p[:, 0] > 5)), lambda n: torch.randn(n, 50), "no"),
    ],
)
def test_what_cannot_be_steered_gets_a_wide_interval_and_a_message(cost, sampler, words):
    with pytest.warns(tr.TorchriskWarning, match=words):
        found = tr.probability(cost, sampler, above=5, n_scenarios=20_000, seed=0)
    assert found.low == 0 and found.high > 1e-4 and words in found.note


def test_a_steep_region_that_the_slope_leads_away_from():
    cost = Output(lambda p: torch.maximum(0.8 * p[:, 0], 5 + 50 * (p[:, 1] - 4.8)))
    found = tr.probability(cost, lambda n: torch.randn(n, 3), above=5, seed=0)
    assert covers(found, stats.norm.sf(4.8)) and found.high < 2 * found.low


def test_a_sampler_that_gives_nan_far_beyond_any_real_draw():
    found = tr.probability(FIRST, lambda n: (8 + torch.randn(n)).sqrt(), above=13**0.5, seed=0)
    assert covers(found, stats.norm.sf(5)) and found.high < 2 * found.low


def test_noise_in_the_cost_and_a_plateau():
    noisy = Output(lambda p: (p[:, 0] + 0.3 * torch.randn(len(p))).clamp(min=2))
    found = tr.probability(noisy, lambda n: torch.randn(n, 60), above=4.5, seed=0)
    assert covers(found, stats.norm.sf(4.5 / 1.09**0.5)) and found.high < 4 * found.low


def test_compiled_and_with_workers(pool):
    def walk(p):
        return sum(p.unbind(1)) / 8

    options = {"above": 4.5, "n_scenarios": 8000, "seed": 0}
    plain, compiled, shared = (
        tr.probability(Output(walk), lambda n: torch.randn(n, 64), **options, **more)
        for more in ({}, {"compile": True}, {"workers": pool})
    )
    assert plain == shared and covers(plain, stats.norm.sf(4.5))
    assert covers(compiled, stats.norm.sf(4.5))


class Weighing(gymnasium.Env):
    """One step, which costs the mass and some noise of the episode's own."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, "f4"), {}

    def step(self, action):
        return np.zeros(1, "f4"), -self.mass - 0.2 * self.np_random.normal(), True, False, {}


def test_episodes_whose_physics_are_drawn():
    def draw(n):
        return {"seed": torch.randint(2**31, (n,)), "mass": torch.randn(n)}

    def vary(env, p):
        env.mass = float(p["mass"])

    cost = Episodes(torch.nn.Linear(1, 1), Weighing, vary=vary)
    found = tr.probability(cost, draw, above=4.5, n_scenarios=3000, seed=0)
    assert covers(found, stats.norm.sf(4.5 / 1.04**0.5)) and found.high < 3 * found.low
    worst = tr.worst_cases(cost, draw, 2, bounds={"mass": (-1, 6)}, n_scenarios=50, seed=0)
    assert worst.scenarios["mass"].tolist() == [6, 6]
    assert [-float(e.rewards.sum()) for e in cost.trajectory(worst[0])] == pytest.approx(worst[1])
    assert tr.compare(cost, cost, draw, tr.CVaR(0.5), n_scenarios=20) == tr.Estimate(0, 0, 0)


def test_a_small_budget_goes_on_plain_draws_alone():
    with pytest.warns(tr.TorchriskWarning, match="0 of 300 plain draws"):
        found = tr.probability(FIRST, torch.randn, above=6, n_scenarios=300, seed=0)
    assert found.high == pytest.approx(1 - 0.025 ** (1 / 300))
