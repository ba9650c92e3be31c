"""Tasks with continuous states, in which a choice is made before its outcome can be known."""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium
import torch
from torch import nn

from examples import cliff
from torchrisk.control import Episodes

from .gym import GymTask
from .networks import network
from .simulators import seeds


class Choice(NamedTuple):
    """An environment, the level of its CVaR, the seconds to train for, and its sampler."""

    env: Callable
    alpha: float
    seconds: int
    scenarios: Callable = seeds
    vary: Callable | None = None

    def cost(self):
        """With a new policy of two hidden layers of 64."""
        with self.env() as env:
            widths = map(gymnasium.spaces.flatdim, (env.observation_space, env.action_space))
        inputs, outputs = widths
        return Episodes(
            network(inputs, 64, 64, outputs, last=nn.Identity), self.env, vary=self.vary
        )


class Bonus(gymnasium.Wrapper):
    """LunarLander, with a bonus of N(70, 100²) for ending on the right (Mead and others, 2025)."""

    def __init__(self):
        super().__init__(gymnasium.make("LunarLander-v3", disable_env_checker=True))

    def step(self, action):
        seen, reward, terminated, truncated, info = super().step(action)
        reward += self.np_random.normal(70, 100) if terminated and seen[0] > 0 else 0
        return seen, reward, terminated, truncated, info


class Shoved(gymnasium.Wrapper):
    """Hopper for 300 steps. In one step of 200, its speed changes by N(0, 1) m/s."""

    def __init__(self):
        super().__init__(GymTask("Hopper-v5", 300).env())

    def step(self, action):
        if self.np_random.random() < 0.005:
            self.unwrapped.data.qvel[0] += self.np_random.normal()
        return super().step(action)


def _weights(n):
    """One unseen factor from 1/2 to 2 for all masses, as by Greenberg and others (2023)."""
    return {"seed": seeds(n), "factors": 2 ** (2 * torch.rand(n, 1) - 1)}


_CHEETAH = GymTask("HalfCheetah-v5", 200)
CHOICES = {
    "cliff walk": Choice(cliff.Cliff, 0.9, 20, cliff.scenarios, cliff.vary),
    "shoved Hopper": Choice(Shoved, 0.8, 60),
    "heavy HalfCheetah": Choice(_CHEETAH.env, 0.95, 60, _weights, _CHEETAH.vary),
    "lander": Choice(Bonus, 0.8, 150),
}
