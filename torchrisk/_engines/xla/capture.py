"""Runs a cost under the recorder, and gives its program."""

import abc
import gc
import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from ..._problem.scenarios import Tree, count, leaves, take, tree_map
from ..isolation import swapped
from ..module import CostModule
from ..stepped import Stepped, all_modules, written_in_place
from .graph import Carry, Loop, Node, Part, Program, hoisted, pruned, with_slots
from .histories import Histories
from .long import recomputed, without_marks
from .memory import spec_of
from .recorder import Recorder
from .refusal import Unsupported
from .reverse import Irregular, Reverse, pull_back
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

    Args:
        noise: Picks what it draws.
        lines: Whether to keep the user's lines, for a message.

    Attributes:
        forward: The nodes of that pass. Equal ones mean that the cost did the same.
        tracked: Which of their inputs autograd followed, which decides the backward pass.
        constants: The tensors from outside that it read.
        draws: The noise that it drew.
        faded: Once finished, the steps over which its gradient fades though nothing marks them.
    """

    faded = 0

    def __init__(
        self, module: CostModule, x: Tensor, scenarios: Tree, noise: int = 0, lines: bool = False
    ) -> None:
        self._module, self._given, self._lines = module, (x, scenarios, noise), lines
        keeps = module.fading.keeps.values()
        self._recorder = Recorder([*written_in_place(module.cost), *keeps], lines=lines)
        self._memory, self._parameters = self._recorder.memory, module.variables.parameters
        self.draws = self._recorder.draws
        module.variables.write(x)
        scenarios = tree_map(_copied, scenarios)
        self._given_parameters, self._given_scenarios = (
            tuple((self._memory.given(tensor), spec_of(tensor)) for tensor in tensors)
            for tensors in (self._parameters, leaves(scenarios))
        )
        self.forward: list[list[Node]] = []
        self._costs = module.isolated(noise, self._run, scenarios)
        with torch.enable_grad():
            self._costs_value = self._recorder.read(self._costs)
        self.forward.append(self._last_nodes())
        self.tracked = [*self._recorder.tracked, self._recorder.plain]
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
        keeps = set(map(id, self._module.fading.keeps.values()))
        forward = without_marks(forward, {v for v, t in memory.constants.items() if id(t) in keeps})
        forward, backward = recomputed(forward, backward, memory.values)
        program = Program(
            self._given_parameters,
            (*self._given_scenarios, *self.draws.tables),
            constants,
            forward,
            (costs, spec_of(self._costs)),
            weights_value,
            backward,
            tuple(gradients),
        )
        return Recording(
            *with_slots(program), list(memory.constants.values()), self._recorder.custom
        )

    def line_of(self, node: Node) -> str | None:
        """The user's behind a node of its forward pass, for which that is recorded again."""
        place = next((i for i, n in enumerate(self._all()) if n.outputs == node.outputs), None)
        if place is None:
            return None
        again = type(self)(self._module, *self._given, lines=True)
        return again._recorder.line_of(again._all()[place].outputs[0])

    def _all(self) -> list[Node]:
        return [node for run in self.forward for node in run if node.outputs]

    def _last_nodes(self) -> list[Node]:
        return self._memory.drain()

    @abc.abstractmethod
    def _run(self, scenarios: Tree) -> Tensor:
        """Make the forward pass, and give the costs."""

    @abc.abstractmethod
    def _parts(self, weights: Tensor | None) -> _Parts:
        """The forward part and its costs; with weights, the backward part and its gradients."""

    @contextmanager
    def _recording(self, histories: Histories | None = None) -> Iterator[None]:
        module = self._module
        marks = swapped([(vars(module.fading), "recorded", True)])
        with unfused(module.cost), torch.enable_grad(), marks, self._recorder.recording(histories):
            yield

    def _values(self, tensors: Sequence[Tensor | None]) -> list[Any]:
        return [None if tensor is None else self._memory.read(tensor) for tensor in tensors]


