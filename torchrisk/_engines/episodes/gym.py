"""Gymnasium's environments as a `System`."""

from torch import Tensor

from .environments import Environments
from .outputs import Outputs
from .rows import Rows
from .singles import Singles
from .vector import Vector, seeds_singly


class Gym(Environments):
    """A batched environment serves only the rows that were asked for last."""

    _vector: Vector | None = None

    @property
    def shares_a_generator(self) -> bool:
        """Whether an episode depends on all the seeds of its batch."""
        return bool(self.together) and not seeds_singly(self._first)

    def rows(self, outputs: Outputs, model: Tensor) -> Rows:
        if not self.together:
            return Singles(self, outputs, model)
        if self._vector:
            self._vector.close()
        self._vector = Vector(self, self._first, outputs, model)
        return self._vector
