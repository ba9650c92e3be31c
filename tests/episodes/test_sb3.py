"""`from_sb3`, against the models' own `predict`."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes, from_sb3

from .toys import Line, seeds, train

BOX, PUSH = spaces.Box(-9, 9, (2, 2)), spaces.Box(np.float32([0, -3]), np.float32([5, 1]))
IMAGE, PLANES = spaces.Box(0, 255, (36, 40, 3), np.uint8), spaces.Box(0, 255, (2, 36, 36), np.uint8)
MIXED = spaces.Dict({"eye": IMAGE, "box": BOX, "gear": spaces.Discrete(3)})


class Random(gymnasium.Env):
    """Its reward is a fingerprint of the action."""

    def __init__(self, seen, moves):
        self.observation_space, self.action_space = seen, moves

    def shown(self):
        self.observation_space.seed(int(self.np_random.integers(999)))
        return self.observation_space.sample()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.shown(), {}

    def step(self, action):
        self.t += 1
        reward = np.ravel(action) @ np.arange(1.0, np.size(action) + 1)
        return self.shown(), self.t * reward, self.t == 4, False, {}


class Squares(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 5)
        self.layer = nn.Linear(4, 5)

    def forward(self, seen):
        return self.layer(seen.flatten(1)).square()


SQUARES = {"features_extractor_class": Squares, "share_features_extractor": False}
CASES = {
    "ppo": (PPO, BOX, PUSH, {}),
    "squashed": (PPO, BOX, PUSH, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
    "extractor": (PPO, BOX, spaces.MultiBinary(3), {"policy_kwargs": SQUARES}),
    "a2c": (A2C, spaces.MultiDiscrete([2, 3]), spaces.MultiDiscrete([3, 4]), {}),
    "image": (A2C, IMAGE, PUSH, {}),
    "planes": (PPO, PLANES, PUSH, {}),
    "sac": (SAC, MIXED, PUSH, {"buffer_size": 2}),
    "td3": (TD3, BOX, PUSH, {"buffer_size": 2}),
    "dqn": (DQN, spaces.Discrete(6), spaces.Discrete(4), {"buffer_size": 2}),
}


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(("kind", "seen", "moves", "options"), CASES.values(), ids=CASES)
def test_it_acts_as_predict_does(kind, seen, moves, options, loaded, tmp_path):
    envs, normalize = DummyVecEnv([lambda: Random(seen, moves)]), None
    if seen in (BOX, MIXED):
        envs = normalize = VecNormalize(envs, norm_obs_keys=["box"] if seen is MIXED else None)
        for _ in range(5):
            envs.reset()
    name = "MultiInput" if seen is MIXED else "Cnn" if seen in (IMAGE, PLANES) else "Mlp"
    model = kind(f"{name}Policy", envs, seed=0, device="cpu", **options)
    for part in model.policy.parameters():
        part.data += 0.02 * torch.randn_like(part)
    if loaded:
        model.save(tmp_path / "model")
        model = kind.load(tmp_path / "model", device="cpu")

    def plain(seed, env=Random(seen, moves)):  # noqa: B008
        (now, _), total = env.reset(seed=seed), 0
        for _ in range(4):
            now = normalize.normalize_obs(now) if normalize else now
            now, reward, *_ = env.step(model.predict(now, deterministic=True)[0])
            total -= reward
        return total

    controller = from_sb3(model, normalize if loaded else None)
    found = Episodes(controller, lambda: Random(seen, moves))(torch.arange(3))
    assert found.tolist() == pytest.approx(list(map(plain, range(3))), rel=1e-4, abs=1e-4)
    assert controller.policy.state_dict().keys() <= model.policy.state_dict().keys()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PPO, SAC])
def test_it_is_trained_as_a_copy_whose_weights_can_be_put_back(kind):
    model = kind("MlpPolicy", Line(), seed=0, device="cpu", policy_kwargs={"net_arch": [16]})
    controller, at = from_sb3(model), np.array([0.5])
    before = model.predict(at, deterministic=True)[0]
    assert train(Episodes(controller, Line), n_scenarios=50).value < 0.2
    assert model.predict(at, deterministic=True)[0] == before
    model.policy.load_state_dict(controller.policy.state_dict(), strict=False)
    assert model.predict(at, deterministic=True)[0] == pytest.approx(-0.5, abs=0.15)
    assert Episodes(from_sb3(model), Line)(seeds(20)).mean() < 0.3


def test_what_it_cannot_follow_is_refused():
    model = PPO("MlpPolicy", Line(), device="cpu")
    with pytest.raises(tr.InputError, match="normalize must be a VecNormalize"):
        from_sb3(model, 3)
    with pytest.raises(tr.InputError, match="model must be an algorithm"):
        from_sb3(model.policy)
    predict = model.predict
    model.predict = lambda *given: (predict(*given)[0] + 0.3, None)
    with pytest.raises(tr.InputError, match=r"otherwise than model\.predict"):
        from_sb3(model)
