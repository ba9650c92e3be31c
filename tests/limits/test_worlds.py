"""Limits on scenarios of their own, and validation that follows another law."""

from functools import partial
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import Env, spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from torchrisk._problem.sample import Sample
from torchrisk.control import Episodes, StochasticMPC, Total

Z, MEAN = NormalDist().inv_cdf, tr.Expectation()


class Order(nn.Module):
    """Order at a price, so as to meet a demand."""

    def __init__(self):
        super().__init__()
        self.amount = nn.Parameter(torch.zeros(()))

    def forward(self, p):
        return {"cost": p["price"] * self.amount + p["demand"], "short": p["demand"] - self.amount}


def calm(n):
    return {"price": 1 + 0.1 * torch.rand(n), "demand": torch.randn(n)}


def harsh(n):  # Its keys are in another order.
    return {"demand": 3 + 2 * torch.randn(n), "price": torch.full((n,), -100.0)}


def logs(draw, n):
    torch.manual_seed(n)
    return draw(n)


@given(st.lists(st.integers(1, 40), min_size=2, max_size=3), st.booleans())
@settings(derandomize=True, deadline=None, max_examples=40)
def test_pairing_keeps_every_law(sizes, weighted):
    weights = torch.arange(sizes[0]) % 3 + (torch.arange(sizes[0]) == 0.0) if weighted else None
    own, *rest = (Sample(torch.arange(n), n, None, MEAN, [], 0) for n in sizes)
    own = Sample(own.local, own.size, weights, MEAN, [], 0)
    found = own.paired([(i, [i], each) for i, each in enumerate(rest, 1)])
    shares = np.ones(found.size) if found.weights is None else found.weights.numpy()
    for i, (n, rows) in enumerate(zip(sizes, [found, *found.others], strict=True)):
        wanted = weights.numpy() if weighted and not i else np.ones(n)
        law = np.bincount(rows.local, shares / shares.sum(), n)
        assert law == pytest.approx(wanted / wanted.sum(), abs=1e-9)


@pytest.mark.parametrize("own", [calm, logs(calm, 7)], ids=["sampler", "data"])
@pytest.mark.parametrize(
    "method",
    [None, tr.Evolution(), [tr.HullSearch(), tr.Descent()]],
    ids=["default", "evolution", "hull"],
)
def test_a_limit_on_logs_is_kept_on_exactly_those(own, method):
    cost, rows = Order(), logs(harsh, 130)
    limits = [tr.Limit("short", tr.CVaR(0.9), 0, scenarios=rows), tr.Limit("short", MEAN, 0)]
    result = tr.minimize(cost, own, MEAN, limits=limits, method=method, bounds=(0, 20), seed=0)
    assert cost.amount.item() == pytest.approx(
        rows["demand"].topk(13).values.mean().item(), rel=2e-3
    )
    assert result.limits[0].value == pytest.approx(
        tr.CVaR(0.9)(cost(rows)["short"]).item(), abs=1e-5
    )
    assert all(x.holds for x in result.limits) and result.limits[0].estimate is None
    assert result.limits[1].value < -5 and (result.validation is None) == (own is not calm)
    if own is not calm:
        assert result.value == pytest.approx(cost(own)["cost"].mean().item(), rel=1e-5)


@pytest.mark.parametrize("own", [calm, logs(calm, 7)], ids=["sampler", "data"])
@pytest.mark.parametrize("other", [harsh, logs(harsh, 5000)], ids=["sampler", "logs"])
def test_it_is_certified_in_the_other_world(own, other):
    cost, limit = Order(), tr.Limit("short", tr.VaR(0.95), 0, confidence=0.95, scenarios=other)
    result = tr.minimize(cost, own, MEAN, limits=[limit], max_evaluations=400_000, seed=0)
    true = 1 - NormalDist(3, 2).cdf(cost.amount.item())
    assert result.limits[0].holds and 0.025 < true < 0.05 and result.evaluations <= 400_000
    assert result.limits[0].chance.low < true < result.limits[0].chance.high
    assert result.value > 0 and (own is not calm or result.validation.value > 0)


