"""A policy of Stable-Baselines3 as a controller."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._engines.episodes.episodic import Fitted
from .._engines.episodes.spaces import Actions
from .._errors import InputError, first_line
from .._tensors import host, like

# It is checked against the model on so many random observations.
_CHECKED = 16
# What only training needs, of which nothing is copied.
_UNUSED = (
    "critic",
    "critic_target",
    "actor_target",
    "q_net_target",
    "value_net",
    "vf_features_extractor",
    "log_std",
)


def from_sb3(model: Any, normalize: Any = None) -> nn.Module:
    """A module that acts as `model.predict(observation, deterministic=True)` does.

    It takes flat observations `(N, n)`, and gives outputs `(N, m)` as `Episodes` reads them. Its
    `policy` is a copy of the networks that act, under their own names. To put trained weights back:
    `model.policy.load_state_dict(controller.policy.state_dict(), strict=False)`.

    Args:
        model: A PPO, A2C, SAC, TD3, DDPG or DQN.
        normalize: The `VecNormalize` that it was trained in. By default, the one that it still has.
    """
    if not (hasattr(model, "predict") and isinstance(getattr(model, "policy", None), nn.Module)):
        raise InputError(
            f"model must be an algorithm of Stable-Baselines3, such as a PPO, got a "
            f"{type(model).__name__}."
        )
    normalize = model.get_vec_normalize_env() if normalize is None else normalize
    if normalize is not None and not hasattr(normalize, "normalize_obs"):
        raise InputError(f"normalize must be a VecNormalize, got a {type(normalize).__name__}.")
    try:
        controller = Imported(model, normalize)
        same = _agrees(controller, model, normalize)
    except (AttributeError, TypeError, RuntimeError, ValueError) as error:
        raise InputError(_unknown(model, first_line(error))) from error
    if not same:
        raise InputError(_unknown(model, "its actions came out otherwise than model.predict's"))
    return controller


class Imported(Fitted):
    """Undoes the flattening, normalises, and calls the policy's own networks."""

    def __init__(self, model: Any, normalize: Any) -> None:
        from gymnasium import spaces

        super().__init__()
        self.policy, self._dict = (
            _acting(model.policy),
            isinstance(model.observation_space, spaces.Dict),
        )
        own = dict(model.observation_space.spaces) if self._dict else {"": model.observation_space}
        self.parts = nn.ModuleList(_Part(key, space, normalize) for key, space in own.items())
        space, self._squashed = model.action_space, model.policy.squash_output
        self._binary, boxed = isinstance(space, spaces.MultiBinary), isinstance(space, spaces.Box)
        for name in "low", "high":
            bound = torch.tensor(getattr(space, name)).flatten().float() if boxed else None
            self.register_buffer(name, bound, persistent=False)
        self.to(model.device).eval()
        # An image is channels last unless an environment shows otherwise, as most are.
        inner = model.get_env()
        while hasattr(inner, "venv") and type(inner).__name__ != "VecTransposeImage":
            inner = inner.venv
        if inner is not None:
            self.fit(getattr(inner, "venv", inner).observation_space)

    def fit(self, space: Any) -> None:
        for part in self.parts:
            part.fit(space.get(part.key) if self._dict and hasattr(space, "get") else space)  # type: ignore[operator]

    def forward(self, seen: Tensor) -> Tensor:
        """Outputs `(N, m)` for observations `(N, n)`."""
        pieces = seen.flatten(1).split([part.width for part in self.parts], 1)
        given = {str(part.key): part(piece) for part, piece in zip(self.parts, pieces, strict=True)}
        outputs = self._outputs(given if self._dict else given[""]).flatten(1)
        low, high = self._buffers["low"], self._buffers["high"]
        if low is None or high is None:
            return outputs.sigmoid() if self._binary else outputs
        return (
            low + (outputs + 1) / 2 * (high - low) if self._squashed else outputs.clamp(low, high)
        )

    def _outputs(self, seen: Any) -> Tensor:
        policy: Any = self.policy
        if hasattr(policy, "q_net"):
            return policy.q_net(seen)
        if hasattr(policy, "actor") and hasattr(policy.actor, "latent_pi"):
            features = policy.actor.extract_features(seen, policy.actor.features_extractor)
            return policy.actor.mu(policy.actor.latent_pi(features)).tanh()
        if hasattr(policy, "actor"):
            return policy.actor(seen)
        from stable_baselines3.common.policies import BaseModel

        features = BaseModel.extract_features(policy, seen, policy.pi_features_extractor)
        outputs = policy.action_net(policy.mlp_extractor.forward_actor(features))
        return outputs.tanh() if self._squashed else outputs


