"""What a cost returns: one tensor, or a dict of named outputs of which some are in use.

With one output in use, `n` scenarios have costs `(n,)`. With `m` of them they have costs `(n, m)`,
whose first column is the one that is minimised. Wherever a docstring says `(n,)` or `(K, n)` of
costs, that last dimension may follow.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import wide

COST = "cost"


def selected(returned: Any, names: tuple[str, ...], n: int) -> Tensor:
    """The costs of `n` scenarios, from what `forward` returned."""
    if names == (COST,) and isinstance(returned, Tensor):
        return _checked("cost", returned, n)
    if not isinstance(returned, Tensor | Mapping):
        raise InputError(
            f"cost must return a tensor of shape (N,), or a dict of them, got "
            f"{type(returned).__name__}. Return one cost per scenario."
        )
    given = returned if isinstance(returned, Mapping) else {COST: returned}
    for name in names:
        if name not in given:
            cure = (
                'Call the one to minimise "cost"'
                if name == COST
                else "Name one of those, or have forward return a dict that has it"
            )
            raise InputError(
                f"cost has no output {name!r}, only {', '.join(map(repr, given))}. {cure}."
            )
    parts = [given[name] for name in names]
    floating = [p.dtype for p in parts if isinstance(p, Tensor) and p.is_floating_point()]
    parts = [_checked(f"cost's output {k!r}", p, n) for k, p in zip(names, parts, strict=True)]
    if len(parts) == 1:
        return parts[0]
    dtype = functools.reduce(torch.promote_types, floating or [parts[0].dtype], torch.float32)
    return torch.stack([part.to(dtype) for part in parts], 1)


def differentiable(returned: Any, names: tuple[str, ...]) -> list[bool]:
    """From which of those outputs autograd leads to anything."""
    parts = [returned[name] for name in names] if isinstance(returned, Mapping) else [returned]
    return [part.requires_grad for part in parts]


def logical(returned: Any, names: tuple[str, ...], cast: Callable[[Tensor], bool]) -> list[bool]:
    """Which of those outputs are true or false, or have been `cast` from that."""
    parts = [returned[name] for name in names] if isinstance(returned, Mapping) else [returned]
    return [part.dtype == torch.bool or cast(part) for part in parts]


def column(costs: Tensor, i: int = 0) -> Tensor:
    """Output `i` of one candidate's costs, as `(n,)`."""
    return costs if costs.ndim == 1 else costs[:, i]


def columns(costs: Tensor, i: int = 0) -> Tensor:
    """Output `i` of K candidates' costs, as `(K, n)`."""
    return costs if costs.ndim == 2 else costs[..., i]


def _checked(name: str, costs: Any, n: int) -> Tensor:
    if not isinstance(costs, Tensor):
        raise InputError(
            f"{name} must be a tensor of shape (N,), got {type(costs).__name__}. Return one "
            "value per scenario."
        )
    if costs.shape != (n,):
        if costs.shape != (n, 1) and not (n == 1 and costs.ndim == 0):
            cure = "Return one cost per scenario"
            if costs.ndim == 0:
                cure += ", not their mean or sum: the risk measure reduces them"
            elif costs.shape == (n, n):
                cure += ": an (N, 1) tensor was probably broadcast against an (N,) one"
            raise InputError(
                f"{name} must {'return' if name == 'cost' else 'have'} shape (N,), but for N = {n} "
                f"scenarios it returned {'a scalar' if costs.ndim == 0 else tuple(costs.shape)}. "
                f"{cure}."
            )
        costs = costs.reshape(n)
    if not costs.is_floating_point():
        return wide(costs)
    return costs if costs.element_size() >= 4 else costs.float()
