"""Records the operations that PyTorch's dispatcher runs, in a forward or a backward pass.

`make_fx` does the same at ten times the price and imports Dynamo, which would be most of the
warm-up, and too slow to repeat at every step of a controller.
"""

import bisect
import functools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from . import operations
from .graph import Call, Hole, Unsupported, comparable
from .memory import Memory, spec_of
from .rewrites import one_hot, rewrite_of

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (torch.__file__, __file__.rsplit("_engines", 1)[0])
)
# These hand a tensor's numbers to Python without the dispatcher's knowledge.
_READS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "apply_", "map_"}
# And these do so for any tensors in a list.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_DRAWS, _COMPOSITE = (
    torch.Tag.nondeterministic_seeded,
    torch._C.DispatchKey.CompositeImplicitAutograd,
)


class Recorder(TorchDispatchMode):
    """Runs each operation as usual, and notes it in `memory`.

    Attributes:
        tracked: For each tensor that an operation read, whether autograd was following it.
        custom: Whether a backward pass has run Python code of the user's.
    """

    def __init__(self, live: Sequence[Tensor]) -> None:
        super().__init__()
        self.memory, self.custom = Memory(live), False
        self.tracked: list[bool] = []
        self._refusal: str | None = None
        # The user's line behind each of autograd's nodes, by the node's sequence number.
        self._sequence: list[int] = []
        self._lines: list[str] = []
        self._asserted: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Which spares importing it.

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the block. It runs to its end, so no `except` of the user's sees a refusal."""
        with self, _Watch(self):
            yield
        if self._refusal:
            raise Unsupported(self._refusal)

    def refuse(self, what: str) -> None:
        """Stop recording, because of something that the running line does."""
        line, node = _users_line(), torch._C._current_autograd_node()
        if line is None and node is not None and self._lines:
            line = self._lines[max(bisect.bisect_right(self._sequence, node._sequence_nr()) - 1, 0)]
            what = f"the gradient's {what}"
        self._refusal = self._refusal or (f"{what} at {line}" if line else what)

    def note_line(self) -> None:
        """Remember the user's line, for the autograd nodes that it is about to make."""
        line = _users_line()
        if line and torch._C._current_autograd_node() is None:
            self._sequence.append(torch.autograd._get_sequence_nr())
            self._lines.append(line)
        elif line:
            self.custom = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, kind = _described(func)
        if self._refusal or kind == "view":
            return func(*args, **kwargs)
        if kind == "composite":
            with self:
                return func.decompose(*args, **kwargs)
        try:
            rewrite = rewrite_of(func, name, args, kwargs, self.memory)
            if rewrite is None:
                return self._record(func, name, kind, args, kwargs)
        except Unsupported as error:
            self.refuse(str(error))
            return func(*args, **kwargs)
        with self:
            result = rewrite()
        if result is NotImplemented:
            self.refuse(f"`{name}`")
            return func(*args, **kwargs)
        return result

    def _record(self, func: Any, name: str, kind: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run and note an operation. If it raises `Unsupported`, nothing was changed in place."""
        memory = self.memory
        if kind == "random":
            raise Unsupported(f"the random draw `{name}`")
        if name == "lift_fresh":
            if not memory.knows(args[0]):
                memory.define_fixed(args[0])
            return func(*args)
        if name == "_local_scalar_dense":
            return self._item(func, args[0])
        self.tracked += [part.requires_grad for part in _tensors_in(args)]
        if name == "clone":
            value, copy = memory.read(args[0]), func(*args, **kwargs)
            memory.define(copy, value)
            return copy
        if name not in operations.TABLE:
            return self._fold(func, name, kind, args, kwargs)

        target = args[0] if kind == "in place" else kwargs.get("out")
        if kind == "out" and (target is None or not target.numel()):
            raise Unsupported(f"`{name}` with `out=`")
        used, keywords = operations.arguments(name, args, kwargs)
        tensors: list[Tensor] = []
        numbers: list[Any] = []
        pool = numbers if operations.TABLE[name].takes_numbers else None
        arguments = _template(used, tensors, pool)
        named = tuple((key, _template(value, tensors, pool)) for key, value in keywords.items())
        inputs, specs = tuple(map(memory.read, tensors)), tuple(map(spec_of, tensors))
        if target is not None:
            memory.read(target)  # So that a constant is met before it is changed.

        result = func(*args, **kwargs)
        outputs = (
            result if isinstance(result, tuple | list) else () if result is None else (result,)
        )
        made = tuple(None if part is None else spec_of(part) for part in outputs)
        dtype = operations.working_dtype(name, used, outputs) if pool is not None else None
        if numbers and dtype is not None:
            numbers = list(map(float if dtype.is_floating_point else int, numbers))
        values = memory.add(
            Call(name, arguments, named, specs, made, dtype), inputs, tuple(numbers)
        )
        try:
            if target is not None:
                memory.write(target, values[0])
            for part, value in zip(outputs, values, strict=True) if target is None else ():
                if part is not None:
                    memory.define(part, value)
        except Unsupported as error:
            self.refuse(f"{error}, from `{name}`")
        if name in ("_is_all_true", "_is_any_true"):
            self._asserted.add(values[0])
        return result

    def _item(self, func: Any, tensor: Tensor) -> Any:
        """A tensor's number for Python. Only PyTorch's own checks of arguments may depend on it."""
        number = func(tensor)
        if not self.memory.freeze([tensor]):
            value = self.memory.read(tensor)
            if value not in self._asserted:
                raise Unsupported("`item()`, or an `if` on a tensor,")
            self.memory.add(
                Call("require", (Hole.VALUE, number), (), (spec_of(tensor),), ()), (value,)
            )
        return number

    def _fold(self, func: Any, name: str, kind: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operation without a translation can still give a constant."""
        tensors = _tensors_in((args, tuple(kwargs.values())))
        if kind != "plain" or not self.memory.freeze(tensors):
            raise Unsupported(f"`{name}`")
        result = func(*args, **kwargs)
        for part in result if isinstance(result, tuple | list) else [result]:
            if isinstance(part, Tensor):
                self.memory.define_fixed(part)
        return result


class _Watch(TorchFunctionMode):
    """Sees what the dispatcher does not: the user's lines, and numbers that leave PyTorch."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, recorder = getattr(func, "__name__", ""), self._recorder
        if name in _READS or name in _CONSTRUCTORS:
            tensors = _tensors_in(
                args[:1] if name in _READS else [a for a in args if not isinstance(a, Tensor)]
            )
            try:
                if not recorder.memory.freeze(tensors):
                    recorder.refuse(
                        f"`{name}()`" if name in _READS else f"`torch.{name}` of tensors"
                    )
            except Unsupported as error:
                recorder.refuse(str(error))
        elif name != "__get__":
            recorder.note_line()
        if name == "one_hot" and (classes := [*args[1:], *(kwargs or {}).values(), -1][0]) > 0:
            return one_hot(args[0], classes)
        return func(*args, **(kwargs or {}))


@functools.cache
def _described(func: Any) -> tuple[str, str]:
    """An operation's name, without an in-place one's underscore, and its kind."""
    name = func.overloadpacket.__name__ if func.namespace == "aten" else func.name()
    # Autograd takes these apart, but it is not there inside a decomposition. `reshape` is one.
    if name not in operations.TABLE and func.has_kernel_for_dispatch_key(_COMPOSITE):
        return name, "composite"
    if _DRAWS in func.tags and "attention" not in name:
        return name, "random"
    aliases = (
        func.is_view
        or torch.Tag.inplace_view in func.tags
        or name.startswith(("_unsafe_view", "unsafe_split"))
    )
    if (
        aliases and name != "lift_fresh" and not name.startswith(("resize", "set_"))
    ) or func.namespace == "profiler":
        return name, "view"
    if not func._schema.is_mutable:
        return name, "plain"
    if name.startswith("__i"):
        return "__" + name[3:], "in place"
    return (name[:-1], "in place") if name.endswith("_") else (name, "out")


def _template(value: Any, tensors: list[Tensor], numbers: list[Any] | None) -> Any:
    """An argument with holes for its tensors, and for its numbers if those are collected."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return Hole.VALUE
    if isinstance(value, list | tuple):
        return tuple([_template(part, tensors, numbers) for part in value])
    if type(value) is float:
        value = comparable(value)
    if numbers is not None and type(value) in (int, float):
        numbers.append(value)
        return Hole.NUMBER
    return value


def _tensors_in(arguments: Any) -> list[Tensor]:
    tensors: list[Tensor] = []
    _template(arguments, tensors, None)
    return tensors


def _users_line() -> str | None:
    """The innermost line that is neither PyTorch's nor ours, within the recorded pass."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        name = frame.f_code.co_filename
        if not name.startswith(_LIBRARIES):
            return f"{name}:{frame.f_lineno}"
        if name.endswith("capture.py"):
            return None
        frame = frame.f_back
    return None
