"""The last observation and info of the rows that a batched environment has reset within a step."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._tensors import Array


def final_of(info: dict[str, Any]) -> Any:
    """Those observations, or None."""
    return info.get("final_obs", info.get("final_observation"))


def before_reset(seen: Any, info: dict[str, Any], ended: Array) -> tuple[Any, dict[str, Any]]:
    """The step's own observations and info, where rows `(R,)` have been reset within it."""
    rows, final = np.flatnonzero(ended), final_of(info)
    return _overwritten(seen, final, rows), _overwritten(info, info.get("final_info"), rows)


def _overwritten(now: Any, final: Any, rows: Array) -> Any:
    """A batch with some rows `(k,)` from another, or from an array of one object for each row."""
    if final is None or now is None:
        return now if final is None else final
    if isinstance(final, np.ndarray) and final.dtype == object:
        final = list(final[rows])

    def part(key: Any) -> Any:
        if isinstance(final, list):
            return [each[key] for each in final]
        return final.get(key) if isinstance(final, dict) else final[key]

    if isinstance(now, dict):
        keys = final if isinstance(final, dict) else now.keys() & final[0].keys()
        return now | {key: _overwritten(now.get(key), part(key), rows) for key in keys}
    if isinstance(now, tuple):
        return tuple(_overwritten(each, part(i), rows) for i, each in enumerate(now))
    merged = now.clone() if isinstance(now, Tensor) else np.array(now)
    for i, row in enumerate(rows) if isinstance(final, list) else ():
        merged[row] = final[i]
    if not isinstance(final, list):
        merged[rows] = final[rows]
    return merged
