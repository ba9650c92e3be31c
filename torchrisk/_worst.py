"""`worst_cases`: the scenarios in which a cost does worst."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ._engines.contract import NUMERICAL
from ._errors import InputError, check_count
from ._measure import Measured, measuring
from ._methods.evolution.gaussian import Gaussian
from ._methods.linesearch import Iterates
from ._problem.box import Box
from ._problem.labels import path_to
from ._problem.outputs import COST
from ._problem.scenarios import Tree, joined, leaves, named_leaves, take, tree_map
from ._random import choose_seed
from ._risk.measures import Expectation
from ._search.context import Draws
from ._tensors import Array, host, to_tensor

# A search goes on from at least this many starts, for at most so many steps along the gradient.
_STARTS, _STEPS, _TOLERANCE = 8, 100, 1e-6
# A population has this many mirrored pairs, and first spreads over this share of the box.
_PAIRS, _SPREAD = 6, 0.15
# It has at least the first number of generations, and at most the second.
_GENERATIONS = 20, 200
# Two that it finds are the same if they are within this share of the box.
_SAME = 1e-3


class WorstCases(NamedTuple):
    """k `scenarios`, in the structure that `forward` takes, and their `costs` `(k,)`."""

    scenarios: Any
    costs: Tensor


def worst_cases(
    cost: nn.Module,
    scenarios: Any,
    k: int = 10,
    *,
    output: str | Sequence[str] = COST,
    bounds: Any = None,
    weights: Any = None,
    n_scenarios: int = 10_000,
    seed: int | None = None,
    compile: bool = False,
    workers: int | Executor | None = None,
) -> WorstCases:
    """The `k` scenarios with the highest output, worst first. It changes nothing.

    Args:
        cost: Maps N scenarios to outputs `(N,)`, or to a dict of them. NaN counts as +inf.
        scenarios: In any form that `minimize` takes.
        k: How many. There are fewer if there are fewer scenarios.
        output: Which one, if `cost` returns a dict. Of several, the largest.
        bounds: `(low, high)` for all the scenarios' fractional numbers, or a dict from a part's
            key or position to such a pair. A side is a number, or has the shape of one scenario.
            The scenarios are then moved inside, and a search goes on from the worst. Parts that
            have no bounds, and whole numbers such as seeds, stay as they were drawn.
        weights: Scenarios of weight zero are left out.
        n_scenarios: How many to draw from a sampler. A search takes about as many again.
        seed, compile, workers: As for `evaluate`.
    """
    k, seed = check_count("k", k), choose_seed(seed)
    options: dict[str, Any] = {
        "seed": seed,
        "output": output,
        "compile": compile,
        "workers": workers,
    }
    with measuring(
        cost, scenarios, Expectation(), weights=weights, n_scenarios=n_scenarios, **options
    ) as measured:
        sample = measured.problem.training
        given = sample.local if sample.weights is None else take(sample.local, sample.weights > 0)
        search = None if bounds is None else _Search(measured, given, bounds, seed)
        given = search.inside(given) if search else given
        costs = measured.costs(measured.sample(given, 0))
        if search:
            starts = costs.argsort(descending=True, stable=True)[: max(k, _STARTS)]
            found = search.worse(take(given, starts), costs[starts], len(costs))
            if found is not None:
                given = joined([given, found])
                costs = torch.cat([costs, measured.costs(measured.sample(found, 0))])
        rows = costs.argsort(descending=True, stable=True)[:k]
        return WorstCases(take(given, rows), costs[rows].to(leaves(given)[0].device))


class _Search:
    """Takes the bounded numbers of a scenario for variables, and its output for what to raise."""

    def __init__(self, measured: Measured, scenarios: Tree, bounds: Any, seed: int) -> None:
        self._measured, parts = measured, named_leaves(scenarios)
        sides = _sides(bounds, scenarios, "")
        self._paths = [path for path in parts if path in sides]
        if not self._paths:
            raise InputError("bounds covers no fractional numbers of the scenarios. Leave it out.")
        model = self._variables(scenarios)[0]
        low, high = (torch.cat([sides[path][i] for path in self._paths]).to(model) for i in (0, 1))
        self._box, self._random = Box(low, high), Draws(torch.Generator().manual_seed(seed), model)
        spread = self._variables(scenarios).std(0, correction=0)
        self._scale = torch.where((high - low).isfinite(), high - low, spread + (spread == 0))

    def inside(self, scenarios: Tree) -> Tree:
        """Those, each moved to the nearest place within the bounds."""
        return self._with(scenarios, self._box.project(self._variables(scenarios)))

    def worse(self, starts: Tree, costs: Tensor, budget: int) -> Tree | None:
        """Different scenarios that are worse than the `starts` with those costs `(B,)`, if any."""
        first = self._variables(starts)
        x, values = self._by_populations(starts, first, -host(costs.double()), budget)
        # The populations may all have gone to one place, so the starts climb their own hills too.
        starts, x = joined([starts, starts]), torch.cat([x, first])
        x, values = self._by_gradient(starts, x, np.append(values, -host(costs.double())))
        # Scenarios that differ in a part which stays, such as a seed, are different in any case.
        parts = [part for path, part in named_leaves(starts).items() if path not in self._paths]
        places = torch.cat(
            [x / self._scale, *(p.reshape(len(p), -1).cpu() for p in parts)], 1
        ).double()
        rows: list[int] = []
        for i in np.argsort(values, kind="stable").tolist():
            new = ((places[rows] - places[i]).abs() > _SAME).any(1).all()
            if new and values[i] < -float(costs[i % len(costs)]):
                rows.append(i)
        return self._with(take(starts, torch.tensor(rows)), x[rows]) if rows else None

    def _by_populations(
        self, starts: Tree, x: Tensor, values: Array, budget: int
    ) -> tuple[Tensor, Array]:
        """One for each start, as `Evolution` has it, and all in one pass."""
        populations, x = [Gaussian(row, _SPREAD * self._scale, _PAIRS) for row in x], x.clone()
        for _ in range(int(np.clip(budget / (2 * _PAIRS * len(x)), *_GENERATIONS))):
            noise = self._random.normal(len(x), _PAIRS, x.shape[1])
            trials = torch.stack(list(map(Gaussian.candidates, populations, noise)))
            trials = self._box.project(trials)
            for i, found in enumerate(self._values(starts, trials)):
                if useful := int((found < found.max()).sum()):
                    populations[i].learn(noise[i], np.argsort(found, kind="stable"), useful, 0)
                    populations[i].move(self._box.project(populations[i].mean), populations[i].size)
                if found.min() < values[i]:
                    x[i], values[i] = trials[i, found.argmin()], found.min()
        return x, values

    def _by_gradient(self, starts: Tree, x: Tensor, values: Array) -> tuple[Tensor, Array]:
        """Search & Accelerate, if the output has a gradient in the scenarios."""
        state = Iterates.at(x, values)
        for _ in range(_STEPS):
            gradient = self._gradient(starts, state.y)
            if gradient is None or state.finished(_TOLERANCE).all():
                break
            state = state.advance(
                lambda trials: self._values(starts, trials),
                gradient,
                self._box,
                self._scale,
                self._random.normal,
            )
        return state.y, state.value

    def _values(self, starts: Tree, trials: Tensor) -> Array:
        """Minus the outputs `(B, T)` of the starts with `(B, T, d)` for their variables."""
        measured, rows = (
            self._measured,
            torch.arange(len(trials)).repeat_interleave(trials.shape[1]),
        )
        sample = measured.sample(self._with(take(starts, rows), trials.flatten(0, 1)), 0)
        costs = measured.evaluator.costs(measured.problem.start[None], sample)
        return -host(costs.double()).reshape(trials.shape[:2])

    def _gradient(self, starts: Tree, x: Tensor) -> Tensor | None:
        module = self._measured.evaluator.module
        if module.episodic or self._measured.evaluator.engine.remote or module.survey.reads_values:
            return None
        with torch.enable_grad():
            leaf = x.clone().requires_grad_()
            try:
                costs = module.isolated(0, module.forward, self._with(starts, leaf))
                found = torch.autograd.grad(-costs.sum(), leaf)[0]
            except (RuntimeError, *NUMERICAL):
                return None  # It has none, or refuses to be followed.
        return found.nan_to_num(0, 0, 0)

    def _variables(self, scenarios: Tree) -> Tensor:
        parts = named_leaves(scenarios)
        return torch.cat([parts[p].reshape(len(parts[p]), -1).cpu() for p in self._paths], 1)

    def _with(self, scenarios: Tree, x: Tensor) -> Tree:
        """Those, with `(n, d)` for their variables."""
        parts = named_leaves(scenarios)
        columns = x.split([parts[path][0].numel() for path in self._paths], 1)
        for path, column in zip(self._paths, columns, strict=True):
            parts[path] = column.reshape(parts[path].shape).to(parts[path], copy=True)
        ordered = iter(parts.values())
        return tree_map(lambda _: next(ordered), scenarios)


def _sides(bounds: Any, scenarios: Tree, path: str) -> dict[str, tuple[Tensor, Tensor]]:
    """The flat low and high sides of each bounded part, by its path."""
    name = f"bounds{path}"
    parts = scenarios if isinstance(scenarios, dict) else {}
    parts = dict(enumerate(scenarios)) if isinstance(scenarios, tuple) else parts
    if not isinstance(bounds, Mapping):
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise InputError(
                f"{name} must be a pair (low, high), or a dict of them, got {bounds!r}."
            )
        if not parts:
            return {path: _pair(name, bounds, scenarios)} if scenarios.is_floating_point() else {}
        listed = isinstance(scenarios, tuple)
        sides = [dict(enumerate(s)) if listed and isinstance(s, tuple) else s for s in bounds]
        keys = [key for key in parts if all(key in s for s in sides if isinstance(s, Mapping))]
        bounds = {key: [s[key] if isinstance(s, Mapping) else s for s in sides] for key in keys}
    fields = getattr(scenarios, "_fields", ())
    bounds = {fields.index(key) if key in fields else key: pair for key, pair in bounds.items()}
    if unknown := bounds.keys() - parts.keys():
        cure = f"Name some of {list(parts)}" if parts else "Give one pair (low, high)"
        raise InputError(
            f"{name} names {sorted(map(str, unknown))}, which scenarios lacks. {cure}."
        )
    found = (_sides(pair, parts[key], path_to(path, key)) for key, pair in bounds.items())
    return {inner: pair for each in found for inner, pair in each.items()}


def _pair(name: str, pair: Any, part: Tensor) -> tuple[Tensor, Tensor]:
    given = [
        open_ if s is None else s for s, open_ in zip(pair, (-math.inf, math.inf), strict=True)
    ]
    try:
        low, high = (to_tensor(name, s).cpu().double().expand(part.shape[1:]) for s in given)
    except RuntimeError:
        raise InputError(
            f"Each side of {name} must be a number, or have the shape of one scenario, "
            f"{tuple(part.shape[1:])}."
        ) from None
    if not (low <= high).all():
        raise InputError(f"{name} has a low side above its high one, or NaN. Give low <= high.")
    return low.flatten(), high.flatten()
