"""Notices when the Python state that a cost can reach has changed, without running the cost."""

import dis
import os
import sys
import sysconfig
from array import array
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from types import CodeType, FunctionType, GetSetDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

# A library's own globals are no settings of the user's, and there is no end to them.
_LIBRARIES = (
    *{sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")},
    __file__.rsplit("_engines", 1)[0],
)
# Comparing more than this would take as long as recording the cost again, which is then done.
_MOST_ENTRIES, MOST_BYTES = 20_000, 2**18
_ABSENT = object()
# What a cost gets from these does not depend on when it asks.
_TIMELESS = {
    "torch",
    "torchrisk",
    "numpy",
    "math",
    "functools",
    "operator",
    "_operator",
    "itertools",
}
_PLAIN = (type(None), int, float, complex, str, bytes, slice, range, np.generic, np.ufunc)
# These have a content that is looked at, and may have attributes besides.
_ATTRIBUTED = (Tensor, np.ndarray, dict, list, tuple, set, deque, FunctionType, partial)
# Every module has a dozen of the last for its hooks.
_BARE = (torch.nn.Parameter, OrderedDict)


class Guards:
    """The attributes, closures, globals and containers that can be reached from `root`.

    Attributes:
        opaque: Whether some of that is a library's or native, and so may change unseen.
    """

    def __init__(self, root: Any, ignored: Iterable[Tensor]) -> None:
        self._tables: list[tuple[Any, Any, Any]] = []
        self._lengths: list[tuple[Any, int]] = []
        self._cells: list[tuple[Any, Any]] = []
        self._tensors: list[tuple[Tensor, tuple[int, int]]] = []
        self._arrays: list[tuple[Any, bytes]] = []
        self._collections: list[tuple[Any, list[Any]]] = []
        self._complete, self.opaque = True, False
        self._seen = {id(tensor): tensor for tensor in ignored}
        self._modules: list[ModuleType] = []
        self._names: set[str] = set()
        pending = [root]
        while pending and self._complete:
            item = pending.pop()
            if id(item) not in self._seen:
                self._seen[id(item)] = item
                pending += self._children(item)
            if not pending:  # Now that all code has been met, so have the names that it uses.
                pending = [
                    part
                    for module in self._modules
                    for part in self._entries(vars(module), self._names)
                    if id(part) not in self._seen
                ]
            self._complete &= len(self._tables) < _MOST_ENTRIES

    def changed(self) -> bool:
        """Whether any of it has been assigned to, or may have been."""
        try:
            return (
                not self._complete
                or any(len(table) != length for table, length in self._lengths)
                or any(table[key] is not value for table, key, value in self._tables)
                or any(_content(cell) is not value for cell, value in self._cells)
                or any(_stamp(tensor) != stamp for tensor, stamp in self._tensors)
                or any(part.tobytes() != content for part, content in self._arrays)
                or not all(_holds(item, parts) for item, parts in self._collections)
            )
        except LookupError:
            return True

    def _children(self, item: Any) -> Iterator[Any]:
        if isinstance(item, _ATTRIBUTED) and hasattr(item, "__dict__") and type(item) not in _BARE:
            yield from (vars(item), type(item))
        if isinstance(item, Tensor):
            self._tensors.append((item, _stamp(item)))
            # A write through `.data`, or through an array that shares its memory, leaves no stamp.
            if item.is_cpu and item.layout == torch.strided and item.nbytes <= MOST_BYTES:
                with suppress(TypeError, RuntimeError):
                    yield item.detach().numpy()
        elif isinstance(item, np.ndarray):
            self._complete &= item.nbytes <= MOST_BYTES
            self._arrays.append((item, item.tobytes() if self._complete else b""))
        elif isinstance(item, dict | list):
            self._lengths.append((item, len(item)))
            yield from self._entries(
                item, list(item) if isinstance(item, dict) else range(len(item))
            )
        elif isinstance(item, deque | set | bytearray | array):
            self._collections.append((item, list(item)))
            yield from self._collections[-1][1]
        elif isinstance(item, tuple):
            yield from item
        elif isinstance(item, FunctionType):
            yield from self._of_function(item)
        elif isinstance(item, MethodType):
            yield from (item.__self__, item.__func__)
        elif isinstance(item, partial):
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, property | staticmethod | classmethod):
            yield item.fget if isinstance(item, property) else item.__func__
        elif isinstance(item, ModuleType):
            users = _is_users(getattr(item, "__file__", None))
            self._modules += [item] * users
            self.opaque |= not (users or _is_timeless(item.__name__))
        elif isinstance(item, type):
            for base in item.__mro__:
                if base.__module__.split(".")[0] not in ("torch", "torchrisk", "builtins", "types"):
                    yield from self._entries(vars(base), list(vars(base)))
        elif hasattr(item, "__dict__"):
            yield from (vars(item), type(item))
        elif hasattr(item, "__slots__"):
            self._complete = False
        elif not isinstance(item, _PLAIN) and item is not _ABSENT:
            descriptor = isinstance(item, GetSetDescriptorType) and item.__name__.startswith("__")
            module = getattr(item, "__module__", None) or type(item).__module__
            self.opaque |= not (descriptor or _is_timeless(module))

    def _of_function(self, function: FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            self._cells.append((cell, _content(cell)))
            yield self._cells[-1][1]
        yield from (function.__defaults__, function.__kwdefaults__)
        if _is_users(function.__code__.co_filename):
            names = _names(function.__code__)
            self._names |= names
            self.opaque |= not names.isdisjoint(("open", "input", "getattr", "globals", "eval"))
            yield from self._entries(function.__globals__, names)
            package = function.__globals__.get("__package__") or ""
            for name in _imports(function.__code__):
                # It may be relative, which only the instructions before it say.
                found = [m for m in (name, f"{package}.{name}".rstrip(".")) if m in sys.modules]
                self.opaque |= not found
                yield from self._entries(sys.modules, found)
        else:
            self.opaque |= not _is_timeless(function.__module__)

    def _entries(self, table: Any, keys: Iterable[Any]) -> list[Any]:
        found = [
            (table, key, table[key]) for key in keys if isinstance(table, list) or key in table
        ]
        self._tables += found
        return [value for _, _, value in found]


def _holds(collection: Any, parts: list[Any]) -> bool:
    pairs = zip(collection, parts, strict=False)
    same = (a is b or (isinstance(a, int | float) and a == b) for a, b in pairs)
    return len(collection) == len(parts) and all(same)


def _is_users(path: str | None) -> bool:
    return path is not None and not path.startswith(_LIBRARIES)


def _is_timeless(module: str | None) -> bool:
    return (module or "").split(".")[0] in _TIMELESS


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


@cache
def _imports(code: CodeType) -> set[str]:
    inner = (_imports(part) for part in code.co_consts if isinstance(part, CodeType))
    return {i.argval for i in dis.get_instructions(code) if i.opname == "IMPORT_NAME"}.union(*inner)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _stamp(tensor: Tensor) -> tuple[int, int]:
    """Changes with a write, or with new `.data`."""
    try:
        address = tensor.data_ptr()
    except RuntimeError:  # It is sparse, or was left behind by `vmap`.
        address = 0
    return 0 if tensor.is_inference() else tensor._version, address
