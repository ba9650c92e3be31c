import dataclasses
import multiprocessing
import os
import signal
import stat
import time

import numpy as np
import pytest
import torch

import torchrisk as tr

from ..helpers import (
    NOTHING,
    Cost,
    certain,
    checked_distributions,
    events,
    output,
    python,
    stop_after,
)
from ..released.cases import HULL, PARTS, Ripples, grid
from .resumable import METHODS, Wavy, run, scenarios


def same(a, b):
    curves = [[(r.stage, r.best, r.evaluations) for r in result.history] for result in (a, b)]
    return (
        torch.equal(a.parameters["x"], b.parameters["x"])
        and curves[0] == curves[1]
        and a.status is b.status
    )


@pytest.mark.slow
def test_killed_processes_resume_bit_for_bit(tmp_path):
    jobs = [f"{name}:{when}" for when in (5, 15, -2, 17, 14) for name in METHODS]
    jobs += ["default:40", "default:45"]
    printed = output(python("-m", "tests.observers.resumable", tmp_path, *jobs))
    assert all(f"{job} {-signal.SIGKILL}" in printed for job in jobs), printed
    for name in METHODS:
        assert len(torch.load(tmp_path / f"{name}.pt", weights_only=True)["history"]["best"]) > 2
        resumed = run(name, checkpoint=tmp_path / f"{name}.pt", log_dir=tmp_path / name)
        assert same(resumed, run(name))
        curve = events(tmp_path / name).Scalars("risk/best")
        assert [event.step for event in curve] == list(range(len(resumed.history)))
        assert not list((tmp_path / name).glob("run-*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"risk": tr.VaR(0.8), "validation": scenarios(50) + 0.2},
        {"scenarios": scenarios(40_000), "weights": torch.arange(40_000) % 7},
    ],
    ids=["plain", "validated", "large"],
)
def test_stopping_every_few_steps_changes_nothing(name, options, tmp_path):
    for steps in range(0, 61, 4):
        resumed = run(name, checkpoint=tmp_path / "run.pt", callback=stop_after(steps), **options)
    assert same(resumed, run(name, callback=stop_after(60), **options))


def test_a_finished_run_returns_its_result_and_keeps_its_drawn_seed(tmp_path):
    options = {
        "scenarios": lambda n: torch.randn(n, 3),
        "seed": None,
        "checkpoint": tmp_path / "new" / "run.pt",
    }
    first, calls = run("descent", **options), []
    stored, cost = options["checkpoint"].read_bytes(), Wavy(lambda: calls.append(1))
    again = run("descent", cost, **options)
    assert same(first, again) and torch.equal(cost.x, first.parameters["x"])
    # Setting up, the best point, the fingerprint's six points, the fresh draws, and inflated ones.
    assert len(calls) == 3 + 1 + 6 + 1 + 1 and options["checkpoint"].read_bytes() == stored


def test_a_run_that_timed_out_goes_on_when_given_more(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("time.perf_counter", lambda: float(len(calls)))
    for limit in (12, 12, 40):
        result = run(
            "hull", Wavy(lambda: calls.append(1)), checkpoint=tmp_path / "a", time_limit=limit
        )
        assert result.status is tr.Status.TIME_LIMIT
    assert same(run("hull", checkpoint=tmp_path / "a"), run("hull"))


class Shifted(Wavy):
    def forward(self, p):
        return super().forward(p) + 1


@pytest.mark.parametrize(
    "change",
    [
        {"scenarios": scenarios() + 1e-3},
        {"weights": torch.arange(120)},
        {"validation": scenarios()},
        {"risk": tr.CVaR(0.9)},
        {"bounds": (-3, 4)},
        {"seed": 1},
        {"method": tr.Descent(41)},
        {"cost": Wavy().double()},
        {"cost": Shifted()},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problems_file_is_refused(change, tmp_path):
    run("descent", checkpoint=tmp_path / "a", callback=stop_after(2))
    stored, cost = (tmp_path / "a").read_bytes(), change.get("cost", Wavy())
    with pytest.raises(tr.CheckpointError, match=f"another problem: {next(iter(change))}"):
        run("descent", checkpoint=tmp_path / "a", **{"cost": cost, **change})
    assert (tmp_path / "a").read_bytes() == stored and cost.x.tolist() == [2, -1, 1.5]


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"torchrisk checkpoint") + 60] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save(Wavy().state_dict(), path), "not a torchrisk"),
        (lambda path: torch.save(torch.nn.Linear(1, 1), path), "not a torchrisk"),
        (lambda path: torch.save({**torch.load(path), "version": 3}, path), "version 3.*Upgrade"),
    ],
)
def test_an_unusable_file_is_refused(spoil, words, tmp_path):
    run("descent", checkpoint=tmp_path / "a", callback=stop_after(2))
    spoil(tmp_path / "a")
    stored = (tmp_path / "a").read_bytes()
    with pytest.raises(tr.CheckpointError, match=words):
        run("descent", checkpoint=tmp_path / "a")
    assert (tmp_path / "a").read_bytes() == stored


