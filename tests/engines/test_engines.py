"""What every engine must do. A new one is added to `ENGINES`."""

import copy
import functools
import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from examples import cart
from torchrisk._engines.batched import Batched
from torchrisk._engines.compiled import Request
from torchrisk._engines.inductor import Inductor
from torchrisk._engines.looped import Looped
from torchrisk._engines.module import CostModule
from torchrisk._engines.xla.engine import Xla
from torchrisk._problem.scenarios import take, tree_map
from torchrisk._problem.variables import Variables
from torchrisk.control import Rollout

from ..helpers import Cost

ENGINES = [Looped, Batched, Inductor, Xla]
pytestmark = pytest.mark.parametrize("kind", ENGINES, ids=lambda kind: kind.__name__)


class Tabled(nn.Module):
    """Dict and integer scenarios, a buffer, a kink, an unused parameter, and float64."""

    def __init__(self):
        super().__init__()
        self.x, self.unused = nn.Parameter(torch.randn(3)), nn.Parameter(torch.ones(1))
        self.register_buffer("table", torch.tensor([0.5, 2.0]))

    def forward(self, p):
        return (self.x - p["at"]).abs().sum(1) * self.table[p["kind"]]


def rollout(n):
    options = {"horizon": 6, "initial_state": lambda p: p[:, 2:]}
    return Rollout(nn.Linear(2, 1), cart.dynamics, cart.stage_cost, **options), cart.scenarios(n)


def tabled(n):
    return Tabled().double(), {"at": torch.randn(n, 3).double(), "kind": torch.randint(2, (n,))}


def started(kind, cost, p, outputs=("cost",)):
    variables = Variables(cost)
    x, few = variables.read(), take(p, slice(7))
    module = CostModule(cost, variables, x, few, 0, outputs=outputs)
    if kind is Xla:
        return Xla(module, Request(x, variables.box(None), few, 4096, True, math.inf))
    return kind(module)


@functools.cache
def case(kind, make):
    """One engine for all the tests of a cost, so that it compiles once."""
    torch.manual_seed(0)
    cost, p = make(40)
    return started(kind, cost, p), copy.deepcopy(cost), p


def plain(cost, x, p, weights=None):
    """The costs and a gradient, from nothing but PyTorch."""
    vector_to_parameters(x.clone(), cost.parameters())
    costs = cost(p)
    total = costs.mean() if weights is None else costs @ weights
    parts = torch.autograd.grad(total, list(cost.parameters()), materialize_grads=True)
    return costs.detach(), parameters_to_vector(parts)


def points(cost, k):
    start = parameters_to_vector(cost.parameters()).detach()
    return 0.3 * torch.randn(k, len(start), dtype=start.dtype)


def close(found, wanted):
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5 * float(wanted.abs().max()))


@pytest.mark.slow
@pytest.mark.parametrize("make", [rollout, tabled])
def test_it_agrees_with_plain_calls(kind, make):
    engine, cost, scenarios = case(kind, make)
    for k, n in [(5, 40), (1, 17), (3, 2)]:
        x, p = points(cost, k), take(scenarios, slice(n))
        close(engine.costs(x, p), torch.stack([plain(cost, point, p)[0] for point in x]))
        weights = torch.rand(n, dtype=x.dtype)
        costs, pull_back = engine.differentiate(x[0], p)
        assert not costs.requires_grad
        both = costs, pull_back(weights), *engine.costs_and_gradient(x[0], p, 0, weights)
        for found, wanted in zip(both, 2 * plain(cost, x[0], p, weights), strict=True):
            close(found, wanted)

    x, sets = points(cost, 4), take(scenarios, torch.arange(12).view(4, 3))
    rows = [plain(cost, x[i], tree_map(lambda part, i=i: part[i], sets)) for i in range(4)]
    close(engine.paired_costs(x, sets), torch.stack([costs for costs, _ in rows]))
    close(engine.paired_gradients(x, sets), torch.stack([gradient for _, gradient in rows]))

    engine.resume(engine.state())
    engine.resume({})
    assert torch.equal(engine.costs(x, scenarios), engine.costs(x, scenarios))
    assert all(p.grad is None for p in engine.module.cost.parameters())


@pytest.mark.slow
def test_several_outputs(kind):
    torch.manual_seed(0)
    options = {"horizon": 6, "initial_state": lambda p: p[:, 2:], "outputs": {"x": cart.past_wall}}
    cost, p = Rollout(nn.Linear(2, 1), cart.dynamics, cart.effort, **options), cart.scenarios(40)
    engine, x = started(kind, copy.deepcopy(cost), p, ("cost", "x")), points(cost, 3)
    weights = torch.rand(40, 2) * (torch.rand(40, 2) < 0.3)
    vector_to_parameters(x[1].clone(), cost.parameters())
    wanted = torch.stack(list(cost(p).values()), 1)
    gradient = torch.autograd.grad((wanted * weights).sum(), list(cost.parameters()))
    close(engine.costs(x, p)[1], wanted.detach())
    close(engine.differentiate(x[1], p)[1](weights), parameters_to_vector(gradient))
    fused = engine.costs_and_gradient(x[1], p, 0, weights)
    close(fused[0], wanted.detach())
    close(fused[1], parameters_to_vector(gradient))
    close(engine.paired_costs(x, p[:12].view(3, 4, -1))[1], wanted[4:8].detach())
    assert engine.name == {Inductor: "inductor", Xla: "xla"}.get(kind, "eager")


def test_the_check_can_cut_it_short(kind):
    def check():
        raise KeyboardInterrupt

    engine, cost, p = case(kind, tabled)
    held = list(engine.module.cost.parameters())
    with pytest.raises(KeyboardInterrupt):
        engine.costs(points(cost, 3), p, 0, check)
    assert all(a is b for a, b in zip(held, engine.module.cost.parameters(), strict=True))


@pytest.mark.filterwarnings("ignore:compile=True")
def test_candidates_share_their_noise(kind):
    p, state = torch.zeros(9), torch.get_rng_state()
    engine = started(kind, Cost([0.0], lambda x, p: x + p + torch.randn(len(p))), p)
    x = torch.tensor([[0.0], [1.0]])
    costs = engine.costs(x, p, 5)
    close(costs[1], costs[0] + 1)
    close(engine.differentiate(x[0], p, 5)[0], costs[0])
    assert not torch.allclose(engine.costs(x, p, 6), costs)
    assert torch.equal(state, torch.get_rng_state())
