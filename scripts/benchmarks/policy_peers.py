"""Peers on Gymnasium. Each gives a controller of raw observations, and the steps that it took."""

import collections
import time

import cma
import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize
from torch import nn

from torchrisk.control import from_sb3

from .suite.gym import RISK, Varied
from .suite.networks import network


def _learn(model, seconds):
    end = time.perf_counter() + seconds
    model.learn(10**9, lambda *_: time.perf_counter() < end)


def ppo(task, seconds, seed):
    """Stable-Baselines3's, with 8 environments and `VecNormalize`."""
    envs = VecNormalize(DummyVecEnv([lambda: Varied(task)] * 8))
    model = PPO("MlpPolicy", envs, n_steps=256, seed=seed, device="cpu")
    _learn(model, seconds)
    return from_sb3(model), model.num_timesteps


def default_ppo(task, seconds, seed):
    """The same with all its defaults."""
    model = PPO("MlpPolicy", Varied(task), seed=seed, device="cpu")
    _learn(model, seconds)
    return from_sb3(model), model.num_timesteps


class _AsVecEnv(VecEnv):
    """A batched environment of Gymnasium's, in the interface of Stable-Baselines3."""

    get_attr = set_attr = env_method = env_is_wrapped = lambda self, *_, **__: (
        [None] * self.num_envs
    )

    def __init__(self, env):
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self._env, self._infos = env, [{} for _ in range(env.num_envs)]

    def reset(self):
        return self._env.reset(seed=0)[0]

    def step_async(self, actions):
        self._actions = actions

    def step_wait(self):
        seen, rewards, terminated, truncated, info = self._env.step(self._actions)
        # Without these its critic takes a late state for a cheap one.
        cut = [
            {"TimeLimit.truncated": True, "terminal_observation": last}
            for last in info.get("final_obs", ())
        ]
        return seen, rewards, terminated | truncated, cut or self._infos

    def close(self):
        self._env.close()


def _learnt_on(env, seconds, seed, **given):
    """Stable-Baselines3's PPO, normalised, with batches that suit a wide environment."""
    options = {"n_steps": 32, "batch_size": 2048, "n_epochs": 4, "learning_rate": 1e-3} | given
    model = PPO("MlpPolicy", VecNormalize(_AsVecEnv(env)), seed=seed, device="cpu", **options)
    _learn(model, seconds)
    return model


def batched_ppo(env, seconds, seed):
    """Its steps a second on a batched environment."""
    began = time.perf_counter()
    return _learnt_on(env, seconds, seed).num_timesteps / (time.perf_counter() - began)


class _PlantEnv(gymnasium.vector.VectorEnv):
    """A `Plant` in NumPy. Its rows are all truncated together."""

    def __init__(self, plant, num_envs):
        self._plant, self.num_envs, box = plant, num_envs, gymnasium.spaces.Box
        self.single_observation_space = box(-np.inf, np.inf, (plant.observed,))
        self.single_action_space = box(-1, 1, (plant.actions,))

    def reset(self, *, seed=None, options=None):
        self._p, self._t = tuple(self._plant.draw(self.num_envs).numpy().T), 0
        self._state = self._plant.start(np, self._p)
        return self._seen(), {}

    def step(self, actions):
        given = np, self._state, tuple(actions.T), self._p
        costs, self._state, self._t = (
            self._plant.cost(*given),
            self._plant.move(*given),
            self._t + 1,
        )
        over = np.full(self.num_envs, self._t == self._plant.horizon)
        info = {"final_obs": self._seen()} if over[0] else {}
        return self.reset()[0] if info else self._seen(), -costs / 20, over & False, over, info

    def _seen(self):
        return np.stack(self._plant.observe(np, self._state, self._p), 1).astype("f4")


def plant_ppo(plant, seconds, seed):
    """Its controller for a `Plant`, with the best of the few settings that were tried."""
    options = {"n_steps": plant.horizon, "batch_size": 800, "gae_lambda": 1}
    options |= {"learning_rate": 3e-3, "policy_kwargs": {"log_std_init": -0.7}}
    return from_sb3(_learnt_on(_PlantEnv(plant, 64), seconds, seed, **options))


