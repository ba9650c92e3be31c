"""The random calls that a function of scenarios makes, and the answers to them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._problem.scenarios import Tree
from ..._tensors import Array, DispatchMode
from ..xla.draws import is_random
from .laws import LAWS, NORMAL, UNIFORM, WHOLE, whole_range

# Two numbers of scenarios, which show the dimension that counts them.
PROBES = 7, 11
# A whole number from more values than this is taken for a random seed.
_SEED_VALUES = 2**16
SHARED = (
    "It makes a draw that all the scenarios of a call share, so they are not independent. Draw it "
    "once for each scenario."
)
OTHERWISE = "Draw with PyTorch's random functions or distributions"
NOT_ITS_OWN = f"{OTHERWISE}, and give each scenario draws of its own."
_VARYING = (
    "Its random calls depend on what it has drawn, as when it rejects draws. Make the same calls "
    "always, and truncate a law through its icdf."
)


class Unsteerable(Exception):
    """The message says why, and what to do."""


class _Call(NamedTuple):
    """A random call.

    Attributes:
        shape, dim: Those of its result for one scenario, and the dimension that counts them.
        seed: Whether that is a random seed.
        cell: For a uniform law, the chance of each float that PyTorch draws. Otherwise 0.
    """

    name: str
    shape: tuple[int, ...]
    dim: int
    dtype: torch.dtype
    seed: bool
    cell: float

    @property
    def width(self) -> int:
        """The numbers that it takes for a scenario."""
        return math.prod(self.shape) * (1 + self.dtype.is_complex)


@dataclass(frozen=True, eq=False)
class RandomCalls:
    """Those of one function, in their order."""

    calls: tuple[_Call, ...] = ()

    @classmethod
    def of(cls, run: Callable[[int, DispatchMode], object]) -> "RandomCalls":
        """From a function that is run on so many scenarios, under a mode.

        Raises:
            Unsteerable: They cannot be answered for each scenario by itself.
        """
        first, second = _Noting(), _Noting()
        run(PROBES[0], first)
        run(PROBES[1], second)
        if len(first.calls) != len(second.calls):
            raise Unsteerable(f"{OTHERWISE}, and make the same calls for any number of scenarios.")
        return cls(tuple(map(_for_one, first.calls, second.calls)))

    @functools.cached_property
    def width(self) -> int:
        """The numbers that they take for a scenario."""
        return sum(call.width for call in self.calls)

    @property
    def seeds(self) -> bool:
        """Whether any draws random seeds."""
        return any(call.seed for call in self.calls)

    @property
    def cells(self) -> Array:
        """The `cell` of each number `(m,)`."""
        return np.repeat([call.cell for call in self.calls], [call.width for call in self.calls])

    def answering(self, normals: Tensor) -> DispatchMode:
        """A mode in which they draw from `(n, m)` numbers. Other calls raise `Unsteerable`."""
        return _Answering(self.calls, normals.cpu())


class WithNoise(NamedTuple):
    """Scenarios, and the numbers `(n, m)` that answer the random calls of the cost itself.

    The calls are the key of those, so that they stay with any rows and reach any worker.
    """

    scenarios: Tree
    noise: dict[RandomCalls, Tensor]

    @property
    def categorical(self) -> bool:
        """Whether the cost draws categories."""
        return any(call.name == "multinomial" for each in self.noise for call in each.calls)

    def answering(self) -> DispatchMode:
        """The mode to run the cost in."""
        ((calls, normals),) = self.noise.items()
        return calls.answering(normals)


def _for_one(call: _Call, other: _Call) -> _Call:
    """From a call on each number of `PROBES`."""
    pairs = list(zip(call.shape, other.shape, strict=False))
    moved = [d for d, (a, b) in enumerate(pairs) if a != b]
    if not moved:
        raise Unsteerable(SHARED)
    dim = moved[0]
    if len(moved) > 1 or call.shape[dim] * PROBES[1] != other.shape[dim] * PROBES[0]:
        raise Unsteerable(NOT_ITS_OWN)
    shape = *call.shape[:dim], call.shape[dim] // PROBES[0], *call.shape[dim + 1 :]
    return call._replace(shape=shape, dim=dim)


class _Noting(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if _draws(func):
            if (name := _name(func)) not in LAWS:
                raise Unsteerable(f"It calls {name}. {NOT_ITS_OWN}")
            seed = name in WHOLE and whole_range(_named(func, args, kwargs))[1] > _SEED_VALUES
            cell = torch.finfo(result.dtype).eps / 2 if name in UNIFORM else 0
            self.calls.append(_Call(name, tuple(result.shape), 0, result.dtype, seed, cell))
        return result


class _Answering(DispatchMode):
    def __init__(self, calls: tuple[_Call, ...], normals: Tensor) -> None:
        super().__init__()
        self._calls, self._normals = iter(calls), normals

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _draws(func):
            return func(*args, **(kwargs or {}))
        call, name, given = next(self._calls, None), _name(func), _named(func, args, kwargs)
        if call is None or name not in LAWS:
            raise Unsteerable(_VARYING)
        z, self._normals = self._normals[:, : call.width], self._normals[:, call.width :]
        z = z if name in NORMAL and call.dtype.itemsize <= 4 else z.double()
        if call.dtype.is_complex:
            z = torch.complex(*z.chunk(2, 1))
        z = z.reshape(-1, *call.shape).movedim(0, call.dim).flatten(call.dim, call.dim + 1)
        tensors = [part for part in given.values() if isinstance(part, Tensor)]
        shape = given.get("size") or torch.broadcast_tensors(*tensors)[0].shape
        if name != "multinomial" and tuple(shape) != z.shape:
            raise Unsteerable(_VARYING)
        target = given["out" if "out" in given else "self"] if func._schema.is_mutable else None
        dtype = call.dtype if target is None else target.dtype
        drawn = LAWS[name](z, {**given, "result": dtype})
        if target is not None:
            return target.copy_(drawn.to(dtype))
        device = given.get("device") or (tensors[0].device if tensors else "cpu")
        return drawn.to(dtype).to(device, copy=True, memory_format=torch.contiguous_format)


_draws = functools.cache(is_random)


def _name(func: Any) -> str:
    return func.overloadpacket.__name__


def _named(func: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """A call's arguments by their names, with the defaults."""
    names, defaults = _signature(func)
    return defaults | dict(zip(names, args, strict=False)) | (kwargs or {})


@functools.cache
def _signature(func: Any) -> tuple[list[str], dict[str, Any]]:
    listed = func._schema.arguments
    defaults = {each.name: each.default_value for each in listed if each.has_default_value()}
    return [each.name for each in listed], defaults
