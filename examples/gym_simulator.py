"""Train on a Gymnasium simulator, with no gradient: python -m examples.gym_simulator [seconds]"""

import sys

import gymnasium
import numpy as np
import torch

import torchrisk as tr


def seeds(n):
    """A scenario is an integer, which sets the reset and the physics."""
    return torch.randint(2**31, (n,))


class Episodes(torch.nn.Module):
    """Minus the return of a linear controller. `vary(env, rng)` sets an episode's physics."""

    def __init__(self, name, steps, vary, observe=np.asarray):
        super().__init__()
        self.env = gymnasium.make(name, max_episode_steps=steps)
        self.vary, self.observe = vary, observe
        sizes = self.env.observation_space.shape + self.env.action_space.shape
        self.policy = torch.nn.Linear(*sizes)

    def forward(self, seeds):
        weight, bias = (p.detach().numpy() for p in self.policy.parameters())
        return torch.tensor([self.episode(weight, bias, seed) for seed in seeds.tolist()])

    def episode(self, weight, bias, seed):
        self.vary(self.env.unwrapped, np.random.default_rng(seed))
        (seen, _), cost, over = self.env.reset(seed=seed), 0.0, False
        while not over:
            seen, reward, *ends, _ = self.env.step(np.tanh(weight @ self.observe(seen) + bias))
            cost, over = cost - float(reward), any(ends)
        return cost


def scale_masses(env, rng):
    usual = vars(env).setdefault("usual_masses", env.model.body_mass.copy())
    env.model.body_mass[:] = usual * rng.uniform(0.5, 1.5, len(usual))


def scale_power(env, rng):
    env.power = 0.0015 * rng.uniform(0.6, 1.4)


def swimmer():
    return Episodes("Swimmer-v5", 100, scale_masses)


def mountain_car():
    return Episodes("MountainCarContinuous-v0", 300, scale_power, lambda s: (s[0] + 0.5, 15 * s[1]))


if __name__ == "__main__":
    cost, seconds = swimmer(), float(sys.argv[1]) if sys.argv[1:] else 8
    result = tr.minimize(cost, seeds, tr.CVaR(0.8), time_limit=seconds, workers=2, seed=0)
    print(f"CVaR(0.8) of minus the return: {result.history[0].best:.1f} at the start")
    print("On fresh episodes:", result.validation)
