"""Operations that are recorded as others, which PyTorch itself then runs."""

import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .memory import Memory
from .refusal import WHERE, Unsupported
from .vocabulary import TRANSLATED

aten = torch.ops.aten
_MOST_RUNS = 8


def rewrite_of(
    func: Any, name: str, args: Any, kwargs: dict[str, Any], memory: Memory
) -> Callable[[], Any] | None:
    """What to run in place of an operation, if anything."""
    if name in _INDEXING and any(
        i is not None and i.dtype in (torch.bool, torch.uint8) for i in args[1]
    ):
        return _masked(func, name, args, memory)
    if name in _INDEXING and (runs := _runs(args[0], args[1], memory)):
        return partial(_taken, runs, *args) if name == "index" else partial(_put, func, runs, *args)
    if name in TRANSLATED:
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


def keeps_gradient(name: str) -> bool:
    """Whether that operation's rewrite has its gradient too, at kinks and all."""
    return name in _INDEXING or name in _SMOOTH or name.endswith("_scatter")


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


def _runs(tensor: Tensor, indices: Any, memory: Memory) -> list[range]:
    """The few runs of neighbours that a list picks, as in `x[:, [0]]`. Slices are far faster."""
    *others, index = indices
    if any(i is not None for i in others) or index is None or index.ndim != 1:
        return []
    size = tensor.shape[len(others)]
    places = index.tolist() if memory.is_literal(index) else []
    if not all(-size <= i < size for i in places):
        return []
    groups = itertools.groupby(enumerate(places), lambda pair: pair[1] % size - pair[0])
    runs = [[i % size for _, i in group] for _, group in groups]
    return [range(run[0], run[-1] + 1) for run in runs] if len(runs) <= _MOST_RUNS else []


def _taken(runs: list[range], tensor: Tensor, indices: Any) -> Tensor:
    dim = len(indices) - 1
    parts = [tensor.narrow(dim, run.start, len(run)) for run in runs]
    return torch.cat(parts, dim) if parts[1:] else parts[0].clone()


def _put(func: Any, runs: list[range], tensor: Tensor, indices: Any, *rest: Any) -> Tensor:
    target, dim = tensor if func._schema.is_mutable else tensor.clone(), len(indices) - 1
    values, shape = rest[0], [*tensor.shape[:dim], len(indices[-1]), *tensor.shape[dim + 1 :]]
    values = values.reshape(values.shape[max(values.ndim - tensor.ndim, 0) :]).expand(shape)
    for run, part in zip(runs, values.split(list(map(len, runs)), dim), strict=True):
        place = target.narrow(dim, run.start, len(run))
        (place.add_ if any(rest[1:2]) else place.copy_)(part)
    return target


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
        raise Unsupported("indexing by a mask, whose result has no fixed shape,", WHERE)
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
_SMOOTH = {
    *("_safe_softmax", "linalg_cross", "mse_loss", "glu", "diag_embed", "deg2rad", "rad2deg"),
    *("_unsafe_index", "index_copy", "index_fill", "addr", "trace", "block_diag", "mish"),
}
# The recorder deals with these itself.
_NEVER = ("clone", "lift_fresh", "_local_scalar_dense")
