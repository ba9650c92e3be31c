"""Keeps a cost's side effects in: its random draws, and the state that it updates."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._random import GLOBAL_STREAMS, Stream, device_streams, same_state, seeded, stream_of
from .normalization import Normalization, Swap
from .state import ABSENT, ModuleState, assign
from .survey import Survey

# Sets a cost's noise apart from the stream that drew its scenarios under the same seed.
_NOISE = 0x5BD1E995


class Isolation:
    """Makes every pass through a module start from the same state."""

    def __init__(
        self,
        modules: list[nn.Module],
        trained: list[Tensor],
        normalization: Normalization,
        device: torch.device,
    ) -> None:
        self.state, self._normalization = ModuleState(modules, trained), normalization
        self._resets = True
        self._compiled = [swap for part in modules for swap in _without_compiling(part)]
        self._streams = [*GLOBAL_STREAMS, *device_streams(device)]
        held = (stream_of(value) for part in modules for value in vars(part).values())
        self._streams += filter(None, held)
        self._used: list[Stream] = []
        self._seeded: list[Stream] = []
        self._doubts = 0

    @property
    def noisy(self) -> bool:
        """Whether the module was seen to draw random numbers."""
        return bool(self._used)

    @property
    def noisy_elsewhere(self) -> bool:
        """Whether it drew any from a generator that is not PyTorch's."""
        return any(not isinstance(stream.save(), Tensor) for stream in self._used)

    def noise_so_far(self) -> list[tuple[Stream, Any]]:
        """Within a pass, where each stream stands that it draws from."""
        return [(stream, stream.save()) for stream in self._seeded]

    @contextmanager
    def watching(self, survey: Survey, again: Callable[[], Tensor]) -> Iterator[None]:
        """Run a pass, and learn which streams it draws from. Only those are ever seeded.

        Args:
            survey: Which the pass is made in.
            again: Makes another such pass, and gives its costs.
        """
        before = [stream.save() for stream in self._streams]
        self.state.begin_pass()
        try:
            with swapped(self._compiled + self._normalization.swaps()):
                yield
        finally:
            self.state.learn(survey.scenarios)
        pairs = zip(self._streams, before, strict=True)
        moved = [(stream, old) for stream, old in pairs if not same_state(old, stream.save())]
        if moved and threading.active_count() > 1 and not survey.draws:
            # It may be another thread that drew.
            first, second = (self._guarded(again) for _ in range(2))
            moved = [] if torch.equal(first.nan_to_num(), second.nan_to_num()) else moved
        for stream, old in moved:
            stream.restore(old)
        self._used = self._seeded = [stream for stream, _ in moved]

    def run(self, seed: int, function: Callable[..., Any], *args: Any) -> Any:
        """One pass: the same `seed` gives the same noise, and the state is left as found."""
        # Under autocast, the casts of the last candidate's weights would be used again.
        torch.clear_autocast_cache()
        own = self._streams[0]
        state = None if own in self._seeded else own.save()
        with seeded(self._seeded, seed + _NOISE):
            result = self._guarded(function, *args)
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
            self._guarded(function, *args)
        return survey.draws

    def _guarded(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        swaps = self._compiled + self._normalization.swaps()
        if self._resets:
            self.state.begin_pass()
        try:
            with swapped(swaps) if swaps else nullcontext():
                return function(*args)
        finally:
            if self._resets:
                self.state.end_pass()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """In the block, each pass starts from what the last one left, as its owner's calls do."""
        self.state.begin_pass()
        self._resets = False
        try:
            yield
        finally:
            self._resets = True
            self.state.end_pass()


@contextmanager
def swapped(swaps: list[Swap]) -> Iterator[None]:
    """Make those assignments for the block."""
    originals = [held.get(name, ABSENT) for held, name, _ in swaps]
    try:
        for held, name, value in swaps:
            held[name] = value
        yield
    finally:
        for (held, name, _), original in zip(swaps, originals, strict=True):
            assign(held, name, original)


def _without_compiling(part: nn.Module) -> list[Swap]:
    """What undoes `torch.compile`. A search's many shapes would use up its few recompilations."""
    held = vars(part)
    if "_orig_mod" in part._modules and "forward" in held:
        return [(held, "forward", part._modules["_orig_mod"])]
    return [(held, "_compiled_call_impl", None)] if held.get("_compiled_call_impl") else []
