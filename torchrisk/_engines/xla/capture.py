"""Runs a cost under the recorder, and gives its program."""

import abc
import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import _engine_run_backward

from ..._problem.scenarios import Tree, leaves, tree_map
from ..module import CostModule
from ..stepped import Stepped, all_modules, plain_steps, written_in_place
from .graph import Carry, Loop, Node, Part, Program, Unsupported, hoisted, with_slots
from .memory import spec_of
from .recorder import Recorder
from .rolling import Roller

_Parts = tuple[Sequence[Part], int, Sequence[Part], Sequence[int | None]]


@dataclass(frozen=True)
class Recording:
    """A program, and what it is to be given besides candidates and scenarios.

    Attributes:
        custom: Whether its gradient ran code of the user's, whose numbers the forward pass hides.
    """

    program: Program
    floats: list[float]
    integers: list[int]
    constants: list[Tensor]
    custom: bool


class Capture(abc.ABC):
    """Records one forward pass at `x`. `finish` completes that to a program.

    Attributes:
        forward: The nodes of that pass. Equal ones mean that the cost did the same.
        tracked: Which of their inputs autograd followed, which decides the backward pass.
        constants: The tensors from outside that it read.
    """

    def __init__(self, module: CostModule, x: Tensor, scenarios: Tree) -> None:
        self._module, self._recorder = module, Recorder(written_in_place(module.cost))
        self._memory, self._parameters = self._recorder.memory, module.variables.parameters
        module.variables.write(x)
        scenarios = tree_map(_copied, scenarios)
        self._given_parameters, self._given_scenarios = (
            tuple((self._memory.given(tensor), spec_of(tensor)) for tensor in tensors)
            for tensors in (self._parameters, leaves(scenarios))
        )
        self.forward: list[list[Node]] = []
        self._costs = module.isolated(0, self._run, scenarios)
        self._costs_value = self._memory.read(self._costs)
        self.forward.append(self._memory.drain())
        self.tracked = list(self._recorder.tracked)
        self.constants = list(self._memory.constants.values())

    @property
    def froze(self) -> bool:
        """Whether numbers in it came from a tensor that may be written to unnoticed."""
        return self._memory.froze

    def finish(self, gradient: bool) -> Recording:
        """The program, with a backward part if one is wanted."""
        memory = self._memory
        weights = _copied(torch.ones_like(self._costs))
        weights_value = memory.given(weights)
        forward, costs, backward, gradients = self._parts(weights if gradient else None)
        constants = tuple((value, spec_of(tensor)) for value, tensor in memory.constants.items())
        program = Program(
            self._given_parameters,
            self._given_scenarios,
            constants,
            tuple(forward),
            (costs, spec_of(self._costs)),
            weights_value,
            tuple(backward),
            tuple(gradients),
        )
        return Recording(
            *with_slots(program), list(memory.constants.values()), self._recorder.custom
        )

    @abc.abstractmethod
    def _run(self, scenarios: Tree) -> Tensor:
        """Make the forward pass, and give the costs."""

    @abc.abstractmethod
    def _parts(self, weights: Tensor | None) -> _Parts:
        """The forward part and its costs; with weights, the backward part and its gradients."""

    @contextmanager
    def _recording(self) -> Iterator[None]:
        # oneDNN runs a whole LSTM as one operation.
        fused = any(isinstance(part, nn.LSTM) for part in all_modules(self._module.cost))
        unfused = _without_onednn() if fused else nullcontext()
        with unfused, torch.enable_grad(), self._recorder.recording():
            yield

    def _values(self, tensors: Sequence[Tensor | None]) -> list[Any]:
        return [None if tensor is None else self._memory.read(tensor) for tensor in tensors]


