"""Sums, extremes, norms and orders. Results are reshaped afterwards, so `keepdim` is ignored."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from .table import Array, axes, axis, translates

# Up to this many terms are added one by one, which XLA fuses with what comes before and after.
_MOST_UNROLLED = 8


def total(x: Array, along: tuple[int, ...]) -> Array:
    """The sum over some axes, which are kept with size one."""
    return _folded(jnp.add, jnp.sum, x, along)


def mean(x: Array, along: tuple[int, ...]) -> Array:
    """The mean over some axes, which are kept with size one."""
    return total(x, along) / math.prod(x.shape[a] for a in along)


def _largest(x: Array, along: tuple[int, ...]) -> Array:
    return _folded(jnp.maximum, jnp.max, x, along)


def _folded(
    pair: Callable[..., Array], whole: Callable[..., Array], x: Array, along: tuple[int, ...]
) -> Array:
    short = [a for a in along if 0 < x.shape[a] <= _MOST_UNROLLED]
    for a in short:
        x = functools.reduce(
            pair, [lax.slice_in_dim(x, i, i + 1, axis=a) for i in range(x.shape[a])]
        )
    rest = tuple(a for a in along if a not in short)
    return whole(x, rest, keepdims=True) if rest else x


def _over_dims(name: str, reduce: Callable[[Array, tuple[int, ...]], Array]) -> None:
    translates(name, takes_dtype=True)(lambda x, dim=None, keepdim=False: reduce(x, axes(x, dim)))


_over_dims("sum", total)
_over_dims("mean", mean)
_over_dims("amax", _largest)
_over_dims("amin", functools.partial(_folded, jnp.minimum, jnp.min))
_over_dims("prod", functools.partial(_folded, jnp.multiply, jnp.prod))
_over_dims("any", lambda x, along: jnp.any(x, along))
_over_dims("all", lambda x, along: jnp.all(x, along))
translates("_is_any_true")(jnp.any)
translates("_is_all_true")(jnp.all)


def _extreme(name: str, value: Callable[..., Array], position: Callable[..., Array]) -> None:
    @translates(name)
    def with_position(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        return value(x) if dim is None else (value(x, axes(x, dim)), only_position(x, dim))

    @translates(f"arg{name}")
    def only_position(x: Array, dim: int | None = None, keepdim: bool = False) -> Array:
        x = x.astype(jnp.uint8) if x.dtype == jnp.bool_ else x
        return position(x.T) if dim is None or not x.ndim else position(x, axis(x, dim))


_extreme("max", jnp.max, jnp.argmax)
_extreme("min", jnp.min, jnp.argmin)


@translates("var")
def _variance(x: Array, dim: Any = None, *, correction: Any = None, keepdim: bool = False) -> Array:
    along = axes(x, dim)
    freedom = math.prod(x.shape[a] for a in along) - (1 if correction is None else correction)
    return total((x - mean(x, along)) ** 2, along) / max(freedom, 0)


@translates("std")
def _deviation(x: Array, dim: Any = None, **options: Any) -> Array:
    return jnp.sqrt(_variance(x, dim, **options))


@translates("var_mean")
def _variance_and_mean(x: Array, dim: Any = None, **options: Any) -> Any:
    return _variance(x, dim, **options), mean(x, axes(x, dim))


@translates("linalg_vector_norm", takes_dtype=True)
def _norm(x: Array, order: float = 2, dim: Any = None, keepdim: bool = False) -> Array:
    size, along = jnp.abs(x), axes(x, dim)
    if math.isinf(order):
        return (jnp.max if order > 0 else jnp.min)(size, along)
    if order == 2:
        return jnp.sqrt(total(x * x, along))
    if order == 0:
        return total((x != 0).astype(x.dtype), along)
    return total(size, along) if order == 1 else total(size**order, along) ** (1 / order)


@translates("logsumexp", takes_dtype=True)
def _logsumexp(x: Array, dim: Any, keepdim: bool = False) -> Array:
    peak = _largest(x, axes(x, dim))
    peak = jnp.where(jnp.isinf(peak), 0, peak)
    return jnp.log(total(jnp.exp(x - peak), axes(x, dim))) + peak


@translates("_softmax")
def _softmax(x: Array, dim: int, half_to_float: bool) -> Array:
    powers = jnp.exp(x - _largest(x, axes(x, dim)))
    return powers / total(powers, axes(x, dim))


@translates("_log_softmax")
def _log_softmax(x: Array, dim: int, half_to_float: bool) -> Array:
    shifted = x - _largest(x, axes(x, dim))
    return shifted - jnp.log(total(jnp.exp(shifted), axes(x, dim)))


@translates("_softmax_backward_data")
def _softmax_backward(g: Array, y: Array, dim: int, dtype: Any) -> Array:
    return y * (g - total(g * y, axes(y, dim)))


@translates("_log_softmax_backward_data")
def _log_softmax_backward(g: Array, y: Array, dim: int, dtype: Any) -> Array:
    return g - jnp.exp(y) * total(g, axes(y, dim))


def _running(step: Callable[[Any, Any], Any], terms: Any, along: int) -> Any:
    """Each partial result, in PyTorch's order: another would round, overflow and tie otherwise."""

    def advance(state: Any, term: Any) -> Any:
        return (step(state, term),) * 2

    moved = [jnp.moveaxis(part, along, 0) for part in terms]
    later = lax.scan(advance, tuple(part[0] for part in moved), tuple(part[1:] for part in moved))[
        1
    ]
    return [
        jnp.moveaxis(jnp.concatenate([a[:1], b]), 0, along)
        for a, b in zip(moved, later, strict=True)
    ]


