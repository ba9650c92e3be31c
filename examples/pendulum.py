"""Train a swing-up on a PyTorch model, then run it in Gymnasium: python -m examples.pendulum"""

import math
import sys

import torch

import torchrisk as tr
from examples.cart import policy


def scenarios(n):
    """Rows of mass, length, starting angle (0 is upright) and starting speed."""
    r = 2 * torch.rand(4, n) - 1
    return torch.stack([1 + 0.2 * r[0], 1 + 0.1 * r[1], math.pi * r[2], r[3]], 1)


class Pendulum(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.policy = policy(3)

    def torque(self, cos, sin, speed):
        return 2 * self.policy(torch.stack([cos, sin, speed / 4], -1))[..., 0]

    def forward(self, p):  # (N, 4) -> (N,)
        mass, length, angle, speed = p.unbind(1)
        gravity, leverage, cost = 15 / length, 3 / (mass * length**2), 0
        for _ in range(100):
            sin = angle.sin()
            u = self.torque(angle.cos(), sin, speed)
            off_top = (angle + math.pi) % (2 * math.pi) - math.pi
            cost = cost + off_top.square() + 0.1 * speed.square() + 0.001 * u.square()
            speed = (speed + 0.05 * (gravity * sin + leverage * u)).clamp(-8, 8)
            angle = angle + 0.05 * speed
        return cost


@torch.no_grad()
def run_in_gymnasium(model, seed):
    """The scenario that Pendulum-v1 starts from, and the cost of 100 steps there."""
    import gymnasium

    env = gymnasium.make("Pendulum-v1")
    observation, _ = env.reset(seed=seed)
    scenario, cost = [1.0, 1.0, *env.unwrapped.state.tolist()], 0.0
    for _ in range(100):
        observation, reward, *_ = env.step([float(model.torque(*torch.tensor(observation)))])
        cost -= reward
    return scenario, cost


if __name__ == "__main__":
    model, seconds = Pendulum(), float(sys.argv[1]) if sys.argv[1:] else 15
    print(tr.minimize(model, scenarios, tr.CVaR(0.95), time_limit=seconds, seed=0))
    costs = torch.tensor([run_in_gymnasium(model, seed)[1] for seed in range(100)])
    print(f"Pendulum-v1, 100 episodes: mean cost {costs.mean():.0f}, worst {costs.max():.0f}")
    print("A cost near 780 means that the pendulum never swung up.")
