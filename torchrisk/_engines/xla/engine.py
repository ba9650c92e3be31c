"""The engine itself: it records, checks and compiles a cost, and keeps that up to date."""

import math
import sys
import time
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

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
from ..steering.calls import WithNoise
from ..stepped import written_in_place
from . import effort
from .agreement import require_agreement
from .capture import Capture, GrowingPass, OneStep, Recording, WholePass
from .graph import Part, nodes
from .memory import spec_of
from .refusal import Unsupported

if TYPE_CHECKING:
    from .executor import Executor
    from .runtime import Kernel

# Measured on one core of a slow machine: recording an operation, and lowering
# and compiling a kernel and each of its nodes.
_RECORDING_SECONDS, _KERNEL_SECONDS, _LOWERING_SECONDS, _COMPILING_SECONDS = 1e-4, 0.2, 1e-3, 4e-3
# The check is on other scenarios, in another number, and at another point than the recording.
_CHECKED_ROWS = 45
# A forward pass of more nodes than this would take minutes to compile, with its gradient.
_MOST_NODES = 4000
# A cost whose operations change this often would spend its time compiling.
_MOST_RECOMPILES = 3
_FORKED = "XLA cannot run in a fork of a process that has used it. Start workers with 'spawn'."
_ALIKE = (
    "Give every step of its loop the same operations on the same shapes, as with a window of "
    "fixed length."
)
_OTHER_NOISE = "Draw with PyTorch's functions, such as torch.randn, and set no seed in forward."
_NO_GAIN = "The cost is a few large operations, which compiling would not speed up."


