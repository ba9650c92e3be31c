"""A peer that solved another problem would make a comparison worthless."""

import numpy as np
import pytest
import torch

from examples import pendulum
from scripts.benchmarks import in_jax, peers
from scripts.benchmarks.suite import TASKS
from scripts.benchmarks.suite.unstable import Acrobot


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, task in TASKS.items() if not task.slow])
def test_the_jax_tasks_are_the_same(name):
    task = TASKS[name]
    module, p = task.make(), task.draw(30)
    eager, jitted = peers.Eager(module, task.risk), in_jax.Jitted(name, module)
    wanted, found = eager.costs(eager.start, p), jitted.costs(eager.start, p)
    # Chaos sends a few scenarios elsewhere.
    assert np.isclose(found, wanted, rtol=1e-3, atol=1e-4).mean() >= 0.9
    assert float(in_jax.cvar(found, task.risk.alpha)) == pytest.approx(task.risk(found).item())


def test_the_pendulum_is_the_examples():
    plain, rollout, p = pendulum.Pendulum(), TASKS["pendulum"].make(), pendulum.scenarios(30)
    peers.load(rollout, peers.flat(plain))
    torch.testing.assert_close(rollout(p), plain(p), rtol=1e-3, atol=0)


def test_the_acrobot_is_gymnasiums():
    from gymnasium.envs.classic_control import AcrobotEnv

    env, (m1, m2, *state) = AcrobotEnv(), Acrobot().draw(1)[0].double() * 1.5
    env.LINK_MASS_1, env.LINK_MASS_2 = m1.item(), m2.item()
    wanted = env._dsdt(np.array([*state, 0.7]))[2:4]
    assert Acrobot().accelerations(torch, m1, m2, *state, 0.7) == pytest.approx(wanted)
