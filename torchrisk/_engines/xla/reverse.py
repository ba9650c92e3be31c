"""The backward pass of a rolled forward one, with autograd's own formula for each operation.

Recording autograd's pass through every step takes three times as long as recording the forward
one. Its first and last steps also differ from the rest, so three times as much would be compiled.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward

from .graph import Call, Carry, Hole, Loop, Node, Part, Spec, Varying, filled, hoisted, nodes
from .long import fed_back
from .memory import spec_of
from .recorder import Recorder
from .refusal import Unsupported
from .vocabulary import COPIES

_VALUE, _NUMBER = Hole.VALUE, Hole.NUMBER
_OF_STEPS = ("row", "rows", "as_row", "join_rows", "stack_steps", "cat_steps")
# A step's view is taken again from its base, and not kept, if the base is at most this much larger.
_MOST_BASE = 8
# By a value, that of its gradient so far.
_Gradients = dict[int, int]


class Irregular(Exception):
    """Autograd's whole pass has to be recorded after all."""


def pull_back(
    outputs: Sequence[Tensor], seeds: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """`torch.autograd.grad`, less the wrapper that hides custom gradients from the recorder."""
    pairs = [
        (output, seed.detach())
        for output, seed in zip(outputs, seeds, strict=True)
        if output.requires_grad
    ]
    if not pairs or not inputs:
        return [None] * len(inputs)
    outputs, seeds = zip(*pairs, strict=True)
    # The graph is kept, since the start's is gone through from the step and from the end too.
    return _engine_run_backward(
        outputs, seeds, True, False, tuple(inputs), True, accumulate_grad=False
    )


class Reverse:
    """Differentiates the `forward` parts in those parameters.

    Args:
        keep: If given, the gradient of each loop's state is multiplied by it at every step.

    Attributes:
        faded: The steps of the loops that have such a state.
        forward: The parts, whose loops also keep what the backward pass needs of them.
        backward: The parts that `gradients` has made.
    """

    def __init__(
        self,
        recorder: Recorder,
        forward: Sequence[Part],
        parameters: list[int],
        keep: Tensor | None,
    ) -> None:
        self._keep, self.faded = keep, 0
        self._recorder, self._memory, self._parameters = recorder, recorder.memory, parameters
        self.forward, self.backward, self._active = list(forward), list[Part](), set(parameters)
        self._follow(forward)

    def gradients(self, costs: int, weights: int) -> list[int | None]:
        """The values of those of `weights @ costs`. None is one that it does not depend on."""
        found = {costs: weights} if costs in self._active else {}
        for i, part in reversed(list(enumerate(self.forward))):
            if isinstance(part, Loop):
                self.forward[i] = self._loop(part, found)
            else:
                self._node(part, found)
                self.backward += self._memory.drain()
        return list(map(found.get, self._parameters))

    def _follow(self, parts: Iterable[Part]) -> None:
        """Mark as active what follows smoothly from the parameters."""
        active = self._active
        for part in parts:
            if isinstance(part, Loop):
                active.update(inner for inner, outer in part.scanned if outer in active)
                before = -1
                while before < len(active):
                    before = len(active)
                    for carry in part.carries:
                        if carry.initial in active or carry.after in active:
                            active.update((carry.before, carry.final))
                    self._follow(part.body)
                active.update(outer for inner, outer in part.stacked if inner in active)
            elif part.call.name != "detach" and not active.isdisjoint(part.inputs):
                pairs = zip(part.outputs, part.call.outputs, strict=True)
                active.update(v for v, spec in pairs if spec is None or spec[1].is_floating_point)

    def _loop(self, loop: Loop, outer: _Gradients) -> Loop:
        """Add its backward loop, and give it with what it has to keep for that."""
        memory, values, reached = self._memory, self._memory.values, self._reached(loop, outer)
        own = {
            *(value for node in loop.body for value in node.outputs),
            *(carry.before for carry in loop.carries),
            *(inner for inner, _ in loop.scanned),
        }
        carries = [
            carry for carry in loop.carries if carry.before in reached or carry.final in outer
        ]
        shared = sorted(reached - own)
        starts = [
            outer[v] if v in outer else self._emit("zeros_of", v)
            for v in (*(carry.final for carry in carries), *shared)
        ]
        self.backward += memory.drain()

        # The loop carries the gradients of the state, and those so far of what all steps share.
        befores = [next(values) for _ in starts]
        found = dict(zip(shared, befores[len(carries) :], strict=True))
        state = [] if self._keep is None else fed_back(loop, self._active)
        self.faded += loop.length * bool(state)
        for carry, before in zip(carries, befores, strict=False):
            if self._keep is not None and carry in state:
                before = self._emit("faded", before, memory.read(self._keep))
            self._add(found, carry.after, before)
        scanned = []
        for inner, stack in loop.stacked:
            if stack in outer:
                scanned.append((next(values), outer[stack]))
                self._add(found, inner, scanned[-1][0])
        for node in reversed(loop.body):
            self._node(node, found)
        afters = [
            found[v] if v in found else self._emit("zeros_of", before)
            for v, before in zip((*(c.before for c in carries), *shared), befores, strict=True)
        ]
        rows = {stack: found[inner] for inner, stack in loop.scanned if inner in found}
        stacked = [(inner, next(values)) for inner in rows.values()]

        body = _with_views(memory.drain(), loop.body, own)
        fixed, body = hoisted(body, {*own, *befores, *(inner for inner, _ in scanned)})
        made = {value for node in body for value in node.outputs}
        needed = sorted({value for node in body for value in node.reads()} & own - made)
        stacks = dict(loop.stacked) | dict(loop.scanned)
        kept = [(value, next(values)) for value in needed if value not in stacks]
        scanned += [(value, (stacks | dict(kept))[value]) for value in needed]
        finals = [next(values) for _ in starts]
        carried = tuple(map(Carry, starts, befores, afters, finals))
        reverse = Loop(tuple(body), loop.length, carried, tuple(scanned), tuple(stacked), True)
        self.backward += [*fixed, reverse]

        outer.update(zip(shared, finals[len(carries) :], strict=True))
        for carry, final in zip(carries, finals, strict=False):
            self._add(outer, carry.initial, final)
        for stack, (_, gradient) in zip(rows, stacked, strict=True):
            self._add(outer, stack, gradient)
        self.backward += memory.drain()
        return loop._replace(stacked=(*loop.stacked, *kept))

    def _reached(self, loop: Loop, outer: _Gradients) -> set[int]:
        """The active values that a loop's gradient gets to, inside it and before it."""
        reached = {inner for inner, stack in loop.stacked if stack in outer}
        reached |= {carry.after for carry in loop.carries if carry.final in outer}
        before = -1
        while before < len(reached):
            before = len(reached)
            for node in reversed(loop.body):
                if any(v in reached and v in self._active for v in node.outputs):
                    reached.update(node.inputs)
            reached.update(carry.after for carry in loop.carries if carry.before in reached)
        return reached & self._active

    def _node(self, node: Node, found: _Gradients) -> None:
        call, seeds = node.call, list(map(found.get, node.outputs))
        if all(seed is None for seed in seeds):
            return
        g, base = found.get(node.outputs[0], -1), node.inputs[0]
        if call.name == "view":
            so_far, shape = [found[base]] if base in found else [], call.inputs[0][0]
            given = _VALUE, _VALUE if so_far else None, shape, *call.arguments[1:]
            back = Call("view_gradient", given, (), (), call.inputs)
            (found[base],) = self._memory.add(back, (g, *so_far), node.numbers)
        elif call.name == "write":
            self._write(node, g, found)
        elif call.name in _OF_STEPS:
            fixed, holes = call.arguments[len(node.inputs) :], (_VALUE,) * len(node.inputs)
            if call.name == "rows" and abs(fixed[0][-1] - fixed[0][0]) + 1 != len(set(fixed[0])):
                raise Irregular  # JAX's gradient of that could not be fused.
            given = _VALUE, call.name, holes, *fixed
            back = Call("steps_gradient", given, (), (), (None,) * len(holes))
            for pair in zip(node.inputs, self._memory.add(back, (g, *node.inputs)), strict=True):
                self._add(found, *pair)
        else:
            try:
                pairs = self._by_autograd(node, seeds)
            except Unsupported as error:
                raise Unsupported(error.what, error.cure, node) from None
            except Exception as error:
                raise Irregular from error
            for pair in pairs:
                self._add(found, *pair)

    def _write(self, node: Node, g: int, found: _Gradients) -> None:
        memory, (base, value), (whole, part) = self._memory, node.inputs, node.call.inputs
        if value in self._active:
            view = Call("view", node.call.arguments[1:], (), (whole,), (part,))
            self._add(found, value, memory.add(view, (g,), node.numbers)[0])
        if base in self._active:
            zeros = memory.add(Call("full", (0,), (), (), (part,)), ())[0]
            self._add(found, base, memory.add(node.call, (g, zeros), node.numbers)[0])

    def _by_autograd(self, node: Node, seeds: list[int | None]) -> list[tuple[int, int]]:
        """Run its operation on stand-ins, and record what autograd does for that."""
        call, keywords = node.call, dict(node.call.keywords)
        inputs = list(map(self._stand_in, node.inputs, call.inputs))
        if not keywords.pop("transposed", True):
            inputs[0] = self._memory.bound(inputs[0].mT.contiguous().mT, node.inputs[0])
        active = [(v, t) for v, t in zip(node.inputs, inputs, strict=True) if v in self._active]
        tensors = [tensor.requires_grad_() for _, tensor in active]
        numbers = [
            self._stand_in(n.value, ((), torch.float64 if n.floating else torch.int64))
            if isinstance(n, Varying)
            else n
            for n in node.numbers
        ]
        sources = {_VALUE: iter(inputs), _NUMBER: iter(numbers)}
        args = filled(call.arguments, sources)
        kwargs = {key: filled(value, sources) for key, value in keywords.items()}
        outputs, gradients = [], []
        with torch.enable_grad():
            result = args[0] if call.name in COPIES else _aten(call.name)(*args, **kwargs)
            results = result if isinstance(result, tuple) else (result,)
            for part, value, spec, seed in zip(
                results, node.outputs, call.outputs, seeds, strict=True
            ):
                if spec and spec_of(part) == spec and part.numel() and not self._memory.knows(part):
                    self._memory.bound(part, value)
                if seed is not None and spec is not None:
                    outputs.append(part.to(spec[1]).expand(spec[0]))
                    gradients.append(self._stand_in(seed, spec))
        with self._recorder.recording():
            found = pull_back(outputs, gradients, tensors)
        pairs = zip(active, found, strict=True)
        return [(value, self._memory.read(g)) for (value, _), g in pairs if g is not None]

    def _stand_in(self, value: int, spec: Spec) -> Tensor:
        """Zero is an index into anything, and one is in most functions' domains."""
        tensor = torch.full(spec[0], int(spec[1].is_floating_point), dtype=spec[1], device="cpu")
        return self._memory.bound(tensor, value)

    def _add(self, found: _Gradients, value: int, gradient: int) -> None:
        if value in self._active:
            found[value] = (
                self._emit("plus", found[value], gradient) if value in found else gradient
            )

    def _emit(self, name: str, *inputs: int) -> int:
        return self._memory.add(Call(name, (_VALUE,) * len(inputs), (), (), (None,)), inputs)[0]


def _aten(name: str) -> Any:
    return getattr(torch.ops.aten, name)


def _with_views(backward: list[Node], step: Sequence[Node], own: set[int]) -> list[Node]:
    """A backward step, after those of the forward step's views that it is to take again."""
    needed, again = {value for node in nodes(backward) for value in node.reads()}, []
    for node in reversed(step):
        if node.call.name in ("view", "drawn", "detach") and node.outputs[0] in needed:
            sizes = [math.prod(spec[0]) for spec in (*node.call.inputs, *node.call.outputs) if spec]
            if node.inputs[0] not in own or sizes[0] <= _MOST_BASE * sizes[-1]:
                again.append(node)
                needed.update(node.reads())
    return [*reversed(again), *backward]
