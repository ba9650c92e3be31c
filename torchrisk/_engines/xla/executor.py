"""Runs a recording on any number of candidates and scenarios, in blocks of one fixed size."""

import functools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ..._tensors import Array
from .capture import Recording
from .effort import elements, fuses
from .graph import Program
from .lowering import Capacity, kernel, signature
from .runtime import Kernel, in_threads

# What one call can hold. Each is enough to hide the price of the call, and cheap to clear.
_MOST_CANDIDATES, _MOST_VARIABLES, _MOST_ROWS, _MOST_SCENARIO_BYTES, _MOST_PAIRS = (
    128,
    2**15,
    2**13,
    2**22,
    2**14,
)
# Waking a thread takes as long as computing about this many elements.
_ELEMENTS_PER_THREAD = 2**20
_KEPT_KERNELS = 32


class Executor:
    """The kernels of a recording, and the buffers that they read.

    Attributes:
        kernels: For the costs and, if it was recorded, for the gradient with them.
    """

    def __init__(self, recording: Recording) -> None:
        self.program = program = recording.program
        self._block = program.block
        self._capacity = capacity = _capacity(program)
        self._elements = [elements(program.forward), elements(program.forward + program.backward)]
        sizes = len(recording.floats), len(recording.integers)
        self.kernels = [
            _kernel(program, sizes, gradient, torch.get_num_threads())
            for gradient in (False, True)[: 1 + bool(program.gradients)]
        ]
        # PyTorch aligns its memory as XLA needs, so that no call copies them.
        specs = signature(program, capacity, sizes, True)
        self._candidates, *self._scenarios = (
            _buffer(*spec) for spec in specs[3 : 4 + len(program.scenarios)]
        )
        self._weights = _buffer(*specs[-1])
        self.bind(recording)

    def bind(self, recording: Recording) -> None:
        """Take the numbers and the constants of a recording of the same program."""
        self._numbers = [
            np.array(recording.floats, np.float64),
            np.array(recording.integers, np.int64),
        ]
        self._constants = [tensor.detach().numpy() for tensor in recording.constants]

    def costs(self, x: Array, scenarios: list[Array], paired: bool) -> Array | None:
        """Costs `(K, n)` at `(K, d)`. None if PyTorch would have raised an error.

        Args:
            scenarios: Their parts, each `(n, ...)`, or `(K, n, ...)` if `paired`.
        """
        costs = self._empty_costs(x, scenarios, paired)
        for candidates, rows, work in self._loaded(x, scenarios, paired, None):
            results = self._run(False, *work)
            if results is None:
                return None
            self._read_costs(costs[candidates, rows], results, 0)
        return costs

    def costs_and_gradients(
        self, x: Array, scenarios: list[Array], weights: Array, paired: bool
    ) -> tuple[Array, Array] | None:
        """As `costs`, with the gradients `(K, d)` of `weights @ costs` for `(n,)` weights.

        There is one candidate, unless they are `paired`.
        """
        costs, gradients = self._empty_costs(x, scenarios, paired), np.zeros_like(x)
        for candidates, rows, work in self._loaded(x, scenarios, paired, weights):
            results = self._run(True, *work)
            if results is None:
                return None
            self._read_costs(costs[candidates, rows], results, self._candidates.size)
            target = gradients[candidates]
            with np.errstate(all="ignore"):
                for part, _, _ in results:
                    target += part[: target.size].reshape(target.shape)
        return costs, gradients

    def _empty_costs(self, x: Array, scenarios: list[Array], paired: bool) -> Array:
        shape = len(x), scenarios[0].shape[paired], *self.program.outputs
        return np.empty(shape, self._weights.dtype)

    def _read_costs(self, target: Array, results: list[tuple[Array, int, int]], at: int) -> None:
        """Fill `(k, n)` costs from the threads' results, in which they begin `at` that place."""
        outputs = self.program.outputs
        size = self._block * math.prod(outputs)
        flat = np.concatenate([part[at + a * size : at + b * size] for part, a, b in results])
        target[:] = flat.reshape(len(target), -1, *outputs)[:, : target.shape[1]]

    def _loaded(
        self, x: Array, scenarios: list[Array], paired: bool, weights: Array | None
    ) -> Iterator[tuple[slice, slice, tuple[int, int, int]]]:
        """Fill the buffers for each call in turn.

        Yields:
            Its candidates and its rows; then its jobs, a candidate's blocks, and the rows from
            one candidate's scenarios to the next's.
        """
        capacity, n = self._capacity, scenarios[0].shape[paired]
        for start in range(0, n, capacity.rows):
            rows = slice(start, min(start + capacity.rows, n))
            blocks = math.ceil((rows.stop - start) / self._block)
            padded = blocks * self._block
            most = min(
                capacity.candidates, capacity.rows // padded if paired else capacity.jobs // blocks
            )
            for first in range(0, len(x), most):
                candidates = slice(first, first + most)
                k = len(x[candidates])
                self._candidates[:k] = x[candidates]
                for buffer, part in (
                    zip(self._scenarios, scenarios, strict=True) if paired or not first else ()
                ):
                    _fill(buffer, part[candidates, rows] if paired else part[None, rows], padded)
                if weights is not None:
                    table = self._weights[: padded * (k if paired else 1)]
                    table = table.reshape(-1, padded, *self.program.outputs)
                    table[:, : rows.stop - start], table[:, rows.stop - start :] = weights[rows], 0
                yield candidates, rows, (k * blocks, blocks, padded * paired)

    def _run(
        self, gradient: bool, jobs: int, blocks: int, stride: int
    ) -> list[tuple[Array, int, int]] | None:
        """Each thread's result with its first job and its end, or None if a condition failed."""
        arguments = [
            *self._numbers,
            self._candidates,
            *self._scenarios,
            *self._constants,
            *[self._weights] * gradient,
        ]
        worthwhile = jobs * self._elements[gradient] // _ELEMENTS_PER_THREAD
        threads = max(min(torch.get_num_threads(), jobs, worthwhile), 1)
        ends = [(jobs * i // threads, jobs * (i + 1) // threads) for i in range(threads)]
        calls = [
            partial(self.kernels[gradient], np.array([*pair, blocks, stride], np.int32), *arguments)
            for pair in ends
        ]
        results = in_threads(calls) if threads > 1 else [calls[0]()]
        if not all(result[-1] for result in results):
            return None
        return [(result, *pair) for result, pair in zip(results, ends, strict=True)]


@functools.lru_cache(_KEPT_KERNELS)
def _kernel(program: Program, numbers: tuple[int, int], gradient: bool, threads: int) -> Kernel:
    capacity, fused = _capacity(program), fuses(program, gradient)
    return Kernel(
        kernel(program, capacity, gradient),
        signature(program, capacity, numbers, gradient),
        fused,
        threads,
    )


def _capacity(program: Program) -> Capacity:
    block = program.block
    variables = sum(math.prod(shape) for _, (shape, _) in program.parameters)
    block_bytes = sum(math.prod(shape) * dtype.itemsize for _, (shape, dtype) in program.scenarios)
    blocks = max(min(_MOST_ROWS // block, _MOST_SCENARIO_BYTES // max(block_bytes, 1)), 1)
    candidates = max(min(_MOST_CANDIDATES, _MOST_VARIABLES // max(variables, 1)), 1)
    return Capacity(candidates, blocks * block, max(_MOST_PAIRS // block, blocks))


def _buffer(shape: tuple[int, ...], dtype: Any) -> Array:
    return torch.zeros(shape, dtype=getattr(torch, dtype.name), device="cpu").numpy()


def _fill(buffer: Array, sets: Array, padded: int) -> None:
    """Put `(k, n, ...)` scenarios `padded` rows apart. Copies of a real one fill the gaps."""
    table = buffer[: len(sets) * padded].reshape(len(sets), padded, *buffer.shape[1:])
    table[:, : sets.shape[1]], table[:, sets.shape[1] :] = sets, sets[:, :1]
