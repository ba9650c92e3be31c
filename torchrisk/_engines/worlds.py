"""Costs on a sample in which some limits have scenarios of their own."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.sample import Sample
from .base import PullBack


def across(sample: Sample, costs: Callable[[Sample], Tensor]) -> Tensor:
    """Those `(..., m)`, with each column from its own scenarios."""
    found = costs(sample.part(None))
    for other in sample.others:
        found[..., other.columns] = costs(sample.part(other))[..., other.columns]
    return found


def differentiated_across(
    sample: Sample,
    costs: Callable[[Sample], Tensor],
    differentiate: Callable[[Sample], tuple[Tensor, PullBack]],
    sweep: Callable[[Sample, Tensor], Tensor],
) -> tuple[Tensor, PullBack]:
    """Likewise the costs `(n, m)` of one point, and their pull-back.

    Only one graph can be open at a time. A limit weighs few rows, so those are run again.
    """
    theirs = [costs(sample.part(other))[:, other.columns] for other in sample.others]
    found, pull_back = differentiate(sample.part(None))
    for other, values in zip(sample.others, theirs, strict=True):
        found[:, other.columns] = values

    def pulled(weights: Tensor) -> Tensor:
        own, rest = weights.clone(), [torch.zeros_like(weights) for _ in sample.others]
        for other, part in zip(sample.others, rest, strict=True):
            part[:, other.columns], own[:, other.columns] = weights[:, other.columns], 0
        pairs = zip(sample.others, rest, strict=True)
        swept = (sweep(sample.part(other), part) for other, part in pairs if part.any())
        return sum(swept, pull_back(own))

    return found, pulled
