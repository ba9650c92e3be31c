"""What the user changes between calls reaches the compiled cost."""

import types
from collections import deque

import numpy as np
import pytest
import torch
from torch import nn

import torchrisk as tr
from torchrisk._engines.guards import Guards
from torchrisk._engines.xla import executor
from torchrisk.control import Rollout, StochasticMPC

from ...helpers import Cost

GOAL = 0.0
settings = types.ModuleType("settings")
settings.__file__, settings.goal = __file__, 0.0


class Plant(nn.Module):
    """Its goal is the sum of numbers that are each kept in another way."""

    shared = 0.0

    def __init__(self):
        super().__init__()
        self.register_buffer("buffer", torch.zeros(()))
        self.frozen = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.number, self.array, self.table, self.index = 0, np.zeros(1), torch.arange(20.0), 0
        self.options = {"parts": [torch.zeros(())]}
        closed, number = torch.zeros(()), 0.0

        def set_closed(tensor=None, value=None):
            nonlocal closed, number
            closed, number = closed if tensor is None else tensor, value or number
            return closed

        self.closed, self.set_closed = lambda: closed + number, set_closed

    def goal(self):
        tensors = self.buffer + self.frozen + self.options["parts"][0] + self.closed()
        numbers = self.number + self.shared + GOAL + settings.goal + float(self.array[0])
        return tensors + numbers + self.table[self.index]

    def forward(self, state, action, p):
        return (action[:, 0] - self.goal() - p[:, 0]).square()


def changes(plant, patch):
    """Each adds 1 to the goal."""
    return [
        lambda: plant.buffer.add_(1),
        lambda: setattr(plant, "buffer", plant.buffer + 1),
        lambda: plant.frozen.add_(1),
        lambda: setattr(plant.frozen, "data", plant.frozen + 1),
        lambda: setattr(plant, "number", 1),
        lambda: setattr(plant, "index", 1),
        lambda: plant.array.fill(1),
        lambda: plant.options["parts"].insert(0, torch.ones(())),
        lambda: plant.set_closed().add_(1),
        lambda: plant.set_closed(torch.tensor(2.0)),
        lambda: plant.set_closed(value=1.0),
        lambda: patch.setattr(Plant, "shared", 1.0),
        lambda: patch.setitem(globals(), "GOAL", 1.0),
        lambda: patch.setattr(settings, "goal", 1.0),
    ]


def controller(stage_cost, compile=True):
    options = {"horizon": 3, "bounds": (-99, 99), "compile": compile, "seed": 0}
    return StochasticMPC(
        lambda x, u, p: x, stage_cost, torch.zeros(2, 1), tr.Expectation(), **options
    )


@pytest.mark.parametrize("compile", [False, True])
def test_between_a_controllers_steps_without_compiling_again(compile, monkeypatch):
    plant = Plant()
    mpc = controller(plant, compile)
    mpc.step([0.0])
    compiled = executor._kernel.cache_info().misses
    for goal, change in enumerate(changes(plant, monkeypatch), 1):
        change()
        assert mpc.step([0.0]).item() == pytest.approx(goal, abs=0.02)
    assert executor._kernel.cache_info().misses == compiled
    assert mpc.result.engine == ("xla" if compile else "eager")


