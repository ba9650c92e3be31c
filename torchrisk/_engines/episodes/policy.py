"""The controller of `Episodes`, as a function of its parameters that autograd can follow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._problem.scenarios import Tree, tree_map
from ..inputs import layer_of
from ..module import CostModule
from .spaces import Actions


class Layer(NamedTuple):
    """A call of a linear or recurrent layer whose weights are trained.

    Attributes:
        weight, bias: Their positions among the parameters. None is a bias that is not trained.
        inputs: Its rows `(k, n)`, if those do not depend on any parameter.
        last: Whether its result is the controller's output.
    """

    weight: int
    bias: int | None
    inputs: Tensor | None
    last: bool


class Policy:
    """It works on the controller's device.

    Args:
        check: Called before each pass.

    Attributes:
        example: Two equal observations `(2, n)`, and their memory.
    """

    def __init__(
        self,
        module: CostModule,
        actions: Actions,
        seen: Tensor,
        memory: Tree,
        check: Callable[[], None],
    ) -> None:
        assert module.episodic is not None
        self._module, self._cost, self._check = module, module.episodic, check
        self.actions, self.example = actions, (seen, memory)

    def flaw(self, parts: list[Tensor]) -> str:
        """Why its gradient cannot be followed at those parameters, with the cure, or nothing."""
        found = self._watched(parts, *self.example)[2]
        if not found.requires_grad:
            return (
                "controller's outputs have no gradient. Remove any no_grad, detach or argmax from "
                "it: for a choice, return the scores."
            )
        if not torch.allclose(found[0], found[1], rtol=1e-3, atol=1e-5, equal_nan=True):
            return "controller draws noise. Have it return the mean action, or the scores."
        return ""

    def first_memory(self, scenarios: Tree) -> Tree:
        """That of each scenario, on the controller's device. It is `()` if there is none."""
        return self._cost._first_memory(tree_map(lambda t: t.to(self._module.device), scenarios))

    def __call__(self, parts: list[Tensor], seen: Tensor, memory: Tree) -> tuple[Tensor, Tree]:
        """With those parameters, the outputs `(T, k, m)` for `(T, k, n)`, and the last memory."""

        def steps() -> Any:
            outputs, carried = [], memory
            for rows in seen:
                found, carried = self._cost._act(rows, carried)
                outputs.append(found.reshape(len(rows), -1))
            return torch.stack(outputs).to(seen), carried

        self._check()
        with self._cost._in_service():
            return self._module.isolated(0, self._module.holding, parts, steps)

    def layers(self, parts: list[Tensor], seen: Tensor, memory: Tree) -> list[Layer]:
        """Those that it calls on observations `(k, n)`, once each and in order."""
        calls, places, found = self._watched(parts, seen, memory)
        layers: dict[int, Layer] = {}
        for inputs, weight, bias, result in calls.made:
            if (i := places.get(id(weight))) is not None and i not in layers:
                rows = None if inputs.requires_grad else inputs.reshape(-1, inputs.shape[-1]).cpu()
                layers[i] = Layer(i, places.get(id(bias)), rows, result is found)
        return list(layers.values())

    def unscaled(self, parts: list[Tensor], seen: Tensor, memory: Tree) -> float:
        """The largest spread of any input that meets a parameter outside such a layer."""
        calls, places, _ = self._watched(parts, seen, memory)
        met = (tensors for tensors in calls.others if any(id(t) in places for t in tensors))
        inputs = (t for tensors in met for t in tensors if not t.requires_grad and t.ndim)
        return max(
            (
                float(t.cpu().double().std(0, correction=0).max())
                for t in inputs
                if len(t) == len(seen)
            ),
            default=0,
        )

    def _watched(
        self, parts: list[Tensor], seen: Tensor, memory: Tree
    ) -> tuple["_Calls", dict[int, int], Tensor]:
        """The calls that it makes, the parameters' positions by their ids, and its outputs."""
        own, calls = (
            [part.detach().requires_grad_() for part in parts],
            _Calls(),
        )
        with torch.enable_grad(), self._cost._in_service(), calls:
            found = self._module.isolated(
                0, self._module.holding, own, self._cost._act, seen, memory
            )[0]
        return calls, {id(part): i for i, part in enumerate(own)}, found


class _Calls(TorchFunctionMode):
    """Notes the inputs, the weights, the bias and the result of each layer, and others' tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.made: list[tuple[Tensor, Any, Any, Any]] = []
        self.others: list[list[Tensor]] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if layer := layer_of(name := getattr(func, "__name__", ""), args):
            self.made.append((*layer, result))
        elif "norm" not in name:
            self.others.append([arg for arg in args if isinstance(arg, Tensor)])
        return result