def _accumulation(name: str, pair: Callable[[Array, Array], Array]) -> None:
    @translates(name, takes_dtype=True)
    def accumulate(x: Array, dim: int) -> Array:
        return _running(lambda a, b: (pair(a[0], b[0]),), [x], axis(x, dim))[0] if x.ndim else x


_accumulation("cumsum", jnp.add)
_accumulation("cumprod", jnp.multiply)
_accumulation("logcumsumexp", jnp.logaddexp)


def _running_extreme(name: str, reaches: Callable[[Array, Array], Array]) -> None:
    def step(best: Any, term: Any) -> Any:
        wins = jnp.isnan(term[0]) | reaches(term[0], best[0])
        return tuple(jnp.where(wins, new, old) for new, old in zip(term, best, strict=True))

    @translates(name)
    def accumulate(x: Array, dim: int) -> Any:
        return tuple(
            _running(
                step, [x, lax.broadcasted_iota(jnp.int64, x.shape, axis(x, dim))], axis(x, dim)
            )
        )


_running_extreme("cummax", jnp.greater_equal)
_running_extreme("cummin", jnp.less_equal)


@translates("sort")
def _sort(x: Array, dim: int = -1, descending: bool = False, *, stable: Any = None) -> Any:
    order = jnp.argsort(x, axis(x, dim), stable=True, descending=descending)
    return jnp.take_along_axis(x, order, axis(x, dim)), order


@translates("topk")
def _topk(x: Array, k: int, dim: int = -1, largest: bool = True, ordered: bool = True) -> Any:
    return tuple(lax.slice_in_dim(part, 0, k, axis=axis(x, dim)) for part in _sort(x, dim, largest))


@translates("median")
def _median(x: Array, dim: int, keepdim: bool = False) -> Any:
    along = axis(x, dim)
    # NaN sorts last, and is the median of anything that has it.
    rank = jnp.where(jnp.isnan(x).any(along, keepdims=True), -1, (x.shape[along] - 1) // 2)
    return tuple(jnp.take_along_axis(part, rank, along) for part in _sort(x, dim))
