"""A history that grows by `cat`, restated as the list of its entries.

As written, each step has tensors of another length, so no two steps are alike. Here a read of some
entries goes to those entries, and the whole is only joined when something else needs it.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

_JOINS = ("cat", "concat", "concatenate")
_ATTRIBUTES = (Tensor.shape, Tensor.dtype, Tensor.device, Tensor.ndim, Tensor.requires_grad)
_MEASURES = ("size", "dim", "__len__", "numel", "new_zeros", "new_ones", "new_full", "new_tensor")


class _History(NamedTuple):
    """The tensor that the cost holds, and the pieces that it is made of along `dim`."""

    tensor: Tensor
    dim: int
    pieces: list[Tensor]


class Histories:
    """Those of one recording."""

    def __init__(self) -> None:
        self._known: dict[int, _History] = {}
        self._joined: dict[int, Tensor] = {}
        # By id, each piece and history, and how often it had been written to when it was met.
        self._versions: dict[int, tuple[Tensor, int]] = {}
        # The ids of the pieces that stand in for a part of another tensor.
        self._used: set[int] = set()

    @property
    def spoilt(self) -> bool:
        """Whether the cost wrote to a piece or a history, so that they no longer agree."""
        return any(t._version != count for t, count in map(self._versions.__getitem__, self._used))

    def call(self, func: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """The result of a function if it extends or reads a history, or else `NotImplemented`."""
        if name in _JOINS and args and kwargs.keys() <= {"dim"}:
            return self._extended(list(args[0]), args[1] if args[1:] else kwargs.get("dim", 0))
        history = self._known.get(id(args[0])) if args else None
        if history is None:
            return NotImplemented
        if name in _MEASURES or getattr(func, "__self__", None) in _ATTRIBUTES:
            return func(*args, **kwargs)
        return self._read(history, args[1]) if name == "__getitem__" else NotImplemented

    def whole(self, given: Any) -> Any:
        """Those arguments, with each history as a tensor that has been recorded."""

        def one(part: Any) -> Any:
            history = self._known.get(id(part))
            if history is not None and id(part) not in self._joined:
                self._use(history.pieces)
                self._joined[id(part)] = self._noted(_join(history.pieces, history.dim))
            return self._joined.get(id(part), part)

        return tree_map(one, given)

    def _extended(self, parts: list[Tensor], dim: int) -> Any:
        parts = [part for part in parts if part.numel()] or parts
        if len({(part.ndim, part.dtype) for part in parts}) != 1 or not parts[0].numel():
            return NotImplemented
        dim, pieces, grows = dim % parts[0].ndim, list[Tensor](), False
        for part in parts:
            history = self._known.get(id(part))
            if history is not None and history.dim == dim and self._intact(history):
                pieces, grows = pieces + history.pieces, True
            else:
                pieces.append(self._noted(self.whole(part)))
        if grows:
            with torch._C._DisableTorchDispatch():
                tensor = torch.cat([self._joined.get(id(part), part) for part in parts], dim)
        else:
            tensor = torch.cat(pieces, dim)
            self._joined[id(tensor)] = self._noted(tensor)
        self._known[id(tensor)] = _History(tensor, dim, pieces)
        return tensor

    def _read(self, history: _History, key: Any) -> Any:
        key, dim = list(key) if type(key) is tuple else [key], history.dim
        if not all(i is ... or type(i) in (int, slice) for i in key) or not self._intact(history):
            return NotImplemented
        at = key.index(...) if ... in key else len(key)
        key[at : at + 1] = [slice(None)] * (history.tensor.ndim - len(key) + (at < len(key)))
        index, length = key[dim], history.tensor.shape[dim]
        if type(index) is int and not -length <= index < length:
            return NotImplemented
        start, stop, step = (
            (index % length, index % length + 1, 1) if type(index) is int else index.indices(length)
        )
        if step != 1 or start >= stop or stop - start == length > len(history.pieces):
            return NotImplemented
        found = []
        for piece in reversed(history.pieces):
            size, end = piece.shape[dim], length
            length -= size
            low, high = max(start, length), min(stop, end)
            if low < high:
                self._use([piece])
                found.append(piece.narrow(dim, low - length, high - low))
            if length <= start:
                break
        self._use([self._joined[id(history.tensor)]] if id(history.tensor) in self._joined else [])
        key[dim] = 0 if type(index) is int else slice(None)
        if len(found) > 1:
            found = [self._noted(_join(found[::-1], dim))]
            self._use(found)
        return found[0][tuple(key)]

    def _intact(self, history: _History) -> bool:
        joined = self._joined.get(id(history.tensor))
        return joined is None or joined._version == self._versions[id(joined)][1]

    def _noted(self, tensor: Tensor) -> Tensor:
        self._versions.setdefault(id(tensor), (tensor, tensor._version))
        return tensor

    def _use(self, tensors: list[Tensor]) -> None:
        self._used.update(map(id, tensors))


def _join(pieces: list[Tensor], dim: int) -> Tensor:
    """Each run of equal pieces first, since those are the steps of a loop."""
    runs = [torch.cat(list(run), dim) for _, run in itertools.groupby(pieces, Tensor.size)]
    return runs[0] if len(runs) == 1 else torch.cat(runs, dim)
