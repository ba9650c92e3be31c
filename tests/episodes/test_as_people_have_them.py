"""Environments and controllers as people have them."""

import collections
import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import torchrisk as tr
from torchrisk.control import Episodes, Total

from .toys import MEAN, Line, Lines, line, network, seeds, train


class Then(nn.Module):
    """A small network, and then a function of its outputs and its inputs."""

    def __init__(self, inputs, outputs, function=lambda y, x: y):
        super().__init__()
        self.net, self.function = network(inputs, outputs), function

    def forward(self, x):
        return self.function(self.net(x), x)


class Follow(gymnasium.Env):
    """Each of ten steps shows a target from -1 to 1, and costs the squared miss."""

    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, low=-1, high=1, unit=(0, 1)):
        self.action_space, self.unit, self.t = spaces.Box(low, high, (1,)), unit, 10

    def show(self):
        self.target = self.np_random.uniform(-1, 1)
        return np.float32([self.target]), {}

    def miss(self, action):
        return ((action[0] - self.unit[0]) / self.unit[1] - self.target) ** 2

    def reset(self, *, seed=None, options=None):
        assert self.t == 10, "It was reset in the middle of an episode."
        super().reset(seed=seed)
        self.t = 0
        return self.show()

    def step(self, action):
        reward, self.t, (seen, info) = -float(self.miss(action)), self.t + 1, self.show()
        return seen, reward, False, self.t == 10, {"cost": float(self.t > 2), **info}


class Legal(Follow):
    """Only some of four moves are open. The highest of those costs 0, and a closed one raises."""

    observation_space = spaces.Discrete(1)

    def __init__(self):
        self.action_space, self.t = spaces.Discrete(4), 10

    def show(self):
        self.open = self.np_random.random(4) < 0.5
        self.open[self.np_random.integers(4)] = True
        return 0, {"action_mask": self.open.astype(np.int8)}

    def miss(self, action):
        assert self.open[action], "That move is closed."
        return action != np.flatnonzero(self.open).max()


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_mask_of_minus_infinity_in_a_strict_environment(batched, trained):
    class Lenient(Legal):
        def reset(self, **options):
            self.t = 10
            return super().reset(**options)

    policy = Then(4, 4, lambda y, x: y.masked_fill(x == 0, -torch.inf))
    policy.net[2].weight.data *= 3 if trained else 1
    env = (lambda: gymnasium.vector.SyncVectorEnv([Lenient] * 8)) if batched else Legal
    cost = Episodes(policy, env, observe=lambda seen, info: info["action_mask"])
    result = train(cost, 25 if trained else 15)
    assert result.value < (0.7 if trained else 0.05) * result.history[0].best


def test_a_masked_controller_may_give_chances():
    policy = Then(4, 4, lambda y, x: y.masked_fill(x == 0, -torch.inf).softmax(1))
    result = train(Episodes(policy, Legal, observe=lambda seen, info: info["action_mask"]), 15)
    assert result.value < 0.05 * result.history[0].best


def test_a_choice_that_is_not_in_the_space_is_refused():
    with pytest.raises(tr.InputError, match="chose 2, which is not in"):
        Episodes(lambda seen: np.full(len(seen), 2), "CartPole-v1")(seeds(2))


def test_a_total_of_a_lambda_can_be_pickled():
    cost = Episodes(network(1, 1), Follow, outputs={"hazard": Total(lambda *step: step[3]["cost"])})
    assert pickle.loads(pickle.dumps(cost))(seeds(2))["hazard"].tolist() == [8, 8]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "after"),
    [
        (partial(Follow, -100, 100), lambda y, x: y),
        (partial(Follow, -1e6, 1e6), lambda y, x: y),
        (partial(Follow, 0, 1000, (500, 500)), lambda y, x: y.squeeze(-1)),
        (partial(Follow, 0, 1000, (500, 500)), lambda y, x: y.clamp(0, 1000)),
    ],
    ids=["placeholder", "huge", "squeeze", "clamp"],
)
def test_the_scale_of_the_actions_is_found(env, after):
    assert train(Episodes(Then(1, 1, after), env)).value < 0.1


@pytest.mark.parametrize("batched", [False, True])
def test_an_output_sees_the_action_that_the_environment_overwrites(batched):
    def doubling(env):
        step = env.step
        env.step = lambda action: (step(action), np.multiply(action, 5, out=action))[0]
        return env

    env = lambda: doubling(Lines(3) if batched else Follow())  # noqa: E731
    cost = Episodes(lambda seen: 0 * seen + 0.5, env, outputs={"push": lambda *step: step[1]})
    assert cost(seeds(2))["push"].tolist() == [0.5, 0.5]
    assert cost.trajectory(seeds(1))[0].outputs["push"].unique().tolist() == [0.5]


@pytest.mark.parametrize("function", [lambda *step: step[3]["cost"], lambda *s: s[3]["cost"] > 0])
def test_a_budget_on_a_highest_value_is_told(function):
    def run(output, at_most):
        cost = Episodes(network(1, 1), Follow, outputs={"hazard": output})
        return train(cost, 1, limits=[tr.Limit("hazard", MEAN, at_most)], n_scenarios=9).limits[0]

    with pytest.warns(tr.TorchriskWarning, match=r"cannot be broken.*Total"):
        run(function, 3)
    assert run(Total(function), 3).value == 8 and run(function, 0.5).value == 1


