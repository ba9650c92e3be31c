"""How much work a program is, which decides how it is best run. No clock is read for that."""

import math
from collections import defaultdict
from collections.abc import Callable

from .graph import Call, Loop, Node, Part, Program, nodes
from .vocabulary import TRANSLATED

# Scenarios in a block: few, so that little is padding, and enough to fill the vector units.
BLOCK = 32
# The Python around a pass takes as long as computing about this many elements.
_CALL_ELEMENTS = 1.5e6
# XLA cannot put these in a fused function.
_UNFUSED = {"sort", "topk", "median"}
# In a fused function, XLA tiles a forward product of two matrices whose sides are at most this.
# Any other is faster in its library, if it has more multiplications than this for each scenario.
_LONGEST_TILED, _LARGEST_UNTILED = 128, 1500
# With fewer operations than this, or this many multiplications for each element that it makes, a
# pass has nothing to gain from fusing. Compiling then saves only the fixed price of a pass,
_LEAST_OPERATIONS, _MOST_INTENSITY = 64, 80
# which outweighs the copying into blocks up to this fraction of the pairs that take as long.
_SMALL_PASS = 1 / 8


def elements(parts: tuple[Part, ...]) -> int:
    """How many numbers a block's pass computes, as a measure of its time."""
    return _total(parts, lambda call: sum(math.prod(spec[0]) for spec in call.outputs if spec))


def overhead(program: Program) -> float:
    """The fixed price of a compiled pass, as the number of pairs that take as long."""
    return _CALL_ELEMENTS * program.block / max(elements(program.forward), 1)


def most_pairs(program: Program, eager_overhead: float) -> float:
    """The largest pass that is faster compiled."""
    forward = program.forward
    dense = _total(forward, _multiplications) > _MOST_INTENSITY * elements(forward)
    short = _total(forward, lambda call: call.name != "view") < _LEAST_OPERATIONS
    return _SMALL_PASS * eager_overhead if dense or short else math.inf


def fuses(program: Program, gradient: bool) -> bool:
    """Whether a kernel is best compiled to one function."""
    calls = [node.call for node in nodes(program.forward + program.backward * gradient)]
    large = [call for call in calls if _multiplications(call) > _LARGEST_UNTILED * program.block]
    tiled = not gradient and all(_is_tiled(call, program.block) for call in large)
    return (tiled or not large) and not any(call.name in _UNFUSED for call in calls)


def least_regular(parts: tuple[Part, ...]) -> Node:
    """Of the nodes outside loops, one of the operation that comes in the most forms."""
    forms = defaultdict[str, dict[Call, Node]](dict)
    for node in (part for part in parts if isinstance(part, Node) and part.call.name in TRANSLATED):
        forms[node.call.name].setdefault(node.call, node)
    found = list(max(forms.values(), key=len).values()) if forms else nodes(parts)
    return found[len(found) // 2]


def _is_tiled(call: Call, block: int) -> bool:
    if call.name not in ("mm", "addmm"):
        return False
    (rows, inner), columns = call.inputs[-2][0], call.inputs[-1][0][1]
    return max(rows, inner, columns) <= _LONGEST_TILED and min(rows, columns) <= block


def _multiplications(call: Call) -> int:
    if call.name.startswith("convolution"):
        weights, result = call.inputs[1 + call.name.endswith("backward")], call.inputs[0]
        return math.prod(weights[0]) * math.prod(result[0]) // result[0][1]
    if call.name not in ("mm", "addmm", "bmm", "baddbmm"):
        return 0
    return math.prod(call.inputs[-2][0]) * call.inputs[-1][0][-1]


def _total(parts: tuple[Part, ...], size: Callable[[Call], int]) -> int:
    return sum(
        p.length * _total(p.body, size) if isinstance(p, Loop) else size(p.call) for p in parts
    )