class WholePass(Capture):
    """Records every operation of any module, and then rolls up its loops."""

    def _run(self, scenarios: Tree) -> Tensor:
        stepped = plain_steps(self._module.cost)
        with self._recording():
            if stepped is None:
                return self._module.forward(scenarios)
            return self._module.checked(
                stepped.stepwise(tree_map(torch.clone, scenarios)), scenarios
            )

    def _parts(self, weights: Tensor | None) -> _Parts:
        roller, gradients = Roller(self._memory.values), []
        roller.roll(self.forward[0])
        costs, cut = roller.value(self._costs_value), roller.cut()
        if weights is not None:
            with self._recording():
                found = _pull_back([self._costs], [weights], self._parameters)
            gradients = self._values(found)
            roller.roll(self._memory.drain())
        gradients = [None if value is None else roller.value(value) for value in gradients]
        return roller.parts(0, cut), costs, roller.parts(cut), gradients


class OneStep(Capture):
    """Records a `Stepped` cost's start, one step and end, so the horizon costs next to nothing.

    The step is given new tensors, which stand for what it gets at any time.
    """

    def _run(self, scenarios: Tree) -> Tensor:
        cost, memory = plain_steps(self._module.cost), self._memory
        if cost is None or any(p._backward_hooks for p in self._parameters):
            raise Unsupported("more than its steps")
        with self._recording():
            first, self._rows = cost.begin_regular(scenarios)
        self._first, self._length = _tensors(first), cost.horizon
        initial = self._values(self._first)
        self._scanned: list[tuple[int, int]] = []
        self._row = (
            None if self._rows is None else self._scan(self._rows.movedim(0, -1)).requires_grad_()
        )
        self.forward.append(memory.drain())

        inputs = self._inputs(cost, scenarios)
        self.forward.append(memory.drain())

        memory.protect(True)
        self._before, before = self._stand_ins(self._first)
        with self._recording():
            # Copies, since autograd lets no step write to the originals.
            after = cost.advance(_like(first, map(torch.clone, self._before)), self._row, inputs)
        memory.protect(False)
        self._after = _tensors(after)
        if tree_map(spec_of, after) != tree_map(spec_of, first):
            raise Unsupported("a step that changes the shape or dtype of its state")
        after_values = self._values(self._after)
        self.forward.append(memory.drain())

        self._last, final = self._stand_ins(self._after)
        self._carries = tuple(map(Carry, initial, before, after_values, final))
        with self._recording():
            costs = cost.end(_like(first, map(torch.clone, self._last)), scenarios)
            return self._module.checked(costs, scenarios)

    def _inputs(self, cost: Stepped, scenarios: Tree) -> Tree:
        """The step's inputs: those that all steps share, and stand-ins for the others."""
        with self._recording():
            steps = [cost.inputs(scenarios, t) for t in range(cost.horizon)]
        columns, inputs = list(zip(*map(_tensors, steps), strict=True)), []
        for column in columns:
            if all(part is column[0] for part in column):
                inputs.append(column[0])
            elif any(part.requires_grad or spec_of(part) != spec_of(column[0]) for part in column):
                raise Unsupported("steps whose inputs differ in shape, or are trained")
            else:
                with self._recording():
                    stack = torch.stack(column, -1)
                inputs.append(self._scan(stack))
        return _like(steps[0], inputs)

    def _scan(self, stack: Tensor) -> Tensor:
        """A stand-in for the step's entry along the last dimension."""
        entry = _copied(stack[..., 0])
        self._scanned.append((self._memory.given(entry), self._memory.read(stack)))
        return entry

    def _stand_ins(self, tensors: Sequence[Tensor]) -> tuple[list[Tensor], list[int]]:
        copies = [_copied(tensor).requires_grad_(tensor.is_floating_point()) for tensor in tensors]
        return copies, [self._memory.given(copy) for copy in copies]

    def _parts(self, weights: Tensor | None) -> _Parts:
        begin, inputs, step, end = self.forward
        roller = Roller(self._memory.values)
        roller.roll(inputs)
        varying = {*(carry.before for carry in self._carries), *(v for v, _ in self._scanned)}
        fixed, body = hoisted(step, varying)
        varying.update(value for node in body for value in node.outputs)
        stacks = dict(self._scanned)
        backward, gradients = (
            ([], []) if weights is None else self._backward(weights, varying, stacks)
        )
        saved = tuple(pair for pair in stacks.items() if pair not in self._scanned)
        loop = Loop(tuple(body), self._length, self._carries, tuple(self._scanned), saved)
        return [*begin, *roller.parts(), *fixed, loop, *end], self._costs_value, backward, gradients

    def _backward(
        self, weights: Tensor, varying: set[int], stacks: dict[int, int]
    ) -> tuple[list[Part], list[int | None]]:
        """Back through the end, the steps and the start. Adds what the steps must save to `stacks`.

        Args:
            varying: The values of the forward step that differ between steps.
        """
        memory, parameters = self._memory, self._parameters
        first, before, after, last = (
            [t for t in part if t.is_floating_point()]
            for part in (self._first, self._before, self._after, self._last)
        )
        rows = [] if self._row is None else [self._row]
        with self._recording():
            wanted = [*last, *parameters]
            carried = _or_zeros(_pull_back([self._costs], [weights], wanted), wanted)
        initial, end = self._values(carried), memory.drain()

        # The loop carries the state's gradient, and the parameters' so far.
        carried, carried_before = self._stand_ins(carried)
        carried = [tensor.detach() for tensor in carried]
        with self._recording():
            found = _pull_back(after, carried[: len(after)], [*before, *parameters, *rows])
            totals = _sums(carried[len(after) :], found[len(before) :])
            carried = [*_or_zeros(found, before), *totals]
            row_gradients = _or_zeros(found[len(carried) :], rows)
        carried_after, row_values = self._values(carried), self._values(row_gradients)
        fixed, body = hoisted(memory.drain(), {*varying, *carried_before})
        reads = {*(value for node in body for value in node.reads()), *carried_after, *row_values}
        scanned = tuple(
            (v, stacks.setdefault(v, next(memory.values))) for v in sorted(reads & varying)
        )

        carried, final = self._stand_ins(carried)
        sources = [] if self._rows is None else [self._rows.movedim(0, -1)]
        stacked, stacked_values = self._stand_ins(sources)
        carries = tuple(map(Carry, initial, carried_before, carried_after, final))
        loop = Loop(
            tuple(body),
            self._length,
            carries,
            scanned,
            tuple(zip(row_values, stacked_values, strict=True)),
            reverse=True,
        )
        with self._recording():
            sources = [] if self._rows is None else [self._rows]
            seeds = [*carried[: len(first)], *(part.movedim(-1, 0) for part in stacked)]
            found = _pull_back([*first, *sources], seeds, parameters)
            totals = _sums(carried[len(first) :], found)
        gradients = self._values(totals)
        return [*end, *fixed, loop, *memory.drain()], gradients


def _pull_back(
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


def _or_zeros(gradients: Sequence[Tensor | None], inputs: Sequence[Tensor]) -> list[Tensor]:
    return [
        torch.zeros_like(x) if g is None else g for g, x in zip(gradients, inputs, strict=False)
    ]


def _sums(totals: Sequence[Tensor], parts: Sequence[Tensor | None]) -> list[Tensor]:
    return [
        total if part is None else total + part for total, part in zip(totals, parts, strict=False)
    ]


def _copied(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _tensors(tree: Tree) -> list[Tensor]:
    found = leaves(tree)
    if not all(isinstance(part, Tensor) for part in found):
        raise Unsupported("steps that are given more than tensors")
    return found


def _like(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    remaining = iter(tensors)
    return tree_map(lambda _: next(remaining), tree)


def _without_onednn() -> Any:
    flags = torch.backends.mkldnn.flags
    # None leaves another flag as it is. Their number varies with PyTorch's release.
    return flags(False, *[None] * (len(inspect.signature(flags).parameters) - 1))
