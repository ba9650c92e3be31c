"""A sampler as a function of standard normal numbers, by answering its own random calls.

So draws can be moved towards failure, though the sampler has no density and no special class.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engines.xla.draws import is_random
from .._errors import first_line
from .._problem.labels import Labels
from .._problem.scenarios import Tree, leaves, load
from .._problem.sources import fetched
from .._tensors import Array, DispatchMode
from .laws import LAWS, WHOLE, whole_range

# Two sizes of call, which show the dimension that counts the scenarios.
_PROBES = 7, 11
# A whole number from more values than this is taken for a random seed.
_SEED_VALUES = 2**16
SHARED = (
    "The sampler makes a draw that all the scenarios of a call share, so they are not independent. "
    "Draw it once for each scenario."
)
_OTHERWISE = "Write it with PyTorch's random functions or distributions"
_NOT_ITS_OWN = f"{_OTHERWISE}, with each scenario made from draws of its own."


class Unsteerable(Exception):
    """The message says why, and what to do."""


class _Call(NamedTuple):
    """A random call: its result, as a model, and whether that is a seed."""

    func: Any
    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    seed: bool


class Steered:
    """Gives the scenarios of any normal numbers.

    Attributes:
        seeds: Which of the m numbers of a scenario `(m,)` make random seeds.

    Raises:
        Unsteerable: Its scenarios are no function of such numbers.
    """

    def __init__(self, source: Any, model: Tensor | None, labels: Labels | None = None) -> None:
        self._source, self._model, self._labels = source, model, labels
        try:
            self._calls, other = (self._probe(n) for n in _PROBES)
            self._dims = _scenario_dims(self._calls, other)
            widths = [math.prod(call.shape) // _PROBES[0] for call in self._calls]
            self.seeds = np.repeat([call.seed for call in self._calls], widths)
            self._check()
        except Unsteerable:
            raise
        except Exception as error:
            raise Unsteerable(f"It raised {type(error).__name__}: {first_line(error)}.") from error

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """The numbers `(n, m)` of plain draws."""
        return rng.standard_normal((n, len(self.seeds)), np.float32)

    def scenarios(self, normals: Array, seed: int = 0) -> Tree:
        """Those of `(n, m)` numbers, loaded as the sampler's own would be."""

        def answered(n: int) -> Any:
            with _Answering(self._calls, self._dims, torch.from_numpy(normals)):
                return fetched("scenarios", self._source, n)

        return load("scenarios", answered, self._model, len(normals), seed, self._labels)[0]

    def _probe(self, n: int) -> list[_Call]:
        noting = _Noting()

        def noted(n: int) -> Any:
            with noting:
                return fetched("scenarios", self._source, n)

        load("scenarios", noted, self._model, n, 0, self._labels)
        return noting.calls

    def _check(self) -> None:
        """Each scenario is to follow from its own numbers, and from nothing else."""
        normals = 2 * self.draw(_PROBES[1], np.random.default_rng(0))
        first, rows = leaves(self.scenarios(normals)), np.arange(_PROBES[1])[:0:-2].copy()
        for ours, again in zip(first, leaves(self.scenarios(normals[rows], 1)), strict=True):
            wanted = ours[torch.from_numpy(rows)]
            size = float(wanted.double().nan_to_num(0, 0, 0).abs().mean())
            exact = not wanted.is_floating_point()
            if wanted.shape != again.shape or not (
                wanted.equal(again) if exact else wanted.allclose(again, 1e-4, 1e-5 * size)
            ):
                raise Unsteerable(_NOT_ITS_OWN)


def _scenario_dims(calls: list[_Call], others: list[_Call]) -> list[int]:
    if not calls or [call.func for call in calls] != [call.func for call in others]:
        raise Unsteerable(f"{_OTHERWISE}, and with the same calls for any number of scenarios.")
    dims = []
    for call, other in zip(calls, others, strict=True):
        if _name(call.func) not in LAWS:
            raise Unsteerable(f"It calls {_name(call.func)}. {_NOT_ITS_OWN}")
        pairs = list(zip(call.shape, other.shape, strict=True))
        moved = [d for d, (a, b) in enumerate(pairs) if a != b]
        if not moved:
            raise Unsteerable(SHARED)
        if len(moved) > 1 or pairs[moved[0]][0] * _PROBES[1] != pairs[moved[0]][1] * _PROBES[0]:
            raise Unsteerable(_NOT_ITS_OWN)
        dims.append(moved[0])
    return dims


class _Noting(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if is_random(func) and result.numel():
            whole = _name(func) in WHOLE
            seed = whole and whole_range(_named(func, args, kwargs))[1] > _SEED_VALUES
            self.calls.append(_Call(func, tuple(result.shape), result.dtype, result.device, seed))
        return result


class _Answering(DispatchMode):
    def __init__(self, calls: list[_Call], dims: list[int], normals: Tensor) -> None:
        super().__init__()
        self._calls, self._normals = zip(calls, dims, strict=True), normals

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _draws(func):
            return func(*args, **(kwargs or {}))
        call, dim = next(self._calls, (None, 0))
        if call is None or call.func is not func:
            raise Unsteerable("Its random calls depend on what it has drawn. Make the same always.")
        width, given = math.prod(call.shape) // _PROBES[0], _named(func, args, kwargs)
        z, self._normals = self._normals[:, :width], self._normals[:, width:]
        z = z.reshape(-1, *call.shape[:dim], *call.shape[dim + 1 :]).movedim(0, dim)
        if not _name(func).startswith("randn"):
            z = z.double()
        drawn = LAWS[_name(func)](z, {**given, "result": call.dtype})
        if func._schema.is_mutable:
            return given["out" if "out" in given else "self"].copy_(drawn)
        return drawn.to(call.device, call.dtype, copy=True, memory_format=torch.contiguous_format)


_draws = functools.cache(is_random)


def _name(func: Any) -> str:
    return func.overloadpacket.__name__


def _named(func: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """A call's arguments by their names, with the defaults."""
    listed = func._schema.arguments
    defaults = {each.name: each.default_value for each in listed if each.has_default_value()}
    return (
        defaults
        | {each.name: arg for each, arg in zip(listed, args, strict=False)}
        | (kwargs or {})
    )
