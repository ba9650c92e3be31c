"""Finds the Python loops in a recording, so that XLA compiles one step and not hundreds."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._tensors import Array
from .graph import Call, Carry, Hole, Loop, Node, Part, Spec, Varying, hoisted, literal

# A loop must have this many steps and spare this many nodes. Less compiles faster as it is.
_LEAST_STEPS, _LEAST_SAVING = 4, 48
# Periods are guessed from the commonest gaps between equal runs of these lengths.
_RUN_LENGTHS, _GUESSES = (1, 8), 8
# How many first and last steps are left out in turn, since they often differ from the rest.
_TRIMS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1))
# The most steps back that a step may read.
_MOST_LAG = 16


class _Span(NamedTuple):
    """`steps` repeats of `period` nodes, and how many steps back each of their inputs was made.

    A lag of -1 is an input from before the loop.
    """

    start: int
    period: int
    steps: int
    lags: list[int]


class _OpenLoop:
    """A loop to which outputs are still being added, as later nodes turn out to need them."""

    def __init__(
        self, body: list[Node], length: int, carries: list[Carry], scanned: list[tuple[int, int]]
    ) -> None:
        self.body, self.length, self.carries, self.scanned = body, length, carries, scanned
        self.stacked: dict[int, int] = {}
        self.before: list[Node] = []

    def closed(self) -> list[Part]:
        parts = (self.carries, self.scanned, self.stacked.items())
        return [*self.before, Loop(tuple(self.body), self.length, *map(tuple, parts))]  # type: ignore[arg-type]


class Roller:
    """Rolls runs of nodes in their order. Each may read the values of those before."""

    def __init__(self, values: Iterator[int]) -> None:
        self._values = values
        self._parts: list[Part | _OpenLoop] = []
        # For a value made inside a loop: that loop, the step, the body's value, and its spec.
        self._inside: dict[int, tuple[_OpenLoop, int, int, Spec]] = {}
        self._aliases: dict[int, int] = {}
        self._exported: dict[int, int] = {}

    def roll(self, nodes: list[Node]) -> None:
        """Add nodes."""
        kinds: dict[Call, int] = {}
        codes = np.array(
            [kinds.setdefault(node.call, len(kinds)) for node in nodes], dtype=np.int64
        )
        done = 0
        for span in _spans(nodes, codes, 0, len(nodes)):
            self._add_straight(nodes[done : span.start])
            done = span.start + span.period * span.steps
            self._add_loop(nodes[span.start : done], span)
        self._add_straight(nodes[done:])

    def value(self, value: int) -> int:
        """The value under which a recorded one can be read from now on."""
        value = self._aliases.get(value, value)
        if value not in self._inside:
            return value
        if value not in self._exported:
            loop, step, inner, spec = self._inside[value]
            if step == loop.length - 1:
                self._exported[value] = self._final(loop, inner, spec)
            else:
                self._exported[value] = self._add("row", [self._stack(loop, inner)], step)
        return self._exported[value]

    def cut(self) -> int:
        """A position between the parts so far and the next."""
        return len(self._parts)

    def parts(self, start: int = 0, end: int | None = None) -> tuple[Part, ...]:
        """The result between two cuts, once every value that is needed has been asked for."""
        closed = (p.closed() if isinstance(p, _OpenLoop) else [p] for p in self._parts[start:end])
        return tuple(itertools.chain.from_iterable(closed))

    def _add_straight(self, nodes: list[Node]) -> None:
        for node in nodes:
            call = node.call
            if (
                call.name in ("stack", "cat")
                and len(node.inputs) >= _LEAST_STEPS
                and len(set(call.inputs)) == 1
                and any(v in self._inside for v in node.inputs)
            ):
                arguments = (Hole.VALUE, *call.arguments[1:])
                call = call._replace(name=f"{call.name}_steps", arguments=arguments)
                node = node._replace(call=call, inputs=(self._gather(node.inputs),))
            elif self._inside or self._aliases:
                node = node._replace(inputs=tuple(map(self.value, node.inputs)))
            self._parts.append(node)

    def _add_loop(self, nodes: list[Node], span: _Span) -> None:
        carries: list[Carry] = []
        scanned: list[tuple[int, int]] = []
        body, lags, known = [], iter(span.lags), dict[Any, int]()
        for j, first in enumerate(nodes[: span.period]):
            column = nodes[j :: span.period]
            inputs = []
            for values in zip(*(node.inputs for node in column), strict=True):
                lag = next(lags)
                values = tuple(self._aliases.get(v, v) for v in values) if lag < 0 else values
                if values not in known:
                    known[values] = self._input(values, lag, carries, scanned)
                inputs.append(known[values])
            if first.call.name == "literal" and any(n.numbers != first.numbers for n in column):
                shape, dtype = first.call.outputs[0] or ((), torch.bool)
                entries = itertools.chain.from_iterable(
                    zip(*(n.numbers for n in column), strict=True)
                )
                scanned.append(
                    (first.outputs[0], self._literal(entries, ((*shape, span.steps), dtype)))
                )
                continue
            columns = zip(*(node.numbers for node in column), strict=True)
            numbers = tuple(self._number(each, scanned) for each in columns)
            body.append(first._replace(inputs=tuple(inputs), numbers=numbers))

        before, body = hoisted(
            body, [*(c.before for c in carries), *(inner for inner, _ in scanned)]
        )
        self._parts += before
        loop, fixed = (
            _OpenLoop(body, span.steps, carries, scanned),
            {v for n in before for v in n.outputs},
        )
        self._parts.append(loop)
        for i, node in enumerate(nodes):
            step, first = i // span.period, nodes[i % span.period]
            for value, inner, spec in zip(
                node.outputs, first.outputs, first.call.outputs, strict=True
            ):
                if inner in fixed:
                    self._aliases[value] = inner
                elif spec is not None:
                    self._inside[value] = loop, step, inner, spec

    def _input(
        self,
        values: tuple[int, ...],
        lag: int,
        carries: list[Carry],
        scanned: list[tuple[int, int]],
    ) -> int:
        """The body's value for an input that had these values at the steps."""
        if lag < 0 and len(set(values)) == 1:
            return self.value(values[0])
        if lag < 0:
            scanned.append((next(self._values), self._gather(values)))
            return scanned[-1][0]
        inner = values[lag]
        for initial in reversed(values[:lag]):
            carries.append(
                Carry(self.value(initial), next(self._values), inner, next(self._values))
            )
            inner = carries[-1].before
        return inner

    def _number(self, numbers: tuple[Any, ...], scanned: list[tuple[int, int]]) -> Any:
        if numbers.count(numbers[0]) == len(numbers):
            return numbers[0]
        dtype = torch.float64 if isinstance(numbers[0], float) else torch.int64
        scanned.append((next(self._values), self._literal(numbers, ((len(numbers),), dtype))))
        return Varying(scanned[-1][0], dtype.is_floating_point)

    def _gather(self, values: tuple[int, ...]) -> int:
        """One value with these along a new last dimension. Steps of a loop are taken in runs."""

        def run(pair: tuple[int, int]) -> Any:
            return self._inside[pair[1]][::2] if pair[1] in self._inside else pair

        pieces = []
        for _, group in itertools.groupby(enumerate(self._aliases.get(v, v) for v in values), run):
            members = [value for _, value in group]
            if members[0] in self._inside:
                loop, _, inner, _ = self._inside[members[0]]
                steps = tuple(self._inside[value][1] for value in members)
                pieces.append(self._add("rows", [self._stack(loop, inner)], steps))
            else:
                pieces.append(self._add("as_row", members))
        return pieces[0] if len(pieces) == 1 else self._add("join_rows", pieces)

    def _stack(self, loop: _OpenLoop, inner: int) -> int:
        return loop.stacked.setdefault(inner, next(self._values))

    def _final(self, loop: _OpenLoop, inner: int, spec: Spec) -> int:
        """A value of the last step, without keeping those of the others."""
        if not any(carry.after == inner for carry in loop.carries):
            zeros, before, final = itertools.islice(self._values, 3)
            loop.before.append(Node(Call("full", (0,), (), (), (spec,)), (), (), (zeros,)))
            loop.carries.append(Carry(zeros, before, inner, final))
        return next(carry.final for carry in loop.carries if carry.after == inner)

    def _literal(self, numbers: Any, spec: Spec) -> int:
        output = next(self._values)
        self._parts.append(literal(numbers, spec, output))
        return output

    def _add(self, name: str, inputs: list[int], *fixed: Any) -> int:
        output = next(self._values)
        call = Call(name, (*[Hole.VALUE] * len(inputs), *fixed), (), (), (None,))
        self._parts.append(Node(call, tuple(inputs), (), (output,)))
        return output


