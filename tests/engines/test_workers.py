"""Evaluations in other processes."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

import torchrisk as tr
from torchrisk._engines import remote

from ..helpers import distance, output, plain_risk, python

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be batched:torchrisk.TorchriskWarning")
RISK, SEEDS = tr.CVaR(0.8), torch.arange(24)
EVOLUTION = tr.Evolution(8, 4, max_generations=12)


class Simulator(torch.nn.Module):
    """One scenario after another in NumPy. `visit` is called with each pass's size."""

    def __init__(self, visit=lambda n: None, noise=0.0):
        super().__init__()
        self.x, self.visit, self.noise, self.goal = (
            torch.nn.Parameter(torch.zeros(3)),
            visit,
            noise,
            1,
        )

    def forward(self, seeds):
        self.visit(len(seeds))
        x = self.x.detach().numpy()
        goals = (np.random.default_rng(seed).normal(self.goal, 0.1, 3) for seed in seeds.tolist())
        costs = torch.tensor([np.square(x - goal).sum() for goal in goals])
        return costs + self.noise * torch.randn(len(seeds)) if self.noise else costs


def same(a, b):
    return [r.best for r in a.history] == [r.best for r in b.history] and a.message == b.message


@pytest.mark.parametrize(
    ("make", "scenarios", "options"),
    [
        (Simulator, SEEDS, {"method": EVOLUTION}),
        (Simulator, SEEDS, {"method": tr.HullSearch(3, 2, first_iterations=2, warm_iterations=2)}),
        (Simulator, lambda n: torch.randint(10**6, (n,)), {"n_scenarios": 9, "method": EVOLUTION}),
        (lambda: Simulator(noise=0.1), SEEDS, {"method": EVOLUTION, "chunk_size": 10}),
        (distance, torch.linspace(0, 1, 200).view(100, 2), {"chunk_size": 400}),
    ],
    ids=["evolution", "hull", "sampler", "noise", "pytorch"],
)
@pytest.mark.parametrize("threads", [False, True], ids=["processes", "threads"])
def test_the_result_is_that_of_one_process(make, scenarios, options, threads, pool):
    state = torch.get_rng_state()
    with ThreadPoolExecutor(3) as other:
        alone, shared = (
            tr.minimize(make(), scenarios, RISK, seed=0, workers=workers, **options)
            for workers in (None, other if threads else pool)
        )
    assert same(alone, shared) and alone.validation == shared.validation
    assert torch.equal(state, torch.get_rng_state())


def test_a_thread_that_starts_leaves_the_noise_of_the_others_alone():
    def run(workers):
        # Sleeping hands over to another thread between the seeding and the draw.
        cost = Simulator(lambda n: time.sleep(0.002), noise=0.1)
        method = tr.Evolution(8, 4, max_generations=2)
        return tr.minimize(cost, SEEDS, RISK, seed=0, method=method, chunk_size=10, workers=workers)

    alone = run(None)
    for _ in range(5):
        with ThreadPoolExecutor(6) as threads:
            assert same(alone, run(threads))


def test_candidates_and_scenarios_are_both_shared(pool, tmp_path):
    def visit(n):
        with open(tmp_path / str(os.getpid()), "a") as file:
            file.write(f"{n} ")

    def elsewhere():
        files = [path for path in tmp_path.iterdir() if path.name != str(os.getpid())]
        return [int(n) for path in files for n in path.read_text().split()]

    cost = Simulator(visit)
    assert tr.evaluate(cost, SEEDS, RISK, workers=pool) == tr.evaluate(Simulator(), SEEDS, RISK)
    assert elsewhere().count(6) == 4
    tr.minimize(cost, SEEDS, RISK, method=EVOLUTION, workers=pool, seed=0)
    assert elsewhere().count(4) == 8 * 12


def test_a_change_in_a_callback_reaches_the_workers(pool):
    def run(workers):
        cost = Simulator()
        options = {"method": EVOLUTION, "seed": 0, "workers": workers}
        return tr.minimize(
            cost, SEEDS, RISK, callback=lambda r: setattr(cost, "goal", -2), **options
        )

    assert same(run(None), run(pool))


def test_an_error_in_the_cost_comes_back_as_it_is(pool):
    here = os.getpid()
    with pytest.raises(ZeroDivisionError):
        tr.evaluate(Simulator(lambda n: 1 / (os.getpid() == here)), SEEDS, RISK, workers=pool)


