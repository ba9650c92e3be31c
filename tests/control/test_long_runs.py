"""The gradient's horizon, segments, and `PolicyGradient` on a `Rollout`."""

import collections
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from scripts.benchmarks.common import prepared
from scripts.benchmarks.suite.long import LONG
from scripts.benchmarks.suite.networks import network
from torchrisk._engines.episodes.explorer import Explorer
from torchrisk._engines.episodes.noise import Exploration
from torchrisk._engines.inputs import Inputs
from torchrisk._engines.xla import executor, long
from torchrisk._training.descent.horizon import Horizon
from torchrisk.control import Rate, Rollout, Total, carry

from ..helpers import events, stop_after

MEAN, RISK = tr.Expectation(), tr.CVaR(0.9)
STEPS, GAIN, DECAY = 40, -0.3, 0.9


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(GAIN, dtype=torch.float64))

    def forward(self, x):
        return self.gain * x


class Loop(Gain):
    """It pays its state at each step, and keeps that sum and the highest so far beside it."""

    def __init__(self, mark):
        super().__init__()
        self.mark = mark

    def forward(self, x):
        total, highest = 0, x.new_full((len(x),), -math.inf)
        for _ in range(STEPS):
            total, highest = total + x[:, 0], highest.maximum(x[:, 0])
            x = self.mark(DECAY * x + 0.5 * super().forward(x) + 0.5 * self.gain * x)
        return total + 0 * highest


def rollout(steps=STEPS, noise=0):
    def move(x, u, p):
        return DECAY * x + u + (noise * torch.randn_like(x) if noise else 0)

    return Rollout(Gain(), move, lambda x, u, p: x[:, 0], horizon=steps, initial_state=lambda p: p)


def by_hand(horizon):
    """The gradient at a first state of 1: each action's effect on each later cost, faded."""
    keep, pole = 1 - 1 / horizon, DECAY + GAIN
    pairs = ((s, t) for t in range(STEPS) for s in range(t))
    return sum(pole ** (t - 1) * keep ** (t - s) for s, t in pairs)


def gradient(objective, problem, horizon=math.inf):
    with objective.fading(horizon):
        point, found = objective.gradient(problem.start, problem.training)
    return point.value, found


ONES = torch.ones(3, 1, dtype=torch.float64)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("make", [rollout, lambda: Loop(carry)], ids=["rollout", "marked"])
def test_the_gradient_fades_as_by_hand_and_no_value_changes(make, compile):
    problem, objective = prepared(make(), ONES, MEAN, compile=compile)
    kernels = executor._kernel.cache_info().misses
    assert objective.profile.length == STEPS
    for horizon in math.inf, 1, 2.5, 17:
        value, found = gradient(objective, problem, horizon)
        assert value == pytest.approx(sum((DECAY + GAIN) ** t for t in range(STEPS)))
        assert found.item() == pytest.approx(by_hand(horizon))
    assert executor._kernel.cache_info().misses == kernels
    assert objective._evaluator.engine.name == ("xla" if compile else "eager")


def test_a_loop_that_the_compiler_has_found_needs_no_mark_and_its_sums_do_not_fade():
    problem, objective = prepared(Loop(lambda x: x), ONES, MEAN, compile=True)
    assert STEPS - 3 <= objective.profile.length <= STEPS
    assert gradient(objective, problem)[1].item() == pytest.approx(by_hand(math.inf))
    # A first step may stand outside the loop.
    assert by_hand(3) * 0.999 <= gradient(objective, problem, 3)[1].item() < 1.3 * by_hand(3)


@pytest.mark.parametrize("compile", [False, True])
def test_an_infinite_state_stays_so(compile):
    class Lowest(Gain):
        def forward(self, x):
            lowest = x.new_full((len(x),), math.inf)
            for t in range(30):
                x, lowest = carry((x + super().forward(x).sin(), lowest))
                lowest = lowest.minimum(x[:, 0]) if t else lowest
            return lowest

    problem, objective = prepared(cost := Lowest(), ONES, MEAN, compile=compile)
    assert gradient(objective, problem, 5)[0] == pytest.approx(cost(ONES)[0].item())


def test_a_cost_that_differentiates_by_its_state_keeps_its_values():
    class Springy(Gain):
        def forward(self, x):
            x = x.clone().requires_grad_()
            for _ in range(5):
                x = carry(x)
                x = x + torch.autograd.grad(super().forward(x**2).sum(), x, create_graph=True)[0]
            return x[:, 0]

    problem, objective = prepared(Springy(), ONES, MEAN)
    assert gradient(objective, problem, 2)[0] == pytest.approx((1 + 2 * GAIN) ** 5)


def test_carry_keeps_structures_and_refuses_others():
    pair, x = collections.namedtuple("Pair", "a b"), torch.ones(2)
    state = {"pair": pair(x, [x, 0.0]), "none": None}
    assert carry(state) == state and type(carry(state)["pair"]) is pair
    with pytest.raises(tr.InputError, match="carry's state must be a tensor"):
        carry(object())


