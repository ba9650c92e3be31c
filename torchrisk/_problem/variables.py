"""A module's trainable parameters as one flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import InputError
from .._tensors import Array
from .box import Box, parse_pair


class FlatParameters:
    """Reads and writes a list of parameters as a `(d,)` vector."""

    def __init__(self, name: str, parameters: Sequence[Tensor]) -> None:
        if any(p.is_complex() for p in parameters):
            raise InputError(
                f"{name} has complex parameters, and the search needs real ones. Keep each z as "
                "two, real = nn.Parameter(z.real.clone()) and imag = nn.Parameter(z.imag.clone()), "
                "and compute with torch.complex(real, imag)."
            )
        kinds = {(p.dtype, p.device) for p in parameters}
        if len(kinds) > 1:
            raise InputError(
                f"The parameters of {name} mix {sorted(map(str, kinds))}. Move them to one dtype "
                "and device with .to()."
            )
        if parameters and parameters[0].dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"{name} has {parameters[0].dtype} parameters, and the search needs the precision "
                "of float32 or float64. Convert them with .float(), and back afterwards."
            )
        self.parameters = list(parameters)
        self._sizes = [p.numel() for p in parameters]

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of a `(d,)` vector in the parameters' shapes."""
        parts = x.split_with_sizes(self._sizes) if len(self._sizes) != 1 else [x]
        pairs = zip(parts, self.parameters, strict=True)
        return [part if p.ndim == 1 else part.view(p.shape) for part, p in pairs]

    def join(self, parts: Sequence[Tensor | None]) -> Tensor:
        """One tensor for each parameter as a new `(d,)` vector. None counts as zeros."""
        pairs = zip(parts, self.parameters, strict=True)
        dense = (torch.zeros_like(p) if t is None else t.to_dense() for t, p in pairs)
        return torch.cat([t.reshape(-1) for t in dense])

    def read(self) -> Tensor:
        """A `(d,)` copy of the parameters."""
        return self.join([p.detach() for p in self.parameters])

    def write(self, x: Tensor) -> None:
        """Copy a `(d,)` vector into the parameters."""
        for p, part in zip(self.parameters, self.split(x), strict=True):
            p.detach().copy_(part)


def _check_module(cost: object) -> None:
    if not isinstance(cost, nn.Module):
        raise InputError(
            f"cost must be a torch.nn.Module instance, got {cost!r}. Put the variables in "
            "nn.Parameters, and compute the scenarios' costs in forward."
        )
    if any(nn.parameter.is_lazy(p) for p in cost.parameters()):
        raise InputError("cost has lazy parameters. Call it once first, to give them shapes.")


class Variables(FlatParameters):
    """The decision variables of a cost: its parameters with `requires_grad`.

    Args:
        trained: False leaves no variables, so that the one candidate is the module as it stands.

    Attributes:
        cost: The module that they are in.
        model: A tensor of the dtype and on the device that the cost works in, if it has any.
    """

    def __init__(self, cost: nn.Module, *, trained: bool = True) -> None:
        _check_module(cost)
        named = {
            n: p for n, p in cost.named_parameters() if trained and p.requires_grad and p.numel()
        }
        if trained and not named:
            raise InputError(
                "cost has no trainable parameter. Register the variables as nn.Parameter, with "
                "requires_grad=True."
            )
        super().__init__("cost", list(named.values()))
        self.names = list(named)
        self.cost = cost
        trainable = (p for p in cost.parameters() if p.requires_grad and p.numel())
        held = [*trainable, *cost.parameters(), *cost.buffers()]
        self.model = next((tensor for tensor in held if tensor.is_floating_point()), None)
        for name, p in named.items():
            if not p.isfinite().all():
                raise InputError(
                    f"Parameter {name!r} of cost is not finite. Give it a finite start."
                )

    @property
    def is_a_network(self) -> bool:
        """Whether they have more than one weight matrix."""
        return sum(p.ndim > 1 for p in self.parameters) > 1

    def named(self, x: Tensor) -> dict[str, Tensor]:
        """Views of a `(d,)` vector by parameter name. A shared parameter has all its names."""
        parts = dict(zip(map(id, self.parameters), self.split(x), strict=True))
        everywhere = self.cost.named_parameters(remove_duplicate=False)
        return {name: parts[id(p)] for name, p in everywhere if id(p) in parts}

    def copies(self, x: Tensor) -> dict[str, Tensor]:
        """The same as tensors of their own, on the parameters' device."""
        device = self.parameters[0].device
        return {name: part.to(device, copy=True) for name, part in self.named(x).items()}

    def box(self, bounds: Any) -> Box:
        """The box that the `bounds` argument describes, on the host."""
        if not isinstance(bounds, Mapping):
            return Box(*parse_pair("bounds", bounds, self.parameters))
        low, high = (side.clone() for side in parse_pair("bounds", None, self.parameters))
        everything = torch.arange(len(low), device=low.device)
        places = dict(zip(map(id, self.parameters), self.split(everything), strict=True))
        # Outer names first, so that the more specific name wins.
        for name in sorted(bounds, key=lambda name: len(str(name))):
            chosen = [p for p in self._under(name) if id(p) in places]
            if chosen:
                index = torch.cat([places[id(p)].reshape(-1) for p in chosen])
                low[index], high[index] = parse_pair(f"bounds[{name!r}]", bounds[name], chosen)
        return Box(low, high)

    def positions(self, asker: str, name: str) -> Array:
        """Where the numbers of the parameter of that name are among the variables."""
        known = dict(self.cost.named_parameters(remove_duplicate=False))
        sizes = [p.numel() for p in self.parameters]
        for i, p in enumerate(self.parameters):
            if p is known.get(name):
                return sum(sizes[:i]) + np.arange(sizes[i])
        raise InputError(
            f"cost has no trainable parameter {name!r}, for {asker}. Use one of: "
            f"{', '.join(self.names)}."
        )

    def _under(self, name: str) -> list[nn.Parameter]:
        parameters = dict(self.cost.named_parameters(remove_duplicate=False))
        modules = dict(self.cost.named_modules(remove_duplicate=False))
        if name in parameters:
            return [parameters[name]]
        if name in modules:
            return list(modules[name].parameters())
        known = [*parameters, *(n for n, m in modules.items() if n and list(m.parameters()))]
        raise InputError(
            f"bounds names {name!r}, which cost lacks. Use one of: {', '.join(known)}."
        )
