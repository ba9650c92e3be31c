"""Costs as people write them, through the public calls."""

import copy
import re
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart, noisy_cart
from scripts.benchmarks.common import prepared
from scripts.benchmarks.suite import TASKS
from torchrisk._engines.xla.capture import OneStep, WholePass
from torchrisk._engines.xla.graph import nodes
from torchrisk._engines.xla.operations import TABLE
from torchrisk.control import Rollout, StochasticMPC

from ...helpers import Cost, checked_distributions, plain_risk, stop_after
from ..test_modules import Fit


def compared(cost, p, tolerance=1e-4):
    """The engine, once its costs and gradient have matched eager's away from the start."""
    with torch.no_grad():
        (problem, ours), (_, eager) = (
            prepared(cost, p, tr.Expectation(), compile=c) for c in (True, False)
        )
        x, sample = problem.start + 0.1 * torch.randn(len(problem.start)), problem.training
        engine = ours._evaluator.engine
        engine._most_pairs = float("inf")
        (found, slope), (wanted, true_slope) = (each.gradient(x, sample) for each in (ours, eager))
    assert engine.name == "xla"
    torch.testing.assert_close(found.costs, wanted.costs, rtol=1e-4, atol=1e-5)
    assert 0 < (slope - true_slope).norm() + 1e-30 < tolerance * true_slope.norm()
    return engine


def size(engine):
    program = engine._recording.program
    return len(nodes(program.forward + program.backward))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.lstm, self.out = nn.GRUCell(2, 3), nn.LSTMCell(3, 5), nn.Linear(5, 1)
        self.norms = nn.Sequential(nn.LayerNorm(3), nn.BatchNorm1d(3).eval())

    def forward(self, seen, memory):
        first = self.gru(seen, memory["gru"])
        second = self.lstm(self.norms(first), memory["lstm"])
        return self.out(second[0]), {"gru": first, "lstm": second, "step": memory["step"] + 1}


@pytest.mark.slow
def test_a_recurrent_rollout_with_dict_scenarios_that_change_with_time():
    def memory(p):
        zeros = p["wind"].new_zeros
        n = len(p["wind"])
        return {"gru": zeros(n, 3), "lstm": (zeros(n, 5), zeros(n, 5)), "step": p["kind"]}

    def dynamics(state, action, p):
        state[:, 1] += 0.1 * (action[:, 0] + p["wind"] * masses[p["kind"]])
        state[:, 0] += 0.1 * state[:, 1]
        return state

    masses = torch.tensor([1.0, 2.0, 0.5])
    cost = Rollout(
        Recurrent(),
        dynamics,
        lambda state, action, p: state.square().sum(1),
        horizon=30,
        initial_state=[1, 0],
        initial_memory=memory,
        at_step=lambda p, t: {**p, "wind": p["wind"][:, t] * 0.9**t},
        terminal_cost=lambda state, p: state[:, 0].abs(),
    )
    engine = compared(cost, {"wind": torch.randn(70, 30), "kind": torch.randint(3, (70,))})
    assert type(engine._capture) is OneStep and size(engine) < 400


class Looping(nn.Module):
    """A delay, a discount, a learnt row for each step, a preallocated path and a stacked one."""

    def __init__(self, steps):
        super().__init__()
        self.net, self.plan = nn.Linear(2, 1), nn.Parameter(torch.zeros(steps))

    def forward(self, p):
        path, actions = p.new_zeros(len(p), len(self.plan) + 1), [p[:, 0]] * 2
        for t, wind in enumerate(p.unbind(1)):
            u = self.net(torch.stack([path[:, t].clone(), wind], 1))[:, 0].tanh() + self.plan[t]
            actions.append(u * torch.tensor(1.0 + t % 3))
            path[:, t + 1] = 0.95**t * path[:, t] + 0.1 * actions[-3] + wind
        return path.square().mean(1) + torch.stack(actions[2:], 1).square().cumsum(1)[:, -1]


@pytest.mark.slow
def test_a_plain_modules_loop_is_compiled_as_one():
    short, long = (
        compared(Looping(steps).double(), torch.randn(40, steps).double()) for steps in (12, 90)
    )
    assert size(long) <= size(short) + 20 and size(long) < 250


class Counting(nn.Linear):
    """It keeps a Python count, so its steps are not alike."""

    def forward(self, seen):
        self.count += 1
        return super().forward(seen) / self.count


def test_a_rollout_whose_steps_differ_is_recorded_whole():
    def start(p):
        controller.count = 0
        return p[:, 2:]

    controller = Counting(2, 1)
    cost = Rollout(controller, cart.dynamics, cart.stage_cost, horizon=9, initial_state=start)
    assert type(compared(cost, cart.scenarios(50))._capture) is WholePass


