"""Makes, resets and closes the environments of a cost."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._problem.scenarios import Tree, count, tree_map
from ..._tensors import Array
from ..state import ABSENT, assign
from .spaces import Actions, Observations

# An environment that has no TimeLimit is taken never to end after this many steps.
_LONGEST = 20_000
# Whether episodes repeat is tried on this many scenarios, for this many steps.
_TRIED_SCENARIOS, _TRIED_STEPS = 4, 8
# One that takes longer than this to make is used again even where a new one would be safer.
_DEAR_SECONDS = 0.05
_OLD = (
    "env has the interface of the old gym package: {}. Port it to Gymnasium, or wrap it with "
    "shimmy.GymV21CompatibilityV0."
)
_ON_THE_WRAPPER = (
    "vary sets env.{0} on a wrapper, where the environment does not see it. Set env.unwrapped.{0}."
)
_OVERWRITTEN = "vary sets {0}, and env's reset then overwrites it. Have reset leave {0} alone."


class Environments:
    """Lends one to each episode. When done with them, call `close()`.

    Attributes:
        reuses: Whether one that has ended an episode is lent again, or else closed.
        steps: Those that they have taken.
        ignored: A sentence on a value that `vary` has set in vain, or nothing.
    """

    def __init__(self, make: Callable[[], Any], vary: Callable[[Any, Any], object] | None) -> None:
        self._make, self._vary, self.reuses, self.steps = make, vary, False, 0
        self.ignored = ""
        self._open: list[Any] = []
        self._idle: list[Any] = []
        self._making, self._anew = math.inf, False
        self._example: Array | None = None
        # By an environment's id, the numbers that `vary` has replaced in it.
        self._replaced: dict[int, dict[str, Any]] = {}

    @cached_property
    def spaces(self) -> tuple[Observations, Actions]:
        """Those of the first that is made."""
        self._idle.append(env := self._borrow())
        return Observations(env.observation_space), Actions(env.action_space)

    def begin(self, scenarios: Tree, i: int) -> tuple[Any, Any]:
        """An environment that has been reset for that scenario, and its first observation."""
        env = self._borrow()
        varied = {} if self._vary is None else self._varied(env, self._vary, scenarios, i)
        try:
            first = env.reset(seed=seed_of(scenarios, i))
        except TypeError as error:
            if "unexpected keyword argument 'seed'" not in str(error):
                raise
            raise InputError(_OLD.format("its reset takes no seed")) from error
        if not (isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)):
            raise InputError(
                "env's reset does not return (observation, info), as in the old gym package. Have "
                "it return both. The info may be {}."
            )
        for name, value in varied.items():
            now, before = vars(env.unwrapped).get(name), self._replaced[id(env)][name]
            if not isinstance(now, numbers.Number) or now == value:
                continue
            # A reset that only scales or perturbs it does use it.
            if before is ABSENT or (isinstance(before, numbers.Number) and now == before):
                self.ignored = _OVERWRITTEN.format(name)
        return env, first[0]

    def end(self, env: Any, steps: int) -> None:
        """Take one back after so many steps."""
        self.steps += steps
        if self.reuses and not self._anew:
            self._idle.append(env)
        else:
            self._replaced.pop(id(env), None)
            self._open = [other for other in self._open if other is not env]
            env.close()

    def example(self, scenarios: Tree) -> Array:
        """A real observation `(n,)`. A controller need not take others."""
        if self._example is None:
            env, seen = self.begin(scenarios, 0)
            self._example = np.array(self.spaces[0].flatten(seen))
            self.end(env, 0)
        return self._example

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
            self.close()
        self.reuses = reuses

    def repeat(self, scenarios: Tree) -> bool:
        """Whether new ones give the same episodes. If used ones do too, those are lent again."""
        rows = range(min(count(scenarios), _TRIED_SCENARIOS))

        def alike(order: list[int]) -> bool:
            return all(np.array_equal(self._opening(scenarios, i), new[i], True) for i in order)

        self.reuse(False)
        new = [self._opening(scenarios, i) for i in rows]
        repeats = alike([0])
        self.reuse(True)
        self.reuse(not repeats or alike([*rows, *reversed(rows)]))
        return repeats

    def close(self) -> None:
        """Close them all, even if one fails to."""
        with ExitStack() as stack:
            for env in self._open:
                stack.callback(env.close)
            self._open, self._idle, self._replaced = [], [], {}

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
                self.ignored = _ON_THE_WRAPPER.format(name)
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
        env = _checked(self._make())
        self._making = min(self._making, time.perf_counter() - before)
        if any(env.unwrapped is other.unwrapped for other in self._open):
            raise InputError("env gives the same environment each time. Have it make a new one.")
        self._open.append(env)
        return env

    def _opening(self, scenarios: Tree, i: int) -> Array:
        """The first observations and rewards of an episode, under fixed actions."""
        (observations, actions), (env, seen) = self.spaces, self.begin(scenarios, i)
        middle, half = actions.ranges
        outputs = middle + half * np.random.default_rng(0).uniform(-1, 1, (_TRIED_STEPS, len(half)))
        found = [observations.flatten(seen).astype(np.float64)]
        for action in actions.decode(outputs):
            seen, reward, terminated, truncated, _ = checked_step(env.step(action))
            found.append(np.append(observations.flatten(seen), reward))
            if terminated or truncated:
                break
        self.end(env, len(found) - 1)
        return np.concatenate(found)


def seed_of(scenarios: Tree, i: int) -> int:
    """That of scenario `i`."""
    return int((scenarios["seed"] if isinstance(scenarios, dict) else scenarios)[i])


def checked_step(returned: Any) -> tuple[Any, Any, Any, Any, Any]:
    """What `step` returned, if it is Gymnasium's five values."""
    if len(returned) != 5:
        raise InputError(_OLD.format(f"its step returns {len(returned)} values, and not 5"))
    return returned


def check_length(env: Any, steps: int) -> None:
    """Refuse an episode that has taken so many steps, if nothing says that it will end."""
    from gymnasium import Wrapper
    from gymnasium.wrappers import TimeLimit

    if steps < _LONGEST:
        return
    while isinstance(env, Wrapper) and not isinstance(env, TimeLimit):
        env = env.env
    if not isinstance(env, TimeLimit):
        raise InputError(
            f"env has not ended an episode after {steps:,} steps, and seems never to end. Give it "
            "a length, with gymnasium.wrappers.TimeLimit(env, max_episode_steps)."
        )


def _checked(env: Any) -> Any:
    import gymnasium

    if isinstance(env, gymnasium.Env):
        return env
    if hasattr(env, "close"):
        env.close()
    if hasattr(env, "step") and not hasattr(env, "num_envs"):
        raise InputError(_OLD.format("it is no gymnasium.Env"))
    raise InputError(
        f"env must make one gymnasium.Env, and gave a {type(env).__name__}. Episodes runs many of "
        "them in step itself."
    )
