import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from scripts.benchmarks.limited import Loading, loading
from scripts.benchmarks.suite.causes import LIMITED, carry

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


def test_a_flat_output_in_many_dimensions_is_judged_by_its_chance():
    cost = Cost([0.21], lambda x, z: {"cost": -x.expand(len(z)), "hit": (x * z[:, 0] - 1).relu()})
    options = {"bounds": (0.2, 0.22), "max_evaluations": 300_000, "seed": 0}
    limit = tr.Limit("hit", RARE, 0, confidence=0.95)
    result = tr.minimize(cost, lambda n: torch.randn(n, 50), tr.CVaR(), limits=[limit], **options)
    assert result.limits[0].holds and stats.norm.sf(1 / cost.x.item()) <= 1e-6


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "a dropout in the sampler"))
        for name, problem in LIMITED.items()
        if problem.steerable
    ],
)
def test_each_cause_is_trained_for(name):
    # This one's price varies much with the draws, and so with how the CPU's sort orders ties.
    problem, seeds = LIMITED[name], range(41 if name == "two faults at once" else 1)
    results = [carry(problem, seed) for seed in seeds]
    loads = [-result.value * result.limits[0].holds for result in results]
    assert 0.93 * problem.optimum < np.median(loads) <= max(loads) <= problem.optimum


@pytest.mark.slow
def test_the_batches_of_a_noisy_cost_leave_the_test_its_budget():
    assert carry(LIMITED["a dropout in `forward`"], seed=1).limits[0].holds


@pytest.mark.parametrize("where", ["sampler", "forward"])
def test_a_dropout_that_is_not_steered_is_not_certified(where):
    problem = LIMITED["a dropout from NumPy"]
    if where == "forward":
        load, draw = problem.load, problem.sampler
        problem = problem._replace(
            load=lambda x, z: load(x, (z, draw(len(z))[1])), sampler=lambda n: torch.randn(n, 10)
        )
    with pytest.warns(tr.TorchriskWarning, match="not PyTorch's"):
        result = carry(problem, seed=0, max_evaluations=150_000, method=tr.Descent())
    assert result.status is tr.Status.INFEASIBLE and not result.limits[0].holds


def test_a_sampler_that_rejects_draws_only_far_out_gives_a_result():
    def draw(n):
        return torch.nn.init.trunc_normal_(torch.empty(n, 3), 1, 0.3, -0.35, 2.35)

    with warnings.catch_warnings(action="ignore"):
        assert loading(draw, RARE, 0.95, max_evaluations=150_000, seed=0).value < 0


def test_a_sampler_that_cannot_be_steered_is_told():
    with pytest.warns(tr.TorchriskWarning, match="cannot be steered"):
        result = loading(lambda n: np.random.rand(n, 3), RARE, 0.95, max_evaluations=50_000)
    assert result.status is tr.Status.INFEASIBLE
