"""Lets a controller be pickled though its functions are lambdas or closures."""

import pickle
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle


class _ByValue:
    """Unpickles as the object itself."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self._value),)


def portable(value: Any) -> Any:
    """What to pickle in place of an attribute. Functions that can go by their names still do."""
    if isinstance(value, SimpleNamespace):
        return SimpleNamespace(**portable(vars(value)))
    if type(value) is dict:
        return {key: portable(item) for key, item in value.items()}
    if isinstance(value, FunctionType | partial):
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError):
            return _ByValue(value)
    return value
