"""Input that could be misread is read rightly, or the user is told."""

import itertools
import math
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import Normal
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
)

import torchrisk as tr
from torchrisk.control import StochasticMPC

from ..helpers import NOTHING, OLDEST, SHORT, Cost, certain, distance, every_method, output, python

MEAN, QUICK = tr.Expectation(), {"method": tr.Descent(), "seed": 0}


def told(words):
    return pytest.warns(tr.TorchriskWarning, match=words)


def highest(d, bounds):
    cost = certain(torch.zeros(d), lambda x: (x - 9).square())
    tr.minimize(cost, NOTHING, MEAN, bounds=bounds, **QUICK)
    return cost.x.tolist()


def planner(bounds, scenarios=NOTHING):
    functions = lambda x, u, p: x, lambda x, u, p: (u - 9 * p[:, :1] - 9).square().sum(1)
    return StochasticMPC(*functions, scenarios, MEAN, horizon=2, bounds=bounds)


def test_two_pairs_keep_their_reading_and_warn():
    with told(r"ambiguous.*give \(\[0, 0\], \[1, 1\]\)") as caught:
        assert highest(2, [(0, 1), (0, 1)]) == [0, 1]
    assert [warning.filename for warning in caught] == [__file__]
    with told("ambiguous") as caught:
        assert planner([(0, 1), (2, 3)]).step([0.0]).tolist() == [2, 3]
    assert len(caught) == 1
    assert highest(2, ([-2, -1], [1, 2])) == [1, 2]


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (None, 2), (0, 3)],
        np.array([[0, 1], [0, 2], [0, 3]]),
        optimize.Bounds(0, [1, 2, 3]),
    ],
)
def test_bounds_as_scipy_takes_them(bounds):
    assert highest(3, bounds) == highest(3, {"x": bounds}) == [1, 2, 3]
    assert planner(bounds).step([0.0]).tolist() == [1, 2, 3]
    assert highest(1, [(0, 1)]) == [1]


def test_pandas_data_is_aligned_by_label():
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 3)), columns=["a", "b", "w"])
    shuffled = frame.sample(frac=1, random_state=0)
    cost = Cost([0.0], lambda x, p: (x - p["a"] * p["b"]).square())
    scenarios = {"a": frame["a"], "b": shuffled["b"]}
    tr.minimize(cost, scenarios, MEAN, weights=frame["w"][::-1], **QUICK)
    wanted = np.average(frame["a"] * frame["b"], weights=frame["w"])
    assert cost.x.item() == pytest.approx(wanted, rel=1e-3)

    apart = frame.add([0, 5, 9])
    result = tr.minimize(distance([0, 0, 0]), apart, MEAN, **QUICK)
    checked = tr.minimize(
        distance([0, 0, 0]), apart, MEAN, validation=apart[["w", "a", "b"]], **QUICK
    )
    assert checked.validation.value == pytest.approx(result.value, rel=1e-4)

    mpc = planner((0, 99), frame)
    wanted = 9 + 9 * np.average(frame["a"], weights=frame["w"])
    assert mpc.step([0.0], weights=shuffled["w"]).item() == pytest.approx(wanted, rel=1e-2)
    action = mpc.step([0.0], scenarios=frame[["w", "b", "a"]], weights=shuffled["w"])
    assert action.item() == pytest.approx(wanted, rel=1e-2)


def test_a_samplers_columns_may_come_in_any_order():
    orders = itertools.cycle([["a", "b"], ["b", "a"]])

    def draw(n):
        return pd.DataFrame({"a": np.random.rand(n), "b": 9 + np.random.rand(n)})[next(orders)]

    assert tr.minimize(distance(), draw, MEAN, **QUICK).validation.value < 0.2


