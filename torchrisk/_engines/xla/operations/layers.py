"""Normalisation layers that PyTorch runs as one operation."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from .reductions import mean, total
from .table import Array, aligned, axis, translates


def _statistics(x: Array, along: tuple[int, ...], eps: float) -> tuple[Array, Array]:
    centre = mean(x, along)
    return centre, 1 / jnp.sqrt(mean((x - centre) ** 2, along) + eps)


def _affine(x: Array, weight: Array | None, bias: Array | None) -> Array:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _through_statistics(g: Array, normal: Array, along: tuple[int, ...]) -> Array:
    """The gradient before normalising, but for the factor of one over the deviation."""
    return g - mean(g, along) - normal * mean(g * normal, along)


@translates("native_layer_norm")
def _layer_norm(x: Array, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    centre, scale = _statistics(x, tuple(range(len(shape))), eps)
    weight, bias = (None if part is None else aligned(part, x.ndim) for part in (weight, bias))
    return _affine((x - centre) * scale, weight, bias), centre, scale


@translates("native_layer_norm_backward")
def _layer_norm_backward(
    g: Array,
    x: Array,
    shape: Sequence[int],
    centre: Array,
    scale: Array,
    weight: Any,
    bias: Any,
    wanted: Any,
) -> Any:
    along, others = tuple(range(len(shape))), tuple(range(len(shape), x.ndim))
    normal = (x - centre) * scale
    weighted = g if weight is None else g * aligned(weight, x.ndim)
    return (
        scale * _through_statistics(weighted, normal, along),
        total(g * normal, others),
        total(g, others),
    )


def _by_channel(x: Array, *parts: Array | None) -> tuple[tuple[int, ...], list[Any]]:
    """The axes other than the channels', and `(C,)` vectors aligned with that one."""
    others = tuple(a for a in range(x.ndim) if a != x.ndim - 2)
    return others, [None if part is None else lax.expand_dims(part, others) for part in parts]


@translates("native_batch_norm")
def _batch_norm(
    x: Array,
    weight: Any,
    bias: Any,
    centre: Any,
    variance: Any,
    training: bool,
    momentum: float,
    eps: float,
) -> Any:
    """In training mode this serves instance norm. A BatchNorm that trains is never compiled."""
    others, (weight, bias, centre, variance) = _by_channel(x, weight, bias, centre, variance)
    centre, scale = (
        _statistics(x, others, eps) if training else (centre, 1 / jnp.sqrt(variance + eps))
    )
    saved = (centre, scale) if training else (jnp.zeros(0),) * 2
    return _affine((x - centre) * scale, weight, bias), *saved


def _grouped(x: Array, groups: int) -> Array:
    """The array of a `(N, C, ...)` tensor as that of `(N, groups, C / groups, ...)`."""
    return x.reshape(*x.shape[:-2], groups, -1, x.shape[-1]).swapaxes(-3, -2)


@translates("native_group_norm")
def _group_norm(
    x: Array, weight: Any, bias: Any, n: int, c: int, size: int, groups: int, eps: float
) -> Any:
    grouped = _grouped(x, groups)
    centre, scale = _statistics(grouped, tuple(range(x.ndim - 1)), eps)
    normal = ((grouped - centre) * scale).swapaxes(-3, -2).reshape(x.shape)
    return _affine(normal, *_by_channel(x, weight, bias)[1]), centre, scale


def _all_but(x: Array, dim: int) -> tuple[int, ...]:
    return tuple(a for a in range(x.ndim) if a != axis(x, dim))


@translates("_weight_norm_interface")
def _weight_norm(direction: Array, length: Array, dim: int = 0) -> Any:
    norm = jnp.sqrt(total(direction**2, _all_but(direction, dim)))
    return direction * (length / norm), norm


@translates("_weight_norm_interface_backward")
def _weight_norm_backward(g: Array, direction: Array, length: Array, norm: Array, dim: int) -> Any:
    along = total(g * direction, _all_but(direction, dim)) / norm
    return length / norm * (g - direction * along / norm), along
