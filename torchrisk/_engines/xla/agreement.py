"""Checks a compiled cost against PyTorch's own pass, before it is trusted."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._problem.scenarios import Tree, tree_map
from ..._tensors import nudged
from ..base import PullBack
from .graph import Unsupported

Pass = Callable[[Tensor, Tree], tuple[Tensor, PullBack]]

# Rounding may move a cost by this many units in the last place, and a gradient by the second.
_COST_ULPS, _GRADIENT_ULPS = 1e3, 1e4
# An unstable system magnifies it. That is measured by moving the inputs by a few units in the
# last place, and the given multiple of the change that results is allowed too.
_SENSITIVITY = 100
# Rounding can also tip a scenario over a jump in its cost. This share of them may differ.
_TIPPED_SHARE = 0.1


def require_agreement(
    compiled: Pass, eager: Pass, x: Tensor, near: Tensor, scenarios: Tree, gradient: bool
) -> None:
    """Raise `Unsupported` unless the two give the same costs at `(d,)`, and the same gradient.

    Args:
        near: A point `(d,)` in the box, `nudged` from `x`.
    """
    found, pull_found = compiled(x, scenarios)
    wanted, pull_wanted = eager(x, scenarios)
    eps = max(torch.finfo(t.dtype).eps for t in (x, wanted) if t.numel())
    size = wanted.nan_to_num(0, 0, 0).abs()
    slack = _COST_ULPS * eps * (size + size.median(0).values)

    alike = _within(found, wanted, slack)
    ramp = torch.linspace(1, 2, wanted.numel(), dtype=wanted.dtype).view(wanted.shape)
    weights = ramp * (alike & wanted.isfinite())
    slopes = (pull_found(weights), pull_wanted(weights)) if gradient else None
    if alike.all() and (slopes is None or _parallel(*slopes, eps, 0)):
        return

    moved, pull_moved = eager(near, tree_map(partial(nudged, eps=eps), scenarios))
    change = (moved - wanted).nan_to_num(math.inf).abs()
    if (~_within(found, wanted, slack + _SENSITIVITY * change)).double().mean() > _TIPPED_SHARE:
        raise Unsupported("its costs came out otherwise than in PyTorch")
    if slopes and not _parallel(*slopes, eps, float((pull_moved(weights) - slopes[1]).norm())):
        raise Unsupported("its gradient came out otherwise than in PyTorch")


def _within(found: Tensor, wanted: Tensor, slack: Tensor) -> Tensor:
    return (found == wanted) | (found.isnan() & wanted.isnan()) | ((found - wanted).abs() <= slack)


def _parallel(found: Tensor, wanted: Tensor, eps: float, change: float) -> bool:
    """Whether two gradients agree. One that is not finite says nothing."""
    error, size = (float(part.double().norm()) for part in (found - wanted, wanted))
    return not error > _GRADIENT_ULPS * eps * size + _SENSITIVITY * change
