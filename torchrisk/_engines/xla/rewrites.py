"""Operations that are recorded as others, which PyTorch itself then runs."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import operations
from .graph import Unsupported
from .memory import Memory

aten = torch.ops.aten


def rewrite_of(
    func: Any, name: str, args: Any, kwargs: dict[str, Any], memory: Memory
) -> Callable[[], Any] | None:
    """What to run in place of an operation, if anything."""
    if name in _INDEXING and any(
        i is not None and i.dtype in (torch.bool, torch.uint8) for i in args[1]
    ):
        return _masked(func, name, args, memory)
    if name in operations.TABLE:
        return None
    kind, _, use = name.rpartition("_")
    if kind in _VIEWS and use in ("backward", "scatter"):
        return partial(_spread if use == "backward" else _scattered, _VIEWS[kind], *args)
    if name == "_efficientzerotensor":
        return partial(torch.zeros, *args, dtype=kwargs.get("dtype"))
    tensors = [part for part in args if isinstance(part, Tensor)]
    if not any(map(memory.depends, tensors)) and not func._schema.is_mutable:
        return None  # It gives a constant.
    decomposition = _decompositions().get(func) if name not in _NEVER else None
    return decomposition and partial(decomposition, *args, **kwargs)


def one_hot(index: Tensor, num_classes: int) -> Tensor:
    """PyTorch's reads the indices to check them. This leaves that to `index_select`."""
    rows = torch.eye(num_classes, dtype=torch.int64).index_select(0, index.reshape(-1))
    return rows.reshape(*index.shape, num_classes)


@functools.cache
def _decompositions() -> dict[Any, Callable[..., Any]]:
    """PyTorch's own restatements of its operations. They are slow to load, and seldom needed."""
    from torch._decomp import core_aten_decompositions

    return dict(core_aten_decompositions())


def _spread(view: Callable[..., Tensor], gradient: Tensor, shape: list[int], *where: Any) -> Tensor:
    """The gradient of a view: zeros, with the view's part written in."""
    whole = gradient.new_zeros(shape)
    view(whole, *where).copy_(gradient)
    return whole


def _scattered(view: Callable[..., Tensor], whole: Tensor, part: Tensor, *where: Any) -> Tensor:
    """A copy with the view's part replaced."""
    copy = whole.clone()
    view(copy, *where).copy_(part)
    return copy


def _masked(func: Any, name: str, args: Any, memory: Memory) -> Callable[[], Any]:
    """Indexing by a mask, which gives a fixed shape only if the mask is fixed or fills."""
    tensor, indices, *rest = args
    given = [i for i in indices if i is not None]
    if memory.freeze([i for i in given if i.dtype in (torch.bool, torch.uint8)]):
        expanded = [
            part
            for i in indices
            for part in (
                i.nonzero().unbind(1)
                if i is not None and i.dtype in (torch.bool, torch.uint8)
                else [i]
            )
        ]
        return partial(func, tensor, expanded, *rest)
    if name == "index" or len(given) > 1 or rest[0].numel() != 1 or any(rest[1:2]):
        raise Unsupported(
            "indexing by a mask, whose result has no fixed shape (`torch.where` has),"
        )
    before = next(d for d, i in enumerate(indices) if i is not None)
    mask = given[0].reshape(*given[0].shape, *[1] * (tensor.ndim - before - given[0].ndim))
    fill = tensor.masked_fill_ if func._schema.is_mutable else tensor.masked_fill
    return partial(fill, mask, rest[0].reshape(()))


_INDEXING = ("index", "index_put", "_index_put_impl")
_VIEWS = {
    "select": aten.select.int,
    "slice": aten.slice.Tensor,
    "diagonal": aten.diagonal.default,
}
# The recorder deals with these itself.
_NEVER = ("clone", "lift_fresh", "_local_scalar_dense")
