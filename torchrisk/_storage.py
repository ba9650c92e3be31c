"""Turns the state of a search into what `torch.load(weights_only=True)` reads, and back."""

from typing import Any, ClassVar

import numpy as np
import torch

from ._result import Status


class Storable:
    """An object whose public attributes are its whole state.

    Attributes that start with an underscore are caches or context, and are not stored. Tensors
    and arrays are shared with the stored form, so they are replaced and never changed in place.
    Class and attribute names are part of the checkpoint format.
    """

    classes: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Storable.classes.setdefault(cls.__name__, cls)


def pack(value: Any) -> Any:
    """A snapshot made of tensors, numbers, strings, lists and dicts."""
    if isinstance(value, Storable):
        fields = {k: pack(v) for k, v in vars(value).items() if not k.startswith("_")}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: Any, device: torch.device, **context: Any) -> Any:
    """The inverse of `pack`. Each object is given the `context` attributes that it declares."""
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [unpack(item, device, **context) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=value["dtype"])
    if "status" in value:
        return Status(value["status"])
    cls = Storable.classes[value["class"]]
    made: Any = object.__new__(cls)
    vars(made).update({k: unpack(v, device, **context) for k, v in value["fields"].items()})
    declared = {name for base in cls.__mro__ for name in getattr(base, "__annotations__", ())}
    vars(made).update({k: v for k, v in context.items() if k in declared})
    return made
