"""Seeds, and the random generators that users' code may draw from."""

import gc
import random
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._errors import check_count

# Searches in several threads take turns with the generators that they share.
SEEDING = threading.RLock()
_SAVING = threading.RLock()


def choose_seed(seed: int | None) -> int:
    """The given seed, or a new one that leaves the global generators alone."""
    if seed is None:
        return secrets.randbits(31)
    return check_count("seed", seed, 0) % 2**62


class Draws:
    """The one source of a search's random choices."""

    def __init__(self, generator: torch.Generator, model: Tensor) -> None:
        self.generator, self._model = generator, model

    def seed(self) -> int:
        """A seed, for something that has to be drawn again later."""
        return int(torch.randint(2**31, (), generator=self.generator, device="cpu"))

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws."""
        return torch.randn(shape, generator=self.generator, device="cpu").to(self._model)

    def order(self, n: int) -> Tensor:
        """A permutation `(n,)`, on the host."""
        return torch.randperm(n, generator=self.generator, device="cpu")

    def uniform(self, *shape: int) -> Tensor:
        """Draws from [0, 1)."""
        return torch.rand(shape, generator=self.generator, device="cpu").to(self._model)


class Stream(NamedTuple):
    """A source of random numbers that can be saved, restored and seeded."""

    save: Callable[[], Any]
    restore: Callable[[Any], Any]
    seed: Callable[[int], Any]


def torch_stream(generator: torch.Generator) -> Stream:
    """The stream of a PyTorch generator."""
    return Stream(partial(_state, generator), generator.set_state, generator.manual_seed)


def _state(generator: torch.Generator) -> Tensor:
    """PyTorch makes the tensor with the generator locked, which can start a garbage collection.

    That may hand the GIL to a thread that keeps it while waiting for the same lock: a deadlock.
    """
    with _SAVING:
        collecting = gc.isenabled()
        try:
            gc.disable()
            return generator.get_state()
        finally:
            if collecting:
                gc.enable()


def numpy_stream(generator: np.random.Generator) -> Stream:
    """The stream of a NumPy generator."""
    bits = generator.bit_generator

    def restore(state: Any) -> None:
        bits.state = state

    return Stream(lambda: bits.state, restore, lambda seed: restore(type(bits)(seed).state))


def stream_of(value: Any) -> Stream | None:
    """That of a generator of PyTorch, NumPy or Python. None for anything else."""
    kind = type(value)
    if issubclass(kind, torch.Generator):
        return torch_stream(value)
    if issubclass(kind, np.random.Generator):
        return numpy_stream(value)
    if issubclass(kind, np.random.RandomState):
        return Stream(value.get_state, value.set_state, value.seed)
    return Stream(value.getstate, value.setstate, value.seed) if kind is random.Random else None


def same_state(a: Any, b: Any) -> bool:
    """Whether two saved states of a stream are."""
    if isinstance(a, Tensor):
        return torch.equal(a, b)
    if isinstance(a, tuple) and isinstance(a[1], np.ndarray):
        return a[2:] == b[2:] and np.array_equal(a[1], b[1])
    return bool(repr(a) == repr(b) if isinstance(a, dict) else a == b)


GLOBAL_STREAMS = (
    torch_stream(torch.default_generator),
    Stream(np.random.get_state, np.random.set_state, np.random.seed),
    Stream(random.getstate, random.setstate, random.seed),
)


def device_streams(*devices: torch.device) -> list[Stream]:
    """The global streams of those that are not the CPU."""
    return [_device_stream(device) for device in dict.fromkeys(devices) if device.type != "cpu"]


def _device_stream(device: torch.device) -> Stream:
    backend = torch.get_device_module(device)

    def restore(state: Tensor) -> None:
        backend.set_rng_state(state, device)

    def seed(seed: int) -> None:
        restore(torch.Generator(device).manual_seed(seed).get_state())

    return Stream(lambda: backend.get_rng_state(device), restore, seed)


@contextmanager
def seeded(streams: Sequence[Stream], seed: int) -> Iterator[None]:
    """Seed the streams for the block. Then put them back."""
    with SEEDING if streams else nullcontext():
        saved = [stream.save() for stream in streams]
        try:
            for stream in streams:
                stream.seed(_folded(seed))
            yield
        finally:
            for stream, state in zip(streams, saved, strict=True):
                stream.restore(state)


def _folded(seed: int) -> int:
    """Generators read only 32 bits of a seed, so the higher ones are mixed into those."""
    return (seed + 0x9E3779B1 * (seed >> 32)) % 2**32