def maskable_ppo(name, seconds, seed):
    """That of sb3-contrib. Its controller takes one-hot states, and then their masks."""
    from sb3_contrib import MaskablePPO
    from sb3_contrib.common.wrappers import ActionMasker

    def make():
        return ActionMasker(gymnasium.make(name), lambda e: e.unwrapped.action_mask(e.unwrapped.s))

    model = MaskablePPO("MlpPolicy", DummyVecEnv([make] * 8), n_steps=256, seed=seed, device="cpu")
    _learn(model, seconds)
    n = model.observation_space.n

    def controller(seen):
        states, masks = seen[:, :n].argmax(1).numpy(), seen[:, n:].numpy()
        return model.predict(states, action_masks=masks, deterministic=True)[0]

    return controller


def sac(task, seconds, seed):
    """Stable-Baselines3's, with our network. It takes no discrete actions."""
    network = {"net_arch": [64, 64], "activation_fn": nn.Tanh}
    model = SAC("MlpPolicy", Varied(task), policy_kwargs=network, seed=seed, device="cpu")
    _learn(model, seconds)
    return from_sb3(model), model.num_timesteps


def cma_es(task, seconds, seed, episodes=3):
    """The `cma` package, with a diagonal covariance, and the network in NumPy."""
    policy, env, end = task.policy(), task.env(), time.perf_counter() + seconds
    start = nn.utils.parameters_to_vector(policy.parameters()).detach().numpy()
    shapes, steps = [p.shape for p in policy.parameters()], 0
    discrete = isinstance(env.action_space, gymnasium.spaces.Discrete)

    def cost(x, episode_seed, factors):
        nonlocal steps
        parts = np.split(x, np.cumsum([shape.numel() for shape in shapes])[:-1])
        w1, b1, w2, b2, w3, b3 = (p.reshape(shape) for p, shape in zip(parts, shapes, strict=True))
        task.scale(env, factors)
        (seen, _), total, over = env.reset(seed=episode_seed), 0.0, False
        while not over:
            out = w3 @ np.tanh(w2 @ np.tanh(w1 @ seen + b1) + b2) + b3
            space = env.action_space
            action = int(out.argmax()) if discrete else out.clip(space.low, space.high)
            seen, reward, *ends, _ = env.step(action)
            total, over, steps = total - reward, any(ends), steps + 1
        return total

    search = cma.CMAEvolutionStrategy(
        start, 0.1, {"CMA_diagonal": True, "seed": seed + 1, "verbose": -9}
    )
    while time.perf_counter() < end:
        p, points = task.scenarios(episodes), search.ask()
        rows = list(zip(p["seed"].tolist(), p["factors"].numpy(), strict=True))
        costs = torch.tensor([[cost(x, *each) for each in rows] for x in points])
        search.tell(points, RISK(costs).tolist())
    nn.utils.vector_to_parameters(torch.tensor(search.mean).float(), policy.parameters())
    return policy, steps


class _Scaled(nn.Module):
    """A network on standardised observations, whose actions are in units of `high`."""

    def __init__(self, network, inputs, high):
        super().__init__()
        self.network, self.high = network, torch.as_tensor(high)
        self.mean, self.variance, self.count = np.zeros(inputs), np.ones(inputs), 1e-4

    def scaled(self, seen):
        rows = (seen - self.mean) / np.sqrt(self.variance + 1e-6)
        return torch.from_numpy(rows.clip(-10, 10)).float()

    def learn(self, rows):
        shift, share = rows.mean(0) - self.mean, len(rows) / (self.count + len(rows))
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * rows.var(0)
        self.mean, self.count = self.mean + share * shift, self.count + len(rows)

    def forward(self, seen):
        return self.network(self.scaled(seen.numpy())) * self.high


def lockstep_ppo(task, seconds, seed):
    return _plain_ppo([Varied(task) for _ in range(16)], task.policy(), seconds, seed)


class _Priced(gymnasium.Wrapper):
    """Takes a multiple of each step's cost off its reward, and logs each episode's total."""

    def __init__(self, env, shared):
        super().__init__(env)
        self._shared, self._total = shared, 0.0

    def step(self, action):
        (seen, reward, *ends, info), price = super().step(action), self._shared["price"]
        self._total += info["cost"]
        if any(ends):
            self._shared["totals"].append(self._total)
            self._total = 0.0
        return seen, (reward - price * info["cost"]) / (1 + price), *ends, info


