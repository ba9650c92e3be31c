"""Tells a user whose run would be much faster compiled."""

import importlib.util

from .module import CostModule
from .xla.trial import seems_to_compile

# Twice the warm-up, and enough operations that a pass is mostly their fixed price.
_LONG_SECONDS, _MANY_OPERATIONS = 6.0, 200
# With a lower fixed price than this many pairs, the time goes to large tensors.
_LEAST_OVERHEAD = 200


def has_xla() -> bool:
    """Whether `torchrisk[fast]` is installed. It imports none of it."""
    try:
        return importlib.util.find_spec("jax") is not None
    except (ImportError, ValueError):
        return False


def compile_advice(module: CostModule, seconds: float) -> str:
    """A sentence for the message of a run that XLA did not run, or nothing."""
    survey = module.survey
    many = survey.operations >= _MANY_OPERATIONS and survey.overhead >= _LEAST_OVERHEAD
    if not (seconds >= _LONG_SECONDS and many and seems_to_compile(module)):
        return ""
    how = "compile=True" if has_xla() else "compile=True, with torchrisk[fast] installed,"
    return f"The cost is many small operations, so {how} should make this several times faster."
