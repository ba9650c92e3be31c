"""PyTorch has the last word on what a compiled run returns."""

import sys
import types
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk._engines.guards import Guards
from torchrisk.control import MovingHorizonEstimator, StochasticMPC

from ...helpers import Cost, plain_risk, stop_after

MEAN, QUICK = tr.Expectation(), {"method": tr.Descent(), "seed": 0}


def once(words):
    return pytest.warns(tr.TorchriskWarning, match=words)


@pytest.mark.filterwarnings("ignore:compile=True did not work")
@pytest.mark.parametrize(
    "read",
    [
        lambda ref: float(ref[0]),
        lambda ref: (2 * ref).tolist()[0] / 2,
        lambda ref: float(np.asarray(ref)[0]),
        lambda ref: ref[0].abs() * (1 if ref[0] > 0 else -1),
    ],
    ids=["float", "derived", "NumPy", "if"],
)
def test_a_reference_that_is_read_as_a_number(read):
    def charge(x, u, p, ref):
        return (x[:, 0] + u[:, 0] - read(ref)) ** 2 + 0.01 * u[:, 0] ** 2

    options = {"horizon": 3, "bounds": (-5, 5), "compile": True}
    mpc = StochasticMPC(lambda x, u, p: x + u + p, charge, torch.zeros(4, 1), MEAN, **options)
    actions = [mpc.step([0.0], reference=[goal]).item() for goal in (1.0, 1.0, -2.0, 3.0)]
    assert actions == pytest.approx([0.99, 0.99, -1.98, 2.97], abs=0.01)
    assert mpc.result.engine == "xla"


@pytest.mark.filterwarnings("ignore:compile=True did not work")
def test_an_estimator_that_reads_its_action_through_numpy():
    def estimates(compile):
        estimator = MovingHorizonEstimator(
            lambda x, u, p: x + torch.from_numpy(np.tanh(u.numpy())),
            lambda x, p: x,
            torch.zeros(1, 1),
            MEAN,
            horizon=3,
            initial_state=[0.0],
            initial_covariance=1,
            process_covariance=0.01,
            measurement_covariance=1,
            compile=compile,
        )
        actions = [0.0, 1.0, -2.0, 0.5, 3.0]
        return [
            estimator.step([y], [u]).item()
            for y, u in zip(np.tanh(actions).cumsum(), actions, strict=True)
        ]

    assert estimates(True) == pytest.approx(estimates(False), abs=1e-3)


class Settings(dict):
    pass


def ways_to_keep_a_number(monkeypatch):
    """For each, how to read it and how to set it."""
    module, settings = types.ModuleType("tuning"), Settings()
    module.__file__ = __file__
    monkeypatch.setitem(sys.modules, "tuning", module)

    def function():
        return function.goal

    def imported():
        import tuning

        return tuning.goal

    array = np.zeros(5000, np.float32)
    shared, view = torch.from_numpy(array), memoryview(bytearray(8)).cast("d")
    return {
        "function": (function, lambda value: setattr(function, "goal", value)),
        "import": (imported, lambda value: setattr(module, "goal", value)),
        "dict": (lambda: settings.goal, lambda value: setattr(settings, "goal", value)),
        "from_numpy": (lambda: shared[7].item(), array.fill),
        "native": (lambda: view[0], lambda value: view.__setitem__(0, value)),
    }


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("way", ["function", "import", "dict", "from_numpy", "native", "unwatched"])
def test_an_edit_in_a_callback_is_taken_up(way, compile, monkeypatch):
    read, write = ways_to_keep_a_number(monkeypatch)["dict" if way == "unwatched" else way]
    write(1.0)
    cost = Cost(0.0, lambda x, p: (x - read() + 0 * p) ** 2)
    guards = Guards(cost, [cost.x])
    write(2.0)
    assert guards.changed() or way == "native"
    if way == "unwatched":
        monkeypatch.setattr(Guards, "changed", lambda self: False)
    options = {"compile": compile, "callback": lambda record: record.step == 3 and write(3.0)}
    result = tr.minimize(cost, torch.randn(64), MEAN, **options, **QUICK)
    assert cost.x.item() == pytest.approx(3) and result.status is tr.Status.CONVERGED
    assert result.engine == ("xla" if compile else "eager")


def test_an_edit_after_the_certificate_voids_it():
    def edit(record):
        cost.factor = 1 + (record.step >= last)

    def run(**options):
        cost.factor = 1
        limits = [tr.Limit("load", tr.VaR(0.9), 1, confidence=0.9)]
        cost.x.data.fill_(0.1)
        return tr.minimize(cost, torch.rand, MEAN, bounds=(0, 9), limits=limits, **QUICK, **options)

    cost = Cost(0.1, lambda x, p: {"cost": 0 * p - x, "load": cost.factor * x * p})
    last = run().history[-1].step
    assert run(callback=edit).limits[0].holds and 2 * 0.9 * cost.x.item() < 1.01


def spare(cap, p):
    """Exactly zero above the cap, but not once a product and a sum are fused."""
    return sum((cap**2 - torch.minimum(p + 0.01 * t, cap) ** 2).sqrt() for t in range(40))


