"""Makes, resets and closes the environments of a cost."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from ..._errors import InputError
from ..._problem.scenarios import Tree, tree_map
from ..state import ABSENT, assign
from . import protocol
from .rows import System
from .spaces import Actions, Observations

# One that takes longer than this to make is used again even where a new one would be safer.
_DEAR_SECONDS = 0.05
ON_THE_WRAPPER = (
    "vary sets env.{0} on a wrapper, where the environment does not see it. Set env.unwrapped.{0}."
)
_OVERWRITTEN = "vary sets {0}, and env's reset then overwrites it. Have reset leave {0} alone."


class Environments(System):
    """Holds one that is batched, or else lends one to each episode.

    Attributes:
        reuses: Whether one that has ended an episode is lent again, or else closed.
        ignored: A sentence on a value that `vary` has set in vain, or nothing.
    """

    def __init__(
        self,
        make: Callable[[], Any],
        vary: Callable[[Any, Any], object] | None,
        observe: Callable[[Any, Any], Any] | None,
    ) -> None:
        self._make, self.vary, self.observe = make, vary, observe
        self.reuses, self.ignored = False, ""
        self._open: list[Any] = []
        self._idle: list[Any] = []
        self._making, self._anew = math.inf, False
        # By an environment's id, the numbers that `vary` has replaced in it.
        self._replaced: dict[int, dict[str, Any]] = {}

    @cached_property
    def _first(self) -> Any:
        self._idle.append(env := self._borrow())
        return env

    @cached_property
    def together(self) -> int:
        from gymnasium.vector import VectorEnv

        return int(self._first.num_envs) if isinstance(self._first, VectorEnv) else 0

    @cached_property
    def actions(self) -> Actions:
        return Actions(self._space("action_space"))

    @cached_property
    def observations(self) -> Observations:
        """How they are flattened, unless there is an `observe`."""
        return Observations(self.observation_space)

    @property
    def observation_space(self) -> Any:
        """That of one episode."""
        return self._space("observation_space")

    def begin(self, scenarios: Tree, i: int, seed: int) -> tuple[Any, Any, dict[str, Any]]:
        """An environment that has been reset for that scenario, its observation and its info."""
        env = self._borrow()
        varied = {} if self.vary is None else self._varied(env, self.vary, scenarios, i)
        first = protocol.reset(env, seed=seed)
        for name, value in varied.items():
            now, before = vars(env.unwrapped).get(name), self._replaced[id(env)][name]
            if not isinstance(now, numbers.Number) or now == value:
                continue
            # A reset that only scales or perturbs it does use it.
            if before is ABSENT or (isinstance(before, numbers.Number) and now == before):
                self.ignored = _OVERWRITTEN.format(name)
        return env, *first

    def end(self, env: Any, *, finished: bool) -> None:
        """Take one back. If its episode has not `finished`, it may refuse another reset."""
        if self.reuses and finished and not self._anew:
            self._idle.append(env)
        else:
            self._close([env])

    @contextmanager
    def anew(self) -> Iterator[None]:
        """In the block each episode gets a new one, since a trace can be too rare to be seen."""
        self._anew = self._making < _DEAR_SECONDS or self._making == math.inf
        try:
            yield
        finally:
            self._anew = False

    def reuse(self, reuses: bool) -> None:
        """Say whether they are lent again from now on."""
        if self.reuses and not reuses:
            self._close(self._idle)
        self.reuses = reuses

    def close(self) -> None:
        self._close(self._open)

    def _close(self, envs: list[Any]) -> None:
        """Each of those that is open, even if one fails to close."""
        gone = set(map(id, envs))
        with ExitStack() as stack:
            for env in self._open:
                if id(env) in gone:
                    stack.callback(env.close)
                    self._replaced.pop(id(env), None)
            self._open = [env for env in self._open if id(env) not in gone]
            self._idle = [env for env in self._idle if id(env) not in gone]

    def _space(self, name: str) -> Any:
        return getattr(self._first, "single_" * bool(self.together) + name)

    def _varied(
        self, env: Any, vary: Callable[[Any, Any], object], scenarios: Tree, i: int
    ) -> dict[str, Any]:
        """Undo the last `vary` and call it anew. Gives the numbers that it has set."""
        held = vars(env.unwrapped)
        for name, value in self._replaced.pop(id(env), {}).items():
            assign(held, name, value)
        before, outside = dict(held), set(vars(env))
        vary(env, tree_map(lambda part: part[i].clone(), scenarios))
        for name in vars(env).keys() - outside if env is not env.unwrapped else ():
            if name not in vars(type(env)) and hasattr(env.unwrapped, name):
                self.ignored = ON_THE_WRAPPER.format(name)
        varied = {
            name: value
            for name, value in held.items()
            if value is not before.get(name) and isinstance(value, numbers.Number)
        }
        self._replaced[id(env)] = {name: before.get(name, ABSENT) for name in varied}
        return varied

    def _borrow(self) -> Any:
        if self._idle and not (self._anew and self.reuses):
            return self._idle.pop()
        before = time.perf_counter()
        env = protocol.checked_env(self._make())
        self._making = min(self._making, time.perf_counter() - before)
        if any(env.unwrapped is other.unwrapped for other in self._open):
            raise InputError("env gives the same environment each time. Have it make a new one.")
        self._open.append(env)
        return env
