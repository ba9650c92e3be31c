"""The engine itself: it records, checks and compiles a cost, and keeps that up to date."""

import math
import time
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..._errors import first_line
from ..._problem.scenarios import Tree, count, leaves, take
from ..._tensors import Array, nudged
from ..base import Check, PullBack, no_check
from ..compiled import TOO_LATE, Compiled, NotWorthwhile, Request
from ..guards import Guards
from ..looped import Looped
from ..module import CostModule
from ..state import same_content
from ..stepped import plain_steps, written_in_place
from . import effort
from .agreement import require_agreement
from .capture import Capture, OneStep, Recording, WholePass
from .executor import Executor
from .graph import Unsupported, nodes
from .memory import spec_of
from .runtime import Kernel, forked, in_threads

# Measured on one core of a slow machine: recording an operation with its gradient, and lowering
# and compiling a kernel and each of its nodes.
_RECORDING_SECONDS, _KERNEL_SECONDS, _LOWERING_SECONDS, _COMPILING_SECONDS = 2e-4, 0.2, 1e-3, 6e-3
# The check is on other scenarios, in another number, and at another point than the recording.
_CHECKED_ROWS = 45
# A program of more nodes than this would take many minutes to compile.
_MOST_NODES = 20_000
# A cost whose operations change this often would spend its time compiling.
_MOST_RECOMPILES = 3
_FORKED = "XLA cannot run in a fork of a process that has used it. Start workers with 'spawn'."
_NO_GAIN = "The cost is a few large operations, which compiling would not speed up."


