import math
import random
import types
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchrisk as tr
from scripts.benchmarks.suite.causes import OTBENCHMARK, REFERENCE, SEVERAL
from scripts.benchmarks.suite.rare import EVENTS, Output
from torchrisk._scenarios.steered import Steered
from torchrisk.control import Episodes

FIRST = Output(lambda p: p.reshape(len(p), -1)[:, 0])


def covers(found, chance):
    return found.low <= chance <= found.high


ALL = {**EVENTS, **REFERENCE, **SEVERAL, **OTBENCHMARK}
QUICK = ["two regions", "two margins in 20, units 20 apart", "a narrow band in 10", "RP28"]
QUICK += [
    "a length of 100, or a dropout",
    "two faults at once in 40",
    "a sum, or a dropout in `forward`",
]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in ALL]
)
def test_exact_chances_within_the_budget(name):
    event, rows = ALL[name], []
    cost, state = (
        Output(lambda p: rows.append(len(y := event.output(p))) or y),
        torch.get_rng_state(),
    )
    run = partial(tr.probability, cost, event.sampler, above=event.above, n_scenarios=70_000)
    found = run(seed=1)
    # Beside the budget, a few rows check the cost itself.
    assert sum(rows) < 70_500 and torch.equal(state, torch.get_rng_state())
    assert found.high < 3 * found.low and not found.note
    # Of so many 95% intervals, some miss. The next three then have to hold.
    assert covers(found, event.chance) or all(covers(run(seed=s), event.chance) for s in (2, 3, 4))


def test_intervals_cover_and_a_seed_repeats():
    def run(seed):
        return tr.probability(
            FIRST, D.Normal(torch.zeros(40), 1), above=4, n_scenarios=9000, seed=seed
        )

    found = list(map(run, range(15)))
    assert sum(covers(each, stats.norm.sf(4)) for each in found) >= 13 and found[3] == run(3)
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


class Sensor:
    def __init__(self):
        self.sources = {"dropout": np.random.default_rng(0)}

    def __call__(self, n):
        return torch.randn(n) + 9 * torch.from_numpy(self.sources["dropout"].random(n) < 1e-7)


def with_dropouts(uniforms):
    return lambda n: torch.randn(n) + 9 * (torch.as_tensor(uniforms(n)) < 1e-7)


def in_forward(uniforms):
    return Output(lambda p: p + 9 * (torch.as_tensor(uniforms(len(p))) < 1e-7))


def masked(p):
    y = p.clone()
    y[y > 0] = torch.normal(y[y > 0], 0.01)
    return y


LIBRARY = types.ModuleType("library")
LIBRARY.generator = np.random.RandomState(0)


