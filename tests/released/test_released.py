"""What a release stored still opens."""

import functools
import pickle
import shutil
import sys
from types import SimpleNamespace

import pytest
import torch

import torchrisk as tr
from torchrisk import _storage, control
from torchrisk.control import _pickling

from ..helpers import OLDEST, ROOT, output, plain_risk, python
from ..observers import resumable
from . import cases, trainings

FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = [FIXTURES / commit for commit in ("1285254", "762d163", "df65e5b")]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


@functools.cache
def unbroken_run(name, seed):
    return cases.run(name, seed=seed)


@pytest.mark.parametrize("same_layout", [True, False], ids=["this layout", "a later one"])
@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES
        for name in cases.RUNS
        if (release / f"{name}.pt").exists()
    ],
)
def test_a_run_resumes_to_its_end(release, name, same_layout, tmp_path, monkeypatch):
    if not same_layout:
        monkeypatch.setattr(_storage, "LAYOUT", _storage.LAYOUT + 1)
    path, cost = shutil.copy(release / f"{name}.pt", tmp_path), cases.cost_of(name)
    stored, options = torch.load(path, weights_only=True), cases.RUNS[name][0]
    if stored["version"] == 1:
        # That release's default search has been replaced, so its runs go on from their points.
        restarts = options.get("method") is None or not same_layout
    else:
        restarts = stored["working"]["layout"] != _storage.LAYOUT
    result = cases.run(name, cost, checkpoint=path)

    for field, column in stored["history"].items():
        assert [getattr(record, field) for record in result.history[: len(column)]] == column
    assert result.status is not tr.Status.STOPPED and result.seconds >= stored["seconds"]
    assert torch.equal(cost.x, result.parameters["x"])
    unseen = "validation" in options or "n_scenarios" in options or "certified" in name
    assert (result.validation is not None) == unseen
    assert all(limit.holds for limit in result.limits)
    # More scenarios, or the way into the limits, can raise it.
    if "limits" not in options and options.get("n_scenarios") != "auto":
        assert result.history[-1].best <= stored["history"]["best"][-1]
    # Not bit for bit, since the files may be from another machine. A restarted HullSearch draws
    # other blends, and those decide its answer.
    if not stored["finished"] and (same_layout or result.history[-1].stage != "HullSearch"):
        unbroken = unbroken_run(name, stored["problem"]["seed"])
        # The release took the first steps by other rules, and few of these runs converge. Under a
        # limit on a VaR, rounding can lead to another local minimum.
        assert result.history[-1].best <= unbroken.history[-1].best * (
            1.01 if same_layout and "limits" not in options else 1.05
        )
    running = not stored["finished"] and name != "start"
    assert ("another version" in result.message) == (running and restarts)
    if stored["finished"]:
        assert result.value == stored["value"] and len(result.history) == len(column)
        assert torch.equal(result.parameters["x"], stored["parameters"]["x"])
    assert cases.run(name, checkpoint=path).history == result.history


@pytest.mark.parametrize("name", trainings.RUNS)
@pytest.mark.parametrize("release", RELEASES[2:], ids=lambda folder: folder.name)
def test_a_training_resumes_to_its_end(release, name, tmp_path):
    if OLDEST and name.startswith("policy"):
        pytest.skip("PyTorch 2.6's randint draws other seeds than those that the file was made on")
    path, cost = shutil.copy(release / f"{name}.pt", tmp_path), trainings.RUNS[name][0]()
    stored = torch.load(path, weights_only=True)
    result = trainings.run(name, cost, checkpoint=path)

    for field, column in stored["history"].items():
        assert [getattr(record, field) for record in result.history[: len(column)]] == column
    assert stored["finished"] == (trainings.RUNS[name][2] is None)
    assert result.status is not tr.Status.STOPPED and all(each.holds for each in result.limits)
    torch.testing.assert_close(dict(cost.named_parameters()), result.parameters)
    if stored["finished"]:
        assert result.value == stored["value"] and len(result.history) == len(column)
        torch.testing.assert_close(result.parameters, stored["parameters"], rtol=0, atol=0)
    else:
        first = result.history[0].best
        assert len(result.history) > len(column) and result.value < first - abs(first) / 5


