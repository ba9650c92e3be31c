"""A recorded computation, as plain tuples. Values are numbered, and each is assigned once."""

import enum
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The shape and the dtype of a value.
Spec = tuple[tuple[int, ...], torch.dtype]


def comparable(number: Any) -> Any:
    """The number, with every NaN as one object, so that tuples of them can be equal."""
    return number if number == number else math.nan


class Hole(enum.Enum):
    """Marks where a call's arguments take the next input, or the next number."""

    VALUE = 0
    NUMBER = 1


class Call(NamedTuple):
    """An operation with all that is fixed about it. Equal steps of a loop have equal calls.

    Attributes:
        arguments, keywords: As they were given, with holes.
        dtype: For an element-wise operation, what its inputs are converted to.
    """

    name: str
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    inputs: tuple[Spec, ...]
    outputs: tuple[Spec | None, ...]
    dtype: torch.dtype | None = None


class Varying(NamedTuple):
    """A number that changes from one step of a loop to the next, and so is a value."""

    value: int
    floating: bool


class Slot(NamedTuple):
    """Numbers that are passed at run time, so that they can change without compiling."""

    floating: bool
    start: int


class Node(NamedTuple):
    """One use of a call."""

    call: Call
    inputs: tuple[int, ...]
    numbers: tuple[Any, ...]
    outputs: tuple[int, ...]

    def reads(self) -> Iterable[int]:
        """All the values that it needs."""
        return (*self.inputs, *(n.value for n in self.numbers if isinstance(n, Varying)))


class Carry(NamedTuple):
    """A value that each step of a loop hands to the next."""

    initial: int
    before: int
    after: int
    final: int


class Loop(NamedTuple):
    """A body that is run `length` times. It can also read any value from before the loop.

    Attributes:
        scanned: Pairs of a value in the body and a value outside, whose last dimension counts
            the steps, that gives it.
        stacked: The same for values that the body gives.
    """

    body: tuple[Node, ...]
    length: int
    carries: tuple[Carry, ...]
    scanned: tuple[tuple[int, int], ...]
    stacked: tuple[tuple[int, int], ...]
    reverse: bool = False


Part = Node | Loop


class Program(NamedTuple):
    """The costs of a block of scenarios, and their gradient. Equal programs share compiled code.

    Attributes:
        parameters, scenarios, constants: The values that it is given, with their specs.
        weights: The weights on the costs, which the backward part is given too.
        gradients: One for each parameter. None if it has none.
    """

    parameters: tuple[tuple[int, Spec], ...]
    scenarios: tuple[tuple[int, Spec], ...]
    constants: tuple[tuple[int, Spec], ...]
    forward: tuple[Part, ...]
    costs: tuple[int, Spec]
    weights: int
    backward: tuple[Part, ...]
    gradients: tuple[int | None, ...]

    @property
    def block(self) -> int:
        """The number of scenarios."""
        return self.costs[1][0][0]

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one scenario's costs."""
        return tuple(self.costs[1][0][1:])


# Their one number is a position in memory. The code is faster if that is fixed.
_POSITIONAL = ("view", "write", "view_gradient")
# A pass is no different without these, if nothing reads them. Others may raise errors.
_HARMLESS = ("view", "write", "literal", "detach", "cat", "stack", "full", "zeros_of")


def hoisted(body: Iterable[Node], varying: Iterable[int]) -> tuple[list[Node], list[Node]]:
    """A loop's nodes that are the same at every step, and the rest, given its `varying` values."""
    varying, before, inside = set(varying), [], []
    for node in body:
        if varying.isdisjoint(node.reads()):
            before.append(node)
        else:
            inside.append(node)
            varying.update(node.outputs)
    return before, inside


def pruned(run: list[Node], needed: set[int]) -> list[Node]:
    """Those nodes less the harmless ones that lead to none of the `needed` values."""
    needed, kept = set(needed), []
    for node in reversed(run):
        if node.call.name not in _HARMLESS or node.outputs[0] in needed:
            kept.append(node)
            needed.update(node.inputs)
    return kept[::-1]


def template(value: Any, tensors: list[Tensor], numbers: list[Any] | None) -> Any:
    """An argument with holes for its tensors, and for its numbers if those are collected."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return Hole.VALUE
    if isinstance(value, list | tuple):
        return tuple([template(part, tensors, numbers) for part in value])
    if type(value) is float:
        value = comparable(value)
    if numbers is not None and type(value) in (int, float):
        numbers.append(value)
        return Hole.NUMBER
    return value


def tensors_in(arguments: Any) -> list[Tensor]:
    """Those at any depth of lists and tuples."""
    tensors: list[Tensor] = []
    template(arguments, tensors, None)
    return tensors


def filled(argument: Any, sources: dict[Hole, Iterator[Any]]) -> Any:
    """A call's argument, with the next of those in each of its holes."""
    if isinstance(argument, Hole):
        return next(sources[argument])
    if type(argument) is tuple:
        return tuple(filled(part, sources) for part in argument)
    return argument


def nodes(parts: Iterable[Part]) -> list[Node]:
    """Every node, those of loops included."""
    return [node for part in parts for node in (part.body if isinstance(part, Loop) else [part])]


def with_slots(program: Program) -> tuple[Program, list[float], list[int]]:
    """The program with its numbers taken out, and the floats and the integers for its slots."""
    pools: dict[bool, list[Any]] = {True: [], False: []}
    constants = {value for value, _ in program.constants}

    def slot(numbers: tuple[Any, ...]) -> Slot:
        floating = isinstance(numbers[0], float)
        pools[floating].extend(numbers)
        return Slot(floating, len(pools[floating]) - len(numbers))

    def replaced(part: Any) -> Any:
        if isinstance(part, Loop):
            return part._replace(body=tuple(map(replaced, part.body)))
        # But a constant is often a table, in which the user moves on from one call to the next.
        if not part.numbers or (part.call.name in _POSITIONAL and part.inputs[0] not in constants):
            return part
        if part.call.name == "literal":
            return part._replace(numbers=(slot(part.numbers),))
        return part._replace(
            numbers=tuple(n if isinstance(n, Varying) else slot((n,)) for n in part.numbers)
        )

    forward, backward = (tuple(map(replaced, half)) for half in (program.forward, program.backward))
    return program._replace(forward=forward, backward=backward), pools[True], pools[False]


def literal(numbers: Iterable[Any], spec: Spec, output: int) -> Node:
    """A node that makes a tensor of its numbers, given in row-major order."""
    kind = float if spec[1].is_floating_point else int
    return Node(Call("literal", (), (), (), (spec,)), (), tuple(map(kind, numbers)), (output,))