def test_a_full_disk_keeps_the_last_file_and_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    run("descent", checkpoint=tmp_path / "a", callback=stop_after(2))
    stored = (tmp_path / "a").read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(tr.TorchriskWarning, match="No space") as caught:
        result = run("descent", checkpoint=tmp_path / "a")
    assert same(result, run("descent")) and len(caught) == 1
    assert {f.name: f.read_bytes() for f in tmp_path.iterdir()} == {"a": stored, "a.lock": b""}


def test_a_change_in_the_tail_alone_is_another_problem(tmp_path):
    class Spiked(Wavy):
        def forward(self, p):
            return super().forward(p) + 1000 * (torch.arange(len(p)) == 0)

    run("descent", checkpoint=tmp_path / "a")
    with pytest.raises(tr.CheckpointError, match="other values"):
        run("descent", Spiked(), checkpoint=tmp_path / "a")


@pytest.mark.parametrize("method", [None, tr.Descent()])
@pytest.mark.parametrize("stop", [None, stop_after(6)], ids=["finished", "stopped"])
@pytest.mark.parametrize("others", [0, 7])
def test_a_changed_penalty_that_is_zero_at_the_best_point(method, stop, others, tmp_path):
    def solve(cap):
        def function(x):
            return (x - 5).square().sum() + 100 * (x[-1] - cap).relu()

        cost = certain(torch.zeros(others + 1), function)
        options = {"method": method, "seed": 0, "checkpoint": tmp_path / "a", "callback": stop}
        return tr.minimize(cost, NOTHING, tr.Expectation(), **options)

    assert solve(1).value < 25 * (others + 1)
    with pytest.raises(tr.CheckpointError, match="other values"):
        solve(4)
    solve(1)


@pytest.mark.parametrize(
    ("start", "term", "options"),
    [
        ([0, 0], lambda x, p, cap: 100 * (x.sum() - cap).relu(), {}),
        ([0, 0, 0], lambda x, p, cap: 100 * (x[1] - x[2] + cap).relu(), {}),
        ([0], lambda x, p, cap: 2e5 + 100 * (x - cap).relu(), {}),
        ([0], lambda x, p, cap: 0 * (cap - x).sqrt(), {}),
        (
            [0],
            lambda x, p, cap: 100 * (x - cap).relu() + 0 * (79 - p).sqrt(),
            {"risk": tr.VaR(0.5)},
        ),
        ([0], lambda x, p, cap: 100 * (x - cap).relu() + 1e6 * (p >= 80), {"risk": tr.VaR(0.5)}),
        (
            [0],
            lambda x, p, cap: 1e4 * (x - cap).relu() * (p == 0),
            {"weights": torch.arange(100) < 5},
        ),
    ],
)
def test_other_changes_that_the_best_point_does_not_show(start, term, options, tmp_path):
    def solve(cap):
        cost = Cost(start, lambda x, p: (x - 5).square().sum() + term(x, p, cap) + 0 * p)
        given = {"risk": tr.Expectation(), "method": tr.Descent(), "seed": 0, **options}
        return tr.minimize(cost, torch.arange(100.0), checkpoint=tmp_path / "a", **given)

    assert solve(2).value == solve(2).value
    with pytest.raises(tr.CheckpointError, match="other values"):
        solve(3)


