"""Noise, masks, histories and layers, as simulators have them."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import torchrisk as tr
from examples import cart
from torchrisk._engines import advice
from torchrisk._engines.xla import engine as xla
from torchrisk._engines.xla.capture import GrowingPass, WholePass
from torchrisk._engines.xla.graph import Loop
from torchrisk.control import Rollout

from ...helpers import OLDEST
from .test_costs import compared, size


class Plant(nn.Module):
    """A loop whose `step(self, x, u, t)` gives the next state `(N, 2)`."""

    def __init__(self, step, steps=12, **parts):
        super().__init__()
        self.step, self.steps, self.net = step, steps, nn.Linear(2, 2)
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, p):
        x, cost = p[:, :2], 0
        for t in range(self.steps):
            x = self.step(self, x, self.net(x).tanh(), t)
            cost = cost + x.square().sum(1)
        return cost


def draws(m, x, u, t):
    n, spread = len(x), 0.1 + u.abs()
    chance = u.detach().sigmoid()
    found = [
        torch.randn(n, 2),
        torch.rand(2, n).T,
        torch.randn_like(x.T).T + torch.rand_like(u),
        torch.normal(u.detach(), spread.detach()) + torch.normal(x.detach(), 0.1 * t + 0.1),
        torch.normal(0.0, 1.0, (n, 2), generator=m.generator),
        torch.bernoulli(chance) + torch.empty(n, 2).bernoulli_(0.3),
        F.dropout(u.repeat(1, 16), 0.2)[:, 15:17],  # As wide as a block is long.
        torch.randint(3, (2 * n,)).view(n, 2),
        torch.randn(2) + torch.rand(()),
        D.Normal(u, spread).rsample() + D.Uniform(x, x + 1).sample(),
        D.Exponential(spread).rsample()
        + D.Laplace(u, 1.0).rsample()
        + D.Bernoulli(chance).sample(),
        D.Categorical(logits=u).sample()[:, None] + D.Beta(2.0, 3.0).sample((n, 2)),
        D.MultivariateNormal(u, scale_tril=torch.eye(2)).rsample() + D.StudentT(5.0).sample((n, 2)),
    ]
    return 0.8 * x + u + 0.02 * sum(found[: 9 if OLDEST else None])


def noisy(m, x, u, t):
    return 0.8 * x + u + 0.1 * torch.randn_like(x)


@pytest.mark.slow
def test_each_kind_of_noise_is_pytorchs_own():
    engine = compared(Plant(draws, 6, generator=torch.Generator()), torch.randn(70, 2))
    assert any(isinstance(part, Loop) for part in engine._recording.program.forward)


def test_noise_is_shared_by_candidates_repeats_from_a_seed_and_is_fresh_for_fresh_scenarios():
    start, p, before = Plant(noisy), torch.zeros(300, 2), torch.get_rng_state()
    engine, x = compared(start, p), torch.zeros(2, 6)
    first, again, other = (engine.costs(x, p, noise) for noise in (1, 1, 2))
    assert torch.equal(first[0], first[1]) and torch.equal(first, again)
    assert len(torch.cat([first[0], other[0]]).unique()) > 595
    torch.set_rng_state(before)
    method = [
        tr.HullSearch(3, first_iterations=5),
        tr.Evolution(8, max_generations=3),
        tr.Descent(5),
    ]
    results = [
        tr.minimize(copy.deepcopy(start), p, tr.CVaR(), method=method, compile=True, seed=seed)
        for seed in (0, 0, 1)
    ]
    assert {result.engine for result in results} == {"xla"}
    assert results[0].value == results[1].value != results[2].value
    assert torch.equal(torch.get_rng_state(), before)


def test_a_noisy_rollout_has_the_eager_estimate():
    def dynamics(state, action, p):
        return cart.dynamics(state, action, p) + 0.01 * torch.randn_like(state)

    cost = Rollout(cart.policy(2), dynamics, cart.stage_cost, horizon=9, initial_state=[-1.0, 0])
    ours, eager = (
        tr.evaluate(cost, cart.scenarios, tr.CVaR(), n_scenarios=9000, compile=c, seed=0).value
        for c in (True, False)
    )
    assert ours == pytest.approx(eager, rel=1e-5)


def test_noise_from_numpy_is_refused_with_the_cure():
    cost = Plant(lambda m, x, u, t: x + u + np.random.randn())
    with pytest.warns(tr.TorchriskWarning, match="NumPy or Python. Draw with PyTorch's"):
        tr.evaluate(cost, torch.randn(9, 2), tr.CVaR(), compile=True)


def test_a_bounce_through_a_mask_whose_other_rows_have_no_finite_slope():
    def bounce(m, x, u, t):
        x = x + 0.3 * u
        below = x[:, 0] < 0
        x[below, 1] = m.wall(x[below])[:, 0] * (-x[below, 0]).sqrt() - 0.5 * x[:, 1][below]
        x[x > 1] *= 0.5
        return x

    engine = compared(Plant(bounce, wall=nn.Linear(2, 1)).double(), torch.randn(70, 2).double())
    x, p = torch.ones(1, 9).double(), torch.randn(32, 2).double()
    found = engine._executor.costs_and_gradients(x.numpy(), [p.numpy()], np.ones(32), False)
    assert np.isfinite(found[1]).all()


def test_a_gradient_that_is_cut_off_now_and_then_and_numbers_that_change_with_the_step():
    def step(m, x, u, t):
        with torch.no_grad():
            pull = m.net(x)
        x = x.detach() if t % 2 else x
        return (0.9**t * x + u / (t + 1) - 0.1 * pull).clamp(max=1 + t)

    compared(Plant(step, 20), torch.randn(40, 2))


def test_numbers_that_are_replaced_behind_autograds_back():
    def step(m, x, u, t):
        x = x + 2 * u
        x.data = x.data.clamp(-1, 1)
        return x

    compared(Plant(step, 6), torch.randn(40, 2))


def test_the_first_step_is_compiled_with_the_others():
    engine = compared(Plant(lambda m, x, u, t: x + u * x[:, :1].sin(), 30), torch.randn(40, 3))
    program = engine._recording.program
    loops = [part for part in program.forward + program.backward if isinstance(part, Loop)]
    assert [loop.length for loop in loops] == [30, 30]


class Remembering(nn.Module):
    """It keeps its states and actions as neuromancer's `System` does."""

    def __init__(self, steps, reads=lambda x, t: x[:, t]):
        super().__init__()
        self.net, self.steps, self.reads = nn.Linear(2, 2), steps, reads

    def forward(self, p):
        x, u = p[:, None], torch.empty(0)
        for t in range(self.steps):
            u = torch.cat([u, self.net(self.reads(x, t)).tanh()[:, None]], dim=1)
            x = torch.cat([x, (0.9 * x[:, -1, :] + u[:, t])[:, None]], dim=1)
        return x.square().mean((1, 2)) + u[:, 1:].diff(dim=1).abs().sum((1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("reads", [lambda x, t: x[:, t], lambda x, t: x[:, -2:].mean(1)])
def test_a_history_that_grows_is_compiled_as_one_loop(reads):
    engine = compared(Remembering(60, reads).double(), torch.randn(40, 2).double())
    assert type(engine._capture) is GrowingPass and size(engine) < 150


@pytest.mark.slow
def test_a_history_that_is_written_to_is_taken_as_it_is():
    def clipped(x, t):
        x[:, t].mul_(0.5)
        return x[:, t].clone()

    assert type(compared(Remembering(9, clipped), torch.randn(40, 2))._capture) is WholePass


def test_steps_that_are_never_alike_are_refused_before_they_are_compiled(monkeypatch):
    monkeypatch.setattr(xla, "_MOST_NODES", 100)
    with pytest.warns(tr.TorchriskWarning, match=r"no regular loop.*simulators.py:\d+. Give every"):
        cost = Remembering(40, lambda x, t: x.sin().mean(1))
        tr.evaluate(cost, torch.randn(9, 2), tr.CVaR(), compile=True)


class Looking(nn.Module):
    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.1, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 1, enable_nested_tensor=False)
        self.eyes = nn.Sequential(nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4).eval(), nn.MaxPool1d(2))

    def forward(self, p):
        mask = nn.Transformer.generate_square_subsequent_mask(3)
        return self.encoder(self.eyes(p).mT, mask).sin().mean((1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("training", [False, True])
def test_a_convolution_and_a_transformer(training):
    cost = Looking()
    cost.encoder.train(training)
    compared(cost, torch.randn(40, 2, 8))


def test_single_precision_inside_a_double_model():
    def step(m, x, u, t):
        push = torch.zeros(len(x), 2)
        push[:, 0] = u[:, 0].float().exp() / 3
        return 0.9 * x + push.sin() + u

    cost, p = Plant(step).double(), torch.randn(300, 2).double()
    assert tr.minimize(cost, p, tr.CVaR(), method=tr.Descent(9), compile=True).engine == "xla"


@pytest.mark.parametrize(
    ("step", "works"),
    [
        (noisy, True),
        (lambda m, x, u, t: F.gelu(x).clamp(-1, 1) + u[:, [1, 0]] * (x > 0), True),
        (lambda m, x, u, t: torch.special.i0(u), False),
        (lambda m, x, u, t: u + (3 + u).digamma(), False),
        (lambda m, x, u, t: u + 0 * x[x > 0].sum(), False),
        (lambda m, x, u, t: u + np.random.randn(), False),
    ],
)
def test_compiling_is_advised_only_where_it_works(step, works, monkeypatch):
    monkeypatch.setattr(advice, "_LONG_SECONDS", 0)
    cost, p = Plant(step, 40), torch.randn(70, 2)
    with warnings.catch_warnings(action="ignore"):
        message = tr.minimize(cost, p, tr.CVaR(), method=tr.Descent(1)).message
        engine = tr.minimize(cost, p, tr.CVaR(), method=tr.Descent(1), compile=True).engine
    assert ("compile=True" in message) == works == (engine == "xla")
