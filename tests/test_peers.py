"""A peer that solved another problem would make a comparison worthless."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from examples import pendulum
from scripts.benchmarks import in_jax, tasks
from scripts.benchmarks.compare import TASKS

COSTS = [(name, task.make, task.draw) for name, task in TASKS.items() if name != "large"]
COSTS += [
    ("pendulum", tasks.pendulum, pendulum.scenarios),
    ("acrobot", tasks.acrobot, tasks.acrobot_scenarios),
]


@pytest.mark.parametrize(("name", "make", "draw"), COSTS)
def test_the_jax_tasks_are_the_same(name, make, draw):
    module, p = make(), draw(30)
    with torch.no_grad():
        wanted = module(p)
    found = in_jax.COSTS[name](in_jax.weights(module), p.numpy())
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert float(in_jax.cvar(found)) == pytest.approx(tr.CVaR(0.95)(wanted).item(), rel=1e-3)


def test_the_acrobot_is_gymnasiums():
    from gymnasium.envs.classic_control import AcrobotEnv

    env, (m1, m2, *state) = AcrobotEnv(), tasks.acrobot_scenarios(1)[0].double() * 1.5
    env.LINK_MASS_1, env.LINK_MASS_2 = m1.item(), m2.item()
    wanted = env._dsdt(np.array([*state, 0.7]))[2:4]
    assert tasks.acrobot_accelerations(m1, m2, *state, 0.7) == pytest.approx(wanted)
