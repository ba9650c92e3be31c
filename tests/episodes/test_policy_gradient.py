"""`PolicyGradient`, on environments whose best policies are known."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from examples import cliff
from scripts.benchmarks.common import search_of
from scripts.benchmarks.suite.decisions import DECISIONS
from scripts.benchmarks.suite.exact import Graph, Walks
from scripts.benchmarks.suite.gym import TwoRoads
from torchrisk._training.policy.actor import Actor
from torchrisk._training.policy.running import Running
from torchrisk._training.policy.utility import Utility
from torchrisk.control import Episodes

from ..helpers import distance, events, stop_after
from .toys import MEAN, Cue, Ledge, Line, Remembering, line, network, plain_cost, seeds, train

RISK = tr.CVaR(0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "units",
    [{}, {"seen": (3e4, 500), "moved": (200, 50), "paid": (-3e-4, 1e-4)}, {"seen": (0, 1e-4)}],
    ids=str,
)
def test_the_trained_controller_works_on_raw_observations_in_any_units(units):
    cost, plain = line(env=partial(Line, **units)), Line(**{**units, "paid": (0, 1)})
    assert train(cost).status is tr.Status.MAX_ITERATIONS
    assert np.mean([plain_cost(cost.controller, plain, seed) for seed in range(30)]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "risk", [RISK, tr.VaR(0.8), tr.MeanCVaR(0.9), tr.Entropic(2), tr.WorstCase()], ids=repr
)
def test_every_risk(risk):
    result = train(line(), 15, risk)
    assert result.value < 0.1 * result.history[0].best


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "short"), [(MEAN, 5), (RISK, 0)], ids=repr)
def test_the_risk_decides_between_two_roads(risk, short):
    cost = Episodes(network(6, 2), TwoRoads)
    train(cost, 30, risk, episodes=300, n_scenarios=2000)
    assert cost.controller(torch.eye(6)[:5]).argmax(1).sum() == short


@pytest.mark.slow
def test_hardening_leaves_the_plateau_of_the_means_policy():
    cost = Episodes(network(6, 2), TwoRoads)
    with torch.no_grad():
        cost.controller[2].bias[1] += 30
    assert train(cost, 50, RISK, episodes=200, n_scenarios=500).value == 20


@pytest.mark.slow
@pytest.mark.parametrize(("level", "stuck"), [(0.95, True), (0.5, False)])
def test_a_firm_regulator_gets_more_noise_while_it_breaks_a_limit(level, stuck, tmp_path):
    torch.manual_seed(0)
    seen = torch.rand(2000, 2) * torch.tensor([12, 3])
    wanted, firm = (5 * (0.5 - seen[:, 1:])).clamp(-2, 2), network(2, 1)
    optimiser = torch.optim.Adam(firm.parameters(), 0.02)
    for _ in range(300):
        optimiser.zero_grad()
        (firm(seen) - wanted).square().mean().backward()
        optimiser.step()
    outputs = {"fell": lambda seen, action, reward, info: info["fell"]}
    cost = Episodes(firm, cliff.Cliff, outputs=outputs)
    options = {"limits": [tr.Limit("fell", tr.VaR(level), 0)], "log_dir": tmp_path, "seed": 0}
    tr.minimize(cost, seeds, MEAN, method=tr.PolicyGradient(50), n_scenarios=200, **options)
    most = max(event.value for event in events(tmp_path).Scalars("step/noise"))
    assert most > 0.7 if stuck else most < 0.35


@pytest.mark.slow
def test_hardening_keeps_what_a_controller_can_do():
    def scenarios(n):
        return {"seed": seeds(n), "gain": 1 + torch.rand(n)}

    cost = line(env=partial(Line, seen=(100, 10)))
    train(cost)
    cost = Episodes(
        cost.controller,
        partial(Line, seen=(100, 10)),
        vary=lambda env, p: setattr(env, "gain", float(p["gain"])),
    )
    result = train(cost, 25, RISK, scenarios)
    assert result.value < 0.5 * result.history[0].best


def test_a_controller_learns_to_remember():
    assert train(Episodes(Remembering(), Cue, initial_memory=Remembering.blank), 20).value == -1


class Mixed(gymnasium.Env):
    """Copy two choices and a number from the observation."""

    observation_space = action_space = spaces.Dict(
        {"dial": spaces.Box(2, 4, (1,)), "switches": spaces.MultiDiscrete([2, 3])}
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw = self.np_random
        self.wanted = {"dial": np.float32([draw.uniform(2, 4)]), "switches": draw.integers([2, 3])}
        return self.wanted, {}

    def step(self, action):
        wrong = (action["switches"] != self.wanted["switches"]).sum()
        miss = abs(action["dial"] - self.wanted["dial"])[0]
        return self.wanted, -float(wrong + miss), True, False, {}


@pytest.mark.slow
def test_choices_and_numbers_together():
    assert train(Episodes(network(6, 6), Mixed), 30, episodes=128).value < 0.2


class Quitting(gymnasium.Env):
    """Each step costs 1, until it is cut off after three. Quitting sooner has a price."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, price):
        self.price = price

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, quits):
        self.t += 1
        return 0, -self.price if quits else -1, bool(quits), self.t == 3, {}


