"""Operations that only move elements."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .table import Array, axes, axis, pulled, translates, upright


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


def _extension(name: str, mode: str) -> None:
    @translates(f"{name}_pad1d", f"{name}_pad2d")
    def extend(x: Array, sides: Sequence[int]) -> Array:
        pairs = list(zip(sides[::2], sides[1::2], strict=True))
        return jnp.pad(x, pairs + [(0, 0)] * (x.ndim - len(pairs)), mode)

    @translates(f"{name}_pad1d_backward", f"{name}_pad2d_backward")
    def backward(g: Array, x: Array, sides: Sequence[int]) -> Array:
        return pulled(lambda x: extend(x, sides), x.shape, g)


_extension("reflection", "reflect")
_extension("replication", "edge")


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
