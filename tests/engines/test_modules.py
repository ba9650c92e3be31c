"""Modules as users write them, for every stage and for the default."""

import copy
import itertools
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from torchrisk._engines.layers import LAYERS

from ..helpers import SHORT, Cost, plain_risk, stop_after

every_stage = pytest.mark.parametrize("method", [None, *SHORT.values()], ids=["default", *SHORT])


class Fit(nn.Module):
    """`call(self, p)` should be near 2."""

    def __init__(self, call, **parts):
        super().__init__()
        self.call = call
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, p):
        return (self.call(self, p).reshape(len(p), -1) - 2).square().sum(1, keepdim=True)


def through_net(self, p):
    return self.net(p)


def recurrent(layer):
    return Fit(lambda m, p: m.net(p[:, :, None])[0][:, -1], net=layer(1, 2, batch_first=True))


def in_place(self, p):
    path = torch.zeros(len(p), 3)
    for t in range(2):
        path[:, t + 1] = path[:, t] + self.net(p)[:, 0]
    return path[:, -1]


def shared():
    net = nn.Linear(2, 2)
    return Fit(lambda m, p: m.again(m.net(p)), net=net, again=net)


def tied():
    net = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    net[1].weight = net[0].weight
    return Fit(through_net, net=net)


def aliased():
    net = nn.Linear(2, 1)
    return Fit(lambda m, p: p @ m.held[0].T + m.held[1], net=net, held=[net.weight, net.bias])


def inner_gradient(self, p):
    p = p.detach().requires_grad_()
    return torch.autograd.grad(self.net(p).sum(), p, create_graph=True)[0]


def norm():
    return Fit(through_net, net=nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)))


BATCHED = {
    "shared": shared,
    "tied": tied,
    "parametrized": lambda: Fit(
        through_net, net=nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    ),
    "view": lambda: Fit(lambda m, p: m.net(p).view(-1), net=nn.Linear(2, 2)),
    "squeeze": lambda: Fit(
        lambda m, p: torch.stack([m.net(p).squeeze(), p[:, 0]], 1), net=nn.Linear(2, 1)
    ),
    "zero-dimensional": lambda: Fit(lambda m, p: m.a + 0 * p, a=nn.Parameter(torch.tensor(0.0))),
    "batchnorm-eval": lambda: norm().eval(),
    "stores-a-tensor": lambda: Fit(
        lambda m, p: setattr(m, "last", m.net(p)) or m.last, net=nn.Linear(2, 1)
    ),
}
LOOPED = {
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "item": lambda: Fit(lambda m, p: m.net(p) + 0 * m.net.bias.item(), net=nn.Linear(2, 1)),
    "if": lambda: Fit(lambda m, p: m.net(p) * (2 if m.net.bias > 0 else 1), net=nn.Linear(2, 1)),
    "in-place": lambda: Fit(in_place, net=nn.Linear(2, 1)),
    "numpy": lambda: Fit(
        lambda m, p: torch.tensor(np.sinh(m.net(p).detach().numpy().clip(-9, 9))),
        net=nn.Linear(2, 1),
    ),
    "aliased": aliased,
    "inner-gradient": lambda: Fit(inner_gradient, net=nn.Linear(2, 1)),
    "batchnorm": norm,
}