def test_without_a_confidence_its_estimate_is_from_its_own_sampler():
    limit = tr.Limit("short", tr.VaR(0.9), 0, scenarios=harsh)
    result = tr.minimize(cost := Order(), calm, MEAN, limits=[limit], seed=0)
    true = 3 + 2 * Z(0.9) - cost.amount.item()
    assert result.limits[0].estimate.value == pytest.approx(true, abs=0.3) and abs(true) < 0.4


def test_a_rare_limit_is_steered_in_its_own_world():
    limit = tr.Limit("short", tr.VaR(1 - 1e-6), 0, confidence=0.95, scenarios=harsh)
    result = tr.minimize(
        cost := Order(), calm, MEAN, limits=[limit], max_evaluations=600_000, seed=0
    )
    assert result.limits[0].holds and 1 < cost.amount.item() / (3 + 2 * Z(1 - 1e-6)) < 1.05


def test_rows_that_the_cost_trains_on_certify_nothing():
    rows = logs(calm, 2000)
    limit = tr.Limit("short", tr.VaR(0.9), 0, confidence=0.95, scenarios=dict(rows))
    result = tr.minimize(Order(), rows, MEAN, limits=[limit], seed=0)
    assert not result.limits[0].holds and "among the training ones" in result.message
    limit = tr.Limit("short", tr.VaR(0.9), 0, confidence=0.95, scenarios=rows)
    assert tr.minimize(Order(), rows, MEAN, limits=[limit], seed=0).limits[0].holds


def test_bad_scenarios_of_a_limit_are_named():
    def run(scenarios, **options):
        limit = tr.Limit("short", tr.VaR(0.99), 0, scenarios=scenarios, **options)
        return tr.minimize(Order(), calm, MEAN, limits=[tr.Limit("short", MEAN, 9), limit], seed=0)

    with pytest.raises(tr.InputError, match=r"limits\[1\].scenarios has shape"):
        run(torch.zeros(5, 2))
    with pytest.warns(tr.TorchriskWarning, match=r"limits\[1\].scenarios are too few.*598"):
        assert run(logs(harsh, 100), confidence=0.95).status is tr.Status.INFEASIBLE
    with pytest.raises(tr.InputError, match="scenarios of their own in StochasticMPC"):
        limits = [tr.Limit("cost", MEAN, 0, scenarios=harsh)]
        StochasticMPC(min, min, torch.zeros(3), MEAN, horizon=3, n_actions=1, limits=limits)


def test_a_checkpoint_knows_the_limits_scenarios(tmp_path):
    def run(other, **options):
        limit = tr.Limit("short", tr.VaR(0.9), 0, confidence=0.95, scenarios=other)
        return tr.minimize(
            Order(), calm, MEAN, limits=[limit], max_evaluations=200_000, seed=0, **options
        )

    path = tmp_path / "run.pt"
    run(harsh, checkpoint=path, callback=lambda record: record.step == 4, log_dir=tmp_path)
    with pytest.raises(tr.CheckpointError, match="limits"):
        run(lambda n: calm(n), checkpoint=path)
    resumed, whole = run(harsh, checkpoint=path), run(harsh)
    assert resumed.limits[0].holds and resumed.value == pytest.approx(whole.value, rel=0.02)


