"""Shortens how far back in time a gradient reaches, and changes no value.

The gradient that passes from one step's state to the step before is multiplied by 1 - 1 / horizon,
as in drone trainers (Zhang and others, 2024).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._errors import InputError

_State = TypeVar("_State")
_RUNNING: "ContextVar[Fading | None]" = ContextVar("fading", default=None)


class Fading:
    """That of one cost.

    Attributes:
        horizon: About how many steps back a gradient now reaches.
        keeps: By dtype, the factor for one step. Compiled code reads it where it lies.
        marks: The calls of `carry` in the latest pass.
        recorded: Whether the pass is being recorded, for any horizon that may come.
    """

    def __init__(self) -> None:
        self.horizon, self.marks, self.recorded = math.inf, 0, False
        dtypes = torch.float32, torch.float64
        self.keeps = {dtype: torch.ones((), dtype=dtype, device="cpu") for dtype in dtypes}

    @contextmanager
    def over(self, horizon: float) -> Iterator[None]:
        """Gradients that are taken in the block reach back so many steps."""
        before = self.horizon
        self._set(horizon)
        try:
            yield
        finally:
            self._set(before)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The block is a pass of its cost."""
        token, self.marks = _RUNNING.set(self), 0
        try:
            yield
        finally:
            _RUNNING.reset(token)

    def count(self) -> None:
        """`carry` has been called."""
        self.marks += 1

    def faded(self, part: Tensor) -> Tensor:
        """A tensor with the same values."""
        if not (part.is_floating_point() and torch.is_grad_enabled()):
            return part
        if self.recorded and part.dtype in self.keeps:
            return torch.lerp(part.detach(), part, self.keeps[part.dtype])
        if self.horizon == math.inf or not part.requires_grad:
            return part
        # Not on the result, by which the next step may itself differentiate.
        view, keep = part.view_as(part), 1 - 1 / self.horizon
        view.register_hook(lambda gradient: gradient * keep)
        return view.clone()

    def _set(self, horizon: float) -> None:
        self.horizon = horizon
        for keep in self.keeps.values():
            keep.numpy()[()] = 1 - 1 / horizon


def carry(state: _State) -> _State:
    """Mark what passes from one step of a plain module's loop to the next.

    The search can then shorten its gradient's horizon, which long and unstable runs need. Mark the
    plant's state and the controller's memory, in one call for each step, but not the cost so far.
    A `Rollout` does this itself.

    Args:
        state: A tensor, or a tuple, list or dict of them.

    Returns:
        The same values, in the same structure.
    """
    fading = None if torch.compiler.is_compiling() else _RUNNING.get()
    if fading:
        fading.count()
    return cast(_State, _mapped(state, fading))


def _mapped(state: Any, fading: Fading | None) -> Any:
    if isinstance(state, Tensor):
        return fading.faded(state) if fading else state
    if isinstance(state, dict):
        return {key: _mapped(part, fading) for key, part in state.items()}
    if isinstance(state, tuple | list):
        parts = [_mapped(part, fading) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    if state is None or isinstance(state, int | float):
        return state  # As a state may be before its first step.
    raise InputError(
        f"carry's state must be a tensor, or a tuple, list or dict of them, got a "
        f"{type(state).__name__}. Pass its tensors, and put back those that carry returns."
    )
