"""Gymnasium's spaces as flat vectors, in the order of its `flatten`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._tensors import Array, host

# From outputs `(k, m)`, in NumPy or PyTorch, to k actions as a batched environment takes them.
_Batch = Callable[[Any], Any]


class Observations:
    """Flattens those of a space into `width` numbers."""

    def __init__(self, space: Any) -> None:
        from gymnasium import spaces

        try:
            self.width = spaces.flatdim(space)
        except (ValueError, NotImplementedError):
            raise InputError(
                f"env's observation space, {space}, has no fixed size. Give it one with an "
                "ObservationWrapper, or give Episodes an observe."
            ) from None
        self._space = space
        self.flatten: Callable[[Any], Any] = (
            np.ravel if isinstance(space, spaces.Box) else partial(spaces.flatten, space)
        )

    def rows(self, batch: Any, model: Tensor) -> Tensor:
        """A copy `(k, n)` of k of them, with the dtype and on the device of that model."""
        return _joined(_parts(self._space, batch), model)


def array_of(values: Any) -> Array:
    """What an environment gave, in NumPy, which has no bfloat16."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return host(values.float() if values.dtype == torch.bfloat16 else values)


def observed(seen: Any) -> Array:
    """What `observe` gave for one episode, as `(n,)`."""
    parts = list(map(array_of, _leaves(seen)))
    if not parts or any(part.dtype.kind not in "biuf" for part in parts):
        raise InputError(f"observe must return numbers, or a tuple or dict of them, got {seen!r}.")
    return np.concatenate([part.ravel() for part in parts])


def observed_rows(seen: Any, k: int, model: Tensor) -> Tensor:
    """The same for k of them, as `(k, n)` like that model."""
    parts = _leaves(seen)
    if not parts or any(np.shape(part)[:1] != (k,) for part in parts):
        raise InputError(
            f"observe must return arrays with a row for each of env's {k} rows, or a tuple or dict "
            f"of them, and gave the shapes {[tuple(np.shape(part)) for part in parts]}."
        )
    return _joined(list(map(_tensor, parts)), model)


def device_of(batch: Any) -> torch.device | None:
    """That of an environment whose observations are tensors."""
    return next((part.device for part in _leaves(batch) if isinstance(part, Tensor)), None)