@pytest.mark.parametrize("limit", range(6, 20, 3))
def test_a_checkpoint_does_not_make_a_run_late(limit, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("time.perf_counter", lambda: float(len(calls)))
    run("evolution", Wavy(lambda: calls.append(1)), checkpoint=tmp_path / "a", time_limit=limit)
    assert len(calls) <= limit + 1


@checked_distributions
def test_a_cost_that_refuses_some_points_can_still_be_stored(tmp_path):
    def function(x, p):
        return -torch.distributions.Normal(0.0, x[0], validate_args=True).log_prob(p)

    options = {"method": tr.Descent(1), "checkpoint": tmp_path / "a", "seed": 0}
    p = torch.linspace(-0.9, 0.9, 9)
    first = tr.minimize(Cost([0.5], function), p, tr.Expectation(), **options)
    assert torch.load(tmp_path / "a")["fingerprint"]["costs"].isnan().any()
    assert tr.minimize(Cost([0.5], function), p, tr.Expectation(), **options).value == first.value


@pytest.mark.parametrize("seed", range(8))
def test_rounding_in_a_chaotic_cost_is_not_another_problem(seed, tmp_path):
    def solve(step):
        def function(x, p):
            state = p
            for _ in range(60):
                state = step(3.9 + 0.1 * x.tanh(), state)
            return state

        options = {
            "method": tr.Evolution(4, max_generations=2),
            "checkpoint": tmp_path / "a",
            "seed": seed,
        }
        return tr.minimize(
            Cost([0.9], function), torch.linspace(0.1, 0.9, 9), tr.CVaR(0.5), **options
        )

    assert solve(lambda r, s: r * s * (1 - s)).value == solve(lambda r, s: r * (s - s * s)).value


@dataclasses.dataclass(frozen=True)
class LaterDescent(tr.Descent):
    gained: int = 3


NOMINAL = {"a": [0.5], "b": [0, 1]}


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"method": tr.Descent(np.int64(50))}, {"method": tr.Descent(50)}),
        ({"method": tr.Descent(50)}, {"method": LaterDescent(50)}),
        ({"scenarios": PARTS}, {"scenarios": dict(reversed(PARTS.items()))}),
        ({"scenarios": PARTS, "method": tr.HullSearch(**HULL, nominal=NOMINAL)}, {}),
        (
            {"scenarios": PARTS, "method": tr.HullSearch(**HULL, nominal=NOMINAL)},
            {"scenarios": dict(reversed(PARTS.items()))},
        ),
        (
            {
                "scenarios": tuple(PARTS.values()),
                "method": tr.HullSearch(**HULL, nominal=tuple(NOMINAL.values())),
            },
            {},
        ),
    ],
)
def test_the_same_problem_in_other_words_resumes(first, then, tmp_path):
    run("descent", Ripples(), checkpoint=tmp_path / "a", callback=stop_after(2), **first)
    resumed = run("descent", Ripples(), checkpoint=tmp_path / "a", **{**first, **then})
    assert same(resumed, run("descent", Ripples(), **first))


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"method": tr.Descent(50)}, {"method": LaterDescent(50, gained=4)}),
        ({"method": [tr.Descent()]}, {"method": [tr.Descent(), tr.Descent()]}),
        (
            {"scenarios": {"a": grid(9), "b": grid(9)[:, :0], "c": grid(9), "d": -grid(9)}},
            {"scenarios": {"a": grid(9), "b": grid(9)[:, :0], "d": grid(9), "c": -grid(9)}},
        ),
        (
            {"method": tr.HullSearch(nominal=[0, 0, 0])},
            {"method": tr.HullSearch(nominal=[0, 0, 1])},
        ),
    ],
)
def test_another_problem_in_like_words_is_refused(first, then, tmp_path):
    run("descent", Ripples(), checkpoint=tmp_path / "a", callback=stop_after(2), **first)
    with pytest.raises(tr.CheckpointError, match=f"another problem: {next(iter(then))}"):
        run("descent", Ripples(), checkpoint=tmp_path / "a", **then)


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}])
def test_pytorchs_own_settings_change_nothing(setting, tmp_path):
    config = pytest.importorskip("torch.utils.serialization").config

    with config.patch(setting):
        run("descent", checkpoint=tmp_path / "a", callback=stop_after(2))
        assert same(run("descent", checkpoint=tmp_path / "a"), run("descent"))
        assert torch.load(tmp_path / "a")["finished"]
        flip_a_bit(tmp_path / "a")
        with pytest.raises(tr.CheckpointError, match="damaged"):
            run("descent", checkpoint=tmp_path / "a")