class Xla(Compiled):
    """Leaves a pass to `Batched` if PyTorch would raise an error in it, so that it does."""

    _label = "xla"
    _capture: Capture
    _recording: Recording
    _executor: "Executor"

    def __init__(self, module: CostModule, request: Request) -> None:
        super().__init__(module)
        self._request, self._recompiles, self._refreshes = request, 0, 0
        self._block, self._most_pairs = min(effort.BLOCK, request.chunk_size), math.inf
        self._guards: Guards | None = None
        self._drawn: tuple[tuple[int, int], list[Array]] | None = None
        self._dtypes = [part.dtype for part in leaves(request.scenarios)]
        self._build(time.perf_counter() + request.seconds)

    @property
    def overhead(self) -> float:
        fused = self._working and self._most_pairs == math.inf
        return min(
            effort.overhead(self._recording.program) if fused else math.inf, super().overhead
        )

    @property
    def fades(self) -> int:
        return super().fades or (self._capture.faded if self._working else 0)

    @property
    def block(self) -> int:
        return self._block if self._working else super().block

    @property
    def skips_unweighted(self) -> bool:
        return self._working

    def costs(self, x: Tensor, scenarios: Tree, noise: int = 0, check: Check = no_check) -> Tensor:
        found = self._confirmed_costs(x, scenarios, noise, check)
        return super().costs(x, scenarios, noise, check) if found is None else found

    def paired_costs(self, x: Tensor, scenarios: Tree, check: Check = no_check) -> Tensor:
        found = self._costs(x, scenarios, 0, True, check)
        return super().paired_costs(x, scenarios, check) if found is None else found

    def differentiate(self, x: Tensor, scenarios: Tree, noise: int = 0) -> tuple[Tensor, PullBack]:
        found = None
        if self._request.gradient:
            found = self._confirmed_costs(x[None], scenarios, noise, no_check)
        if found is None:
            return super().differentiate(x, scenarios, noise)
        return found[0], partial(self.pull_back, x, scenarios, noise)

    def pull_back(self, x: Tensor, scenarios: Tree, noise: int, weights: Tensor) -> Tensor:
        found = None
        if self._request.gradient and self._takes(len(weights), scenarios):
            # The tail of a risk is a few of the scenarios, and the rest need no backward pass.
            shares = weights.numpy()
            (rows,) = np.nonzero(shares if shares.ndim == 1 else shares.any(1))
            parts = [part[rows] for part in self._arrays(scenarios, noise, False)]
            found = _finite(
                self._executor.costs_and_gradients(x.numpy()[None], parts, shares[rows], False)
            )
        return (
            Looped.differentiate(self, x, scenarios, noise)[1](weights)
            if found is None
            else found[0]
        )

    def costs_and_gradient(
        self, x: Tensor, scenarios: Tree, noise: int, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        both = None
        if self._request.gradient and self._takes(len(weights), scenarios):
            self.passes += 1
            parts, shares = self._arrays(scenarios, noise, False), weights.numpy()
            both = self._executor.costs_and_gradients(x.numpy()[None], parts, shares, False)
        if both is not None:
            costs, gradients = map(torch.from_numpy, both)
            finite = np.isfinite(both[0]).all()
            if finite or self._confirm_infinite(x[None], scenarios, costs, noise):
                return costs[0], gradients[0]
        return super().costs_and_gradient(x, scenarios, noise, weights)

    def paired_gradients(self, x: Tensor, scenarios: Tree) -> Tensor:
        found = None
        if self._request.gradient and self._takes(len(x), scenarios):
            parts = self._arrays(scenarios, 0, True)
            shares = np.full(parts[0].shape[1], 1 / parts[0].shape[1])
            found = _finite(self._executor.costs_and_gradients(x.numpy(), parts, shares, True))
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
            self._guard()

    def _guard(self) -> None:
        ignored = [*self.module.variables.parameters, *written_in_place(self.module.cost)]
        self._guards, self._drawn = Guards(self.module.cost, ignored), None

    def _takes(self, pairs: int, scenarios: Tree) -> bool:
        if self._working and _forked():
            self.give_up(_FORKED)
        # Fractions may follow whole numbers, which the kernels would round them to.
        own = scenarios.scenarios if isinstance(scenarios, WithNoise) else scenarios
        alike = [part.dtype for part in leaves(own)] == self._dtypes
        # A recording restates this draw as others, which its numbers would not answer alike.
        alike &= own is scenarios or not scenarios.categorical
        return self._working and pairs <= self._most_pairs and alike

    def _arrays(self, scenarios: Tree, noise: int, paired: bool) -> list[Array]:
        """The scenarios' parts, and after them the noise that PyTorch's pass would draw."""
        if isinstance(scenarios, WithNoise):
            with scenarios.answering():
                tables = self._capture.draws.again(count(scenarios))
            return [part.numpy() for part in (*leaves(scenarios.scenarios), *tables)]
        parts, draws = [part.numpy() for part in leaves(scenarios)], self._capture.draws
        if not draws:
            return parts
        key = noise, parts[0].shape[paired]
        # A gradient and its line search share one minibatch.
        if self._drawn is None or self._drawn[0] != key:
            tables = self.module.isolated(noise, draws.again, key[1])
            self._drawn = key, [table.numpy() for table in tables]
        sets = parts[0].shape[:paired]
        return [*parts, *(np.broadcast_to(t, (*sets, *t.shape)) for t in self._drawn[1])]

    def _costs(
        self, x: Tensor, scenarios: Tree, noise: int, paired: bool, check: Check
    ) -> Tensor | None:
        if not self._takes(len(x) * leaves(scenarios)[0].shape[paired], scenarios):
            return None
        check()
        self.passes += 1
        found = self._executor.costs(x.numpy(), self._arrays(scenarios, noise, paired), paired)
        return None if found is None else torch.from_numpy(found)

    def _confirmed_costs(
        self, x: Tensor, scenarios: Tree, noise: int, check: Check
    ) -> Tensor | None:
        found = self._costs(x, scenarios, noise, False, check)
        if found is None or np.isfinite(found.numpy()).all():
            return found
        return found if self._confirm_infinite(x, scenarios, found, noise) else None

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
        if _forked():
            self.give_up(_FORKED)
            return
        module, cause = self.module, ""
        steps = module.stepped is not None and not module.noisy
        kinds: list[type[Capture]] = [OneStep] * steps
        kinds += [GrowingPass, WholePass] if module.survey.grows else [WholePass]
        for kind in kinds:
            try:
                self._build_from(kind, deadline)
                self._guard()
                return
            except NotWorthwhile as reason:
                self._skip(str(reason))
                return
            except Unsupported as error:
                located = error.node and kind is not OneStep and self._capture.line_of(error.node)
                cause = str(error.at(located or None))
            except Exception as error:
                # An error of the cost's own will be raised again by the uncompiled pass.
                cause = f"{type(error).__name__}: {first_line(error)}"
        self.give_up(cause)

    def _build_from(self, kind: type[Capture], deadline: float) -> None:
        request, module = self._request, self.module
        if not module.independent:
            raise Unsupported("it does not repeat, or mixes rows")
        if module.noisy_elsewhere:
            raise Unsupported("it draws noise from NumPy or Python", _OTHER_NOISE)
        if kind is OneStep:
            self._require_stateless_steps()
        else:
            _require_time(deadline, module.survey.operations * _RECORDING_SECONDS + _KERNEL_SECONDS)
            # A simulator may set itself up for each size of batch, the first time that it is met.
            Looped(module).costs(request.start[None], self._rows(self._block, 0))
        self._capture, self._drawn = self._record(kind), None
        if isinstance(self._capture, WholePass):
            _require_few(self._capture.rolled[0], _MOST_NODES)
        self._recording = self._capture.finish(request.gradient)
        program = self._recording.program
        _require_few(program.forward + program.backward, 4 * _MOST_NODES)
        self._most_pairs = effort.most_pairs(program, module.survey.overhead)
        if self._most_pairs < self._block:
            raise NotWorthwhile(_NO_GAIN)

        # Only now, so that a refusal does not wait for JAX.
        from .executor import Executor

        sizes = [len(nodes(program.forward)), len(nodes(program.forward + program.backward))]
        _require_time(deadline, sum(sizes[: 1 + request.gradient]) * _LOWERING_SECONDS)
        self._executor = Executor(self._recording)
        # A program is compiled only once it has passed this check.
        if kind is OneStep or not all(kernel.ready for kernel in self._executor.kernels):
            self._require_same_elsewhere(kind)
        _compile_in_time(dict(zip(self._executor.kernels, sizes, strict=False)), deadline)

        self._working, eps = True, module.eps
        rows = self._rows(int(min(_CHECKED_ROWS, request.chunk_size, self._most_pairs)), 1)
        near = request.box.project(nudged(self._elsewhere, eps))
        eager = partial(Looped(module).differentiate, noise=1)
        require_agreement(
            self._compiled_pass, eager, self._elsewhere, near, rows, request.gradient, eps
        )

    def _require_stateless_steps(self) -> None:
        """One step stands for all only if it leaves nothing behind in Python, such as a count."""
        module, scenarios = self.module, self._rows(self._block, 0)
        cost = module.stepped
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
            kind(self.module, self._elsewhere, self._rows(self._block, 1), 1),
        )
        same = first.forward == second.forward and len(first.constants) == len(second.constants)
        if not (same and all(map(same_content, first.constants, second.constants))):
            raise Unsupported(
                "its operations differ from one pass to the next", _OTHER_NOISE * self.module.noisy
            )

    def _compiled_pass(self, x: Tensor, scenarios: Tree) -> tuple[Tensor, PullBack]:
        costs = self._costs(x[None], scenarios, 1, False, no_check)
        if costs is None:
            raise Unsupported("an index or a matrix that PyTorch should refuse")
        return costs[0], partial(self.pull_back, x, scenarios, 1)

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


def _forked() -> bool:
    runtime = sys.modules.get(f"{__package__}.runtime")
    return runtime is not None and runtime.forked()


def _require_few(parts: tuple[Part, ...], most: int) -> None:
    if (size := len(nodes(parts))) > most:
        what = f"{size:,} operations that are in no regular loop, such as that"
        raise Unsupported(what, _ALIKE, effort.least_regular(parts))


def _require_time(deadline: float, seconds: float) -> None:
    if time.perf_counter() + seconds > deadline:
        raise NotWorthwhile(TOO_LATE)


def _compile_in_time(sizes: "dict[Kernel, int]", deadline: float) -> None:
    """Compile kernels of so many nodes. The first shows how long the next would take here."""
    from .runtime import in_threads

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


def _finite(both: tuple[Array, Array] | None) -> Tensor | None:
    """Autograd skips what does not reach the cost, where a loop multiplies it by zero.

    That differs only if something is infinite, and such a gradient is left to autograd.
    """
    return torch.from_numpy(both[1]) if both is not None and np.isfinite(both[1]).all() else None
