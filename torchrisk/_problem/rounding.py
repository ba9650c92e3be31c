"""Warns of data that does not survive the cast to the dtype that the cost works in."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._errors import warn

# So many rows are looked at, and fewer of a wide table.
_ROWS, _NUMBERS = 1000, 2**20
# Rounding may take the first share of a column's range, and the second of the gap between two.
_LOST_RANGE, _LOST_GAP = 0.1, 0.02
# Smaller relative differences are float64's own rounding.
_FLOAT64_NOISE = 1e-12
# So many near columns make a path, in which only errors as large as those of times count.
_PATH, _PLAIN_ERROR = 3, 0.01


def warn_of_rounding(name: str, parts: Mapping[str, Tensor], dtype: torch.dtype) -> None:
    """Look at `(N, ...)` parts in float64, by name, that are to become `dtype`."""
    width = sum(part[0].numel() for part in parts.values())
    if not width:
        return
    n = min(_ROWS, max(_NUMBERS // width, 2))
    rows = torch.cat([part[:n].reshape(len(part[:n]), -1).cpu() for part in parts.values()], 1)
    rows = rows.nan_to_num(0, 0, 0)
    error = (rows.to(dtype) - rows).nan_to_num(0, 0, 0)
    lost, size = error.abs().amax(0), rows.abs().amax(0)
    spread = rows.amax(0) - rows.amin(0)
    flattened = (spread > _FLOAT64_NOISE * size) & (lost > _LOST_RANGE * spread)
    # Beyond 2**53 every float64 is whole, which says nothing of what it stands for.
    whole = (rows == rows.round()).all(0) & (lost > 0) & (spread > 0) & (size <= 2**53)
    if flattened.any() or _gap_is_lost(rows, error):
        warn(
            f"{name} has values whose differences are lost in {dtype}, which the cost works in. "
            "Subtract their offset, or work in float64 with cost.double()."
        )
    elif whole.any():
        warn(
            f"{name} has large whole numbers, such as seeds or times, that {dtype} rounds. To "
            "keep them exact, give them as integers in a part of their own: a dict of columns."
        )


def _gap_is_lost(rows: Tensor, error: Tensor) -> bool:
    """Whether two of the `(n, m)` columns are too near for their size, as a start and an end."""
    order = rows.median(0).values.argsort()
    gaps, errors = (table[:, order].diff(dim=1).abs().mean(0) for table in (rows, error))
    size = rows.abs().mean(0)[order][1:]
    lost = (gaps > _FLOAT64_NOISE * size) & (errors > _LOST_GAP * gaps)
    # A path that settles has such neighbours too, at the end of a row of ever nearer ones.
    settles = int(((gaps < size / 10) & (errors < _LOST_GAP * gaps)).sum()) >= _PATH
    return bool((lost & (errors > _PLAIN_ERROR) if settles else lost).any())
