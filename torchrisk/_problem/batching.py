"""Runs a module at one candidate, or at many at once."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, TorchriskWarning
from .isolation import Isolation
from .scenarios import Tree, count, leaves, take, tree_map
from .stepped import all_modules
from .survey import Survey
from .variables import FlatParameters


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


def _linear_by_columns(layer: nn.Linear, input: Tensor) -> Tensor:
    """A linear layer with scenarios innermost in memory: much faster if it is narrow."""
    if input.ndim != 2 or layer.bias is None:
        return nn.functional.linear(input, layer.weight, layer.bias)
    return torch.mm(layer.weight, input.t()).t().add_(layer.bias)


class Batched:
    """A cost as a function of flat candidates.

    One candidate is written into the module's own parameters, so any module works. Many go
    through `vmap` together, or one after another where that fails.

    Attributes:
        looped: Whether batching has been given up.
        separable: Whether a scenario costs the same in any batch. Noise and BatchNorm end that.
        dtype: That of the costs.
    """

    def __init__(
        self, cost: nn.Module, variables: FlatParameters, seed: int, device: torch.device
    ) -> None:
        self.cost, self.variables, self.seed = cost, variables, seed
        self._modules = all_modules(cost)
        self.isolation = Isolation(self._modules, device)
        self.looped, self.separable = False, True
        self.dtype = torch.float32
        position = {id(p): i for i, p in enumerate(variables.parameters)}
        # Tied weights have several slots. A module registered twice has its slots once.
        self._slots = [
            (part, name, position[id(p)])
            for part in cost.modules()
            for name, p in part._parameters.items()
            if id(p) in position
        ]
        self._linears = [
            part
            for part in cost.modules()
            if type(part) is nn.Linear and "forward" not in vars(part)
        ]
        self._verified = False
        self._writes_scenarios = False
        self._differentiates = False

    def survey(self, x: Tensor, scenarios: Tree) -> Survey:
        """Make the first pass, which finds out what the module does."""
        n, given = count(scenarios), tree_map(torch.clone, scenarios)
        self.variables.write(x)
        with self.isolation.watching(), torch.enable_grad(), Survey(n) as survey:
            costs = self.cost(given)
        pairs = zip(leaves(given), leaves(scenarios), strict=True)
        self._writes_scenarios = not all(
            torch.equal(a, b) and not a.requires_grad for a, b in pairs
        )
        self._differentiates = survey.differentiates
        if self.isolation.noisy:
            self._linears = []  # The layout of a tensor decides which draw lands where.
        self.separable = not self.isolation.noisy and not any(
            isinstance(part, nn.modules.batchnorm._BatchNorm)
            and (part.training or not part.track_running_stats)
            for part in self._modules
        )
        self.dtype = check_costs(costs, n).dtype
        return survey

    def one(self, x: Tensor, scenarios: Tree, noise: int = 0, *, graph: bool = False) -> Tensor:
        """Costs `(n,)` at `(d,)`. With `graph`, they can be given to `pull_back`."""
        self.variables.write(x)
        with torch.set_grad_enabled(graph or self._differentiates):
            costs = self.isolation.run(self.seed + noise, self._forward_one, scenarios)
        return costs if graph or not costs.requires_grad else costs.detach()

    def pull_back(self, costs: Tensor, weights: Tensor) -> Tensor:
        """The gradient `(d,)` of `weights @ costs`, for the latest `one(..., graph=True)`."""
        parameters = self.variables.parameters
        if not costs.requires_grad:
            return self.variables.join([None] * len(parameters))
        return self.variables.join(_grad(costs, parameters, weights.to(costs.dtype)))

    def many(
        self,
        x: Tensor,
        scenarios: Tree,
        noise: int = 0,
        *,
        paired: bool = False,
        before_each: Callable[[], None] = lambda: None,
    ) -> Tensor:
        """Costs `(K, n)` at `(K, d)`. If `paired`, scenarios are `(K, n, ...)`: a set for each."""

        def loop() -> Tensor:
            rows = []
            for i, point in enumerate(x):
                before_each()
                rows.append(self.one(point, _own(scenarios, i) if paired else scenarios, noise))
            return torch.stack(rows) if len(rows) > 1 else rows[0][None]

        if len(x) > 1 and not self._verified:
            self._verify(x, _own(scenarios, 0) if paired else scenarios)
        if len(x) == 1 or self.looped:
            return loop()
        before_each()
        return self._attempt(partial(self._mapped, x, scenarios, noise, paired, False), loop)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        """Gradients `(K, d)` of each candidate's mean cost on its own `(K, n, ...)` scenarios."""

        def loop() -> Tensor:
            costs = (self.one(point, _own(scenarios, i), graph=True) for i, point in enumerate(x))
            return torch.stack([self.pull_back(c, torch.full_like(c, 1 / len(c))) for c in costs])

        def mapped() -> Tensor:
            leaf = x.detach().requires_grad_()
            costs = self._mapped(leaf, scenarios, 0, True, True)
            weights = torch.full_like(costs, 1 / costs.shape[1])
            (gradient,) = _grad(costs, [leaf], weights) if costs.requires_grad else [None]
            return torch.zeros_like(x) if gradient is None else gradient

        if len(x) > 1 and not self._verified:
            self._verify(x, _own(scenarios, 0))
        return loop() if len(x) == 1 or self.looped else self._attempt(mapped, loop)

    def restore(self) -> None:
        """Leave the module as it was found, but for the values of its parameters."""
        self._release()
        self.isolation.restore()

    def state(self) -> list[bool]:
        """What has been learnt about batching. It decides rounding, so a resumed run needs it."""
        return [self._verified, self.looped, bool(self._linears)]

    def resume(self, state: list[bool]) -> None:
        """Take up a stored `state`."""
        self._verified, self.looped, by_columns = state
        self._linears = self._linears if by_columns else []

    def _hold(self, parts: list[Tensor]) -> None:
        """Put tensors in place of the parameters. Unlike a copy, that works in `vmap`."""
        for part, name, i in self._slots:
            part._parameters[name] = parts[i]  # type: ignore[assignment]

    def _release(self) -> None:
        self._hold(self.variables.parameters)
        for layer in self._linears:
            vars(layer).pop("forward", None)

    def _forward_one(self, scenarios: Tree) -> Tensor:
        return self._forward(scenarios)

    def _forward(self, scenarios: Tree) -> Tensor:
        if self._writes_scenarios:
            scenarios = tree_map(torch.clone, scenarios)
        return check_costs(self.cost(scenarios), count(scenarios))

    def _at(self, x: Tensor, scenarios: Tree) -> Tensor:
        try:
            self._hold(self.variables.split(x))
            for layer in self._linears:
                vars(layer)["forward"] = partial(_linear_by_columns, layer)
            return self._forward(scenarios)
        finally:
            self._release()

    def _mapped(self, x: Tensor, scenarios: Tree, noise: int, paired: bool, graph: bool) -> Tensor:
        # Shared scenarios stay out of vmap's arguments, whose handling is slow.
        function, args = (
            (self._at, (x, scenarios)) if paired else (partial(self._at, scenarios=scenarios), (x,))
        )
        mapped = torch.vmap(function, randomness="same")
        with torch.set_grad_enabled(graph), warnings.catch_warnings():
            # An operation without a batching rule is looped over by vmap, which says so each time.
            warnings.filterwarnings("ignore", "There is a performance drop")
            return self.isolation.run(self.seed + noise, mapped, *args)

    def _verify(self, x: Tensor, scenarios: Tree) -> None:
        """Look, once, for the modules that `vmap` would run without an error but wrongly."""
        x, scenarios = x[:2], take(scenarios, slice(8))

        def check() -> Tensor:
            costs = self._mapped(x, scenarios, 0, False, True)
            parameters = self.variables.parameters
            if costs.requires_grad and any(
                part is not None for part in _grad(costs, parameters, torch.ones_like(costs))
            ):
                raise RuntimeError("it keeps parameters in a plain list, dict or closure")
            if self.isolation.noisy and not _close(costs[1], self.one(x[1], scenarios)):
                raise RuntimeError("it draws other random numbers when batched")
            return costs

        self._attempt(check, partial(self.one, x[0], scenarios))
        self._verified = True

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
        if self._linears:
            self._linears = []  # A .view() may need the usual layout.
            return self._attempt(batched, lambda: result)
        self.looped = True
        warnings.warn(
            f"{type(self.cost).__name__} cannot be batched over candidates, so they are scored in "
            f"a loop: slower, with the same result. Cause: {first_line(first)}",
            TorchriskWarning,
            stacklevel=2,
        )
        return result


def first_line(error: Exception) -> str:
    """The gist of an error, for a warning."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def _close(a: Tensor, b: Tensor) -> bool:
    """Whether two computations of the same costs agree, but for rounding."""
    size = float(b.detach().nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(a, b, rtol=1e-3, atol=1e-3 * size, equal_nan=True)


def _own(scenarios: Tree, i: int) -> Tree:
    return tree_map(lambda part: part[i], scenarios)


def _grad(costs: Tensor, inputs: list[Tensor], weights: Tensor) -> tuple[Tensor | None, ...]:
    # A scalar output spares autograd its shape checks, whose first use imports SymPy.
    with torch.enable_grad():
        total = torch.dot(costs.reshape(-1), weights.reshape(-1))
    return torch.autograd.grad(total, inputs, allow_unused=True)
