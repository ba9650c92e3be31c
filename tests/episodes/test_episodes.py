"""`Episodes` as a cost, against a plain loop."""

import copy
import itertools
import pickle
import sys

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from scripts.benchmarks.common import prepared
from torchrisk._engines.episodes.spaces import Actions
from torchrisk.control import Episodes

from ..helpers import SHORT
from .toys import MEAN, Cue, Line, Remembering, line, network, plain_cost, seeds, train


@pytest.mark.parametrize(
    ("name", "sizes"),
    [("Pendulum-v1", (3, 1)), ("CartPole-v1", (4, 2)), ("FrozenLake-v1", (16, 4))],
)
def test_it_agrees_with_a_plain_loop(name, sizes):
    controller, given = network(*sizes).double(), seeds(3 if "Pendulum" in name else 40)
    wanted = [plain_cost(controller, gymnasium.make(name), seed) for seed in given.tolist()]
    assert Episodes(controller, name)(given).tolist() == pytest.approx(wanted, rel=1e-5)


def test_memory_starts_afresh_in_each_episode():
    controller, given = Remembering(1), seeds(70)
    found = line(controller, initial_memory=controller.blank)(given)
    wanted = [plain_cost(controller, Line(), s, controller.blank([0])) for s in given.tolist()]
    assert found.tolist() == pytest.approx(wanted, rel=1e-4)


def test_an_episode_does_not_depend_on_those_around_it():
    cost, given = Episodes(network(11, 3, 64), "Hopper-v5"), seeds(35)
    together = cost(given)
    assert torch.equal(cost(given.flip(0)[:5]), together.flip(0)[:5])
    assert torch.equal(cost(given[7:8]), together[7:8])


def test_one_call_serves_many_and_the_steps_are_counted():
    cost, calls = line(), []
    cost.controller.register_forward_hook(lambda *_: calls.append(1))
    cost(seeds(30))
    # The hook leaves a trace, so one more call looks for state in the controller.
    assert (len(calls), cost.steps) == (9, 240)


@pytest.mark.parametrize("compounds", [False, True])
def test_vary_gets_each_scenario_and_leaves_no_trace(compounds):
    def vary(env, p):
        env.gain = float(p["gain"]) * (env.gain if compounds else 1)

    def env(gain):
        made = Line()
        made.gain = gain
        return made

    cost, p = line(vary=vary), {"seed": seeds(80), "gain": 0.5 + torch.rand(80)}
    rows = zip(p["gain"].tolist(), p["seed"].tolist(), strict=True)
    wanted = np.mean([plain_cost(cost.controller, env(gain), seed) for gain, seed in rows])
    assert float(cost(p).mean()) == pytest.approx(wanted, rel=1e-5)
    assert tr.evaluate(cost, p, MEAN).value == pytest.approx(wanted, rel=1e-5)


def test_outputs_and_trajectories():
    outputs = {"tilt": lambda seen, *_: abs(seen[2]), "fell": lambda *step: step[3]["terminated"]}
    env = lambda: gymnasium.make("CartPole-v1", max_episode_steps=9)  # noqa: E731
    cost, given = Episodes(nn.Linear(4, 2), env, outputs=outputs), seeds(40)
    nn.init.zeros_(cost.controller.weight)
    found, episodes = cost(given), cost.trajectory(given)
    assert 0 < found["fell"].mean() < 1
    for i, (seen, actions, rewards, terminated, truncated) in enumerate(episodes):
        assert len(seen) - 1 == len(actions) == len(rewards) == -found["cost"][i]
        assert seen[1:, 2].abs().max() == found["tilt"][i] and terminated == found["fell"][i]
        assert truncated == (len(rewards) == 9)
    assert tr.evaluate(cost, given, MEAN, output="fell").value == pytest.approx(
        found["fell"].mean()
    )


SIMPLE = st.sampled_from(
    [
        spaces.Box(-1, 2, (2, 3)),
        spaces.Box(0, 9, (2,), np.int64),
        spaces.Box(-np.inf, np.inf, ()),
        spaces.Discrete(4, start=-1),
        spaces.MultiDiscrete([[2, 3], [1, 4]], start=[[0, 5], [1, 0]]),
        spaces.MultiBinary(3),
    ]
)


def _composite(parts):
    named = st.dictionaries(st.sampled_from("cab"), parts, min_size=1).map(spaces.Dict)
    return named | st.lists(parts, min_size=1, max_size=2).map(spaces.Tuple)


@given(st.recursive(SIMPLE, _composite, max_leaves=4), st.integers(0, 99))
def test_actions_follow_gymnasiums_flatten_and_stay_in_their_space(space, seed):
    space.seed(seed)
    actions, flat = Actions(space), spaces.flatten(space, space.sample())
    wild = 50 * np.random.default_rng(seed).normal(size=len(flat))
    same, other = actions.decode(np.stack([flat, wild]))
    assert np.array_equal(spaces.flatten(space, same), flat)
    assert space.contains(np.asarray(other) if isinstance(space, spaces.Box) else other)


