"""The figures of a report, as plain values. Those that take runs are made when first used."""

import math
import platform
from dataclasses import asdict
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checkpoint.identity import digest
from .._engines.steering.calls import WithNoise
from .._errors import warn
from .._measure import Measured
from .._observers.paths import has_paths, paths
from .._observers.tail import contrast
from .._problem.limits import Limit
from .._problem.outputs import title
from .._problem.scenarios import Tree, joined, leaves, take
from .._result import LimitResult
from .._risk.measures import VaR
from .._tensors import Array, host
from . import margins
from .margins import Margin
from .subject import Subject
from .trial import USUAL, Finding, Trial

# The margins of a limit may take so many of PyTorch's operations and of the scenarios' numbers,
# within these numbers of evaluations. Those of `Episodes` take the last multiple of its test's.
_OPERATIONS = 10**8
_EVALUATIONS = 100_000, 4_000_000
_OF_THE_TEST = 10
# Half of those find the tail, up to the first number. A shift is tried on at least the second
# number of rows, or on the third of steered ones.
_MOST_DRAWS = 200_000
_FEWEST_ROWS = 30
_STEERED = 4000
_BINS = 40
# A histogram ends this many times its bulk's width beyond that.
_FAR = 10
_PANELS = 6
_POINTS = 300
_WORST = 5
# So many scenarios are run again, and most must give their outputs to within this share.
_REPLAYED = 16
_SAME = 1e-3
_CHANGED = (
    "cost gives other outputs than when it was tested, so there are no margins or trajectories. "
    "Save the certificate before you change what the cost calls."
)
_ASSUMED = {
    "law": "The claim is about the law of these scenarios, and the simulator as it is written. "
    "It holds for the real plant only as far as that is the same.",
    "unseen": "The scenarios are independent, and played no part in making or picking the "
    "controller.",
    "once": "This is the only test of this controller. Trying seeds until one passes spoils it.",
    "exact": "A bound on a chance, or on an output with a known range, holds for any law.",
    "approximate": "A bound on a mean or a tail with no known range is for large samples. A loss "
    "that is too rare to be drawn can escape it.",
    "steered": "A bound from steered draws is approximate, since no search finds every cause of "
    "failure.",
    "margins": "A margin is an estimate, and is not certified. It moves one input at a time.",
}


