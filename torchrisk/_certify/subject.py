"""What is certified: a module or a function, with its weights as they were when it was tested."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checkpoint.identity import digest
from .._measure import Measured, measuring
from .._problem.outputs import Name
from .._problem.variables import Variables
from .._risk.measures import Expectation
from .world import World


class Function(nn.Module):
    """A function of the scenarios, which may give NumPy's arrays."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        super().__init__()
        self.function = function
        # That of a bound method has the dtype, the device and the weights.
        owner = getattr(function, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else None

    def forward(self, scenarios: Any) -> Any:
        found = self.function(scenarios)
        if isinstance(found, Mapping):
            return {name: _tensor(each) for name, each in found.items()}
        return _tensor(found)


class Subject:
    """The cost of a `certify`, and how it is run.

    Attributes:
        model: A tensor of the dtype and on the device that it works in, if it has any.
        digest: That of its parameters and buffers. None if it shows none.
    """

    def __init__(self, cost: Any, compile: bool, workers: int | Executor | None) -> None:
        self.module: nn.Module = cost if isinstance(cost, nn.Module) else Function(cost)
        self.name = getattr(cost, "__name__", type(cost).__name__)
        self.model = Variables(self.module, trained=False).model
        self._compile, self._workers = compile, workers
        self._weights = self._copy()
        held = (each.cpu().to_dense() for each in self._weights.values())
        # NumPy has no bfloat16.
        held = (each.float() if each.dtype == torch.bfloat16 else each for each in held)
        self.digest = digest(held) if self._weights else None

    @contextmanager
    def measuring(self, world: World, outputs: Sequence[Name]) -> Iterator[Measured]:
        """It as set up for those outputs, on the world's first scenarios."""
        with measuring(
            self.module,
            world.first,
            Expectation(),
            weights=world.weights,
            n_scenarios=1,
            seed=world.seed,
            output=outputs[0],
            more=outputs[1:],
            compile=self._compile,
            workers=self._workers,
        ) as measured:
            yield measured

    @contextmanager
    def as_tested(self) -> Iterator[None]:
        """In the block it has the weights that it had, whatever training it has had since."""
        # An executor may have been shut down by now.
        self._workers = self._workers if isinstance(self._workers, int) else None
        present = self._copy()
        try:
            self._write(self._weights)
            yield
        finally:
            self._write(present)

    def _held(self) -> dict[str, Tensor]:
        return dict([*self.module.named_parameters(), *self.module.named_buffers()])

    def _copy(self) -> dict[str, Tensor]:
        return {name: each.detach().clone() for name, each in self._held().items()}

    def _write(self, weights: dict[str, Tensor]) -> None:
        held = self._held()
        for name, values in weights.items():
            if not torch.equal(held[name].to_dense(), values.to(held[name]).to_dense()):
                held[name].detach().copy_(values)


def _tensor(values: Any) -> Any:
    return torch.tensor(values) if isinstance(values, np.ndarray | list) else values