@pytest.mark.parametrize("release", RELEASES[2:], ids=lambda folder: folder.name)
def test_pickled_episodes_work_like_new_ones(release):
    old, new = pickle.loads((release / "trained.pickle").read_bytes()), trainings.tracking()
    torch.testing.assert_close(old["episodes"](torch.arange(5)), new(torch.arange(5)))
    torch.testing.assert_close(old["episode"].rewards, new.trajectory(torch.arange(1))[0].rewards)
    registered = control.Episodes(trainings.network(3), "Pendulum-v1")
    torch.testing.assert_close(old["registered"](torch.arange(2)), registered(torch.arange(2)))
    assert old["stages"] == [tr.StochasticDescent(7, 16, False), tr.PolicyGradient(3, 8)]
    assert list(map(repr, old["limits"])) == list(
        map(repr, [*trainings.RARE["limits"], *trainings.PUSH])
    )
    options = {"method": old["stages"][1], "limits": old["limits"][1:]}
    trained = [trainings.run("policy", each, **options) for each in (old["episodes"], new)]
    assert trained[0].value == trained[1].value
    assert old["result"].limits[0].holds and old["result"].limits[0].estimate.high <= 1


@pytest.mark.parametrize("name", ["default", "hull"])
def test_the_first_version_1_files(name, tmp_path):
    path, cost = shutil.copy(FIXTURES / f"{name}-v1.pt", tmp_path), resumable.Wavy()
    stored = torch.load(path, weights_only=True)
    assert stored["version"] == 1 and not stored["finished"]
    result = resumable.run(name, cost, checkpoint=path)
    before = stored["history"]["best"]
    assert [record.best for record in result.history[: len(before)]] == before
    assert len(result.history) > len(before) and result.value <= stored["value"]
    assert result.value == pytest.approx(plain_risk(cost, resumable.scenarios(), tr.CVaR(0.8)))


@every_release
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("descent", {"method": tr.Descent(40)}),
        ("nominal-dict", {"scenarios": dict(reversed(cases.PARTS.items()))}),
    ],
)
def test_the_same_problem_in_other_words(release, name, change, tmp_path):
    path = shutil.copy(release / f"{name}.pt", tmp_path)
    assert (
        cases.run(name, checkpoint=path, **change).value
        < torch.load(release / f"{name}.pt")["value"]
    )


@every_release
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("descent", {"method": tr.Descent(41)}),
        ("descent", {"method": None}),
        ("descent", {"scenarios": cases.grid(121)}),
        ("descent", {"risk": tr.CVaR(0.7)}),
        ("descent", {"cost": cases.Ripples().double()}),
        ("second-stage", {"method": tr.HullSearch(**cases.HULL)}),
        ("validation", {"validation": cases.grid(50)}),
        ("own-risk", {"risk": cases.MeanPlusSpread(0.6)}),
        ("nominal-dict", {"method": tr.HullSearch(**cases.HULL, nominal={"a": [0], "b": [0, 1]})}),
    ],
)
def test_another_problem(release, name, change, tmp_path):
    with pytest.raises(tr.CheckpointError, match=f"another problem: {next(iter(change))}"):
        cases.run(name, checkpoint=shutil.copy(release / f"{name}.pt", tmp_path), **change)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda search: search["run"].update({"class": "Unknown"}),
        lambda search: search["run"]["fields"]["focus"].update({"class": "Unknown"}),
        lambda search: search["run"]["fields"].pop("rescues"),
        lambda search: search.pop("random"),
    ],
)
def test_an_altered_version_1_file(spoil, tmp_path):
    stored = torch.load(FIXTURES / "1285254" / "descent.pt")
    spoil(stored["search"])
    torch.save(stored, tmp_path / "a")
    with pytest.raises(tr.CheckpointError, match="altered"):
        cases.run("descent", checkpoint=tmp_path / "a", callback=lambda record: 1 / 0)


def test_a_version_1_file_without_checksums(tmp_path):
    config = pytest.importorskip("torch.utils.serialization").config

    with config.patch({"save.compute_crc32": False}):
        torch.save(torch.load(FIXTURES / "1285254" / "descent.pt"), tmp_path / "a")
    assert len(cases.run("descent", checkpoint=tmp_path / "a").history) > 2