@pytest.mark.parametrize("controller", [network(1, 1), Remembering(1)], ids=["plain", "memory"])
def test_candidates_run_side_by_side(controller):
    memory, calls = getattr(controller, "blank", None), []
    problem, objective = prepared(line(controller, initial_memory=memory), seeds(3))
    x = problem.start + 0.3 * torch.randn(9, len(problem.start))
    alone = torch.cat([objective.costs(point[None], problem.training) for point in x])
    controller.register_forward_hook(lambda *_: calls.append(1))
    torch.testing.assert_close(objective.costs(x, problem.training), alone, rtol=1e-4, atol=1e-6)
    assert memory or len(calls) <= 9


@pytest.mark.parametrize("method", SHORT.values(), ids=SHORT)
def test_every_stage_runs_on_it(method):
    cost, given = line(nn.Linear(1, 1)), seeds(6)
    result = tr.minimize(cost, given, MEAN, method=method, validation=seeds(5), seed=0)
    assert result.value == pytest.approx(float(cost(given).mean()))
    assert result.value < result.history[0].best or not isinstance(method, tr.Evolution)


def test_it_can_be_copied_and_pickled_with_its_lambdas():
    cost, given = line(env=lambda: Line(), vary=lambda env, p: None), seeds(4)
    for twin in copy.deepcopy(cost), pickle.loads(pickle.dumps(cost)):
        assert torch.equal(twin(given), cost(given))


class Faulty(Line):
    """Changes what its reset and its steps return."""

    def __init__(self, at_step=tuple, at_reset=tuple):
        super().__init__()
        self.at_step, self.at_reset = at_step, at_reset

    def reset(self, **options):
        return self.at_reset(super().reset(**options))

    def step(self, action):
        return self.at_step(super().step(action))


class Seedless(Line):
    def reset(self):
        return self.observe()


ONE = Line()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"controller": network(2, 1)}, r"observations \(N, 1\) to outputs \(N, 1\).*failed"),
        ({"controller": network(1, 3)}, r"gave \(N, 3\)"),
        ({"controller": Remembering(), "initial_memory": lambda p: torch.zeros(99)}, "a row for"),
        ({"controller": nn.GRU(1, 1)}, "give Episodes an initial_memory"),
        ({"env": lambda: Faulty(lambda s: (s[0], np.nan, *s[2:]))}, "a reward that is not finite"),
        ({"env": lambda: Faulty(lambda s: (s[0] + np.inf, *s[1:]))}, "observation that is not"),
        ({"env": lambda: Faulty(lambda s: (np.ones(2), *s[1:]))}, "observation of 2 numbers"),
        ({"env": lambda: Faulty(lambda s: (*s[:2], False, False, {}))}, "TimeLimit"),
        ({"env": lambda: Faulty(lambda s: s[:4])}, "old gym"),
        ({"env": lambda: Faulty(at_reset=lambda s: s[0])}, "old gym"),
        ({"env": Seedless}, "old gym"),
        ({"env": lambda: ONE}, "same environment"),
        ({"env": ONE}, "lambda: gymnasium.make"),
        ({"env": lambda: 3}, "a gymnasium.Env or a gymnasium.vector.VectorEnv"),
        ({"env": "Pendulun-v1"}, "cannot be made"),
        ({"vary": 3}, "vary must be a function"),
        ({"outputs": {"x": lambda *_: None}}, r"outputs\['x'\] must return a number"),
        ({"scenarios": torch.rand(4)}, "integer seeds"),
        ({"scenarios": {"mass": torch.rand(4)}}, "integer seeds"),
        ({"scenarios": -seeds(4)}, "negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(options, words, monkeypatch):
    monkeypatch.setattr("torchrisk._engines.episodes.protocol._LONGEST", 50)
    options = dict(options)
    scenarios = options.pop("scenarios", seeds(4))
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(line(**options), scenarios, MEAN, max_evaluations=50)


def test_a_time_limit_wrapper_allows_any_length(monkeypatch):
    monkeypatch.setattr("torchrisk._engines.episodes.protocol._LONGEST", 50)
    assert len(Episodes(network(3, 1), "Pendulum-v1").trajectory(seeds(1))[0].rewards) == 200


def test_without_gymnasium_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ImportError, match=r"torchrisk\[gym\]"):
        line()


def test_a_controller_that_gives_nan_costs_infinity():
    cost = Episodes(network(1, 2), Cue)
    nn.init.constant_(cost.controller[2].bias, np.nan)
    assert cost(seeds(3)).tolist() == [np.inf] * 3


