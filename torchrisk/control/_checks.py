"""Checks on what the user's control functions take and return."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.outputs import COST
from .._tensors import to_tensor

_OPTIONAL = ("terminal_cost", "observe", "at_step", "initial_memory", "vary")


def check_functions(**functions: Any) -> None:
    """Each must be callable. An optional one may be None."""
    for name, function in functions.items():
        if not (callable(function) or (function is None and name in _OPTIONAL)):
            raise InputError(f"{name} must be a function, got {function!r}.")


def check_outputs(outputs: Any) -> dict[str, Any]:
    """The `outputs` argument as a dict of functions."""
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise InputError(f"outputs must be a dict from names to functions, got {outputs!r}.")
    if COST in outputs:
        raise InputError('outputs has one named "cost", which is the total cost. Rename it.')
    check_functions(**{f"outputs[{name!r}]": function for name, function in outputs.items()})
    return dict(outputs)


def check_shape(name: str, value: Any, shape: torch.Size | tuple[int, ...]) -> Tensor:
    """What the function `name` returned, if it has this shape. `(N, 1)` passes for `(N,)`."""
    if isinstance(value, Tensor) and value.shape == shape:
        return value
    if isinstance(value, Tensor) and len(shape) == 1 and value.shape == (*shape, 1):
        return value[:, 0]
    found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
    raise InputError(
        f"{name} must return a tensor of shape {tuple(shape)}, with a row for each scenario, but "
        f"it returned {found}."
    )


def vector(name: str, value: Any, size: int | None = None, *, missing: bool = False) -> Tensor:
    """A private `(size,)` copy of a state, action or measurement. `missing` admits NaN."""
    if value is None:
        raise InputError(f"{name} is None. Give a vector of numbers.")
    tensor = torch.atleast_1d(to_tensor(name, value).detach().clone())
    if tensor.ndim != 1 or not len(tensor) or size not in (None, len(tensor)):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}. Give one vector, of shape ({size or 'n'},)."
        )
    if (tensor.isinf() if missing else ~tensor.isfinite()).any():
        cure = "Use NaN for a missing entry" if missing else "Give finite numbers"
        raise InputError(
            f"{name} has NaN or infinite entries: {tensor.tolist()}. {cure}; nothing was changed."
        )
    return tensor
