"""Records the operations that PyTorch's dispatcher runs, in a forward or a backward pass.

`make_fx` does the same at ten times the price and imports Dynamo, which would be most of the
warm-up, and too slow to repeat at every step of a controller.
"""

import bisect
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._tensors import DispatchMode
from .draws import Draws, is_random, standard
from .graph import Call, Hole, template, tensors_in
from .histories import Histories
from .memory import Memory, spec_of
from .refusal import OTHERWISE, WHERE, Unsupported, users_line
from .rewrites import keeps_gradient, rewrite_of
from .vocabulary import ELEMENTWISE, TRANSLATED, arguments, working_dtype
from .watch import Watch

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_SELECTIONS = ("nonzero", "masked_select", "masked_scatter")


class Recorder(DispatchMode):
    """Runs each operation as usual, and notes it in `memory`.

    Args:
        lines: Whether to find the user's line behind every operation, which is slow.

    Attributes:
        tracked: For each tensor that an operation read, whether autograd was following it.
        custom: Whether a backward pass has run Python code of the user's.
        plain: Whether autograd would do for each node what it does for that operation alone.
    """

    def __init__(self, live: Sequence[Tensor], *, lines: bool) -> None:
        super().__init__()
        self.memory, self.custom, self.plain = Memory(live), False, True
        self.draws = Draws(self.memory)
        self.tracked: list[bool] = []
        self._refusal: Unsupported | None = None
        # For each call of the user's: autograd's next sequence number, the next value, the line.
        self._calls: list[tuple[int, int, str]] | None = [] if lines else None
        self._asserted: set[int] = set()
        # Inside a rewrite, the ids of those of the rewritten operation's inputs that are detached.
        self._detached: set[int] | None = None

    @contextmanager
    def recording(self, histories: Histories | None = None) -> Iterator[None]:
        """Record the block. It runs to its end, so no `except` of the user's sees a refusal."""
        try:
            with self, Watch(self, histories):
                yield
        except Exception:
            if self._refusal is None:
                raise
        if self._refusal:
            raise self._refusal

    @property
    def refused(self) -> bool:
        """Whether it has stopped recording."""
        return self._refusal is not None

    def refuse(self, error: Unsupported) -> None:
        """Stop recording, because of something that the running line does."""
        line, node = users_line(), torch._C._current_autograd_node()
        if line is None and node is not None:
            error = Unsupported(f"the gradient's {error.what}", error.cure)
            line = self._line(0, node._sequence_nr())
        self._refusal = self._refusal or error.at(line)

    def line_of(self, value: int) -> str | None:
        """The user's that made it, if lines were asked for."""
        return self._line(1, value)

    def note_call(self, name: str) -> None:
        """A function of PyTorch's is about to be called from Python."""
        self.plain &= name not in ("register_hook", "data")
        if torch._C._current_autograd_node() is not None:
            self.custom |= users_line() is not None
        elif self._calls is not None and (line := users_line()):
            self._calls.append((torch.autograd._get_sequence_nr(), next(self.memory.values), line))

    def read(self, tensor: Tensor) -> int:
        """The value that the tensor holds, cut off from the gradient if autograd cuts it off."""
        value = self.memory.read(tensor)
        if value in self.memory.followed and self._is_detached(tensor):
            spec = spec_of(tensor)
            return self.memory.add(Call("detach", (Hole.VALUE,), (), (spec,), (spec,)), (value,))[0]
        return value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, kind = _described(func)
        if self._refusal or kind == "ignored":
            return func(*args, **kwargs)
        if kind == "view":
            result = func(*args, **kwargs)
            self.memory.note_views(result, self.read, func, args, kwargs)
            return result
        if kind == "composite":
            with self:
                return func.decompose(*args, **kwargs)
        try:
            rewrite = (
                standard(func, args, kwargs)
                if kind == "random"
                else rewrite_of(func, name, args, kwargs, self.memory)
            )
            if rewrite is None:
                return self._record(func, name, kind, args, kwargs)
        except Unsupported as error:
            self.refuse(error)
            return func(*args, **kwargs)
        result = self._rewritten(rewrite, name, tensors_in(args), random=kind == "random")
        if result is NotImplemented:
            self.refuse(Unsupported(f"`{name}`", OTHERWISE))
            return func(*args, **kwargs)
        return result

    def _is_detached(self, tensor: Tensor) -> bool:
        if self._detached is not None:
            return id(tensor) in self._detached
        if not (tensor.requires_grad and torch.is_grad_enabled()):
            return True
        return tensor.is_leaf and type(tensor) is Tensor

    def _rewritten(
        self, rewrite: Callable[[], Any], name: str, tensors: list[Tensor], *, random: bool
    ) -> Any:
        outer = self._detached
        followed = [t for t in tensors if not self._is_detached(t)]
        self.plain &= outer is not None or not followed or random or keeps_gradient(name)
        # No gradient goes through a draw.
        self._detached = set(map(id, tensors)) - set(map(id, () if random else followed))
        try:
            with self:
                return rewrite()
        finally:
            self._detached = outer

    def _record(self, func: Any, name: str, kind: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run and note an operation. If it raises `Unsupported`, nothing was changed in place."""
        memory = self.memory
        if name in TRANSLATED:
            return self._translated(func, name, kind, args, kwargs)
        if kind == "random":
            return self.draws.record(func, name, args, kwargs)
        if name == "lift_fresh":
            if not memory.knows(args[0]):
                memory.define_fixed(args[0])
            return func(*args)
        if name == "_local_scalar_dense":
            return self._item(func, args[0])
        if name == "clone":
            self.tracked.append(args[0].requires_grad)
            value, copy = self.read(args[0]), func(*args, **kwargs)
            memory.define(copy, value)
            return copy
        return self._fold(func, name, kind, args, kwargs)

    def _translated(
        self, func: Any, name: str, kind: str, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        memory, target = self.memory, args[0] if kind == "in place" else kwargs.get("out")
        if kind == "out" and (target is None or not target.numel()):
            raise Unsupported(f"`{name}` with `out=`", "Assign its result instead.")
        used, keywords = arguments(name, args, kwargs)
        if name == "add" and kind == "plain" and memory.whole and _starts_a_sum(used, keywords):
            used = memory.zeros_like(used[0]), used[0]
        tensors: list[Tensor] = []
        numbers: list[Any] = []
        pool = numbers if name in ELEMENTWISE else None
        given = template(used, tensors, pool)
        named = tuple([(key, template(value, tensors, pool)) for key, value in keywords.items()])
        inputs, specs = tuple(map(self.read, tensors)), tuple(map(spec_of, tensors))
        self.tracked += [part.requires_grad for part in tensors]
        # This read also has a constant met before it is changed.
        if target is not None and memory.held(target) in memory.followed:
            # Autograd does not see such a write, and passes the gradient through it.
            self.plain &= not self._is_detached(target)

        result = func(*args, **kwargs)
        outputs = (
            result if isinstance(result, tuple | list) else () if result is None else (result,)
        )
        made = tuple([None if part is None else spec_of(part) for part in outputs])
        dtype = working_dtype(name, used, outputs) if pool is not None else None
        if numbers and dtype is not None:
            numbers = list(map(float if dtype.is_floating_point else int, numbers))
        values = memory.add(Call(name, given, named, specs, made, dtype), inputs, tuple(numbers))
        try:
            if target is not None:
                memory.write(target, values[0])
            for part, value in zip(outputs, values, strict=True) if target is None else ():
                if part is not None:
                    memory.define(part, value)
        except Unsupported as error:
            self.refuse(Unsupported(f"{error.what}, from `{name}`", error.cure))
        if name in ("_is_all_true", "_is_any_true"):
            self._asserted.add(values[0])
        return result

    def _item(self, func: Any, tensor: Tensor) -> Any:
        """A tensor's number for Python. Only PyTorch's own checks of arguments may depend on it."""
        number = func(tensor)
        if not self.memory.freeze([tensor]):
            value = self.memory.read(tensor)
            if value not in self._asserted:
                raise Unsupported("`item()`, or an `if` on a tensor,", WHERE)
            self.memory.add(
                Call("require", (Hole.VALUE, number), (), (spec_of(tensor),), ()), (value,)
            )
        return number

    def _fold(self, func: Any, name: str, kind: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operation without a translation can still give a constant."""
        tensors = tensors_in((args, tuple(kwargs.values())))
        if kind != "plain" or not self.memory.freeze(tensors):
            raise Unsupported(f"`{name}`", WHERE if name in _SELECTIONS else OTHERWISE)
        result = func(*args, **kwargs)
        for part in result if isinstance(result, tuple | list) else [result]:
            if isinstance(part, Tensor):
                self.memory.define_fixed(part)
        return result

    def _line(self, column: int, number: int) -> str | None:
        if not self._calls:
            return None
        after = bisect.bisect_right(self._calls, number, key=lambda call: call[:2][column])
        return self._calls[max(after - 1, 0)][2]


def _starts_a_sum(args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """`0 + cost` is recorded as the later `total + cost` are, so that the first step is alike."""
    return (
        not kwargs and type(args[1]) in (int, float) and not args[1] and args[0].is_floating_point()
    )


@functools.cache
def _described(func: Any) -> tuple[str, str]:
    """An operation's name, without an in-place one's underscore, and its kind."""
    name = func.overloadpacket.__name__ if func.namespace == "aten" else func.name()
    # Autograd takes these apart, but it is not there inside a decomposition. `reshape` is one.
    if name not in TRANSLATED and func.has_kernel_for_dispatch_key(_COMPOSITE):
        return name, "composite"
    if is_random(func):
        return name, "random"
    if func.namespace == "profiler":
        return name, "ignored"
    aliases = (
        func.is_view
        or torch.Tag.inplace_view in func.tags
        or name.startswith(("_unsafe_view", "unsafe_split"))
    )
    if aliases and name != "lift_fresh" and not name.startswith(("resize", "set_")):
        return name, "view"
    if not func._schema.is_mutable:
        return name, "plain"
    if name.startswith("__i"):
        return "__" + name[3:], "in place"
    return (name[:-1], "in place") if name.endswith("_") else (name, "out")