@pytest.mark.parametrize(("price", "best"), [(20, 3), (2, 2)])
def test_nothing_counts_after_an_episode_is_cut_off(price, best):
    cost = Episodes(network(1, 2), partial(Quitting, price))
    with torch.no_grad():  # It starts on the wrong side.
        cost.controller[2].weight.zero_()
        cost.controller[2].bias.copy_(torch.tensor([0, price - 10]) / 100)
    assert train(cost, 15).value == best


@pytest.mark.slow
@pytest.mark.parametrize("risk", [(tr.VaR(0.8), 0), (MEAN, 0.2)], ids=repr)
def test_a_chance_limit_is_trained_for_and_certified(risk):
    cost = Episodes(network(1, 1), Ledge, outputs={"fell": lambda *step: step[3]["fell"]})
    limit = tr.Limit("fell", *risk, confidence=0.95)
    options = {"limits": [limit], "method": tr.PolicyGradient(batch_size=128), "seed": 0}
    result = tr.minimize(cost, seeds, MEAN, max_evaluations=12_000, **options)
    assert result.limits[0].holds and 0.03 < cost.controller(torch.ones(1)) < 0.2


def test_bounds_and_frozen_layers_hold():
    cost = line()
    first = cost.controller[0].requires_grad_(False).weight.clone()
    result = train(cost, 10, bounds=(-0.1, 0.1))
    assert torch.equal(cost.controller[0].weight, first) and result.value < result.history[0].best
    assert cost.controller[2].weight.abs().max() <= 0.1


def test_observations_that_cannot_be_scaled_are_told():
    controller = nn.Sequential(nn.Unflatten(1, (1, 1)), nn.Conv1d(1, 1, 1), nn.Flatten())
    with pytest.warns(tr.TorchriskWarning, match="Divide them"):
        train(line(controller, partial(Line, seen=(0, 900))), 2)


@pytest.mark.slow
def test_without_a_budget_it_ends_by_itself():
    cost = Episodes(network(1, 2), partial(Quitting, 2))
    result = train(cost, None, episodes=6, n_scenarios=4)
    assert result.value == 2 and "took its" in result.message


def test_returns_that_never_differ_are_told():
    result = train(line(env=partial(Line, paid=(1, 0))), None, episodes=500, n_scenarios=4)
    assert result.status is tr.Status.STALLED and "same return" in result.message


def test_the_default_uses_it_and_a_population_too_for_few_variables():
    def run(controller):
        result = tr.minimize(line(controller), seeds, RISK, max_evaluations=1500, seed=0)
        assert result.evaluations <= 1500 and result.value < 0.2 * result.history[0].best
        return list(dict.fromkeys(record.stage for record in result.history[1:]))

    assert run(network(1, 1, 32)) == ["PolicyGradient"]
    assert run(nn.Linear(1, 1)) == ["PolicyGradient", "Evolution"]


