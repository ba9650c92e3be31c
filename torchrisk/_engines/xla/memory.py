"""Follows tensors' memory during a recording, so that views and in-place writes become values."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..guards import MOST_BYTES
from .graph import Call, Hole, Node, Spec, comparable, literal
from .refusal import Unsupported
from .windows import Sizes, apart, extent, is_dense, window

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
# More views than this from one call, as from `unbind`, are likely to be one for each step.
_MOST_VIEWS = 24


def spec_of(tensor: Tensor) -> Spec:
    """Its shape and dtype."""
    return tuple(tensor.shape), tensor.dtype


class _Base:
    """A dense run of memory, the value that it holds, and when it was made (a constant at -1).

    Attributes:
        views: The last ones that a whole pass has made of it.
    """

    __slots__ = ("born", "end", "offset", "spec", "strides", "tensor", "value", "views")

    def __init__(self, tensor: Tensor, value: int, born: int) -> None:
        # The tensor is kept, so that its address is not used again.
        self.tensor, self.value, self.born = tensor, value, born
        self.spec, self.strides, self.offset = (
            spec_of(tensor),
            tensor.stride(),
            int(tensor.storage_offset()),
        )
        self.end, self.views = self.offset + tensor.numel(), list[Tensor]()

    def assign(self, value: int) -> None:
        self.value = value


class Memory:
    """The nodes recorded so far, and which value each tensor holds.

    A view is recorded when it is used, as a window on what its base holds then. So it sees every
    write, and all kinds of view are one operation. In a `whole` pass it is recorded when it is
    made too, and that serves until its base is written to. A loop's first step, whose state is
    often cut from the scenarios, then has the same nodes as the others.

    Args:
        live: Tensors from outside that are written to between passes, without a new recording.

    Attributes:
        constants: The tensors from outside the pass that it read, by value.
        dependent: The values that follow from the parameters or the scenarios.
        whole: Whether a whole forward pass is being recorded.
        followed: In that, the values that autograd follows back to the parameters.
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
        self._oldest_writable, self._literals = -1, set[int]()
        self.whole, self.followed, self._zeros = False, set[int](), dict[Spec, Node]()
        # By a tensor's id: it, its base, what that held when it was last read, and its own value.
        self._seen: dict[int, tuple[Tensor, _Base, int, int]] = {}

    def begin_whole(self, parameters: Sequence[int]) -> None:
        """A whole forward pass starts, with parameters of those values."""
        self.whole, self.followed = True, set(parameters)

    def end_whole(self) -> list[Node]:
        """Its nodes."""
        self.whole, self.followed, self._seen = False, set(), {}
        return [*self._zeros.values(), *self.drain()]

    def add(
        self, call: Call, inputs: tuple[int, ...], numbers: tuple[float, ...] = ()
    ) -> tuple[int, ...]:
        """Record a node, and give its outputs."""
        outputs = tuple([next(self.values) for _ in call.outputs])
        self.nodes.append(Node(call, inputs, numbers, outputs))
        if not self.dependent.isdisjoint(inputs):
            self.dependent.update(outputs)
            if call.name != "detach" and not self.followed.isdisjoint(inputs):
                pairs = zip(outputs, call.outputs, strict=True)
                self.followed.update([v for v, spec in pairs if spec and spec[1].is_floating_point])
        elif not self._live.isdisjoint(inputs):
            self._live.update(outputs)
        return outputs

    def drain(self) -> list[Node]:
        """The nodes recorded since the last call."""
        nodes, self.nodes = self.nodes, []
        return nodes

    def given(self, tensor: Tensor) -> int:
        """A new value for a tensor that the program is given, or that a loop's step is."""
        self.bound(tensor, value := next(self.values))
        return value

    def bound(self, tensor: Tensor, value: int) -> Tensor:
        """A new tensor, which from now on stands for that value."""
        self.vary(value)
        self.define(tensor, value)
        return tensor

    def vary(self, value: int) -> None:
        """Note that it differs from one pass to the next."""
        self.dependent.add(value)

    def zeros_like(self, tensor: Tensor) -> Tensor:
        """Zeros that were there before a whole pass began."""
        zeros, spec = torch.zeros_like(tensor), spec_of(tensor)
        if spec not in self._zeros:
            self._zeros[spec] = Node(
                Call("full", (0,), (), (), (spec,)), (), (), (next(self.values),)
            )
        self.define(zeros, self._zeros[spec].outputs[0])
        return zeros

    def forget(self, tensor: Tensor) -> None:
        """It may now lie elsewhere in memory, as after `tensor.data = other`."""
        self._seen.pop(id(tensor), None)

    def note_views(
        self, result: Any, read: Callable[[Tensor], int], func: Any, args: Any, kwargs: Any
    ) -> None:
        """In a whole pass, record what a view operation has given, from what `read` gives."""
        source, views = args[0], result if isinstance(result, list | tuple) else [result]
        if result is source:  # Its own shape may have changed.
            self.forget(source)
        if not self.whole or result is source or len(views) > _MOST_VIEWS or not source.numel():
            return
        if "strided" in func.__name__ or views[0].dtype != source.dtype:
            return
        try:
            whole, base = spec_of(source), self._base_of(source)
        except Unsupported:
            return  # It may never be used.
        value = self.read(source) if func is torch.ops.aten.detach.default else read(source)
        # Its place in the source's own shape, wherever that lies in memory.
        model, places = source, views
        if not source.is_contiguous():
            model = torch.empty(whole[0], device="meta")
            places = func(model, *args[1:], **kwargs)
            places = places if isinstance(places, list | tuple) else [places]
        for view, place in zip(views, places, strict=True):
            if view.numel():
                offset = int(place.storage_offset() - model.storage_offset())
                own = self._view(
                    value, whole, model.stride(), spec_of(view), place.stride(), offset
                )
                self._seen[id(view)] = view, base, base.value, own
                base.views.append(view)
        del base.views[:-_MOST_VIEWS]

    def define(self, tensor: Tensor, value: int, *, constant: bool = False) -> None:
        """Note that a new tensor holds `value`."""
        if tensor.dtype not in _DTYPES or not tensor.is_cpu:
            raise Unsupported(
                f"a {tensor.dtype} tensor on the {tensor.device.type}",
                "Use float32 or float64, on the CPU.",
            )
        base = _Base(tensor, value, -1 if constant else next(self.values))
        if not is_dense(base.spec[0], base.strides):
            raise Unsupported("a tensor with gaps in its memory")
        self._bases.setdefault(_storage(tensor), []).append(base)
        if self.whole and tensor.numel():
            self._seen[id(tensor)] = tensor, base, value, value

    def define_fixed(self, tensor: Tensor) -> None:
        """Note a new tensor that follows from no parameter and no scenario."""
        if 0 < tensor.numel() <= _MOST_LITERAL:
            value = next(self.values)
            numbers = list(map(comparable, tensor.reshape(-1).tolist()))
            self._literals.add(value)
            self.nodes.append(literal(numbers, spec_of(tensor), value))
            self.define(tensor, value)
        else:
            self._constant(tensor, tensor.clone())  # A copy, since the pass may go on to change it.

    def knows(self, tensor: Tensor) -> bool:
        """Whether the tensor's memory has been met."""
        return _storage(tensor) in self._bases

    def is_literal(self, tensor: Tensor) -> bool:
        """Whether the pass made it from Python's numbers."""
        return self.knows(tensor) and self.held(tensor) in self._literals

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
        seen = self._seen.get(id(tensor))
        if seen is not None and seen[1].value == seen[2]:
            return seen[3]
        spec = spec_of(tensor)
        if 0 in spec[0]:
            return self.add(Call("full", (0,), (), (), (spec,)), ())[0]
        base, offset = self._base(tensor, spec)
        return self._view(base.value, base.spec, base.strides, spec, tensor.stride(), offset)

    def held(self, tensor: Tensor) -> int | None:
        """The value that its base holds now, unless it is empty."""
        return self._base_of(tensor).value if tensor.numel() else None

    def write(self, tensor: Tensor, value: int) -> None:
        """Note that the tensor has been overwritten with `value`."""
        spec = spec_of(tensor)
        if 0 in spec[0]:
            return
        base, offset = self._base(tensor, spec)
        if base.born < self._oldest_writable:
            raise Unsupported("a step's write to a tensor from outside the step")
        before, whole = base.value, value
        if spec != base.spec or tensor.stride() != base.strides:
            view = window(base.spec[0], base.strides, spec[0], tensor.stride(), offset)
            arguments = (Hole.VALUE, Hole.VALUE, view, Hole.NUMBER)
            call = Call("write", arguments, (), (base.spec, spec), (base.spec,))
            (whole,) = self.add(call, (before, value), (offset,))
        base.assign(whole)
        if not self.whole:
            return
        # A recurrent cell works in place on the chunks of one tensor, which is never read whole.
        for other in base.views:
            seen = self._seen.get(id(other))
            if seen and seen[2] == before and _are_apart(tensor, other):
                self._seen[id(other)] = other, base, whole, seen[3]
        self._seen[id(tensor)] = tensor, base, whole, value

    def _view(
        self, value: int, whole: Spec, steps: Sizes, spec: Spec, strides: Sizes, offset: int
    ) -> int:
        """A view of that spec and those strides, into a value of the `whole` spec with `steps`."""
        if spec == whole and strides == steps:
            return value
        view = window(whole[0], steps, spec[0], strides, offset)
        call = Call("view", (Hole.VALUE, view, Hole.NUMBER), (), (whole,), (spec,))
        return self.add(call, (value,), (offset,))[0]

    def _base_of(self, tensor: Tensor) -> _Base:
        seen = self._seen.get(id(tensor))
        return seen[1] if seen else self._base(tensor, spec_of(tensor))[0]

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


def _are_apart(a: Tensor, b: Tensor) -> bool:
    alike = a.shape == b.shape and a.stride() == b.stride()
    return alike and apart(a.shape, a.stride(), int(a.storage_offset()), int(b.storage_offset()))


def _storage(tensor: Tensor) -> int:
    if tensor.layout != torch.strided or type(tensor) not in (Tensor, torch.nn.Parameter):
        raise Unsupported("a sparse tensor, or a subclass of Tensor", "Use a plain dense one.")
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
