"""A controller as episodes call it: on flat rows, in service, and with checks on what it gives."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._errors import InputError, first_line
from ..._problem.scenarios import Tree, count, in_order_of, leaves, named_leaves, tree_map
from ..._tensors import Array
from ..guards import Guards
from ..isolation import swapped
from ..threads import one_thread
from .lockstep import Act, Change
from .noise import OUTPUTS, Head
from .spaces import Actions

# At these calls it is seen whether a controller keeps state of its own.
_TRIED_CALLS = 2, 9
_KEEPS_STATE = (
    "controller keeps state of its own from one step to the next, which all the episodes would "
    "share. Have it map (observation, memory) to (action, memory), and give Episodes an "
    "initial_memory."
)
# What is off in service besides `training`, or would spoil a dense gradient.
_SETTINGS = {nn.RNNBase: ("dropout", 0.0), nn.Embedding: ("sparse", False)}
_SETTINGS[nn.EmbeddingBag] = _SETTINGS[nn.Embedding]
_MODAL = nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm, nn.MultiheadAttention


class Agent:
    """Holds a module or a function.

    Args:
        initial_memory: From scenarios to its first memory, if it has any.
        model: A tensor of the dtype and on the device that it works in.
        shaped: From flat observations `(k, n)` to what it takes.

    Attributes:
        named: Its modules, with their names.
    """

    def __init__(
        self,
        controller: Any,
        initial_memory: Callable[[Tree], Tree] | None,
        model: Tensor,
        shaped: Callable[[Tensor], Tree] = lambda seen: seen,
    ) -> None:
        self._shaped = shaped
        self.controller, self._initial_memory, self.model = controller, initial_memory, model
        self.named = list(controller.named_modules()) if isinstance(controller, nn.Module) else []

    def __call__(self, seen: Tensor, memory: Tree) -> tuple[Tensor, Tree]:
        """Its outputs `(k, ...)` for observations `(k, n)`, and its next memory."""
        remembers = self._initial_memory is not None
        given = self._shaped(seen)
        found = self.controller(given, memory) if remembers else self.controller(given)
        if remembers != isinstance(found, tuple):
            raise InputError(
                "With initial_memory, controller must return (action, memory)."
                if remembers
                else "controller returned a tuple. If that is (action, memory), give Episodes an "
                "initial_memory."
            )
        found, memory = (found[0], _ordered(found[1], memory)) if remembers else (found, memory)
        if isinstance(found, np.ndarray):
            found = torch.tensor(found, device=seen.device)
        if not isinstance(found, Tensor):
            raise InputError(f"controller must return a tensor, got {type(found).__name__}.")
        return found, memory

    def changed(
        self, seen: Tensor, memory: Tree, change: Change | None, head: Head
    ) -> tuple[Tensor, Tree]:
        """The same with any change to what stands in for its outputs `(k, m)`."""
        if change is None:
            return self(seen, memory)
        if head.layer is None:
            found, memory = self(seen, memory)
            return _applied(change, _logs(found) if head.logs else found, len(seen)), memory
        layer = self.controller.get_submodule(head.layer)
        with layer.register_forward_hook(lambda *call: _applied(change, call[2], len(seen))):
            return self(seen, memory)

    def acting(self, head: Head = OUTPUTS) -> Act:
        """For a `Lockstep`, whose noise goes there."""
        return lambda seen, memory, _, change: self.changed(seen, memory, change, head)

    def wary(self) -> Act:
        """The same without noise, which refuses a controller whose own state decides anything."""
        calls = 0

        def act(seen: Tensor, memory: Tree, episodes: Array, change: Any) -> tuple[Tensor, Tree]:
            nonlocal calls
            if (calls := calls + 1) not in _TRIED_CALLS:
                return self(seen, memory)
            guards, given = Guards(self.controller, ()), tree_map(Tensor.clone, (seen, memory))
            found, memory = self(seen, memory)
            first, rng = found.clone(), torch.get_rng_state()
            differs = guards.changed() and not _same(first, self(*given)[0])
            if differs and torch.equal(rng, torch.get_rng_state()):
                raise InputError(_KEEPS_STATE)
            return first, memory

        return act

    def first_memory(self, p: Tree) -> Tree:
        """That of each scenario. It is `()` if there is none."""
        if self._initial_memory is None:
            return ()
        memory = self._initial_memory(p)
        if not all(isinstance(m, Tensor) and m.shape[:1] == (count(p),) for m in leaves(memory)):
            raise InputError(
                "initial_memory must return a tensor with a row for each scenario, or a tuple or "
                "dict of them."
            )
        model = self.model
        return tree_map(
            lambda m: m.to(model) if m.is_floating_point() else m.to(model.device), memory
        )

    def in_service(self) -> AbstractContextManager[None]:
        """In the block, dropout and batch normalisation run as in `eval()`."""
        swaps: list[tuple[Any, str, Any]] = []
        for _, part in self.named:
            swaps += [(vars(part), "training", False)] * isinstance(part, _MODAL)
            swaps += [
                (vars(part), *own) for kind, own in _SETTINGS.items() if isinstance(part, kind)
            ]
        return swapped(swaps)

    @contextmanager
    def running(self) -> Iterator[None]:
        """For a block in which it runs episodes."""
        # On so few rows, threads gain nothing, and their number could change the rounding.
        with one_thread(), self.in_service():
            yield


def checked(act: Act, actions: Actions) -> Act:
    """With a clear error if its outputs do not suit those actions."""
    calls = 0

    def run(seen: Tensor, memory: Tree, episodes: Array, change: Any) -> tuple[Tensor, Tree]:
        nonlocal calls
        calls += 1
        try:
            found, memory = act(seen, memory, episodes, change)
        except (RuntimeError, IndexError) as error:
            if calls > 1 or not any(w in str(error) for w in ("shape", "size", "dimension")):
                raise
            failed = f"{_widths(seen, actions)}, and failed on them: {first_line(error)}"
            raise InputError(failed) from error
        if found.shape == seen.shape[:1]:
            scores = None if found.is_floating_point() else actions.scores(found)
            found = found[:, None] if scores is None else scores
        if found.shape != (len(seen), actions.width):
            shape = ", ".join(["N", *map(str, found.shape[1:])])
            raise InputError(
                f"{_widths(seen, actions)}, and gave ({shape}). Change its last layer."
            )
        return found if found.is_floating_point() else found.to(seen), memory

    return run


def _applied(change: Change, outputs: Tensor, rows: int) -> Tensor:
    return change(outputs.reshape(rows, -1)).reshape(outputs.shape)


def _logs(chances: Tensor) -> Tensor:
    """A chance of 0 is a closed choice, and must not make the gradient NaN."""
    return chances.masked_fill(chances == 0, 1).log().masked_fill(chances == 0, -torch.inf)


def _widths(seen: Tensor, actions: Actions) -> str:
    return (
        f"controller must map observations (N, {seen.shape[1]}) to outputs (N, {actions.width}), "
        f"for this env's {actions.space}"
    )


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool(((a == b) | (a != a)).all())


def _ordered(memory: Tree, model: Tree) -> Tree:
    """With the structure of that model. A dict may come back with its keys in another order."""
    if isinstance(memory, Tensor) and isinstance(model, Tensor):
        return memory
    parts, names = named_leaves(memory), named_leaves(model)
    if parts.keys() != names.keys():
        raise InputError(
            f"controller returned a memory with the parts {list(parts)}, and was given "
            f"{list(names)}. Return it in the structure that initial_memory has."
        )
    return in_order_of(memory, model)
