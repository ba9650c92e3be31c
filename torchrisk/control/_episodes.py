"""A controller in a Gymnasium environment, as a cost module."""

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from .._engines.episodes.episodic import Episodic
from .._errors import InputError, first_line
from .._problem.scenarios import Tree
from ._checks import check_functions, check_outputs
from ._pickling import portable


class Episode(NamedTuple):
    """What happened in one episode of T steps.

    Attributes:
        observations: `(T + 1, n)`, as the controller got them.
        actions: `(T, ...)`, as the environment got them. For a `Dict` space, a dict of those.
        rewards: `(T,)`.
        terminated, truncated: Whether the task itself ended it, and whether it was cut off.
    """

    observations: Tensor
    actions: Any
    rewards: Tensor
    terminated: bool
    truncated: bool


class Episodes(Episodic):
    """Minus the return of one episode in each scenario. Only the controller is trained.

    Scenarios are integer seeds `(N,)`, or a dict with those as its "seed" and any other parts.
    Many episodes run in step, with one call of the controller for all.

    Args:
        controller: Maps raw observations `(N, n)` to outputs `(N, m)`, both laid out as by
            Gymnasium's `flatten`. For a `Box` the outputs are the actions, clipped to the space.
            For a `Discrete` the largest wins. With `initial_memory`, it maps
            `(observation, memory)` to `(outputs, memory)`.
        env: A Gymnasium id, or a class or a function that makes one environment.
        vary: `vary(env, p)` is called before each reset, with one scenario.
        outputs: Functions `(observation, action, reward, info)` to a number or an array, by name,
            which are called after each step. `info` also says whether it was "terminated" or
            "truncated". The module then returns a dict with the "cost" and each one's highest
            value, or its `Rate` or `Total`.
        initial_memory: A function from scenarios to the controller's first memory: a tensor
            `(N, ...)`, or a tuple or dict of them.

    Attributes:
        steps: The environment steps so far, those of workers included.
    """

    _torchrisk_usage = (
        "vary gets one scenario, in the sampler's structure. An output gets one step, in NumPy and "
        "with no batch dimension."
    )

    def __init__(
        self,
        controller: nn.Module,
        env: str | Callable[[], Any],
        *,
        vary: Callable[[Any, Any], object] | None = None,
        outputs: Mapping[str, Callable[[Any, Any, Any, Any], Any]] | None = None,
        initial_memory: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        check_functions(controller=controller, vary=vary, initial_memory=initial_memory)
        self.controller, self.steps = controller, 0
        self._task = SimpleNamespace(
            make=_maker(env),
            vary=vary,
            outputs=check_outputs(outputs),
            initial_memory=initial_memory,
        )

    def trajectory(self, p: Tree) -> list[Episode]:
        """The episode of each of N scenarios, given as tensors."""
        with self._own_environments() as environments:
            with self._lockstep(environments, p, {}, self._act) as (run, act):
                steps = run.steps(act, None, lambda: None)
            decode = environments.spaces[1].decode
        ends = steps.lengths.cumsum()[:-1]
        parts = (np.split(part, ends) for part in (steps.observations, steps.outputs, steps.values))
        endings = steps.last, steps.terminated.tolist(), steps.truncated.tolist()
        return [
            Episode(
                torch.from_numpy(np.vstack([seen, last])),
                default_collate(list(decode(outputs))),
                torch.from_numpy(-values[:, 0]),
                *ended,
            )
            for seen, outputs, values, last, *ended in zip(*parts, *endings, strict=True)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_task": portable(self._task)}


def _maker(env: Any) -> Callable[[], Any]:
    try:
        import gymnasium
    except ImportError as error:
        raise ImportError("Episodes needs Gymnasium. Install torchrisk[gym].") from error
    if callable(env):
        return env
    if not isinstance(env, str):
        raise InputError(
            f"env must be a Gymnasium id, or a function that makes one environment, got a "
            f"{type(env).__name__}. Many are needed, so give its class, or "
            "lambda: gymnasium.make(...)."
        )
    try:
        first = gymnasium.make(env, disable_env_checker=True)
    except gymnasium.error.Error as error:
        raise InputError(f"env={env!r} cannot be made: {first_line(error)}") from error
    first.close()
    # By its specification, since a worker may not have registered the id.
    return partial(gymnasium.make, first.spec or env, disable_env_checker=True)