class Xla(Compiled):
    """Leaves a pass to `Batched` if PyTorch would raise an error in it, so that it does."""

    _label = "xla"
    _capture: Capture
    _recording: Recording
    _executor: Executor

    def __init__(self, module: CostModule, request: Request) -> None:
        super().__init__(module)
        self._request, self._recompiles, self._refreshes = request, 0, 0
        self._block, self._most_pairs = min(effort.BLOCK, request.chunk_size), math.inf
        self._guards: Guards | None = None
        self._dtypes = [part.dtype for part in leaves(request.scenarios)]
        self._build(time.perf_counter() + request.seconds)

    @property
    def overhead(self) -> float:
        fused = self._working and self._most_pairs == math.inf
        return min(
            effort.overhead(self._recording.program) if fused else math.inf, super().overhead
        )

    @property
    def block(self) -> int:
        return self._block if self._working else super().block

    @property
    def skips_unweighted(self) -> bool:
        return self._working

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        found = self._confirmed_costs(x, scenarios, check)
        return super().costs(x, scenarios, noise, check) if found is None else found

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        found = self._costs(x, scenarios, True, check)
        return super().paired_costs(x, scenarios, check) if found is None else found

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        found = (
            self._confirmed_costs(x[None], scenarios, no_check) if self._request.gradient else None
        )
        if found is None:
            return super().differentiate(x, scenarios, noise)
        return found[0], partial(self.pull_back, x, scenarios, noise)

    def pull_back(self, x: Tensor, scenarios: Tree, noise: int, weights: Tensor) -> Tensor:
        found = None
        if self._request.gradient and self._takes(len(weights), scenarios):
            # The tail of a risk is a few of the scenarios, and the rest need no backward pass.
            shares = weights.numpy()
            (rows,) = np.nonzero(shares if shares.ndim == 1 else shares.any(1))
            parts = [part[rows] for part in _arrays(scenarios)]
            found = _finite(self._executor.gradients(x.numpy()[None], parts, shares[rows], False))
        return (
            Looped.differentiate(self, x, scenarios, noise)[1](weights)
            if found is None
            else found[0]
        )

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        found = None
        if self._request.gradient and self._takes(len(x), scenarios):
            parts = _arrays(scenarios)
            shares = np.full(parts[0].shape[1], 1 / parts[0].shape[1])
            found = _finite(self._executor.gradients(x.numpy(), parts, shares, True))
        return super().paired_gradients(x, scenarios) if found is None else found

    def refresh(self, *, thorough: bool) -> None:
        super().refresh(thorough=thorough)
        self._refreshes += 1
        guards = self._guards
        # The guards cannot see into every object, so now and then they are not believed.
        doubted = thorough or self._refreshes & (self._refreshes - 1) == 0
        if not self._working:
            return
        unseen = guards is None or (doubted and guards.opaque) or self._capture.froze
        if unseen or (guards and guards.changed()):
            self.renew()

    def renew(self) -> None:
        if self._working:
            self._update()
            ignored = [*self.module.variables.parameters, *written_in_place(self.module.cost)]
            self._guards = Guards(self.module.cost, ignored)

    def _takes(self, pairs: int, scenarios: Tree) -> bool:
        if self._working and forked():
            self.give_up(_FORKED)
        # Fractions may follow whole numbers, which the kernels would round them to.
        alike = [part.dtype for part in leaves(scenarios)] == self._dtypes
        return self._working and pairs <= self._most_pairs and alike

    def _costs(self, x: Tensor, scenarios: Tree, paired: bool, check: Check) -> Tensor | None:
        parts = _arrays(scenarios)
        if not self._takes(len(x) * parts[0].shape[paired], scenarios):
            return None
        check()
        self.passes += 1
        found = self._executor.costs(x.numpy(), parts, paired)
        return None if found is None else torch.from_numpy(found)

    def _confirmed_costs(self, x: Tensor, scenarios: Tree, check: Check) -> Tensor | None:
        found = self._costs(x, scenarios, False, check)
        if found is None or np.isfinite(found.numpy()).all():
            return found
        return found if self._confirm_infinite(x, scenarios, found) else None

    def _update(self) -> None:
        """Record the cost again, and take up whatever has changed."""
        try:
            capture, recording = self._record(type(self._capture)), self._recording
            old = self._capture
            if (capture.forward, capture.tracked) == (
                old.forward,
                old.tracked,
            ) and not recording.custom:
                later = recording.constants[len(capture.constants) :]
                recording = replace(recording, constants=[*capture.constants, *later])
            else:
                recording = capture.finish(self._request.gradient)
            specs = [spec for _, spec in recording.program.constants]
            if recording.program == self._recording.program and specs == list(
                map(spec_of, recording.constants)
            ):
                self._capture, self._recording = capture, recording
                self._executor.bind(recording)
                return
        except Unsupported:
            pass
        self._recompiles += 1
        if self._recompiles > _MOST_RECOMPILES:
            self.give_up("its operations, and not only its numbers, keep changing")
        else:
            self._build(math.inf)

    def _build(self, deadline: float) -> None:
        """Get ready to run the cost, or give up."""
        if forked():
            self.give_up(_FORKED)
            return
        kinds: list[type[Capture]] = (
            [OneStep, WholePass] if plain_steps(self.module.cost) else [WholePass]
        )
        for kind in kinds:
            try:
                self._build_from(kind, deadline)
                return
            except NotWorthwhile as reason:
                self._skip(str(reason))
                return
            except Unsupported as error:
                cause = str(error)
            except Exception as error:
                # An error of the cost's own will be raised again by the uncompiled pass.
                cause = f"{type(error).__name__}: {first_line(error)}"
        self.give_up(cause)

    def _build_from(self, kind: type[Capture], deadline: float) -> None:
        request, module = self._request, self.module
        if kind is WholePass:
            _require_time(deadline, module.survey.operations * _RECORDING_SECONDS + _KERNEL_SECONDS)
        else:
            self._require_stateless_steps()
        self._capture = self._record(kind)
        self._recording = self._capture.finish(request.gradient)
        program = self._recording.program
        if module.noisy or not module.separable:
            raise Unsupported(
                "it draws noise, does not repeat, or mixes rows as batch statistics do"
            )
        self._require_same_elsewhere(kind)

        self._most_pairs = effort.most_pairs(program, module.survey.overhead)
        if self._most_pairs < self._block:
            raise NotWorthwhile(_NO_GAIN)

        sizes = [len(nodes(program.forward)), len(nodes(program.forward + program.backward))]
        if sizes[1] > _MOST_NODES:
            raise Unsupported(f"it has {sizes[1]:,} operations that are in no regular loop")
        _require_time(deadline, sum(sizes[: 1 + request.gradient]) * _LOWERING_SECONDS)
        self._executor = Executor(self._recording)
        _compile_in_time(dict(zip(self._executor.kernels, sizes, strict=False)), deadline)

        self._working = True
        rows = int(min(_CHECKED_ROWS, request.chunk_size, self._most_pairs))
        near = request.box.project(nudged(self._elsewhere, torch.finfo(request.start.dtype).eps))
        eager = Looped(module).differentiate
        require_agreement(
            self._compiled_pass, eager, self._elsewhere, near, self._rows(rows, 1), request.gradient
        )

    def _require_stateless_steps(self) -> None:
        """One step stands for all only if it leaves nothing behind in Python, such as a count."""
        module, scenarios = self.module, self._rows(self._block, 0)
        cost = plain_steps(module.cost)
        assert cost is not None

        def step() -> Tensor:
            carry, rows = cost.begin_regular(scenarios)
            guards = Guards(cost, module.variables.parameters)
            cost.advance(carry, None if rows is None else rows[0], cost.inputs(scenarios, 0))
            return torch.tensor(guards.changed())

        module.variables.write(self._request.start)
        if module.isolated(0, step):
            raise Unsupported("steps that keep state in Python")

    def _require_same_elsewhere(self, kind: type[Capture]) -> None:
        """A second recording shows numbers that reach Python unseen, and state left by a pass."""
        first, second = (
            self._capture,
            kind(self.module, self._elsewhere, self._rows(self._block, 1)),
        )
        same = first.forward == second.forward and len(first.constants) == len(second.constants)
        if not (same and all(map(same_content, first.constants, second.constants))):
            raise Unsupported("its operations differ from one pass to the next")

    def _compiled_pass(self, x: Tensor, scenarios: Tree) -> tuple[Tensor, PullBack]:
        costs = self._costs(x[None], scenarios, False, no_check)
        if costs is None:
            raise Unsupported("an index or a matrix that PyTorch should refuse")
        return costs[0], partial(self.pull_back, x, scenarios, 0)

    def _record(self, kind: type[Capture]) -> Capture:
        return kind(self.module, self._request.start, self._rows(self._block, 0))

    def _rows(self, n: int, direction: int) -> Tree:
        """`n` of the sample scenarios, from the first on or from the last back, and over again."""
        scenarios = self._request.scenarios
        index = torch.arange(n) % count(scenarios)
        return take(scenarios, -1 - index if direction else index)

    @cached_property
    def _elsewhere(self) -> Tensor:
        """A point near the start, off any kink or symmetry that the start is on."""
        return self._request.box.near(self._request.start)