def test_an_exact_zero_under_a_root():
    p = torch.cat([torch.full((2000,), 0.1), torch.full((20,), 9.0), torch.full((1000,), 0.2)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = tr.evaluate(Cost(0.7, spare), p, MEAN, compile=True)
    # Whether they are fused depends on the processor.
    assert found.value == pytest.approx(23.88072, rel=1e-6) and len(caught) <= 1


@pytest.fixture
def wrong_above_five(monkeypatch):
    """A translation that is wrong only far out, where the first check does not look."""
    from jax import numpy as jnp

    from torchrisk._engines.xla import executor
    from torchrisk._engines.xla.operations import TABLE

    def spoil(error):
        wrong = TABLE["asinh"]._replace(
            function=lambda x: jnp.arcsinh(x) + jnp.where(x > 5, error, 0)
        )
        monkeypatch.setitem(TABLE, "asinh", wrong)

    executor._kernel.cache_clear()
    yield spoil
    executor._kernel.cache_clear()


def stretched(x, p):
    return sum((x * p + 1e-30 * t).asinh() / 40 for t in range(40))


@pytest.mark.parametrize("error", [1.0, np.nan, -2.5])
def test_the_tails_rows_are_among_those_checked(error, wrong_above_five):
    wrong_above_five(error)
    cost, p, risk = Cost(1.0, stretched), torch.rand(30_000), tr.CVaR(0.9999)
    p[12_345] = 9
    with once("runs uncompiled") as caught:
        found = tr.evaluate(cost, p, risk, compile=True)
    assert found.value == pytest.approx(plain_risk(cost, p, risk)) and len(caught) == 1


@pytest.mark.parametrize("callback", [None, stop_after(40)], ids=["to its end", "stopped"])
def test_a_certificate_is_pytorchs(callback, wrong_above_five):
    wrong_above_five(-0.2)
    cost = Cost(0.1, lambda x, p: {"cost": 0 * p - x, "load": stretched(x, p)})
    limits = [tr.Limit("load", tr.VaR(0.9), np.arcsinh(9), confidence=0.99)]
    options = {"bounds": (0, 99), "limits": limits, "compile": True, "callback": callback}
    with once("runs uncompiled") as caught:
        result = tr.minimize(cost, torch.rand, MEAN, **options, **QUICK)
    assert len(caught) == 1 and result.engine == "eager"
    assert result.limits[0].holds == (cost.x.item() <= 10)
    assert callback or 9.7 < cost.x.item() <= 10


def test_a_controller_is_confirmed_too(wrong_above_five):
    wrong_above_five(0.1)
    options = {"horizon": 2, "bounds": (-20, 20), "compile": True}
    mpc = StochasticMPC(
        lambda x, u, p: x, lambda x, u, p: (u.asinh() - x) ** 2, torch.zeros(3, 1), MEAN, **options
    )
    assert mpc.step([1.0]).item() == pytest.approx(np.sinh(1), rel=0.01)
    with once("runs uncompiled"):
        assert mpc.step([3.0]).item() == pytest.approx(np.sinh(3), rel=0.01)


@pytest.mark.parametrize(("options", "words"), [({"compile": True}, "runs uncompiled"), ({}, None)])
def test_a_batch_statistic_that_is_inactive_at_the_start(options, words):
    cost, p = (
        Cost(0.1, lambda x, p: -x * p + 100 * ((x * p).std() - 1).relu()),
        0.5 + torch.randn(500),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tr.minimize(cost, p, MEAN, bounds=(0, 3), seed=0, **options)
    assert cost.x.item() == pytest.approx(1 / p.std().item(), rel=1e-4)
    assert [words in str(each.message) for each in caught] == [True] * bool(words)


PIECES = [
    lambda a, b, c: a * b - b * a + a,
    lambda a, b, c: (a * c - b * c > 0).to(a) + b,
    lambda a, b, c: (a * a - torch.minimum(a, b) ** 2).abs().sqrt(),
    lambda a, b, c: (a * a - torch.minimum(a.abs(), b.abs()) ** 2).sqrt(),
    lambda a, b, c: (a * c + b).floor(),
    lambda a, b, c: (a * c - b).sign() + a.relu(),
    lambda a, b, c: torch.maximum(a * c, b),
    lambda a, b, c: (a * c).clamp(-1, 1).acos(),
    lambda a, b, c: torch.where(a / 3 * 3 == a, b, b + c),
    lambda a, b, c: (a - b).abs().log().clamp(min=-9),
    lambda a, b, c: (a * c) % 0.1,
]
NUMBERS = st.sampled_from([0.1, 0.3, 0.7, 1 / 3, 1.0, -1.0, 0.0, 3.0])


@pytest.mark.filterwarnings("ignore::torchrisk.TorchriskWarning")
@settings(max_examples=14)
@given(
    st.lists(st.integers(0, len(PIECES) - 1), min_size=1, max_size=3),
    st.lists(NUMBERS, min_size=3, max_size=3),
    st.sampled_from([MEAN, tr.CVaR(0.9), tr.VaR(0.8), tr.WorstCase()]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_random_costs_have_the_eager_risk(pieces, numbers, risk, dtype):
    def function(x, p):
        a, b = x + 0 * p[:, 0], p[:, 0]
        for i in pieces:
            a, b = PIECES[i](a, b, function.number), p[:, 1]
        return a

    def change(record):
        function.number = numbers[2] if record.step else numbers[1]

    values = torch.tensor([0.1, 0.3, 0.7, 1 / 3, 1.0, -1.0, 0.0, 3.0], dtype=dtype)
    p, cost = torch.cartesian_prod(values, values), Cost(numbers[0], function, dtype)

    def eager():
        return risk(cost(p).detach().nan_to_num(np.inf, np.inf, -np.inf).double()).item()

    for function.number in numbers[:2]:
        assert tr.evaluate(cost, p, risk, compile=True).value == pytest.approx(eager())
    options = {"bounds": (-1, 3), "method": tr.Evolution(8, max_generations=6), "seed": 0}
    if cost(p).isfinite().any():
        result = tr.minimize(cost, p, risk, compile=True, callback=change, **options)
        assert result.value == pytest.approx(eager(), rel=2e-4, abs=1e-6)
