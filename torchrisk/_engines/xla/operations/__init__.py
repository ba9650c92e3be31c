"""PyTorch's operations in JAX, by name.

Every array has its tensor's dimensions in reverse. That puts the scenarios innermost in memory,
where XLA vectorises over them, and makes a controller's pass about twice as fast.
"""

from . import (  # noqa: F401
    convolution,
    elementwise,
    indexing,
    layers,
    linalg,
    pooling,
    reductions,
    shapes,
    views,
)
from .table import TABLE

__all__ = ["TABLE"]
