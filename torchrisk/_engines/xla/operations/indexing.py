"""Reading and writing at positions that a tensor gives."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .table import Array, require, translates, upright


def _checked(index: Array, size: int, least: int = 0) -> Array:
    require((least <= index) & (index < size))
    return index


def _key(x: Array, indices: Sequence[Array | None]) -> tuple[Any, ...]:
    sizes = zip(indices, x.shape, strict=False)
    return tuple(slice(None) if i is None else _checked(i, size, -size) for i, size in sizes)


def _along(x: Array, dim: int, index: Array) -> tuple[Any, ...]:
    """The key that takes `index` on one dimension, and all of the others."""
    return (*[slice(None)] * (dim % x.ndim), _checked(index.reshape(-1), x.shape[dim]))


def _each(x: Array, dim: int, index: Array) -> tuple[Any, ...]:
    """The key of `gather` and `scatter`: every element of `index` has its own position."""
    key = [lax.broadcasted_iota(index.dtype, index.shape, d) for d in range(x.ndim)]
    key[dim] = _checked(index, x.shape[dim])
    return tuple(key)


def put(x: Array, key: Any, values: Any, accumulate: bool = False) -> Array:
    """`x` with `x[key]` set or added to, one element after another as PyTorch does.

    XLA's own scatter cannot be part of a fused function.
    """
    places = lax.iota(jnp.int64, x.size).reshape(x.shape)[key]
    values = jnp.asarray(values, x.dtype)
    values = jnp.broadcast_to(
        values.reshape(values.shape[max(values.ndim - places.ndim, 0) :]), places.shape
    )

    def write(flat: Array, entry: Any) -> Any:
        place, value = jnp.clip(entry[0], 0, x.size - 1), entry[1][None]
        if accumulate:
            value = value + lax.dynamic_slice(flat, [place], [1], allow_negative_indices=False)
        return lax.dynamic_update_slice(flat, value, [place], allow_negative_indices=False), None

    if not places.size:
        return x
    return lax.scan(write, x.reshape(-1), (places.reshape(-1), values.reshape(-1)))[0].reshape(
        x.shape
    )


def _cropped(source: Any, index: Array) -> Any:
    return source[tuple(map(slice, index.shape))] if np.ndim(source) else source


@translates("index")
@upright
def _index(x: Array, indices: Sequence[Array | None]) -> Array:
    return x[_key(x, indices)]


@translates("index_put", "_index_put_impl")
@upright
def _index_put(
    x: Array,
    indices: Sequence[Array | None],
    values: Array,
    accumulate: bool = False,
    unsafe: bool = False,
) -> Array:
    return put(x, _key(x, indices), values, accumulate)


@translates("index_select")
@upright
def _index_select(x: Array, dim: int, index: Array) -> Array:
    return x[_along(x, dim, index)]


@translates("index_add")
@upright
def _index_add(x: Array, dim: int, index: Array, source: Array, *, alpha: float = 1) -> Array:
    return put(x, _along(x, dim, index), alpha * source, accumulate=True)


@translates("gather")
@upright
def _gather(x: Array, dim: int, index: Array, *, sparse_grad: bool = False) -> Array:
    return x[_each(x, dim, index)]


@translates("scatter")
@upright
def _scatter(x: Array, dim: int, index: Array, source: Any) -> Array:
    return put(x, _each(x, dim, index), _cropped(source, index))


@translates("scatter_add")
@upright
def _scatter_add(x: Array, dim: int, index: Array, source: Array) -> Array:
    return put(x, _each(x, dim, index), _cropped(source, index), accumulate=True)


@translates("embedding")
@upright
def _embedding(table: Array, index: Array, *options: Any) -> Array:
    return table[_checked(index, len(table))]


@translates("searchsorted")
@upright
def _searchsorted(
    sequence: Array,
    x: Any,
    *,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
) -> Array:
    x, sequence = (
        jnp.asarray(x)[..., None],
        sequence if sequence.ndim == 1 else sequence[..., None, :],
    )
    # Counted from the far end, so that NaN comes last.
    beyond = sequence > x if right or side == "right" else sequence >= x
    return sequence.shape[-1] - beyond.sum(-1)


@translates("bucketize")
def _bucketize(x: Array, boundaries: Array, **options: Any) -> Array:
    return _searchsorted(boundaries, x, **options)
