"""A controller in a Gymnasium environment, as a cost module."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from types import MappingProxyType, SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from .._engines.episodes.agent import checked
from .._engines.episodes.episodic import Episodic
from .._engines.episodes.steps import order_of
from .._errors import InputError, first_line
from .._problem.scenarios import Tree
from .._tensors import Array, host
from ._checks import check_functions, check_outputs
from ._pickling import portable


class _Episode(NamedTuple):
    observations: Tensor
    actions: Any
    rewards: Tensor
    terminated: bool
    truncated: bool


class Episode(_Episode):
    """What happened in one episode of T steps. It unpacks as its first five attributes.

    Attributes:
        observations: `(T + 1, n)`, as the controller got them.
        actions: `(T, ...)`, as the environment got them. For a `Dict` space, a dict of those.
        rewards: `(T,)`.
        terminated, truncated: Whether the task itself ended it, and whether it was cut off.
        outputs: What each one's function gave at each step, `(T,)` or `(T, k)`.
    """

    outputs: Mapping[str, Tensor] = MappingProxyType({})

    def _with(self, outputs: Mapping[str, Tensor]) -> Self:
        self.outputs = outputs
        return self


class Episodes(Episodic):
    """Minus the return of one episode in each scenario. Only the controller is trained.

    Scenarios are integer seeds `(N,)`, or a dict with those as its "seed" and any other parts.
    Many episodes run in step, with one call of the controller for all.

    Args:
        controller: Maps raw observations `(N, n)` to outputs `(N, m)`, both laid out as by
            Gymnasium's `flatten`. For a `Box` the outputs are the actions, clipped to the space.
            For a `Discrete` the largest wins. With `initial_memory`, it maps
            `(observation, memory)` to `(outputs, memory)`. To be measured and not trained, it may
            be a plain function.
        env: A Gymnasium id, or a class or a function that makes one environment. If that is a
            `gymnasium.vector.VectorEnv`, the next three get all its rows at once.
        vary: `vary(env, p)` is called before each reset, with one scenario.
        observe: `observe(observation, info)` gives what the controller sees: numbers, or a tuple or
            dict of them. That `info` also has the episode's "return" so far and its "step".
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
        "vary gets one scenario, in the sampler's structure. An output and observe get one step, "
        "with no batch dimension. For a batched environment, they all get every row at once."
    )

    def __init__(
        self,
        controller: nn.Module | Callable[..., Any],
        env: str | Callable[[], Any],
        *,
        vary: Callable[[Any, Any], object] | None = None,
        observe: Callable[[Any, Any], Any] | None = None,
        outputs: Mapping[str, Callable[[Any, Any, Any, Any], Any]] | None = None,
        initial_memory: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        check_functions(
            controller=controller, vary=vary, observe=observe, initial_memory=initial_memory
        )
        self.controller, self.steps = controller, 0
        self._task = SimpleNamespace(
            make=_maker(env),
            vary=vary,
            observe=observe,
            outputs=check_outputs(outputs),
            initial_memory=initial_memory,
        )

    def trajectory(self, p: Tree) -> list[Episode]:
        """The episode of each of N scenarios, given as tensors."""
        with self._own_environments() as environments:
            agent, actions = self._agent(), environments.actions
            with self._lockstep(environments, agent, p, thorough=True) as run:
                act = checked(agent.wary(), actions)
                steps = run.steps(act, p, agent.first_memory(p), None, lambda: None).to("cpu")
        assert run.last is not None
        values, found = zip(*(tick.values for tick in run.ticks), strict=False), []
        order, ends = order_of(run.ticks), steps.lengths.cumsum().tolist()
        watched = [_stacked(column)[order].squeeze(1) for column in values]
        rewards = torch.from_numpy(np.concatenate([tick.costs for tick in run.ticks])[order]).neg()
        for number, (start, end) in enumerate(pairwise([0, *ends])):
            episode = Episode(
                torch.cat([steps.observations[start:end], run.last[number][None].cpu()]),
                default_collate(list(actions.decode(host(steps.taken[start:end].double())))),
                rewards[start:end],
                bool(steps.terminated[end - 1]),
                bool(steps.truncated[end - 1]),
            )
            own = zip(self._task.outputs, watched, strict=False)
            found.append(episode._with({name: column[start:end] for name, column in own}))
        return found

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k != "_learnt"}
        return state | {k: portable(state[k]) for k in ("_task", "controller") if k in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was stored before there was an `observe` has none."""
        super().__setstate__(state)
        vars(self._task).setdefault("observe", None)


def _stacked(ticks: Sequence[Array]) -> Tensor:
    """An output's values `(R, k)` at each tick. If they vary in size, only the largest."""
    ragged = len({each.shape for each in ticks}) > 1
    return torch.from_numpy(np.vstack([v.max(1, keepdims=True) if ragged else v for v in ticks]))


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
    return partial(
        gymnasium.make,
        gymnasium.registry.get(first.spec.id, env) if first.spec else env,
        disable_env_checker=True,
    )
