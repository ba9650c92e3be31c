"""The labels of pandas data. Data that has the same labels in another order is aligned by them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from .._errors import InputError


@dataclass(frozen=True)
class Labels:
    """Those of a set of scenarios, as it was given.

    Attributes:
        rows: The index of its first pandas part, if it has one.
        columns, keys: Those of each DataFrame, and of each dict, by its path.
    """

    rows: Any = None
    columns: dict[str, list[Any]] = field(default_factory=dict)
    keys: dict[str, list[Any]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Those that were stored with a controller may have no `keys`."""
        vars(self).update({"keys": {}} | state)

    @classmethod
    def of(cls, scenarios: Any) -> Self:
        """Those of scenarios in any form."""
        parts = _parts(scenarios)
        rows = next((part.index for part in parts.values() if _is_pandas(part)), None)
        return cls(
            rows,
            {path: list(part.columns) for path, part in parts.items() if is_frame(part)},
            {path: list(part) for path, part in parts.items() if isinstance(part, Mapping)},
        )

    def like(self, other: "Labels") -> Self:
        """With the other's order of columns and of keys."""
        return replace(self, columns=self.columns | other.columns, keys=self.keys | other.keys)

    def with_keys(self, path: str, parts: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """The dict, with its keys in the order of the one at that path."""
        wanted = self.keys.get(path, ())
        return {key: parts[key] for key in wanted} if set(wanted) == set(parts) else parts

    def with_rows(self, name: str, data: Any) -> Any:
        """The data, with its rows in the order of these."""
        if self.rows is None or not _is_pandas(data) or data.index.equals(self.rows):
            return data
        return data.loc[self.rows] if _reordered(name, "rows", data.index, self.rows) else data

    def with_columns(self, name: str, path: str, frame: Any) -> Any:
        """The DataFrame, with its columns in the order of the one at that path."""
        wanted = self.columns.get(path)
        if wanted is None or list(frame.columns) == wanted:
            return frame
        return frame[wanted] if _reordered(name, "columns", frame.columns, wanted) else frame


def is_frame(value: Any) -> bool:
    """Whether it is a DataFrame, of pandas or of a library like it."""
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def path_to(path: str, key: Any) -> str:
    """The path of a part of a tuple or a dict, such as `['wind'][0]`."""
    return f"{path}[{str(key) if isinstance(key, str) else key!r}]"


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "loc") and hasattr(value, "index")


def _parts(scenarios: Any, path: str = "") -> dict[str, Any]:
    """By their paths, with the dicts and the tuples that hold others."""
    if not isinstance(scenarios, Mapping | tuple):
        return {path: scenarios}
    parts = scenarios.items() if isinstance(scenarios, Mapping) else enumerate(scenarios)
    found = (_parts(part, path_to(path, key)) for key, part in parts)
    return {path: scenarios} | {name: part for each in found for name, part in each.items()}


def _reordered(name: str, what: str, found: Any, wanted: Any) -> bool:
    """Whether they are the same labels. Other ones say nothing, so those go by position."""
    if len(found) != len(wanted) or set(found) != set(wanted):
        return False
    if len(set(found)) < len(found):
        raise InputError(
            f"The {what} of {name} have the labels of the scenarios in another order, and some "
            "repeat, so they cannot be matched. Make the labels unique, or give arrays."
        )
    return True
