"""Scenarios in any of the forms that users have, as tensors that count them on dimension 0."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, check_count, warn
from .._random import GLOBAL_STREAMS, device_streams, seeded
from .._risk.tails import check_weights
from .._tensors import to_tensor
from .labels import Labels, is_frame, path_to
from .rounding import warn_of_rounding
from .sources import devices_of, fetched, is_dataset, is_sampler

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
        for name, leaf in named_leaves(part, path_to(path, key)).items()
    }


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


def all_tensors(scenarios: Any) -> bool:
    """Whether scenarios were given as tensors, whose dtype the user then chose."""
    return all(isinstance(part, Tensor) for part in leaves(scenarios))


def load(
    name: str,
    scenarios: Any,
    model: Tensor | None,
    n_scenarios: int,
    seed: int,
    like: Labels | None = None,
) -> tuple[Tree, Labels]:
    """A checked, private copy of the scenarios, with the device and dtype of any `model`.

    Args:
        like: Those of other scenarios, whose order of columns these are to have.

    Returns:
        The copy, and the labels that the scenarios had.
    """
    check_count("n_scenarios", n_scenarios)
    if is_sampler(scenarios) or is_dataset(scenarios):
        with seeded([*GLOBAL_STREAMS, *device_streams(*devices_of(scenarios, model))], seed):
            scenarios = fetched(name, scenarios, n_scenarios)
    labels, given = Labels.of(scenarios), dict[str, Tensor]()
    labels = labels if like is None else labels.like(like)
    tree = _convert(name, "", scenarios, model, labels, given)
    lengths = {part: len(tensor) for part, tensor in given.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{part} has {length}" for part, length in lengths.items())
        raise InputError(
            f"The parts of {name} differ in length: {listed}. Give each part one row per scenario."
        )
    if not any(lengths.values()):
        raise InputError(f"{name} is empty. Give at least one scenario.")
    if model is not None and model.dtype != torch.float64:
        wider = {part: tensor for part, tensor in given.items() if tensor.dtype == torch.float64}
        warn_of_rounding(name, wider, model.dtype)
    return tree, labels


def warn_of_infinities(name: str, tree: Tree) -> None:
    """One can be meant, as a capacity without limit. More often it is a division by zero."""
    for path, part in named_leaves(tree).items():
        if part.is_floating_point() and not part.sum().isfinite() and part.isinf().any():
            row = int(part.isinf().nonzero()[0, 0])
            warn(
                f"{name}{path} is infinite in row {row}, or too large for {part.dtype}. Such a row "
                "can decide the answer alone. Drop it, or use a large number if it is meant."
            )
            return


def check_alike(name: str, tree: Tree, like: Tree) -> Tree:
    """`tree` with its keys in the order of `like`, if their structures and shapes are the same."""
    found, wanted = (tree_map(lambda part: list(part.shape[1:]), t) for t in (tree, like))
    if found != wanted:
        raise InputError(
            f"Each scenario in {name} has shape {found}. Give it the shape of those in "
            f"scenarios: {wanted}."
        )
    return in_order_of(tree, like)


def in_order_of(tree: Tree, like: Tree) -> Tree:
    """The parts of `tree` in the structure of `like`, which has the same names."""
    parts = named_leaves(tree)
    ordered = (parts[path] for path in named_leaves(like))
    return tree_map(lambda _: next(ordered), like)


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


def load_weights(weights: Any, n: int) -> Tensor | None:
    """A checked, private `(n,)` copy of the weights, on the host."""
    if weights is None:
        return None
    tensor = to_tensor("weights", weights)
    tensor = check_weights(tensor.squeeze(1) if tensor.ndim == 2 else tensor, n)
    if tensor.ndim != 1:
        raise InputError(f"weights has shape {tuple(tensor.shape)}. Give it shape ({n},).")
    return tensor.detach().to("cpu", copy=True)


def _same_kind(model: Any, parts: list[Any]) -> tuple[Any, ...]:
    return type(model)(*parts) if hasattr(model, "_fields") else tuple(parts)


def _convert(
    root: str, path: str, value: Any, model: Tensor | None, labels: Labels, given: dict[str, Tensor]
) -> Tree:
    """Each tensor also goes into `given` by its name, as it was before the cast."""

    def part(key: Any, item: Any) -> Tree:
        return _convert(root, path_to(path, key), item, model, labels, given)

    if isinstance(value, Mapping):
        return {key: part(key, item) for key, item in labels.with_keys(path, value).items()}
    if isinstance(value, tuple):
        return _same_kind(value, [part(i, item) for i, item in enumerate(value)])
    name = root + path
    value = labels.with_rows(name, value)
    if isinstance(value, list) and any(getattr(v, "ndim", 0) > 0 for v in value[:1]):
        raise InputError(
            f"{name} is a list of arrays, which could be parts or rows. Pass a tuple for parts, "
            "or stack the rows into one array."
        )
    if is_frame(value):
        tensor = _from_frame(name, labels.with_columns(name, path, value))
    else:
        tensor = to_tensor(name, value).detach()
    if tensor.ndim == 0:
        raise InputError(f"{name} is a single number. Give it one row per scenario.")
    given[name], model = tensor, tensor if model is None else model
    dtype = model.dtype if tensor.is_floating_point() else tensor.dtype
    tensor = tensor.to(model.device, dtype, copy=True, memory_format=torch.contiguous_format)
    # The sum is a cheap screen; infinities of both signs can also set it off.
    if tensor.is_floating_point() and tensor.sum().isnan() and tensor.isnan().any():
        row = int(tensor.isnan().nonzero()[0, 0])
        raise InputError(f"{name} has NaN in row {row}. Drop or fill the rows with missing values.")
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
        for label, column in zip(labels, columns, strict=True):
            if column.dtype == torch.int64 and not torch.equal(column.double().long(), column):
                warn(
                    f"Column {label!r} of {name} has whole numbers that are rounded beside the "
                    "other columns' fractions. To keep them exact, give a dict of columns."
                )
        columns = [column.double() for column in columns]
    return torch.stack(columns, 1)
