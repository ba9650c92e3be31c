"""Runs a learner's episodes, and finds the kind and the size of noise that suit them."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._engines.episodes.noise import Exploration
from ..._engines.episodes.steps import Steps
from ..._problem.outputs import columns
from ..._problem.sample import Sample
from ..._problem.scenarios import joined, take
from ..._storage import Storable
from ..._tensors import Array, host
from ..learner import Task
from .running import Running

# Half of an untrained controller's episodes explore by feedback, for the first number of batches,
# and for the second after any that beat the others by the third multiple of their spread.
_TRIAL = 4
_KEPT = 12
_DISCOVERY = 40
# One batch is trial enough if so many such episodes end in it.
_AMPLE = 64
# A batch in which no episode ends does not count, unless they have had this many steps.
_WAITED = 1024
# Bounds that are this far from their middle may only stand in for none. So many episodes then show
# whether noise on that scale costs more than so many times what they differ by.
_SUSPECT = 10
_TRIED = 8
_RUINOUS = 30


def explored(
    task: Task,
    x: Tensor,
    sample: Sample,
    scales: Array,
    ticks: int | None = None,
    feedback: Array | None = None,
) -> Steps:
    """The next steps of `(d,)`, under noise of those scales `(m,)`. New episodes are paid for."""
    assert task.episodes is not None
    policy = task.policy
    given = scales, ~policy.actions.continuous, task.random.seed(), 0, feedback, policy.head
    noise, sample = Exploration(*given, 1 + len(sample.others)), _in_turns(sample)
    task.cost.require(sample.size)
    steps = task.episodes.run(x, sample, noise, ticks)
    task.cost.pay(steps.begun, passes=0 if ticks else 1)
    return steps


def _in_turns(sample: Sample) -> Sample:
    """As many scenarios, from its own and from those of its `others`, two at a time."""
    if not sample.others:
        return sample
    rows = torch.arange(sample.size, device="cpu")
    parts = [sample.local, *(other.local for other in sample.others)]
    return sample.on(take(joined(parts), rows + rows // 2 % len(parts) * sample.size), sample.noise)


def plain_costs(task: Task, x: Tensor, n: int) -> Array:
    """Those `(K, n)` of `(K, d)` on new scenarios, without noise."""
    return host(columns(task.cost.costs(x, task.stream.next(n))))


def useful_ranges(task: Task, x: Tensor, noise: float) -> Array:
    """Half of each action's range `(m,)`, or as little of a wide one as a task can bear.

    Args:
        x: A controller `(d,)` to try noise on.
        noise: That, as a share of the result.
    """
    assert task.episodes is not None
    actions = task.policy.actions
    half, wide = actions.ranges[1], actions.ranges[1] >= _SUSPECT

    def costs(scales: Array) -> Array:
        steps = explored(task, x, task.stream.next(_TRIED), scales * wide)
        task.episodes.forget()  # type: ignore[union-attr]
        return steps.after[steps.lengths.cumsum() - 1, 0]

    if wide.any():
        plain = costs(0 * half)
        borne = np.median(plain) + _RUINOUS * (plain.std() or abs(plain[0]))
        while (half[wide] > 1).any() and np.median(costs(noise * half)) > borne:
            half = np.where(wide, np.maximum(half / 10, 1), half)
    return half


class Feedback(Storable):
    """Noise that is a function of the observations. It misleads, unless it finds a rare goal.

    Attributes:
        observations: Those so far, by which it is scaled. None until the first batch.
        patience, discovered: The batches that it has left, and whether it has paid.
        enough: A cost halfway to its first discovery. Once most plain episodes have that, it ends.
    """

    observations: Running | None
    patience: int
    discovered: bool
    enough: float = -math.inf

    def __init__(self, tried: bool) -> None:
        self.observations, self.patience, self.discovered = None, _TRIAL * tried, False

    @property
    def units(self) -> Array | None:
        """While it is in use, the observations' mean and scale `(2, n)`."""
        seen = self.observations
        return np.stack([seen.mean, seen.scale]) if seen and self.patience else None

    @property
    def paying(self) -> bool:
        """Whether it is in use for what it has found."""
        return self.discovered and self.patience > 0

    def counted(self, steps: Steps) -> Array:
        """Take a batch, and give the entries `(S,)` to learn from."""
        if self.observations is None:
            self.observations = Running(steps.observations)
        elif self.patience:
            self.observations.add(steps.observations)
            costs, plain = steps.totals[:, 0], steps.totals[steps.total_kinds % 2 == 0, 0]
            with np.errstate(invalid="ignore"):
                found = len(plain) > 1 and bool(
                    costs.min() < plain.min() - _DISCOVERY * plain.std()
                )
            # Long episodes have to end before they can show anything.
            waits = not (len(costs) or self.discovered) and steps.time.max() < _WAITED
            self.patience = _KEPT if found else self.patience - (not waits)
            if len(costs) - len(plain) >= _AMPLE and not (found or self.discovered):
                self.patience = 0
            if found and not self.discovered:
                self.discovered, self.enough = True, float(costs.min() + plain.min()) / 2
            if len(plain) and np.median(plain) < self.enough:
                self.patience = 0
        plain = steps.kinds % 2 == 0
        return plain | self.discovered | ~plain.any()
