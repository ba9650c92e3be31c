"""Noise that a cost draws. PyTorch draws it again for each pass, and the program is given that.

The same calls under the same seed give the same numbers, so compiling changes no cost.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._tensors import DispatchMode
from .graph import Call, Hole, Node, Spec
from .memory import Memory, spec_of
from .refusal import Unsupported

aten = torch.ops.aten
# These read the numbers of their tensors. Others read only a shape.
_PARAMETRIC = ("_standard_gamma", "_sample_dirichlet", "poisson", "binomial")
_IN_SCENARIOS = "Draw it in the sampler, as a part of the scenarios."


def is_random(func: Any) -> bool:
    """Whether an operation of the dispatcher draws. Attention is marked so, for its dropout."""
    return torch.Tag.nondeterministic_seeded in func.tags and "attention" not in func.name()


def standard(func: Any, args: Any, kwargs: dict[str, Any]) -> Callable[[], Tensor] | None:
    """A draw whose law has tensors, as PyTorch's own kernel makes it from one that has none."""
    given: dict[str, Any] = {"generator": kwargs.get("generator")}
    name = func.overloadpacket.__name__
    tensors = [part for part in args if isinstance(part, Tensor)]

    def normal(mean: Any, spread: Any = 1) -> Tensor:
        noise = tensors[0].new_empty(torch.broadcast_tensors(*tensors)[0].shape)
        if not isinstance(spread, Tensor):
            return noise.normal_(0, spread, **given).add_(mean)
        if not aten._is_all_true(spread >= 0):
            raise RuntimeError("normal expects all elements of std >= 0.0")
        return noise.normal_(**given).mul_(spread).add_(mean)

    def bernoulli(target: Tensor, chance: Tensor) -> Tensor:
        if not aten._is_all_true((chance >= 0) & (chance <= 1)):
            raise RuntimeError("bernoulli expects all elements of p to be in [0, 1]")
        kind = torch.promote_types(chance.dtype, torch.float32)
        return target.copy_(torch.empty_like(target, dtype=kind).uniform_(**given) < chance)

    def category(chances: Tensor) -> Tensor:
        return (chances / torch.empty_like(chances).exponential_(**given)).argmax(-1, True)

    if "out" in kwargs or not tensors:
        return None
    if name == "normal":
        return lambda: normal(*args)
    if name == "bernoulli" and len(args) == 1:
        return lambda: bernoulli(args[0].new_empty(args[0].shape), args[0])
    if name == "bernoulli_" and len(tensors) == 2:
        return lambda: bernoulli(*args)
    if name == "multinomial" and args[1] == 1:
        return lambda: category(args[0])
    return None


class _Draw(NamedTuple):
    """One call, with the `spec` that it gave, and the `dim` that counts the scenarios, if any."""

    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    spec: Spec
    dim: int | None = None

    def again(self, n: int, block: int) -> Tensor:
        """Its result for `n` scenarios in place of `block`."""
        shape = list(self.spec[0])
        if self.dim is not None:
            shape[self.dim] = shape[self.dim] // block * n
        return self.func(*[self._resized(part, shape) for part in self.args], **self.kwargs)

    def _resized(self, part: Any, shape: list[int]) -> Any:
        if type(part) is list:
            return shape
        if not isinstance(part, Tensor):
            return part
        if self.func.overloadpacket.__name__ in _PARAMETRIC:
            first = part if self.dim is None else part.narrow(self.dim, 0, 1)
            return first.expand(shape).contiguous()
        if part.is_contiguous():
            return part.new_empty(shape)
        # The layout decides which number lands where, and gaps decide how they are made.
        order, gaps = part.dim_order(), part.untyped_storage().nbytes() > part.nbytes
        order = [*order, part.ndim]
        return torch.empty_permuted([*shape, 1 + gaps], order, dtype=part.dtype)[..., 0]


