"""Batched environments, against single ones and closed forms."""

from functools import partial
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers.vector import DictInfoToList
from torch import nn

import torchrisk as tr
from torchrisk._training.policy.batch import Batch
from torchrisk.control import Episodes, Rate, Total

from ..helpers import events, stop_after
from .toys import MEAN, Cue, Line, Lines, Remembering, line, network, seeds

MODES = pytest.mark.parametrize("mode", AutoresetMode, ids=lambda mode: mode.value)


class Uneven(gymnasium.Env):
    """One episode in four lasts 30 steps, and the others 1 or 2. Each step costs about 1."""

    observation_space = spaces.Dict({"left": spaces.Box(0, 30, (1,)), "odd": spaces.Discrete(2)})
    action_space, scale = spaces.Box(-1, 1, (2,)), 1.0

    def shown(self):
        return {"left": np.float32([self.left]), "odd": self.left % 2}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = int(self.np_random.choice([1, 2, 2, 30]))
        return self.shown(), {"left": self.left}

    def step(self, action):
        assert self.left > 0
        self.left -= 1
        reward = -self.scale * (1 + 0.1 * action[0] + 0.1 * self.np_random.random())
        return self.shown(), float(reward), not self.left, False, {"left": self.left, "cost": 2.0}


def uneven(env, **options):
    torch.manual_seed(0)
    outputs = {
        "paid": Total(lambda seen, action, reward, info: info["cost"]),
        "nearest": lambda seen, action, reward, info: -seen["left"],
        "jerk": Rate(lambda seen, action, reward, info: action),
        "ended": lambda *step: step[3]["terminated"],
    }

    def observe(seen, info):
        return seen["left"], info["left"], {"return": info["return"], "step": info["step"]}

    return Episodes(network(4, 2), env, outputs=outputs, observe=observe, **options)


KINDS = {
    "sync": SyncVectorEnv,
    "wrapped": lambda *given, **mode: VectorWrapper(SyncVectorEnv(*given, **mode)),
    "async": pytest.param(AsyncVectorEnv, marks=pytest.mark.slow),
}


@MODES
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_scenario_gives_the_episode_of_one_environment(kind, mode):
    given, single = seeds(23), uneven(Uneven)
    batched = uneven(lambda: kind([Uneven] * 3, autoreset_mode=mode))
    torch.testing.assert_close(batched(given), single(given), rtol=1e-4, atol=1e-5)
    assert batched.steps == single.steps
    for ours, wanted in zip(batched.trajectory(given), single.trajectory(given), strict=True):
        torch.testing.assert_close(
            (*ours, ours.outputs), (*wanted, wanted.outputs), rtol=1e-4, atol=1e-5
        )
    found = tr.evaluate(batched, given, MEAN, between=(0, 99)).value
    assert found == pytest.approx(single(given)["cost"].mean().item(), rel=1e-5)


@MODES
def test_vary_gets_a_scenario_for_each_row(mode):
    p = {"seed": seeds(11), "scale": 1 + torch.rand(11)}
    single = uneven(Uneven, vary=lambda env, p: setattr(env, "scale", float(p["scale"])))
    batched = uneven(
        lambda: SyncVectorEnv([Uneven] * 4, autoreset_mode=mode),
        vary=lambda env, p: env.set_attr("scale", p["scale"].tolist()),
    )
    torch.testing.assert_close(batched(p), single(p), rtol=1e-4, atol=1e-5)


def test_spaces_are_flattened_as_for_one_environment():
    env = lambda: SyncVectorEnv([Uneven] * 4)  # noqa: E731
    controller, given = network(3, 2), seeds(9)
    torch.testing.assert_close(
        Episodes(controller, env)(given), Episodes(controller, Uneven)(given)
    )


def idle(env, **options):
    return Episodes(lambda seen: 0 * seen, env, **options)


@MODES
@pytest.mark.parametrize("tensors", [False, True])
def test_with_one_generator_short_episodes_are_not_over_counted(mode, tensors):
    env = partial(Lines, 16, mode, tensors, lengths=[1, 2, 2, 30])
    cost = idle(env, outputs={"steps": Total(lambda seen, action, reward, info: info["cost"])})
    for risk, wanted in (MEAN, 8.75), (tr.CVaR(0.5), 16):
        found = tr.evaluate(cost, seeds, risk, n_scenarios=600, output="steps", seed=0)
        assert found.low < wanted < found.high < 1.3 * wanted
    given = seeds(50)
    torch.testing.assert_close(cost(given), cost(given))
    assert not torch.equal(cost(given)["cost"], cost(given + 1)["cost"])
    for episode in cost.trajectory(given):  # It stands still, so no state is another episode's.
        assert (episode.observations == episode.observations[0]).all()


