"""Turns working state into what `torch.load(weights_only=True)` reads, and back."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ._result import Status

# The version of the names and meanings of all `Storable` classes and their fields. Raise it when
# one is renamed, removed or changed: older checkpoints then go on from their stable part.
LAYOUT = 3
_PLAIN = (type(None), bool, int, float, str)


class Unstorable(TypeError):
    """A value could not be read back. Its arguments are what it is, and the names leading to it."""

    def __str__(self) -> str:
        return f"{'.'.join(self.args[1:])} is {self.args[0]}"


class Storable:
    """An object whose annotated public attributes are its whole state.

    Attributes that start with an underscore are caches or context, and are not stored. Tensors
    are shared with the stored form, so they are replaced and never changed in place. An attribute
    with a value in the class takes that value from a file that lacks it, and one that is `_dropped`
    is ignored in a file.
    """

    _classes: ClassVar[dict[str, type["Storable"]]] = {}
    _fields: ClassVar[tuple[str, ...]] = ()
    _needs_context: ClassVar[bool] = False
    _dropped: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        declared = {k: v for base in cls.__mro__[::-1] for k, v in _annotations(base).items()}
        cls._fields = tuple(name for name in declared if not name.startswith("_"))
        cls._needs_context = "_context" in declared
        known = Storable._classes.setdefault(cls.__name__, cls)
        if known.__module__ == cls.__module__:  # Defined again, as in a notebook.
            Storable._classes[cls.__name__] = cls

    def _stored(self) -> dict[str, Any]:
        for name in vars(self).keys() - self._fields:
            if not name.startswith("_"):
                raise Unstorable("not annotated in its class", name)
        return {name: getattr(self, name) for name in self._fields}

    @classmethod
    def _rebuilt(cls, fields: dict[str, Any], context: Any) -> Any:
        missing = {name for name in cls._fields if name not in fields and not hasattr(cls, name)}
        if odd := sorted(missing | (fields.keys() - cls._fields)):
            raise ValueError(f"{cls.__name__} has missing or unknown fields: {', '.join(odd)}")
        made = object.__new__(cls)
        vars(made).update(fields, **({"_context": context} if cls._needs_context else {}))
        return made


def pack(parts: Mapping[Any, Any]) -> dict[Any, Any]:
    """A snapshot of named parts, made of tensors, numbers, strings, lists and dicts.

    Raises:
        Unstorable: `unpack` could not give some value back.
    """
    packed = {}
    for name, value in parts.items():
        try:
            if type(name) not in _PLAIN:
                raise Unstorable("a key that is no number or string")
            packed[name] = _packed(value)
        except Unstorable as error:
            raise Unstorable(error.args[0], str(name), *error.args[1:]) from None
    return packed


def unpack(parts: Mapping[Any, Any], context: Any = None) -> dict[Any, Any]:
    """The inverse of `pack`. An object that declares a `_context` is given `context`.

    Raises:
        LookupError, TypeError, ValueError: It is not what `pack` gives under this layout.
    """
    return {name: _unpacked(value, context) for name, value in parts.items()}


def moved(packed: Any, device: torch.device) -> Any:
    """What `pack` gave, with its tensors on that device."""
    if isinstance(packed, dict):
        return {name: moved(value, device) for name, value in packed.items()}
    if isinstance(packed, list):
        return [moved(value, device) for value in packed]
    return packed.to(device) if isinstance(packed, Tensor) else packed


def _packed(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN or kind is Tensor:
        return value
    if isinstance(value, Tensor) and type(plain := value.detach().cpu().clone()) is Tensor:
        return plain
    if isinstance(value, Storable):
        fields = pack(value._stored())
        return {"class": _name(kind), "fields": fields}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist(), "dtype": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, np.generic):
        return _packed(value.item()) if type(value.item()) in _PLAIN else _refuse(value)
    if isinstance(value, Status):
        return {"status": value.value}
    if kind is dict:
        return {"dict": pack(value)}
    if kind in (list, tuple):
        items = [_packed(item) for item in value]
        return items if kind is list else {"tuple": items}
    return _refuse(value)


def _unpacked(value: Any, context: Any) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, context) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = np.array(value["array"], dtype=value["dtype"])
        return array.reshape(value.get("shape", array.shape))
    if "status" in value:
        return Status(value["status"])
    if "dict" in value:
        return unpack(value["dict"], context)
    if "tuple" in value:
        return tuple(_unpacked(value["tuple"], context))
    if (name := value["class"]) not in Storable._classes:
        raise ValueError(f"the class {name!r} is unknown")
    kind = Storable._classes[name]
    fields = {name: each for name, each in value["fields"].items() if name not in kind._dropped}
    return kind._rebuilt(unpack(fields, context), context)


def _annotations(kind: type) -> dict[str, Any]:
    found = inspect.get_annotations(kind).items()
    return {k: v for k, v in found if getattr(v, "__origin__", None) is not ClassVar}


def _name(kind: type[Storable]) -> str:
    if Storable._classes[kind.__name__]._fields != kind._fields:
        raise Unstorable(f"a {kind.__name__}, which is the name of another stored class")
    return kind.__name__


def _refuse(value: Any) -> None:
    raise Unstorable(f"a {type(value).__name__}")
