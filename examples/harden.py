"""Improve the worst episodes of a trained PPO policy: python -m examples.harden [seconds]"""

import sys
import time

import gymnasium
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import torchrisk as tr
from examples.gym_simulator import scenarios, vary
from torchrisk.control import Episodes, from_sb3

if __name__ == "__main__":
    seconds = float(sys.argv[1]) if sys.argv[1:] else 40
    envs = VecNormalize(DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")] * 8))
    model = PPO("MlpPolicy", envs, 1e-3, n_steps=256, gamma=0.9, seed=0, device="cpu")
    end = time.perf_counter() + seconds
    model.learn(10**9, lambda *_: time.perf_counter() < end)

    cost, risk = Episodes(from_sb3(model), "Pendulum-v1", vary=vary), tr.CVaR(0.9)
    fresh = {"n_scenarios": round(50 + 10 * seconds), "seed": 1}
    print("CVaR(0.9) of minus the return, from PPO:", tr.evaluate(cost, scenarios, risk, **fresh))
    tr.minimize(cost, scenarios, risk, time_limit=seconds, seed=0)
    print("After hardening:", tr.evaluate(cost, scenarios, risk, **fresh))

    model.policy.load_state_dict(cost.controller.policy.state_dict(), strict=False)
    model.save("runs/hardened")  # model.predict now acts as the hardened controller does.
