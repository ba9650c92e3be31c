import shutil
import signal

import pytest
import torch

import torchrisk as tr

from ..helpers import ROOT, events, output, plain_risk, python, stop_after
from .resumable import METHODS, Wavy, run, scenarios


def same(a, b):
    curves = [[(r.stage, r.best, r.evaluations) for r in result.history] for result in (a, b)]
    return (
        torch.equal(a.parameters["x"], b.parameters["x"])
        and curves[0] == curves[1]
        and a.status is b.status
    )


def test_killed_processes_resume_bit_for_bit(tmp_path):
    jobs = [f"{name}:{when}" for when in (5, 9, -2, 11, 8) for name in METHODS]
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
    assert len(calls) == 2 and options["checkpoint"].read_bytes() == stored


def test_a_run_that_timed_out_goes_on_when_given_more(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("torchrisk._clock.time.perf_counter", lambda: float(len(calls)))
    for limit in (12, 12, 30):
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
        (lambda path: torch.save({**torch.load(path), "version": 2}, path), "version 2.*Upgrade"),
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
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [stored]


@pytest.mark.parametrize("name", ["default", "hull"])
def test_version_1_files_open(name, tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"{name}-v1.pt", tmp_path)
    stored, cost = torch.load(path, weights_only=True), Wavy()
    assert stored["version"] == 1 and not stored["finished"]
    result = run(name, cost, checkpoint=path)
    before = stored["history"]["best"]
    assert [record.best for record in result.history[: len(before)]] == before
    assert len(result.history) > len(before) and result.value <= stored["value"]
    assert result.value == pytest.approx(plain_risk(cost, scenarios(), tr.CVaR(0.8)))


def test_a_change_in_the_tail_alone_is_another_problem(tmp_path):
    class Spiked(Wavy):
        def forward(self, p):
            return super().forward(p) + 1000 * (torch.arange(len(p)) == 0)

    run("descent", checkpoint=tmp_path / "a")
    with pytest.raises(tr.CheckpointError, match="other values"):
        run("descent", Spiked(), checkpoint=tmp_path / "a")
