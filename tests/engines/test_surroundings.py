"""A search beside threads, autocast, compiled modules and other tools."""

import random
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from torch import nn

import torchrisk as tr
from torchrisk._engines.ranks import Ranks
from torchrisk._random import GLOBAL_STREAMS, seeded
from torchrisk.optim import SearchAccelerate

from ..helpers import SHORT, Cost, distance, stop_after

MEAN, STAGES = tr.Expectation(), list(SHORT.values())


class Fit(nn.Module):
    def __init__(self, own_autocast=False):
        super().__init__()
        self.line, self.own_autocast = nn.Linear(3, 1), own_autocast

    def forward(self, p):
        with torch.autocast("cpu", enabled=self.own_autocast or torch.is_autocast_enabled("cpu")):
            return (self.line(p)[:, 0] - 2).square()


def test_the_gradient_of_the_entropic_risk_reaches_the_worst_cost():
    costs = torch.tensor([0.0, 1, 10], requires_grad=True)
    tr.Entropic(1)(costs).backward()
    torch.testing.assert_close(costs.grad, costs.detach().softmax(0))


@pytest.mark.parametrize("own", [False, True], ids=["around", "inside too"])
def test_it_trains_under_autocast(own):
    cost, p = Fit(own), torch.randn(200, 3)
    with torch.autocast("cpu"):
        first = cost(p).float().mean()
        result = tr.minimize(cost, p, MEAN, seed=0)
        assert torch.is_autocast_enabled("cpu")
        assert max(result.value, cost(p).float().mean()) < 1e-3 * first
        assert tr.evaluate(cost, p, MEAN).value == pytest.approx(cost(p).float().mean().item())


def test_the_optimiser_trains_under_autocast():
    cost, p = Fit(), torch.randn(200, 3)
    optimiser = SearchAccelerate(cost.parameters())

    def closure():
        optimiser.zero_grad()
        (loss := cost(p).float().mean()).backward()
        return loss

    with torch.autocast("cpu"):
        losses = [optimiser.step(closure).item() for _ in range(15)]
    assert losses[-1] < 1e-2 * losses[0]


def test_a_scheduler_runs_and_is_said_to_do_nothing():
    x = torch.ones(2, requires_grad=True)
    optimiser = SearchAccelerate([x])
    scheduler = torch.optim.lr_scheduler.StepLR(optimiser, 1)
    optimiser.step(lambda: x.square().sum())
    scheduler.step()
    with pytest.warns(tr.TorchriskWarning, match="schedulers have no effect"):
        optimiser.step(lambda: x.square().sum())
    stored = {key: optimiser.state_dict()[key] for key in ("state", "param_groups")}
    with pytest.raises(tr.InputError, match="get_state_dict"):
        optimiser.load_state_dict(stored)


@pytest.mark.parametrize("workers", [None, "threads"])
def test_another_threads_random_numbers_are_untouched(workers):
    def draw():
        return torch.rand(()).item(), np.random.rand(), random.random()

    def seed():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)

    drawn, p, lock = [], torch.randn(100, 2), threading.Lock()
    with ThreadPoolExecutor(1) as other, ThreadPoolExecutor(2) as pool:

        def costs(x, p):
            with lock:
                drawn.append(other.submit(draw).result())  # In the middle of every pass.
            return (x - p).square().sum(1)

        seed()
        cost = Cost([2.0, 1.0], costs)
        if workers:
            cost = distance()
            options = {"workers": pool, "callback": lambda _: costs(p, p)}
        tr.minimize(cost, p, MEAN, method=STAGES, seed=0, **(options if workers else {}))
    seed()
    assert len(drawn) > 20 and drawn == [draw() for _ in drawn]


def test_noisy_searches_in_two_threads_repeat():
    def run(_):
        cost = Cost([2.0], lambda x, p: (x - p[:, 0] - torch.randn(len(p))).square())
        return tr.minimize(cost, lambda n: torch.rand(n, 1), MEAN, method=STAGES, seed=0).value

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, range(4))) == [run(0)] * 4