class Actions:
    """Turns a controller's outputs into the actions of a space.

    Attributes:
        low, high: The bounds `(m,)` of each output. Those of a choice are infinite.
        choices: For each discrete choice, the outputs of which the largest wins.
        batch: Maps outputs `(k, m)` to k actions, which share no memory with them.
    """

    def __init__(self, space: Any) -> None:
        """An integer stands for so many unbounded numbers."""
        self.space, self.choices = space, list[slice]()
        self.low = self.high = np.empty(0)
        if isinstance(space, int):
            self._extend(np.full(space, -np.inf), np.full(space, np.inf))
        self.batch: _Batch = (lambda rows: rows) if isinstance(space, int) else self._add(space)

    @property
    def width(self) -> int:
        """The number of outputs."""
        return len(self.low)

    @property
    def continuous(self) -> Array:
        """Which outputs `(m,)` belong to no choice."""
        found = np.ones(self.width, bool)
        for choice in self.choices:
            found[choice] = False
        return found

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The middle `(m,)` of each output's range and half its width, or else 0 and 1."""
        closed = (self.low < self.high) & (np.maximum(-self.low, self.high) < 1e11)
        low, high = np.where(closed, self.low, -1), np.where(closed, self.high, 1)
        return ((low + high) / 2).clip(self.low, self.high), (high - low) / 2

    def decode(self, outputs: Array) -> Sequence[Any]:
        """The k actions of outputs `(k, m)`, each as one environment takes it."""
        return _apart(self.space, self.batch(outputs))

    def scores(self, chosen: Tensor) -> Tensor | None:
        """Outputs `(k, m)` for the choices `(k,)` of a `Discrete` space. None for another."""
        if self.choices != [slice(0, self.width)] or self.space.shape != ():
            return None
        values = torch.arange(self.width, device=chosen.device) + int(self.space.start)
        if not (known := (found := chosen[:, None] == values).any(1)).all():
            raise InputError(
                f"controller chose {int(chosen[~known][0])}, which is not in env's {self.space}. "
                "Return an action of that space, or a score for each."
            )
        return found

    def _add(self, space: Any) -> _Batch:
        from gymnasium import spaces

        if isinstance(space, spaces.Box):
            return self._add_box(space, space.low, space.high)
        if isinstance(space, spaces.MultiBinary):
            return self._add_box(space, np.zeros(space.shape), np.ones(space.shape))
        if isinstance(space, spaces.Discrete):
            part, start = self._add_choice(int(space.n)), int(space.start)
            return lambda rows: rows[:, part].argmax(1) + start
        if isinstance(space, spaces.MultiDiscrete):
            parts = [self._add_choice(int(n)) for n in space.nvec.flat]
            return partial(_chosen, space, parts)
        if isinstance(space, spaces.Dict):
            named = {name: self._add(part) for name, part in space.spaces.items()}
            return lambda rows: {name: each(rows) for name, each in named.items()}
        if isinstance(space, spaces.Tuple):
            listed = [self._add(part) for part in space.spaces]
            return lambda rows: tuple(each(rows) for each in listed)
        raise InputError(
            f"env's action space, {space}, is not one that a controller's outputs can stand for. "
            "Make it a Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple with an "
            "ActionWrapper."
        )

    def _add_box(self, space: Any, low: Array, high: Array) -> _Batch:
        part, whole = self._extend(low.ravel(), high.ravel()), space.dtype.kind != "f"
        bounds: dict[Any, list[Tensor]] = {}

        def batch(rows: Any) -> Any:
            values = rows[:, part].reshape(-1, *space.shape)
            values = values.round() if whole else values
            if not isinstance(rows, Tensor):
                return _cast(np.minimum(np.maximum(values, low), high), space)
            if (key := (rows.device, rows.dtype)) not in bounds:
                bounds[key] = [_tensor(each).to(rows) for each in (low, high)]
            return _cast(values.clamp(*bounds[key]), space)

        return batch

    def _add_choice(self, n: int) -> slice:
        self.choices.append(self._extend(np.full(n, -np.inf), np.full(n, np.inf)))
        return self.choices[-1]

    def _extend(self, low: Array, high: Array) -> slice:
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        return slice(self.width - len(low), self.width)


def _chosen(space: Any, parts: list[slice], rows: Any) -> Any:
    pairs = zip(parts, space.start.ravel().tolist(), strict=True)
    picks = [rows[:, part].argmax(1) + start for part, start in pairs]
    stacked = torch.stack(picks, 1) if isinstance(rows, Tensor) else np.stack(picks, 1)
    return _cast(stacked.reshape(-1, *space.shape), space)


def _cast(values: Any, space: Any) -> Any:
    if isinstance(values, Tensor):
        return values.to(getattr(torch, space.dtype.name))
    return values.astype(space.dtype, copy=False)


def _apart(space: Any, batch: Any) -> Sequence[Any]:
    if isinstance(batch, dict):
        columns = [_apart(space[name], part) for name, part in batch.items()]
        return [dict(zip(batch, each, strict=True)) for each in zip(*columns, strict=True)]
    if isinstance(batch, tuple):
        return list(zip(*map(_apart, space.spaces, batch), strict=True))
    return batch.tolist() if hasattr(space, "n") and space.shape == () else batch


def _parts(space: Any, batch: Any) -> list[Tensor]:
    """Tensors `(k, ...)` whose numbers are those of Gymnasium's `flatten`."""
    from gymnasium import spaces

    if isinstance(space, spaces.Dict | spaces.Tuple):
        named = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        return [part for key, own in named for part in _parts(own, batch[key])]
    values = _tensor(batch)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return [values]
    sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
    columns = zip(values.reshape(len(values), -1).T, sizes, np.ravel(space.start), strict=True)
    return [
        column[:, None] == torch.arange(start, start + n, device=values.device)
        for column, n, start in columns
    ]


def _joined(parts: list[Tensor], model: Tensor) -> Tensor:
    flat = [part.reshape(len(part), -1).to(model, copy=len(parts) == 1) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat, 1)


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))


def _leaves(tree: Any) -> list[Any]:
    if isinstance(tree, Mapping | tuple):
        parts = tree.values() if isinstance(tree, Mapping) else tree
        return [leaf for part in parts for leaf in _leaves(part)]
    return [tree]
