"""Lets a controller be pickled though its functions are lambdas or closures."""

import pickle
import sys
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle

from .._errors import InputError
from .._problem.summaries import Summary


class _ByValue:
    """Unpickles as the object itself."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return load_code, (cloudpickle.dumps(self._value), sys.version_info[:2])


def load_code(pickled: bytes, python: tuple[int, int]) -> Any:
    """Pickles name this function. Bytecode means something else to each version of Python."""
    if python != sys.version_info[:2]:
        raise InputError(
            f"This pickle holds a lambda or a closure from Python {python[0]}.{python[1]}, which "
            "no other version can run. Load it there. Functions at the top of a module go anywhere."
        )
    return pickle.loads(pickled)


def portable(value: Any) -> Any:
    """What to pickle in place of an attribute. Functions that can go by their names still do."""
    if isinstance(value, SimpleNamespace):
        return SimpleNamespace(**portable(vars(value)))
    if type(value) is dict:
        return {key: portable(item) for key, item in value.items()}
    if isinstance(value, FunctionType | partial | Summary):
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError):
            return _ByValue(value)
    return value
