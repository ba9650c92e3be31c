"""The errors and warnings that torchrisk raises, and the checks on plain arguments."""

import math
import numbers
import re
import sys
import warnings
from types import FrameType

# A warning points at the first frame outside these.
_LIBRARIES = ("torchrisk", "torch", "contextlib", "functools")
# Larger sizes are refused before any memory is taken. docs/scaling.md lists them.
LARGEST = {
    "n_scenarios": 10**9,
    "population": 10**6,
    "n_hull": 10**6,
    "horizon": 10**6,
    "substeps": 10**6,
    "n_actions": 10**6,
    "workers": 1024,
}
# As are more numbers than this in one population, one plan or one window.
MOST_NUMBERS = 10**9


class TorchriskError(Exception):
    """Base class of torchrisk's own errors."""


class InputError(TorchriskError, ValueError):
    """An argument cannot be used. The message names it and the cure."""


class NonFiniteCostError(TorchriskError, ValueError):
    """The cost was NaN or infinite for every scenario at every point tried."""


class CheckpointError(InputError):
    """A checkpoint cannot be resumed from. The file is left untouched."""


class RankError(TorchriskError, RuntimeError):
    """Another rank of the process group failed."""


class WorkerError(TorchriskError, RuntimeError):
    """A worker died or hung, or its executor broke."""


class TorchriskWarning(UserWarning):
    """The run goes on, but not as asked, or on input that may not mean what was intended."""


def warn(message: str) -> None:
    """Give a `TorchriskWarning` that points at the user's line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchriskWarning, stacklevel=level)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is whole, at least `least`, and within any `LARGEST`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    if int(value) > LARGEST.get(name, math.inf):
        raise InputError(
            f"{name}={int(value):,} is over the limit of {LARGEST[name]:,}. Give a smaller number."
        )
    return int(value)


def check_product(**sizes: int) -> None:
    """Refuse sizes that are each within their limit, and too large together."""
    if math.prod(sizes.values()) > MOST_NUMBERS:
        factors = " times ".join(f"{name} ({size:,})" for name, size in sizes.items())
        raise InputError(
            f"{factors} is over the limit of {MOST_NUMBERS:,} numbers. Give a smaller "
            f"{next(iter(sizes))}."
        )


def check_number(name: str, value: object) -> float:
    """Return `value` as a float, if it is one real number."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{name} must be a number, got {value!r}.")
    return number


def check_name(name: str, value: object) -> str:
    """Return `value`, if it is a string."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be a name, as a string, got {type(value).__name__}.")
    return value


def check_local(name: str, path: object) -> None:
    """Refuse a URL, which would become a local folder of that name."""
    if re.match(r"[A-Za-z][\w+.-]+:/", str(path)):
        raise InputError(
            f"{name}={str(path)!r} is a URL, and only local files are written. Give a local path, "
            "and copy or mount it."
        )


def check_positive(name: str, value: object, *, zero: bool = False) -> float:
    """Return `value` as a float, if it is finite and above zero (or zero, where allowed)."""
    number = check_number(name, value)
    if not (0 < number < math.inf or (zero and number == 0)):
        wanted = "zero or positive" if zero else "positive"
        raise InputError(f"{name} must be finite and {wanted}, got {value!r}.")
    return number


def check_level(name: str, value: object, *, closed: bool = False) -> float:
    """Return a probability as a float. `closed` admits 0 and 1 themselves."""
    level = check_number(name, value)
    if "float32" in str(getattr(value, "dtype", "")):
        level = float(f"{level:.7g}")  # What was typed: float32's 0.55 is 0.55000001.
    if not (0 <= level <= 1 if closed else 0 < level < 1):
        cure = f" For {level:g}%, use {level / 100:g}." if 1 < level < 100 else ""
        span = "from 0 to 1" if closed else "strictly between 0 and 1"
        raise InputError(f"{name} must be a fraction {span}, got {value!r}.{cure}")
    return level


def first_line(error: Exception) -> str:
    """The gist of an error, for a warning."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
