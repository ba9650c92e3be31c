"""Sine, cosine and the remainder, which nearly every mechanical model takes at every step.

XLA calls the C library for these, a number at a time, and that stops it from vectorising all that
they are fused with. So they are written out here, and the library is left the rare huge argument.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from .table import Array

_HALF_PI = Fraction("3.14159265358979323846264338327950288419716939937510") / 2
# A part of pi/2 with this many bits is multiplied exactly by any number of quarter turns in range.
_PART_BITS, _LARGEST_ANGLE = 30, 2.0**22
# Terms of Taylor's series that reach the last bit within an eighth of a turn, by a float's bytes.
_TERMS = {4: 6, 8: 9}
# Up to this quotient, a float32 times a whole number is exact in float64.
_LARGEST_QUOTIENT = 2.0**28


def _parts() -> list[float]:
    parts, rest = [], _HALF_PI
    for i in (1, 2):
        parts.append(Fraction(round(rest * 2 ** (i * _PART_BITS)), 2 ** (i * _PART_BITS)))
        rest -= parts[-1]
    return [*map(float, parts), float(rest)]


def _series(x: Array, quarters: int) -> Array:
    """The sine of `x` plus that many quarter turns (Cody and Waite's reduction)."""
    rest = x.astype(jnp.float64)
    turns = lax.round(rest * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for part in _parts():
        rest = rest - turns * part
    r = rest.astype(x.dtype)
    square, sine, cosine = r * r, 0.0, 0.0
    for k in reversed(range(1, _TERMS[x.dtype.itemsize])):
        sine = (sine + (-1) ** k / math.factorial(2 * k + 1)) * square
        cosine = (cosine + (-1) ** k / math.factorial(2 * k)) * square
    quadrant = turns.astype(jnp.int32) + quarters
    size = jnp.where(quadrant & 1 == 0, r + r * sine, 1 + cosine)
    return jnp.where(quadrant & 2 == 0, size, -size)


def _wave(library: Callable[[Array], Array], quarters: int, x: Array) -> Array:
    huge = jnp.any(jnp.abs(x) > _LARGEST_ANGLE)
    return lax.cond(huge, library, partial(_series, quarters=quarters), x)


sin = jax.jit(partial(_wave, lax.sin, 0), inline=True)
cos = jax.jit(partial(_wave, lax.cos, 1), inline=True)


def fmod(a: Array, b: Array) -> Array:
    """The remainder with the sign of `a`."""
    if a.dtype != jnp.float32:
        return jnp.fmod(a, b)

    def widened(a: Array, b: Array) -> Array:
        wide_a, wide_b = jnp.abs(a).astype(jnp.float64), jnp.abs(b).astype(jnp.float64)
        rest = wide_a - wide_b * jnp.floor(wide_a / wide_b)
        # XLA may divide by way of a reciprocal, which can leave the quotient one short.
        return jnp.copysign(jnp.where(rest >= wide_b, rest - wide_b, rest).astype(a.dtype), a)

    unusual = jnp.any((jnp.abs(a) > _LARGEST_QUOTIENT * jnp.abs(b)) | jnp.isinf(b))
    return lax.cond(unusual, jnp.fmod, widened, a, b)


def remainder(a: Array, b: Array) -> Array:
    """The remainder with the sign of `b`."""
    rest = fmod(a, b)
    return jnp.where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)
