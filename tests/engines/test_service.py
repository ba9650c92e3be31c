"""After a run, the module gives its owner the value that was reported, or the owner is told."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torchrisk as tr
from torchrisk._engines.normalization import Treatment
from torchrisk._observers.checkpoint import Checkpoint
from torchrisk.control import Rollout

from ..helpers import SHORT, Cost, plain_risk, stop_after

MEAN, QUICK = tr.Expectation(), {"method": tr.Descent(), "seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be batched:torchrisk.TorchriskWarning")


class Using(nn.Module):
    """`function(net, p)` as a cost."""

    def __init__(self, net, function):
        super().__init__()
        self.net, self.function = net, function

    def forward(self, p):
        return self.function(self.net, p)


def squares(state, action, p):
    return state.square().sum(1) + action.square().sum(1)


def rollout(controller, **options):
    options = {"horizon": 5, "initial_state": lambda p: p, **options}
    return Rollout(controller, lambda x, u, p: x + u, squares, **options)


@pytest.mark.parametrize(
    "norm", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm], ids=["new", "old"]
)
@pytest.mark.parametrize("training", [True, False])
def test_spectral_norm(norm, training):
    layer, p = norm(nn.Linear(2, 2, bias=False)), nn.functional.normalize(torch.randn(64, 2))
    cost = Using(layer, lambda net, p: -net(p).norm(dim=1)).train(training)
    result = tr.minimize(cost, p, MEAN, seed=0)
    assert result.value == pytest.approx(-1, abs=1e-4) and layer.training == training
    for mode in (False, True, True):
        assert plain_risk(cost.train(mode), p, MEAN) == pytest.approx(result.value, abs=1e-5)
        assert torch.linalg.matrix_norm(layer.weight, 2).item() == pytest.approx(1, abs=1e-5)


def regression():
    net = nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1))
    return Using(net, lambda net, p: (net(p) - (p - 300) / 2)[:, 0] ** 2)


def levels(n):
    return 300 + 10 * torch.randn(n, 1)


def test_batch_norm_gives_the_value_in_either_mode(tmp_path):
    cost, p, other = regression(), levels(200), levels(50) + 5
    options = {"validation": other, "checkpoint": tmp_path / "a", **QUICK}
    result = tr.minimize(cost, p, MEAN, **options)
    assert result.value < 1 and cost.training
    for mode in (False, True):
        found = plain_risk(copy.deepcopy(cost).train(mode), p, MEAN)
        assert found == pytest.approx(result.value, abs=1e-3)
    assert plain_risk(cost.eval(), other, MEAN) == pytest.approx(result.validation.value, rel=1e-4)
    again = regression()
    assert tr.minimize(again, p, MEAN, **options).value == result.value
    assert plain_risk(again.eval(), p, MEAN) == plain_risk(cost, p, MEAN)


def test_batch_norm_after_an_interruption():
    def interrupt(record):
        if record.best < 1e-3:
            raise KeyboardInterrupt

    cost, p = regression(), levels(200)
    with pytest.raises(KeyboardInterrupt):
        tr.minimize(cost, p, MEAN, callback=interrupt, **QUICK)
    assert plain_risk(cost.eval(), p, MEAN) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"compile": True}, {"workers": 2, "chunk_size": 50}], ids=str
)
def test_batch_norm_in_a_closed_loop(options, tmp_path, request):
    if "workers" in options:
        options = {**options, "workers": request.getfixturevalue("pool")}

    def run(**more):
        cost = rollout(nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1)))
        with pytest.warns(tr.TorchriskWarning, match=r"after eval\(\)") as caught:
            result = tr.minimize(
                cost, p, MEAN, checkpoint=tmp_path / "a", **QUICK, **options, **more
            )
        assert len(caught) == 1 and cost.training and "after eval()" in result.message
        assert plain_risk(cost.eval(), p, MEAN) == pytest.approx(result.value, rel=1e-5)
        return result

    p = 3 + torch.randn(100, 1)
    run(callback=stop_after(2))
    # The Riccati equation's solution for five steps. The second module has another start.
    assert run().value == pytest.approx(55 / 34 * p.square().mean().item(), rel=2e-3)


class Averaging(nn.Module):
    """It subtracts a running mean of its own making."""

    def __init__(self, always):
        super().__init__()
        self.line, self.always = nn.Linear(1, 1), always
        self.register_buffer("mean", torch.zeros(()))

    def forward(self, p):
        if self.training:
            self.mean.data += 0.5 * (3 - self.mean)
        return (self.line(p - (self.mean if self.always or not self.training else 3)) - p) ** 2


@pytest.mark.parametrize(("always", "words"), [(True, "later calls"), (False, r"In eval\(\)")])
def test_other_state_that_forward_updates_is_told(always, words):
    cost = Averaging(always)
    with pytest.warns(tr.TorchriskWarning, match=words):
        result = tr.minimize(cost, torch.randn(30, 1), MEAN, **QUICK)
    assert result.value < 1e-6 and cost.mean == 0 and cost.training


def test_dropout_is_mentioned():
    net = nn.Sequential(nn.Linear(2, 4), nn.Dropout(0.5), nn.Linear(4, 1))
    cost = Using(net, lambda net, p: (net(p)[:, 0] - p[:, 0]) ** 2)
    assert "In eval()" in tr.minimize(cost, torch.randn(99, 2), MEAN, **QUICK).message
    assert "In eval()" not in tr.minimize(cost.eval(), torch.randn(99, 2), MEAN, **QUICK).message


class Remembering(nn.GRUCell):
    hidden = None

    def forward(self, seen):
        self.hidden = super().forward(seen, self.hidden)
        return self.hidden


@pytest.mark.parametrize("method", [None, *SHORT.values()], ids=["default", *SHORT])
def test_a_policy_that_keeps_its_hidden_state(method):
    cost, p = rollout(Remembering(1, 1)), torch.randn(70, 1)
    with pytest.warns(tr.TorchriskWarning, match="initial_memory"):
        options = {"bounds": (-0.5, 0.5), "callback": stop_after(20)}  # So that it cannot forget.
        result = tr.minimize(cost, p, MEAN, method=method, seed=0, **options)
    assert cost.controller.hidden is None and result.value < result.history[0].best
    assert plain_risk(cost, p, MEAN) == pytest.approx(result.value, rel=1e-5)


def test_one_that_keeps_it_out_of_sight():
    def act(seen):
        kept["last"] = gain.weight + 0 * kept.get("last", 0)
        return kept["last"] * seen

    kept, gain = {}, nn.Linear(1, 1)
    gain.forward = act
    with pytest.raises(tr.InputError, match="initial_memory"):
        tr.minimize(rollout(gain), torch.randn(9, 1), MEAN, method=SHORT["evolution"])


def test_outputs_add_no_call_of_the_controller():
    calls, gain = [], nn.Linear(1, 1)
    gain.register_forward_hook(lambda *_: calls.append(1))
    cost = rollout(gain, outputs={"level": lambda state, action, p: state[:, 0] + action[:, 0]})
    states, actions, _ = cost.trajectory(torch.ones(3, 1))
    level = (states + torch.cat([actions, actions[:, -1:]], 1)).amax((1, 2))
    assert torch.equal(cost(torch.ones(3, 1))["level"], level) and len(calls) == 10


@pytest.mark.parametrize("call", [tr.evaluate, tr.minimize])
def test_frozen_parameters_and_modes_are_put_back(call):
    def function(x, p):
        cost.count += 1
        cost.hidden.data += 1
        cost.train()
        return (x - p) ** 2 + cost.count + cost.hidden

    cost = Cost(0.0, function).eval()
    cost.count, cost.hidden = (nn.Parameter(torch.zeros(()), False) for _ in range(2))
    with warnings.catch_warnings(action="ignore", category=tr.TorchriskWarning):
        assert call(cost, torch.zeros(20), MEAN).value == pytest.approx(2)
    assert (cost.count, cost.hidden, cost.training) == (0, 0, False)


@pytest.mark.parametrize("gradient", [False, True])
def test_a_critic_that_is_read_and_not_used(gradient):
    def function(x, p):
        flat = parameters_to_vector(cost.parameters())
        flat = flat if gradient else torch.from_numpy(flat.detach().numpy())
        return (flat[:2] - p).square().sum(1)

    cost, p = Cost([0.0, 0.0], function), 1 + torch.randn(30, 2)
    cost.critic = nn.Linear(3, 1)
    before = parameters_to_vector(cost.critic.parameters())
    tr.minimize(cost, p, MEAN, method=tr.Evolution(max_generations=80), seed=0)
    assert torch.equal(parameters_to_vector(cost.critic.parameters()), before)
    torch.testing.assert_close(cost.x.detach(), p.mean(0), atol=0.1, rtol=0)


def test_a_layer_under_two_names_loads(tmp_path):
    cost = Using(nn.Linear(1, 1), lambda net, p: net(p) ** 2)
    cost.second = cost.net
    result = tr.minimize(cost, torch.randn(20, 1), MEAN, checkpoint=tmp_path / "a", **QUICK)
    for parameters in (result.parameters, torch.load(tmp_path / "a")["parameters"]):
        assert not any(cost.load_state_dict(parameters))


def test_a_frozen_encoder_keeps_its_statistics():
    cost, p = regression(), levels(200)
    encoder = cost.net[0].requires_grad_(False)
    (
        encoder.running_mean.fill_(290),
        encoder.running_var.fill_(90),
        encoder.num_batches_tracked.fill_(9),
    )
    cost.function = lambda net, p: (net[1](encoder(input=p)) - (p - 300) / 2)[:, 0] ** 2
    with pytest.warns(tr.TorchriskWarning, match=r"after eval\(\)"):
        result = tr.minimize(cost, p, MEAN, **QUICK)
    assert (encoder.running_mean, encoder.running_var) == (290, 90)
    assert plain_risk(cost.eval(), p, MEAN) < 1e-6 and "state_dict()" in result.message


def test_a_forward_that_asks_for_its_mode_is_mentioned():
    class Relaxed(nn.Linear):
        def forward(self, p):
            return ((torch.tanh if self.training else torch.sign)(super().forward(p)) - 0.5) ** 2

    assert "In eval()" in tr.minimize(Relaxed(1, 1), torch.randn(30, 1), MEAN, **QUICK).message


def test_a_run_from_before_normalisation_was_treated_goes_on_as_it_began(tmp_path, monkeypatch):
    def run(**options):
        torch.manual_seed(0)
        cost, p = rollout(nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1))), torch.randn(50, 1)
        with pytest.warns(tr.TorchriskWarning, match=r"In eval\(\)"):
            result = tr.minimize(cost, p, MEAN, checkpoint=tmp_path / "a", **QUICK, **options)
        assert plain_risk(cost, p, MEAN) == pytest.approx(result.value)
        return result.value

    with monkeypatch.context() as then:
        then.setattr(Checkpoint, "treatment", lambda self: Treatment(exact=False))
        first = run(callback=stop_after(2))
    stored = torch.load(tmp_path / "a")
    del stored["normalization"]
    torch.save(stored, tmp_path / "a")
    assert run() == run() < first
