"""`StochasticDescent`, against closed forms and against the quasi-Newton descent."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from scripts.benchmarks.common import context_of
from torchrisk._problem.variables import Variables
from torchrisk._training.descent.preconditioner import Preconditioner, layers

from ..helpers import Cost, distance, plain_risk, stop_after, unwrapped

RISK = tr.CVaR(0.9)


def normal(n):
    return torch.randn(n, 4)


def train(cost, scenarios=normal, risk=RISK, steps=150, **options):
    options = {"method": tr.StochasticDescent(steps), "seed": 0, **options}
    drawn = {"n_scenarios": "auto"} if callable(scenarios) else {}
    return tr.minimize(cost, scenarios, risk, **drawn, **options)


class Fit(nn.Module):
    """The squared error of a network, under any change of sign, offset and unit."""

    def __init__(self, network=None, change=lambda costs: costs):
        super().__init__()
        torch.manual_seed(0)
        self.net = network or nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
        self.change = change

    def forward(self, p):
        return self.change((self.net(p)[:, 0] - p[:, 0].sin() - 0.5 * p[:, 1]).square())


@pytest.mark.parametrize(
    "risk",
    [tr.Expectation(), RISK, tr.VaR(0.8), tr.MeanCVaR(0.9), tr.Entropic(0.2), tr.WorstCase()],
    ids=repr,
)
def test_it_comes_near_the_descents_answer_for_every_risk(risk):
    data, weights = torch.rand(2000, 2) ** 3 * 2, torch.rand(2000) ** 2
    wanted = tr.minimize(distance(), data, risk, weights=weights, method=tr.Descent(), seed=0)
    found = train(distance(), data, risk, 200, weights=weights)
    assert found.value <= 1.03 * wanted.value and found.status is tr.Status.MAX_ITERATIONS


def test_bounds_hold_and_a_far_minimum_is_reached():
    def miss(x, p):
        assert (unwrapped(x)[..., 0] <= 1).all()
        return (x[0] - 3 + p[:, 0]) ** 2 + (x[1] / 100 - 3 + p[:, 1]) ** 2

    cost = Cost([0.0, 0.0], miss)
    train(cost, risk=tr.Expectation(), steps=400, bounds=([-1, -np.inf], [1, np.inf]))
    assert cost.x.tolist() == pytest.approx([1, 300], rel=0.02)


def test_a_limit_is_kept():
    cost = Cost([2.0], lambda x, p: {"cost": (x - 3) ** 2 + 0 * p[:, 0], "load": x + p[:, 0]})
    result = train(cost, normal(4000), steps=300, limits=[tr.Limit("load", RISK, 3)])
    assert result.limits[0].holds and result.limits[0].value == pytest.approx(3, abs=0.03)


def test_the_costs_sign_offset_and_unit_do_not_count():
    def trained(change):
        cost = Fit(change=change).double()
        train(cost, lambda n: normal(n).double(), steps=100)
        return plain_risk(Fit(cost.net), normal(5000).double(), RISK)

    # A power of two changes no digit. An offset changes the rounding, which the steps magnify.
    wanted = trained(lambda costs: costs)
    assert trained(lambda costs: 2.0**-40 * costs) == wanted == trained(lambda c: 2.0**40 * c)
    assert trained(lambda costs: costs - 1000) == pytest.approx(wanted, abs=0.02) and wanted < 0.05


class Shapes(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.cell = nn.Conv1d(1, 3, 2), nn.GRUCell(9, 6)
        self.first, self.tied = nn.Linear(6, 6), nn.Linear(6, 6)
        self.tied.weight, self.wide = self.first.weight, nn.Linear(6, 1500)
        self.vector, self.scalar = nn.Parameter(torch.zeros(1500)), nn.Parameter(torch.zeros(()))

    def forward(self, p):
        hidden = self.tied(self.first(self.cell(self.conv(p[:, None]).flatten(1))).tanh())
        return (self.wide(hidden) @ self.vector / 100 + hidden[:, 0] + self.scalar)[:, None]


def test_parameters_of_any_shape():
    result = train(Fit(Shapes()), steps=100)
    assert result.value < 0.1 * result.history[0].best


def preconditioner(variables, x):
    problem, profile = (
        SimpleNamespace(variables=variables, start=x),
        SimpleNamespace(input_sizes={}),
    )
    return Preconditioner(
        SimpleNamespace(problem=problem, cost=SimpleNamespace(profile=profile)), x
    )


def test_a_long_side_is_whitened_piece_by_piece():
    """Gradients that span a few directions lead to steps in just those, with equal lengths."""
    variables = Variables(nn.Linear(301, 3, bias=False).double())
    model, directions = preconditioner(variables, variables.read()), torch.randn(2, 301).double()
    directions[:, 101:] = 0
    for _ in range(30):
        model.learn((torch.randn(3, 2).double() * torch.tensor([1, 1e-2]) @ directions).flatten())
    step = model.direction(momentum=False).view(3, 301)
    shares = torch.linalg.lstsq(directions.T, step.T).solution
    assert (shares.T @ directions).allclose(step, atol=1e-6) and shares[1].norm() > shares[
        0
    ].norm() / 5


def test_a_bias_joins_its_own_weights():
    variables = Variables(nn.Sequential(nn.GRUCell(2, 3), nn.LayerNorm(3), nn.Linear(3, 3, False)))
    assert sorted([variables.names[i] for i in group] for group in layers(variables)) == [
        ["0.weight_hh", "0.bias_hh"],
        ["0.weight_ih", "0.bias_ih"],
        ["1.bias"],
        ["1.weight"],
        ["2.weight"],
    ]


@pytest.mark.parametrize("widths", [[4, 50_000, 2], [3, 900] * 30, [700, 700, 700]], ids=len)
def test_its_memory_is_a_small_multiple_of_the_parameters(widths):
    variables = Variables(nn.Sequential(*map(nn.Linear, widths, widths[1:])))
    model = preconditioner(variables, x := variables.read())
    held = sum(c.numel() for sides in model.covariances for c in sides if c is not None)
    assert 0 < held <= 4 * len(x)


def test_a_step_moves_a_layers_outputs_no_further_when_it_is_wider():
    def moved(width):
        cost = Fit(nn.Sequential(nn.Linear(4, width), nn.Sigmoid(), nn.Linear(width, 1)))
        variables, data = Variables(cost), normal(200)
        model, hidden = preconditioner(variables, variables.read()), cost.net[:2](data).detach()
        for rows in data.split(10):
            slopes = torch.autograd.grad(cost(rows).mean(), variables.parameters)
            model.learn(variables.join(slopes))
        *_, weight, bias = variables.split(model.direction(momentum=False))
        return nn.functional.linear(hidden, weight, bias).abs().mean()

    assert 0 < moved(16_000) < moved(2000)


def test_only_a_layer_takes_shorter_steps_for_its_width():
    def step(name):
        shapes = {name: torch.ones(1, 2000), "gain": torch.ones(1, 1)}
        variables = Variables(nn.ParameterDict(shapes))
        model = preconditioner(variables, x := variables.read())
        model.learn(x)
        return variables.named(model.direction(momentum=True))[name]

    assert step("plan").min() > 0
    assert torch.allclose(step("weight"), 64 / 2000 * step("plan"), rtol=1e-4)


def test_a_rare_real_tail_is_not_ignored():
    def cost(x, p):
        return torch.where(p[:, 0] < 0.002, 200 * (x + 1) ** 2, (x - 1) ** 2)

    # The mean is least where 0.4 (x + 1) = 0.998 (1 - x). Without the tail it ends 40% higher.
    module = Cost([3.0], cost)
    result = train(module, torch.linspace(0, 1, 10_000)[:, None], tr.Expectation(), 400)
    assert result.value == pytest.approx(4 * 0.4 * 0.998 / 1.398, rel=0.01)


@pytest.mark.parametrize(
    ("wild", "risk"),
    [(lambda s: 50 + (1e7 * s).sin(), tr.CVaR(0.8)), (lambda s: s + np.inf, tr.VaR(0.8))],
    ids=["chaos", "overflow"],
)
def test_scenarios_that_are_out_of_control_do_not_stop_it(wild, risk):
    def cost(x, p):
        return torch.where(p[:, 3] > 2, wild(x.sum()), (x - p[:, :3] - 1).square().sum(1))

    module = Cost([3.0, -2.0, 0.0], cost)
    train(module, risk=risk, steps=300)
    assert module.x.tolist() == pytest.approx([1, 1, 1], abs=0.25)


@pytest.mark.slow
def test_a_network_that_is_good_already_is_not_thrown_away():
    def ratio(seed):
        cost, fresh = Fit(), normal(20_000)
        train(cost, steps=400, seed=seed)
        good = plain_risk(cost, fresh, RISK)
        train(cost, steps=150, seed=seed + 1)
        return plain_risk(cost, fresh, RISK) / good

    _, middle, worst = sorted(map(ratio, (0, 2, 4)))
    assert middle < 0.95 and worst <= 1


def test_it_ends_by_itself_and_says_when_there_is_no_gradient():
    cost = Cost([1.0], lambda x, p: (x.detach() - p[:, 0]) ** 2)
    result = train(cost, steps=None)
    assert result.status is tr.Status.STALLED and "gradient is zero" in result.message
    assert len(train(distance(), torch.randn(9, 2), steps=None).history) == 1001


def test_the_default_trains_a_network_that_has_scenarios_enough():
    def stages(cost, scenarios=normal, **options):
        result = tr.minimize(cost, scenarios, RISK, seed=0, callback=stop_after(9), **options)
        return {record.stage for record in result.history[1:]} - {"Evolution"}

    assert stages(Fit(), max_evaluations=10**5) == {"StochasticDescent"}
    assert stages(Fit()) == {"StochasticDescent"}
    assert stages(Fit(), normal(200), max_evaluations=10**5) == {"Descent"}
    assert stages(Fit(nn.Linear(4, 99)), max_evaluations=10**5) == {"Descent"}


@pytest.mark.parametrize(
    ("width", "steps", "gone", "first"),
    [
        (16, 80, 0, "Descent"),
        (16, 900, 0, "StochasticDescent"),
        (200, 20, 0, "Descent"),
        (200, 100, 0, "StochasticDescent"),
        (200, 100, 0.8, "Descent"),
    ],
)
def test_a_network_needs_time_for_enough_steps(width, steps, gone, first, monkeypatch):
    monkeypatch.setattr("torchrisk._budget.Budget.progress", gone)
    monkeypatch.setattr("torchrisk._engines.profile.Profile.price", lambda *_: 1000)
    monkeypatch.setattr("torchrisk._scenarios.sizing.Sizing.pairs_in_time", lambda _: 3000 * steps)
    cost = Fit(nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1)))
    result = tr.minimize(cost, normal, RISK, time_limit=99, seed=0, callback=stop_after(1))
    assert result.history[1].stage == first


def test_the_default_resumes_exactly_while_it_runs(tmp_path):
    def run(**options):
        return tr.minimize(Fit(), normal, RISK, max_evaluations=30_000, seed=0, **options)

    run(checkpoint=tmp_path / "a", callback=stop_after(37))
    resumed, unbroken = run(checkpoint=tmp_path / "a"), run()
    assert resumed.value == unbroken.value < 0.02 * unbroken.history[0].best


@pytest.mark.parametrize("settings", [{"max_iterations": 0}, {"batch_size": 1.5}], ids=str)
def test_bad_settings(settings):
    with pytest.raises(tr.InputError, match=next(iter(settings))):
        tr.StochasticDescent(**settings)


@pytest.mark.slow
def test_a_risk_that_falls_without_limit():
    cost = Cost([1.0, 1.0], lambda x, p: p[:, 0] - x[0] + (x[1] - 1) ** 2)
    assert train(cost, risk=tr.Expectation(), steps=10**5).status is tr.Status.UNBOUNDED


@pytest.mark.parametrize("recurrent", [False, True], ids=["linear", "recurrent"])
@pytest.mark.parametrize("unit", [50, 1e5])
def test_inputs_in_large_units_do_not_saturate_it(unit, recurrent):
    def trained(units):
        first = [nn.GRUCell(4, 16)] if recurrent else [nn.Linear(4, 16), nn.Tanh()]
        cost = Fit(nn.Sequential(*first, nn.Linear(16, 1)))
        cost.net.register_forward_pre_hook(lambda _, given: given[0] * units)
        return train(cost).value

    assert trained(torch.tensor([unit, 1, unit, 1])) < 0.1 > trained(1)


def test_only_a_first_layers_inputs_are_measured():
    cost, data = Fit(), torch.tensor([[3.0, 0, -4, 1e6]]).expand(9, 4)
    ((place, sizes),) = context_of(cost, data).profile.input_sizes.items()
    assert place == 0 and sizes.tolist() == pytest.approx([3, 0, 4, 1e6])


def test_a_bias_that_has_no_effect_does_not_hold_its_weights_back():
    cost = Fit(nn.Linear(4, 1))
    cost.net.register_forward_hook(lambda layer, _, out: out - layer.bias)
    assert train(cost).value < 1.3 * train(Fit(nn.Linear(4, 1, bias=False))).value


class Reserve(nn.Module):
    """A loss of chance 1e-3. The least mean is 0.5, where the network gives a half."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, p):
        held = self.net(p[0])[:, 0] - p[0][:, 0]
        return held**2 + 1000 * p[1] * (1 - held) ** 2

    def exact(self):
        return self((normal(20_000), torch.full((20_000,), 1e-3))).mean().item()

    @staticmethod
    def draw(n):
        return normal(n), (torch.rand(n) < 1e-3).float()


