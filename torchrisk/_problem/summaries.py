"""How a function's values at each step become one output of a whole trajectory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._errors import InputError


@dataclass(frozen=True)
class Summary:
    """A function that is not to count by its highest value. It is called as the function is."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Summary):
            raise InputError(
                f"{type(self).__name__} takes a plain function of one step, as outputs does, got "
                f"{self.function!r}."
            )

    def __call__(self, *step: Any) -> Any:
        return self.function(*step)


class Rate(Summary):
    """As an output, the largest change in size of `function` from one step to the next.

    It is not divided by the time step. Of a vector, it is the largest change of any entry.
    """


class Total(Summary):
    """As an output, the sum of `function` over the steps. Of a vector, it is the largest sum."""


def unwrapped(function: Any) -> Any:
    """The user's own function, which may be a module."""
    return function.function if isinstance(function, Summary) else function
