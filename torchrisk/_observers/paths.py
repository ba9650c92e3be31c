"""The states and actions of a controller over time, in its worst scenarios and in typical ones."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engines.base import Job, no_check
from .._engines.episodes.explorer import Explorer
from .._engines.episodes.noise import Exploration
from .._engines.evaluator import Evaluator
from .._engines.stepped import Stepped
from .._problem.sample import Sample
from .._problem.scenarios import Tree, take
from .._tensors import Array, host

# So many of the worst are shown. The typical are the second number for a model, and the third for
# an environment, whose episodes are dear.
_WORST, _TYPICAL, _TYPICAL_EPISODES = 3, 100, 6


class Paths(NamedTuple):
    """Numbers `(n, T, k)` of the `worst` scenarios and of `typical` ones. NaN is after an end."""

    worst: Array
    typical: Array

    def panels(self, most: int) -> list[tuple[int, Array, Array]]:
        """The numbers in which the worst stand out most, in their order.

        Each has its place, the 10%, 50% and 90% `(3, T)` of the typical, and the worst `(n, T)`.
        """
        worst, typical = (np.where(np.isfinite(part), part, np.nan) for part in self)
        with warnings.catch_warnings(action="ignore"):  # Of times that no typical episode reaches.
            # NumPy's own for NaN goes through the columns one by one.
            ranked, last = np.sort(typical, 0), (~np.isnan(typical)).sum(0, keepdims=True) - 1
            places = (np.array([0.1, 0.5, 0.9])[:, None, None] * last).round().astype(int)
            band = np.take_along_axis(ranked, places, 0)
            apart = np.nanmean(np.abs(worst - band[1]), (0, 1)) / np.nanstd(typical, (0, 1))
        shown = np.sort(np.argsort(-np.nan_to_num(apart), kind="stable")[:most])
        return [(int(i), band[..., i], worst[..., i]) for i in shown]


def has_paths(evaluator: Evaluator) -> bool:
    """Whether its cost is a `Rollout` or `Episodes`."""
    cost = evaluator.module.cost
    stepped = isinstance(cost, Stepped) and hasattr(cost, "trajectory")
    return stepped or evaluator.module.episodic is not None


def paths(
    evaluator: Evaluator, x: Tensor, sample: Sample, costs: Tensor, *, by_cost: bool = True
) -> dict[str, Paths]:
    """Those of `(d,)` by their kind, on this rank's share of a sample with those costs `(n,)`.

    Args:
        by_cost: Whether those are the cost itself, and not another output.
    """
    module, order = evaluator.module, sample.own(costs).argsort(descending=True)
    n = min(_TYPICAL_EPISODES if module.episodic else _TYPICAL, len(order))
    typical = order[((torch.arange(n, device="cpu") + 0.5) * len(order) / n).long()]
    scenarios, x = take(sample.local, torch.cat([order[:_WORST], typical])), x.to(module.device)
    found, totals = (_of_episodes if module.episodic else _of_a_model)(evaluator, x, scenarios)
    # By what they cost this time, since noise may have made others the worst.
    worst = np.argsort(-np.nan_to_num(totals, nan=np.inf), kind="stable")
    worst = worst[np.sort(np.unique(totals[worst], return_index=True)[1])][:_WORST]
    worst = worst if by_cost else np.arange(min(_WORST, len(order)))
    return {kind: Paths(part[worst], part[-n:]) for kind, part in found.items()}


def _of_a_model(evaluator: Evaluator, x: Tensor, scenarios: Tree) -> tuple[dict[str, Array], Array]:
    module: Any = evaluator.module
    module.variables.write(x)
    *parts, costs = module.isolated(0, module.cost.trajectory, scenarios)
    states, actions = (host(part.reshape(*part.shape[:2], -1).double()) for part in parts)
    return {"states": states, "actions": actions}, host(costs.double())


def _of_episodes(
    evaluator: Evaluator, x: Tensor, scenarios: Tree
) -> tuple[dict[str, Array], Array]:
    explorer = Explorer.of(evaluator, no_check)
    assert explorer is not None
    space, job = explorer.policy(scenarios).actions, Job(x[None], scenarios, 0)
    quiet = Exploration(np.zeros(space.width), ~space.continuous, 0)
    explorer.forget()
    steps = explorer.steps(job, quiet)
    explorer.forget()  # Of long episodes, it shows only the start.
    running, outputs = np.arange(steps.lengths.max()) < steps.lengths[:, None], host(steps.taken)

    def table(values: Array) -> Array:
        found = np.full((*running.shape, values.shape[1]), np.nan)
        found[running] = np.where(steps.acted[:, None], values, np.nan)
        return found

    choices = [outputs[:, choice].argmax(1) for choice in space.choices]
    amounts = outputs.clip(space.low, space.high)[:, space.continuous]
    found = {
        "states": table(host(steps.observations)),
        "actions": table(np.column_stack([amounts, *choices])),
    }
    return found, steps.after[steps.lengths.cumsum() - 1, 0]