NOTEBOOK = """
import multiprocessing, os, threading, torch, torchrisk as tr

class Mine(Exception):
    pass

class Cell(torch.nn.Module):
    def forward(self, p):
        if os.getpid() != HERE and 9 in p:
            raise Mine
        return torch.tensor([0.1 for _ in p.tolist()])

HERE = os.getpid()
for thread in (None, threading.Thread(target=threading.Event().wait, daemon=True)):
    thread and thread.start()
    try:
        tr.evaluate(Cell(), torch.arange(16), tr.Expectation(), workers=2)
    except Mine:
        print("mine")
print(multiprocessing.active_children())
"""


@pytest.mark.slow
def test_a_class_without_a_file_with_and_without_forking():
    assert output(python("-c", NOTEBOOK)).split() == ["mine", "mine", "[]"]


def test_a_dask_executor_on_loopback():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, processes=False, protocol="tcp://", **options) as client:
        alone, shared = (
            tr.minimize(Simulator(), SEEDS, RISK, method=EVOLUTION, seed=0, workers=workers)
            for workers in (None, client.get_executor(pure=False))
        )
        with pytest.raises(tr.InputError, match="get_executor"):
            tr.evaluate(Simulator(), SEEDS, RISK, workers=client)
    assert same(alone, shared)


@pytest.mark.parametrize("workers", [0, 1.5, True, "2"])
def test_bad_workers(workers):
    with pytest.raises(tr.InputError, match="workers must be"):
        tr.minimize(Simulator(), SEEDS, RISK, workers=workers)


def test_a_cost_that_cannot_be_sent():
    cost = Simulator()
    cost.lock = threading.Lock()
    with pytest.raises(tr.InputError, match="must be picklable"):
        tr.minimize(cost, SEEDS, RISK, workers=2)