def _require_time(deadline: float, seconds: float) -> None:
    if time.perf_counter() + seconds > deadline:
        raise NotWorthwhile(TOO_LATE)


def _compile_in_time(sizes: dict[Kernel, int], deadline: float) -> None:
    """Compile kernels of so many nodes. The first shows how long the next would take here."""
    expected = {
        k: _KERNEL_SECONDS + n * _COMPILING_SECONDS for k, n in sizes.items() if not k.ready
    }
    _require_time(deadline, sum(expected.values()))
    if len(expected) > 1 and torch.get_num_threads() > 1:
        in_threads([kernel.compile for kernel in expected])
        return
    slowness = 0.0
    for kernel, seconds in expected.items():
        _require_time(deadline, slowness * seconds)
        before = time.perf_counter()
        kernel.compile()
        slowness = (time.perf_counter() - before) / seconds


def _arrays(scenarios: Tree) -> list[Array]:
    return [part.numpy() for part in leaves(scenarios)]


def _finite(gradients: Array | None) -> Tensor | None:
    """Autograd skips what does not reach the cost, where a loop multiplies it by zero.

    That differs only if something is infinite, and such a gradient is left to autograd.
    """
    return (
        torch.from_numpy(gradients)
        if gradients is not None and np.isfinite(gradients).all()
        else None
    )