def pid_lagrangian(make, policy, risk, budget, seconds, seed, gains=(0.1, 0.01, 0.01)):
    """Plain PPO under a PID-controlled price (Stooke and others, 2020), at OmniSafe's gains."""
    shared = {"price": 0.0, "integral": 0.0, "last": 0.0, "totals": collections.deque(maxlen=50)}

    def update():
        if shared["totals"]:
            level = float(risk(torch.tensor(shared["totals"])))
            integral = max(shared["integral"] + gains[1] * (level - budget), 0)
            price = (
                gains[0] * (level - budget) + integral + gains[2] * max(level - shared["last"], 0)
            )
            shared.update(price=max(price, 0), integral=integral, last=level)

    envs = [_Priced(make(), shared) for _ in range(16)]
    return _plain_ppo(envs, policy[:5], seconds, seed, update)[0]


def _plain_ppo(
    envs, policy, seconds, seed, after_update=lambda: None, length=128, rate=1e-3, epochs=8
):
    """For the mean, with one policy call for all environments. No discrete actions."""
    began, steps, n_envs, high = time.perf_counter(), 0, len(envs), envs[0].action_space.high
    inputs, outputs = policy[0].in_features, len(high)
    critic, log_std = network(inputs, 64, 64, 1)[:5], nn.Parameter(torch.full((outputs,), -0.7))
    controller = _Scaled(policy, inputs, high)
    policy[-1].weight.data *= 0.05
    policy[-1].bias.data *= 0
    parameters = [*policy.parameters(), *critic.parameters(), log_std]
    optimiser, scaled, unit = torch.optim.Adam(parameters, fused=True), controller.scaled, None

    def log_density(seen, actions):
        return (-0.5 * ((actions - policy(seen)) / log_std.exp()) ** 2 - log_std).sum(1)

    now = np.stack([env.reset(seed=1000 * seed + i)[0] for i, env in enumerate(envs)])
    while (progress := (time.perf_counter() - began) / seconds) < 1:
        seen, after = np.empty((2, length, n_envs, inputs))
        rewards, fell, ended, advantages = np.zeros((4, length, n_envs))
        with torch.no_grad():
            actions = torch.randn(length, n_envs, outputs) * log_std.exp()
            for t in range(length):
                seen[t] = now
                actions[t] += policy(scaled(now))
                for i, action in enumerate(actions[t].numpy().clip(-1, 1) * high):
                    after[t, i], rewards[t, i], fell[t, i], cut, _ = envs[i].step(action)
                    ended[t, i] = fell[t, i] or cut
                    now[i] = envs[i].reset()[0] if ended[t, i] else after[t, i]
            values, later = (critic(scaled(each))[..., 0].numpy() for each in (seen, after))
            unit = unit or 20 * np.abs(rewards).mean()
            errors, running = rewards / unit + 0.99 * later * (1 - fell) - values, 0
            for t in reversed(range(length)):
                running = advantages[t] = errors[t] + 0.99 * 0.95 * (1 - ended[t]) * running
            targets = torch.from_numpy(advantages + values).float().flatten()
            gains = (advantages - advantages.mean()) / advantages.std()
            gains = torch.from_numpy(gains).float().flatten()
            rows, actions = scaled(seen).flatten(0, 1), actions.flatten(0, 1)
            before = log_density(rows, actions)
        optimiser.param_groups[0]["lr"] = rate * (1 - progress)
        for i in [i for _ in range(epochs) for i in torch.randperm(len(rows)).split(256)]:
            ratio = (log_density(rows[i], actions[i]) - before[i]).exp()
            gain = torch.minimum(ratio * gains[i], ratio.clamp(0.8, 1.2) * gains[i]).mean()
            optimiser.zero_grad()
            (0.5 * (critic(rows[i])[:, 0] - targets[i]).square().mean() - gain).backward()
            nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
            optimiser.step()
        controller.learn(seen.reshape(-1, inputs))
        steps += length * n_envs
        after_update()
    return controller, steps
