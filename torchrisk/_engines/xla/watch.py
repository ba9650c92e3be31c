"""Sees what the dispatcher does not: the user's lines, and numbers that leave PyTorch."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .graph import tensors_in
from .histories import Histories
from .masks import Masks
from .memory import Memory
from .refusal import Unsupported
from .rewrites import one_hot

# These hand a tensor's numbers to Python without the dispatcher's knowledge.
_READS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "apply_", "map_"}
# And these do so for any tensors in a list.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Listener(Protocol):
    """What a `Watch` needs of the recorder."""

    memory: Memory

    @property
    def refused(self) -> bool: ...
    def refuse(self, error: Unsupported) -> None: ...
    def note_call(self, name: str) -> None: ...


class Watch(TorchFunctionMode):
    """It also restates the calls that give tensors of changing shapes."""

    def __init__(self, recorder: Listener, histories: Histories | None) -> None:
        super().__init__()
        self._recorder, self._masks, self._histories = recorder, Masks(recorder.memory), histories

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, recorder, kwargs = getattr(func, "__name__", ""), self._recorder, kwargs or {}
        if self._histories is not None:
            found = self._histories.call(func, name, args, kwargs)
            if found is not NotImplemented:
                return found
            args, kwargs = self._histories.whole((args, kwargs))
        if not recorder.refused:
            try:
                found = self._recorded(func, name, args, kwargs)
                if found is not NotImplemented:
                    return found
            except Unsupported as error:
                recorder.refuse(error)
        if recorder.refused and self._masks:
            args, kwargs = self._masks.chosen((args, kwargs))
        return func(*args, **kwargs)

    def _recorded(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Its result, or `NotImplemented` if it is to be called as it is."""
        memory = self._recorder.memory
        if name in _READS:
            if not memory.freeze(tensors_in(args[:1])):
                raise Unsupported(f"`{name}()`", "Keep the numbers in PyTorch.")
        elif name in _CONSTRUCTORS:
            if not memory.freeze(tensors_in([a for a in args if not isinstance(a, Tensor)])):
                raise Unsupported(f"`torch.{name}` of tensors", "Use torch.stack.")
        elif name != "__get__":
            self._recorder.note_call(name)
        if getattr(func, "__self__", None) is Tensor.data and name == "__set__":
            self._recorder.note_call("data")
            memory.forget(args[0])
        if name == "one_hot" and (classes := [*args[1:], *kwargs.values(), -1][0]) > 0:
            return one_hot(args[0], classes)
        return self._masks.call(func, name, args, kwargs)
