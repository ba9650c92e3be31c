"""Small tensor helpers that every layer shares."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ._errors import InputError

Array = NDArray[Any]

_NUDGE_ULPS = 4


class DispatchMode(TorchDispatchMode):
    """Sees ATen calls, as its base does, but spares the second that importing Dynamo takes."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def wide(tensor: Tensor) -> Tensor:
    """The tensor in the widest floating type that its device has."""
    return tensor.float() if tensor.is_mps else tensor.double()


def beside(tensor: Tensor, other: Tensor) -> Tensor:
    """The tensor on the other's device, in float32 if that has no float64."""
    narrow = other.is_mps and tensor.dtype == torch.float64
    return (tensor.float() if narrow else tensor).to(other.device)


def host(tensor: Tensor) -> Array:
    """The tensor as a NumPy array, where small decisions cost a fifth as much."""
    return tensor.numpy(force=True)


def like(array: Array, tensor: Tensor) -> Tensor:
    """The array with the dtype and device of `tensor`."""
    return torch.from_numpy(array).to(tensor)


def nudged(tensor: Tensor, eps: float) -> Tensor:
    """Moved by a few units in the last place, to see how much a cost magnifies rounding."""
    return tensor * (1 - _NUDGE_ULPS * eps) if tensor.is_floating_point() else tensor


def to_tensor(name: str, value: Any) -> Tensor:
    """Numbers in any array-like form as a tensor. It may share memory with a given tensor."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(v, str | bytes) for v in array.flat):
            array = array.astype(np.float64)
        if array.dtype.kind in "biuf":
            # PyTorch can hardly compute with the wider unsigned types.
            unsigned = array.dtype.kind == "u" and array.itemsize > 1
            dtype = np.dtype(np.int64) if unsigned else array.dtype.newbyteorder("=")
            # The copy makes read-only, reversed and byte-swapped arrays acceptable.
            tensor = torch.from_numpy(np.array(array, dtype=dtype, order="C"))
            if np.ma.is_masked(value):
                return tensor.double().masked_fill(
                    torch.from_numpy(np.ma.getmaskarray(value).copy()), torch.nan
                )
            return tensor
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(
        f"{name} must be numbers in a regular array, got {type(value).__name__} with other "
        "content. Convert it to numbers of one shape."
    )
