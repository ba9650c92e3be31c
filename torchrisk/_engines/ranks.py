"""Keeps the ranks of a process group in step. With no group, every call is a local one."""

import enum
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._errors import InputError, RankError, first_line
from .._problem.sample import Sample
from .._problem.scenarios import Tree, count
from .._risk.measures import RiskMeasure
from .._tensors import wide

# Gloo and NCCL have no class for it, only these words.
_LOST = re.compile(r"connection|peer|socket|broken pipe|timed? ?out|remote process", re.IGNORECASE)


class OutOfTime(BaseException):
    """Unwinds a step when the time limit is reached. No `except Exception` may swallow it."""


class _Signal(enum.IntEnum):
    GO = 0
    STOP = 1
    OUT_OF_TIME = 2
    FAILED = 3


class Ranks:
    """The collectives of a search.

    Each exchange opens with one number from every rank. A rank that fails or runs out of time
    sends that in its place, so the others learn of it instead of waiting for its data.
    """

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise InputError(
                f"process_group must be a torch.distributed group that this rank is in, got "
                f"{group!r}. Call init_process_group, then pass torch.distributed.group.WORLD."
            )
        self._group, self._device = group, device or torch.device("cpu")
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self._broken = False

    def any(self, flag: bool) -> bool:
        """Whether any rank raised its flag."""
        return self._agree(_Signal.STOP if flag else _Signal.GO) == _Signal.STOP

    def time_out(self) -> None:
        """Raise `OutOfTime`, here and at the other ranks' next exchange."""
        self._agree(_Signal.OUT_OF_TIME)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """If the block fails here, the other ranks raise `RankError` at their next exchange."""
        try:
            yield
            self._agree(_Signal.GO)
        except BaseException:
            if not self._broken:
                with suppress(RankError):
                    self._agree(_Signal.FAILED)
            raise
        finally:
            # Gloo can abort at exit if garbage keeps a group alive after its owner destroyed it.
            self._group = None

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of every rank's tensor."""
        if self.size > 1:
            self._agree(_Signal.GO)
            total = tensor.to(self._device, copy=True, memory_format=torch.contiguous_format)
            self._call(dist.all_reduce, total)
            return total.to(tensor.device)
        return tensor

    def join(self, part: Tensor, places: list[Tensor]) -> Tensor:
        """Every rank's `(..., n_r)` columns in one tensor; rank r's go to `places[r]`."""
        if self.size == 1:
            return part
        self._agree(_Signal.GO)
        sizes = [len(place) for place in places]
        padded = torch.nn.functional.pad(part, (0, max(sizes) - part.shape[-1]))
        padded = padded.to(self._device).contiguous()
        parts = [torch.empty_like(padded) for _ in places]
        self._call(dist.all_gather, parts, padded)
        whole = part.new_empty((*part.shape[:-1], sum(sizes)))
        for place, received in zip(places, parts, strict=True):
            whole[..., place] = received[..., : len(place)].to(whole.device)
        return whole

    def gather(self, item: Any) -> list[Any]:
        """Every rank's copy of a small object."""
        if self.size == 1:
            return [item]
        self._agree(_Signal.GO)
        items = [None] * self.size
        self._call(dist.all_gather_object, items, item)
        return items

    def pool(self, local: Tree, weights: Tensor | None, risk: RiskMeasure) -> Sample:
        """All the ranks' scenarios as one sample, in rank order."""
        if self.size == 1:
            return Sample(local, count(local), weights, risk, [], 0)
        sizes, weighted = zip(*self.gather((count(local), weights is not None)), strict=True)
        if len(set(weighted)) > 1:
            raise InputError("weights is given on some ranks only. Give it on all, or on none.")
        places = list(torch.arange(sum(sizes), device="cpu").split(sizes))
        if weights is not None:
            weights = self.join(wide(weights), places)
        return Sample(local, sum(sizes), weights, risk, places, self.rank)

    def require_same(self, **settings: Any) -> None:
        """Raise on every rank if they were given different settings, which would derail them."""
        first, *others = self.gather(settings)
        for name in settings:
            if any(other[name] != first[name] for other in others):
                raise InputError(f"{name} differs between ranks. Give every rank the same {name}.")

    def check_module(self, cost: nn.Module) -> None:
        """Refuse a module with collectives of its own: ranks make unlike numbers of passes."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return
        for part in cost.modules():
            wrapped = isinstance(part, nn.parallel.DistributedDataParallel)
            shares = wrapped and part.broadcast_buffers and any(True for _ in part.buffers())
            if shares or (isinstance(part, nn.SyncBatchNorm) and part.training):
                raise InputError(
                    f"cost has a {type(part).__name__}, which talks to the other ranks in every "
                    "pass and would hang. Pass the plain module, with process_group."
                )

    def _agree(self, signal: _Signal) -> _Signal:
        if self.size > 1:
            code = torch.tensor([int(signal)], device=self._device)
            self._call(dist.all_reduce, code, dist.ReduceOp.MAX)
            signal = _Signal(int(code))
            if signal == _Signal.FAILED:
                self._broken = True
                raise RankError("Another rank failed; its own error gives the cause.")
        if signal == _Signal.OUT_OF_TIME:
            raise OutOfTime
        return signal

    def _call(self, collective: Callable[..., Any], *args: Any) -> None:
        try:
            collective(*args, group=self._group)
        except RuntimeError as error:
            self._broken = True
            if not (isinstance(error, dist.DistNetworkError) or _LOST.search(str(error))):
                raise
            raise RankError(
                f"Another rank was lost, or did not answer in time ({first_line(error)}). Start "
                "all ranks again: with checkpoint=, the run continues."
            ) from error