class Tracking(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.plant = nn.Parameter(torch.zeros(1)), Plant()

    def forward(self, p):
        return self.plant(None, self.x[None], p)


def test_by_a_callback_and_between_calls(monkeypatch):
    def run(compile):
        cost = Tracking()
        with monkeypatch.context() as patch:
            pending = changes(cost.plant, patch)
            result = tr.minimize(
                cost,
                torch.zeros(2, 1),
                tr.Expectation(),
                validation=torch.ones(2, 1),
                method=tr.Evolution(8, 2, max_generations=20, tighten=False),
                callback=lambda record: pending and pending.pop(0)() and None,
                log_dir=None,
                compile=compile,
                seed=0,
            )
            later = tr.evaluate(cost, torch.zeros(2, 1), tr.Expectation(), compile=compile)
            return result, later.value, cost.plant.goal().item()

    (ours, ours_later, goal), (eager, eager_later, _) = run(True), run(False)
    assert (
        goal == 14 and ours.engine == "xla" and ours_later == pytest.approx(eager_later, rel=1e-3)
    )
    assert [r.best for r in ours.history] == pytest.approx(
        [r.best for r in eager.history], rel=1e-3
    )


def test_the_guards_see_each_change_and_nothing_else(monkeypatch):
    cost = Tracking()
    for change in changes(cost.plant, monkeypatch):
        guards = Guards(cost, [cost.x])
        cost(torch.zeros(2, 1))
        cost.x.detach().add_(1)
        assert not guards.changed()
        change()
        assert guards.changed()


def test_a_number_that_only_a_custom_gradient_uses():
    class Scaled(torch.autograd.Function):
        factor = 1.0

        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            return Scaled.factor * gradient

    mpc = controller(lambda x, u, p: Scaled.apply(u[:, 0]))
    mpc.step([0.0])
    Scaled.factor = 3.0
    mpc.step([0.0])
    with torch.no_grad():
        gradient = mpc._evaluator.engine.pull_back(
            torch.zeros(3), torch.zeros(2, 1), 0, torch.ones(2)
        )
    assert gradient.tolist() == [6, 6, 6]


def test_other_operations_are_compiled_anew_but_not_for_ever():
    terms = [0]
    mpc = controller(lambda x, u, p: (u[:, 0] - sum(p[:, 0] + 1 for _ in terms)).square())
    with pytest.warns(tr.TorchriskWarning, match="keep changing") as caught:
        for goal in range(1, 7):
            assert mpc.step([0.0]).item() == pytest.approx(goal, abs=0.02)
            assert mpc.result.engine == ("xla" if goal <= 4 else "eager")
            terms.append(0)
    assert len(caught) == 1


def test_steps_that_keep_state_in_python():
    class Late:
        def reset(self, p):
            self.t = 0
            return torch.ones(len(p), 1)

        def __call__(self, x, u, p):
            self.t += 1
            return 0.9 * x + 0.1 * u + (5.0 if self.t > 4 else 0.0) * (p > 0.99)

    plant, p = Late(), torch.linspace(0, 1, 500)[:, None]
    cost = Rollout(
        nn.Linear(1, 1), plant, lambda x, u, p: x[:, 0] ** 2, horizon=8, initial_state=plant.reset
    )
    eager, compiled = (tr.evaluate(cost, p, tr.CVaR(), compile=c).value for c in (False, True))
    assert compiled == pytest.approx(eager, rel=1e-5) and eager > 10


def test_a_change_to_the_gradient_alone():
    def run(compile):
        def function(x, p):
            level = p
            for _ in range(4):
                level = (level.detach() if cost.truncated else level) * x + 1
            return torch.where(p < 9, (level - 2) ** 2, torch.nan)

        cost = Cost(0.1, function, torch.float64)
        cost.truncated = True
        options = {"method": tr.Descent(3), "compile": compile, "seed": 0}
        options["callback"] = lambda record: setattr(cost, "truncated", False)
        return tr.minimize(cost, torch.linspace(0, 1, 40), tr.Expectation(), **options)

    eager, compiled = run(False), run(True)
    assert compiled.engine == "xla" and compiled.value == pytest.approx(eager.value, rel=1e-6)


@pytest.mark.parametrize(
    ("held", "change"),
    [
        (deque([1.0]), lambda held: held.append(2.0)),
        ({1}, lambda held: held.add(2)),
        (torch.zeros(()), lambda held: held.data.fill_(3)),
    ],
)
def test_changes_that_leave_no_trace_in_an_attribute(held, change):
    guards = Guards(lambda: held, [])
    assert not guards.changed()
    change(held)
    assert guards.changed()


def test_a_controller_of_plain_functions_is_not_recorded_at_every_step():
    mpc = controller(lambda x, u, p: (u - x).square())
    mpc.step([0.0])
    engine = mpc._evaluator.engine
    engine._update = None
    assert mpc.step([2.0]).item() == pytest.approx(2, abs=0.02) and engine.name == "xla"