def test_labels_that_repeat_cannot_be_aligned_and_others_go_by_position():
    values = pd.Series([1.0, 2, 4], index=["a", "a", "b"])
    cost = Cost([1.0], lambda x, p: x * p)
    with pytest.raises(tr.InputError, match="some repeat"):
        tr.evaluate(cost, values, MEAN, weights=values[::-1])
    assert tr.evaluate(cost, values, MEAN, weights=pd.Series([0, 0, 1])).value == 4


def test_an_infinite_row_is_named():
    p = torch.randn(400, 2)
    p[123, 1] = math.inf
    with told(r"scenarios\['p'\] is infinite in row 123"):
        tr.minimize(Cost([0.0, -1.0], lambda x, p: (p["p"] @ x).relu()), {"p": p}, MEAN, **QUICK)


MIXING = {
    "drawdown": lambda r: r.cumsum(0).cummax(0).values - r.cumsum(0),
    "centred": lambda r: (r - r.mean()).abs(),
    "by size": lambda r: r.abs() / len(r),
    "by place": lambda r: r.abs() * 0.999 ** torch.arange(len(r)),
}


@pytest.mark.parametrize("name", MIXING)
def test_a_cost_that_mixes_rows_is_scored_whole(name):
    cost = Cost(torch.full((100,), 0.01), lambda x, p: MIXING[name]((p * x).sum(1)))
    p, risk = torch.randn(5000, 100), tr.CVaR(0.9)
    with told("mixes rows"):
        assert tr.evaluate(cost, p, risk).value == pytest.approx(risk(cost(p)).item())
    torch.nn.init.zeros_(cost.x)  # Here it does not show.
    with told("mixes rows"):
        result = tr.minimize(cost, p, risk, method=list(SHORT.values()), seed=0)
    assert result.value == pytest.approx(risk(cost(p)).item())


def decayed(rate, tolerance):
    """y(1) of y' = -rate * y from 1, by Heun's rule with one step size for the batch."""
    y, t, h = torch.ones_like(rate), 0.0, 0.5
    while t < 1:
        h = min(h, 1 - t) if tolerance else 0.125
        correction = (h * rate) ** 2 * y / 2
        error = correction.square().mean().sqrt().item()
        if not tolerance or error <= tolerance:
            y, t = y - h * rate * y + correction, t + h
        h *= min(0.9 * (tolerance / (error + 1e-12)) ** 0.5, 2)
    return y


@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
def test_an_adaptive_solver_is_told_its_cure():
    def solved(tolerance):
        return Cost(1.0, lambda x, p: decayed(x * p, tolerance))

    p, cure = 5 * torch.rand(400) ** 2, "tighter tolerance .* or fixed steps"
    limits = [tr.Limit("cost", tr.VaR(0.5), 2, confidence=0.9)]
    with told(cure) as warned:
        note = tr.evaluate(solved(0.03), p, MEAN).note
        result = tr.minimize(
            solved(0.03), p, MEAN, bounds=(1, 2), limits=limits, method=tr.Descent(1), seed=0
        )
    for words in note, result.message, str(warned[0].message):
        assert re.search(cure, words) and "BatchNorm" not in words
    for tolerance in 1e-5, 0:
        found = tr.evaluate(solved(tolerance), p, MEAN)
        assert not found.note and found.value == pytest.approx((-p).exp().mean().item(), rel=0.02)


def test_the_advice_on_complex_parameters_works():
    z, p = torch.zeros(3, dtype=torch.cfloat), torch.randn(50, 3, 2)
    cost = Cost(1.0, lambda x, p: x**2 + (cost.z - torch.view_as_complex(p)).abs().square().sum(1))
    cost.z = torch.nn.Parameter(z)
    with pytest.raises(tr.InputError, match=r"z\.real\.clone.*torch\.complex\(real, imag\)"):
        tr.minimize(cost, p, MEAN)

    def joined(x, p):
        z = torch.complex(cost.real, cost.imag)
        return x**2 + (z - torch.view_as_complex(p)).abs().square().sum(1)

    cost = Cost(1.0, joined)
    cost.real, cost.imag = torch.nn.Parameter(z.real.clone()), torch.nn.Parameter(z.imag.clone())
    tr.minimize(cost, p, MEAN, seed=0)
    assert torch.allclose(torch.stack([cost.real, cost.imag], 1), p.mean(0), atol=1e-2)


