"""The controller of some episodes, as a function of its parameters that autograd can follow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._problem.scenarios import Tree
from ..._tensors import like
from ..inputs import layer_of
from ..module import CostModule
from .agent import Agent
from .noise import Head
from .spaces import Actions

# An action that is this share of the way from the middle of its range to the end.
_INSIDE = 0.37


class Layer(NamedTuple):
    """A call of a linear or recurrent layer whose weights are trained.

    Attributes:
        weight, bias: Their positions among the parameters. None is a bias that is not trained.
        inputs: Its rows `(k, n)`, if those do not depend on any parameter.
    """

    weight: int
    bias: int | None
    inputs: Tensor | None


class Policy:
    """It works on the controller's device.

    Args:
        actions: What its outputs stand for. None is whatever a model makes of them.
        check: Called before each pass.

    Attributes:
        example: Two equal observations `(2, n)`, and their memory.
        last: The layer whose results are the outputs, but for a new shape or a clamp.
        head: What stands in for the outputs.
    """

    def __init__(
        self,
        module: CostModule,
        agent: Agent,
        actions: Actions | None,
        example: tuple[Tensor, Tree],
        check: Callable[[], None],
    ) -> None:
        self._module, self._agent, self._check, self.example = module, agent, check, example
        parts = [part.detach() for part in module.variables.parameters]
        calls, places, found = self._watched(parts, *example)
        self.actions = actions or Actions(found[0].numel())
        self.last: tuple[int, int | None] | None = None
        chances = bool(self.actions.choices) and any(found is each for each in calls.chances)
        self.head = Head(logs=chances)
        own = [call for call in calls.made if id(call[1]) in places]
        if not own or not isinstance(result := own[-1][3], Tensor):
            return
        weight, bias = places[id(own[-1][1])], places.get(id(own[-1][2]))
        if result is found or self._passes_on(parts, weight, bias):
            self.last = weight, bias
        if (self.last and not self.actions.choices) or actions is None:
            weights = [call[1] for call in own]
            with torch.enable_grad():
                total = result.sum()
            reached = total.requires_grad and torch.autograd.grad(total, weights, allow_unused=True)
            once = sum(each is weights[-1] for each in weights) == 1
            if reached and all(each is not None for each in reached) and once:
                self.head = Head(None if result is found else self._owner(weight))
        if self.head.layer is not None:
            self.actions, self.last = actions or Actions(result[0].numel()), (weight, bias)

    def flaw(self, parts: list[Tensor]) -> str:
        """Why its gradient cannot be followed at those parameters, with the cure, or nothing."""
        seen, memory = self.example
        with torch.enable_grad():
            found = self([part.detach().requires_grad_() for part in parts], seen[None], memory)[0]
        if not found.requires_grad:
            return (
                "controller's outputs have no gradient. Remove any no_grad, detach or argmax from "
                "it: for a choice, return the scores."
            )
        if not torch.allclose(found[0], found[1], rtol=1e-3, atol=1e-5, equal_nan=True):
            return "controller draws noise. Have it return the mean action, or the scores."
        return ""

    def __call__(
        self, parts: list[Tensor], seen: Tensor, memory: Tree, taken: Tensor | None = None
    ) -> Tensor:
        """With those parameters, the outputs `(T, k, m)` for `(T, k, n)`, without noise.

        Args:
            taken: The outputs `(T, k, m)` with noise, which its memory may have seen.
        """
        outputs: list[Tensor] = []

        def change(means: Tensor) -> Tensor:
            outputs.append(means)
            return means.clone() if taken is None else taken[len(outputs) - 1].clone()

        def steps() -> Tensor:
            carried = memory
            del outputs[:]
            for rows in seen:
                carried = self._agent.changed(rows, carried, change, self.head)[1]
            return torch.stack(outputs).to(seen)

        self._check()
        with self._agent.in_service():
            return self._module.isolated(0, self._module.holding, self._private(parts), steps)

    def layers(self, parts: list[Tensor], seen: Tensor, memory: Tree) -> list[Layer]:
        """Those that it calls on observations `(k, n)`, once each and in order."""
        calls, places, _ = self._watched(parts, seen, memory)
        layers: dict[int, Layer] = {}
        for inputs, weight, bias, _ in calls.made:
            if (i := places.get(id(weight))) is not None and i not in layers:
                rows = None if inputs.requires_grad else inputs.reshape(-1, inputs.shape[-1])
                layers[i] = Layer(i, places.get(id(bias)), rows)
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
        with torch.enable_grad(), self._agent.in_service():
            own = self._private([part.detach().requires_grad_() for part in parts])
            with _Calls() as calls:
                found = self._module.isolated(
                    0, self._module.holding, own, self._agent, seen, memory
                )[0]
        return calls, {id(part): i for i, part in enumerate(own)}, found

    def _passes_on(self, parts: list[Tensor], weight: int, bias: int | None) -> bool:
        """Whether the outputs are what that layer gives, when that is a usual action."""
        middle, half = self.actions.ranges
        if bias is None or parts[bias].shape != middle.shape:
            return False
        probe = like(middle + _INSIDE * half, parts[bias])
        parts = [*parts]
        parts[weight], parts[bias] = torch.zeros_like(parts[weight]), probe
        found = self._watched(parts, *self.example)[2].detach().reshape(2, -1)
        return found.shape[1:] == probe.shape and torch.allclose(found.to(probe), probe)

    def _owner(self, weight: int) -> str | None:
        """The name of the `Linear` that has those weights."""
        own, layers = self._module.variables.parameters[weight], self._agent.named
        return next((k for k, v in layers if isinstance(v, nn.Linear) and v.weight is own), None)

    def _private(self, parts: list[Tensor]) -> list[Tensor]:
        """An embedding with a `max_norm` writes to its weights."""
        writes = any(getattr(part, "max_norm", None) for _, part in self._agent.named)
        return [part.clone() for part in parts] if writes else parts


class _Calls(TorchFunctionMode):
    """Notes each layer's inputs, weights, bias and result, each softmax, and others' tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.made: list[tuple[Tensor, Any, Any, Any]] = []
        self.others: list[list[Tensor]] = []
        self.chances: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if layer := layer_of(name := getattr(func, "__name__", ""), args):
            self.made.append((*layer, result))
        elif name == "softmax":
            self.chances.append(result)
        elif "norm" not in name:
            self.others.append([arg for arg in args if isinstance(arg, Tensor)])
        return result
