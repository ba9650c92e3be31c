"""A user's cost module as a function of a flat vector. Every engine calls the module through it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._problem.scenarios import Tree, count, leaves, tree_map
from .._problem.variables import FlatParameters
from .isolation import Isolation
from .stepped import all_modules
from .survey import Survey


class CostModule:
    """Finds out what a cost does, by one pass at `x`, and keeps its side effects in.

    Attributes:
        survey: What that pass showed of its size.
        dtype: That of the costs.
        separable: Whether a scenario costs the same in any batch. Noise and BatchNorm end that.
        writes_scenarios: Whether it changes its input, and so has to be given a copy.
    """

    def __init__(
        self, cost: nn.Module, variables: FlatParameters, x: Tensor, scenarios: Tree, seed: int
    ) -> None:
        self.cost, self.variables, self._seed = cost, variables, seed
        modules = all_modules(cost)
        self._isolation = Isolation(modules, x.device)
        position = {id(p): i for i, p in enumerate(variables.parameters)}
        # Tied weights have several slots. A module registered twice has its slots once.
        self._slots = [
            (part._parameters, name, position[id(p)])
            for part in cost.modules()
            for name, p in part._parameters.items()
            if id(p) in position
        ]
        given = tree_map(torch.clone, scenarios)
        costs, self.survey = self._surveyed(x, given)
        pairs = zip(leaves(given), leaves(scenarios), strict=True)
        self.writes_scenarios = not all(torch.equal(a, b) and not a.requires_grad for a, b in pairs)
        self.separable = not self.noisy and not any(map(_uses_batch_statistics, modules))
        self.dtype = costs.dtype

    @property
    def noisy(self) -> bool:
        """Whether it draws random numbers."""
        return self._isolation.noisy

    def forward(self, scenarios: Tree) -> Tensor:
        """The checked costs `(n,)`, with whatever parameters the module holds."""
        if self.writes_scenarios:
            scenarios = tree_map(torch.clone, scenarios)
        return check_costs(self.cost(scenarios), count(scenarios))

    def isolated(self, noise: int, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """`function(*args)` as one pass: with seeded noise, and the buffers left as found."""
        return self._isolation.run(self._seed + noise, function, *args)

    def holding(self, parts: list[Tensor], function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)` with tensors in place of the parameters.

        Unlike a copy into them, that works inside `vmap`. `torch.func.functional_call` does the
        same, but in PyTorch 2.13 it corrupts a module that is registered twice.
        """
        try:
            self._hold(parts)
            return function(*args)
        finally:
            self._hold(self.variables.parameters)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Give the parameters their values back after the block, and if it fails, all else too."""
        original = [p.detach().clone() for p in self.variables.parameters]
        try:
            yield
        except BaseException:
            self.restore()
            raise
        finally:
            for p, values in zip(self.variables.parameters, original, strict=True):
                p.detach().copy_(values)

    def refresh(self) -> None:
        """Take the buffers as they are now for the ones to keep."""
        self._isolation.refresh()

    def restore(self) -> None:
        """Leave the module as it was found, but for the values of its parameters."""
        self._hold(self.variables.parameters)
        self._isolation.restore()

    def _hold(self, parts: list[Any]) -> None:
        for table, name, i in self._slots:
            table[name] = parts[i]

    def _surveyed(self, x: Tensor, scenarios: Tree) -> tuple[Tensor, Survey]:
        n = count(scenarios)
        with self.borrowed():
            self.variables.write(x)
            with self._isolation.watching(), torch.enable_grad(), Survey(n) as survey:
                costs = self.cost(scenarios)
            return check_costs(costs, n), survey


def _uses_batch_statistics(part: nn.Module) -> bool:
    return isinstance(part, nn.modules.batchnorm._BatchNorm) and (
        part.training or not part.track_running_stats
    )


def check_costs(costs: Any, n: int) -> Tensor:
    """What `forward` returned for `n` scenarios, as floating costs `(n,)`."""
    if not isinstance(costs, Tensor):
        raise InputError(
            f"cost must return a tensor of shape (N,), got {type(costs).__name__}. Return one "
            "cost per scenario."
        )
    if costs.shape != (n,):
        if costs.shape != (n, 1) and not (n == 1 and costs.ndim == 0):
            cure = "Return one cost per scenario"
            if costs.ndim == 0:
                cure += ", not their mean or sum: the risk measure reduces them"
            elif costs.shape == (n, n):
                cure += ": an (N, 1) tensor was probably broadcast against an (N,) one"
            raise InputError(
                f"cost must return shape (N,), but for N = {n} scenarios it returned "
                f"{'a scalar' if costs.ndim == 0 else tuple(costs.shape)}. {cure}."
            )
        costs = costs.reshape(n)
    return costs if costs.is_floating_point() else costs.double()