class Draws:
    """Those of a recorded pass, in their order.

    Attributes:
        tables: The values that they are given in, with their specs `(N, draws, ...)`. Each holds
            those of one shape.
    """

    def __init__(self, memory: Memory) -> None:
        self._memory, self._block = memory, 1
        self._made: dict[int, _Draw] = {}
        self._groups: dict[tuple[Spec, int | None], list[int]] = {}
        self.tables: list[tuple[int, Spec]] = []

    def __bool__(self) -> bool:
        return bool(self._made)

    def record(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """Run and note a draw whose numbers follow from no parameter and no scenario."""
        memory, tensors = self._memory, [part for part in args if isinstance(part, Tensor)]
        if name in _PARAMETRIC and not memory.freeze(tensors):
            raise Unsupported(f"the draw `{name}`, from a law that varies,", _IN_SCENARIOS)
        if "out" in kwargs or name in ("multinomial", "native_dropout", "rrelu_with_noise"):
            raise Unsupported(f"the draw `{name}`", _IN_SCENARIOS)
        result = func(*args, **kwargs)
        (value,) = memory.add(Call("drawn", (), (), (), (spec_of(result),)), ())
        memory.vary(value)
        (memory.write if func._schema.is_mutable else memory.define)(result, value)
        self._made[value] = _Draw(func, args, kwargs, spec_of(result))
        return result

    def resolved(self, nodes: list[Node], block: int, run: Callable[[int], object]) -> list[Node]:
        """The nodes, with each draw read from its table.

        Args:
            run: Makes a pass on so many scenarios, which shows the dimensions that count them.
        """
        self._block, rows, places = block, block - 1, {}
        with _Shapes() as other:
            run(rows)
        if len(other.shapes) != len(self._made):
            raise Unsupported("a number of draws that varies", _IN_SCENARIOS)
        for i, ((value, draw), shape) in enumerate(
            zip(self._made.items(), other.shapes, strict=True)
        ):
            pairs = list(zip(draw.spec[0], shape, strict=True))
            dims = [d for d, (ours, theirs) in enumerate(pairs) if ours != theirs]
            if len(dims) > 1 or any(pairs[d][0] * rows != pairs[d][1] * block for d in dims):
                node = next(node for node in nodes if node.outputs == (value,))
                raise Unsupported("a draw that is not one for each scenario", _IN_SCENARIOS, node)
            self._made[value] = draw = draw._replace(dim=next(iter(dims), None))
            group = self._groups.setdefault((draw.spec, draw.dim), [])
            places[value] = len(group)
            group.append(i)
        tables = {key: next(self._memory.values) for key in self._groups}
        for (((shape, dtype), dim), table), group in zip(
            tables.items(), self._groups.values(), strict=True
        ):
            each = self._rows(torch.empty((len(group), *shape), device="meta"), block, dim).shape
            self.tables.append((table, (tuple(each), dtype)))

        def read(node: Node) -> Node:
            draw = self._made[value := node.outputs[0]]
            call = node.call._replace(arguments=(Hole.VALUE, Hole.NUMBER, draw.spec[0], draw.dim))
            return Node(call, (tables[draw.spec, draw.dim],), (places[value],), node.outputs)

        return [read(node) if node.call.name == "drawn" else node for node in nodes]

    def again(self, n: int) -> list[Tensor]:
        """The tables for `n` scenarios, from the generators as they now stand."""
        found = [draw.again(n, self._block) for draw in self._made.values()]
        return [
            self._rows(torch.stack([found[i] for i in group]), n, dim)
            for (_, dim), group in self._groups.items()
        ]

    @staticmethod
    def _rows(draws: Tensor, n: int, dim: int | None) -> Tensor:
        """From `(draws, ...)` to `(n, draws, ...)`."""
        if dim is None:
            return draws.expand(n, *draws.shape)
        rows = draws.movedim(dim + 1, 1).unflatten(1, (n, -1)).transpose(0, 1)
        return rows.squeeze(2)


class _Shapes(DispatchMode):
    """Notes the shape of each draw, as `Draws` would have recorded it."""

    def __init__(self) -> None:
        super().__init__()
        self.shapes: list[Sequence[int]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if is_random(func):
            self.shapes.append((args[0] if "multinomial" in func.name() else result).shape)
        return result
