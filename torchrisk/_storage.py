"""Turns a method's working state into what `torch.load(weights_only=True)` reads, and back."""

import inspect
from typing import Any, ClassVar

import numpy as np

from ._result import Status

# The version of the names and meanings of all `Storable` classes and their fields. Raise it with
# any change to them: older checkpoints then go on from their stable part.
LAYOUT = 3


class Storable:
    """An object whose annotated public attributes are its whole state.

    Attributes that start with an underscore are caches or context, and are not stored. Tensors
    and arrays are shared with the stored form, so they are replaced and never changed in place.
    """

    _classes: ClassVar[dict[str, type["Storable"]]] = {}
    _fields: ClassVar[tuple[str, ...]] = ()
    _needs_context: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        declared = [name for base in cls.__mro__[::-1] for name in inspect.get_annotations(base)]
        cls._fields = tuple(dict.fromkeys(name for name in declared if not name.startswith("_")))
        cls._needs_context = "_context" in declared
        Storable._classes.setdefault(cls.__name__, cls)

    @classmethod
    def _rebuilt(cls, fields: dict[str, Any], context: Any) -> Any:
        if set(fields) != set(cls._fields):
            odd = sorted(set(fields) ^ set(cls._fields))
            raise ValueError(f"{cls.__name__} has missing or unknown fields: {', '.join(odd)}")
        made = object.__new__(cls)
        vars(made).update(fields, **({"_context": context} if cls._needs_context else {}))
        return made


def pack(value: Any) -> Any:
    """A snapshot made of tensors, numbers, strings, lists and dicts."""
    if isinstance(value, Storable):
        fields = {name: pack(getattr(value, name)) for name in value._fields}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, dict):
        return {"dict": {key: pack(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: Any, context: Any = None) -> Any:
    """The inverse of `pack`. An object that declares a `_context` is given `context`.

    Raises:
        LookupError, TypeError, ValueError: It is not what `pack` gives under this layout.
    """
    if isinstance(value, list):
        return [unpack(item, context) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=value["dtype"])
    if "status" in value:
        return Status(value["status"])
    if "dict" in value:
        return {key: unpack(item, context) for key, item in value["dict"].items()}
    if value["class"] not in Storable._classes:
        raise ValueError(f"the class {value['class']!r} is unknown")
    fields = unpack({"dict": value["fields"]}, context)
    return Storable._classes[value["class"]]._rebuilt(fields, context)
