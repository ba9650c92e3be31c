"""Whether two modules are sure to give the same costs."""

from typing import Any

import torch
from torch import Tensor, nn


def are_twins(first: Any, second: Any) -> bool:
    """Whether they are one object, or hold equal values and the very same functions."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        alike = (first.dtype, first.device) == (second.dtype, second.device)
        return alike and first.layout == second.layout == torch.strided and first.equal(second)
    if isinstance(first, nn.Module):
        return are_twins(vars(first), vars(second))
    if isinstance(first, dict):
        return list(first) == list(second) and all(map(are_twins, first.values(), second.values()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(are_twins, first, second))
    return isinstance(first, int | float | str | set) and first == second
