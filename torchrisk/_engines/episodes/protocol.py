"""Checks that an environment keeps to Gymnasium's interface, and says what to do if not."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ..._problem.scenarios import Tree
from ..._tensors import Array, host

# An environment that has no limit of its own is taken never to end after this many steps.
_LONGEST = 200_000
_OLD = (
    "env has the interface of the old gym package: {}. Port it to Gymnasium, or wrap it with "
    "shimmy.GymV21CompatibilityV0."
)


def seeds_of(scenarios: Tree) -> Array:
    """Theirs `(N,)`."""
    return host(scenarios["seed"] if isinstance(scenarios, dict) else scenarios).reshape(-1)


def checked_env(env: Any) -> Any:
    """What `env` made, if it is one environment or a batched one."""
    import gymnasium

    if isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
        return env
    if hasattr(env, "close"):
        env.close()
    if hasattr(env, "step") and not hasattr(env, "num_envs"):
        raise InputError(_OLD.format("it is no gymnasium.Env"))
    raise InputError(
        f"env must make a gymnasium.Env or a gymnasium.vector.VectorEnv, and gave a "
        f"{type(env).__name__}. For Stable-Baselines3's VecEnv, give what makes one of its rows."
    )


def reset(env: Any, **options: Any) -> tuple[Any, dict[str, Any]]:
    """Its first observation and info."""
    try:
        first = env.reset(**options)
    except TypeError as error:
        if "unexpected keyword argument 'seed'" not in str(error):
            raise
        raise InputError(_OLD.format("its reset takes no seed")) from error
    if isinstance(first, tuple) and isinstance(first[-1], list) and hasattr(env, "num_envs"):
        raise InputError("env's info is a list, and must be a dict. Leave out any DictInfoToList.")
    if not (isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)):
        raise InputError(
            "env's reset does not return (observation, info), as in the old gym package. Have "
            "it return both. The info may be {}."
        )
    return first


def step(env: Any, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """Gymnasium's five values. Of Safety-Gymnasium's six, the third goes into the info."""
    returned = env.step(action)
    if len(returned) == 6:
        seen, reward, cost, terminated, truncated, info = returned
        return seen, reward, terminated, truncated, {**info, "cost": cost}
    if len(returned) != 5:
        raise InputError(_OLD.format(f"its step returns {len(returned)} values, and not 5"))
    return returned


def several_rewards(reward: Any) -> InputError:
    """The error for one that is a vector."""
    return InputError(
        f"env gave a reward of shape {tuple(np.shape(reward))}, and a step must have one number. "
        "Combine its parts with gymnasium.wrappers.TransformReward, or put some in the info and "
        "limit them as outputs."
    )


def wrong_width(found: int, wanted: int, observes: bool) -> InputError:
    """The error for an observation of another size than the others."""
    if observes:
        return InputError(f"observe gave {wanted} numbers, and then {found}. Keep to one shape.")
    return InputError(
        f"env gave an observation of {found} numbers, and its observation_space has {wanted}. Make "
        "the two agree."
    )


def not_finite(what: str, steps: int, seed: int) -> InputError:
    """The error for a reward or an observation."""
    return InputError(
        f"env gave {what} that is not finite, after {steps} steps of the episode with seed {seed}. "
        "Have it terminate with a finite penalty before it diverges."
    )


def check_length(env: Any, steps: int) -> None:
    """Refuse an episode that has taken so many steps, if nothing says that it will end."""
    if steps < _LONGEST:
        return
    from gymnasium import Wrapper
    from gymnasium.wrappers import TimeLimit

    while isinstance(env, Wrapper) and not isinstance(env, TimeLimit):
        env = env.env
    limits = (getattr(part, "max_episode_steps", None) for part in (env.unwrapped, env.spec))
    if not (isinstance(env, TimeLimit) or any(limit and limit > steps for limit in limits)):
        raise InputError(
            f"env has not ended an episode after {steps:,} steps, and seems never to end. Give it "
            "a length, with gymnasium.wrappers.TimeLimit(env, max_episode_steps)."
        )
