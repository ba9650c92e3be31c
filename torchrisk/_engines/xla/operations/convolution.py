"""Convolutions, as one matrix product with shifted copies of the input.

Reversed, a `(N, C, ...)` tensor is `(..., C, N)`. XLA's own convolution wants the scenarios
outermost, and cannot be part of a fused function.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .reductions import total
from .table import Array, pulled, translates

Sizes = Sequence[int]


def per_axis(sizes: Sizes, n: int) -> list[int]:
    """An argument for `n` spatial dimensions, of which PyTorch lets one stand for all."""
    return list(sizes[::-1]) * (n // len(sizes))


def padded(x: Array, edges: Sequence[tuple[int, int, int]], value: Any) -> Array:
    """With those numbers of a value before, after and between the entries of the first axes."""
    if not any(map(any, edges)):
        return x
    return lax.pad(x, np.asarray(value, x.dtype), [*edges, *[(0, 0, 0)] * (x.ndim - len(edges))])


def taps(x: Array, kernel: Sizes, stride: Sizes, dilation: Sizes) -> list[Array]:
    """What each entry of a sliding window sees of the first axes, in PyTorch's order of entries."""
    spans = [size - (k - 1) * d for size, k, d in zip(x.shape, kernel, dilation, strict=False)]
    rest, found = x.shape[len(kernel) :], []
    for entry in itertools.product(*map(range, kernel[::-1])):
        starts = [i * d for i, d in zip(entry[::-1], dilation, strict=True)]
        ends = [start + span for start, span in zip(starts, spans, strict=True)]
        steps = [*stride, *[1] * len(rest)]
        found.append(lax.slice(x, [*starts, *[0] * len(rest)], [*ends, *rest], steps))
    return found


@translates("convolution")
def _convolution(
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Sizes,
    padding: Sizes,
    dilation: Sizes,
    transposed: bool,
    extra: Sizes,
    groups: int,
) -> Array:
    n = x.ndim - 2
    stride, padding, dilation, extra = (per_axis(s, n) for s in (stride, padding, dilation, extra))
    kernel, edges = weight.shape[:n], [(p, p, 0) for p in padding]
    # (groups, outputs of a group, inputs of a group, entries)
    matrix = weight.T.reshape(groups, -1, weight.shape[-2], math.prod(kernel))
    if transposed:
        reaches = [(k - 1) * d - p for k, d, p in zip(kernel, dilation, padding, strict=True)]
        edges = [(r, r + e, s - 1) for r, e, s in zip(reaches, extra, stride, strict=True)]
        matrix, stride = lax.rev(matrix.swapaxes(1, 2), [3]), [1] * n
    seen = jnp.stack(taps(padded(x, edges, 0), kernel, stride, dilation))
    space = seen.shape[1:-2]
    columns = jnp.moveaxis(seen, -2, 0).reshape(groups, -1, math.prod(space) * x.shape[-1])
    matrix = matrix.reshape(*matrix.shape[:2], -1)
    product = matrix[0] @ columns[0] if groups == 1 else matrix @ columns
    result = jnp.moveaxis(product.reshape(-1, *space, x.shape[-1]), 0, -2)
    return result if bias is None else result + bias[:, None]


@translates("convolution_backward")
def _convolution_backward(g: Array, x: Array, weight: Array, sizes: Any, *rest: Any) -> Any:
    *options, wanted = rest
    return (
        wanted[0] and pulled(lambda x: _convolution(x, weight, None, *options), x.shape, g),
        wanted[1] and pulled(lambda w: _convolution(x, w, None, *options), weight.shape, g),
        wanted[2] and total(g, (*range(g.ndim - 2), g.ndim - 1)),
    )
