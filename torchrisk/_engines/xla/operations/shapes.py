"""Views, writes to views, and operations that only move elements."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..windows import Window
from .indexing import put
from .table import Array, axes, axis, translates, upright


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
        places = [len(view.shape) - 1 - dim for dim in reversed(view.dims)]
        piece = value.transpose([*places, *(a for a in range(value.ndim) if a not in places)])
        written = lax.dynamic_update_slice(
            _reshaped(memory, view.grid[::-1]),
            piece.reshape(view.box[::-1]),
            _corner(view, offset),
            allow_negative_indices=False,
        )
    return _reshaped(written, memory.shape).transpose(np.argsort(_memory_axes(view)))


def _promoted(parts: Sequence[Array]) -> list[Array]:
    """In their widest dtype, which is a floating one if any is. The result is converted after."""
    floating = [part.dtype for part in parts if jnp.issubdtype(part.dtype, jnp.floating)]
    return [
        part.astype(np.result_type(*(floating or [part.dtype for part in parts]))) for part in parts
    ]


@translates("cat")
def _cat(parts: Sequence[Array], dim: int = 0) -> Array:
    # PyTorch skips an empty vector, whatever the others' shapes.
    parts = [part for part in parts if part.shape != (0,)] or parts
    return lax.concatenate(_promoted(parts), axis(parts[0], dim))


@translates("stack")
def _stack(parts: Sequence[Array], dim: int = 0) -> Array:
    along = parts[0].ndim - dim % (parts[0].ndim + 1)
    return lax.concatenate([lax.expand_dims(part, [along]) for part in _promoted(parts)], along)


@translates("flip")
def _flip(x: Array, dims: Sequence[int]) -> Array:
    return lax.rev(x, axes(x, dims)) if dims else x


@translates("roll")
@upright
def _roll(x: Array, shifts: Sequence[int], dims: Sequence[int] = ()) -> Array:
    return jnp.roll(x, shifts, dims or None)


@translates("repeat")
def _repeat(x: Array, repeats: Sequence[int]) -> Array:
    return jnp.tile(lax.expand_dims(x, range(x.ndim, len(repeats))), repeats[::-1])


@translates("constant_pad_nd")
def _pad(x: Array, sides: Sequence[int], value: float = 0) -> Array:
    pairs = [(low, high, 0) for low, high in zip(sides[::2], sides[1::2], strict=True)]
    return lax.pad(x, np.asarray(value, x.dtype), pairs + [(0, 0, 0)] * (x.ndim - len(pairs)))


def _diagonals(x: Array) -> Array:
    """For each entry of the matrices, how far it is above the diagonal."""
    return lax.broadcasted_iota(jnp.int32, x.shape, 0) - lax.broadcasted_iota(jnp.int32, x.shape, 1)


@translates("tril")
def tril(x: Array, diagonal: int = 0) -> Array:
    """The lower triangles."""
    return jnp.where(_diagonals(x) <= diagonal, x, 0)


@translates("triu")
def triu(x: Array, diagonal: int = 0) -> Array:
    """The upper triangles."""
    return jnp.where(_diagonals(x) >= diagonal, x, 0)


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
