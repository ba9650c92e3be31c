"""Other people's simulators, as they wrote them. They are imported when they are first made."""

import functools

import torch
from torch import nn

from .networks import network


class Tanks(nn.Module):
    """neuromancer's `System` for its two tanks, which keeps its history by `cat`."""

    def __init__(self):
        super().__init__()
        from neuromancer.dynamics import integrators, ode
        from neuromancer.modules import blocks
        from neuromancer.system import Node, System

        plant = ode.TwoTankParam()
        plant.c1.data, plant.c2.data = torch.tensor([0.08]), torch.tensor([0.04])
        policy = blocks.MLP_bounds(4, 2, hsizes=[32, 32], nonlin=nn.GELU)
        step = integrators.RK4(plant.requires_grad_(False), h=torch.tensor(1.0))
        nodes = Node(policy, ["x", "r"], ["u"], "policy"), Node(step, ["x", "u"], ["x"], "plant")
        self.system = System(list(nodes), nsteps=50)

    @staticmethod
    def draw(n):
        """The two first levels, and the wanted one."""
        return torch.rand(n, 3)

    def forward(self, p):
        wanted = p[:, None, 2:].expand(-1, 51, 2)
        x = self.system({"x": p[:, None, :2], "r": wanted})["x"]
        running = 5 * (x - wanted).square() + 10 * ((-x).relu() + (x - 1).relu())
        return (running.mean(1) + 10 * ((x - wanted)[:, -1].abs() - 0.01).relu()).mean(1)


@functools.cache
def _vehicles(n):
    from rotorpy.vehicles.hummingbird_params import quad_params
    from rotorpy.vehicles.multirotor import BatchedMultirotor, BatchedMultirotorParams

    cpu = torch.device("cpu")
    params = BatchedMultirotorParams([{**quad_params, "motor_noise_std": 5.0}] * n, n, cpu)
    return BatchedMultirotor(params, n, {"x": torch.zeros(n, 3)}, cpu, integrator="rk4")


class Multirotor(nn.Module):
    """Hover rotorpy's batched Hummingbird, with noisy motors, for 30 steps of 0.01 s."""

    def __init__(self):
        super().__init__()
        self.policy = network(13, 64, 64, 4)
        _vehicles(2)

    @staticmethod
    def draw(n):
        """The first position, velocity and spin, and the wind."""
        return 2 * torch.rand(n, 12) - 1

    def forward(self, p):
        vehicles, cost, ones = _vehicles(len(p)), 0, p.new_ones(len(p), 4).double()
        state = dict(zip(("x", "v", "w", "wind"), p.double().split(3, 1), strict=True))
        state |= {"q": ones * torch.tensor([0, 0, 0, 1]), "rotor_speeds": 470 * ones}
        for _ in range(30):
            u = self.policy(torch.cat([state[name] for name in "xvqw"], 1).float())
            state = vehicles.step(state, {"cmd_motor_speeds": 470 + 200 * u.double()}, 0.01)
            cost = cost + sum(state[name].square().sum(1) for name in "xvw")
        return cost.float()


BORROWED = {"neuromancer": (Tanks, Tanks.draw), "rotorpy": (Multirotor, Multirotor.draw)}
