"""Things that users store, made through the public interface alone.

`python -m tests.released.cases FOLDER` writes them with the checked-out code. Each folder of
tests/fixtures was written so by the release that it is named after, and must always open.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torchrisk as tr
from torchrisk import control
from torchrisk.optim import SearchAccelerate


def grid(n, columns=3):
    """Scenarios that need no random generator, so that they are the same on any machine."""
    return (torch.arange(columns * n) * 37 % 101 / 50 - 1).view(n, columns)


def scattered(n):
    """The same, with no two rows alike."""
    return (torch.arange(3 * n) ** 2 * 37 % 10007 / 5003 - 1).view(n, 3)


class Ripples(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.tensor([2.0, -1.0, 1.5]))

    def forward(self, p):
        if not isinstance(p, torch.Tensor):
            a, b = (p["a"], p["b"]) if isinstance(p, dict) else p
            p = torch.cat([a, b], 1)
        return (self.x - p).square().sum(1) + torch.sin(4 * self.x * p).sum(1)


class Loaded(Ripples):
    def forward(self, p):
        return {"cost": super().forward(p), "load": p @ self.x - self.x.sum()}


class MeanPlusSpread(tr.RiskMeasure):
    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, costs, weights=None):
        return costs.mean(-1) + self.weight * costs.std(-1)


def after(steps):
    return lambda record: record.step >= steps


def into(stage, steps):
    """Stops the run at its `steps`-th record of a stage."""
    seen = []
    return lambda record: seen.append(record.stage) or seen.count(stage) >= steps


def eighths(n):
    return torch.randint(-8, 9, (n, 3)) / 8


def limited(confidence=None, **options):
    limits = [
        tr.Limit("load", tr.VaR(0.8), -0.5, confidence=confidence),
        tr.LinearLimit("x", [1, -1, 0], None, 0.2),
    ]
    return {"limits": limits, "method": tr.Descent(), **options}


PARTS = {"a": grid(120)[:, :1], "b": grid(120)[:, 1:]}
HULL = {"n_design": 6, "first_iterations": 4, "warm_iterations": 3}
EVOLUTION = tr.Evolution(8, 16, max_generations=40)
# The arguments of each run, and what makes the callback that stopped it. None if it finished.
RUNS = {
    "start": ({}, lambda: after(0)),
    "default-leading": ({}, lambda: after(3)),
    "default-evolving": ({}, lambda: into("Evolution", 3)),
    "default-hull": ({}, lambda: into("HullSearch", 2)),
    "default-late": ({}, lambda: after(45)),
    "default-finished": ({}, None),
    "descent": ({"method": tr.Descent(np.int64(40))}, lambda: after(1)),
    "descent-tail": (
        {"method": tr.Descent(60), "scenarios": grid(3000), "risk": tr.VaR(0.95)},
        lambda: after(10),
    ),
    "descent-finished": ({"method": tr.Descent(40)}, None),
    "evolution": ({"method": EVOLUTION}, lambda: after(9)),
    "hull-design": ({"method": tr.HullSearch(**HULL)}, lambda: after(5)),
    "hull-rounds": ({"method": tr.HullSearch(**HULL)}, lambda: after(9)),
    "hull-chain": ({"method": tr.HullSearch(**HULL, warm_start="chain")}, lambda: after(8)),
    "nominal-dict": (
        {"method": tr.HullSearch(**HULL, nominal={"a": [0.5], "b": [0, 1]}), "scenarios": PARTS},
        lambda: after(2),
    ),
    "nominal-tuple": (
        {
            "method": tr.HullSearch(**HULL, nominal=([0.5], [0, 1])),
            "scenarios": tuple(PARTS.values()),
        },
        lambda: after(2),
    ),
    "second-stage": ({"method": [tr.HullSearch(**HULL), tr.Descent()]}, lambda: into("Descent", 2)),
    "validation": ({"method": EVOLUTION, "validation": grid(50) + 0.4}, lambda: after(20)),
    "validation-finished": ({"method": EVOLUTION, "validation": grid(50) + 0.4}, None),
    "weights": ({"weights": torch.arange(120) % 7, "risk": tr.MeanCVaR(0.8)}, lambda: after(12)),
    "sampler": ({"scenarios": eighths, "n_scenarios": 90, "seed": None}, lambda: after(12)),
    "own-risk": ({"method": tr.Descent(40), "risk": MeanPlusSpread(0.5)}, lambda: after(4)),
    # These are from the second release on.
    "evolution-finished": ({"method": EVOLUTION}, None),
    "hull-finished": ({"method": tr.HullSearch(**HULL)}, None),
    "sampler-growing": (
        {"scenarios": eighths, "n_scenarios": "auto", "method": tr.Descent(40)},
        lambda: after(14),
    ),
    "sampler-finished": ({"scenarios": eighths, "n_scenarios": 90, "method": tr.Descent()}, None),
    "limits": (limited(), lambda: after(60)),
    "limits-default": (limited(method=None), lambda: after(60)),
    "limits-finished": (limited(), None),
    "certified": (limited(0.9, scenarios=eighths, n_scenarios=200), lambda: after(120)),
    "certified-finished": (limited(0.9, scenarios=eighths, n_scenarios=200), None),
    "certified-half": (limited(0.9, scenarios=scattered(400)), lambda: after(40)),
    "certified-half-finished": (limited(0.9, scenarios=scattered(400)), None),
    "certified-validation": (limited(0.9, validation=scattered(400)), lambda: after(40)),
}


def cost_of(name):
    return Loaded() if "limits" in RUNS[name][0] else Ripples()


def run(name, cost=None, **changes):
    options = {"scenarios": grid(120), "risk": tr.CVaR(0.8), "bounds": (-3, 3), "seed": 0}
    return tr.minimize(cost or cost_of(name), **{**options, **RUNS[name][0], **changes})


def derivative(state, action, p):
    return torch.stack([state[:, 1], action[:, 0] + p[:, 0]], 1)


def stage_cost(state, action, p):
    return state.square().sum(1) + action.square().sum(1)


def position(state, p):
    return state[:, :1]


def objects():
    """One of each public class that could be pickled."""
    dynamics, controller = control.runge_kutta(derivative, 0.2), torch.nn.Linear(2, 1)
    controller.load_state_dict({"weight": torch.tensor([[-1.0, -0.5]]), "bias": torch.zeros(1)})
    rollout = control.Rollout(controller, dynamics, stage_cost, horizon=5, initial_state=[1, 0])
    with torch.no_grad():
        trajectory = rollout.trajectory(grid(4))
    return {
        "risks": [
            tr.Expectation(),
            tr.VaR(0.9),
            tr.CVaR(0.8),
            tr.WorstCase(),
            tr.Entropic(2),
            tr.MeanCVaR(0.7, 0.2),
            MeanPlusSpread(0.5),
        ],
        "stages": [tr.Descent(7), EVOLUTION, tr.HullSearch(**HULL, nominal=[0, 0, 0])],
        "result": run("validation", callback=after(3)),
        "error": tr.CheckpointError("words"),
        "rollout": rollout,
        "trajectory": trajectory,
        "mpc": control.StochasticMPC(
            dynamics,
            stage_cost,
            grid(9),
            tr.CVaR(0.5),
            horizon=4,
            bounds=(-1, 1),
            move_penalty=0.1,
            seed=0,
        ),
        "estimator": control.MovingHorizonEstimator(
            dynamics,
            position,
            grid(9),
            tr.Expectation(),
            horizon=3,
            initial_state=[0.0, 0.0],
            initial_covariance=1,
            process_covariance=0.01,
            measurement_covariance=0.01,
            bounds=(-5, 5),
            seed=0,
        ),
    }


def speed(state, action, p):
    return state[:, 1].abs()


def in_service():
    """What the second release added: limits, and controllers that have taken steps."""
    dynamics, plain = control.runge_kutta(derivative, 0.2), objects()
    options = {"horizon": 4, "bounds": (-1, 1), "seed": 0}
    careful = control.StochasticMPC(
        dynamics,
        stage_cost,
        grid(9) / 9,
        tr.Expectation(),
        rate_limit=0.5,
        outputs={"speed": speed},
        limits=[tr.Limit("speed", tr.VaR(0.8), 0.2)],
        initial_plan=0.1,
        **options,
    )
    tracking = control.StochasticMPC(
        dynamics,
        lambda state, action, p, goal: stage_cost(state - goal, action, p),
        grid(9),
        tr.CVaR(0.5),
        **options,
    )
    for state in ([1.0, 0.0], [0.9, -0.1], [0.8, -0.15], [0.8, -0.1], [0.7, -0.1]):
        for mpc in (plain["mpc"], careful):
            mpc.step(state)
        tracking.step(state, reference=[0.5, 0.0])
        plain["estimator"].step(state[:1], [0.0])
    rollout = control.Rollout(
        plain["rollout"].controller,
        dynamics,
        stage_cost,
        horizon=5,
        initial_state=[1, 0],
        outputs={"speed": speed},
    )
    return {
        "controllers": [plain["mpc"], careful, tracking],
        "estimator": plain["estimator"],
        "rollout": rollout,
        "result": run("certified-finished"),
        "estimate": tr.evaluate(Ripples(), scattered(200), tr.CVaR(0.8)),
    }


def rosenbrock_optimiser():
    x = torch.tensor([-1.2, 1.0, 0.0], dtype=torch.float64, requires_grad=True)
    return SearchAccelerate([x], (-2, 0.9))


def descend(optimiser, steps):
    """Take steps on Rosenbrock's function, and return the point."""
    (x,) = optimiser.param_groups[0]["params"]

    def closure():
        optimiser.zero_grad()
        loss = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
        loss.backward()
        return loss

    for _ in range(steps):
        optimiser.step(closure)
    return x.detach().clone()


def write(folder):
    for name, (_, stop) in RUNS.items():
        run(name, checkpoint=folder / f"{name}.pt", callback=stop and stop())
    torch.save(objects(), folder / "objects.pt")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    (folder / "in-service.pickle").write_bytes(pickle.dumps(in_service()))
    optimiser = rosenbrock_optimiser()
    x = descend(optimiser, 5)
    torch.save({"x": x, "state": optimiser.state_dict()}, folder / "optimiser-state.pt")
    torch.save(optimiser, folder / "optimiser.pt")


if __name__ == "__main__":
    from tests.released import cases, trainings  # So that the pickles do not name __main__.

    torch.set_num_threads(1)
    cases.write(Path(sys.argv[1]))
    trainings.write(Path(sys.argv[1]))
