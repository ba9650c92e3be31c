"""Restates a program as a JAX function that works through a list of blocks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .graph import Hole, Loop, Node, Part, Program, Slot, Spec, Varying, filled
from .operations import TABLE
from .operations.table import Array, aligned, numpy_dtype, require, requirements
from .refusal import OTHERWISE, Unsupported
from .vocabulary import ELEMENTWISE

_Values = dict[int, Array]


class Capacity(NamedTuple):
    """The fixed sizes of a call's arguments. It works on as much of them as it is told.

    A job is one candidate on one block of scenarios.
    """

    candidates: int
    rows: int
    jobs: int


def signature(
    program: Program, capacity: Capacity, numbers: tuple[int, int], gradient: bool
) -> list[tuple[tuple[int, ...], Any]]:
    """The shapes and dtypes of the arguments of `kernel`'s function, given how many numbers."""
    size = sum(int(np.prod(spec[0])) for _, spec in program.parameters)
    dtype = (program.parameters[0] if program.parameters else program.costs)[1][1]
    specs = [
        ((capacity.candidates, size), dtype),
        *(((capacity.rows, *shape[1:]), dtype) for _, (shape, dtype) in program.scenarios),
        *(spec for _, spec in program.constants),
        *([((capacity.rows, *program.outputs), program.costs[1][1])] if gradient else []),
    ]
    arrays = [((numbers[0],), np.dtype(np.float64)), ((numbers[1],), np.dtype(np.int64))]
    return [
        ((4,), np.dtype(np.int32)),
        *arrays,
        *((shape, numpy_dtype(dtype)) for shape, dtype in specs),
    ]


