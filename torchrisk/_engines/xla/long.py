"""What long loops need of a program: a gradient that fades, and one that keeps little."""

import math
from collections.abc import Iterable, Iterator, Sequence

from .graph import Call, Carry, Hole, Loop, Node, Part, nodes

# A backward loop runs each step again, if what it would have to keep is more than this.
_MOST_KEPT_BYTES = 2**25


def fed_back(loop: Loop, active: set[int]) -> list[Carry]:
    """The carries on a cycle that goes through the controller. A running cost is on none.

    Args:
        active: The values that follow smoothly from the parameters.
    """
    carries = [carry for carry in loop.carries if carry.before in active]
    own = {value for node in loop.body for value in node.outputs}
    own |= {*(carry.before for carry in loop.carries), *(inner for inner, _ in loop.scanned)}
    # The nodes that take both a weight, which all steps share, and something of their own step.
    layers = [
        node.outputs
        for node in loop.body
        if not active.isdisjoint(set(node.inputs) - own) and node.call.name != "detach"
    ]
    edges = [(node.inputs, node.outputs) for node in loop.body if node.call.name != "detach"]
    edges += [((carry.after,), (carry.before,)) for carry in carries]
    weighted = {value for outputs in layers for value in outputs}

    def cyclic(carry: Carry) -> bool:
        through = _reached({carry.before}, edges, active) & weighted
        return carry.before in _reached(through, edges, active)

    return list(filter(cyclic, carries))


def without_marks(parts: Iterable[Part], keeps: set[int]) -> tuple[Part, ...]:
    """A forward pass in which `carry` is no arithmetic, so that infinite states stay so."""

    def plain(node: Node) -> Node:
        if node.call.name != "lerp" or keeps.isdisjoint(node.inputs):
            return node
        call = Call("detach", (Hole.VALUE,), (), node.call.outputs, node.call.outputs)  # type: ignore[arg-type]
        return Node(call, node.inputs[1:2], (), node.outputs)

    return tuple(
        part._replace(body=tuple(map(plain, part.body))) if isinstance(part, Loop) else plain(part)
        for part in parts
    )


def recomputed(
    forward: Sequence[Part], backward: Sequence[Part], values: Iterator[int]
) -> tuple[tuple[Part, ...], tuple[Part, ...]]:
    """Both halves, in which a long loop keeps only its carries for the backward one."""
    forward, backward = list(forward), list(backward)
    for i, loop in enumerate(forward):
        for j, back in enumerate(backward):
            if isinstance(loop, Loop) and isinstance(back, Loop) and back.reverse:
                kept = set(back.scanned) & set(loop.stacked)
                if loop.length * _bytes(loop, {inner for inner, _ in kept}) > _MOST_KEPT_BYTES:
                    forward[i], backward[j] = _recomputed(loop, back, kept, values)
    return tuple(forward), tuple(backward)


def _recomputed(
    loop: Loop, back: Loop, kept: set[tuple[int, int]], values: Iterator[int]
) -> tuple[Loop, Loop]:
    needed, again = {inner for inner, _ in kept}, list[Node]()
    for node in reversed(loop.body):
        if not needed.isdisjoint(node.outputs):
            again.append(node)
            needed.update(node.reads())
    states = [(carry.before, next(values)) for carry in loop.carries if carry.before in needed]
    scanned = [pair for pair in back.scanned if pair not in kept]
    scanned += [*states, *(pair for pair in loop.scanned if pair[0] in needed)]
    # XLA drops the stacks that nothing reads any more.
    return (
        loop._replace(stacked=(*loop.stacked, *states)),
        back._replace(body=(*reversed(again), *back.body), scanned=tuple(dict(scanned).items())),
    )


def _bytes(loop: Loop, wanted: set[int]) -> int:
    """Those of some values of one step."""
    pairs = (zip(node.outputs, node.call.outputs, strict=True) for node in nodes([loop]))
    specs = (spec for each in pairs for value, spec in each if spec and value in wanted)
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in specs)


def _reached(
    start: set[int], edges: list[tuple[tuple[int, ...], tuple[int, ...]]], active: set[int]
) -> set[int]:
    """The active values that follow from those, through one edge or more."""
    found, before = set[int](), -1
    while before < len(found):
        before = len(found)
        for inputs, outputs in edges:
            if not (start.isdisjoint(inputs) and found.isdisjoint(inputs)):
                found.update(active.intersection(outputs))
    return found
