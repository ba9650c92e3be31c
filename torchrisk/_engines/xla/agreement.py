"""Checks a compiled cost against PyTorch's own pass, before it is trusted."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._problem.scenarios import Tree, tree_map
from ..._tensors import nudged
from ..agreement import SENSITIVITY, rounding, within
from ..base import PullBack
from .refusal import Unsupported

Pass = Callable[[Tensor, Tree], tuple[Tensor, PullBack]]

# Rounding may move a gradient by this many units in the last place.
_GRADIENT_ULPS = 1e4
# Rounding can also tip a scenario over a jump in its cost. This share of them may differ here,
# since what is returned is confirmed later.
_TIPPED_SHARE = 0.1


def require_agreement(
    compiled: Pass,
    eager: Pass,
    x: Tensor,
    near: Tensor,
    scenarios: Tree,
    gradient: bool,
    eps: float,
) -> None:
    """Raise `Unsupported` unless the two give the same costs at `(d,)`, and the same gradient.

    Args:
        near: A point `(d,)` in the box, `nudged` from `x`.
        eps: That of the coarsest floats in the pass.
    """
    found, pull_found = compiled(x, scenarios)
    wanted, pull_wanted = eager(x, scenarios)
    slack = rounding(wanted, eps)
    alike = within(found, wanted, slack)
    ramp = torch.linspace(1, 2, wanted.numel(), dtype=wanted.dtype).view(wanted.shape)
    weights = ramp * (alike & wanted.isfinite())
    slopes = (pull_found(weights), pull_wanted(weights)) if gradient else None
    if alike.all() and (slopes is None or _parallel(*slopes, eps, 0)):
        return

    moved, pull_moved = eager(near, tree_map(partial(nudged, eps=eps), scenarios))
    change = (moved - wanted).nan_to_num(math.inf).abs()
    if (~within(found, wanted, slack + SENSITIVITY * change)).double().mean() > _TIPPED_SHARE:
        raise Unsupported("its costs came out otherwise than in PyTorch")
    if slopes and not _parallel(*slopes, eps, float((pull_moved(weights) - slopes[1]).norm())):
        raise Unsupported("its gradient came out otherwise than in PyTorch")


def _parallel(found: Tensor, wanted: Tensor, eps: float, change: float) -> bool:
    """Whether two gradients agree. One that is not finite says nothing."""
    error, size = (float(part.double().norm()) for part in (found - wanted, wanted))
    return not error > _GRADIENT_ULPS * eps * size + SENSITIVITY * change
