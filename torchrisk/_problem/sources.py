"""Scenarios that have to be drawn or read: distributions, functions, datasets and data loaders."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .._errors import InputError, warn
from .._random import GLOBAL_STREAMS, seeded
from .._tensors import to_tensor

_BATCH = 1024


def is_sampler(scenarios: Any) -> bool:
    """Whether any number of scenarios can be drawn from it."""
    return isinstance(scenarios, Distribution) or _is_scipy(scenarios) or callable(scenarios)


def is_dataset(scenarios: Any) -> bool:
    """Whether it is one of PyTorch's, or a loader of one."""
    return isinstance(scenarios, Dataset | DataLoader)


def check_order(scenarios: Any) -> None:
    """Weights go by position, so a loader has to give its rows in its dataset's order."""
    if not isinstance(scenarios, DataLoader) or isinstance(scenarios.dataset, IterableDataset):
        return
    order = scenarios.sampler if scenarios.batch_sampler is None else scenarios.batch_sampler
    with seeded(GLOBAL_STREAMS, 0):
        rows = np.concatenate([np.empty(0, int), *map(np.ravel, order)])
    rising = rows.dtype.kind not in "iu" or bool((np.diff(rows) > 0).all())
    if rising and getattr(scenarios, "in_order", True):
        return
    # Whoever lists the rows knows their order, and may have put the weights in it.
    if isinstance(getattr(order, "sampler", order), list | tuple | range | np.ndarray | Tensor):
        warn(
            "weights are matched to the rows in the order of the loader's sampler, which is not "
            "its dataset's. If they are in the dataset's order, pass the dataset."
        )
    else:
        raise InputError("weights cannot be matched to a shuffled loader's rows. Pass its dataset.")


def devices_of(source: Any, model: Tensor | None) -> list[torch.device]:
    """Those that it may draw on: its own tensors', the cost's, and any accelerator in use."""
    devices = [torch.get_default_device(), *([] if model is None else [model.device])]
    if torch.cuda.is_initialized():
        devices.append(torch.device("cuda", torch.cuda.current_device()))
    return devices + _held_devices(source)


def _held_devices(value: Any) -> list[torch.device]:
    if isinstance(value, Tensor):
        return [value.device]
    parts = vars(value).values() if isinstance(value, Distribution) else ()
    return [device for part in parts for device in _held_devices(part)]


def fetched(name: str, source: Any, n: int) -> Any:
    """`n` draws, or all of a dataset that has a length. The global generators have been seeded."""
    if isinstance(source, Distribution):
        return source.sample((n,))
    if _is_scipy(source):
        return _from_scipy(source, n, np.random.default_rng(np.random.randint(2**31)))
    if not is_dataset(source):
        return source(n)
    loader = source if isinstance(source, DataLoader) else DataLoader(source, _BATCH)
    # One without a length may never end.
    most = None if hasattr(loader.dataset, "__len__") else -(-n // (loader.batch_size or 1))
    batches = list(itertools.islice(loader, most))
    if not batches:
        raise InputError(f"{name} is empty. Give at least one scenario.")
    return _joined(name, batches, slice(None if most is None else n))


def _is_scipy(source: Any) -> bool:
    newer = hasattr(source, "sample") and hasattr(source, "icdf")
    drawn = hasattr(source, "rvs") or newer or _is_kernel_density(source)
    return drawn and not isinstance(source, Distribution)


def _is_kernel_density(source: Any) -> bool:
    """Calling one gives its density, and no draws."""
    return hasattr(source, "resample") and hasattr(source, "pdf")


def _from_scipy(source: Any, n: int, rng: np.random.Generator) -> Any:
    if _is_kernel_density(source):
        columns = source.resample(n, seed=rng)
        return columns[0] if len(columns) == 1 else columns.T
    if not hasattr(source, "rvs"):
        return source.sample(n, rng=rng)
    # With arrays for parameters, some want those arrays' shape in `size`, and others add it.
    if hasattr(source, "dist") and (shape := np.shape(source.rvs(random_state=0))):
        return source.rvs(size=(n, *shape), random_state=rng)
    # A multivariate one drops the first dimension of a single draw.
    return source.rvs(size=max(n, 2), random_state=rng)[:n]


def _joined(name: str, batches: list[Any], rows: slice) -> Any:
    first = batches[0]
    if isinstance(first, Tensor | np.ndarray) and first.ndim:
        if len({batch.shape[1:] for batch in batches}) > 1:
            raise InputError(f"The batches of {name} differ in shape. Pad them to one.")
        return torch.cat([to_tensor(name, batch) for batch in batches])[rows]
    if isinstance(first, Mapping):
        return {key: _joined(name, [batch[key] for batch in batches], rows) for key in first}
    if not isinstance(first, list | tuple):
        raise InputError(
            f"{name} must give batches of numbers, and has {type(first).__name__} in one. Leave "
            "that part out, or encode it as numbers."
        )
    parts = [_joined(name, list(column), rows) for column in zip(*batches, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