@pytest.mark.parametrize(
    ("cost", "sampler", "words"),
    [
        (FIRST, lambda n: np.random.randn(n), "cannot be steered"),
        (FIRST, with_dropouts(np.random.rand), "not PyTorch's"),
        (FIRST, with_dropouts(lambda n: [random.random() for _ in range(n)]), "not PyTorch's"),
        (FIRST, with_dropouts(lambda n: np.random.default_rng().random(n)), "not PyTorch's"),
        (FIRST, with_dropouts(lambda n: LIBRARY.generator.rand(n)), "not PyTorch's"),
        (FIRST, with_dropouts(np.random.default_rng(0).random), "not Py"),
        (FIRST, Sensor(), "not PyTorch's"),
        (in_forward(np.random.rand), torch.randn, "not PyTorch's"),
        (in_forward(lambda n: LIBRARY.generator.rand(n)), torch.randn, "not PyTorch's"),
        (Output(masked), torch.randn, "own noise cannot be steered"),
        (FIRST, lambda n: torch.randn(n) + 0 * torch.randint(2**31, (n,)), "seeds"),
        (FIRST, lambda n: torch.randn(n)[torch.randperm(n)], "randperm"),
        (FIRST, lambda n: torch.randn(2 * n).view(2, n).sum(0) / 2, "of its own"),
        (FIRST, rejecting, "cannot be steered"),
        (FIRST, lambda n: torch.randn(n) + 1e-3 * torch.randn(()), "share"),
        (Output(lambda p: p > 0.5), lambda n: torch.rand(n) / 2, "no steered draw failed"),
        (Output(lambda p: p - 10.4), D.Gumbel(0.0, 1.0), "float64"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not repeat")
def test_what_is_not_steered_leaves_the_bound_of_the_plain_draws(cost, sampler, words):
    with pytest.warns(tr.TorchriskWarning, match=words):
        found = tr.probability(cost, sampler, above=5, n_scenarios=6000, seed=0)
    assert found.low < 3e-7 and found.high > 5e-4 and words in found.note


def test_the_cures_work():
    gumbel = D.Gumbel(torch.tensor(0.0).double(), 1)
    found = tr.probability(FIRST, gumbel, above=15.4, n_scenarios=9000, seed=0)
    assert covers(found, stats.gumbel_r.sf(15.4)) and found.high < 2 * found.low
    # A generator that is held and does not move is no noise.
    idle = Output(lambda p, held=LIBRARY.generator: p > 5)
    assert tr.probability(idle, torch.randn, above=0, n_scenarios=9000, seed=0).high < 1e-6


@pytest.mark.parametrize(
    ("output", "sampler", "above", "chance"),
    [
        (lambda p: p, lambda n: -(torch.randn(n, dtype=torch.cfloat).abs() ** 2), -1e-4, 1e-4),
        (lambda p: p, lambda n: torch.rand(n, dtype=torch.cdouble).imag, 1 - 1e-5, 1e-5),
        (lambda p: -(p - 0.5).abs(), D.Beta(0.02, 0.02), -0.05, 0.003906),
        (
            lambda p: p.amin(1),
            lambda n: torch.empty(n, 2, dtype=torch.uint8).random_(),
            254,
            256**-2,
        ),
        (lambda p: p.all(1), lambda n: torch.empty(n, 5, dtype=torch.bool).random_(), 0, 2**-5),
        (lambda p: p < 1e-12, lambda n: torch.rand(n, dtype=torch.float64), 0, 1e-12),
    ],
)
def test_laws_at_their_edges(output, sampler, above, chance):
    found = tr.probability(Output(output), sampler, above=above, n_scenarios=30_000, seed=0)
    assert covers(found, chance) and found.high < 2 * found.low


def test_a_sampler_that_rejects_draws_only_far_out():
    def sampler(n):
        return torch.nn.init.trunc_normal_(torch.empty(n, 10), 0, 1, -4.5, 4.5)

    cost, options = Output(lambda p: p.sum(1)), {"above": 15, "n_scenarios": 9000, "seed": 0}
    with warnings.catch_warnings(action="ignore"):  # Some releases of PyTorch reject none.
        assert covers(tr.probability(cost, sampler, **options), 1.05e-6)


def test_a_cost_that_refuses_impossible_scenarios_hides_no_cause():
    def output(p):
        return D.Normal(0, 6.5 + p[:, 0]).mean + p[:, 1] + 9 * (p[:, 2] > 4.5)

    found = tr.probability(Output(output), lambda n: torch.randn(n, 30), above=5, seed=0)
    assert covers(found, stats.norm.sf(4.5) + stats.norm.sf(5)) and found.high < 2 * found.low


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


@pytest.mark.slow
def test_compiled_and_with_workers(pool):
    def walk(p):
        noise = torch.normal(p[:, 0], 4.0) + 40 * torch.bernoulli(torch.full_like(p[:, 0], 3e-6))
        return (noise + sum(p[:, 1:48].unbind(1))) / 8

    options = {"above": 4.5, "n_scenarios": 20_000, "seed": 0}
    plain, compiled, shared = (
        tr.probability(Output(walk), lambda n: torch.randn(n, 64), **options, **more)
        for more in ({}, {"compile": True}, {"workers": pool})
    )
    chance = stats.norm.sf(4.5) + 3e-6 * stats.norm.sf(-0.5)
    assert plain == shared and covers(plain, chance) and plain.high < 2 * plain.low
    assert covers(compiled, chance) and compiled.high < 2 * compiled.low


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
    options = {"above": 4.5, "n_scenarios": 2000, "seed": 0}
    with pytest.warns(tr.TorchriskWarning, match="same seed"):
        found = tr.probability(cost, draw, **options)
    assert covers(found, stats.norm.sf(4.5 / 1.04**0.5)) and found.high > 1e-3
    found = tr.probability(cost, lambda n: {"seed": [0] * n, "mass": torch.randn(n)}, **options)
    noise = 0.2 * np.random.default_rng(0).normal()
    assert covers(found, stats.norm.sf(4.5 - noise)) and found.high < 3 * found.low
    worst = tr.worst_cases(cost, draw, 2, bounds={"mass": (-1, 6)}, n_scenarios=50, seed=0)
    assert worst.scenarios["mass"].tolist() == [6, 6]
    assert [-float(e.rewards.sum()) for e in cost.trajectory(worst[0])] == pytest.approx(worst[1])
    assert tr.compare(cost, cost, draw, tr.CVaR(0.5), n_scenarios=20) == tr.Estimate(0, 0, 0)


def test_a_small_budget_goes_on_plain_draws_alone():
    with pytest.warns(tr.TorchriskWarning, match="0 failures in 300 plain draws"):
        found = tr.probability(FIRST, torch.randn, above=6, n_scenarios=300, seed=0)
    assert found.high == pytest.approx(1 - 0.025 ** (1 / 300))
