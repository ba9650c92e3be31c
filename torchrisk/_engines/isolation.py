"""Keeps a cost's side effects in: its random draws, its buffers and the tensors it stores."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._random import GLOBAL_STREAMS, Stream, device_streams, numpy_stream, seeded, torch_stream
from .survey import Survey


def _same_state(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        return torch.equal(a, b)
    if isinstance(a, tuple) and isinstance(a[1], np.ndarray):
        return a[2:] == b[2:] and np.array_equal(a[1], b[1])
    return bool(repr(a) == repr(b) if isinstance(a, dict) else a == b)


# Sets a cost's noise apart from the stream that drew its scenarios under the same seed.
_NOISE = 0x5BD1E995


class Isolation:
    """Makes every pass through a module start from the same state."""

    def __init__(self, modules: list[nn.Module], device: torch.device) -> None:
        self._modules = modules
        self._attributes = [dict(vars(part)) for part in self._modules]
        self._save_buffers()
        self._compiled = [swap for part in modules for swap in _without_compiling(part)]
        self._streams = [*GLOBAL_STREAMS, *device_streams(device)]
        for value in (value for held in self._attributes for value in held.values()):
            if isinstance(value, torch.Generator):
                self._streams.append(torch_stream(value))
            elif isinstance(value, np.random.Generator):
                self._streams.append(numpy_stream(value))
            elif isinstance(value, np.random.RandomState):
                self._streams.append(Stream(value.get_state, value.set_state, value.seed))
            elif type(value) is random.Random:
                self._streams.append(Stream(value.getstate, value.setstate, value.seed))
        self._used: list[Stream] = []
        self._seeded: list[Stream] = []
        self._doubts = 0

    @property
    def noisy(self) -> bool:
        """Whether the module was seen to draw random numbers."""
        return bool(self._used)

    @contextmanager
    def watching(self, survey: Survey, again: Callable[[], Tensor]) -> Iterator[None]:
        """Run a pass, and learn which streams it draws from. Only those are ever seeded.

        Args:
            survey: Which the pass is made in.
            again: Makes another such pass, and gives its costs.
        """
        before = [stream.save() for stream in self._streams]
        try:
            with self._uncompiled():
                yield
        finally:
            self._reset_buffers()
        pairs = zip(self._streams, before, strict=True)
        moved = [(stream, old) for stream, old in pairs if not _same_state(old, stream.save())]
        if moved and threading.active_count() > 1 and not survey.draws:
            # It may be another thread that drew.
            first, second = (self._with_buffers_kept(again) for _ in range(2))
            moved = [] if torch.equal(first.nan_to_num(), second.nan_to_num()) else moved
        for stream, old in moved:
            stream.restore(old)
        self._used = self._seeded = [stream for stream, _ in moved]

    def run(self, seed: int, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """One pass: the same `seed` gives the same noise, and buffers are left as found."""
        # Under autocast, the casts of the last candidate's weights would be used again.
        torch.clear_autocast_cache()
        own = self._streams[0]
        state = None if own in self._seeded else own.save()
        with seeded(self._seeded, seed + _NOISE):
            result = self._with_buffers_kept(function, *args)
        if state is None or torch.equal(state, own.save()) or not self._drew(function, *args):
            return result
        # Its noise has only started now, as in a branch that the start did not take.
        own.restore(state)
        self._seeded = [own, *self._seeded]
        return self.run(seed, function, *args)

    def _drew(self, function: Callable[..., Tensor], *args: Any) -> bool:
        """Whether it was this pass that moved PyTorch's stream, and not another thread."""
        if threading.active_count() == 1:
            return True
        self._doubts += 1
        if self._doubts & (self._doubts - 1):  # Ever less often, since it takes another pass.
            return False
        with Survey(1) as survey:
            self._with_buffers_kept(function, *args)
        return survey.draws

    def _with_buffers_kept(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        try:
            with self._uncompiled() if self._compiled else nullcontext():
                return function(*args)
        finally:
            if self._buffers and self._buffer_versions() != self._versions:
                self._reset_buffers()

    @contextmanager
    def _uncompiled(self) -> Iterator[None]:
        """A search's many shapes would use up the few recompilations that a module is allowed."""
        originals = [held[name] for held, name, _ in self._compiled]
        try:
            for held, name, plain in self._compiled:
                held[name] = plain
            yield
        finally:
            for (held, name, _), original in zip(self._compiled, originals, strict=True):
                held[name] = original

    def refresh(self) -> None:
        """Between passes: if the user has changed a buffer, passes now start from that."""
        if self._buffers and self._buffer_versions() != self._versions:
            self._save_buffers()

    def restore(self) -> None:
        """Undo what the passes left in the module."""
        self._reset_buffers()
        for part, before in zip(self._modules, self._attributes, strict=True):
            held = vars(part)
            for name, value in list(held.items()):
                # Recurrent layers cache their weights in lists.
                if name.startswith("_flat_weight") or _holds_tensor(value):
                    if name in before:
                        held[name] = before[name]
                    else:
                        del held[name]

    def _save_buffers(self) -> None:
        self._buffers = [
            (part._buffers, name, buffer, None if buffer is None else buffer.detach().clone())
            for part in self._modules
            for name, buffer in part._buffers.items()
        ]
        self._versions = self._buffer_versions()

    def _buffer_versions(self) -> list[tuple[int, int]]:
        current = (table[name] for table, name, _, _ in self._buffers)
        return [(id(b), 0 if b is None or b.is_inference() else b._version) for b in current]

    def _reset_buffers(self) -> None:
        for table, name, buffer, saved in self._buffers:
            table[name] = buffer
            if buffer is not None and saved is not None and not _equal(buffer, saved):
                # Through .data, so that a graph that saved the buffer stays valid.
                buffer.data = buffer.data.copy_(saved)
        self._versions = self._buffer_versions()


def _without_compiling(part: nn.Module) -> list[tuple[dict[str, Any], str, Any]]:
    """What to set among a module's attributes, to undo `torch.compile` or its `compile()`."""
    held = vars(part)
    if "_orig_mod" in part._modules and "forward" in held:
        return [(held, "forward", part._modules["_orig_mod"])]
    return [(held, "_compiled_call_impl", None)] if held.get("_compiled_call_impl") else []


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.layout != torch.strided or torch.equal(a, b)


def _holds_tensor(value: Any) -> bool:
    parts = value[:1] if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, Tensor) for part in parts)