def test_an_error_that_cannot_be_sent_back_is_not_a_dead_worker(pool):
    class Odd(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def visit(n, here=os.getpid()):  # noqa: B008
        if os.getpid() != here:
            raise Odd(1, 2)

    with pytest.raises(RuntimeError, match="Odd: 1 and 2"):
        tr.evaluate(Simulator(visit), SEEDS, RISK, workers=pool)


def test_workers_have_the_callers_default_dtype(pool):
    class Tenth(torch.nn.Module):
        def forward(self, p):
            return torch.tensor([0.1 for _ in p.tolist()])

    torch.set_default_dtype(torch.float64)
    try:
        assert tr.evaluate(Tenth(), SEEDS, tr.WorstCase(), workers=pool).value == 0.1
    finally:
        torch.set_default_dtype(torch.float32)
    assert pool.submit(torch.get_default_dtype).result() == torch.float32


def test_an_edited_environment_reaches_the_workers(pool):
    import gymnasium

    class Swim(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.env = gymnasium.make("Swimmer-v5")
            self.env.unwrapped.model.body_mass[:] *= 5

        def forward(self, seeds):
            def episode(seed):
                self.env.reset(seed=seed)
                return -sum(self.env.step(np.array([1.0, -1.0]))[1] for _ in range(30))

            return torch.tensor([episode(seed) for seed in seeds.tolist()])

    alone, shared = (tr.evaluate(Swim(), SEEDS, RISK, workers=w) for w in (None, pool))
    assert alone == shared


class Forgetful(Simulator):
    def __getstate__(self):
        return {**vars(self), "goal": 1}


@pytest.mark.parametrize("step", [None, 3], ids=["at the start", "in a callback"])
def test_state_that_pickling_loses_is_told(step, pool):
    def run(workers):
        def edit(record):
            if record.step == step:
                cost.goal, cost.visits = 2, 1

        cost = Forgetful()
        cost.goal = 1 if step else 2
        return tr.minimize(
            cost, SEEDS, RISK, method=EVOLUTION, seed=0, workers=workers, callback=edit
        )

    with pytest.warns(tr.TorchriskWarning, match="this process alone"):
        assert same(run(None), run(pool))


def failing(how, when):
    """A simulator that crashes or hangs in whichever process runs it."""

    class Failing(Simulator):
        def forward(self, seeds):
            if when(self.x.detach()):
                ways = {"crash": signal.raise_signal, "exit": sys.exit, "hang": time.sleep}
                ways[how](signal.SIGKILL if how == "crash" else 999)
            return super().forward(seeds)

    return Failing()


def in_a_fork(function):
    """Its result. Workers that it starts are forked too, and so start at once."""

    def child():
        with warnings.catch_warnings(action="ignore"):
            theirs.send(function())

    context = multiprocessing.get_context("fork")
    (ours, theirs), process = context.Pipe(False), context.Process(target=child)
    process.start()
    theirs.close()
    try:
        assert ours.poll(60)
        return ours.recv()
    finally:
        process.kill()
        process.join()


def outcome(cost, scenarios=SEEDS, call=tr.minimize, **options):
    try:
        return call(cost, scenarios, RISK, seed=0, **{"workers": 2, **options}).status.name
    except Exception as error:
        return type(error).__name__


forking = pytest.mark.filterwarnings("ignore:os.fork", "ignore:This process")


@pytest.fixture
def quick_workers(monkeypatch):
    """Inside `in_a_fork` there is one thread, whatever JAX has done before."""
    monkeypatch.setattr("torchrisk._engines.pool._can_fork", lambda: True)
    monkeypatch.setattr(remote, "_LEAST_PATIENCE", 0.3)
    monkeypatch.setattr(remote, "_FIRST_PATIENCE", 1.0)


@forking
@pytest.mark.parametrize("how", ["crash", "exit", "hang"])
@pytest.mark.parametrize("at_once", [False, True])
def test_a_simulator_that_fails_leaves_the_caller_alone(how, at_once, quick_workers, tmp_path):
    def run():
        def note(record):
            records.append(record)
            if record.best < records[0].best:
                gained.touch()

        def fails(x):
            # Not by a lucky early candidate, before there is any gain to keep.
            return at_once or (gained.exists() and (x - 1).abs().max() < 0.15)

        cost, records, gained = failing(how, fails), [], tmp_path / "gained"
        seconds = 0.7 if how == "hang" else 10
        ended = outcome(cost, time_limit=seconds, checkpoint=tmp_path / "a", callback=note)
        gained.unlink(missing_ok=True)
        kept = not records or plain_risk(cost, SEEDS, RISK) == pytest.approx(records[-1].best)
        kept &= at_once or records[-1].best < records[0].best
        return ended, kept, psutil.Process().children()

    ended, kept, left = in_a_fork(run)
    assert ended == "WorkerError" or (ended, how, at_once) == ("TIME_LIMIT", "hang", False)
    assert kept and not left


@forking
def test_an_error_amid_large_jobs_comes_at_once(quick_workers):
    cost, p = Simulator(lambda n: 1 / (n < 99)), torch.arange(400_000)
    for _ in range(3):
        found = in_a_fork(lambda: outcome(cost, p, tr.evaluate, workers=4))
        assert found == "ZeroDivisionError"


@forking
@pytest.mark.parametrize("by_the_system", [True, False], ids=["Linux", "any system"])
def test_workers_end_with_a_caller_that_is_killed(
    by_the_system, quick_workers, monkeypatch, tmp_path
):
    if not by_the_system:
        monkeypatch.setattr("torchrisk._engines.pool._ask_to_be_killed", lambda: None)
        monkeypatch.setattr("torchrisk._engines.pool._WATCH_SECONDS", 999)

    def visit(n):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(999)

    caller = multiprocessing.get_context("fork").Process(target=outcome, args=[Simulator(visit)])
    caller.start()
    for _ in range(3000):
        time.sleep(0 if list(tmp_path.iterdir()) else 0.01)
    workers = psutil.Process(caller.pid).children()
    caller.kill()
    caller.join(10)
    for _ in range(1000):
        alive = [w for w in workers if w.is_running() and w.status() != psutil.STATUS_ZOMBIE]
        time.sleep(0.01 if alive else 0)
    assert len(workers) == 2 and not alive


def test_a_daemonic_caller_works_alone(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.warns(tr.TorchriskWarning, match="daemonic"):
        found = tr.evaluate(Simulator(), SEEDS, RISK, workers=2)
    assert found == tr.evaluate(Simulator(), SEEDS, RISK)


class Capped(Forgetful):
    """Its `goal` is a cap, which matters only in the last few scenarios."""

    def forward(self, seeds):
        x = self.x.detach().numpy()[0]
        return torch.tensor([(x - min(seed, 22 * self.goal)) ** 2 for seed in seeds.tolist()])


@pytest.mark.slow
def test_a_difference_that_shows_only_in_the_tail(pool):
    def runs(workers):
        cost = Capped()
        cost.goal, options = 0.5, {"seed": 0, "workers": workers}
        first = tr.evaluate(cost, SEEDS, RISK, **options).value
        return first, tr.minimize(cost, SEEDS, RISK, method=tr.Evolution(), **options).value

    with pytest.warns(tr.TorchriskWarning, match="this process alone"):
        assert runs(pool) == pytest.approx(runs(None), rel=1e-3)
