"""Runs small passes on the calling thread alone, and leaves every other thread as it is.

Threads gain nothing on small tensors, and on busy cores each operation waits for the slowest.
`torch.set_num_threads` would also set the count of threads that start meanwhile.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@functools.cache
def _setter(name: str) -> Any:
    """A function of the libraries that PyTorch has loaded, or None if it is out of reach."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


@contextmanager
def one_thread() -> Iterator[None]:
    """OpenMP and MKL both keep these counts for each thread."""
    threads = torch.get_num_threads()
    openmp, mkl = _setter("omp_set_num_threads"), _setter("MKL_Set_Num_Threads_Local")
    if threads == 1 or openmp is None:
        yield
        return
    openmp(1)
    before = mkl and mkl(1)
    try:
        yield
    finally:
        openmp(threads)
        if mkl:
            mkl(before)
