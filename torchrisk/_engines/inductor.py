"""An engine for `compile=True`: the passes of `Batched` through `torch.compile`."""

import math
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._errors import first_line
from .._problem.scenarios import Tree, tree_map
from .advice import compile_advice
from .base import Check, no_check
from .compiled import Compiled
from .module import CostModule
from .stepped import Stepped

# Open-loop steps are compiled together up to this many operations, to spread the cost of a call.
_BLOCK_OPERATIONS = 300


class Inductor(Compiled):
    """Compiles three graphs: one candidate with and without a gradient, and many candidates.

    The numbers of candidates and of scenarios are symbolic, so new sizes need no new graph. Of a
    `Stepped` cost only the step is compiled. If compiling fails, the passes run uncompiled.
    """

    _label = "inductor"

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._block = 1
        self._stepped = None if module.keeps_state else module.stepped
        self._graph = _compile(Inductor._steps if self._stepped else Inductor._whole)
        self._mapped_graph = _compile(
            Inductor._steps_mapped if self._stepped else Inductor._whole_mapped
        )
        if self._stepped and self._stepped.open_loop:
            horizon = self._stepped.horizon
            most = max(1, _BLOCK_OPERATIONS * horizon // module.survey.operations)
            self._block = max(k for k in range(1, most + 1) if horizon % k == 0)
        if not module.separable or module.writes_scenarios or module.survey.differentiates:
            self.give_up("it draws noise, mixes rows, uses autograd, or changes its input")

    def advice(self, seconds: float) -> str:
        return compile_advice(self.module, seconds) if self._working else ""

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        found = super().costs(x, scenarios, noise, check)
        if (
            not self._working
            or found.sum().isfinite()
            or self._confirm_infinite(x, scenarios, found, noise)
        ):
            return found
        return super().costs(x, scenarios, noise, check)

    def _forward(self, scenarios: Tree) -> Tensor:
        def compiled() -> Tensor:
            if self._stepped:
                return self._run_steps(self._stepped, None, scenarios)
            if self.module.fading.horizon < math.inf and torch.is_grad_enabled():
                return self.module.forward(scenarios)  # The graph has no marks.
            return self._graph(self, _symbolic(scenarios, 1))

        return self._either(compiled, partial(super()._forward, scenarios))

    def _mapped(self, x: Tensor, scenarios: Tree, noise: int) -> Tensor:
        def compiled() -> Tensor:
            if self._stepped:
                return self._run_steps(self._stepped, x, scenarios)
            return self._mapped_graph(self, self._parts(x), _symbolic(scenarios, 1))

        with torch.no_grad():
            return self._either(compiled, partial(super()._mapped, x, scenarios, noise))

    def _run_steps(self, cost: Stepped, x: Tensor | None, p: Tree) -> Tensor:
        """The costs `(n,)` of the module's own parameters, or `(K, n)` of candidates `(K, d)`."""
        if x is None:
            (carry, rows), lead = cost.begin_regular(p), 0
            advance = partial(self._graph, self)
        else:
            parts, lead = self._parts(x), 1
            carry, rows = self._over(lambda: _filled(cost.begin_regular(p)), parts)
            advance = partial(self._mapped_graph, self, parts)
        if rows is None or not rows.numel():
            blocks: Any = [None] * cost.horizon
        else:
            blocks = [block.contiguous() for block in rows.split(self._block, lead)]
        for i, block in enumerate(blocks):
            inputs = [cost.inputs(p, i * self._block + t) for t in range(self._block)]
            if i == 0:
                carry = tree_map(_like_later_carries, carry)
            if block is not None and lead:
                block = _symbolic(block, 1)
            inputs = [(_symbolic(own, 1), *shared) for own, *shared in inputs]
            carry = cost.marked(advance(_symbolic(carry, lead + 1), block, inputs))

        def end(carry: Tree) -> Tensor:
            return self.module.checked(cost.end(carry, p), p)

        return end(carry) if x is None else self._over(end, parts, carry)

    def _whole(self, scenarios: Tree) -> Tensor:
        return self.module.forward(scenarios)

    def _whole_mapped(self, parts: list[Tensor], scenarios: Tree) -> Tensor:
        return self._over(lambda: self.module.forward(scenarios), parts)

    def _steps(self, carry: Tree, rows: Tensor | None, inputs: list[Any]) -> Tree:
        for t, given in enumerate(inputs):
            carry = self.module.cost.advance(carry, None if rows is None else rows[t], given)  # type: ignore[operator]
        return carry

    def _steps_mapped(
        self, parts: list[Tensor], carry: Tree, rows: Tensor | None, inputs: list[Any]
    ) -> Tree:
        if rows is None:
            return self._over(lambda carry: self._steps(carry, None, inputs), parts, carry)
        return self._over(lambda carry, rows: self._steps(carry, rows, inputs), parts, carry, rows)

    def _parts(self, x: Tensor) -> list[Tensor]:
        """Candidates `(K, d)` as one `(K, ...)` tensor for each parameter."""
        return [_symbolic(part, 1) for part in torch.vmap(self.module.variables.split)(x)]

    def _over(self, function: Callable[..., Any], parts: list[Tensor], *args: Any) -> Any:
        """`function(*args)` for each candidate, with the module holding its parameters."""
        return torch.vmap(lambda parts, *args: self.module.holding(parts, function, *args))(
            parts, *args
        )

    def _either(self, compiled: Callable[[], Tensor], plain: Callable[[], Tensor]) -> Tensor:
        if not self._working:
            return plain()
        try:
            self.passes += 1
            return compiled()
        except Exception as error:
            cause = first_line(error)
        result = plain()  # An error of the cost's own is raised here.
        self.give_up(f"torch.compile needs a C++ compiler and a cost that it can trace. {cause}")
        return result


def _compile(function: Any) -> Callable[..., Any]:
    # Graphs are cached on the code object, a few to each. A copy gives every cost its own few.
    fresh = types.FunctionType(function.__code__.replace(), function.__globals__, function.__name__)
    return torch.compile(fresh, fullgraph=True, options={"size_asserts": False})


def _symbolic(tree: Tree, dims: int) -> Tree:
    """The tensors made contiguous, with their first `dims` sizes marked as free to vary."""

    def mark(tensor: Tensor) -> Tensor:
        tensor = tensor.contiguous()
        for dim in range(dims):
            torch._dynamo.maybe_mark_dynamic(tensor, dim)
        return tensor

    return tree_map(mark, tree)


def _filled(begun: tuple[Tree, Tensor | None]) -> tuple[Tree, Tensor]:
    """`vmap` returns only tensors, so an empty one stands for no rows."""
    return begun[0], torch.empty(0) if begun[1] is None else begun[1]


def _like_later_carries(tensor: Tensor) -> Tensor:
    """A first carry that needed no gradient would get a graph to itself."""
    needed = torch.is_grad_enabled() and tensor.is_floating_point() and not tensor.requires_grad
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    return tensor.requires_grad_() if needed else tensor
