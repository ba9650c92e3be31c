import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from scripts.benchmarks.limited import Loading, loading

from ..helpers import Cost, stop_after

RARE = tr.VaR(1 - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [RARE, tr.CVaR(1 - 1e-6)])
def test_near_the_known_optimum_and_true(risk):
    result = loading(Loading.draw, risk, 0.95, seed=0)
    (limit,), true = result.limits, Loading.true_risk(result.parameters["x"], risk)
    assert limit.holds and limit.limit.risk is risk and "approximate" in result.message
    assert true <= 1 and result.value == pytest.approx(Loading.optimum(risk), rel=0.03)
    assert limit.estimate.high <= 1 and limit.estimate.value == pytest.approx(true, rel=0.02)


def test_two_sides_in_many_dimensions_beside_a_common_limit_on_the_same_output():
    def outputs(x, z):
        return {"cost": -x[0].expand(len(z)), "miss": (x[1] + x[0] * z.mean(1) * 40**0.5).abs()}

    cost = Cost([0.1, 0.4], outputs)
    limits = [tr.Limit("miss", RARE, 1, confidence=0.95), tr.Limit("miss", tr.Expectation(), 0.5)]
    options = {"bounds": (-1, 1), "limits": limits, "max_evaluations": 3 * 10**6, "seed": 0}
    result = tr.minimize(cost, lambda n: torch.randn(n, 40), tr.Expectation(), **options)
    spread, shift = result.parameters["x"].abs().tolist()
    assert all(limit.holds for limit in result.limits) and result.evaluations <= 3 * 10**6
    assert stats.norm.sf((1 - shift) / spread) + stats.norm.sf((1 + shift) / spread) < 1e-6
    assert spread > 0.9 / stats.norm.isf(5e-7) and result.limits[1].value < 0.2


@pytest.mark.slow
def test_it_resumes_bit_for_bit_and_logs(tmp_path):
    def run(steps, **options):
        given = {"callback": stop_after(steps), "method": tr.Descent(), "seed": 0}
        return loading(Loading.draw, RARE, 0.95, **given, **options)

    run(12, checkpoint=tmp_path / "a", log_dir=tmp_path)
    assert run(40, checkpoint=tmp_path / "a").value == run(40).value


@pytest.mark.parametrize("budget", [300, 20_000])
def test_too_small_a_budget_certifies_nothing(budget):
    result = loading(Loading.draw, RARE, 0.95, max_evaluations=budget, seed=0)
    assert result.evaluations <= budget
    assert not result.limits[0].holds or Loading.true_risk(result.parameters["x"], RARE) <= 1
    assert result.limits[0].holds != (result.status is tr.Status.INFEASIBLE)


def test_a_flat_output_in_many_dimensions_is_not_certified():
    cost = Cost([0.21], lambda x, z: {"cost": -x.expand(len(z)), "hit": (x * z[:, 0] - 1).relu()})
    options = {"bounds": (0.2, 0.22), "max_evaluations": 300_000, "seed": 0}
    limit = tr.Limit("hit", RARE, 0, confidence=0.95)
    result = tr.minimize(cost, lambda n: torch.randn(n, 50), tr.CVaR(), limits=[limit], **options)
    assert result.status is tr.Status.INFEASIBLE and "flat" in result.message


def test_a_sampler_that_cannot_be_steered_is_told():
    with pytest.warns(tr.TorchriskWarning, match="cannot be steered"):
        result = loading(lambda n: np.random.rand(n, 3), RARE, 0.95, max_evaluations=50_000)
    assert result.status is tr.Status.INFEASIBLE