def test_layers_and_parameters_of_other_kinds():
    def call(m, p):
        x = m.lstm(m.table(p[1])[:, None] + p[0][..., None])[0][:, -1]
        x = m.group(m.weighed(x)) + m.held[0].data.sum() * m.held[0].sum()
        return (
            torch.autograd.grad(x.square().sum(), x, create_graph=True)[0]
            if x.requires_grad
            else 2 * x
        )

    weighed = nn.utils.parametrizations.weight_norm(nn.Linear(4, 4))
    parts = {
        "table": nn.Embedding(5, 2),
        "lstm": nn.LSTM(2, 4, batch_first=True),
        "group": nn.GroupNorm(1, 4),
    }
    cost = Fit(call, weighed=weighed, held=[weighed.bias], **parts)
    cost.forward = lambda p: call(cost, p).sin().sum(1)
    # All the parameters become views of one vector.
    nn.utils.vector_to_parameters(
        nn.utils.parameters_to_vector(cost.parameters()).clone(), cost.parameters()
    )
    compared(cost, (torch.randn(40, 2), torch.randint(5, (40,))))


def test_a_chaotic_cost_passes_the_check():
    cost, p = TASKS["acrobot"].make(), TASKS["acrobot"].draw(200)
    with torch.no_grad():
        cost.controller[0].weight.mul_(8)
    ours, eager = (tr.evaluate(cost, p, tr.Expectation(), compile=c) for c in (True, False))
    assert ours == eager


def test_a_cost_that_magnifies_rounding_stays_compiled_and_has_pytorchs_value():
    def chaotic(x, p):
        for _ in range(60):
            p = 2 * (3 * p + x).sin()
        return p

    cost, p, method = Cost(0.3, chaotic), torch.rand(200), tr.Evolution(8, max_generations=3)
    result = tr.minimize(cost, p, tr.CVaR(0.5), method=method, compile=True, seed=0)
    assert result.engine == "xla" and abs(result.value - result.history[-1].best) > 1e-4
    assert result.value == pytest.approx(plain_risk(cost, p, tr.CVaR(0.5)), rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [None, tr.Descent(25), tr.Evolution(max_generations=20), tr.HullSearch(4, first_iterations=9)],
)
def test_every_method_trains_and_names_the_engine(method):
    cost, p = cart.cart(), cart.scenarios(150)
    result = tr.minimize(
        cost, p, tr.CVaR(0.9), method=method, compile=True, seed=0, callback=stop_after(40)
    )
    assert result.engine == "xla" and "xla" in repr(result)
    assert result.value == pytest.approx(plain_risk(cost, p, tr.CVaR(0.9)), rel=1e-4)
    assert result.value < result.history[0].best and all(w.grad is None for w in cost.parameters())


def test_a_compiled_run_resumes_bit_for_bit_and_also_uncompiled(tmp_path):
    start, p = cart.cart(), cart.scenarios(150)

    def run(steps, compile=True, **options):
        cost = copy.deepcopy(start)
        return tr.minimize(
            cost, p, tr.CVaR(0.9), compile=compile, seed=0, callback=stop_after(steps), **options
        )

    run(5, checkpoint=tmp_path / "a")
    assert run(20, checkpoint=tmp_path / "a").value == run(20).value
    assert run(22, False, checkpoint=tmp_path / "a").engine == "eager"


def test_the_controller_and_the_estimator():
    p, options = (
        cart.scenarios(50),
        {"horizon": 8, "bounds": (-1, 1), "move_penalty": 0.1, "seed": 0},
    )
    mpcs = [
        StochasticMPC(cart.dynamics, cart.stage_cost, p, tr.CVaR(0.8), compile=c, **options)
        for c in (True, False)
    ]
    estimators = [
        noisy_cart.estimator(p, tr.Expectation(), compile=c, seed=0) for c in (True, False)
    ]
    for t, position in enumerate([-1.0, -0.95, np.nan, -0.8]):
        ours, eager = (each.step([position], [1.0]) for each in estimators)
        torch.testing.assert_close(ours, eager, rtol=0, atol=5e-3)
        for mpc in mpcs:
            mpc.step(eager, scenarios=p[: 50 - 9 * t])
        assert mpcs[0].result.value == pytest.approx(mpcs[1].result.value, rel=5e-3)
    for each in (mpcs[0], estimators[0]):
        assert each.result.engine == "xla" and each._evaluator.engine._recompiles == 0


class Numpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(gradient.numpy().copy())


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, p: (x - p).square() + torch.special.i0(0 * x), "`i0`"),
        (lambda x, p: (x - p).square() * (1 if x > -9 else 2), "`if` on a tensor"),
        (lambda x, p: (x - p).square() + 0 * x.tolist()[0], "`tolist"),
        (lambda x, p: (x - p).square() + 0 * torch.tensor([x.detach()[0]]), "`torch.tensor`"),
        (lambda x, p: (x - p).square() + 0 * p[p > 0].sum(), "mask"),
        (lambda x, p: (x - p).square() + 0 * torch.poisson(p.abs()), "`poisson`"),
        (lambda x, p: (x - p).square() + 0 * (x - p)[p < 0].mean(), "mask"),
        (lambda x, p: (x - p).square() + 0 * (x - p).half(), "float16"),
        (lambda x, p: Numpy.apply(x - p).square() + 0 * (x - p).digamma(), "`polygamma`"),
        (lambda x, p: (x - p).square() + 0 * (x - p).digamma(), "the gradient's `polygamma`"),
        (lambda x, p: Numpy.apply(x - p).square(), "`numpy"),
    ],
)
def test_what_it_cannot_take_gets_one_warning_with_the_line(function, words):
    cost = Cost([0.3], function)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tr.minimize(
            cost, torch.full((5,), -0.5), tr.CVaR(), method=tr.Descent(), compile=True
        )
    (said,) = (str(warning.message) for warning in caught)
    code = Numpy.backward.__code__ if "numpy" in words else function.__code__
    assert (
        words in said
        and code.co_firstlineno
        <= int(re.search(r"test_costs.py:(\d+)", said)[1])
        <= code.co_firstlineno + 2
    )
    assert re.search(r":\d+\. [A-Z].*\.$", said)  # A cure.
    assert result.engine == "eager" and cost.x.item() == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "words"), [("cosh", "costs came out"), ("sinh", "gradient came out")]
)
def test_a_wrong_translation_is_caught(name, words, monkeypatch):
    wrong = TABLE[name]._replace(function=lambda x, right=TABLE[name].function: 1.01 * right(x))
    monkeypatch.setitem(TABLE, name, wrong)
    cost = Cost([0.0] * (1 + len(words)), lambda x, p: (x[0] - p).cosh())
    with pytest.warns(tr.TorchriskWarning, match=words):
        assert tr.minimize(
            cost, torch.ones(9), tr.CVaR(), compile=True, seed=0
        ).value == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Cost mixes rows")
def test_a_cost_that_mixes_rows_or_drifts_is_not_compiled():
    calls = []
    for function, words in [
        (lambda x, p: (x - p).square() / len(p), "Cause: .* mixes rows"),
        # Only at the size of a compiled block, which the check of the contract does not try.
        (lambda x, p: (x - p).square() * (1 + (len(p) == 32)), "costs came out"),
        (
            lambda x, p: calls.append(0) or (x - p).square() + 1e-9 * len(calls),
            "differ from one pass",
        ),
    ]:
        with pytest.warns(tr.TorchriskWarning, match=words):
            tr.evaluate(Cost([0.0], function), torch.rand(99), tr.CVaR(), compile=True)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x, p: x * torch.ones(3)[p.long()], IndexError),
        pytest.param(
            lambda x, p: torch.distributions.Normal(x, 3 - p, validate_args=True).log_prob(p),
            ValueError,
            marks=checked_distributions,
        ),
        (
            lambda x, p: x * torch.linalg.inv((3 - p)[:, None, None] * torch.eye(2))[:, 0, 0],
            torch.linalg.LinAlgError,
        ),
    ],
)
def test_pytorchs_own_errors_are_still_raised(function, error):
    p = torch.cat([torch.ones(99), torch.tensor([3.0])])
    cost = Cost([1.0], function)
    assert tr.evaluate(cost, p[:99], tr.CVaR(), compile=True).value == pytest.approx(
        plain_risk(cost, p[:99], tr.CVaR())
    )
    with pytest.raises(error):
        tr.evaluate(cost, p, tr.CVaR(), compile=True)


def test_an_infinite_slope_that_the_cost_never_reaches_does_no_harm():
    options = {"horizon": 1, "initial_state": [1.0]}
    cost = Rollout(
        nn.Linear(1, 1), lambda x, u, p: (u - u).sqrt(), lambda x, u, p: (u - p).square(), **options
    )
    assert (
        tr.minimize(cost, torch.ones(4, 1), tr.CVaR(), method=tr.Descent(3), compile=True).value
        < 1e-6
    )