@pytest.mark.parametrize(
    "noise", [np.random.default_rng(0).random, np.random.rand], ids=["own", "numpy"]
)
def test_an_environment_that_does_not_repeat_is_told_and_still_trains(noise):
    cost = line(env=lambda: Faulty(lambda s: (s[0], s[1] + 0.01 * noise(), *s[2:])))
    with pytest.warns(tr.TorchriskWarning, match="does not repeat from its seed") as said:
        assert train(cost, 15).value < 0.5
    assert len(said) == 1


@pytest.mark.parametrize("fails_at", [5, 70, 300, 1500, None])
def test_environments_are_closed_however_the_call_ends(fails_at):
    still_open, steps = set(), itertools.count()

    class Counted(Line):
        def __init__(self):
            super().__init__()
            still_open.add(self)

        def step(self, action):
            if next(steps) == fails_at:
                raise KeyboardInterrupt
            return super().step(action)

        def close(self):
            still_open.remove(self)

    cost, interrupted = line(env=Counted), False
    try:
        train(cost, 3)
    except KeyboardInterrupt:
        interrupted = True
    assert not still_open and interrupted == (fails_at is not None)
    assert interrupted or cost.steps == next(steps)


class Keyed(nn.Module):
    """Returns its memory with the keys in another order."""

    def __init__(self):
        super().__init__()
        self.net = nn.GRU(1, 4, num_layers=2, bias=False)

    @staticmethod
    def blank(p):
        return {"offset": torch.full((len(p), 1), 0.1), "hidden": torch.zeros(len(p), 2, 4)}

    def forward(self, seen, memory):
        out, hidden = self.net(seen[None], memory["hidden"].transpose(0, 1).contiguous())
        later = {"hidden": hidden.transpose(0, 1), "offset": memory["offset"]}
        return out[0, :, :1] + memory["offset"], later


def test_a_memory_is_matched_by_its_keys_and_takes_the_controllers_dtype():
    cost, given = line(Keyed().double(), initial_memory=Keyed.blank), seeds(40)
    assert cost(given)[35] == cost(given[35:36])
    result = train(cost, 6, n_scenarios=20)
    assert result.value < result.history[0].best


def test_a_rare_trace_does_not_reach_what_is_reported():
    class Worn(Line):
        def step(self, action):
            self.gain *= 0.5 if self.t == 7 and self.np_random_seed == 50 else 1
            return super().step(action)

    cost, given = line(env=Worn), torch.arange(200)
    assert tr.evaluate(cost, given, MEAN).value == pytest.approx(float(cost(given).mean()))


def test_a_number_that_vary_sets_only_rarely_is_put_back():
    cost = line(vary=lambda env, seed: seed == 9 and setattr(env, "gain", 0.1))
    problem, objective = prepared(cost, torch.arange(100))
    found = objective.costs(problem.start.expand(2, -1), problem.training)
    torch.testing.assert_close(found[1], cost(torch.arange(100)), rtol=1e-4, atol=1e-5)


def test_unused_rows_hold_real_observations():
    cost = line()
    cost.controller.register_forward_pre_hook(lambda _, seen: None if seen[0].all() else 1 / 0)
    assert train(cost, 2, episodes=5, n_scenarios=3).value < np.inf


def test_dropout_and_batch_statistics_are_off():
    controller = nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    given = seeds(3)
    found = line(controller)(given)
    assert controller[2].training and controller[1].num_batches_tracked == 0
    wanted = [plain_cost(controller.eval(), Line(), seed) for seed in given.tolist()]
    assert found.tolist() == pytest.approx(wanted, rel=1e-4)


def gains(n):
    return {"seed": seeds(n), "gain": 1.5 + torch.rand(n)}


class Forgetful(Line):
    def reset(self, **options):
        self.gain = Line().gain
        return super().reset(**options)


@pytest.mark.parametrize(
    ("env", "words"),
    [(lambda: gymnasium.Wrapper(Line()), "Set env.unwrapped.gain"), (Forgetful, "overwrites it")],
)
def test_a_vary_without_effect_is_told(env, words):
    cost = line(env=env, vary=lambda env, p: setattr(env, "gain", float(p["gain"])))
    with pytest.warns(tr.TorchriskWarning, match=words):
        tr.evaluate(cost, gains(4), MEAN)


def test_parts_of_a_scenario_that_nothing_reads_are_told():
    result = tr.minimize(line(), gains, MEAN, max_evaluations=100, seed=0)
    assert "no vary, so 'gain' had no effect" in result.message


def test_an_output_that_expects_a_batch_is_told_what_it_gets():
    cost = line(outputs={"far": lambda seen, *_: seen[:, 0]})
    with pytest.raises(IndexError, match="no batch dimension"):
        tr.evaluate(cost, seeds(4), MEAN, output="far")
