"""Follows tensors' memory during a recording, so that views and in-place writes become values."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..guards import MOST_BYTES
from .graph import Call, Hole, Node, Spec, Unsupported, comparable, literal
from .windows import extent, is_dense, window

_DTYPES = {
    torch.float32,
    torch.float64,
    torch.bool,
    torch.uint8,
    torch.int8,
    torch.int16,
    torch.int32,
    torch.int64,
}
# A tensor up to this size that a pass makes from Python's numbers is recorded as those numbers.
_MOST_LITERAL = 1024


def spec_of(tensor: Tensor) -> Spec:
    """Its shape and dtype."""
    return tuple(tensor.shape), tensor.dtype


class _Base:
    """A dense run of memory, the value that it holds, and when it was made (a constant at -1)."""

    def __init__(self, tensor: Tensor, value: int, born: int) -> None:
        # The tensor is kept, so that its address is not used again.
        self.tensor, self.value, self.born = tensor, value, born
        self.spec, self.strides, self.offset = (
            spec_of(tensor),
            tensor.stride(),
            int(tensor.storage_offset()),
        )
        self.end = self.offset + tensor.numel()

    def assign(self, value: int) -> None:
        self.value = value


class Memory:
    """The nodes recorded so far, and which value each tensor holds.

    A view is not recorded when it is made but each time that it is used, as a window on what its
    base holds then. So it sees every write, and all kinds of view are one operation.

    Args:
        live: Tensors from outside that are written to between passes, without a new recording.

    Attributes:
        constants: The tensors from outside the pass that it read, by value.
        dependent: The values that follow from the parameters or the scenarios.
        froze: Whether the content of a live tensor, or of one that is too large to watch, has
            been taken for fixed.
    """

    def __init__(self, live: Sequence[Tensor]) -> None:
        self.froze, self._live_storages, self._live = False, set(map(_storage, live)), set[int]()
        self.nodes: list[Node] = []
        self.constants: dict[int, Tensor] = {}
        self.dependent: set[int] = set()
        self.values: Iterator[int] = itertools.count()
        self._bases: dict[int, list[_Base]] = {}
        self._oldest_writable = -1

    def add(
        self, call: Call, inputs: tuple[int, ...], numbers: tuple[float, ...] = ()
    ) -> tuple[int, ...]:
        """Record a node, and give its outputs."""
        outputs = tuple(next(self.values) for _ in call.outputs)
        self.nodes.append(Node(call, inputs, numbers, outputs))
        if not self.dependent.isdisjoint(inputs):
            self.dependent.update(outputs)
        elif not self._live.isdisjoint(inputs):
            self._live.update(outputs)
        return outputs

    def drain(self) -> list[Node]:
        """The nodes recorded since the last call."""
        nodes, self.nodes = self.nodes, []
        return nodes

    def given(self, tensor: Tensor) -> int:
        """A new value for a tensor that the program is given, or that a loop's step is."""
        value = next(self.values)
        self.dependent.add(value)
        self.define(tensor, value)
        return value

    def define(self, tensor: Tensor, value: int, *, constant: bool = False) -> None:
        """Note that a new tensor holds `value`."""
        if tensor.dtype not in _DTYPES or not tensor.is_cpu:
            raise Unsupported(f"a {tensor.dtype} tensor on the {tensor.device.type}")
        base = _Base(tensor, value, -1 if constant else next(self.values))
        if not is_dense(base.spec[0], base.strides):
            raise Unsupported("a tensor with gaps in its memory")
        self._bases.setdefault(_storage(tensor), []).append(base)

    def define_fixed(self, tensor: Tensor) -> None:
        """Note a new tensor that follows from no parameter and no scenario."""
        if 0 < tensor.numel() <= _MOST_LITERAL:
            value = next(self.values)
            numbers = list(map(comparable, tensor.reshape(-1).tolist()))
            self.nodes.append(literal(numbers, spec_of(tensor), value))
            self.define(tensor, value)
        else:
            self._constant(tensor, tensor.clone())  # A copy, since the pass may go on to change it.

    def knows(self, tensor: Tensor) -> bool:
        """Whether the tensor's memory has been met."""
        return _storage(tensor) in self._bases

    def depends(self, tensor: Tensor) -> bool:
        """Whether it may follow from the parameters or the scenarios."""
        return any(base.value in self.dependent for base in self._bases.get(_storage(tensor), ()))

    def freeze(self, tensors: Sequence[Tensor]) -> bool:
        """Take the tensors' content for fixed, unless one of them `depends`. Says which."""
        if any(map(self.depends, tensors)):
            return False
        for tensor in tensors:
            bases = self._bases.get(_storage(tensor))
            known = any(base.value in self._live for base in bases or ())
            self.froze |= known or (not bases and self._is_live(tensor))
        return True

    def _is_live(self, tensor: Tensor) -> bool:
        large = tensor.untyped_storage().nbytes() > MOST_BYTES
        return large or _storage(tensor) in self._live_storages

    def protect(self, on: bool) -> None:
        """Refuse writes to what exists now: recorded once, they would be lost between steps."""
        self._oldest_writable = next(self.values) if on else -1

    def read(self, tensor: Tensor) -> int:
        """The value that the tensor holds now."""
        spec = spec_of(tensor)
        if 0 in spec[0]:
            return self.add(Call("full", (0,), (), (), (spec,)), ())[0]
        base, offset = self._base(tensor, spec)
        strides = tensor.stride()
        if spec == base.spec and strides == base.strides:
            return base.value
        view = window(base.spec[0], base.strides, spec[0], strides, offset)
        call = Call("view", (Hole.VALUE, view, Hole.NUMBER), (), (base.spec,), (spec,))
        return self.add(call, (base.value,), (offset,))[0]

    def write(self, tensor: Tensor, value: int) -> None:
        """Note that the tensor has been overwritten with `value`."""
        spec = spec_of(tensor)
        if 0 in spec[0]:
            return
        base, offset = self._base(tensor, spec)
        if base.born < self._oldest_writable:
            raise Unsupported("a step's write to a tensor from outside the step")
        if spec != base.spec or tensor.stride() != base.strides:
            view = window(base.spec[0], base.strides, spec[0], tensor.stride(), offset)
            arguments = (Hole.VALUE, Hole.VALUE, view, Hole.NUMBER)
            call = Call("write", arguments, (), (base.spec, spec), (base.spec,))
            (value,) = self.add(call, (base.value, value), (offset,))
        base.assign(value)

    def _base(self, tensor: Tensor, spec: Spec) -> tuple[_Base, int]:
        """The base that holds the tensor, and how far into it the tensor starts."""
        start, bases = int(tensor.storage_offset()), self._bases.get(_storage(tensor), ())
        for base in bases:
            # Most tensors are their own base, which spares working out how far they reach.
            if base.tensor is tensor and base.spec == spec and base.offset == start:
                return base, 0
            if base.offset <= start and start + extent(spec[0], tensor.stride()) < base.end:
                if base.spec[1] != spec[1]:
                    raise Unsupported("a view as another dtype")
                return base, start - base.offset
        last = start + extent(spec[0], tensor.stride())
        if any(b.offset <= last and start < b.end and b.born >= 0 for b in bases):
            raise Unsupported("a view across several parameters")
        self._constant(*[_dense_around(tensor)] * 2)
        return self._base(tensor, spec)

    def _constant(self, tensor: Tensor, content: Tensor) -> None:
        value = next(self.values)
        self.constants[value] = content
        if content is tensor and self._is_live(tensor):
            self._live.add(value)
        self.define(tensor, value, constant=True)


def _storage(tensor: Tensor) -> int:
    if tensor.layout != torch.strided or type(tensor) not in (Tensor, torch.nn.Parameter):
        raise Unsupported("a sparse tensor, or a subclass of Tensor")
    return int(tensor.untyped_storage()._cdata)


def _dense_around(tensor: Tensor) -> Tensor:
    """A dense tensor that holds this one: the one that it was cut from, or else its memory."""
    for whole in (tensor._base, tensor):
        if (
            whole is not None
            and whole.dtype == tensor.dtype
            and is_dense(tuple(whole.shape), whole.stride())
        ):
            return whole
    return tensor.as_strided((1 + extent(tuple(tensor.shape), tensor.stride()),), (1,))