@pytest.mark.slow
def test_a_rare_loss_neither_spoils_a_good_network_nor_is_ignored_from_a_cold_start():
    def ends(start):
        costs = [copy.deepcopy(start) for _ in range(3)]
        for seed, cost in enumerate(costs):
            tr.minimize(cost, Reserve.draw, tr.Expectation(), max_evaluations=50_000, seed=seed)
        return [cost.exact() for cost in costs]

    cost, states = Reserve(), normal(2000)
    assert np.median(ends(cost)) < 0.68
    adam = torch.optim.Adam(cost.parameters(), 0.02)
    for _ in range(300):
        adam.zero_grad()
        cost((states, torch.full((2000,), 1e-3))).mean().backward()
        adam.step()
    assert cost.exact() < 0.505 and max(ends(cost)) < 0.55


@pytest.mark.parametrize("method", [None, tr.StochasticDescent()], ids=["default", "alone"])
def test_entries_that_never_have_a_gradient_stay(method):
    cost = Fit()
    weight, kept = cost.net[0].weight, torch.rand(16, 4) < 0.5
    weight.data[:8] *= kept[:8]
    weight.register_hook(lambda gradient: gradient * kept)
    before = weight.detach().clone()
    result = tr.minimize(cost, normal, RISK, method=method, max_evaluations=30_000, seed=0)
    assert torch.equal(weight[~kept], before[~kept]) and result.value < result.history[0].best / 2


