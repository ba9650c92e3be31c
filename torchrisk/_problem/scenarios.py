"""Scenarios in any of the forms that users have, as tensors that count them on dimension 0."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._errors import InputError, check_count
from .._random import GLOBAL_STREAMS, seeded
from .._risk.tails import check_weights
from .._tensors import to_tensor

# A tensor, or tuples and dicts of them.
Tree = Any


def tree_map(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """The same structure with `function` applied to each tensor."""
    if isinstance(tree, dict):
        return {key: tree_map(function, part) for key, part in tree.items()}
    if isinstance(tree, tuple):
        return _same_kind(tree, [tree_map(function, part) for part in tree])
    return function(tree)


def leaves(tree: Tree) -> list[Tensor]:
    """The tensors of a structure, in order."""
    found: list[Tensor] = []
    tree_map(found.append, tree)
    return found


def named_leaves(tree: Tree, path: str = "") -> dict[str, Tensor]:
    """The tensors of a structure by their paths, such as `['wind'][0]`, in order."""
    if isinstance(tree, Tensor):
        return {path: tree}
    parts = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {
        name: leaf
        for key, part in parts
        for name, leaf in named_leaves(part, _path(path, key)).items()
    }


def column_labels(scenarios: Any, path: str = "") -> dict[str, list[str]]:
    """The names of the columns of any DataFrames in scenarios as given, by their paths."""
    if hasattr(scenarios, "columns") and hasattr(scenarios, "to_numpy"):
        return {path: [str(label) for label in scenarios.columns]}
    if not isinstance(scenarios, Mapping | tuple):
        return {}
    parts = scenarios.items() if isinstance(scenarios, Mapping) else enumerate(scenarios)
    found = (column_labels(part, _path(path, key)) for key, part in parts)
    return {name: labels for each in found for name, labels in each.items()}


def count(tree: Tree) -> int:
    """The number of scenarios."""
    return (tree if isinstance(tree, Tensor) else leaves(tree)[0]).shape[0]


def take(tree: Tree, index: Tensor | slice) -> Tree:
    """The scenarios at `index`."""
    return tree_map(lambda part: part[index], tree)


def joined(trees: list[Tree]) -> Tree:
    """The scenarios of several sets of one structure, one set after another."""
    columns = zip(*map(leaves, trees), strict=True)
    return tree_map(lambda _: torch.cat(next(columns)), trees[0])


def repeated(tree: Tree, times: int) -> Tree:
    """All the scenarios, `times` over."""
    return tree_map(lambda part: part.expand(times, *part.shape).flatten(0, 1), tree)


def is_sampler(scenarios: Any) -> bool:
    """Whether scenarios have to be drawn."""
    return isinstance(scenarios, Distribution) or callable(scenarios)


def all_tensors(scenarios: Any) -> bool:
    """Whether scenarios were given as tensors, whose dtype the user then chose."""
    return all(isinstance(part, Tensor) for part in leaves(scenarios))


def load(name: str, scenarios: Any, model: Tensor | None, n_scenarios: int, seed: int) -> Tree:
    """A checked, private copy of the scenarios, with the device and dtype of any `model`."""
    check_count("n_scenarios", n_scenarios)
    if is_sampler(scenarios):
        with seeded(GLOBAL_STREAMS, seed, None if model is None else model.device):
            is_distribution = isinstance(scenarios, Distribution)
            scenarios = (
                scenarios.sample((n_scenarios,)) if is_distribution else scenarios(n_scenarios)
            )
    lengths: dict[str, int] = {}
    tree = _convert(name, scenarios, model, lengths)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{part} has {length}" for part, length in lengths.items())
        raise InputError(
            f"The parts of {name} differ in length: {listed}. Give each part one row per scenario."
        )
    if not any(lengths.values()):
        raise InputError(f"{name} is empty. Give at least one scenario.")
    return tree


def check_alike(name: str, tree: Tree, like: Tree) -> Tree:
    """Return `tree`, if its scenarios have the structure and shape of those in `like`."""
    found, wanted = (tree_map(lambda part: list(part.shape[1:]), t) for t in (tree, like))
    if found != wanted:
        raise InputError(
            f"Each scenario in {name} has shape {found}. Give it the shape of those in "
            f"scenarios: {wanted}."
        )
    return tree


def load_one(name: str, scenario: Any, like: Tree) -> Tree:
    """One scenario as a set of one, with the structure, shapes and dtypes of `like`."""
    try:
        if isinstance(like, dict):
            return {key: load_one(name, scenario[key], part) for key, part in like.items()}
        if isinstance(like, tuple):
            parts = [load_one(name, *pair) for pair in zip(scenario, like, strict=True)]
            return _same_kind(like, parts)
        tensor = to_tensor(name, scenario).detach().to(like).reshape(1, *like.shape[1:])
        if not tensor.isnan().any():
            return tensor
    except (LookupError, TypeError, ValueError, RuntimeError):
        pass
    shapes = tree_map(lambda part: tuple(part.shape[1:]), like)
    raise InputError(f"{name} must be one scenario without NaN, shaped like the others: {shapes}.")


def load_weights(weights: Any, n: int, device: torch.device) -> Tensor | None:
    """A checked, private `(n,)` copy of the weights."""
    if weights is None:
        return None
    tensor = to_tensor("weights", weights)
    tensor = check_weights(tensor.squeeze(1) if tensor.ndim == 2 else tensor, n)
    if tensor.ndim != 1:
        raise InputError(f"weights has shape {tuple(tensor.shape)}. Give it shape ({n},).")
    return tensor.detach().to(device, copy=True)


def _path(path: str, key: Any) -> str:
    return f"{path}[{str(key) if isinstance(key, str) else key!r}]"


def _same_kind(model: Any, parts: list[Any]) -> tuple[Any, ...]:
    return type(model)(*parts) if hasattr(model, "_fields") else tuple(parts)


def _convert(name: str, value: Any, model: Tensor | None, lengths: dict[str, int]) -> Tree:
    if isinstance(value, Mapping):
        return {k: _convert(f"{name}[{k!r}]", v, model, lengths) for k, v in value.items()}
    if isinstance(value, tuple):
        parts = [_convert(f"{name}[{i}]", v, model, lengths) for i, v in enumerate(value)]
        return _same_kind(value, parts)
    if isinstance(value, list) and any(getattr(v, "ndim", 0) > 0 for v in value[:1]):
        raise InputError(
            f"{name} is a list of arrays, which could be parts or rows. Pass a tuple for parts, "
            "or stack the rows into one array."
        )
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        tensor = _from_frame(name, value)
    else:
        tensor = to_tensor(name, value).detach()
    if tensor.ndim == 0:
        raise InputError(f"{name} is a single number. Give it one row per scenario.")
    model = tensor if model is None else model
    dtype = model.dtype if tensor.is_floating_point() else tensor.dtype
    tensor = tensor.to(model.device, dtype, copy=True, memory_format=torch.contiguous_format)
    # The sum is a cheap screen; infinities of both signs can also set it off.
    if tensor.is_floating_point() and tensor.sum().isnan() and tensor.isnan().any():
        row = int(tensor.isnan().nonzero()[0, 0])
        raise InputError(f"{name} has NaN in row {row}. Drop or fill the rows with missing values.")
    lengths[name] = len(tensor)
    return tensor


def _from_frame(name: str, frame: Any) -> Tensor:
    """A DataFrame as `(N, columns)`. It stays integer only if every column is."""
    labels = list(frame.columns)
    if not labels:
        raise InputError(f"{name} is empty. Give at least one column.")
    columns = []
    for i, label in enumerate(labels):
        column = frame.iloc[:, i] if hasattr(frame, "iloc") else frame[label]
        if hasattr(column, "isna") and column.isna().any():
            row = int(column.isna().to_numpy().argmax())
            raise InputError(
                f"{name} has NaN in row {row}, column {label!r}. Drop or fill the rows with "
                "missing values."
            )
        try:
            columns.append(to_tensor(name, column.to_numpy()))
        except InputError:
            raise InputError(
                f"Column {label!r} of {name} is not numeric. Drop it, or encode it as numbers."
            ) from None
    if any(column.is_floating_point() for column in columns):
        columns = [column.double() for column in columns]
    return torch.stack(columns, 1)
