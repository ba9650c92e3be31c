"""A claim about the distribution is made only on scenarios that can support it."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from scripts.benchmarks import certificates
from scripts.benchmarks.certificates import CHANCE, NORMAL, Loaded
from torchrisk._risk import dependence
from torchrisk._risk.bounds import bounded
from torchrisk._risk.heavy import is_heavy

from ..helpers import Cost, distance

MEAN, QUICK = tr.Expectation(), {"method": tr.Descent(), "seed": 0}
LIMITS = [tr.Limit("load", CHANCE, 1, confidence=0.95)]


def certified(scenarios, noisy=None, **options):
    options = {"bounds": (0, 9), "limits": LIMITS, **QUICK, **options}
    return tr.minimize(Loaded(noisy), scenarios, MEAN, **options)


ROWS = torch.randn(600, generator=torch.Generator().manual_seed(1))
DEPENDENT = {
    "fixed seed": (lambda: certified(certificates.with_fixed_seed(3), n_scenarios=200), "seed"),
    "one column": (lambda: certified(certificates.half_seeded(3), lambda p: p.sum(1)), "seed"),
    "one draw a call": (lambda: certified(lambda n: torch.randn(n) + torch.randn(())), "batch"),
    "one noise": (lambda: certified(NORMAL, lambda p: p + torch.randn(())), "batch share"),
    "NumPy's noise": (lambda: certified(NORMAL, certificates.in_numpy), "in one batch"),
    "the same rows": (lambda: certified(ROWS, validation=ROWS.flip(0)), "among the training"),
    "some of them": (
        lambda: certified(ROWS, validation=torch.cat([ROWS[:30], torch.randn(900)])),
        "among the training",
    ),
    "rounded rows": (
        lambda: certified(ROWS.round(decimals=1), validation=ROWS.round(decimals=1)),
        "among the training",
    ),
    "through a file": (lambda: certified(ROWS, validation=ROWS.round(decimals=5)), "among the"),
    "seeded noise": (lambda: certified(NORMAL, certificates.seeding(0)), "sets its own seed"),
    "resampled": (lambda: certified(ROWS[torch.randint(100, (3000,))]), "copies"),
    "copies with an id": (
        lambda: certified(
            torch.stack([ROWS.repeat(3), torch.arange(1800.0)], 1), lambda p: p[:, 0]
        ),
        "copies",
    ),
    "copies": (lambda: certified(ROWS.repeat(5)), "copies"),
    "a series": (lambda: certified(certificates.series(2000)), "time series"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_rows_are_told_and_not_certified(name):
    run, words = DEPENDENT[name]
    result = run()
    assert result.status is tr.Status.INFEASIBLE and words in result.message
    (limit,) = result.limits
    assert not limit.holds and limit.value <= 1
    assert limit.estimate is None or limit.estimate.high == math.inf


def test_rows_that_mix_are_not_certified():
    with pytest.warns(tr.TorchriskWarning, match="mixes rows"):
        result = certified(NORMAL, lambda p: p - p.mean())
    assert not result.limits[0].holds and "mixes rows" in result.message


@pytest.mark.parametrize("kind", [kind for kind in certificates.KINDS if "Sound" in kind])
def test_sound_scenarios_are_certified(kind):
    assert certificates.claims(kind, 2)[0] == 2


def test_sorted_data_and_a_sampler_with_its_own_generator_are_certified():
    generator = torch.Generator().manual_seed(0)
    assert certified(torch.randn(2000).sort().values).limits[0].holds
    assert certified(lambda n: torch.randn(n, generator=generator)).limits[0].holds


@pytest.mark.filterwarnings("ignore:Loaded cannot be batched")
def test_rows_that_repeat_for_a_sound_reason_are_certified():
    def seeded_by_each_row(p):
        return torch.tensor([np.random.seed(seed) or np.random.randn() for seed in p.tolist()])

    counts, grid = torch.poisson(torch.full((3000,), 400.0)), torch.linspace(0, 1, 50).repeat(40)
    for scenarios, noisy in [
        (lambda n: ROWS[torch.randint(100, (n,))], None),
        (torch.randn(3000).exp().round(decimals=2), None),
        (counts * math.pi, None),
        (counts.log(), None),
        (grid[torch.randperm(2000)], lambda p: p + torch.randn_like(p)),
        (torch.randint(2**31, (160,)), seeded_by_each_row),
    ]:
        assert certified(scenarios, noisy, method=tr.Descent(9)).limits[0].holds


def test_the_doubt_outlasts_a_checkpoint(tmp_path):
    first, again = (certified(ROWS, validation=ROWS, checkpoint=tmp_path / "a") for _ in range(2))
    assert again.message == first.message and not again.limits[0].holds
    assert again.validation.note == first.validation.note != ""


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([2, 7, 300, 10**4, 10**9]), st.integers(50, 3000))
def test_independent_draws_of_any_law_pass(seed, values, n):
    generator = np.random.default_rng(seed)
    first, second = (generator.integers(values, size=size) for size in (n, 700))
    assert not dependence.overlap(first, second) and not dependence.are_copies(first)
    assert not dependence.are_clustered(first, math.ceil(n / 20))


@pytest.mark.parametrize("risk", [CHANCE, tr.CVaR(0.9)], ids=repr)
@pytest.mark.parametrize("shift", [0.5, 1.5])
def test_a_bound_under_weights_that_are_large_on_the_tail(risk, shift):
    level = stats.norm.ppf(risk.alpha)
    true = level if risk is CHANCE else stats.norm.pdf(level) / 0.1
    bounds = [bounded(risk, z - shift, (shift * z).exp(), 0.05, 0) for z in torch.randn(200, 4000)]
    assert sum(found.high < true for found in bounds) <= 10
    assert shift > 1 or np.median([found.high for found in bounds]) < 1.2 * true


@pytest.mark.parametrize("failures", [0, 1, 37, 100])
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_an_event_has_binomial_bounds(failures, dtype):
    cost = Cost(0.0, lambda x, p: {"cost": x + p, "crash": (p < failures).to(dtype)})
    exact = stats.binomtest(failures, 100).proportion_ci()
    mean, tail = (
        tr.evaluate(cost, torch.arange(100.0), risk, output="crash")
        for risk in (MEAN, tr.CVaR(0.5))
    )
    assert (mean.value, mean.low, mean.high) == pytest.approx((failures / 100, *exact))
    assert (tail.low, tail.high) == pytest.approx([min(2 * side, 1) for side in exact])


def test_a_heavy_tail_is_told():
    told, missed = certificates.heavy_tail(1.5, 2000, 200)
    assert told > 0.9 and missed <= 0.05
    assert certificates.heavy_tail(4.0, 2000, 50)[0] == 0
    gains = -torch.distributions.Pareto(1.0, 1.2).sample((5000,))
    with pytest.warns(tr.TorchriskWarning, match="too heavy"):
        found = tr.evaluate(torch.nn.Identity(), gains, MEAN)
    assert found.low == -math.inf and found.high < 0
    assert tr.evaluate(torch.nn.Identity(), gains, tr.CVaR(0.9)).low > -2
    assert tr.evaluate(torch.nn.Identity(), -gains, tr.VaR(0.9)).high < 9


@pytest.mark.parametrize(
    "cost",
    [
        lambda z: z + 100 * (z > 2.3),
        lambda z: (z - 1).relu() ** 2,
        lambda z: z**2 + 1000 * (z - 2).relu() ** 2,
        lambda z: z.exp(),
    ],
    ids=["failures at one price", "a hinge", "a steep penalty", "lognormal"],
)
def test_a_light_tail_is_seldom_taken_for_heavy(cost):
    assert sum(is_heavy(cost(z).numpy()) for z in torch.randn(40, 2000).double()) <= 2


def test_noise_for_a_whole_batch_leaves_no_interval():
    with pytest.warns(tr.TorchriskWarning, match="batch share"):
        found = tr.evaluate(Cost(0.0, lambda x, p: x + p + torch.randn(())), NORMAL, MEAN)
    assert (found.low, found.high) == (-math.inf, math.inf)


def test_the_validation_interval_says_what_its_rows_did():
    p, other = torch.randn(2, 200, 2)
    chosen = tr.minimize(distance(), p, MEAN, validation=other, **QUICK).validation
    assert "picked on these scenarios" in repr(pickle.loads(pickle.dumps(chosen)))
    assert chosen.low < chosen.value < chosen.high < 3
    assert tr.minimize(distance(), lambda n: torch.randn(n, 2), MEAN, **QUICK).validation.note == ""
    trained = tr.minimize(distance(), p, MEAN, validation=p, **QUICK)
    assert trained.validation.high == math.inf and "among the training" in trained.message