def test_rows_that_differ_count_alike():
    def env(length):
        return gymnasium.wrappers.TimeLimit(Line(paid=(-1, 0)), length)

    cost = idle(lambda: SyncVectorEnv([partial(env, 1), partial(env, 7)]))
    assert cost(seeds(40)).mean() == 4


@MODES
@pytest.mark.parametrize("tensors", [False, True])
def test_it_trains_on_segments(mode, tensors):
    cost = line(env=partial(Lines, 64, mode, tensors))
    result = tr.minimize(cost, seeds, tr.CVaR(0.8), method=tr.PolicyGradient(14), seed=0)
    assert result.value < 0.1 * result.history[0].best


@pytest.mark.slow
def test_memory_is_carried_across_segments(monkeypatch):
    monkeypatch.setattr("torchrisk._training.policy.learner._SEGMENT", 7)
    monkeypatch.setattr("torchrisk._training.policy.learner._STEPS", 7)
    env = lambda: SyncVectorEnv([Cue] * 32)  # noqa: E731
    cost, method = (
        Episodes(Remembering(), env, initial_memory=Remembering.blank),
        tr.PolicyGradient(40),
    )
    assert tr.minimize(cost, seeds, MEAN, method=method, n_scenarios=64, seed=0).value == -1


@pytest.mark.parametrize("seed", range(3))
def test_the_logged_returns_do_not_favour_short_episodes(seed, tmp_path):
    cost = line(env=partial(Lines, 64, lengths=[1, 100], paid=(1, 0)))
    options = {"n_scenarios": 64, "log_dir": tmp_path, "seed": seed}
    tr.minimize(cost, seeds, MEAN, method=tr.PolicyGradient(10), **options)
    assert all(30 < event.value < 70 for event in events(tmp_path).Scalars("episodes/return"))


@pytest.mark.parametrize("batched", [False, True])
def test_an_update_does_not_wait_for_a_long_episode(batched, monkeypatch):
    class Endless(Line):
        def step(self, action):
            self.x *= 0.5
            return *super().step(action)[:3], self.t == 400, {}

    monkeypatch.setattr("torchrisk._engines.episodes.player.PATIENCE", 50)
    sizes, begin = [], Batch.__init__
    monkeypatch.setattr(Batch, "__init__", lambda *a: sizes.append(a[1].lengths.max()) or begin(*a))
    cost = line(env=partial(Lines, 64, lengths=[400]) if batched else Endless)
    result = tr.minimize(cost, seeds, MEAN, method=tr.PolicyGradient(14), n_scenarios=2, seed=0)
    assert max(sizes) <= 51 and result.value < result.history[0].best


def test_scoring_waits_for_long_episodes_that_it_would_end(monkeypatch):
    times, begin = [], Batch.__init__
    monkeypatch.setattr(Batch, "__init__", lambda *a: times.append(a[1].time.max()) or begin(*a))
    cost = line(env=partial(Lines, 64, lengths=[400]))
    tr.minimize(cost, seeds(2), MEAN, method=tr.PolicyGradient(14), seed=0)
    assert max(times) == 399


@pytest.mark.slow
@pytest.mark.parametrize("risk", [MEAN, tr.CVaR(0.8), tr.VaR(0.8)], ids=repr)
def test_a_budget_on_a_total_is_kept_and_certified(risk, tmp_path):
    fuel, means = {"fuel": Total(lambda seen, action, *_: abs(action))}, []
    limits = [tr.Limit("fuel", risk, 0.4, confidence=0.95)]
    for seed in range(3):
        cost = line(env=partial(Lines, 64), outputs=fuel)
        options = {"max_evaluations": 25_000, "seed": seed, "checkpoint": tmp_path / str(seed)}
        run = partial(tr.minimize, cost, seeds, MEAN, limits=limits, **options)
        run(callback=stop_after(20))
        result, fresh = run(), cost(seeds(5000))
        assert result.limits[0].holds and result.evaluations <= 25_000
        assert 0.2 < risk(fresh["fuel"]) < 0.4
        means.append(float(fresh["cost"].mean()))
    assert np.median(means) < 1.6


