"""A controller in a loop with a model, as a cost module."""

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._engines import fading
from .._engines.episodes.agent import Agent
from .._errors import InputError, check_count, check_positive
from .._problem.outputs import COST
from .._problem.scenarios import Tree, count
from .._tensors import to_tensor
from ._checks import check_functions, check_outputs
from ._model import Model
from ._records import counts_last, first_record, recorded, remembers
from ._simulation import Dynamics, Given, Simulation


class Rollout(Simulation):
    """The total cost of running `controller` for `horizon` steps in each scenario.

    Only the controller's parameters are trained, even if the dynamics are a module too.

    Args:
        controller: Maps observations `(N, ny)` to actions `(N, nu)`. With `initial_memory`, it
            maps `(observation, memory)` to `(action, memory)`.
        dynamics: `(state, action, p)` to the next states `(N, nx)`.
        stage_cost: `(state, action, p)` to `(N,)`, charged before each step.
        horizon: The number of steps.
        initial_state: A function from scenarios to states `(N, nx)`, or one state `(nx,)`.
        terminal_cost: `(state, p)` to `(N,)`, charged on the last state.
        observe: `(state, p)` to what the controller sees. By default it sees the state.
        at_step: `(p, t)` to the `p` of step t, for disturbances that change with time. It goes to
            `dynamics`, `stage_cost` and `observe`.
        initial_memory: A function from scenarios to the controller's first memory: a tensor
            `(N, ...)`, or a tuple or dict of them.
        outputs: Functions `(state, action, p)` to `(N,)` or `(N, k)`, by name. The module then
            returns a dict with the "cost" and each one's highest value along the trajectory, or its
            `Rate` or `Total`. But for a total, the last state counts too, with the last action.
    """

    _torchrisk_usage = (
        "A Rollout's functions get batches, and all of p. If p has a value for each time step, "
        "give at_step to pick it."
    )

    has_rows = False

    def __init__(
        self,
        controller: nn.Module,
        dynamics: Dynamics,
        stage_cost: Dynamics,
        *,
        horizon: int,
        initial_state: Any,
        terminal_cost: Callable[[Tensor, Any], Tensor] | None = None,
        observe: Callable[[Tensor, Any], Tensor] | None = None,
        at_step: Callable[[Any, int], Any] | None = None,
        initial_memory: Callable[[Any], Any] | None = None,
        outputs: Mapping[str, Dynamics] | None = None,
    ) -> None:
        super().__init__()
        functions = {
            "dynamics": dynamics,
            "stage_cost": stage_cost,
            "terminal_cost": terminal_cost,
            "observe": observe,
            "at_step": at_step,
            "initial_memory": initial_memory,
        }
        check_functions(controller=controller, **functions)
        self.controller = controller
        self.horizon = check_count("horizon", horizon)
        if not callable(initial_state):
            initial_state = torch.atleast_1d(to_tensor("initial_state", initial_state)).clone()
        self._plant = SimpleNamespace(initial_state=initial_state, **functions)
        self._outputs = check_outputs(outputs)

    def begin(self, p: Tree) -> tuple[Tree, None]:
        plant, n = self._plant, count(p)
        if callable(plant.initial_state):
            state = plant.initial_state(p)
        else:
            model, *_ = *self.parameters(), torch.empty(0)
            state = plant.initial_state.to(model).expand(n, -1)
        if not isinstance(state, Tensor) or state.ndim < 2 or len(state) != n:
            raise InputError(
                f"initial_state must return states of shape (N, nx) for N = {n} scenarios, got "
                f"{getattr(state, 'shape', type(state).__name__)}."
            )
        memory = () if plant.initial_memory is None else plant.initial_memory(p)
        watched: tuple[Any, ...] = ()
        if self._outputs:
            records = {name: first_record(f, state) for name, f in self._outputs.items()}
            watched = state.new_empty(0), records  # There is no last action yet.
        return (state, state.new_zeros(n), memory, watched), None

    def begin_regular(self, p: Tree) -> tuple[Tree, None]:
        state, total, memory, watched = self.begin(p)[0]
        if watched:
            # One more call shows the action's shape. Only a controller without state gets here.
            with torch.no_grad():
                action = torch.zeros_like(self._act(state, memory, None, *self.inputs(p, 0))[0])
                shapes = self._values(state, action, self._at_step(p, 0), remembers)
            records = {k: first_record(f, state, shapes.get(k)) for k, f in self._outputs.items()}
            watched = action, records
        return (state, total, memory, watched), None

    def as_episodes(self) -> tuple[Model, Agent, Mapping[str, Dynamics]]:
        like, *_ = *self.parameters(), torch.empty(0)
        model, memory = Model(self), self._plant.initial_memory
        return model, Agent(self.controller, memory, like, model.shaped), self._outputs

    def marked(self, carry: Tree) -> Tree:
        state, total, memory, watched = carry
        state, memory = fading.carry((state, memory))
        return state, total, memory, watched

    def end(self, carry: Tree, p: Tree) -> Tree:
        total = self._total(carry, p)
        if not self._outputs:
            return total
        state, _, _, watched = carry
        values = self._values(state, watched[0], self._at_step(p, self.horizon - 1), counts_last)
        records = self._watch(watched, values, watched[0], {})[1]
        return {COST: total, **{name: record[0] for name, record in records.items()}}

    def _watch(self, watched: Tree, values: Given, action: Tensor, given: Given) -> Tree:
        """The last action, and each output's record."""
        new = {k: recorded(self._outputs[k], watched[1][k], own)[0] for k, own in values.items()}
        return action, watched[1] | new

    def _act(
        self, state: Tensor, memory: Tree, row: Tensor | None, p: Tree, given: Given
    ) -> tuple[Tensor, Tree]:
        plant = self._plant
        seen = state if plant.observe is None else plant.observe(state, p)
        if plant.initial_memory is not None:
            return self.controller(seen, memory)
        action = self.controller(seen)
        if isinstance(action, tuple):
            raise InputError(
                "controller returned a tuple. If that is (action, memory), give Rollout an "
                "initial_memory."
            )
        return action, memory

    def train(self, mode: bool = True) -> Self:
        """Set the training mode, of the plant's modules too."""
        for part in self.untrained():
            part.train(mode)
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to()` and `.double()` reach the plant's modules too."""
        for part in self.untrained() if recurse else []:
            part._apply(fn)
        return super()._apply(fn, recurse)


def runge_kutta(derivative: Dynamics, dt: float, substeps: int = 1) -> Dynamics:
    """Discrete dynamics from `derivative(state, action, p)`, by the classical fourth-order rule.

    The action is held for `dt`, which is covered in `substeps` equal steps.
    """
    check_functions(derivative=derivative)
    h = check_positive("dt", dt) / check_count("substeps", substeps)
    return partial(_runge_kutta, derivative, h, substeps)  # Unlike a closure, this pickles.


def _runge_kutta(
    derivative: Dynamics, h: float, substeps: int, state: Tensor, action: Tensor, p: Any
) -> Tensor:
    for _ in range(substeps):
        k1 = derivative(state, action, p)
        k2 = derivative(state.add(k1, alpha=h / 2), action, p)
        k3 = derivative(state.add(k2, alpha=h / 2), action, p)
        k4 = derivative(state.add(k3, alpha=h), action, p)
        state = state.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)
    return state
