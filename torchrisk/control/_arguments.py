"""Reads the arrays that a controller or an estimator is given, in all the shapes they may have."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_count, warn
from .._tensors import Array, host, to_tensor
from ._checks import vector

# Rounding matters once the spacing of numbers is this many times the noise.
_COARSE = 2


def count_actions(given: int | None, bounds: Any, rate_limit: Any, initial_plan: Any) -> int:
    """nu as given, or as the first argument that has an entry for each action shows it."""
    if given is not None:
        return check_count("n_actions", given)
    sides = list(bounds) if isinstance(bounds, list | tuple) or np.ndim(bounds) else []
    *shapes, plan = (
        part.shape if isinstance(part, Tensor) else np.shape(part)
        for part in (*sides, rate_limit, initial_plan)
    )
    # A plan of one dimension may be the steps of a single action.
    shapes += [plan] * (len(plan) == 2)
    return next((shape[-1] for shape in shapes if shape and shape[-1] > 1), 1)


def whole_plan(given: Any, horizon: int, nu: int) -> Tensor:
    """`initial_plan` as `(horizon, nu)`."""
    plan = to_tensor("initial_plan", given).detach().cpu().double()
    plan = plan[:, None] if nu == 1 and plan.ndim == 1 else plan
    if plan.shape not in ((), (1, 1), (nu,), (1, nu), (horizon, nu)) or not plan.isfinite().all():
        raise InputError(
            f"initial_plan must be finite: a number, one action ({nu},), or a plan "
            f"({horizon}, {nu}); got shape {tuple(plan.shape)}."
        )
    return plan.expand(horizon, nu).clone()


def schedule(reference: Any, horizon: int) -> Tensor:
    """`reference` as `(horizon, nr)`, or with one more row for the terminal cost."""
    rows = to_tensor("reference", reference).detach().clone()
    if rows.ndim < 2:
        rows = rows.reshape(1, -1).repeat(horizon, 1)
    if rows.ndim != 2 or len(rows) not in (horizon, horizon + 1) or not rows.isfinite().all():
        raise InputError(
            f"reference must be finite, of shape (nr,), ({horizon}, nr) or "
            f"({horizon + 1}, nr); got shape {tuple(rows.shape)}."
        )
    return rows


def move_weights(move_penalty: Any, nu: int) -> Tensor | None:
    """`move_penalty` as `(1,)` or `(nu,)`."""
    weights = None if move_penalty is None else vector("move_penalty", move_penalty)
    if weights is not None and (len(weights) not in (1, nu) or (weights < 0).any()):
        raise InputError(f"move_penalty must be one non-negative number, or {nu} of them.")
    return weights


def covariance_matrix(name: str, value: Any, size: int | None) -> Array:
    """A float64 matrix `(size, size)` from a variance, a vector of them, or a matrix."""
    given = matrix = to_tensor(name, value).detach().cpu().double().clone()
    size = size or (len(given) if given.ndim else 1)
    if given.numel() == 1 or given.shape == (size,):
        matrix = given.reshape(-1).expand(size).diag()
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has shape {tuple(given.shape)}. Give one variance, {size} of them, or a "
            f"({size}, {size}) matrix."
        )
    usable = matrix.isfinite().all() and torch.allclose(matrix, matrix.T)
    if not usable or torch.linalg.cholesky_ex(matrix).info:
        raise InputError(
            f"{name} must be symmetric and positive definite. For an entry without noise, use a "
            "small variance in place of zero."
        )
    return host(matrix)


def warn_of_rounding(measurement: Tensor, noise: Array) -> None:
    """If the dtype of a measurement `(ny,)` is too coarse for that covariance `(ny, ny)`."""
    spacing = torch.finfo(measurement.dtype).eps * np.abs(host(measurement))
    if (spacing > _COARSE * np.sqrt(noise.diagonal())).any():
        warn(
            f"measurement is rounded by more than its noise in {measurement.dtype}. Give "
            "initial_state as a float64 tensor, or subtract an offset."
        )
