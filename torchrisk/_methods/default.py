"""The default method: the one place that chooses between training and solving."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from .._engines.profile import GRADIENT_PRICE, Profile
from .._errors import warn
from .._problem.problem import Problem
from .._search.context import Context
from .._search.plan import Leg, Planner
from .._training.descent.learner import StochasticDescent, minibatch_size
from .._training.learner import Task
from .._training.policy.learner import PolicyGradient, flaw_of
from .evolution.gaussian import FEW_VARIABLES
from .race.stage import Restarts

# With fewer variables than this the quasi-Newton descent is soon done, and from the second number
# a population seldom keeps up.
_LEAST_VARIABLES = 50
_LARGE = 1000
# The descent is also ahead unless there is time for so many steps, by the size of the network.
_STEPS_IF_SMALL = 100
_STEPS_IF_LARGE = 25
# With fewer minibatches than this in the data, steps on all of it are about as cheap.
_PLENTY = 8
# Where a population is to follow, training gets this share of the budget.
_TRAINED_SHARE = 0.6
# With evaluations for fewer scorings than this, a solver would only overfit its sample.
_SCORINGS = 50
# Training is split among up to so many runs from different starts, if each then has so many steps.
_MOST_STARTS = 4
_STEPS_OF_A_START = 500
# So many scenarios show whether the dynamics have a gradient.
_TRIED_ROWS = 16


@dataclass(frozen=True)
class Default(Planner):
    """Not exported: `method=None` selects it, so that its rule is free to improve."""

    _kind = "default"

    def _settings(self, problem: Problem) -> dict[str, Any]:
        return {}

    def _plan(self, context: Context, task: Task) -> list[Leg]:
        problem, budget, schedule = context.problem, context.budget, context.scenarios.schedule
        d, solving = len(problem.start), Restarts(budget.limited)
        if task.episodes and not task.episodes.modelled:
            if flaw := flaw_of(task):
                warn(f"A population will train it, which is slower, since {flaw}")
                return [Leg(solving)]
            if d <= FEW_VARIABLES:
                return [Leg(PolicyGradient(), _TRAINED_SHARE), Leg(solving)]
            return [Leg(PolicyGradient()), Leg(solving, if_stalled=True)]

        # A population would get nowhere with so many variables.
        large = d >= _LARGE and problem.variables.is_a_network
        if large and task.episodes and _has_no_gradient_through_time(task) and not flaw_of(task):
            return [Leg(PolicyGradient()), Leg(solving, if_stalled=True)]

        n, rows = (
            minibatch_size(task, problem.training.risk, 1),
            problem.pool or problem.training,
        )
        plenty = schedule.auto or rows.size >= _PLENTY * n
        # Compiling may have taken much of the time.
        left = 1 - budget.progress
        timely = (
            left * schedule.sizing.pairs_in_time() / (GRADIENT_PRICE * context.profile.price(n))
        )
        enough = not timely < (_STEPS_IF_LARGE if d >= _LARGE else _STEPS_IF_SMALL)
        if not (is_trainable(problem, context.profile) and plenty and enough):
            return [Leg(solving)]
        solvable = (1 - _TRAINED_SHARE) * budget.left >= _SCORINGS * problem.training.size
        if d >= _LARGE or not solvable:
            return [Leg(StochasticDescent()), Leg(solving, if_stalled=True)]
        steps = min(timely, budget.left / n) * _TRAINED_SHARE
        starts = (
            1 if steps == math.inf else int(min(max(steps / _STEPS_OF_A_START, 1), _MOST_STARTS))
        )
        each = _TRAINED_SHARE / starts
        runs = [Leg(StochasticDescent(), each / (1 - i * each), anew=i > 0) for i in range(starts)]
        return [*runs, Leg(solving)]


def _has_no_gradient_through_time(task: Task) -> bool:
    """Whether no action has a slope in any later cost, as behind a switch."""
    cost, problem = task.cost, task.problem
    if not (cost.profile.has_gradient or cost.profile.margins):
        return True
    rows = torch.arange(min(problem.training.size, _TRIED_ROWS), device="cpu")
    sample, x, gradients = problem.training.rows(rows), problem.box.near(problem.start), []
    for horizon in (1, math.inf):
        with cost.fading(horizon):
            outputs, pull_back = cost.differentiate(x, sample)
            gradients.append(pull_back(outputs.isfinite().to(outputs)))
    return torch.equal(*gradients) and (cost.profile.length > 1 or not gradients[0].any())


def is_trainable(problem: Problem, profile: Profile) -> bool:
    """Whether it is a network that `StochasticDescent` can train, given scenarios and time."""
    network = problem.variables.is_a_network and len(problem.start) >= _LEAST_VARIABLES
    return network and (profile.has_gradient or profile.margins)