def test_a_padding_row_stays():
    cost = Fit(nn.Sequential(nn.Embedding(9, 8, padding_idx=0), nn.Linear(8, 1)))
    cost.net.register_forward_pre_hook(lambda _, given: (2 * given[0][:, 0] + 2).clamp(0, 8).long())
    result = tr.minimize(cost, normal, RISK, max_evaluations=30_000, seed=0)
    assert not cost.net[0].weight[0].any() and result.value < result.history[0].best


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_cost_that_breaks_leaves_what_was_learnt(error):
    def change(costs):
        if broken:
            raise error
        return costs

    broken, cost, fresh = [], Fit(change=change), normal(5000)
    first = plain_risk(cost, fresh, RISK)
    with pytest.raises(error):
        train(cost, steps=90, callback=lambda record: broken.extend([1] * (record.step == 30)))
    assert plain_risk(Fit(cost.net), fresh, RISK) < first / 2


def test_a_solver_that_overfits_gives_back_a_better_start():
    cost, law = distance([0.0] * 30), torch.distributions.Normal(torch.zeros(30), 1)
    result = tr.minimize(cost, law, RISK, n_scenarios=10, method=tr.Descent(), seed=0)
    assert not cost.x.any() and "overfitted" in result.message
    assert result.value == result.history[0].best


def test_a_small_network_gets_other_starts_and_a_population():
    result = tr.minimize(Fit(), normal, RISK, max_evaluations=250_000, seed=0)
    stages = [record.stage for record in result.history]
    assert stages[1] == "StochasticDescent" and "Descent" in stages and result.value < 0.01