class _Part(nn.Module):
    """One entry of an observation, from its flat numbers `(N, width)` to the model's own form."""

    def __init__(self, key: str, space: Any, normalize: Any) -> None:
        from gymnasium import spaces
        from stable_baselines3.common.preprocessing import is_image_space

        super().__init__()
        self.key, self.space, self.width = key, space, spaces.flatdim(space)
        self.transposed = is_image_space(space) and space.shape[0] == min(space.shape)
        self._sizes = np.ravel(getattr(space, "nvec", [])).tolist()
        self._sizes += [self.width] * isinstance(space, spaces.Discrete)
        moments = normalize.obs_rms if normalize is not None and normalize.norm_obs else None
        moments = moments.get(key) if isinstance(moments, dict) else moments
        self._most = float(normalize.clip_obs) if moments else 0.0
        scaling = np.array(
            [moments.mean, np.sqrt(moments.var + normalize.epsilon)] if moments else []
        )
        self.register_buffer("scaling", torch.tensor(scaling).float() if moments else None)

    def fit(self, space: Any) -> None:
        """Take the environment's own space, whose images may have their channels first or last."""
        shape = getattr(space, "shape", None) or ()
        self.transposed = len(shape) == 3 == len(self.space.shape) and shape != self.space.shape

    def forward(self, flat: Tensor) -> Tensor:
        if self._sizes:
            picks = torch.stack([part.argmax(1) for part in flat.split(self._sizes, 1)], 1)
            return picks.reshape(len(flat), *self.space.shape)
        shape = self.space.shape
        found = flat.reshape(-1, *shape[1:], shape[0]) if self.transposed else flat
        found = found.movedim(-1, 1) if self.transposed else found.reshape(-1, *shape)
        if (scaling := self._buffers["scaling"]) is None:
            return found
        mean, scale = scaling if scaling.shape[1:] == shape else scaling.movedim(-1, 1)
        return ((found - mean) / scale).clamp(-self._most, self._most)


def _acting(policy: nn.Module) -> nn.Module:
    """A copy without what only its training needs, which would be taken for variables here."""
    parts: list[Any] = [policy, *policy.children()]
    dropped = [getattr(part, name, None) for part in parts for name in ("optimizer", "action_dist")]
    twin = copy.deepcopy(policy, {id(each): None for each in dropped if each is not None})
    for part in [twin, *twin.children()]:
        for name in _UNUSED:
            if hasattr(part, name):
                setattr(part, name, None)
    if hasattr(twin, "pi_features_extractor"):
        vars(twin)["_modules"]["features_extractor"] = twin.pi_features_extractor
    return twin


def _agrees(controller: Imported, model: Any, normalize: Any) -> bool:
    """Whether the two take the same actions, on observations that are usual for the model."""
    rng, flat, given = np.random.default_rng(0), list[Any](), {}
    parts: list[Any] = list(controller.parts)
    for part in parts:
        space = copy.deepcopy(part.space)
        space.seed(0)
        rows = np.array([space.sample() for _ in range(_CHECKED)])
        if rows.dtype.kind == "f":
            mean, scale = (0, 1) if part.scaling is None else host(part.scaling).reshape(2, -1)
            rows = (mean + scale * rng.normal(size=(_CHECKED, part.width))).reshape(rows.shape)
        given[part.key] = np.moveaxis(rows, 1, -1) if part.transposed else rows
        sizes = zip(rows.reshape(_CHECKED, -1).T, part._sizes, strict=False)
        flat += [np.eye(n)[column] for column, n in sizes] or [given[part.key]]
    seen = given.get("", given)
    wanted = model.predict(
        seen if normalize is None else normalize.normalize_obs(seen), None, None, True
    )[0]
    rows = np.hstack([each.reshape(_CHECKED, -1) for each in flat])
    with torch.no_grad():
        outputs = host(controller(like(rows, next(controller.parameters()))))
    actions = Actions(model.action_space)
    slack = 1e-3 * actions.ranges[1].max() if not actions.choices else 0
    return bool(np.allclose(actions.batch(outputs), wanted, rtol=1e-3, atol=slack))


def _unknown(model: Any, cause: str) -> str:
    return (
        f"from_sb3 cannot follow this {type(model).__name__}'s {type(model.policy).__name__}: "
        f"{cause}. Write a module that calls its networks, and give that to Episodes."
    )