def _spans(nodes: list[Node], codes: Array, start: int, end: int) -> list[_Span]:
    """The loops between two positions, in order."""
    found, pending = [], [(start, end)]
    while pending:
        start, end = pending.pop()
        guesses = _repeats(codes[start:end]) if end - start > _LEAST_SAVING else []
        spans = (_regular(nodes, start + at, period, steps) for at, period, steps in guesses)
        span = next(filter(None, spans), None)
        if span:
            found.append(span)
            pending += [(start, span.start), (span.start + span.period * span.steps, end)]
    return sorted(found)


def _repeats(codes: Array) -> list[tuple[int, int, int]]:
    """The start, period and count of the longest repeat of each likely period, best first."""
    periods: set[int] = set()
    for length in _RUN_LENGTHS:
        runs = np.lib.stride_tricks.sliding_window_view(codes, length) @ 1_000_003 ** np.arange(
            length
        )
        order = np.argsort(runs, kind="stable")
        gaps, counts = np.unique(np.diff(order)[np.diff(runs[order]) == 0], return_counts=True)
        periods.update(gaps[np.argsort(-counts, kind="stable")[:_GUESSES]].tolist())
    scored = []
    # Twice a period too, for steps that alternate in what they read.
    for period in sorted(periods | {2 * p for p in periods}):
        same = np.concatenate([[0], codes[period:] == codes[: max(len(codes) - period, 0)], [0]])
        starts, ends = np.flatnonzero(np.diff(same)).reshape(-1, 2).T
        steps = (ends - starts) // period + 1
        savings = np.where(steps >= _LEAST_STEPS, (steps - 1) * period, 0)
        if savings.max(initial=0) >= _LEAST_SAVING:
            i = savings.argmax()
            # Counted from its end, since it is first steps that differ most in what they read.
            start = int(ends[i] + period - steps[i] * period)
            scored.append((-savings[savings >= _LEAST_SAVING].sum(), start, period, int(steps[i])))
    return [entry[1:] for entry in sorted(scored)]


def _regular(nodes: list[Node], start: int, period: int, steps: int) -> _Span | None:
    """The repeat as a loop, if its steps are also wired alike."""
    for first, last in _TRIMS:
        at, count = start + first * period, steps - first - last
        lags = _lags(nodes[at : at + count * period], count) if count >= _LEAST_STEPS else None
        if lags is not None:
            return _Span(at, period, count, lags)
    return None


def _lags(nodes: list[Node], steps: int) -> list[int] | None:
    places = {value: i for i, value in enumerate(v for node in nodes for v in node.outputs)}
    sources = np.array(
        [places.get(v, -1) for node in nodes for v in node.inputs], dtype=np.int64
    ).reshape(steps, -1)
    per_step, lags = len(places) // steps, (sources < 0).sum(0)
    # From step `lag` on, an input must be the same one of the body's values, `lag` steps back.
    step = np.arange(steps)[:, None]
    wanted = np.where(step >= lags, sources[-1] % per_step + (step - lags) * per_step, -1)
    if not (sources == wanted).all() or ((lags > _MOST_LAG) & (lags < steps)).any():
        return None
    return np.where(lags == steps, -1, lags).tolist()
