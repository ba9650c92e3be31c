"""A controller's weights as they would be if its inputs and its actions were scaled.

The search steps on those. The scaling is folded into the first and the last layer, so the
controller itself always works on raw observations.
"""

import torch
from torch import Tensor

from ..._engines.episodes.policy import Layer
from ..._storage import Storable
from ..._tensors import Array, like
from .running import Running

# An untrained controller's last layer is shrunk by this, so that at first the noise decides its
# actions (Andrychowicz et al., 2021).
_SHRUNK = 0.05

# A layer's positions among the parameters: its weights', and any bias's.
Place = tuple[int, int | None]


class Coordinates(Storable):
    """Maps scaled parameters to the controller's own, and back.

    Attributes:
        firsts, inputs: The layers that take observations, and the statistics of what they take.
        last: The layer that gives the actions, if one does so directly.
        middle, half: Of each action's range, `(m,)`.
    """

    firsts: list[Place]
    inputs: list[Running]
    last: Place | None
    middle: Tensor
    half: Tensor
    _scaling: list[tuple[Tensor, Tensor]] | None = None

    def __init__(self, last: Place | None, middle: Tensor, half: Tensor) -> None:
        self.firsts, self.inputs, self.middle, self.half = [], [], middle, half
        self.last = last

    def measure(self, layers: list[Layer]) -> None:
        """Count the inputs that those calls had."""
        found = {(each.weight, each.bias): each.inputs for each in layers}
        rows = {place: inputs for place, inputs in found.items() if inputs is not None}
        for place, running in zip(self.firsts, self.inputs, strict=True):
            if place in rows:
                running.add(rows.pop(place))
        self.firsts = [*self.firsts, *rows]
        self.inputs, self._scaling = [*self.inputs, *map(Running, rows.values())], None

    def own(self, scaled: list[Tensor]) -> list[Tensor]:
        """The controller's parameters, from scaled ones."""
        parts = list(scaled)
        for (i, j), (mean, scale) in zip(self.firsts, self._units, strict=True):
            parts[i] = parts[i] / scale
            if j is not None:
                parts[j] = torch.addmv(parts[j], parts[i], mean, alpha=-1)
        if self.last is not None:
            i, j = self.last
            parts[i] = parts[i] * self.half[:, None]
            if j is not None:
                parts[j] = torch.addcmul(self.middle, parts[j], self.half)
        return parts

    def scaled(self, own: list[Tensor]) -> list[Tensor]:
        """The inverse of `own`."""
        parts = list(own)
        if self.last is not None:
            i, j = self.last
            parts[i] = parts[i] / self.half[:, None]
            if j is not None:
                parts[j] = (parts[j] - self.middle) / self.half
        for (i, j), (mean, scale) in zip(self.firsts, self._units, strict=True):
            if j is not None:
                parts[j] = torch.addmv(parts[j], parts[i], mean)
            parts[i] = parts[i] * scale
        return parts

    @property
    def _units(self) -> list[tuple[Tensor, Tensor]]:
        if self._scaling is None:
            pairs = zip(self.firsts, self.inputs, strict=True)
            self._scaling = [
                (like(each.mean, self.half), like(_divisor(each, bias), self.half))
                for (_, bias), each in pairs
            ]
        return self._scaling


def calmed(parts: list[Tensor], layers: list[Layer]) -> list[Tensor]:
    """An untrained controller's parameters, with its last layer shrunk."""
    last = (layers[-1].weight, layers[-1].bias) if layers else ()
    return [_SHRUNK * part if i in last else part for i, part in enumerate(parts)]


def _divisor(inputs: Running, bias: int | None) -> Array:
    """Without a bias, a layer cannot take the mean off."""
    return inputs.scale if bias is not None else (inputs.scale**2 + inputs.mean**2) ** 0.5
