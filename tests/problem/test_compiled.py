import pytest
import torch

import torchrisk as tr
from examples import cart
from torchrisk.control import Rollout

from ..helpers import distance, output, python
from .test_evaluator import problem_of


def rollout():
    return Rollout(
        torch.nn.Linear(2, 1),
        cart.dynamics,
        cart.stage_cost,
        horizon=6,
        initial_state=lambda p: p[:, 2:],
    )


@pytest.mark.parametrize("make", [lambda: distance([0.0] * 4), rollout], ids=["plain", "rollout"])
def test_same_answers_and_no_recompiling(make):
    cost, p = make(), cart.scenarios(200)
    plain, compiled = (problem_of(cost, p, tr.CVaR(0.8), compile=c) for c in (False, True))

    def agree(k, n):
        x, sample = 0.1 * torch.randn(k, len(plain.start)), plain.all.rows(torch.arange(n))
        for points in (x, x[:1]):
            assert torch.allclose(
                compiled.costs(points, sample), plain.costs(points, sample), rtol=1e-4
            )
        found, wanted = (problem.gradient(x[0], sample)[1] for problem in (compiled, plain))
        assert torch.allclose(found, wanted, rtol=1e-3, atol=1e-5)

    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    agree(5, 200)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs + 3
    with torch.compiler.set_stance("fail_on_recompile"):
        agree(7, 33)
        agree(32, 150)


def test_without_a_compiler_it_warns_and_goes_on(tmp_path):
    code = (
        "import torch, torchrisk as tr\n"
        "from tests.helpers import distance\n"
        "result = tr.minimize(distance(), torch.ones(3, 2), tr.CVaR(), compile=True, seed=0)\n"
        "print('solved', result.value < 1e-9)"
    )
    env = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    printed = output(python("-c", code, env=env))
    assert printed.count("runs uncompiled") == 1 and "solved True" in printed


def test_a_subclass_of_rollout_keeps_its_own_forward():
    class Taxed(Rollout):
        def forward(self, p):
            return super().forward(p) + 100

    cost = Taxed(
        torch.nn.Linear(2, 1), cart.dynamics, cart.stage_cost, horizon=1, initial_state=[0, 0]
    )
    assert tr.minimize(cost, cart.scenarios(9), tr.CVaR(), compile=True, time_limit=0).value >= 100