@pytest.mark.parametrize("call", [tr.evaluate, tr.minimize])
def test_a_compiled_module_stays_compiled(call):
    runs = []

    def backend(graph, inputs):
        return lambda *args: runs.append(1) or graph(*args)

    cost, p = torch.compile(Fit(), backend=backend), torch.randn(50, 3)
    call(cost, p, MEAN, **({"method": STAGES} if call is tr.minimize else {}))
    runs.clear()
    cost(p)
    torch.compiler.reset()
    assert len(runs) == 1


def test_a_warning_in_forward_is_shown_once():
    def costs(x, p):
        warnings.warn("mine", stacklevel=1)
        return (x - p).square().sum(1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        filters = list(warnings.filters)
        tr.minimize(Cost([2.0, 1.0], costs), torch.randn(99, 2), MEAN, method=STAGES)
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["mine"]


def test_a_collectives_own_error_is_not_called_a_lost_rank():
    def collective(message, group):
        raise RuntimeError(message)

    with pytest.raises(RuntimeError, match="Invalid scalar type") as caught:
        Ranks()._call(collective, "Invalid scalar type")
    assert not isinstance(caught.value, tr.RankError)
    with pytest.raises(tr.RankError, match=r"lost.*Connection reset by peer"):
        Ranks()._call(collective, "Connection reset by peer")


def test_tensorboards_own_loader_shows_no_step_twice(tmp_path):
    p, path = torch.randn(99, 2), tmp_path / "a.pt"
    options = {"method": STAGES, "seed": 0, "checkpoint": path, "log_dir": tmp_path / "logs"}
    tr.minimize(distance(), p, MEAN, callback=stop_after(2), **options)
    early = path.read_bytes()
    tr.minimize(distance(), p, MEAN, callback=stop_after(8), **options)
    path.write_bytes(early)  # As if it had been killed before its next write.
    result = tr.minimize(distance(), p, MEAN, **options)
    steps = [event.step for event in EventAccumulator(result.log_dir).Reload().Tensors("risk/best")]
    assert steps == list(range(len(result.history)))


@pytest.mark.parametrize("name", ["log_dir", "checkpoint"])
def test_a_url_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tr.InputError, match=f"{name}=.* is a URL"):
        tr.minimize(distance(), torch.randn(9, 2), MEAN, **{name: "memory://runs/a"})
    assert not list(tmp_path.iterdir())


def test_a_frozen_half_parameter_does_not_set_the_dtype():
    cost = nn.Module()
    cost.table = nn.Parameter(torch.ones(1, dtype=torch.float16), requires_grad=False)
    cost.x = nn.Parameter(torch.ones(1))
    cost.forward = lambda p: (cost.x - p).square() * cost.table
    p = 1000 + torch.rand(50)
    assert tr.minimize(cost, p, MEAN, seed=0).value == tr.evaluate(cost, p, MEAN).value


def test_small_passes_run_on_one_thread_and_no_other_thread_notices():
    def cost(x, p):
        with ThreadPoolExecutor(1) as other:
            counts[len(p)] = torch.get_num_threads(), other.submit(torch.get_num_threads).result()
        return (x - p).square().sum(1)

    counts, before = {}, torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        for n in (100, 50_000):
            tr.evaluate(Cost([0.0, 0.0], cost), torch.randn(n, 2), MEAN)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert counts[50_000] == (2, 2) and counts[100][1] == 2
    assert counts[100][0] == 1 or sys.platform != "linux"


def test_the_generator_is_put_back_though_another_search_had_it_seeded():
    entered, drew = threading.Event(), threading.Event()

    def other_search():
        with seeded(GLOBAL_STREAMS, 0):
            entered.set()
            drew.wait(0.5)

    def costs(x, p):
        noise = torch.randn(len(p))
        if not drew.is_set():
            drew.set()
            other.join()
        return (x - p[:, 0] - noise).square()

    def value():
        return tr.evaluate(Cost([2.0], costs), torch.zeros(50, 1), MEAN, seed=0).value

    other, before = threading.Thread(target=other_search), torch.get_rng_state()
    other.start()
    entered.wait()
    assert value() == value() and torch.equal(before, torch.get_rng_state())
