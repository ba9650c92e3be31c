import itertools
import math

import pytest
import torch
from tensorboard.plugins.hparams import metadata

import torchrisk as tr

from ..helpers import SHORT, Cost, distance, events


def test_a_run_reads_back(tmp_path):
    cost, p, risk = distance(), torch.randn(200, 2), tr.CVaR(0.9)
    result = tr.minimize(
        cost,
        p,
        risk,
        method=list(SHORT.values()),
        validation=torch.randn(99, 2),
        log_dir=tmp_path,
        seed=0,
    )
    run, costs = events(tmp_path), cost(p).detach()

    def curve(tag):
        return [event.value for event in run.Scalars(tag)]

    assert curve("risk/best") == pytest.approx([record.best for record in result.history])
    assert curve("risk/validation") == pytest.approx(
        [record.validation for record in result.history]
    )
    assert curve("tail/cvar")[-1] == pytest.approx(result.history[-1].best)
    assert (
        curve("tail/mean")[-1]
        < curve("tail/var")[-1]
        < curve("tail/cvar")[-1]
        < curve("tail/worst")[-1]
    )
    gains = [curve(f"stage_gain/{stage}")[-1] for stage in ("HullSearch", "Descent", "Evolution")]
    best = [record.best for record in result.history]
    assert sum(gains) == pytest.approx(sum(1 - b / a for a, b in itertools.pairwise(best)))
    assert all(
        any(curve(f"step/{name}")) for name in ("step_size", "acceleration", "projected_gradient")
    )
    histogram = run.Histograms("tail/scenario_costs")[-1].histogram_value
    assert histogram.num == sum(histogram.bucket) == len(costs)
    assert run.Histograms("step/candidate_risks_log10")
    stored = run.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(stored).hparams
    assert settings["risk"].string_value == "CVaR(alpha=0.9)"
    assert settings["status"].string_value == result.status.name
    assert curve("totals/value") == pytest.approx([result.value])


def test_two_runs_never_mix(tmp_path):
    results = [
        tr.minimize(distance(), torch.randn(9, 2), tr.CVaR(), method=method, log_dir=tmp_path)
        for method in SHORT.values()
    ]
    assert [r.log_dir for r in results] == [
        str(tmp_path / name) for name in ("", "run-2", "run-3", "run-4")
    ]
    for result in results:
        steps = [event.step for event in events(result.log_dir).Scalars("risk/best")]
        assert steps == list(range(len(result.history)))


def test_values_that_are_not_finite_or_huge(tmp_path):
    cost = Cost([-0.1], lambda x, p: 1e200 * (x - p).sqrt(), torch.float64)
    result = tr.minimize(cost, [-1.0, 0.0], tr.Expectation(), log_dir=tmp_path, seed=0)
    run = events(tmp_path)
    assert result.history[0].best == math.inf and run.Scalars("tail/not_finite")[0].value == 1
    assert all(math.isfinite(e.value) for tag in run.Tags()["scalars"] for e in run.Scalars(tag))


def test_a_full_disk_ends_the_logging_and_not_the_run(tmp_path, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("torch.utils.tensorboard.writer.FileWriter.add_summary", full)
    with pytest.warns(tr.TorchriskWarning, match="without TensorBoard"):
        result = tr.minimize(distance(), torch.ones(3, 2), tr.CVaR(), log_dir=tmp_path, seed=0)
    assert result.value < 1e-9