def test_a_draw_that_all_rows_share_is_not_certified():
    class Weather(Lines):
        def reset(self, **options):
            first = super().reset(**options)
            self.paid = self.rng.normal(), 0.01
            return first

    cost = line(env=partial(Weather, 200), outputs={"wet": lambda *step: step[2]})
    options = {"limits": [tr.Limit("wet", tr.VaR(0.9), 9, confidence=0.95)], "seed": 0}
    result = tr.minimize(
        cost, seeds, MEAN, method=tr.PolicyGradient(2), max_evaluations=1e5, **options
    )
    assert not result.limits[0].holds and "not independent" in result.message


@pytest.mark.slow
def test_workers_and_a_population_run_on_it():
    cost = line(nn.Linear(1, 1), partial(Lines, 32))
    result = tr.minimize(cost, seeds, MEAN, max_evaluations=6000, workers=2, seed=0)
    assert result.validation.value < 0.05 and result.history[-1].stage == "Evolution"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outputs": {"x": lambda *_: 1.0}}, "a row for each of env's 4 rows"),
        ({"observe": lambda seen, info: seen[0]}, "observe must return arrays with a row"),
        ({"env": partial(Lines, 4, paid=(np.nan, 0))}, "a reward that is not finite"),
        ({"env": partial(Lines, 4, paid=(np.ones((2, 1)), 0))}, "a step must have one number"),
        ({"env": partial(Lines, 4, lengths=[99])}, "seems never to end"),
        ({"env": lambda: AsyncVectorEnv([Line], shared_memory=False)}, "SAME_STEP"),
        ({"env": partial(Lines, 4, SimpleNamespace(value="same"))}, "autoreset_mode is"),
        ({"env": lambda: DictInfoToList(SyncVectorEnv([Line]))}, "Leave out any DictInfoToList"),
        (
            {"env": lambda: SyncVectorEnv([Line]), "vary": lambda env, p: setattr(env, "gain", 2)},
            "set_attr",
        ),
        (
            {
                "env": lambda: VectorWrapper(Lines(4)),
                "vary": lambda env, p: setattr(env, "paid", 2),
            },
            "on a wrapper",
        ),
        ({"controller": network(1, 3)}, r"gave \(N, 3\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(options, words, monkeypatch):
    monkeypatch.setattr("torchrisk._engines.episodes.protocol._LONGEST", 50)
    with pytest.raises(tr.InputError, match=words):
        line(**{"env": partial(Lines, 4), **options})(seeds(5))


def test_a_controller_that_gives_nan_in_some_rows_costs_infinity_there():
    found = Episodes(lambda seen: 0 * seen.sqrt(), partial(Lines, 8))(seeds(60))
    assert 15 < found.isinf().sum() < 45 and found[found.isfinite()].max() <= 8


class Undeclared(Lines):
    """It resets within a step, and keeps no last observation."""

    def __init__(self, num_envs=16, **options):
        super().__init__(num_envs, AutoresetMode.SAME_STEP, **options)
        self.metadata = {}

    def step(self, actions):
        *rest, info = super().step(actions)
        return *rest, {"cost": info["cost"]}


def test_no_step_is_lost_where_the_autoreset_mode_is_not_given():
    class Telling(Undeclared):
        step = Lines.step

    for env in Undeclared, Telling:
        cost = idle(partial(env, lengths=[2, 3, 9], paid=(-1, 0)))
        assert set(cost(seeds(200)).tolist()) == {2, 3, 9}
    for episode in cost.trajectory(seeds(20)):
        assert (episode.observations == episode.observations[0]).all()


def test_outputs_are_not_shown_the_next_episode_for_the_last_step():
    def env():
        made = Undeclared()
        made.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        return made

    paid = idle(env, outputs={"paid": Total(lambda seen, action, reward, info: info["cost"])})
    assert (paid(seeds(20))["paid"] == 8).all()
    with pytest.raises(tr.InputError, match="final_obs"):
        idle(env, outputs={"far": lambda seen, *_: abs(seen) > 1})(seeds(20))


class OwnSeeds(Lines):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


class OwnSeed(Line):
    def __init__(self):
        super().__init__()
        self.np_random = np.random.default_rng(7)

    def reset(self, *, seed=None, options=None):
        return super().reset()


@pytest.mark.parametrize("env", [partial(OwnSeeds, 16), OwnSeed], ids=["batched", "single"])
def test_an_environment_that_sets_its_own_seed_is_not_certified(env):
    found = tr.certify(idle(env), seeds, [tr.Limit("cost", tr.VaR(0.9), 9)], seed=0)
    assert not found and "a seed of its own" in found.message


def test_an_environment_without_noise_is_certified():
    class Still(Lines):
        def restart(self, rows):
            self.x[rows], self.left[rows] = 0.5, 8

    assert tr.certify(idle(partial(Still, 16)), seeds, [tr.Limit("cost", tr.VaR(0.9), 9)], seed=0)


def test_rewards_may_be_bfloat16():
    class Coarse(Lines):
        def step(self, actions):
            seen, rewards, *rest = super().step(actions)
            return seen.bfloat16(), rewards.bfloat16(), *rest

    outputs = {"paid": Total(lambda seen, action, reward, info: -reward)}
    found = idle(partial(Coarse, 4, tensors=True, paid=(-1, 0)), outputs=outputs)(seeds(5))
    assert (found["cost"] == 8).all() and (found["paid"] == 8).all()


class Arms(gymnasium.vector.VectorEnv):
    """Episodes of so many steps, whose reward and cost are `rule(actions, seen, uniform)`."""

    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012
    single_observation_space, num_envs = spaces.Box(-1, 1, (1,)), 64

    def __init__(self, space, steps, rule):
        self.single_action_space, self.steps, self.rule = space, steps, rule

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.seen = 0, self.np_random.uniform(-1, 1, (64, 1))
        return self.seen, {}

    def step(self, actions):
        rewards, costs = self.rule(actions.ravel(), self.seen[:, 0], self.np_random.random(64))
        self.t, self.seen = (self.t + 1) % self.steps, self.np_random.uniform(-1, 1, (64, 1))
        return self.seen, rewards, np.full(64, not self.t), np.zeros(64, bool), {"cost": costs}


HAZARD = {"hazard": Total(lambda seen, action, reward, info: info["cost"])}


@pytest.mark.parametrize("offset", [0, 1000])
def test_an_offset_in_the_rewards_of_a_fixed_number_of_steps_does_no_harm(offset):
    env = partial(Arms, spaces.Box(-3, 3, (1,)), 20, lambda a, x, u: (offset - (a - x) ** 2, u))
    cost, x = line(env=env), torch.linspace(-1, 1, 50)[:, None]
    tr.minimize(cost, seeds, MEAN, max_evaluations=6000, seed=0)
    assert (cost.controller(x) - x).square().mean() < 0.003


@pytest.mark.parametrize("seed", range(2))
def test_to_a_chance_a_rare_huge_excess_is_one_failure(seed):
    def rule(arm, seen, u):
        return np.choose(arm, [1, 2, 0]), np.choose(arm, [3, 10 * (u < 0.3), 1000 * (u < 0.03)])

    cost = line(network(1, 3), partial(Arms, spaces.Discrete(3), 1, rule), outputs=HAZARD)
    cost.controller[-1].bias.data[1] = 0.2
    limits = [tr.Limit("hazard", tr.VaR(0.9), 2, confidence=0.95)]
    result = tr.minimize(cost, seeds, MEAN, limits=limits, max_evaluations=30_000, seed=seed)
    assert result.limits[0].holds


@pytest.mark.slow
def test_a_short_run_that_ends_near_its_budget_does_not_fall_back_on_the_start():
    """The best return within it is 5, at half the speed."""
    env = partial(Arms, spaces.Box(0, 1, (1,)), 10, lambda a, x, u: (a, u < a * a))
    limits, returns = [tr.Limit("hazard", MEAN, 2.5, confidence=0.95, between=(0, 10))], []
    for seed in range(12):
        cost = line(env=env, outputs=HAZARD)
        result = tr.minimize(cost, seeds, MEAN, limits=limits, max_evaluations=15_000, seed=seed)
        returns += [-result.value] * result.limits[0].holds
    assert len(returns) >= 10 and min(returns) > 3.5