def test_chaos_is_not_taken_for_mixing():
    def chaotic(x, p):
        state = (p @ x).sigmoid()
        for _ in range(200):
            state = 3.99 * state * (1 - state)
        return state

    cost, p = Cost(torch.randn(37), chaotic), torch.randn(500, 37)
    assert 0 < tr.minimize(cost, p, MEAN, method=tr.Descent(2)).value < 1


@pytest.mark.parametrize("kind", ["hidden generator", "counter"])
def test_a_cost_that_does_not_repeat(kind):
    rng, calls = np.random.default_rng(0), itertools.count()
    noise = (lambda: rng.random()) if kind == "hidden generator" else calls.__next__
    cost = Cost([1.0], lambda x, p: x**2 + p[:, 0] + noise())
    with told("does not repeat"):
        tr.minimize(cost, NOTHING, MEAN, method=tr.Descent(2))


def test_a_column_of_costs():
    with told(r"pass costs\[:, 0\]"):
        tr.CVaR(0.95)(torch.arange(1.0, 101)[:, None])


@pytest.mark.parametrize("risk", [tr.CVaR(0.05), tr.VaR(0.05), tr.MeanCVaR(0.05)], ids=repr)
def test_a_level_that_counts_the_tail(risk):
    with told(r"use \w+\(0.95\)") as caught:
        tr.minimize(distance(), torch.randn(99, 2), risk, method=SHORT["descent"])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.gamma(3), 3),
        (stats.poisson(4), 4),
        (stats.multivariate_normal([1, 5]), 6),
        (stats.norm([1, 2, 3], 0.1), 6),
        (stats.poisson(mu=[[1, 2], [3, 4]]), 10),
        (stats.gaussian_kde([44.0, 45, 46]), 45),
        (stats.gaussian_kde([[1, 2, 3, 2], [9, 5, 9, 5]]), 9),
    ],
)
def test_a_scipy_distribution(law, mean):
    cost = Cost([1.0], lambda x, p: x * p.reshape(len(p), -1).sum(1))
    first, again = (tr.evaluate(cost, law, MEAN, confidence=0.999, seed=0) for _ in range(2))
    assert first == again and first.low < mean < first.high


class Endless(IterableDataset):
    def __iter__(self):
        return ((torch.tensor(float(i)), 1.0) for i in itertools.count())


def test_datasets_and_loaders():
    x, y = torch.randn(2500), torch.randn(2500)
    cost, data = Cost([1.0], lambda w, p: w * p[0] * p[1]), TensorDataset(x, y)
    for scenarios in (data, DataLoader(data, 64, shuffle=True)):
        assert tr.evaluate(cost, scenarios, MEAN).value == pytest.approx(
            (x * y).mean().item(), abs=1e-6
        )
    assert tr.evaluate(cost, Endless(), MEAN, n_scenarios=11).value == 5
    with pytest.raises(tr.InputError, match="shuffled loader"):
        tr.evaluate(cost, DataLoader(data, shuffle=True), MEAN, weights=x.abs())


def test_a_distribution_that_refuses_a_trial():
    p, softplus = 1 + 0.3 * torch.randn(300), torch.nn.functional.softplus
    cost = Cost([0.0, 0.0], lambda x, p: -Normal(x[0], softplus(x[1]), True).log_prob(p))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tr.minimize(cost, p, MEAN, seed=0)
    found = [cost.x[0].item(), softplus(cost.x[1]).item()]
    assert (
        found == pytest.approx([p.mean().item(), p.std(correction=0).item()], rel=2e-3)
        and len(caught) <= 1 + OLDEST
    )