def test_it_needs_episodes():
    with pytest.raises(tr.InputError, match=r"control\.Episodes"):
        tr.minimize(distance(), torch.randn(9, 2), MEAN, method=tr.PolicyGradient())
    with pytest.raises(tr.InputError, match="batch_size"):
        tr.PolicyGradient(batch_size=0)


@pytest.mark.slow
@pytest.mark.parametrize("remembers", [False, True])
def test_a_checkpoint_resumes_exactly(remembers, tmp_path):
    def run(**options):
        torch.manual_seed(0)
        cost = line(Remembering(1), initial_memory=Remembering.blank) if remembers else line()
        return tr.minimize(cost, seeds, RISK, max_evaluations=400, seed=0, **options)

    assert run(checkpoint=tmp_path / "a", callback=stop_after(7)).status is tr.Status.STOPPED
    resumed, unbroken = run(checkpoint=tmp_path / "a"), run()
    assert resumed.value == unbroken.value < unbroken.history[0].best
    assert len(resumed.history) == len(unbroken.history)


class Logged(Line):
    """Leaves a file in a folder for as long as it is open, and one for its process."""

    def __init__(self, folder):
        super().__init__()
        self.path = folder / f"{os.getpid()}-{id(self)}.open"
        self.path.touch()
        (folder / f"{os.getpid()}.process").touch()

    def close(self):
        self.path.unlink()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "threads", "dask"])
def test_workers_give_the_same_run_and_close_their_environments(kind, tmp_path, request):
    workers = {"number": 2, "threads": ThreadPoolExecutor(2)}.get(kind)
    if kind == "dask":
        from distributed import Client

        local = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "processes": False,
            "protocol": "tcp",
        }
        client = Client(n_workers=1, threads_per_worker=2, **local)
        request.addfinalizer(client.close)
        workers = client.get_executor()
    shared, alone = line(env=partial(Logged, tmp_path)), line()
    assert train(shared, 4, workers=workers).value == train(alone, 4).value
    assert shared.steps >= alone.steps and not [*tmp_path.glob("*.open")]
    assert len([*tmp_path.glob("*.process")]) == (3 if kind == "number" else 1)
    if kind == "threads":
        workers.shutdown()


def test_tensorboard_and_the_bar_show_the_episodes(tmp_path, capsys):
    train(line(), 5, RISK, log_dir=tmp_path, progress=True)
    found = {tag: events(tmp_path).Scalars(f"episodes/{tag}") for tag in ("return", "tail_return")}
    assert all(a.value > b.value for a, b in zip(*found.values(), strict=True))
    assert {event.value for event in events(tmp_path).Scalars("episodes/length")} == {8}
    assert np.diff([e.value for e in events(tmp_path).Scalars("episodes/steps")]).min() >= 8 * 48
    assert "steps/s" in capsys.readouterr().err


@given(st.integers(0, 999), st.integers(1, 30))
def test_running_statistics_are_those_of_all_the_rows(seed, first):
    rows = np.random.default_rng(seed).normal([0, 1e4], [1, 50], (40, 2))
    running = Running(torch.from_numpy(rows[:first]))
    running.add(torch.from_numpy(rows[first:]))
    assert running.mean == pytest.approx(rows.mean(0)) and running.scale == pytest.approx(
        rows.std(0)
    )


@given(st.floats(-50, 150), st.floats(0, 1))
def test_the_utility_of_cvar_ends_as_the_excess_over_var_and_is_always_convex(total, progress):
    def utility(totals, progress):
        slope, curve = own.curve(RISK, progress)
        return slope * (totals + 999) + curve(totals) - curve(np.array(-999.0))

    own = Utility()
    own.take(np.arange(1.0, 101), RISK, 1, np.inf)
    assert utility(np.array(total), 1) == pytest.approx(10 * max(total - 90, 0), abs=8)
    low, middle, high = utility(total + np.array([-5, 0, 5]), progress)
    assert -1e-6 <= middle - low <= high - middle + 1e-6 <= 50.001


