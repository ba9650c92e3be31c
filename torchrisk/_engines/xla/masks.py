"""Reads and writes through a boolean mask, restated with fixed shapes.

`y[mask]` gives all of y's rows, and is remembered to stand for the chosen ones. Operations that
treat each row alone go on with all, and `x[mask] = ...` picks with `torch.where`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from .memory import Memory
from .refusal import WHERE, Unsupported
from .vocabulary import ELEMENTWISE

_ROW_WISE = {
    *ELEMENTWISE,
    *("linear", "square", "clip", "relu6", "clone", "detach", "contiguous", "to", "type_as"),
    *("float", "double", "long", "int", "bool", "arctan", "arctan2", "isfinite", "layer_norm"),
    *("__rsub__", "__rpow__", "__rdiv__", "__floordiv__", "__rfloordiv__", "__rmod__", "__eq__"),
    *("__invert__", "__and__", "__or__", "__xor__", "__iand__", "__ior__"),
}
# These are row-wise unless their dimension is the first. It is at this place in their arguments.
_ALONG = dict.fromkeys(("sum", "mean", "prod", "amax", "amin", "max", "min", "any", "all"), 1)
_ALONG |= dict.fromkeys(("cat", "stack", "unbind", "unsqueeze", "squeeze", "softmax", "cumsum"), 1)
_ALONG |= dict.fromkeys(("norm", "linalg_norm", "linalg_vector_norm", "split", "chunk"), 2)
_ATTRIBUTES = (Tensor.dtype, Tensor.device, Tensor.ndim, Tensor.requires_grad)
_UNFIXED = "indexing by a mask, whose result has no fixed shape,"


class Masks:
    """The tensors of a recording that stand for rows which a mask has chosen."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        # By id: the tensor, and which of its rows `(M,)` are chosen.
        self._known: dict[int, tuple[Tensor, Tensor]] = {}

    def call(self, func: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """The result of a function, or `NotImplemented` if no mask is concerned."""
        indexes = name in ("__getitem__", "__setitem__")
        key = (args[1] if type(args[1]) is tuple else args[1:2]) if indexes else ()
        masked = bool(key) and self._is_mask(key[0])
        if not (masked or self._known):
            return NotImplemented
        masks = [self._known[id(t)][1] for t in tree_leaves((args, kwargs)) if id(t) in self._known]
        if masked and all(map(_is_basic, key[1:])) and id(args[0]) not in self._known:
            view, mask = args[0][(slice(None),) * key[0].ndim + key[1:]], key[0]
            if name == "__getitem__":
                return self._rows(view.flatten(0, mask.ndim - 1), mask.flatten().clone())
            return self._write(view, mask, args[2], masks)
        if not masks or name == "dim" or getattr(func, "__self__", None) in _ATTRIBUTES:
            return NotImplemented
        whole_rows = key and key[0] in (slice(None), ...) and all(map(_is_basic, key))
        if not (whole_rows or _is_row_wise(name, args, kwargs, self._known)):
            raise Unsupported(_UNFIXED, WHERE)
        return self._each_row(func, name, args, kwargs, _same(masks))

    def chosen(self, given: Any) -> Any:
        """Those arguments as PyTorch would have had them, for a pass that goes on unrecorded."""
        known = self._known
        return tree_map(lambda t: t[known[id(t)][1]] if id(t) in known else t, given)

    def __bool__(self) -> bool:
        return bool(self._known)

    def _is_mask(self, index: Any) -> bool:
        boolean = isinstance(index, Tensor) and index.dtype is torch.bool and index.ndim > 0
        return boolean and self._memory.depends(index)

    def _rows(self, rows: Tensor, mask: Tensor) -> Tensor:
        """The others become ones, so that no infinite slope of theirs reaches a gradient."""
        if rows.shape[:1] != mask.shape:
            raise Unsupported(_UNFIXED, WHERE)
        rows = torch.where(_aligned(mask, rows), rows, rows.new_ones(()))
        self._known[id(rows)] = rows, mask
        return rows

    def _each_row(
        self, func: Any, name: str, args: Any, kwargs: dict[str, Any], mask: Tensor
    ) -> Any:
        result = func(*args, **kwargs)
        if result is args[0] or result is None:  # It worked in place.
            return result
        if name in ("__getitem__", "unbind", "split", "chunk", "unsqueeze", "squeeze"):
            # Views stay views, so that writes to them are seen.
            self._known.update({id(t): (t, mask) for t in tree_leaves(result)})
            return result
        return tree_map(lambda t: self._rows(t, mask), result)

    def _write(self, view: Tensor, mask: Tensor, value: Any, masks: list[Tensor]) -> None:
        row = view.shape[mask.ndim :]
        if masks:
            _same([mask.flatten(), *masks])
            value = value.unflatten(0, mask.shape)
        elif not isinstance(value, Tensor):
            value = view.new_full((), value)
        elif value.ndim > len(row) and len(value) != 1:
            raise Unsupported(_UNFIXED, WHERE)
        view.copy_(torch.where(_aligned(mask, view), value, view))


def _is_basic(index: Any) -> bool:
    return index is None or index is ... or type(index) in (int, slice)


def _is_row_wise(name: str, args: Any, kwargs: dict[str, Any], known: dict[int, Any]) -> bool:
    ndim = max(t.ndim for t in tree_leaves((args, kwargs)) if id(t) in known)
    if name == "matmul":
        return id(args[1]) not in known and args[1].ndim <= 2 <= ndim
    if name in _ALONG:
        dim = kwargs.get("dim", args[_ALONG[name]] if len(args) > _ALONG[name] else 0)
        ndim += name in ("stack", "unsqueeze")
        return isinstance(dim, Tensor) or (type(dim) is int and dim % ndim > 0)
    if name in ("view", "reshape"):
        return tree_leaves(args[1:])[0] == -1
    return name in _ROW_WISE or name.removesuffix("_") in _ROW_WISE


def _same(masks: list[Tensor]) -> Tensor:
    """The first. A compiled pass in which another differs from it is left to PyTorch."""
    first = masks[0]
    for other in {id(mask): mask for mask in masks if mask is not first}.values():
        if other.shape != first.shape or not torch._is_all_true(other == first):
            raise Unsupported("rows that different masks have chosen", WHERE)
    return first


def _aligned(mask: Tensor, tensor: Tensor) -> Tensor:
    return mask.reshape(*mask.shape, *[1] * (tensor.ndim - mask.ndim))
