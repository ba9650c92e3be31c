"""The gradient of a long `Stepped` cost, with only one segment's graph in memory at a time.

The first pass keeps the carry at the start of each segment, and the backward pass runs each segment
again from there (Griewank, 1992).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._problem.scenarios import Tree, leaves, tree_map
from .module import CostModule
from .stepped import SEGMENT


class Segments:
    """One pass on some scenarios. Both of its halves are to be run inside `module.isolated`."""

    def __init__(self, module: CostModule, scenarios: Tree) -> None:
        assert module.stepped is not None
        self._module, self._cost, self._scenarios = module, module.stepped, scenarios
        self._starts: list[tuple[Tree, Any]] = []

    def costs(self) -> Tensor:
        """Those `(n,)` of the module's present parameters."""
        carry, self._starts = None, []
        with torch.no_grad():
            for i in range(-(-self._cost.horizon // SEGMENT)):
                self._starts.append((carry, self._module.noise_so_far()))
                carry = self._segment(i, carry)
        assert isinstance(carry, Tensor)
        return carry

    def gradient(self, weights: Tensor) -> Tensor:
        """That `(d,)` of `weights @ costs`."""
        variables, seeds = self._module.variables, [weights]
        totals = [torch.zeros_like(part) for part in variables.parameters]
        for i, (start, noise) in reversed(list(enumerate(self._starts))):
            self._module.rewind_noise(noise)
            with torch.enable_grad():
                carry = None if start is None else tree_map(_leaf, start)
                inputs = [*variables.parameters, *_floats(carry)]
                found = gradients(_floats(self._segment(i, carry)), seeds, inputs)
            pairs = zip(found, inputs, strict=True)
            parts = [torch.zeros_like(x) if own is None else own for own, x in pairs]
            totals = [total + part for total, part in zip(totals, parts, strict=False)]
            seeds = parts[len(totals) :]
        return variables.join(totals)

    def _segment(self, i: int, carry: Tree) -> Tree:
        """The carry after it, or after the last the costs. Its steps may write to their input."""
        cost, p, end = self._cost, self._scenarios, min((i + 1) * SEGMENT, self._cost.horizon)
        carry = cost.begin(p)[0] if carry is None else tree_map(Tensor.clone, carry)
        for t in range(i * SEGMENT, end):
            carry = cost.marked(cost.advance(carry, None, cost.inputs(p, t)))
        return carry if end < cost.horizon else self._module.checked(cost.end(carry, p), p)


def gradients(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """Those of the weighted sum of all the outputs. None for an input that it does not use."""
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [None] * len(inputs)
    # A scalar output spares autograd its shape checks, whose first use imports SymPy.
    with torch.enable_grad():
        first, *rest = (torch.dot(y.reshape(-1), w.to(y.dtype).reshape(-1)) for y, w in pairs)
        total = sum(rest, first)
    return torch.autograd.grad(total, list(inputs), allow_unused=True)


def _leaf(part: Tensor) -> Tensor:
    return part.detach().requires_grad_(part.is_floating_point())


def _floats(tree: Tree) -> list[Tensor]:
    return [] if tree is None else [part for part in leaves(tree) if part.is_floating_point()]
