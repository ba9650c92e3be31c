"""Restates a view, which PyTorch gives as strides into memory, as a slice of its base."""

import functools
import math
from typing import NamedTuple

Sizes = tuple[int, ...]


class Window(NamedTuple):
    """Which elements of a dense base a view shows, given the offset of its first one.

    Attributes:
        order: The base's dimensions, outermost in memory first.
        shape, strides: The view's.
        grid: A shape for the base's memory in which the view is a box. None if there is none.
        box: The box's size along each dimension of the grid.
        dims: The view's dimensions that run along the box, outermost first. Others repeat.
    """

    order: Sizes
    shape: Sizes
    strides: Sizes
    grid: Sizes | None
    box: Sizes
    dims: Sizes


@functools.lru_cache(4096)
def is_dense(shape: Sizes, strides: Sizes) -> bool:
    """Whether the elements fill a run of memory, each once."""
    step = 1
    for stride, size in sorted(pair for pair in zip(strides, shape, strict=True) if pair[1] > 1):
        if stride != step:
            return False
        step *= size
    return True


def extent(shape: Sizes, strides: Sizes) -> int:
    """How far in memory a view's last element is from its first."""
    return sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


@functools.lru_cache(4096)
def window(
    base_shape: Sizes, base_strides: Sizes, shape: Sizes, strides: Sizes, offset: int
) -> Window:
    """The window of a view that starts `offset` elements into its base."""
    order = tuple(
        sorted(
            range(len(base_shape)),
            key=lambda d: (base_shape[d] > 1, -base_strides[d] * (base_shape[d] > 1)),
        )
    )
    strides = tuple(stride * (size > 1) for size, stride in zip(shape, strides, strict=True))
    dims = tuple(sorted((d for d in range(len(shape)) if strides[d]), key=lambda d: -strides[d]))
    total, lengths = math.prod(base_shape), {strides[d]: shape[d] for d in dims}
    steps = {1, *lengths}
    if len(lengths) < len(dims) or _boxed(total, steps, lengths, offset) is None:
        return Window(order, shape, strides, None, (), dims)
    # The base's own dimensions are kept where they can be, so that it needs no reshaping.
    for step, size in zip(base_strides, base_shape, strict=True):
        if size > 1 and _boxed(total, steps | {step}, lengths, offset):
            steps.add(step)
    grid, box = _boxed(total, steps, lengths, offset) or ((), ())
    return Window(order, shape, strides, grid, box, dims)


def apart(shape: Sizes, strides: Sizes, first: int, second: int) -> bool:
    """Whether two equal views at those offsets are plainly runs of other columns, as chunks are."""
    steps = sorted((stride, size) for stride, size in zip(strides, shape, strict=True) if size > 1)
    width = steps.pop(0)[1] if steps and steps[0][0] == 1 else 1
    period, gap = math.gcd(*(stride for stride, _ in steps)), abs(first - second)
    return width <= gap % period <= period - width if period else gap >= width


def _boxed(
    total: int, steps: set[int], lengths: dict[int, int], offset: int
) -> tuple[Sizes, Sizes] | None:
    """The grid that has these strides and the view's box in it, if it fits."""
    grid, box, outer = [], [], total
    for step in sorted(steps, reverse=True):
        length = lengths.get(step, 1)
        if outer % step or offset % outer // step + length > outer // step:
            return None
        grid.append(outer // step)
        box.append(length)
        outer = step
    return tuple(grid), tuple(box)
