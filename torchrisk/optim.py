"""Search & Accelerate as a `torch.optim.Optimizer`, for deterministic problems."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._errors import InputError, check_positive, warn
from ._methods.linesearch import Iterates
from ._problem.box import Box, parse_pair
from ._problem.problem import diverged
from ._problem.variables import FlatParameters
from ._tensors import Array

__all__ = ["SearchAccelerate"]

_VERSION = 1
# The arrays of the stored state, which are named as those of `Iterates` unless that changes.
_ARRAYS = ("value", "window", "unit", "steepest", "failures", "slope", "step", "acceleration")
# Steps have died down once they are this fraction of the largest variable.
_STEP_TOLERANCE = 1e-6
# Schedulers and loggers expect every optimiser to have an "lr".
_RATE = 1.0


class SearchAccelerate(torch.optim.Optimizer):
    """Projected gradient descent that searches for its step size and its momentum.

    Each `step(closure)` is one iteration, with up to 13 calls of the closure. The loss never
    rises, and is never evaluated outside the bounds. All groups are searched together.

    Args:
        params: Parameters, or groups of them. A group may have its own "bounds".
        bounds: `(low, high)`, as scalars or arrays. None is an open side.
        tolerance: `converged` becomes True once the projected gradient is this fraction of the
            largest one met, and the steps have died down.
    """

    _warned = False

    def __init__(self, params: ParamsT, bounds: Any = None, *, tolerance: float = 1e-8) -> None:
        tolerance = check_positive("tolerance", tolerance, zero=True)
        super().__init__(params, {"bounds": bounds, "tolerance": tolerance, "lr": _RATE})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The search starts afresh from where it is."""
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            if not group["params"]:
                raise InputError("params has an empty group. Leave it out.")
            self._flat()
            # As tensors, which a `weights_only` load accepts, unlike NumPy arrays.
            sides = parse_pair("bounds", group["bounds"], group["params"])
            group["bounds"] = tuple(side[0] if (side == side[0]).all() else side for side in sides)
        except InputError:
            self.param_groups.pop()
            raise
        self.state.clear()

    @property
    def converged(self) -> bool:
        """Whether the last step found the gradient negligible, or no lower point at any scale."""
        iterates = self._iterates()
        if iterates is None or not math.isfinite(iterates.value[0]):
            return False
        if diverged(iterates.y[0], iterates.value[0], self._state["scale"]):
            return False
        # After a steep start, a slope can look small while the steps are still long.
        short_steps = self._state["moved"] <= _STEP_TOLERANCE * float(iterates.y.abs().max())
        return bool(iterates.finished(self.param_groups[0]["tolerance"] * short_steps)[0])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: Clears the gradients, computes the loss, calls `backward` and returns the loss.
        """
        if closure is None:
            raise InputError("closure is required: call step(closure), as for torch.optim.LBFGS.")
        flat, box = self._flat(), self._box()
        x = box.project(flat.read())

        def write(point: Tensor) -> None:
            flat.write(point)
            torch.clear_autocast_cache()  # It holds casts of the last point's weights.

        if any(group["lr"] != _RATE for group in self.param_groups) and not self._warned:
            self._warned = True
            warn(
                "SearchAccelerate searches for its step size, so lr and schedulers have no effect."
            )

        def loss_at(point: Tensor) -> Any:
            write(point)
            with torch.enable_grad():
                return closure()

        def objective(trials: Tensor) -> Array:
            return np.array([[_ranked(loss_at(point)) for point in trials[0]]])

        try:
            loss = loss_at(x)
            gradient = flat.join([p.grad for p in flat.parameters]).nan_to_num(0, 0, 0)
            iterates, state = self._iterates(), self._state
            value = np.array([_ranked(loss)])
            if (
                iterates is None
                or not torch.equal(iterates.y[0], x)
                or iterates.value[0] != value[0]
            ):
                # The first step, or the user has changed the parameters or the loss.
                iterates, state["scale"] = Iterates.at(x[None], value), box.scale(x)
            generator = torch.Generator().manual_seed(state.get("steps", 0))
            iterates = iterates.advance(
                objective,
                gradient[None],
                box,
                state["scale"],
                lambda *shape: torch.randn(shape, generator=generator, device="cpu").to(x),
            )
            state["moved"], x = float((iterates.y[0] - x).abs().max()), iterates.y[0]
            state.update(steps=state.get("steps", 0) + 1, walk=_stored(iterates))
        finally:
            write(x)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The state, which `torch.load(weights_only=True)` can read back."""
        stored = super().state_dict()
        return {**stored, "state": {}, "search": dict(self._state), "version": _VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly as the optimiser that gave `state_dict` would have."""
        if "version" not in state_dict:
            raise InputError(
                'state_dict lacks "version" and "search". It is another optimiser\'s, or went '
                "through a tool that drops them, such as torch.distributed.checkpoint's "
                "get_state_dict. Store SearchAccelerate.state_dict() whole, as torch.save does."
            )
        if state_dict["version"] != _VERSION:
            raise InputError(
                f"state_dict has format version {state_dict['version']}, and this "
                f"SearchAccelerate reads {_VERSION}. Pass one of its own, or upgrade torchrisk."
            )
        search, model = dict(state_dict["search"]), self._flat().read()
        if "scale" in search:
            if search["scale"].shape != model.shape:
                raise InputError(
                    "state_dict is for other parameters. Load it into a like optimiser."
                )
            search["scale"] = search["scale"].to(model)
        super().load_state_dict(state_dict)
        self._state.update(search)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            group.setdefault("lr", _RATE)

    @property
    def _state(self) -> dict[str, Any]:
        # One search spans all parameters, so like LBFGS it is filed under the first.
        return self.state[self.param_groups[0]["params"][0]]

    def _iterates(self) -> Iterates | None:
        state = self._state
        return _restored(state["walk"], state["scale"].device) if "walk" in state else None

    def _flat(self) -> FlatParameters:
        return FlatParameters("params", [p for group in self.param_groups for p in group["params"]])

    def _box(self) -> Box:
        pairs = [parse_pair("bounds", g["bounds"], g["params"]) for g in self.param_groups]
        flat = self._flat()
        low, high = (torch.cat(s).to(flat.parameters[0].device) for s in zip(*pairs, strict=True))
        if not all(p.requires_grad for p in flat.parameters):
            frozen = (
                flat.join([torch.full_like(p, not p.requires_grad) for p in flat.parameters]) > 0
            )
            low, high = (torch.where(frozen, flat.read(), side) for side in (low, high))
        return Box(low, high)


def _stored(iterates: Iterates) -> dict[str, Any]:
    """Format 1, field by field. Its keys and its "class" are fixed text, and name nothing here."""
    arrays = {name: getattr(iterates, name) for name in _ARRAYS}
    fields = {name: {"array": a.tolist(), "dtype": a.dtype.name} for name, a in arrays.items()}
    return {"class": "Walk", "fields": {"y": iterates.y, "v": iterates.v, **fields}}


def _restored(stored: dict[str, Any], device: torch.device) -> Iterates:
    fields = stored["fields"]
    arrays = {name: np.array(fields[name]["array"], fields[name]["dtype"]) for name in _ARRAYS}
    return Iterates(y=fields["y"].to(device), v=fields["v"].to(device), **arrays)


def _ranked(loss: Any) -> float:
    value = float(loss.detach() if isinstance(loss, Tensor) else loss)
    return value if math.isfinite(value) else math.inf