def short_run(cost, p, method, steps=30, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tr.minimize(
            cost, p, tr.CVaR(0.5), method=method, seed=0, callback=stop_after(steps), **options
        )
    return result, [str(warning.message) for warning in caught]


@every_stage
@pytest.mark.parametrize("name", [*BATCHED, *LOOPED])
def test_it_trains_and_is_left_as_it_was(name, method):
    cost, p = (BATCHED | LOOPED)[name](), torch.randn(12, 2)
    parameters = dict(cost.named_parameters(remove_duplicate=False))
    buffers = copy.deepcopy(dict(cost.named_buffers()))
    attributes = [set(vars(part)) for part in cost.modules()]
    result, said = short_run(cost, p, method)

    # Without a gradient, that stage has no batch to loop over, and cannot move.
    idle = (name, method) == ("numpy", SHORT["stochastic"])
    assert len(said) == (name in LOOPED and not idle) and all("Cause: " in words for words in said)
    assert all(
        parameters[n] is w and w.grad is None
        for n, w in cost.named_parameters(remove_duplicate=False)
    )
    moved = [not torch.equal(buffers[n], b) for n, b in cost.named_buffers()]
    assert moved == [name == "batchnorm"] * len(buffers)  # Its statistics are trained too.
    assert attributes == [set(vars(part)) for part in cost.modules()]
    value = tr.CVaR(0.5)(copy.deepcopy(cost)(p)[:, 0]).item()
    assert result.value == pytest.approx(value, rel=1e-5, abs=1e-9)
    moved = result.value < result.history[0].best
    assert moved != idle or (name, method) == ("batchnorm", SHORT["hull"])


@every_stage
def test_frozen_and_unused_parameters_stay(method):
    cost = Fit(through_net, net=nn.Linear(2, 1), spare=nn.Linear(2, 2))
    cost.net.weight.requires_grad_(False)
    before = copy.deepcopy(cost.state_dict())
    short_run(cost, torch.randn(12, 2), method)
    moved = [name for name, w in cost.state_dict().items() if not torch.equal(w, before[name])]
    assert moved == ["net.bias"]


@pytest.mark.slow
@every_stage
@pytest.mark.parametrize(
    "noise",
    [
        lambda p, rng: torch.randn(len(p)),
        lambda p, rng: nn.functional.dropout(p[:, 0] + 1, 0.5),
        lambda p, rng: torch.tensor(np.random.randn(len(p))).float(),
        lambda p, rng: torch.tensor(rng.normal(size=len(p))).float(),
    ],
)
def test_compared_candidates_see_the_same_noise(noise, method):
    drawn, calls = {}, itertools.count()

    def function(x, p):
        z = noise(p, cost.rng)
        # Up to three passes find out whether it is the cost that draws, or another thread.
        assert next(calls) < 3 or drawn.setdefault(key(p), z.tolist()) == z.tolist()
        return (x - 3).square().sum() + z

    # A fresh minibatch has noise of its own, so there the rows tell which passes are compared.
    fresh = method is SHORT["stochastic"]
    rows, key = (
        (torch.rand(12, 1), lambda p: str(p.tolist())) if fresh else (torch.zeros(12, 1), len)
    )
    method = tr.StochasticDescent(120) if fresh else method
    cost, state = Cost([0.0], function), torch.get_rng_state()
    cost.rng = np.random.default_rng(0)
    # A dozen generations of eight come near enough only by luck.
    method = tr.Evolution(8) if type(method) is tr.Evolution else method
    _, said = short_run(cost, rows, method, 120 if fresh else 30)
    assert cost.x.item() == pytest.approx(3, abs=0.1) and len(said) <= 1
    assert torch.equal(state, torch.get_rng_state())


@every_stage
def test_dropout_inside_a_network(method):
    cost = Fit(through_net, net=nn.Sequential(nn.Linear(2, 4), nn.Dropout(0.2), nn.Linear(4, 1)))
    p = torch.randn(12, 2)
    result, _ = short_run(cost, p, method)
    assert result.value == tr.evaluate(cost, p, tr.CVaR(0.5), seed=0).value < result.history[0].best


def test_a_persistent_error_of_the_users_reaches_them():
    def function(x, p):
        if x > 0.5:
            raise KeyError("mine")
        return (x - p[:, 0]) ** 2

    cost = Cost([0.0], function)
    with pytest.warns(tr.TorchriskWarning), pytest.raises(KeyError, match="mine"):
        tr.minimize(cost, torch.ones(3, 1), tr.Expectation(), seed=0)
    assert plain_risk(cost, torch.ones(3, 1), tr.Expectation()) <= 1


def test_noise_is_independent_of_the_scenarios_drawn_under_the_same_seed():
    cost, law = (
        Cost([0.0], lambda x, p: (x + p - torch.randn_like(p)) ** 2),
        torch.distributions.Normal(0, 1.0),
    )
    result = tr.minimize(cost, law, tr.Expectation(), method=tr.Descent(), seed=0)
    assert result.value == pytest.approx(2, abs=0.3)


def test_noise_that_starts_late_is_seeded_too():
    def run():
        cost = Cost([2.0], lambda x, p: (x - p[:, 0]) ** 2 + (torch.randn(len(p)) if x < 1 else 0))
        return short_run(cost, torch.zeros(9, 1), tr.Descent())[0].value

    state = torch.get_rng_state()
    assert run() == run() and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("kind", [nn.GRUCell, nn.LSTMCell])
@pytest.mark.parametrize("bias", [True, False])
def test_the_stand_ins_for_cells_are_pytorchs(kind, bias):
    cell, seen = kind(3, 5, bias), torch.randn(7, 3)
    first = cell(seen)
    torch.testing.assert_close(LAYERS[kind](cell, seen), first)
    torch.testing.assert_close(LAYERS[kind](cell, seen, first), cell(seen, first))
