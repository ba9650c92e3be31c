"""Steer the cart from noisy positions, with an estimator and MPC: python -m examples.noisy_cart"""

import sys

import torch

import torchrisk as tr
from examples.cart import WALL, dynamics, scenarios, stage_cost
from torchrisk.control import MovingHorizonEstimator, StochasticMPC

NOISE, START = 0.02, [-1.0, 0.0]
START_VARIANCE, PROCESS_VARIANCE = [0.15**2, 0.3**2], [1e-5, 1e-3]


def estimator(plants, risk, **options):
    return MovingHorizonEstimator(
        dynamics,
        lambda state, p: state[:, :1],
        plants,
        risk,
        horizon=8,
        initial_state=START,
        initial_covariance=START_VARIANCE,
        process_covariance=PROCESS_VARIANCE,
        measurement_covariance=NOISE**2,
        **options,
    )


if __name__ == "__main__":
    from matplotlib.figure import Figure

    torch.manual_seed(0)
    plants, plant, risk = scenarios(200), scenarios(1), tr.CVaR(0.9)
    mhe = estimator(plants, risk, log_dir="runs/estimator")
    mpc = StochasticMPC(
        dynamics, stage_cost, plants, risk, horizon=20, bounds=(-1, 1), log_dir="runs/mpc"
    )
    state, action, rows = plant[:, 2:], torch.zeros(1), []
    for t in range(int(sys.argv[1]) if sys.argv[1:] else 40):
        lost = 10 <= t < 14
        measurement = state[0, :1] + (torch.nan if lost else NOISE * torch.randn(1))
        estimate = mhe.step(measurement, action)
        action = mpc.step(estimate, weights=mhe.weights)
        rows.append(torch.cat([state[0], estimate, measurement]))
        state = dynamics(state, action[None], plant)

    log, figure = torch.stack(rows), Figure((9, 3), layout="constrained")
    learnt = mhe.weights.float() @ plants[:, :2]
    print(f"Mass and push: {plant[0, :2].numpy().round(2)}, learnt as {learnt.numpy().round(2)}")
    print(f"Nearest the wall at {WALL}: {log[:, 0].max():.3f}")
    for i, axes in enumerate(figure.subplots(1, 2)):
        axes.plot(log[:, i], label="true")
        axes.plot(log[:, 2 + i], "--", label="estimated")
        axes.set(title=("Position", "Speed")[i], xlabel="step")
    figure.axes[0].plot(log[:, 4], ".", label="measured")
    figure.axes[0].axhline(WALL, color="red", linestyle=":", label="wall")
    figure.axes[0].legend()
    figure.savefig("runs/noisy_cart.png")
    print("Saved runs/noisy_cart.png")