@pytest.mark.parametrize("horizon", [math.inf, 300])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_segments_give_the_gradient_of_one_graph(horizon, noise, monkeypatch):
    problem, objective = prepared(rollout(1100, noise), ONES, MEAN)
    assert objective._evaluator.module.in_segments(ONES) and objective.profile.length == 1100
    found = gradient(objective, problem, horizon)
    monkeypatch.setattr("torchrisk._engines.module.LONG", 2000)
    torch.testing.assert_close(found, gradient(objective, problem, horizon))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: swinging(), lambda: Chaotic(kick=-0.3)], ids=["step", "loop"]
)
def test_steps_that_are_compiled_to_run_again_give_the_same_gradient(make, monkeypatch):
    def compiled():
        problem, objective = prepared(cost, p, MEAN, compile=True)
        size = len(long.nodes(objective._evaluator.engine._recording.program.backward))
        return size, gradient(objective, problem, 9)[1]

    cost, p = make(), torch.rand(5, 2)
    size, wanted = compiled()
    monkeypatch.setattr(long, "_MOST_KEPT_BYTES", 0)
    larger, found = compiled()
    assert larger > size and (found - wanted).norm() < 1e-4 * wanted.norm()


@given(st.floats(8, 60), st.floats(0, 0.3), st.floats(-3, 3))
def test_the_time_scale_is_a_quarter_of_the_quickest_period_in_any_unit(quarter, noise, unit):
    inputs, weights, phases = Inputs(), nn.Parameter(torch.ones(1, 3)), 6.3 * torch.rand(16)
    for t in range(256):
        wave = (phases + math.pi / 2 * t / quarter).sin() + noise * torch.randn(16)
        inputs.add(torch.stack([10**unit * wave, phases + t, torch.randn(16)], 1), weights)
    assert inputs.time_scale() == pytest.approx(quarter, rel=0.15, abs=1)


@pytest.mark.parametrize("steps", [1000, 2000])
def test_a_fine_time_step_has_its_time_scale_too(steps):
    def clock(x, u, p):
        return x + math.pi / 2 / 200 + 0 * u

    options = {"horizon": steps, "initial_state": lambda p: p, "observe": lambda x, p: x.sin()}
    cost = Rollout(nn.Linear(1, 1), clock, lambda x, u, p: u[:, 0], **options)
    profile = prepared(cost, torch.linspace(0, 2.7, 7)[:, None], MEAN)[1].profile
    assert profile.length == steps and profile.time_scales == pytest.approx(steps / 200, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "reached"), [("balancing", 60), ("fishery", 80)])
def test_the_default_suits_a_plant_that_falls_and_one_that_pays_late(name, reached, tmp_path):
    plant, options = LONG[name], {"compile": True, "log_dir": tmp_path, "seed": 0}
    method = tr.StochasticDescent(170 if name == "balancing" else 60)
    result = tr.minimize(
        plant.rollout(), plant.draw, RISK, method=method, n_scenarios=300, **options
    )
    horizons = [event.value for event in events(tmp_path).Scalars("step/horizon")]
    assert result.value < reached and horizons[-1] > 50
    assert horizons[0] < 50 if name == "balancing" else horizons[0] == plant.horizon


class Chaotic(nn.Module):
    """A kicked rotor, which a weak push cannot calm."""

    def __init__(self, mark=lambda state: state, kick=2.5):
        super().__init__()
        self.policy, self.mark, self.kick = network(2, 16, 1), mark, kick

    def forward(self, p):
        (angle, spin), total = p.unbind(1), 0
        for _ in range(60):
            push = self.policy(torch.stack([angle.sin(), angle.cos()], 1))[:, 0]
            spin = 0.9 * spin + self.kick * angle.sin() + 0.1 * push
            angle, spin = self.mark((angle + spin, spin))
            total = total + angle.cos()
        return total


@pytest.mark.parametrize(
    ("options", "told"),
    [({}, True), ({"mark": carry}, False), ({"kick": -0.3}, False)],
    ids=["unmarked", "marked", "stable"],
)
def test_useless_gradients_through_an_unmarked_loop_are_told(options, told):
    draw = lambda n: 0.5 * torch.randn(n, 2)  # noqa: E731
    result = tr.minimize(Chaotic(**options), draw, MEAN, method=tr.StochasticDescent(20), seed=0)
    assert ("control.carry" in result.message) == told


def test_a_gradient_that_explodes_is_faded_though_the_run_seemed_brief():
    horizon = Horizon(prepared(rollout(), ONES, MEAN)[1].profile, None)
    horizon.watch(100, 0)
    assert horizon.steps == math.inf
    horizon.watch(1e7, 0.1)
    assert horizon.short and horizon.due == pytest.approx(0.5)


