"""Box bounds on a flat vector of variables."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, warn
from .._tensors import to_tensor

# A box over this many times wider than its start's size is a way of saying there is no bound.
_WIDEST_SCALE = 100
# One this wide is, whatever the start.
_NO_BOUND = 1e11


class Box:
    """The set `low <= x <= high`, with `(d,)` sides that may be infinite."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.bounded = bool(low.isfinite().any() or high.isfinite().any())

    @classmethod
    def rounded(cls, low: Tensor, high: Tensor, dtype: torch.dtype) -> "Box":
        """The largest box in that dtype that lies within `(d,)` sides."""
        return cls(*_round_inward(low, high, dtype))

    @property
    def closed(self) -> Tensor:
        """Which variables `(d,)` have two bounds that say where the answer is to be looked for."""
        return self.high - self.low < _NO_BOUND

    def is_a_point(self) -> bool:
        """Whether every variable is fixed."""
        return torch.equal(self.low, self.high)

    def project(self, x: Tensor) -> Tensor:
        """The nearest points of the box to `(..., d)` points, in the box's dtype."""
        x = x.to(self.low.dtype).nan_to_num()  # An overflowed step must not reach the cost.
        return x.clamp(self.low, self.high) if self.bounded else x

    def reflect(self, x: Tensor) -> Tensor:
        """`(..., d)` points folded into the box, as in mirrors on its sides."""
        if self.bounded:
            width = self.high - self.low
            x = torch.where(width.isfinite() & (width > 0), self._wrap(x, 2 * width), x)
            x = torch.where(x < self.low, 2 * self.low - x, x)
            x = torch.where(x > self.high, 2 * self.high - x, x)
        return self.project(x)

    def near(self, x: Tensor, distance: float = 0.05) -> Tensor:
        """A point `(d,)` about that fraction of its size from `x`, off its kinks and zeros."""
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(len(x), generator=generator, device="cpu").to(x)
        return self.reflect(x + distance * draws * torch.minimum(self.scale(x), x.abs() + distance))

    def _wrap(self, x: Tensor, period: Tensor) -> Tensor:
        return x - period * ((x - self.low) / period).trunc()

    def blocked(self, x: Tensor, move: Tensor) -> Tensor:
        """Where `(..., d)` points sit on a side that `move` pushes against."""
        return torch.where(move < 0, x <= self.low, x >= self.high)

    def project_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The `(..., d)` gradient less the parts that an active bound holds back."""
        return gradient.masked_fill(self.blocked(x, -gradient), 0) if self.bounded else gradient

    def scale(self, x: Tensor, most: float = _WIDEST_SCALE) -> Tensor:
        """A first guess `(d,)` at how far each variable may have to move from `x`.

        That is the box's width, up to `most` times the guess for an open side.
        """
        width, plain = self.high - self.low, x.abs().clamp(min=1)
        return torch.where(width.isfinite(), torch.minimum(width, most * plain), plain)


class _Sides(tuple[Any, ...]):
    """Bounds that have been read once, and are not to be warned of again."""


def as_sides(name: str, bounds: Any) -> Any:
    """Bounds as `(low, high)`, if they come as SciPy takes them: a `Bounds`, or a list of pairs."""
    if bounds is None or isinstance(bounds, _Sides):
        return bounds or (None, None)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    listed = bounds.tolist() if getattr(bounds, "ndim", 0) == 2 else bounds
    if not (isinstance(listed, list | tuple) and listed and all(map(_is_pair, listed))):
        return bounds
    if len(listed) != 2:
        return _Sides(list(side) for side in zip(*listed, strict=True))
    (a, b), (c, d) = listed
    as_pairs, as_given = _room(a, b) and _room(c, d), _room(a, c) and _room(b, d)
    ours = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple)
    if as_pairs and b != c and not (ours and as_given):
        warn(
            f"{name}={bounds!r} is ambiguous. It is read as low={[a, b]} and high={[c, d]}. For "
            f"a pair for each variable, as in SciPy, give ({[a, c]}, {[b, d]})."
        )
    return _Sides(([a, b], [c, d]))


def _is_pair(value: Any) -> bool:
    plain = isinstance(value, list | tuple) and len(value) == 2
    return plain and all(side is None or isinstance(side, numbers.Real) for side in value)


def _room(low: float | None, high: float | None) -> bool:
    return low is None or high is None or low < high


def parse_pair(name: str, pair: Any, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """`(low, high)` for the given parameters, as two flat vectors in their dtype, on the host."""
    pair = as_sides(name, pair)
    try:
        if isinstance(pair, str | dict):
            raise TypeError
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a pair (low, high) of scalars, arrays or None, got {pair!r}."
        ) from None
    low = _flat_side(f"The low side of {name}", low, -math.inf, parameters)
    high = _flat_side(f"The high side of {name}", high, math.inf, parameters)
    wrong = (low > high) | (low == math.inf) | (high == -math.inf)
    if wrong.any():
        i = int(wrong.nonzero()[0])
        raise InputError(
            f"{name} leaves no room: low is {float(low[i]):g} and high is {float(high[i]):g} at "
            f"variable {i}. Give (low, high) with low <= high."
        )
    return _round_inward(low, high, parameters[0].dtype)


def _flat_side(name: str, side: Any, open_side: float, parameters: Sequence[Tensor]) -> Tensor:
    if side is None:
        side = open_side
    elif isinstance(side, list | tuple):
        side = [open_side if entry is None else entry for entry in side]
    tensor = to_tensor(name, side).detach().cpu().double()
    if tensor.isnan().any():
        raise InputError(f"{name} has NaN. Use None or an infinity for an open side.")
    total = sum(p.numel() for p in parameters)
    if tensor.numel() == 1 or tensor.shape == (total,):
        return tensor.reshape(-1).expand(total)
    try:
        return torch.cat([tensor.expand(p.shape).reshape(-1) for p in parameters])
    except RuntimeError:
        shapes = [tuple(p.shape) for p in parameters]
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit parameters of shapes "
            f"{shapes}. Give a scalar, an array that broadcasts to each, or {total} values."
        ) from None


def _round_inward(low: Tensor, high: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """In float32, 0.1 rounds to above 0.1: take the next number on the inside instead."""
    near_low, near_high = low.to(dtype), high.to(dtype)
    inner_low = torch.where(near_low < low, near_low.nextafter(near_high), near_low)
    inner_high = torch.where(near_high > high, near_high.nextafter(inner_low), near_high)
    return inner_low, inner_high
