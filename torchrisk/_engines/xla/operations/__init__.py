"""PyTorch's operations in JAX, by name.

Every array has its tensor's dimensions in reverse. That puts the scenarios innermost in memory,
where XLA vectorises over them, and makes a controller's pass about twice as fast.
"""

from . import indexing, layers, linalg, reductions, shapes  # noqa: F401
from .elementwise import arguments, working_dtype
from .table import TABLE

__all__ = ["TABLE", "arguments", "working_dtype"]