def test_a_horizon_needs_marks_and_a_step():
    with pytest.raises(tr.InputError, match=r"control\.carry"):
        tr.minimize(Chaotic(), torch.randn(9, 2), MEAN, method=tr.StochasticDescent(horizon=9))
    for bad in 0, 0.5, "9", math.nan:
        with pytest.raises(tr.InputError, match="horizon must"):
            tr.StochasticDescent(horizon=bad)


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRUCell(1, 8), nn.Linear(8, 1)

    def forward(self, seen, memory):
        return self.out(memory := self.cell(seen, memory)), memory


def swinging():
    """An undamped spring, of which only the position is seen."""
    torch.manual_seed(0)

    def move(x, u, p):
        v = x[:, 1] + 0.5 * (u[:, 0] - x[:, 0])
        return torch.stack([x[:, 0] + 0.5 * v, v], 1)

    return Rollout(
        Remembering(),
        move,
        lambda x, u, p: x.square().sum(1),
        horizon=60,
        initial_state=lambda p: p,
        observe=lambda x, p: x[:, :1],
        initial_memory=lambda p: p.new_zeros(len(p), 8),
        outputs={"push": lambda x, u, p: u.abs()},
    )


@pytest.mark.slow
def test_a_horizon_with_memory_and_a_limit_resumes_exactly(tmp_path):
    def run(**options):
        options |= {"limits": [tr.Limit("push", tr.VaR(0.9), 0.4)], "seed": 0}
        return tr.minimize(swinging(), p, MEAN, method=tr.StochasticDescent(50), **options)

    p = 2 * torch.rand(300, 2) - 1
    run(checkpoint=tmp_path / "a", callback=stop_after(23))
    result = run(checkpoint=tmp_path / "a")
    assert result.value == run(log_dir=tmp_path / "log").value < result.history[0].best / 3
    assert result.limits[0].holds and events(tmp_path / "log").Scalars("step/horizon")[0].value < 20


def relay(controller, **options):
    """Only the sign of the action counts. Each step costs the distance from 0."""
    options = {"horizon": 8, "initial_state": lambda p: p, **options}
    return Rollout(
        controller,
        lambda x, u, p: x + 0.25 * u.reshape(x.shape).sign(),
        lambda x, u, p: x[:, 0].abs() + 1e-3 * u.reshape(-1) ** 2,
        **options,
    )


def starts(n):
    return 4 * torch.rand(n, 1) - 2


@pytest.mark.slow
def test_the_default_learns_from_the_steps_of_a_plant_without_a_gradient():
    result = tr.minimize(relay(network(1, 32, 32, 1)), starts, RISK, max_evaluations=9000, seed=0)
    # The best from the worst starts is to go straight there, at about 8.2.
    assert {record.stage for record in result.history[1:]} == {"PolicyGradient"}
    assert result.validation.value < 8.5


def test_it_trains_a_controller_that_switches_itself_and_sees_a_dict():
    class Switching(nn.Sequential):
        def forward(self, seen):
            return (super().forward(seen["x"] * seen["flip"])[:, 0] > 0).float() - 0.5

    def observe(x, p):
        flips = (p > 1).long() * 2 - 1
        return {"flip": flips, "x": x * flips}

    cost = relay(Switching(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), observe=observe)
    assert tr.minimize(cost, starts, MEAN, method=tr.PolicyGradient(12), seed=0).value < 4


def test_its_episodes_have_the_costs_and_outputs_of_the_rollout():
    def output(x, u, p):
        return torch.cat([x, u], 1)

    outputs = {"top": output, "rate": Rate(output), "sum": Total(output)}
    options = {"terminal_cost": lambda x, p: 3 * x[:, 0], "at_step": lambda p, t: p + t}
    cost, p = relay(network(1, 8, 1), outputs=outputs, observe=torch.mul, **options), starts(300)
    limits = [tr.Limit(name, MEAN, 9) for name in outputs]
    problem, objective = prepared(cost, p, MEAN, limits=limits)
    quiet = Exploration(torch.zeros(1).numpy(), torch.zeros(1).bool().numpy(), 0)
    steps = Explorer.of(objective._evaluator, lambda: 0).run(
        problem.start, problem.training, quiet, None
    )
    assert steps.totals == pytest.approx(torch.stack([*cost(p).values()], 1).detach(), abs=1e-4)


@pytest.mark.parametrize(
    ("length", "costs", "dead"),
    [
        (1e-7, [3, 4], True),
        (0, [3, 4, math.nan], True),
        (1e-7, [3e-7, 4e-7], False),  # The plant has become stable.
        (0, [0, 0], False),  # Nothing is left to gain.
        (0, [math.inf, math.nan], False),
    ],
)
def test_a_network_is_saturated_if_its_gradient_vanishes_and_its_costs_do_not(length, costs, dead):
    horizon = Horizon(prepared(swinging(), torch.rand(16, 2), MEAN)[1].profile, None)
    first = horizon.steps
    assert horizon.short and not horizon.saturates(1, np.array([5.0, 6.0]))
    assert horizon.saturates(length, np.array(costs, float)) == dead == (horizon.steps > first)