def kernel(program: Program, capacity: Capacity, gradient: bool) -> Callable[..., Array]:
    """A function that gives each job's costs, after any candidates' gradients, in a flat array.

    It takes the first job, the end, the blocks of a candidate and the rows from one candidate's
    scenarios to the next's; the floats and the integers; the candidates; the scenarios' parts;
    the constants; and for a gradient, the weights. The result's last entry is 1 if PyTorch would
    have raised no error, and the one before is spare.
    """
    block, dtype = program.block, program.costs[1][1]
    size = math.prod(program.costs[1][0])
    jobs = capacity.rows // block if gradient else capacity.jobs

    def run(work: Array, floats: Array, integers: Array, candidates: Array, *rest: Array) -> Array:
        scenarios, constants = rest[: len(program.scenarios)], rest[len(program.scenarios) :]
        runner = _Runner({True: floats, False: integers})
        shared = {
            value: part.T for (value, _), part in zip(program.constants, constants, strict=False)
        }

        def job(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gradients, costs, held = state
            k = lax.div(j, work[2])
            start = lax.rem(j, work[2]) * block + k * work[3]
            values = shared | _parameters(program, _taken(candidates, k, 1)[0])
            for (value, _), part in zip(program.scenarios, scenarios, strict=True):
                values[value] = _taken(part, start, block).T
            with requirements() as conditions:
                runner.run(program.forward, values)
                if gradient:
                    values[program.weights] = _taken(rest[-1], start, block).T
                    runner.run(program.backward, values)
                    at = k * candidates.shape[1]
                    total = _taken(gradients, at, candidates.shape[1]) + _gradient(program, values)
                    gradients = _put(gradients, total, at)
            costs = _put(costs, values[program.costs[0]].T.ravel(), j * size)
            return gradients, costs, _all(held, conditions)

        empty = (
            jnp.zeros(candidates.size * gradient, candidates.dtype),
            jnp.zeros(jobs * size + 2, numpy_dtype(dtype)),
        )
        gradients, results, held = lax.fori_loop(work[0], work[1], job, (*empty, np.True_))
        if gradient:
            wide = np.promote_types(gradients.dtype, results.dtype)
            results = jnp.concatenate([gradients, results], dtype=wide)
        return lax.dynamic_update_slice(
            results, held.astype(results.dtype)[None], [len(results) - 1]
        )

    return run


def _taken(array: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def _put(array: Array, part: Array, start: Array) -> Array:
    return lax.dynamic_update_slice(array, part, [start], allow_negative_indices=False)


def _parameters(program: Program, x: Array) -> _Values:
    values, start = {}, 0
    for value, (shape, _) in program.parameters:
        end = start + int(np.prod(shape))
        values[value], start = x[start:end].reshape(shape).T, end
    return values


def _gradient(program: Program, values: _Values) -> Array:
    pairs = zip(program.gradients, program.parameters, strict=True)
    return jnp.concatenate(
        [
            jnp.zeros_like(values[p]).ravel() if g is None else values[g].T.ravel()
            for g, (p, _) in pairs
        ]
    )


def _all(held: Array, conditions: list[Array]) -> Array:
    for condition in conditions:
        held = held & condition
    return held


class _Runner:
    """Calls the translations of a program's parts, while JAX traces."""

    def __init__(self, numbers: dict[bool, Array]) -> None:
        self._numbers = numbers

    def run(self, parts: Sequence[Part], values: _Values) -> None:
        """Add what the parts give to `values`."""
        for part in parts:
            if isinstance(part, Loop):
                self._loop(part, values)
                continue
            try:
                self._node(part, values)
            except Unsupported as error:
                raise Unsupported(error.what, error.cure, part) from None
            except Exception as error:
                raise Unsupported(f"this use of `{part.call.name}`", OTHERWISE, part) from error

    def _loop(self, loop: Loop, outer: _Values) -> None:
        def step(state: Any, entries: Sequence[Array]) -> Any:
            values = outer | dict(zip((c.before for c in loop.carries), state[0], strict=True))
            values.update(zip((inner for inner, _ in loop.scanned), entries, strict=True))
            with requirements() as conditions:
                self.run(loop.body, values)
            after = [values[carry.after] for carry in loop.carries]
            return (after, _all(state[1], conditions)), [values[inner] for inner, _ in loop.stacked]

        first = [outer[carry.initial] for carry in loop.carries], np.True_
        entries = [outer[value] for _, value in loop.scanned]
        (last, held), stacks = lax.scan(step, first, entries, loop.length, loop.reverse)
        require(held)
        outer.update(zip((carry.final for carry in loop.carries), last, strict=True))
        outer.update(zip((value for _, value in loop.stacked), stacks, strict=True))

    def _node(self, node: Node, values: _Values) -> None:
        call, spec = node.call, node.call.outputs[0] if node.call.outputs else None
        if call.name == "literal" and spec is not None:
            (slot,) = node.numbers
            flat = self._numbers[slot.floating][slot.start : slot.start + int(np.prod(spec[0]))]
            values[node.outputs[0]] = flat.reshape(spec[0]).T.astype(numpy_dtype(spec[1]))
            return
        operation = TABLE[call.name]
        inputs, numbers = (
            [values[value] for value in node.inputs],
            [self._number(n, values) for n in node.numbers],
        )
        if call.dtype is not None and spec is not None:
            dtype, ndim = numpy_dtype(call.dtype), len(spec[0])
            inputs, numbers = (
                [aligned(_as(part, dtype), ndim) for part in parts] for parts in (inputs, numbers)
            )
        elif operation.takes_dtype and spec is not None:
            inputs[0] = _as(inputs[0], numpy_dtype(spec[1]))
        sources = {Hole.VALUE: iter(inputs), Hole.NUMBER: iter(numbers)}
        arguments = filled(call.arguments, sources)
        result = operation.function(*arguments, **{k: filled(v, sources) for k, v in call.keywords})
        results = result if isinstance(result, tuple) else (result,)
        for value, part, wanted in zip(node.outputs, results, call.outputs, strict=True):
            values[value] = (
                part if wanted is None else _conformed(part, wanted, call.name in ELEMENTWISE)
            )

    def _number(self, number: Any, values: _Values) -> Any:
        if isinstance(number, Slot):
            return lax.index_in_dim(self._numbers[number.floating], number.start, keepdims=False)
        return values[number.value] if isinstance(number, Varying) else number


def _as(array: Any, dtype: Any) -> Array:
    exact = isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type
    return array if exact else lax.convert_element_type(array, dtype)


def _conformed(result: Any, spec: Spec, broadcast: bool) -> Array:
    """A translation's result with the recorded dtype and shape."""
    result, shape = _as(result, numpy_dtype(spec[1])), spec[0][::-1]
    if result.shape == shape:
        return result
    if broadcast:
        return jnp.broadcast_to(result, shape)
    if [n for n in result.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"shape {result.shape} in place of {shape}")
    return result.reshape(shape)