def test_a_rare_large_loss_has_its_whole_weight_while_the_band_is_wide():
    own, totals = Utility(), np.append(np.linspace(8, 8.1, 990), np.full(10, 60))
    own.take(totals, tr.CVaR(0.95), 1, np.inf)
    least, rest = own.curve(tr.CVaR(0.95), 0)
    slopes = least + (rest(totals + 1e-3) - rest(totals)) / 1e-3
    assert slopes[-1] == pytest.approx(20, rel=0.01)
    assert slopes.mean() == pytest.approx(1, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cliff", "insurance"])
def test_rare_large_losses_are_avoided_as_by_the_exact_optimum(name):
    graph = Graph(DECISIONS[name])
    torch.manual_seed(0)
    cost, risk = Episodes(graph.policy(), partial(Walks, graph)), tr.CVaR(graph.task.alpha)
    tr.minimize(cost, seeds, risk, method=tr.PolicyGradient(120), n_scenarios=4096, seed=0)
    assert graph.gain(cost.controller) > 0.94


def test_a_trained_controller_is_told_from_a_new_one():
    def trained(controller, **options):
        task = search_of(line(controller, **options), seeds(8))._task
        with torch.no_grad():
            return Actor(task, task.problem.start).trained

    grown, gain = network(1, 1, 64), nn.Linear(1, 1)
    grown[2].weight.data *= 3
    gain.weight.data[:], gain.bias.data[:] = -0.9, 0
    assert trained(grown) and trained(gain) and not trained(network(1, 1, 64))
    assert not trained(Remembering(1), initial_memory=Remembering.blank)


def test_dropout_does_not_stop_it():
    controller = nn.Sequential(nn.Linear(1, 16), nn.Dropout(), nn.Tanh(), nn.Linear(16, 1))
    assert train(line(controller), 15).value < 0.1


def test_a_controller_without_a_gradient_gets_a_population():
    cost = line(network(1, 1, 32))
    cost.controller[2].forward = torch.no_grad()(cost.controller[2].forward)
    with pytest.raises(tr.InputError, match="no gradient"):
        train(cost)
    with pytest.warns(tr.TorchriskWarning, match="population.*no gradient"):
        assert train(cost, method=None, max_evaluations=200).history[-1].stage == "Evolution"


def test_a_limit_on_an_output_of_the_last_step_alone():
    last = {"miss": lambda seen, *step: abs(seen[0]) if step[2]["truncated"] else -np.inf}
    result = train(line(outputs=last), 15, limits=[tr.Limit("miss", RISK, 0.3)], n_scenarios=30)
    assert result.limits[0].holds and result.value < 0.3


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError, "nan"])
def test_an_environment_that_breaks_leaves_what_was_learnt(fault):
    class Breaking(Line):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            if broken and fault != "nan":
                raise fault
            return seen, np.nan if broken else reward, *rest

    broken, cost = [], line(env=Breaking)
    with pytest.raises(BaseException, match=r"^$|not finite"):
        train(cost, 30, callback=lambda record: broken.extend([1] * (record.step == 9)))
    assert np.mean([plain_cost(cost.controller, Line(), seed) for seed in range(30)]) < 1


def test_episodes_that_become_far_slower_are_judged_on_fewer_scenarios(monkeypatch):
    class Slowing(Line):
        def step(self, action):
            clock[0] += pace[0]
            return super().step(action)

    clock, pace = [0.0], [1e-5]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    options = {"time_limit": 200, "callback": lambda at: pace.__setitem__(0, 0.005), "seed": 0}
    result = tr.minimize(line(network(1, 1, 32), Slowing), seeds, MEAN, **options)
    assert int(result.message.split("picked on ")[1].split()[0].replace(",", "")) < 300
