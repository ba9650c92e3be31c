"""A problem: variables in a box, a start, and scenarios under a risk measure."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._risk.measures import RiskMeasure
from .box import Box
from .labels import Labels
from .limits import Limits
from .sample import Sample
from .variables import Variables

# No real minimum has a variable this large, unless the start was within a factor of a million.
_HUGE_VARIABLE, _HUGE_GROWTH = 1e25, 1e6
# Nor a risk within this fraction of overflowing.
_HUGE_RISK = 1e-3


@dataclass(frozen=True)
class Problem:
    """Everything that defines a search's answer but the cost's code.

    Attributes:
        start: The starting point `(d,)`, inside the box.
        training: The scenarios that steps are computed from, under the requested risk.
        validation: Those that only choose among iterates, if any.
        pool: If the budget lets it score only a few as `training`, all those that they are from.
        limits: Those that the answer must keep, if any.
        reserved: Scenarios that choose nothing, and only certify the limits, if any.
        split: Whether it is a share of the given scenarios that is to do that.
        labels: Those that the scenarios were given with.
        validation_sampler: What the validation or the reserved scenarios were drawn from, if any.
        worlds: If some limits have scenarios of their own, the problem on the call's alone, and
            then on each of those. `training` then pairs them all.
        sampler: In one of those others, the `Sampler` that it is drawn from, if any.
    """

    variables: Variables
    box: Box
    start: Tensor
    training: Sample
    validation: Sample | None
    seed: int
    pool: Sample | None = None
    limits: Limits | None = None
    reserved: Sample | None = None
    split: bool = False
    labels: Labels = field(default_factory=Labels)
    validation_sampler: Any = None
    worlds: tuple["Problem", ...] = ()
    sampler: Any = None

    def world(self, i: int) -> "Problem":
        """One of its `worlds`, or itself if there is only one."""
        return self.worlds[i] if self.worlds else self

    @property
    def given_validation(self) -> Sample | None:
        """The `validation` argument, whether it picks the answer or certifies it."""
        return None if self.split else self.validation or self.reserved

    @cached_property
    def eps(self) -> float:
        """The precision of the variables' dtype."""
        return torch.finfo(self.start.dtype).eps

    @property
    def risks(self) -> list[RiskMeasure]:
        """The one that is minimised, and then each that is limited."""
        return [self.training.risk, *(x.risk for x in (self.limits.risks if self.limits else ()))]


def diverged(x: Tensor, value: float, start: Tensor) -> bool:
    """Whether a `(d,)` point or its value has left every scale that a real minimum has."""
    if value < -_HUGE_RISK * torch.finfo(x.dtype).max:
        return True
    if float(x.abs().max()) <= _HUGE_VARIABLE:
        return False
    return bool((x.abs() > _HUGE_GROWTH * start.abs() + _HUGE_VARIABLE).any())
