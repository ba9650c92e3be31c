"""The default engine: many candidates in one pass, through `vmap`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from .._errors import first_line, warn
from .._problem.scenarios import Tree, take
from .advice import compile_advice
from .base import Check, no_check, row
from .contract import Breach
from .layers import LAYERS
from .looped import Looped
from .module import CostModule
from .segments import gradients

# Scenarios in the check of `vmap`. A wrong batching shows on any number.
_CHECKED_SCENARIOS = 8
# Other noise changes a cost far more than this fraction, and rounding far less.
_SAME_COSTS = 1e-3
_vmap_warns = torch._C._functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]


class Batched(Looped):
    """Maps the module over candidates. Where that fails it warns, and loops from then on."""

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._verified = self._warned = False
        # What it keeps between calls would escape from `vmap`. That has had its warning.
        self._looped = module.breach is Breach.UNREPEATABLE
        # The layout of a tensor decides which draw lands where, so noise rules out another one.
        self._layers = [
            part
            for part in module.cost.modules()
            if type(part) in LAYERS and "forward" not in vars(part) and not module.noisy
        ]

    @property
    def batches(self) -> bool:
        return not self._looped

    def advice(self, seconds: float) -> str:
        return compile_advice(self.module, seconds)

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        loop = partial(super().costs, x, scenarios, noise, check)
        if not self._maps(x, scenarios):
            return loop()
        check()
        return self._attempt(partial(self._mapped, x, scenarios, noise), loop)

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        loop = partial(super().paired_costs, x, scenarios, check)
        if not self._maps(x, row(scenarios, 0)):
            return loop()
        check()
        return self._attempt(partial(self._vmap, x, scenarios, paired=True), loop)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        def mapped() -> Tensor:
            leaf = x.detach().requires_grad_()
            costs = self._vmap(leaf, scenarios, paired=True, graph=True)
            (gradient,) = gradients([costs], [torch.full_like(costs, 1 / costs.shape[1])], [leaf])
            return torch.zeros_like(x) if gradient is None else gradient

        loop = partial(super().paired_gradients, x, scenarios)
        return self._attempt(mapped, loop) if self._maps(x, row(scenarios, 0)) else loop()

    def prepare(self, x: Tensor, scenarios: Tree) -> None:
        if len(x) > 1 and not self._verified:
            self._verify(x[:2], take(scenarios, slice(_CHECKED_SCENARIOS)))

    def state(self) -> dict[str, bool]:
        return {
            "verified": self._verified,
            "looped": self._looped,
            "by_columns": bool(self._layers),
        }

    def resume(self, state: dict[str, bool]) -> None:
        self._verified, self._looped = state.get("verified", False), state.get("looped", False)
        self._layers = self._layers if state.get("by_columns", True) else []

    def _mapped(self, x: Tensor, scenarios: Tree, noise: int) -> Tensor:
        """The costs of a population, for a subclass to compute its own way."""
        return self._vmap(x, scenarios, noise)

    def _vmap(
        self,
        x: Tensor,
        scenarios: Tree,
        noise: int = 0,
        *,
        paired: bool = False,
        graph: bool = False,
    ) -> Tensor:
        # Shared scenarios stay out of vmap's arguments, whose handling is slow.
        function, args = (
            (self._at, (x, scenarios)) if paired else (partial(self._at, scenarios=scenarios), (x,))
        )
        with quiet_vmap(), torch.set_grad_enabled(graph):
            return self.module.isolated(noise, torch.vmap(function, randomness="same"), *args)

    def _at(self, x: Tensor, scenarios: Tree) -> Tensor:
        module = self.module
        try:
            for layer in self._layers:
                vars(layer)["forward"] = partial(LAYERS[type(layer)], layer)
            return module.holding(module.variables.split(x), module.forward, scenarios)
        finally:
            for layer in self._layers:
                vars(layer).pop("forward", None)

    def _maps(self, x: Tensor, scenarios: Tree) -> bool:
        """Whether these candidates are to go through `vmap`."""
        self.prepare(x, scenarios)
        return len(x) > 1 and not self._looped

    def _verify(self, x: Tensor, scenarios: Tree) -> None:
        """Look, once, for the modules that `vmap` would run without an error but wrongly."""

        def check() -> Tensor:
            costs = self._vmap(x, scenarios, graph=True)
            own = gradients([costs], [torch.ones_like(costs)], self.module.variables.parameters)
            if any(part is not None for part in own):
                raise RuntimeError("it keeps parameters in a plain list, dict or closure")
            if self.module.noisy and not _close(costs[1], self.costs(x[1:], scenarios)[0]):
                raise RuntimeError("it draws other random numbers when batched")
            return costs

        with self.module.shortened():
            self._attempt(check, partial(super().costs, x, scenarios))
        self._verified = True

    def _warn(self, message: str) -> None:
        """Only the first time: what cannot be compiled often cannot be batched, for one cause."""
        if not self._warned:
            self._warned = True
            warn(message)

    def _attempt(self, batched: Callable[[], Tensor], looped: Callable[[], Tensor]) -> Tensor:
        """The batched result, or the looped one if batching is what fails."""
        try:
            return batched()
        except Exception as error:
            first = error
        try:
            batched()
        except Exception:
            pass
        else:
            # Batching fails every time or never, so the cost's own code raised that.
            raise first
        result = looped()
        if self._layers:
            self._layers = []  # A .view() may need the usual layout.
            return self._attempt(batched, lambda: result)
        self._looped = True
        self._warn(
            f"{type(self.module.cost).__name__} cannot be batched over candidates, so they are "
            f"evaluated in a loop: slower, with the same result. Cause: {first_line(first)}"
        )
        return result


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """In the block, `vmap` does not say each time that it loops over an operation.

    Filtering that out would reset Python's record of the warnings that it has shown, and the
    user's own would repeat.
    """
    _vmap_warns(False)
    try:
        yield
    finally:
        _vmap_warns(True)


def _close(a: Tensor, b: Tensor) -> bool:
    """Whether two computations of the same costs agree, but for rounding."""
    size = float(b.detach().nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(a, b, rtol=_SAME_COSTS, atol=_SAME_COSTS * size, equal_nan=True)