class Integrating(nn.Module):
    total = 0.0

    def forward(self, seen):
        self.total = self.total + seen
        return -0.1 * self.total


def delayed():
    past = collections.deque(maxlen=3)
    return lambda seen: past.append(seen) or -past[0]


@pytest.mark.parametrize("make", [Integrating, delayed])
def test_a_controller_with_state_of_its_own_is_refused(make):
    with pytest.raises(tr.InputError, match="initial_memory"):
        tr.evaluate(Episodes(make(), Follow), seeds(4), MEAN)


def test_an_id_whose_wrapper_takes_a_function():
    def make():
        return gymnasium.wrappers.TransformReward(Line(), lambda reward: 2 * reward)

    gymnasium.register("Doubled-v0", make)
    try:
        found = line(env="Doubled-v0")(torch.arange(3))
    finally:
        del gymnasium.registry["Doubled-v0"]
    torch.testing.assert_close(found, 2 * line()(torch.arange(3)))


def test_a_step_of_six_values_and_a_vector_of_rewards():
    class Six(Line):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            return seen, reward * self.rewards, 0.5, *rest

    Six.rewards, cost = 1, line(env=Six, outputs={"hazard": Total(lambda *step: step[3]["cost"])})
    assert cost(seeds(2))["hazard"].tolist() == [4, 4]
    Six.rewards = np.ones(2)
    with pytest.raises(tr.InputError, match=r"reward of shape .2,.*TransformReward"):
        cost(seeds(2))


def test_observe_has_the_return_so_far_and_the_step():
    cost = line(network(3, 1), observe=lambda seen, info: (seen, info["return"], info["step"]))
    seen, _, rewards, *_ = episode = cost.trajectory(seeds(1))[0]
    assert seen[:, 1].tolist() == pytest.approx([0, *rewards.cumsum(0).tolist()])
    assert seen[:, 2].tolist() == list(range(9)) and pickle.loads(pickle.dumps(episode)).truncated
    with pytest.raises(tr.InputError, match="observe must return numbers"):
        line(observe=lambda seen, info: "far")(seeds(1))


def test_a_plain_function_may_give_arrays_or_choices():
    def scores(seen):
        return torch.stack([0 * seen[:, 3], seen[:, 3]], 1)

    given, cost = seeds(5), Episodes(lambda seen: (seen.numpy()[:, 3] > 0) * 1, "CartPole-v1")
    wanted = Episodes(scores, "CartPole-v1")(given)
    assert torch.equal(pickle.loads(pickle.dumps(cost))(given), wanted)
    assert tr.evaluate(cost, given, MEAN, between=(-500, 0)).value == pytest.approx(wanted.mean())


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(1, 8), nn.Linear(8, 1)
        self.attention = nn.TransformerEncoderLayer(4, 2, 8, 0.3, batch_first=True)
        self.gru = nn.GRU(4, 4, 2, dropout=0.3, batch_first=True)

    def forward(self, seen):
        tokens = self.first(seen).unflatten(1, (2, 4))
        return self.last((tokens + self.gru(self.attention(tokens))[0]).flatten(1))


class Embedded(nn.Sequential):
    def __init__(self, **options):
        super().__init__(nn.Embedding(21, 4, **options), nn.Linear(4, 1))

    def forward(self, seen):
        return super().forward((10 * seen[:, 0] + 10).round().long())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [Attending, partial(Embedded, sparse=True), partial(Embedded, max_norm=1.0)], ids=str
)
def test_layers_with_dropout_or_side_effects_train(make):
    result = train(Episodes(make(), Follow), 20)
    assert result.value < 0.3 * result.history[0].best


@pytest.mark.parametrize("options", [{"sparse": True}, {"max_norm": 1.0}], ids=str)
def test_such_embeddings_train_by_their_gradient_too(options):
    cost = Then(1, 1, lambda y, x: (y - x)[:, 0] ** 2)
    cost.net, p = Embedded(**options), 2 * torch.rand(400, 1) - 1
    assert tr.minimize(cost, p, MEAN, method=tr.StochasticDescent(80), seed=0).value < 0.05


class Late(gymnasium.Env):
    """In each of the first 100 steps of 300, take 0.01 now or 0.05 at the end. The best is 7."""

    observation_space, action_space = spaces.Box(0, 1, (2,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.t = self.saved = 0
        return np.float32([0, 0]), {}

    def step(self, action):
        self.t += 1
        self.saved += (saves := action == 1 and self.t <= 100)
        reward = 0.01 * (not saves) + 0.05 * self.saved * (self.t == 300)
        return np.float32([self.t / 300, self.saved / 100]), reward, self.t == 300, False, {}


@pytest.mark.slow
def test_a_late_reward_is_learnt():
    policy = network(2, 2)
    policy[2].weight.data *= 0
    policy[2].bias.data = torch.tensor([0.01, 0])
    assert (
        tr.minimize(Episodes(policy, Late), seeds, MEAN, max_evaluations=600, seed=0).value < -6.8
    )
