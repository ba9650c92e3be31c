"""Pooling over two and three dimensions. PyTorch restates one dimension as two."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .convolution import Sizes, padded, per_axis, taps
from .table import Array, aligned, pulled, translates


def _windows(
    x: Any, fill: Any, n: int, kernel: Sizes, stride: Sizes, pad: Sizes, dilation: Sizes, ceil: bool
) -> list[Array]:
    """What each entry of a window over the first `n` axes sees, with `fill` outside them."""
    settings = [per_axis(each, n) for each in (kernel, stride or kernel, pad, dilation)]
    edges = []
    for size, k, s, p, d in zip(x.shape, *settings, strict=False):
        reach = (k - 1) * d + 1
        steps = (size + 2 * p - reach + (s - 1) * ceil) // s
        steps -= steps * s >= size + p  # The last window must start inside.
        edges.append((p, steps * s + reach - size - p, 0))
    return taps(padded(x, edges, fill), settings[0], settings[1], settings[3])


def _places(x: Array, n: int) -> Array:
    """Each position's number among those of the first `n` axes, as PyTorch counts them."""
    numbers = np.arange(math.prod(x.shape[:n])).reshape(x.shape[:n][::-1]).T
    return aligned(jnp.asarray(numbers), x.ndim)


def _first_largest(values: list[Array], places: list[Array]) -> tuple[Array, Array]:
    """As in PyTorch, a later one wins only if it is larger, or NaN. Place -1 is padding."""
    best, at = values[0], places[0]
    for value, place in zip(values[1:], places[1:], strict=True):
        wins = (place >= 0) & ((value > best) | jnp.isnan(value) | (at < 0))
        best, at = jnp.where(wins, value, best), jnp.where(wins, place, at)
    return best, jnp.broadcast_to(at, best.shape)


def _shares(size: int, parts: int) -> Any:
    """Which of `size` entries each of the parts of an adaptive pooling has, `(parts, size)`."""
    part, entry = np.ogrid[:parts, :size]
    return (part * size // parts <= entry) & (entry < -(-(part + 1) * size // parts))


def _pools(n: int) -> None:
    @translates(f"avg_pool{n}d")
    def average(
        x: Array,
        kernel: Sizes,
        stride: Sizes = (),
        pad: Sizes = (0,),
        ceil: bool = False,
        counts_padding: bool = True,
        divisor: int | None = None,
    ) -> Array:
        def sums(x: Array, pad: Sizes) -> Array:
            return functools.reduce(jnp.add, _windows(x, 0, n, kernel, stride, pad, (1,), ceil))

        found, ones = sums(x, pad), aligned(jnp.ones(x.shape[:n], x.dtype), x.ndim)
        if counts_padding:
            ones, pad = padded(ones, [(p, p, 0) for p in per_axis(pad, n)], 1), (0,)
        return found / (divisor or sums(ones, pad)[tuple(map(slice, found.shape[:n]))])

    @translates(f"avg_pool{n}d_backward")
    def average_backward(g: Array, x: Array, *options: Any) -> Array:
        return pulled(lambda x: average(x, *options), x.shape, g)

    @translates(f"max_pool{n}d_with_indices")
    def largest(
        x: Array,
        kernel: Sizes,
        stride: Sizes = (),
        pad: Sizes = (0,),
        dilation: Sizes = (1,),
        ceil: bool = False,
    ) -> Any:
        options = n, kernel, stride, pad, dilation, ceil
        return _first_largest(_windows(x, 0, *options), _windows(_places(x, n), -1, *options))

    @translates(f"max_pool{n}d_with_indices_backward")
    def largest_backward(g: Array, x: Array, *rest: Any) -> Array:
        options: Any = n, *rest[:-1]
        at = rest[-1]

        def chosen(x: Array) -> Array:
            pairs = zip(
                _windows(x, 0, *options), _windows(_places(x, n), -1, *options), strict=True
            )
            return functools.reduce(jnp.add, (jnp.where(i == at, seen, 0) for seen, i in pairs))

        return pulled(chosen, x.shape, g)

    @translates(f"_adaptive_avg_pool{n}d")
    def adaptive_average(x: Array, sizes: Sizes) -> Array:
        for a, parts in enumerate(per_axis(sizes, n)):
            if parts != x.shape[a]:
                ends = (np.flatnonzero(row)[[0, -1]] for row in _shares(x.shape[a], parts))
                runs = (lax.slice_in_dim(x, int(low), int(high) + 1, axis=a) for low, high in ends)
                x = jnp.stack([run.mean(a) for run in runs], a)
        return x

    @translates(f"_adaptive_avg_pool{n}d_backward")
    def adaptive_average_backward(g: Array, x: Array) -> Array:
        return pulled(lambda x: adaptive_average(x, g.shape[:n][::-1]), x.shape, g)

    @translates(f"adaptive_max_pool{n}d")
    def adaptive_largest(x: Array, sizes: Sizes) -> Any:
        at = jnp.broadcast_to(_places(x, n), x.shape)
        for a, parts in enumerate(per_axis(sizes, n)):
            found = [
                _first_largest(
                    *(
                        [lax.index_in_dim(y, int(i), a) for i in np.flatnonzero(row)]
                        for y in (x, at)
                    )
                )
                for row in _shares(x.shape[a], parts)
            ]
            x, at = (jnp.concatenate(each, a) for each in zip(*found, strict=True))
        return x, at

    @translates(f"adaptive_max_pool{n}d_backward")
    def adaptive_largest_backward(g: Array, x: Array, at: Array) -> Array:
        g, at = (lax.expand_dims(lax.collapse(y, 0, n), range(1, n + 1)) for y in (g, at))
        return jnp.where(at == _places(x, n), g, 0).sum(0)


_pools(2)
_pools(3)
