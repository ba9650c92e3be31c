"""The graph's own operations: views and writes to them, draws, and the steps of rolled loops."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..windows import Sizes, Window
from .indexing import put
from .reductions import total
from .table import TABLE, Array, axis, translates

_MOST_PADDED = 32


def _memory_axes(view: Window) -> list[int]:
    """The base's axes, innermost in memory first."""
    return [len(view.order) - 1 - dim for dim in reversed(view.order)]


def _reshaped(x: Array, shape: Sequence[int]) -> Array:
    """PyTorch's reshaping, for reversed arrays."""
    if [size for size in x.shape if size != 1] == [size for size in shape if size != 1]:
        return x.reshape(shape)
    return x.T.reshape(shape[::-1]).T


def _corner(view: Window, offset: Any) -> list[Any]:
    """Where the box starts in the reversed grid."""
    corner: list[Any] = []
    for size, length in zip(reversed(view.grid or ()), reversed(view.box), strict=True):
        if isinstance(offset, int):
            corner.append(np.int64(offset % size))
            offset //= size
        else:
            corner.append(np.int64(0) if size == length else lax.rem(offset, np.int64(size)))
            offset = lax.div(offset, np.int64(size))
    return corner


def _positions(view: Window, offset: Any) -> Any:
    """Each element's place in the base's memory, reversed."""
    steps = (
        np.arange(size) * stride for size, stride in zip(view.shape, view.strides, strict=True)
    )
    return sum(np.ix_(*steps), np.zeros(view.shape, np.int64)).T + offset


@translates("view")
def _view(base: Array, view: Window, offset: Any) -> Array:
    memory = base.transpose(_memory_axes(view))
    if view.grid is None:
        return memory.T.reshape(-1)[_positions(view, offset)]
    piece = _reshaped(memory, view.grid[::-1])
    if view.box != view.grid:
        piece = lax.dynamic_slice(
            piece, _corner(view, offset), view.box[::-1], allow_negative_indices=False
        )
    places = [len(view.shape) - 1 - dim for dim in reversed(view.dims)]
    piece = piece.reshape([view.shape[dim] for dim in reversed(view.dims)])
    return lax.broadcast_in_dim(
        piece.transpose(np.argsort(places)), view.shape[::-1], sorted(places)
    )


@translates("write")
def _write(base: Array, value: Array, view: Window, offset: Any) -> Array:
    memory = base.transpose(_memory_axes(view))
    if view.grid is None:
        written = put(memory.T.reshape(-1), _positions(view, offset), value)
    else:
        written = lax.dynamic_update_slice(
            _reshaped(memory, view.grid[::-1]),
            _boxed(value, view),
            _corner(view, offset),
            allow_negative_indices=False,
        )
    return _as_base(written, base.shape, view)


@translates("view_gradient")
def _view_gradient(
    g: Array, so_far: Array | None, shape: Sizes, view: Window, offset: Any
) -> Array:
    """That of a view's base, which has that shape, added to any that it has already."""
    base = jnp.zeros(shape[::-1], g.dtype) if so_far is None else so_far
    if view.grid is None:
        flat = base.transpose(_memory_axes(view)).T.reshape(-1)
        return _as_base(put(flat, _positions(view, offset), g, accumulate=True), base.shape, view)
    repeats = (a for a in range(g.ndim) if g.ndim - 1 - a not in view.dims and g.shape[a] > 1)
    g = total(g, tuple(repeats))
    # A pad fuses with what is around it, but takes as long as the whole base is.
    if not isinstance(offset, int) or base.size > _MOST_PADDED * g.size:
        narrow = view._replace(shape=g.shape[::-1])
        return _write(base, _view(base, narrow, offset) + g, narrow, offset)
    sides = zip(_corner(view, offset), view.box[::-1], view.grid[::-1], strict=True)
    edges = [(int(low), int(size - length - low), 0) for low, length, size in sides]
    piece = _boxed(g, view)
    piece = piece if view.box == view.grid else lax.pad(piece, np.zeros((), g.dtype), edges)
    piece = _as_base(piece, base.shape, view)
    return piece if so_far is None else so_far + piece


def _boxed(value: Array, view: Window) -> Array:
    """A view's elements as their box in the reversed grid."""
    places = [len(view.shape) - 1 - dim for dim in reversed(view.dims)]
    piece = value.transpose([*places, *(a for a in range(value.ndim) if a not in places)])
    return piece.reshape(view.box[::-1])


def _as_base(memory: Array, shape: Sizes, view: Window) -> Array:
    """From the order of memory to the base's own, in which it has that shape."""
    axes = _memory_axes(view)
    return _reshaped(memory, [shape[a] for a in axes]).transpose(np.argsort(axes))


@translates("drawn")
def _drawn(table: Array, index: Array, shape: Sizes, dim: int | None) -> Array:
    """A draw of that shape from a table `(N, draws, ...)`, with the scenarios on that dimension."""
    rows = lax.dynamic_index_in_dim(table, index, table.ndim - 2, keepdims=False)
    if dim is None:
        return rows[..., 0]
    others = [size for d, size in enumerate(shape) if d != dim]
    return jnp.moveaxis(_reshaped(rows, [*others[::-1], shape[dim]]), -1, len(shape) - 1 - dim)


translates("detach")(lambda x: x)
translates("zeros_of")(jnp.zeros_like)
translates("plus")(jnp.add)
translates("faded")(lambda gradient, keep: gradient * keep.astype(gradient.dtype))


# What follows is for rolled loops, whose steps are counted by the first axis.
translates("row")(lambda stack, step: lax.index_in_dim(stack, step, keepdims=False))
translates("as_row")(lambda x: x[None])
translates("join_rows")(lambda *stacks: jnp.concatenate(stacks))


@translates("rows")
def _rows(stack: Array, steps: Sequence[int]) -> Array:
    low, high = min(steps), max(steps) + 1
    if list(steps) in (rising := list(range(low, high)), rising[::-1]):
        return stack[low:high] if steps[0] == low else lax.rev(stack[low:high], [0])
    return stack[np.array(steps)]


@translates("stack_steps")
def _stack_steps(stack: Array, dim: int = 0) -> Array:
    return jnp.moveaxis(stack, 0, axis(stack, dim))


@translates("cat_steps")
def _cat_steps(stack: Array, dim: int = 0) -> Array:
    along = axis(stack[0], dim)
    return lax.collapse(jnp.moveaxis(stack, 0, along), along, along + 2)


@translates("steps_gradient")
def _steps_gradient(g: Array, name: str, inputs: Sequence[Array], *fixed: Any) -> tuple[Array, ...]:
    """Those of the inputs of one of the above."""
    return jax.vjp(lambda *given: TABLE[name].function(*given, *fixed), *inputs)[1](g)
