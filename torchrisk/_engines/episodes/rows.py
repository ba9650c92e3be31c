"""One interface for all that runs episodes: single environments, a batched one, and a model."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.scenarios import Tree
from ..._tensors import Array
from .outputs import Outputs
from .spaces import Actions


class Step(NamedTuple):
    """What one step came to in each of R rows. Only those of running episodes mean anything.

    Attributes:
        costs, terminated, truncated: `(R,)`. An infinite cost ends its episode.
        values: Those `(R, k)` of each output's function.
        closing: The same for the last state, if that counts apart from the last step.
    """

    costs: Array
    terminated: Array
    truncated: Array
    values: Sequence[Array] = ()
    closing: Sequence[Array] = ()


class Rows(abc.ABC):
    """R rows, in each of which episodes follow one another.

    Attributes:
        width: R.
        alike: Whether it makes no difference which row an episode gets.
        valid: Whether it still has its environments.
    """

    width: int
    alike = True
    valid = True

    @abc.abstractmethod
    def free(self, live: Array) -> Array:
        """Which `(R,)` could begin an episode now, while those `(R,)` that are live go on."""

    @abc.abstractmethod
    def begin(self, slots: Array, scenarios: Tree, index: Array, live: Array) -> None:
        """Start episodes in rows `(k,)`, for the scenarios at `(k,)` positions."""

    @abc.abstractmethod
    def seen(self) -> Tensor:
        """What the controller sees `(R, n)`, as a tensor that it may keep. All rows are real."""

    @abc.abstractmethod
    def step(self, outputs: Tensor, live: Array) -> Step:
        """Act by the controller's outputs `(R, m)`."""

    def last(self, slots: Array) -> Tensor:
        """What rows `(k,)` saw `(k, n)` after the last step, which has ended their episodes."""
        return self.seen()[torch.from_numpy(slots)]

    def close(self) -> None:  # noqa: B027
        """Give up the episodes that are running."""


class System(abc.ABC):
    """What a controller acts on. When done with it, call `close()`.

    Attributes:
        steps: Those that its episodes have taken.
    """

    steps = 0

    @property
    def actions(self) -> Actions | None:
        """What the controller's outputs stand for. None takes any."""
        return None

    @property
    @abc.abstractmethod
    def together(self) -> int:
        """The rows that it steps as one batch, or 0 if it steps them one by one."""

    @abc.abstractmethod
    def rows(self, outputs: Outputs, model: Tensor) -> Rows:
        """New ones, for a controller with the dtype and on the device of that model."""

    def count(self, steps: int) -> None:
        """Its rows have taken so many more."""
        self.steps += steps

    def close(self) -> None:  # noqa: B027
        """Give back what it holds."""