class Dossier:
    """Of the `trials` that gave those `results`, under the `settings` of a call."""

    def __init__(
        self,
        subject: Subject,
        trials: list[Trial],
        results: tuple[LimitResult, ...],
        settings: dict[str, Any],
    ) -> None:
        self._subject, self._trials, self._results = subject, trials, results
        self._settings = settings

    def __getstate__(self) -> dict[str, Any]:
        """The figures, and not the cost that gave them."""
        return {"margins": self.margins, "figures": self.figures}

    @cached_property
    def margins(self) -> tuple[tuple[Margin, ...], ...]:
        """Those of each limit."""
        return tuple(self._further.get(i, ((), {}))[0] for i in range(len(self._results)))

    @cached_property
    def figures(self) -> dict[str, Any]:
        """All but the verdict."""
        tested = {i: self._limit(trial, i) for trial in self._trials for i in trial.limits}
        kinds = {"law", "unseen", "once", *(x["bound"] for x in tested.values())}
        kinds |= {"margins"} if any(self.margins) else set()
        names = "torchrisk", "torch", "numpy"
        return {
            "limits": [tested.get(i) or _linear(each) for i, each in enumerate(self._results)],
            "scenarios": list(map(_scenarios, self._trials)),
            "assumptions": [text for kind, text in _ASSUMED.items() if tested and kind in kinds],
            "repeat": {
                "cost": self._subject.name,
                **self._settings,
                "weights_sha256": self._subject.digest,
                "versions": {"python": platform.python_version(), **{x: version(x) for x in names}},
            },
        }

    @cached_property
    def _further(self) -> dict[int, tuple[tuple[Margin, ...], dict[str, Any]]]:
        """By a limit's place, its margins and its worst trajectories."""
        found = {}
        for trial in self._trials:
            with self._subject.as_tested(), trial.measuring() as measured:
                if _has_changed(trial, measured):
                    warn(_CHANGED)
                    continue
                shifts = _Shifts(trial, measured, self._settings["n_scenarios"] or USUAL)
                for i, each in trial.findings.items():
                    found[i] = shifts.margins(each), _trajectories(trial, measured, each.limit)
        return found

    def _limit(self, trial: Trial, i: int) -> dict[str, Any]:
        found, (own, trajectories) = trial.findings[i], self._further.get(i, ((), {}))
        limit, outputs = found.limit, trial.of(found.limit.output)
        bound = "steered" if found.proposal else "exact" if trial.is_exact(limit) else "approximate"
        allowed = limit.risk.tail_mass() if type(limit.risk) is VaR else limit.at_most
        tail = contrast(trial.sample, outputs, 0.1, trial.world.labels.columns)
        headings, lines = (
            tail.worst(title(limit.output), not trial.world.sampler) if tail else ([], [])
        )
        return {
            "limit": str(limit),
            "verdict": "certified"
            if found.holds
            else "broken"
            if found.broken
            else "not certified",
            "output": title(limit.output),
            "risk": repr(limit.risk),
            "at_most": limit.at_most,
            "confidence": limit.confidence,
            "between": limit.between,
            "scenarios": trial.world.name,
            "sample_size": found.scenarios,
            "bound": bound,
            "estimate": asdict(found.estimate),
            "failure_rate": asdict(found.chance),
            "allowed_rate": allowed if trial.is_a_chance(limit) else None,
            "histogram": _histogram(outputs, trial.sample.weights, limit.at_most),
            "margins": [each._asdict() for each in own] if i in self._further else None,
            "worst": {"headings": headings, "lines": lines[:_WORST]},
            "trajectories": trajectories,
        }


