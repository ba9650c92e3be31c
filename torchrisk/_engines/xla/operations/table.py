"""The table of translations, and what they share."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import torch

Array = jax.Array
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Operation(NamedTuple):
    """A translation, which takes the arguments of PyTorch's operation.

    Attributes:
        takes_dtype: Whether its first argument is converted to its result's dtype.
    """

    function: Callable[..., Any]
    takes_dtype: bool = False


TABLE: dict[str, Operation] = {}
_conditions: ContextVar[list[Array]] = ContextVar("conditions")


def translates(*names: str, **options: bool) -> Callable[[_Function], _Function]:
    """Enter a function of reversed arrays in the table."""

    def enter(function: _Function) -> _Function:
        TABLE.update(dict.fromkeys(names, Operation(function, **options)))
        return function

    return enter


def upright(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is written for PyTorch's order of dimensions."""

    def flipped(tree: Any) -> Any:
        return jax.tree.map(lambda part: part.T if isinstance(part, Array) else part, tree)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return flipped(function(*flipped(args), **flipped(kwargs)))

    return wrapped


def pulled(function: Callable[[Array], Array], shape: Sequence[int], g: Array) -> Array:
    """The gradient of a linear function of an array of that shape, from its result's."""
    return jax.vjp(function, jnp.zeros(shape, g.dtype))[1](g)[0]


def axis(array: Array, dim: int) -> int:
    """The axis that holds a tensor's dimension."""
    return array.ndim - 1 - dim % max(array.ndim, 1)


def axes(array: Array, dims: int | Iterable[int] | None) -> tuple[int, ...]:
    """The axes of one dimension or several. None, or none, means all."""
    listed = [dims] if isinstance(dims, int) else list(dims or range(array.ndim))
    return tuple(sorted(axis(array, dim) for dim in listed)) if array.ndim else ()


def aligned(array: Array, ndim: int) -> Array:
    """The array with the dimensions that broadcasting to `ndim` of them would add."""
    return array if array.ndim in (0, ndim) else jax.lax.expand_dims(array, range(array.ndim, ndim))


@functools.cache
def numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    """NumPy's name for a dtype."""
    return np.dtype(str(dtype).removeprefix("torch."))


def require(condition: Any) -> None:
    """Note what PyTorch would raise an error without. A pass that breaks it is left to PyTorch."""
    _conditions.get().append(jnp.all(condition))


@contextmanager
def requirements() -> Iterator[list[Array]]:
    """Collect the conditions of the translations that run in the block."""
    token = _conditions.set([])
    try:
        yield _conditions.get()
    finally:
        _conditions.reset(token)


@translates("require")
def _require(value: Array, expected: Any) -> tuple[()]:
    require(value == expected)
    return ()
