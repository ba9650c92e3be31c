"""A further method joins the default through `Contender` alone."""

import pytest
import torch

import torchrisk as tr
from torchrisk._methods.contender import Contender
from torchrisk._methods.race.contenders import CONTENDERS
from torchrisk._methods.race.stage import Default
from torchrisk._search.stage import Position, Report

from ..helpers import Cost, distance, stop_after

RISK = tr.CVaR(0.8)


class Drifting(Contender):
    """Moves its first variable towards 7, whatever the cost."""

    steps: int

    @classmethod
    def enter(cls, context, x, attempt, patient):
        return cls(context, x)

    def __init__(self, context, x):
        super().__init__(context, x)
        self.steps = 0

    def step(self):
        gradient = self._context.objective.gradient(self.x, self._context.scenarios.fresh(32))[1]
        self.x, self.steps = self.x - 1e-3 * gradient.sign(), self.steps + 1
        self.x = torch.cat([0.3 * self.x[:1] + 0.7 * 7, self.x[1:]])
        return Report("Drifting")

    def positions(self):
        return [Position("drifting", self.x, self.steps)]


def run(cost, **options):
    data = 0.1 * torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
    method = Default(contenders=(*CONTENDERS, Drifting))
    return tr.minimize(cost, data, RISK, **{"method": method, "seed": 0, **options})


def needle():
    """Its well at 7 is too narrow for a population to find."""
    return Cost(
        [2.0, -1.0], lambda x, p: (x - p).square().sum(1) - 99 * (-400 * (x[0] - 7) ** 2).exp()
    )


def test_the_descent_finishes_what_it_finds():
    result = run(needle())
    assert run(needle(), method=None).value > 0 > result.value
    assert result.status is tr.Status.CONVERGED and result.parameters["x"][1].abs() < 0.1


def test_one_that_gains_nothing_is_dropped():
    result = run(distance())
    stages = [record.stage for record in result.history]
    assert 0 < stages.count("Drifting") < 20 and result.status is tr.Status.CONVERGED
    assert result.value == pytest.approx(run(distance(), method=None).value, rel=1e-4)


def test_it_is_stored_with_its_place_in_the_minibatches(tmp_path):
    run(needle(), checkpoint=tmp_path / "a", callback=stop_after(5))
    stored = torch.load(tmp_path / "a", weights_only=True)
    assert "drifting" in [position["method"] for position in stored["running"]]
    resumed, unbroken = run(needle(), checkpoint=tmp_path / "a"), run(needle())
    assert [r.best for r in resumed.history] == [r.best for r in unbroken.history]


def test_it_sits_out_a_cost_that_has_no_gradient():
    cost = Cost([2.0, -1.0], lambda x, p: (x.detach() - p).square().sum(1))
    assert {r.stage for r in run(cost, callback=stop_after(30)).history} == {"Start", "Evolution"}