class _Shifts:
    """Finds the margins of a trial's limits, within a number of evaluations that suits its cost."""

    def __init__(self, trial: Trial, measured: Measured, most: int) -> None:
        self._trial, self._measured, module = trial, measured, measured.evaluator.module
        numbers = sum(part[0].numel() for part in leaves(trial.sample.local))
        allowed = np.clip(_OPERATIONS // (module.survey.operations + numbers), *_EVALUATIONS)
        allowed = min(most, _OF_THE_TEST * trial.sample.size) if module.episodic else allowed
        self._allowed = int(most if module.opaque and not module.episodic else allowed)
        self._rows = max(self._allowed // 2 // margins.PASSES, _FEWEST_ROWS)

    def margins(self, found: Finding) -> tuple[Margin, ...]:
        """Those of one limit."""
        trial, limit, noise = self._trial, found.limit, None
        if not any(part.is_floating_point() for part in leaves(trial.sample.local)):
            return ()
        if found.proposal and trial.steered:
            normals = found.proposal.draw(_STEERED, np.random.default_rng(trial.world.seed))
            scenarios = trial.steered.scenarios(normals)
            chances = found.proposal.weights(normals) / len(normals)
            scenarios, noise = scenarios if isinstance(scenarios, WithNoise) else (scenarios, None)
        else:
            scenarios, costs, chances = self._plain
            outputs = host(trial.of(limit.output, costs).double())
            rows, chances = margins.thinned(outputs, chances, limit, self._rows)
            scenarios = take(scenarios, torch.from_numpy(rows))

        def score(shifted: Tree) -> Array:
            costs = self._costs(WithNoise(shifted, noise) if noise else shifted)
            return host(trial.of(limit.output, costs).double())

        given = trial.sample.local, trial.world.labels.columns
        return margins.margins(limit, scenarios, chances, score, *given)

    @cached_property
    def _plain(self) -> tuple[Tree, Tensor, Array]:
        """The trial's scenarios and any more, with their costs and their chances `(n,)`."""
        trial, weights = self._trial, self._trial.sample.weights
        more = trial.world.more(min(self._allowed // 2, _MOST_DRAWS) - trial.sample.size)
        costs = torch.cat([trial.costs, self._costs(joined(more))]) if more else trial.costs
        chances = np.ones(len(costs)) if weights is None else host(weights.double())
        return joined([trial.sample.local, *more]), costs, chances / chances.sum()

    def _costs(self, scenarios: Tree) -> Tensor:
        measured = self._measured
        sample = measured.sample(scenarios, self._trial.sample.size)
        return measured.evaluator.costs(measured.problem.start[None], sample)[0]


def _has_changed(trial: Trial, measured: Measured) -> bool:
    """As a function does that calls a network which has been trained since. Noise hides that."""
    if not measured.evaluator.profile.separable:
        return False
    now = measured.costs(measured.sample(take(trial.sample.local, slice(_REPLAYED)), 0))
    then = trial.costs[: len(now)]
    same = now.isclose(then, _SAME, 0) | ((now - then).abs() <= _SAME * then.abs().median(0).values)
    return bool((2 * same.sum(0) < len(now)).any())


def _linear(result: LimitResult) -> dict[str, Any]:
    value = result.value.tolist() if isinstance(result.value, Tensor) else [result.value]
    return {
        "limit": str(result.limit),
        "verdict": "kept" if result.holds else "broken",
        "value": value,
    }


def _scenarios(trial: Trial) -> dict[str, Any]:
    sample, found = trial.sample, trial.any_broken
    data = [*leaves(sample.local), *([] if sample.weights is None else [sample.weights])]
    return {
        "name": trial.world.name,
        "drawn": trial.world.sampler is not None,
        "plain_scenarios": sample.size,
        "sha256": digest(part.cpu() for part in data),
        "engine": trial.engine,
        "any_broken": None if np.isnan(found.value) else asdict(found),
        "outputs": [
            {"output": title(name), "histogram": _histogram(trial.of(name), sample.weights, None)}
            for name in trial.shown
        ],
    }


def _histogram(outputs: Tensor, weights: Tensor | None, limit: float | None) -> dict[str, Any]:
    """The shares of `(n,)` outputs in bins that reach the limit. The end ones hold all beyond."""
    values = host(outputs.double())
    shares = np.ones(len(values)) if weights is None else host(weights.double())
    shares, finite = shares / shares.sum(), np.isfinite(values)
    own = values[finite & (shares > 0)]
    own = own if len(own) else np.array([limit or 0.0])
    low, high = np.quantile(own, [0.01, 0.99], method="nearest")
    far = _FAR * (high - low) or np.inf
    ends = [
        max(own.min(), low - far),
        min(own.max(), high + far),
        *([] if limit is None else [limit]),
    ]
    low, high = min(ends), max(ends)
    # The limit is an edge, and a value on an edge is in the bin under it.
    width, anchor = (high - low or max(abs(high), 1)) / _BINS, high if limit is None else limit
    edges = anchor + width * (np.arange(_BINS + 3) - math.ceil((anchor - low) / width) - 1)
    places = edges.searchsorted(values[finite].clip(low, high)).clip(1, _BINS + 2) - 1
    found = np.bincount(places, shares[finite], _BINS + 2)
    return {
        "edges": edges.tolist(),
        "shares": found.tolist(),
        "not_finite": float(shares[~finite].sum()),
        "mean": float(shares[finite] @ values[finite] / (shares[finite].sum() or np.nan)),
        "highest": float(values[shares > 0].max()),
    }


def _trajectories(trial: Trial, measured: Measured, limit: Limit) -> dict[str, Any]:
    """By their kind, the numbers in which the worst runs stand out, at some of the steps."""
    if not has_paths(measured.evaluator):
        return {}
    given = measured.evaluator, measured.problem.start, trial.sample, trial.of(limit.output)
    found = {}
    for kind, each in paths(*given, by_cost=False).items():
        steps = np.unique(np.linspace(0, each.worst.shape[1] - 1, _POINTS).round().astype(int))
        found[kind] = [
            {
                "name": f"{kind[:-1]}[{i}]",
                "steps": steps.tolist(),
                "band": band[:, steps].tolist(),
                "worst": worst[:, steps].tolist(),
            }
            for i, band, worst in each.panels(_PANELS)
        ]
    return found
