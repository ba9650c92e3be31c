"""Element-wise operations. Their operands arrive aligned, and in one dtype."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import torch
from jax import lax

from ..vocabulary import COMPARISONS, COPIES, ONES, PREDICATES, ZEROS
from . import periodic
from .table import TABLE, Array, Operation, require


def _is_integer(x: Array) -> bool:
    return not jnp.issubdtype(x.dtype, jnp.floating)


def _dividing(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    def checked(a: Array, b: Array) -> Array:
        if _is_integer(a):
            require(b != 0)
        return function(a, b)

    return checked


@_dividing
def _floor_divide(a: Array, b: Array) -> Array:
    return a // b if _is_integer(a) else jnp.where(b == 0, a / b, a // b)


def _divide(a: Array, b: Array, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    if rounding_mode == "trunc":
        return (
            _dividing(lax.div)(*jnp.broadcast_arrays(a, b)) if _is_integer(a) else jnp.trunc(a / b)
        )
    return a / b


def _power(base: Array, exponent: Any) -> Array:
    if isinstance(exponent, float):
        # PyTorch takes the same short cuts, which differ from `pow` at -0 and at minus infinity.
        if abs(exponent) == 0.5:
            return lax.sqrt(base) if exponent > 0 else 1 / lax.sqrt(base)
        if exponent.is_integer():
            return lax.integer_pow(base, int(exponent))
        exponent = float(exponent)
    return jnp.power(base, exponent)


def _clamp(x: Array, low: Array | None = None, high: Array | None = None) -> Array:
    x = x if low is None else jnp.maximum(x, low)
    return x if high is None else jnp.minimum(x, high)


def _sign(x: Array) -> Array:
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)  # Zero for NaN.


def _lerp(start: Array, end: Array, weight: Array) -> Array:
    step = end - start
    return jnp.where(jnp.abs(weight) < 0.5, start + weight * step, end - step * (1 - weight))


def _nan_to_num(x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    if _is_integer(x):
        return x
    largest = jnp.finfo(x.dtype).max
    finite = jnp.where(x == math.inf, largest if posinf is None else posinf, x)
    finite = jnp.where(x == -math.inf, -largest if neginf is None else neginf, finite)
    return jnp.where(x != x, 0 if nan is None else nan, finite)


def _round(x: Array, decimals: Array | None = None) -> Array:
    if decimals is None:
        return jnp.round(x)
    factor = jnp.round(10 ** jnp.abs(decimals))
    return jnp.where(decimals < 0, jnp.round(x / factor) * factor, jnp.round(x * factor) / factor)


def _scaled(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


def _elu(x: Array, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Array:
    return jnp.where(x > 0, x * scale, jnp.expm1(x * input_scale) * (alpha * scale))


def _elu_backward(
    g: Array, alpha: Array, scale: Array, input_scale: Array, is_result: bool, x: Array
) -> Array:
    slope = x + alpha * scale if is_result else alpha * scale * jnp.exp(x * input_scale)
    linear = ~(x <= 0) if _nan_is_linear("elu") else x > 0
    return jnp.where(linear, g * scale, g * input_scale * slope)


def _hardtanh_backward(g: Array, x: Array, low: Array, high: Array) -> Array:
    linear = ~((x <= low) | (x >= high)) if _nan_is_linear("hardtanh") else (x > low) & (x < high)
    return jnp.where(linear, g, 0)


def _softplus(x: Array, beta: Any = 1, threshold: Any = 20) -> Array:
    return jnp.where(x * beta > threshold, x, jnp.log1p(jnp.exp(x * beta)) / beta)


def _softplus_backward(g: Array, x: Array, beta: Array, threshold: Array) -> Array:
    z = jnp.exp(x * beta)
    return jnp.where(x * beta > threshold, g, g * z / (z + 1))


# The constants of GELU's approximation by tanh (Hendrycks and Gimpel, 2016).
_GELU_SCALE, _GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715


def _gelu(x: Array, approximate: str = "none") -> Array:
    if approximate == "tanh":
        return 0.5 * x * (1 + jnp.tanh(_GELU_SCALE * (x + _GELU_CUBIC * x**3)))
    return 0.5 * x * (1 + lax.erf(x * math.sqrt(0.5)))


def _gelu_backward(g: Array, x: Array, approximate: str = "none") -> Array:
    if approximate == "tanh":
        t = jnp.tanh(_GELU_SCALE * (x + _GELU_CUBIC * x**3))
        return g * 0.5 * (1 + t + x * (1 - t * t) * _GELU_SCALE * (1 + 3 * _GELU_CUBIC * x * x))
    density = jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    return g * (0.5 * (1 + lax.erf(x * math.sqrt(0.5))) + x * density)


def _silu_backward(g: Array, x: Array) -> Array:
    s = lax.logistic(x)
    return g * s * (1 + x * (1 - s))


_SAME_NAME = (
    "abs acos acosh asin asinh atan atan2 atanh ceil copysign cosh exp exp2 expm1 floor fmax fmin "
    "hypot log log10 log1p log2 logaddexp maximum minimum sinh sqrt tanh trunc "
    "logical_and logical_not logical_or logical_xor bitwise_and bitwise_not bitwise_or bitwise_xor"
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in (*_SAME_NAME.split(), *PREDICATES)},
    **{name: getattr(operator, name) for name in (*COMPARISONS, "mul", "neg")},
    **{name: getattr(lax, name) for name in ("erf", "erfc", "lgamma", "digamma")},
    **dict.fromkeys(ZEROS, lambda: 0),
    **dict.fromkeys(ONES, lambda: 1),
    **dict.fromkeys(COPIES, lambda x: x),
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("bitwise_left_shift", "__lshift__"), jnp.left_shift),
    **dict.fromkeys(("bitwise_right_shift", "__rshift__"), jnp.right_shift),
    "add": lambda a, b, alpha=None: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=None: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=None: b - _scaled(a, alpha),
    "addcmul": lambda a, b, c, value=None: a + _scaled(b, value) * c,
    "addcdiv": lambda a, b, c, value=None: a + _scaled(b, value) / c,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _dividing(periodic.remainder),
    "fmod": _dividing(periodic.fmod),
    "sin": periodic.sin,
    "cos": periodic.cos,
    "tan": lambda x: periodic.sin(x) / periodic.cos(x),
    "pow": _power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "erfinv": lax.erf_inv,
    "round": _round,
    "lerp": _lerp,
    "nan_to_num": _nan_to_num,
    "where": lambda condition, a, b: jnp.where(condition != 0, a, b),
    "masked_fill": lambda x, mask, value: jnp.where(mask != 0, value, x),
    "clamp": _clamp,
    "clamp_min": jnp.maximum,
    "clamp_max": jnp.minimum,
    "sigmoid": lax.logistic,
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "relu": lambda x: jnp.maximum(x, 0),
    "threshold": lambda x, level, value: jnp.where(x <= level, value, x),
    "threshold_backward": lambda g, x, level: jnp.where(x <= level, 0, g),
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "hardtanh_backward": _hardtanh_backward,
    "leaky_relu": lambda x, slope=0.01: jnp.where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda g, x, slope, _: jnp.where(x > 0, g, g * slope),
    "elu": _elu,
    "elu_backward": _elu_backward,
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "gelu": _gelu,
    "gelu_backward": _gelu_backward,
    "silu": lambda x: x * lax.logistic(x),
    "silu_backward": _silu_backward,
}
TABLE.update({name: Operation(function) for name, function in _FUNCTIONS.items()})


@functools.cache
def _nan_is_linear(name: str) -> bool:
    """Whether that activation's slope at NaN is that of its linear part. Releases differ."""
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction(), torch.enable_grad():
        x = torch.tensor([math.nan], device="cpu", requires_grad=True)
        getattr(torch.nn.functional, name)(x).backward()
        return bool(x.grad == 1)