def tables(value):
    """Every dict inside a stored value."""
    if isinstance(value, dict):
        yield value
    for part in value.values() if isinstance(value, dict) else value:
        if isinstance(part, dict | list):
            yield from tables(part)


@pytest.mark.slow
def test_any_missing_field_or_unknown_class_is_refused_at_once(tmp_path):
    path, options = tmp_path / "a", {"validation": scenarios(9)}
    run("default", checkpoint=path, callback=stop_after(30), **options)
    stored, harmless = torch.load(path), set()
    wanted = run("default", callback=stop_after(33), **options)
    for table in list(tables(stored)):
        for key, value in list(table.items()):
            table.pop(key) if key != "class" else table.update({key: "Unknown"})
            torch.save(stored, path)
            table[key], steps = value, []
            try:
                result = run(
                    "default",
                    checkpoint=path,
                    callback=lambda r, steps=steps: steps.append(r) or r.step >= 33,
                    **options,
                )
            except tr.CheckpointError:
                assert not steps
            else:
                assert same(result, wanted), key
                harmless.add(key)
    # What an engine finds out again, keys that older files lack, and settings with a default.
    settings = {f.name for stage in (tr.Descent, tr.Evolution) for f in dataclasses.fields(stage)}
    assert harmless <= {
        "verified",
        "looped",
        "by_columns",
        *("normalization", "advice", "taken", "credit", "shape"),
        *("legs", "share", "anew", "if_stalled", "training", "trained", "held", "start"),
        *("narrowed", "patient"),
        *settings,
    }


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_the_files_mode_is_kept_and_its_folder_synced(mode, tmp_path, monkeypatch):
    run("descent", checkpoint=tmp_path / "a", callback=stop_after(2))
    (tmp_path / "a").chmod(mode)
    synced = []
    monkeypatch.setattr("os.fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    run("descent", checkpoint=tmp_path / "a")
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == mode == stat.S_IMODE(synced[0].st_mode)
    assert os.path.samestat(synced[-1], tmp_path.stat())


@pytest.mark.parametrize("name", METHODS)
def test_under_another_layout_the_run_goes_on_from_the_stable_part(name, tmp_path):
    path, options = tmp_path / "a", {"validation": scenarios(50) + 0.2}
    before = run(name, checkpoint=path, callback=stop_after(7), **options)
    torch.save({**torch.load(path), "working": {"layout": -1, "state": "anything"}}, path)
    middle = run(name, checkpoint=path, callback=stop_after(9), **options)
    after, unbroken = run(name, checkpoint=path, **options), run(name, **options)

    assert after.history[:8] == before.history and after.history[:10] == middle.history
    assert (
        after.history[8].evaluations > before.evaluations
        and after.seconds > before.history[-1].seconds
    )
    assert after.validation.value <= before.validation.value
    # A restarted HullSearch draws other blends, and those decide its answer.
    assert after.history[-1].best <= (1.2 if name == "hull" else 1.05) * unbroken.history[-1].best
    assert after.message.count("another version") == 1 and "another version" in middle.message
    assert after.status is not tr.Status.STOPPED and "another version" not in unbroken.message
    if name == "evolution":
        assert len(after.history) == len(unbroken.history)  # Its generations still count.


@pytest.mark.filterwarnings("ignore:os.fork", "ignore:This process")
def test_a_second_live_run_is_refused_and_a_killed_one_leaves_no_lock(tmp_path):
    def second(record):
        with pytest.raises(tr.CheckpointError, match="in use by another run"):
            run("descent", checkpoint=tmp_path / "link")
        return True

    def wait(record):
        theirs.send(None)
        time.sleep(99)

    path, context = tmp_path / "a", multiprocessing.get_context("fork")
    (tmp_path / "link").symlink_to(path)
    assert run("descent", checkpoint=path, callback=second).status is tr.Status.STOPPED
    ours, theirs = context.Pipe()
    other = context.Process(
        target=run, args=["descent"], kwargs={"checkpoint": path, "callback": wait}
    )
    other.start()
    try:
        assert ours.poll(60) and second(None)
    finally:
        other.kill()
        other.join()
    assert same(run("descent", checkpoint=path), run("descent"))
    assert {file.name for file in tmp_path.iterdir()} == {"a", "a.lock", "link"}