class Refusing(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context, gradient):
        assert (context.saved_tensors[0] < 1).all()
        return gradient


def refusing(kind):
    def costs(x, p):
        if kind is not None and x > 1:
            raise kind("too far")
        return (Refusing.apply(x) - 2 + p[:, 0]).square()

    return Cost([0.0], costs)


@pytest.mark.slow
@every_method
@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, torch.linalg.LinAlgError])
def test_an_error_at_a_trial_is_an_infinite_cost(method, kind):
    cost = refusing(kind)
    with told("at a trial point.*too far") as caught:
        tr.minimize(cost, NOTHING, MEAN, method=method, seed=0)
    assert sum("trial" in str(warning.message) for warning in caught) == 1
    assert 0.9 < cost.x.item() <= 1


def test_so_is_one_in_the_backward_pass():
    with told("AssertionError at a trial point"):
        result = tr.minimize(refusing(None), NOTHING, MEAN, **QUICK)
    assert result.value < 1.1


@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
def test_other_errors_reach_the_user():
    with pytest.raises(KeyError, match="too far"):
        tr.minimize(refusing(KeyError), NOTHING, MEAN, **QUICK)
    calls = itertools.count()
    broken = Cost([0.0], lambda x, p: (x - 9 + p[:, 0]) ** 4 / (next(calls) < 9) ** -1)
    with pytest.raises(ZeroDivisionError):  # The best point fails too.
        tr.minimize(broken, NOTHING, MEAN, **QUICK)


@pytest.mark.parametrize("compile", [False, True])
def test_later_scenarios_with_their_keys_in_another_order_or_with_fractions(compile):
    def run(first, later):
        cost = Cost([0.0], lambda x, p: (x - p["a"]).square() + 0 * p["b"])
        result = tr.minimize(cost, first, MEAN, validation=later, compile=compile, seed=0)
        wanted = cost({key: part.float() for key, part in later.items()}).mean().item()
        assert result.validation.value == pytest.approx(wanted, rel=1e-4)

    whole = torch.arange(40) % 3
    run({"a": whole / 2, "b": whole / 9}, {"b": whole + 9.0, "a": whole / 2})
    run({"a": whole, "b": whole}, {"a": whole + 0.9, "b": whole})


def test_data_whose_differences_float32_would_lose():
    times = 1.7e9 + np.arange(5.0)
    with pytest.warns(tr.TorchriskWarning, match="differences are lost"):
        tr.evaluate(Cost([0.0], lambda x, p: p - x), times, MEAN)
    tr.evaluate(Cost([0.0], lambda x, p: p - x), np.array([0.1 * 3, 0.3]), MEAN)


def test_a_callback_that_changes_a_series_which_the_cost_reads():
    def edit(record):
        settings["weight"] = float(record.step >= 2)

    settings = pd.Series({"weight": 0.0})
    cost = Cost([0.0], lambda x, p: (x - p).square() + float(settings["weight"]) * x.square())
    result = tr.minimize(cost, [2.0, 4.0], MEAN, callback=edit, seed=0)
    assert result.value == pytest.approx(5.5, rel=1e-3)


SENT = 1.7e9 + np.random.default_rng(0).uniform(0, 1e6, 300)


@pytest.mark.parametrize(
    "scenarios",
    [
        np.stack([SENT, SENT + 10], 1),
        {"sent": SENT, "mass": np.ones(300), "received": SENT + 500},
        pd.DataFrame({"sent": SENT, "mass": 1.0, "received": (SENT + 10).astype(int)}),
    ],
    ids=["columns", "parts", "frame"],
)
def test_times_whose_gaps_float32_would_lose(scenarios):
    def first(x, p):
        return x + (p["mass"] if isinstance(p, dict) else p[:, 0])

    with told("differences are lost"):
        tr.evaluate(Cost([0.0], first), scenarios, MEAN)
    tr.evaluate(Cost([0.0], first, torch.float64), scenarios, MEAN)