@every_release
@pytest.mark.parametrize("name", ["objects.pt", "objects.pickle"])
def test_pickled_objects_work_like_new_ones(release, name):
    with open(release / name, "rb") as file:
        old = torch.load(file, weights_only=False) if name.endswith("pt") else pickle.load(file)
    new, costs = cases.objects(), cases.grid(20)[:, 0]
    assert old["stages"] == new["stages"] and repr(old["error"]) == repr(new["error"])
    for a, b in zip(old["risks"], new["risks"], strict=True):
        assert type(a) is type(b) and a(costs) == b(costs)
    result = old["result"]
    assert (
        type(result) is tr.Result and result.status is tr.Status.STOPPED and "value" in repr(result)
    )
    assert result.validation.value == min(record.validation for record in result.history)
    assert torch.allclose(old["rollout"](cases.grid(4)), old["trajectory"].costs)
    trained = [
        tr.minimize(each["rollout"], cases.grid(9), each["risks"][2], method=each["stages"], seed=0)
        for each in (old, new)
    ]
    assert trained[0].value == trained[1].value
    for state in ([1.0, 0.0], [0.9, -0.1]):
        assert old["mpc"].step(state) == new["mpc"].step(state)
        assert torch.equal(*(each["estimator"].step(state[:1], [0.0]) for each in (old, new)))


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
def test_controllers_in_service_go_on(release):
    old, new = pickle.loads((release / "in-service.pickle").read_bytes()), cases.in_service()
    if sys.version_info[:2] != (3, 11):  # The last has a lambda, in that version's bytecode.
        del old["controllers"][-1], new["controllers"][-1]
    assert torch.allclose(old["estimator"].states, new["estimator"].states, atol=1e-3)
    for state in ([0.7, -0.1], [0.6, -0.1]):
        for a, b in zip(old["controllers"], new["controllers"], strict=True):
            assert a.step(state).item() == pytest.approx(b.step(state).item(), abs=0.02)
        estimates = (each["estimator"].step(state[:1], [0.0]) for each in (old, new))
        assert torch.allclose(*estimates, atol=1e-3)
    torch.testing.assert_close(*(each["rollout"](cases.grid(4)) for each in (old, new)))
    limit = old["result"].limits[0]
    assert limit.holds and limit.estimate.high <= limit.limit.at_most == -0.5
    assert repr(old["estimate"]) == repr(new["estimate"])


def test_a_lambda_from_another_python_is_refused(monkeypatch):
    mpc = control.StochasticMPC(lambda x, u, p: x, cases.stage_cost, [[0.0]], tr.CVaR(), horizon=2)
    with monkeypatch.context() as then:
        then.setattr(_pickling, "sys", SimpleNamespace(version_info=(3, 0)))
        pickled = pickle.dumps(mpc)
    with pytest.raises(tr.InputError, match=r"from Python 3\.0"):
        pickle.loads(pickled)


@pytest.mark.slow
def test_a_pickle_may_be_what_first_imports_torchrisk():
    code = "import pickle; print(pickle.loads(b'ctorchrisk._stages.descent\\nDescent\\n.')(7))"
    assert "Descent(max_iterations=7" in output(python("-c", code))


def test_an_allowed_class_loads_under_its_old_name(tmp_path, monkeypatch):
    with monkeypatch.context() as then:
        then.setattr(tr.Descent, "__module__", "torchrisk._stages.descent")
        torch.save(tr.Descent(7), tmp_path / "a")
    with torch.serialization.safe_globals([tr.Descent]):
        assert torch.load(tmp_path / "a", weights_only=True) == tr.Descent(7)


@every_release
def test_the_optimiser_goes_on(release):
    wanted = cases.descend(cases.rosenbrock_optimiser(), 9)
    stored, resumed = torch.load(release / "optimiser-state.pt"), cases.rosenbrock_optimiser()
    resumed.param_groups[0]["params"][0].data = stored["x"]
    resumed.load_state_dict(stored["state"])
    whole = torch.load(release / "optimiser.pt", weights_only=False)
    for optimiser in (resumed, whole):
        assert torch.allclose(cases.descend(optimiser, 4), wanted, rtol=1e-9)
