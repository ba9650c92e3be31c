"""Notices randomness that is not steered, by the generators that move.

The results cannot show it: a fault of one in a million changes none of a few draws.
"""

import random
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import torch

from ..._random import GLOBAL_STREAMS, Stream, same_state, stream_of

# The code of these draws from no generator of its own.
_TRUSTED = {"torch", "torchrisk", "numpy", "builtins", "importlib", "typing", "abc", "contextlib"}
# Generators are sought this deep in what running code can name, and in so many entries of each.
_DEPTH = 4
_MOST_ENTRIES = 1000


@contextmanager
def watching(findings: list[bool]) -> Iterator[None]:
    """Add whether the block moves a global generator or one that it can reach, or makes one."""
    watch, tracer = _Watch(), sys.gettrace()
    sys.settrace(watch.enter)
    try:
        yield
    finally:
        sys.settrace(tracer)
    kept = all(same_state(old, stream.save()) for stream, old in watch.states)
    findings.append(watch.made or not kept)


class _Watch:
    """Keeps the state of each generator as it is first met.

    Attributes:
        made: Whether one was made, or the system's entropy was asked for.
    """

    def __init__(self) -> None:
        self.states: list[tuple[Stream, Any]] = [(each, each.save()) for each in GLOBAL_STREAMS]
        self.made, self._seen = False, dict[int, Any]()

    def enter(self, frame: FrameType, event: str, arg: Any) -> Any:
        """The tracer of calls."""
        names, package = frame.f_code.co_names, _package(frame.f_globals.get("__name__"))
        if package in _TRUSTED:
            return None
        self.made |= package == random.__name__ or not {"urandom", "default_rng"}.isdisjoint(names)
        self._meet([*frame.f_locals.values(), *_entries(frame.f_globals, names)], names, _DEPTH)
        setattr(frame, "f_trace_lines", False)  # noqa: B010
        return self._leave

    def _leave(self, frame: FrameType, event: str, arg: Any) -> None:
        for value in frame.f_locals.values():
            own = id(value) not in self._seen and not isinstance(value, torch.Generator)
            self.made |= own and stream_of(value) is not None

    def _meet(self, values: Iterable[Any], names: tuple[str, ...], depth: int) -> None:
        for value in islice(values, _MOST_ENTRIES) if depth else ():
            kind = type(value)
            if kind is ModuleType:
                if _package(value.__name__) not in _TRUSTED:
                    self._meet(_entries(vars(value), names), names, depth - 1)
            elif id(value) not in self._seen and not issubclass(kind, torch.Tensor | np.ndarray):
                self._seen[id(value)] = value
                if stream := stream_of(value):
                    self.states.append((stream, stream.save()))
                else:
                    self._meet(_parts(value), names, depth - 1)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return value
    # A bound method, a partial function, and an object's own attributes and its class's.
    held = [getattr(value, name, None) for name in ("__self__", "func")] if callable(value) else []
    return [*held, *getattr(value, "__dict__", {}).values(), *vars(type(value)).values()]


def _entries(table: Mapping[str, Any], names: tuple[str, ...]) -> list[Any]:
    return [table[name] for name in names if name in table]


def _package(module: Any) -> str:
    return str(module).partition(".")[0]