class WholePass(Capture):
    """Records every operation of any module, and then rolls up its loops."""

    @cached_property
    def rolled(self) -> tuple[tuple[Part, ...], int]:
        """The forward part, and its costs."""
        roller = Roller(self._memory.values)
        roller.roll(pruned(self.forward[0], {self._costs_value}))
        costs = roller.value(self._costs_value)
        return roller.parts(), costs

    def _run(self, scenarios: Tree) -> Tensor:
        self._memory.begin_whole([value for value, _ in self._given_parameters])
        histories = self._histories()
        with self._recording(histories):
            costs = self._forward(scenarios)
            costs = costs.view_as(costs) if histories else costs
        if histories and histories.spoilt:
            raise Unsupported("a write to a history that grows by `cat`")
        return costs

    def _histories(self) -> Histories | None:
        return None

    def _forward(self, scenarios: Tree) -> Tensor:
        module, stepped = self._module, self._module.stepped
        if stepped is None:
            return module.forward(scenarios)
        return module.checked(stepped.stepwise(tree_map(torch.clone, scenarios)), scenarios)

    def _last_nodes(self) -> list[Node]:
        module, (_, scenarios, noise), run = self._module, self._given, self._memory.end_whole()

        def other(n: int) -> None:
            with unfused(module.cost), torch.enable_grad():
                module.isolated(noise, self._forward, take(scenarios, slice(n)))

        return self.draws.resolved(run, count(scenarios), other) if self.draws else run

    def _parts(self, weights: Tensor | None) -> _Parts:
        if weights is None:
            return *self.rolled, (), ()
        if self._is_plain():
            forward, costs = self.rolled
            # Marks say better than the loops' wiring which values are the state.
            keep = None if self._module.marked else self._module.fading.keeps[torch.float64]
            reverse = Reverse(self._recorder, forward, [v for v, _ in self._given_parameters], keep)
            try:
                gradients = reverse.gradients(costs, self._memory.read(weights))
            except Irregular:
                self._memory.drain()
            else:
                self.faded = reverse.faded
                return reverse.forward, costs, reverse.backward, gradients
        try:
            with self._recording():
                found = pull_back([self._costs], [weights], self._parameters)
        except Unsupported:
            if not self._lines:
                type(self)(self._module, *self._given, lines=True).finish(True)
            raise
        gradients, backward = self._values(found), self._memory.drain()
        needed = {self._costs_value, *(v for node in backward for v in node.inputs)}
        needed.update(value for value in gradients if value is not None)
        roller = Roller(self._memory.values)
        roller.roll(pruned(self.forward[0], needed))
        costs, cut = roller.value(self._costs_value), roller.cut()
        roller.roll(backward)
        gradients = [None if value is None else roller.value(value) for value in gradients]
        return roller.parts(0, cut), costs, roller.parts(cut), gradients

    def _is_plain(self) -> bool:
        """Whether no code of the user's has a say in the gradient."""
        hooked = any(p._backward_hooks for p in self._parameters)
        if hooked or self._module.survey.differentiates or not self._recorder.plain:
            return False
        seen, pending = set[Any](), [self._costs.grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                if isinstance(node, BackwardCFunction):
                    return False
                seen.add(node)
                pending += [before for before, _ in node.next_functions]
        return True


class GrowingPass(WholePass):
    """For a module that keeps a history which grows by `cat`."""

    def _histories(self) -> Histories:
        return Histories()


class OneStep(Capture):
    """Records a `Stepped` cost's start, one step and end, so the horizon costs next to nothing.

    The step is given new tensors, which stand for what it gets at any time.
    """

    def _run(self, scenarios: Tree) -> Tensor:
        cost, memory = self._module.stepped, self._memory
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
            after = cost.marked(after)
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
            costs = self._module.checked(costs, scenarios)
        if self.draws:
            raise Unsupported("steps that draw noise")
        return costs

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
            carried = _or_zeros(pull_back([self._costs], [weights], wanted), wanted)
        initial, end = self._values(carried), memory.drain()

        # The loop carries the state's gradient, and the parameters' so far.
        carried, carried_before = self._stand_ins(carried)
        carried = [tensor.detach() for tensor in carried]
        with self._recording():
            found = pull_back(after, carried[: len(after)], [*before, *parameters, *rows])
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
            found = pull_back([*first, *sources], seeds, parameters)
            totals = _sums(carried[len(first) :], found)
        gradients = self._values(totals)
        return [*end, *fixed, loop, *memory.drain()], gradients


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


@contextmanager
def unfused(cost: nn.Module) -> Iterator[None]:
    """In the block, PyTorch runs attention and LSTMs as the small operations that they are."""
    with ExitStack() as stack:
        if gc.isenabled():  # It would go through all the nodes so far, again and again.
            gc.disable()
            stack.callback(gc.enable)
        # Despite its name, this switch is the CPU's too.
        backend = torch.backends.cuda
        stack.callback(backend.enable_flash_sdp, backend.flash_sdp_enabled())
        backend.enable_flash_sdp(False)
        if any(isinstance(part, nn.LSTM) for part in all_modules(cost)):
            flags = torch.backends.mkldnn.flags
            # None leaves another flag as it is. Their number varies with PyTorch's release.
            stack.enter_context(
                flags(False, *[None] * (len(inspect.signature(flags).parameters) - 1))
            )
        yield
