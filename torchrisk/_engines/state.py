"""What a module's `forward` may change besides its output, and how that is put back."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

ABSENT: Any = object()
# Between passes, a larger tensor is taken to be as it was unless its version has changed.
_MOST_COMPARED = 2**16


class _Kept(NamedTuple):
    """A buffer or an untrained parameter, where it is registered, and a copy of its content."""

    table: dict[str, Any]
    name: str
    tensor: Tensor | None
    content: Tensor | None

    def changed(self) -> bool:
        tensor, content = self.tensor, self.content
        if self.table.get(self.name) is not tensor:
            return True
        return tensor is not None and content is not None and not same_content(tensor, content)

    def reset(self) -> None:
        self.table[self.name], buffer, content = self.tensor, self.tensor, self.content
        if buffer is not None and content is not None and not same_content(buffer, content):
            # Through .data, so that a graph that saved the buffer stays valid.
            fits = buffer.shape == content.shape and buffer.dtype == content.dtype
            buffer.data = buffer.data.copy_(content) if fits else content.clone()


class ModuleState:
    """The buffers, untrained parameters, modes and tensor attributes that each pass starts from.

    Attributes:
        written: Whether a pass has been seen to change any of them.
    """

    def __init__(self, modules: list[nn.Module], trained: Sequence[Tensor]) -> None:
        self._modules, self._trained = modules, set(map(id, trained))
        self._attributes = [dict(vars(part)) for part in modules]
        # For each attribute in which a pass leaves its results: its table, name and first value.
        self._carried: list[tuple[dict[str, Any], str, Any]] = []
        self._left: list[Any] = []
        self._always = self.written = False
        self._save()

    def learn(self, n: int) -> None:
        """See what a first pass on `n` scenarios, with autograd on, has changed. Then undo it."""
        # A write through `.data` leaves no version behind, so such a module is always compared.
        self._always |= any(kept.changed() for kept in self._kept)
        known = {(id(held), name) for held, name, _ in self._carried}
        for part, before in zip(self._modules, self._attributes, strict=True):
            for name, value in vars(part).items():
                first = before.get(name, ABSENT)
                if value is first or (id(vars(part)), name) in known or _is_cache(name):
                    continue
                # Anything else is a table that is made once, and would be dear to make again.
                if any(t.requires_grad or n in t.shape for t in _tensors_in(value)):
                    self._carried.append((vars(part), name, first))
        self.written |= bool(self._carried)
        self.end_pass()

    def begin_pass(self) -> None:
        """Attributes are put back only now, so that a callback can read what a pass left there."""
        for held, name, first in self._carried:
            assign(held, name, first)

    def end_pass(self) -> None:
        """Put back the buffers, the untrained parameters and the modes."""
        self._left = self._carried_values()
        if self._always or self._stamp() != self._saved:
            self.written = True
            self._reset()

    def refresh(self) -> None:
        """Between passes: if the user has changed any of it, passes now start from that."""
        if self._stamp() != self._saved or any(kept.changed() for kept in self._compared()):
            self._save()
        found = self._carried_values()
        self._carried = [
            (held, name, first if now is left else now)
            for (held, name, first), left, now in zip(self._carried, self._left, found, strict=True)
        ]
        self._left = found

    def restore(self) -> None:
        """Undo what the passes left in the module."""
        self.end_pass()
        for kept in self._compared():
            kept.reset()
        for part, before in zip(self._modules, self._attributes, strict=True):
            held = vars(part)
            for name, value in list(held.items()):
                if _is_cache(name) or _holds_tensor(value):
                    assign(held, name, before.get(name, ABSENT))
        self.begin_pass()

    def _carried_values(self) -> list[Any]:
        return [held.get(name, ABSENT) for held, name, _ in self._carried]

    def _compared(self) -> list[_Kept]:
        return [
            kept
            for kept in self._kept
            if self._always or kept.tensor is None or kept.tensor.numel() <= _MOST_COMPARED
        ]

    def _save(self) -> None:
        self._kept = [
            _Kept(table, name, tensor, None if tensor is None else tensor.detach().clone())
            for part in self._modules
            for table in (part._buffers, part._parameters)
            for name, tensor in table.items()
            if id(tensor) not in self._trained and (tensor is not None or table is part._buffers)
        ]
        self._modes = [part.training for part in self._modules]
        self._saved = self._stamp()

    def _stamp(self) -> list[Any]:
        tensors = (kept.table.get(kept.name) for kept in self._kept)
        versions = [(id(t), 0 if t is None or t.is_inference() else t._version) for t in tensors]
        return [versions, [part.training for part in self._modules]]

    def _reset(self) -> None:
        for kept in self._kept:
            kept.reset()
        for part, mode in zip(self._modules, self._modes, strict=True):
            vars(part)["training"] = mode
        self._saved = self._stamp()


def assign(table: dict[str, Any], name: str, value: Any) -> None:
    """Set an entry, or remove it if the value is `ABSENT`."""
    if value is ABSENT:
        table.pop(name, None)
    else:
        table[name] = value


def same_content(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors hold the same, NaN included. Sparse ones are taken to."""
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if a.layout != torch.strided or torch.equal(a, b):
        return True
    return bool(((a == b) | ((a != a) & (b != b))).all())


def _is_cache(name: str) -> bool:
    """Recurrent layers keep their weights in lists too."""
    return name.startswith("_flat_weight")


def _holds_tensor(value: Any) -> bool:
    parts = value[:1] if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, Tensor) for part in parts)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(part)