def test_ordinary_columns_lose_nothing():
    rng, cost = np.random.default_rng(0), Cost([0.0], lambda x, p: x + p[:, 0])
    settling = rng.random((50, 1)) * 0.5 ** np.arange(60)
    steady = (1 + rng.random((50, 1))) * -np.expm1(-np.arange(1, 20))
    for table in (
        settling,
        steady,
        100 + rng.normal(size=(50, 900)).cumsum(1),
        SENT[:, None] * [1, 2],
    ):
        assert tr.evaluate(cost, table, MEAN).value == pytest.approx(table[:, 0].mean())


@pytest.mark.parametrize(("bits", "dtype"), [(31, torch.float32), (62, torch.float64)])
def test_seeds_beside_floats(bits, dtype):
    frame = pd.DataFrame({"seed": np.random.default_rng(0).integers(2**bits, size=50), "mass": 1.5})
    with told("dict of columns"):
        tr.evaluate(Cost([0.0], lambda x, p: x + p[:, 1], dtype), frame, MEAN)
    seen = set()
    cost = Cost([0.0], lambda x, p: seen.update(p["seed"].tolist()) or x + p["mass"], dtype)
    tr.evaluate(cost, dict(frame), MEAN)
    assert seen == set(frame["seed"])


def test_weights_and_a_loaders_order():
    def found(**options):
        cost, weights = Cost([0.0], lambda x, p: x + p[0]), (torch.arange(100) < 3).float()
        return tr.evaluate(cost, DataLoader(data, **options), MEAN, weights=weights).value

    data, state = TensorDataset(torch.arange(100.0)), torch.get_rng_state()
    for options in (
        {"sampler": DistributedSampler(data, 1, 0)},
        {"sampler": SubsetRandomSampler(range(100))},
        {"batch_sampler": BatchSampler(RandomSampler(data), 10, False)},
    ):
        with pytest.raises(tr.InputError, match="shuffled loader"):
            found(**options)
    assert found(batch_size=7) == found(sampler=DistributedSampler(data, 1, 0, False)) == 1
    with told("order of the loader's sampler"):
        assert found(sampler=range(99, -1, -1)) == pytest.approx(98)
    assert torch.equal(state, torch.get_rng_state())


TOO_LARGE = """
import resource, torch, torchrisk as tr
from torchrisk.control import MovingHorizonEstimator, Rollout, StochasticMPC, runge_kutta
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 2**28,) * 2)
line, law, mean, f = torch.nn.Linear(9999, 1), torch.rand, tr.Expectation(), lambda *a: a[0]
rows, noises = torch.ones(2, 9999), ("initial", "process", "measurement")
for call in (
    lambda: tr.Evolution(10**9),
    lambda: tr.HullSearch(n_hull=10**9),
    lambda: tr.minimize(line, rows, mean, method=tr.Evolution(10**6)),
    lambda: tr.minimize(line, rows, mean, workers=10_000),
    lambda: tr.minimize(line, law, mean, n_scenarios=10**12),
    lambda: tr.evaluate(line, law, mean, n_scenarios=10**12),
    lambda: Rollout(line, f, f, horizon=10**9, initial_state=[0]),
    lambda: runge_kutta(f, 0.1, 10**9),
    lambda: StochasticMPC(f, f, rows, mean, horizon=10**9),
    lambda: StochasticMPC(f, f, rows, mean, horizon=10**6, n_actions=10**6),
    lambda: StochasticMPC(f, f, law, mean, horizon=9, n_scenarios=10**12),
    lambda: MovingHorizonEstimator(
        f, f, rows, mean, horizon=10**9, initial_state=[0], **{n + "_covariance": 1 for n in noises}
    ),
):
    try:
        call()
    except tr.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set as Linux has it")
def test_sizes_beyond_the_limits_are_refused_under_a_cap_on_memory():
    assert output(python("-c", TOO_LARGE)).count("is over the limit of") == 12