class Ordering(nn.Module):
    """The same with a network, which sees a part of the demand."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, p):
        order = self.net(p[:, :1])[:, 0]
        return {"cost": order.square() / 4 + order, "short": p.sum(1) - order}


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_network_trains_for_the_other_world(compile):
    def draw(n, noise=0.2):
        return torch.stack([torch.rand(n), noise * torch.randn(n)], 1)

    torch.manual_seed(0)
    cost, windy = Ordering(), partial(draw, noise=1)
    limit = tr.Limit("short", tr.VaR(0.9), 0, confidence=0.95, scenarios=windy)
    options = {"method": tr.StochasticDescent(), "max_evaluations": 80_000, "compile": compile}
    result = tr.minimize(cost, draw, MEAN, limits=[limit], seed=0, **options)
    true = (cost(windy(100_000))["short"] > 0).float().mean()
    assert result.limits[0].holds and 0.04 < true < 0.1 and result.evaluations <= 80_000


class Road(Env):
    """Speed pays, and its square over the grip wears the tyres. The grip is not seen."""

    observation_space = action_space = spaces.Box(-2, 2, (1,))
    grip = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.ones(1, "f4"), {}

    def step(self, action):
        self.time, speed = self.time + 1, float(action[0])
        wear = max(speed, 0) / self.grip + 0.1 * self.np_random.normal()
        return np.ones(1, "f4"), speed, self.time == 2, False, {"cost": wear}


@pytest.mark.slow
def test_a_policy_trains_for_the_other_world():
    def roads(n, grip=1.0):
        return {"seed": torch.randint(2**31, (n,)), "grip": torch.full((n,), grip)}

    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    outputs = {"wear": Total(lambda *step: step[3]["cost"])}
    cost = Episodes(
        policy, Road, vary=lambda env, p: vars(env).update(grip=float(p["grip"])), outputs=outputs
    )
    limit = tr.Limit("wear", MEAN, 3, confidence=0.95, scenarios=partial(roads, grip=0.5))
    result = tr.minimize(cost, roads, MEAN, limits=[limit], max_evaluations=20_000, seed=0)
    assert result.limits[0].holds and 0.6 < policy(torch.ones(1)).item() < 0.75
    assert "PolicyGradient" in {record.stage for record in result.history}


class Fit(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.w = nn.Parameter(torch.zeros(width - 1))

    def forward(self, p):
        return (p[:, :-1] @ self.w - p[:, -1]).square()


def table(n, grip=1.0, sign=1):
    x = torch.randn(n, 2) + torch.tensor([0, grip])
    rows = torch.cat([x, sign * x[:, :1] + 0.1 * torch.randn(n, 1)], 1)
    return pd.DataFrame(rows.numpy(), columns=["wind", "grip", "aim"])


def test_validation_from_another_law_is_not_called_overfitting():
    def message(validation):
        return tr.minimize(Fit(), table, MEAN, validation=validation, seed=0).message

    shifted = message(logs(partial(table, grip=0.6), 500)[["aim", "grip", "wind"]])
    assert "differs from scenarios in grip (0." in shifted and "wind" not in shifted
    joint = message(logs(partial(table, sign=0.95), 500))
    assert "overfitted" not in shifted + joint and "different laws" in joint
    assert all("Limit(..., scenarios=" in each for each in (shifted, joint))
    assert "Limit(" not in message(logs(table, 500))


def test_overfitting_is_told_if_new_draws_agree():
    def draw(n):
        rows = torch.randn(n, 21)
        return torch.cat([rows[:, :20], rows.sum(1, keepdim=True)], 1)

    result = tr.minimize(Fit(21), draw, MEAN, n_scenarios=40, validation=logs(draw, 500), seed=0)
    assert "It is overfitted" in result.message and "Limit(" not in result.message


def test_a_certificate_that_fails_on_logs_names_the_input():
    rows, limit = logs(calm, 1000), tr.Limit("short", tr.VaR(0.9), 0, confidence=0.95)
    result = tr.minimize(
        Order(),
        calm,
        MEAN,
        limits=[limit],
        validation=rows | {"demand": rows["demand"] + 2},
        seed=0,
    )
    assert result.status is tr.Status.INFEASIBLE and "in p['demand'] (" in result.message
    assert result.message.endswith("Limit(..., scenarios=...).")
