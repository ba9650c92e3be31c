import pytest
import torch

import torchrisk as tr
from examples import cart
from torchrisk._engines.inductor import Inductor
from torchrisk.control import Rollout

from ..helpers import OLDEST, output, python
from .test_engines import case, points, rollout


@pytest.mark.skipif(OLDEST, reason="PyTorch 2.6 specialises on more sizes")
def test_new_sizes_do_not_recompile():
    engine, cost, p = case(Inductor, rollout)

    def passes(k, n):
        x = points(cost, k)
        with torch.no_grad():
            return (
                engine.costs(x, p[:n]),
                engine.costs(x[:1], p[:n]),
                engine.differentiate(x[0], p[:n]),
            )

    passes(5, 40)
    passes(5, 12)  # Inductor has code of its own for the smallest products.
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] >= 3
    with torch.compiler.set_stance("fail_on_recompile"):
        passes(7, 33)
        passes(32, 15)


@pytest.mark.slow
def test_without_a_compiler_it_warns_and_goes_on(tmp_path):
    code = (
        "import sys, torch, torchrisk as tr\n"
        "sys.modules['jax'] = None\n"
        "from tests.helpers import distance\n"
        "result = tr.minimize(distance(), torch.ones(3, 2), tr.CVaR(), compile=True, seed=0)\n"
        "print('solved', result.value < 1e-9)"
    )
    env = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    printed = output(python("-c", code, env=env))
    assert printed.count("runs uncompiled") == 1 and "solved True" in printed


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["xla", "inductor"])
def test_a_subclass_of_rollout_keeps_its_own_forward(engine, request):
    if engine == "inductor":
        request.getfixturevalue("without_xla")

    class Taxed(Rollout):
        def forward(self, p):
            return super().forward(p) + 100

    cost = Taxed(
        torch.nn.Linear(2, 1), cart.dynamics, cart.stage_cost, horizon=1, initial_state=[0, 0]
    )
    result = tr.minimize(cost, cart.scenarios(9), tr.CVaR(), compile=True, callback=lambda r: True)
    assert result.value >= 100 and result.engine == engine
