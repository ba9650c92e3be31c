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
# Several names stand for the largest of those outputs in each scenario.
Name = str | tuple[str, ...]


def check_output(name: Any) -> Name:
    """The `output` argument: a name, or a list of them."""
    names = tuple(dict.fromkeys(name)) if _are_names(name) else None
    if not (names or isinstance(name, str)):
        raise InputError(
            f"output must be a name, as a string, or a list of them, got {type(name).__name__}."
        )
    return (names if len(names) > 1 else names[0]) if names else name


def members(name: Name) -> tuple[str, ...]:
    """The outputs that it stands for."""
    return (name,) if isinstance(name, str) else name


def title(name: Name) -> str:
    """For tags and tables."""
    return " or ".join(members(name))


def quoted(name: Name) -> str:
    """For messages."""
    return repr(name) if isinstance(name, str) else f"the largest of {list(name)!r}"


def selected(returned: Any, names: tuple[Name, ...], n: int) -> Tensor:
    """The costs of `n` scenarios, from what `forward` returned."""
    if names == (COST,) and isinstance(returned, Tensor):
        return _checked("cost", returned, n)
    if not isinstance(returned, Tensor | Mapping):
        raise InputError(
            f"cost must return a tensor of shape (N,), or a dict of them, got "
            f"{type(returned).__name__}. Return one cost per scenario."
        )
    given = returned if isinstance(returned, Mapping) else {COST: returned}
    for name in (member for each in names for member in members(each)):
        if name not in given:
            cure = (
                'Call the one to minimise "cost"'
                if name == COST
                else "Name one of those, or have forward return a dict that has it"
            )
            raise InputError(
                f"cost has no output {name!r}, only {', '.join(map(repr, given))}. {cure}."
            )
    parts = [given[member] for name in names for member in members(name)]
    floating = [p.dtype for p in parts if isinstance(p, Tensor) and p.is_floating_point()]
    parts = [
        functools.reduce(torch.maximum, (_largest(k, given[k], n) for k in members(name)))
        for name in names
    ]
    if len(parts) == 1:
        return parts[0]
    dtype = functools.reduce(torch.promote_types, floating or [parts[0].dtype], torch.float32)
    return torch.stack([part.to(dtype) for part in parts], 1)


def holds_for(returned: Any, names: tuple[Name, ...], test: Callable[[Tensor], bool]) -> list[bool]:
    """Which of those outputs pass the test, with all their members."""
    given = returned if isinstance(returned, Mapping) else {COST: returned}
    return [all(test(given[member]) for member in members(name)) for name in names]


def column(costs: Tensor, i: int = 0) -> Tensor:
    """Output `i` of one candidate's costs, as `(n,)`."""
    return costs if costs.ndim == 1 else costs[:, i]


def columns(costs: Tensor, i: int = 0) -> Tensor:
    """Output `i` of K candidates' costs, as `(K, n)`."""
    return costs if costs.ndim == 2 else costs[..., i]


def _are_names(names: Any) -> bool:
    return isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)


def _largest(name: str, values: Any, n: int) -> Tensor:
    """Any output but the cost may have several values for each scenario."""
    several = isinstance(values, Tensor) and values.shape[:1] == (n,) and values.numel() > n
    if several and name != COST:
        values = values.flatten(1).amax(1)
    return _checked(f"cost's output {name!r}", values, n)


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
