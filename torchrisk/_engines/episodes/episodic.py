"""A cost that shows its episodes, so that a search can keep them running and learn from steps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from ..._errors import InputError, first_line
from ..._problem.outputs import COST
from ..._problem.scenarios import Tree, count, in_order_of, leaves, named_leaves, tree_map
from ..._tensors import Array, like
from ..isolation import swapped
from ..stepped import runs_only
from ..threads import one_thread
from .environments import Environments
from .lockstep import Act, Lockstep, Output


class Episodic(nn.Module):
    """Minus the return of a controller's episodes.

    Attributes:
        steps: Those that its environments have taken so far.
    """

    controller: nn.Module
    steps: int
    # `make`, `vary`, `outputs` and `initial_memory`, out of sight in case they are modules.
    _task: SimpleNamespace
    # The outputs that were all true or false in the last run, though they are returned as numbers.
    _events: frozenset[str] = frozenset()

    def forward(self, p: Tree) -> Any:
        """The costs `(N,)` of N scenarios, or a dict that has the outputs too."""
        with self._own_environments() as environments:
            return self._returned(self._totals(environments, p, self._act, 1, lambda: None))

    @property
    def _model(self) -> Tensor:
        """A tensor of the dtype and on the device that the controller works in."""
        held = [*self.parameters(), *self.buffers()]
        return next((part for part in held if part.is_floating_point()), torch.empty(0))

    def _environments(self) -> Environments:
        return Environments(self._task.make, self._task.vary)

    @contextmanager
    def _own_environments(self) -> Iterator[Environments]:
        """A new one for each episode, so that none can depend on an earlier one."""
        environments = self._environments()
        try:
            with torch.no_grad():
                yield environments
        finally:
            self._count(environments.steps)
            environments.close()

    def _count(self, steps: int) -> None:
        self.steps += steps

    def _totals(
        self, environments: Environments, p: Tree, act: Act, times: int, check: Callable[[], None]
    ) -> Array:
        with self._lockstep(environments, p, self._task.outputs, act) as (run, checked):
            totals = run.totals(checked, times, check)
        self._events = frozenset(self._task.outputs.keys() - run.numeric)
        return totals

    @contextmanager
    def _lockstep(
        self, environments: Environments, p: Tree, outputs: Mapping[str, Output], act: Act
    ) -> Iterator[tuple[Lockstep, Act]]:
        """A run for those scenarios, and `act` with checks on what it returns."""
        _check_scenarios(p)
        (observations, actions), calls = environments.spaces, 0
        widths = (
            f"controller must map observations (N, {observations.width}) to outputs "
            f"(N, {actions.width}), for this env's {actions.space}"
        )

        def checked(seen: Tensor, memory: Tree, episodes: Array) -> tuple[Tensor, Tree]:
            nonlocal calls
            calls += 1
            try:
                found, memory = act(seen, memory, episodes)
            except (RuntimeError, IndexError) as error:
                if calls > 1 or not any(w in str(error) for w in ("shape", "size", "dimension")):
                    raise
                raise InputError(f"{widths}, and failed on them: {first_line(error)}") from error
            found = found[:, None] if found.ndim == 1 == actions.width else found
            if found.shape != (len(seen), actions.width):
                shape = ", ".join(["N", *map(str, found.shape[1:])])
                raise InputError(f"{widths}, and gave ({shape}). Change its last layer.")
            return found, memory

        # On so few rows, threads gain nothing, and their number could change the rounding.
        with one_thread(), self._in_service():
            yield Lockstep(environments, outputs, p, self._first_memory(p), self._model), checked

    def _in_service(self) -> AbstractContextManager[None]:
        """In the block, dropout and batch normalisation run as in `eval()`."""
        kinds = nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm
        return swapped(
            [(vars(m), "training", False) for m in self.modules() if isinstance(m, kinds)]
        )

    def _first_memory(self, p: Tree) -> Tree:
        if self._task.initial_memory is None:
            return ()
        memory = self._task.initial_memory(p)
        if not all(isinstance(m, Tensor) and m.shape[:1] == (count(p),) for m in leaves(memory)):
            raise InputError(
                "initial_memory must return a tensor with a row for each scenario, or a tuple or "
                "dict of them."
            )
        model = self._model
        return tree_map(
            lambda m: m.to(model) if m.is_floating_point() else m.to(model.device), memory
        )

    def _act(self, seen: Tensor, memory: Tree, episodes: Any = None) -> tuple[Tensor, Tree]:
        remembers = self._task.initial_memory is not None
        found = self.controller(seen, memory) if remembers else self.controller(seen)
        if remembers != isinstance(found, tuple):
            raise InputError(
                "With initial_memory, controller must return (action, memory)."
                if remembers
                else "controller returned a tuple. If that is (action, memory), give Episodes an "
                "initial_memory."
            )
        found, memory = (found[0], _ordered(found[1], memory)) if remembers else (found, memory)
        if not isinstance(found, Tensor):
            raise InputError(f"controller must return a tensor, got {type(found).__name__}.")
        return found, memory

    def _returned(self, totals: Array) -> Any:
        """What `forward` gives for episodes with those totals `(E, 1 + k)`."""
        model = self._model
        columns = like(totals.T.copy(), model if model.element_size() >= 4 else model.float())
        names = COST, *self._task.outputs
        return dict(zip(names, columns, strict=True)) if self._task.outputs else columns[0]


def plain_episodes(cost: nn.Module) -> Episodic | None:
    """The cost, if its episodes are all that it does. A subclass or a hook may add to them."""
    return cost if isinstance(cost, Episodic) and runs_only(cost, Episodic.forward) else None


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


def _check_scenarios(p: Tree) -> None:
    seeds: Any = p.get("seed") if isinstance(p, dict) else p
    whole = isinstance(seeds, Tensor) and not seeds.is_floating_point()
    if not (
        whole and seeds.shape[1:] in ((), (1,)) and seeds.ndim and len(seeds) and seeds.ge(0).all()
    ):
        raise InputError(
            "The scenarios of Episodes must be one or more integer seeds (N,), none negative, or a "
            'dict with those as its "seed". Draw them with torch.randint(2**31, (n,)).'
        )
