"""What has to be the same for a stored run to go on, as plain values."""

import hashlib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._engines.ranks import Ranks
from .._problem.limits import Limit, Limits, LinearLimit
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.scenarios import named_leaves
from .._risk.measures import (
    CVaR,
    Entropic,
    Expectation,
    MeanCVaR,
    RiskMeasure,
    VaR,
    WorstCase,
    numeric_settings,
)
from .._stage import Stage
from .._tensors import host

# Their names in the file, which never change. Any other measure is "custom".
_RISKS = {
    Expectation: "expectation",
    VaR: "var",
    CVaR: "cvar",
    WorstCase: "worst case",
    Entropic: "entropic",
    MeanCVaR: "mean cvar",
}


def identify(problem: Problem, stages: Sequence[Stage], ranks: Ranks) -> dict[str, Any]:
    """The problem, by the name of the argument that sets each part."""
    variables, training = problem.variables, problem.world(0).training
    shapes = zip(variables.names, variables.parameters, strict=True)
    return {
        "cost": {
            "parameters": [[name, list(p.shape)] for name, p in shapes],
            "dtype": str(problem.start.dtype).removeprefix("torch."),
        },
        "seed": problem.seed,
        "process_group": ranks.size,
        "scenarios": ranks.gather(_digests(training)),
        "weights": digest([] if training.weights is None else [training.weights]),
        "validation": ranks.gather(_digests(problem.validation or problem.reserved)),
        "risk": _risk(training.risk),
        "bounds": digest([problem.box.low, problem.box.high]),
        "limits": _limits(problem, problem.limits) if problem.limits else [],
        "method": [{"kind": s._kind, "settings": _plain(s._settings(problem))} for s in stages],
    }


def difference(
    stored: dict[str, Any], present: dict[str, Any], stages: Sequence[Stage]
) -> str | None:
    """The first argument that differs, if any. The limits' `ranges` do not count."""
    stored, present = _without_ranges(stored), _without_ranges(present)
    if len(stored["method"]) == len(stages):
        pairs = zip(stored["method"], present["method"], stages, strict=True)
        stored = {**stored, "method": [_with_new_settings(*entries) for entries in pairs]}
    return next((name for name in present if stored[name] != present[name]), None)


def ranges(identity: dict[str, Any]) -> list[Any]:
    """Each limit's `between`. A run may go on under others, until it has tested a certificate."""
    return [limit.get("between") for limit in identity["limits"]]


def digest(tensors: Iterable[Tensor]) -> str:
    """The SHA-256 of the tensors' shapes, dtypes and contents."""
    total = hashlib.sha256()
    for tensor in tensors:
        total.update(f"{tuple(tensor.shape)}{tensor.dtype}".encode())
        total.update(host(tensor.contiguous()).data)
    return total.hexdigest()


def _without_ranges(identity: dict[str, Any]) -> dict[str, Any]:
    limits = [{k: v for k, v in limit.items() if k != "between"} for limit in identity["limits"]]
    return {**identity, "limits": limits}


def _with_new_settings(stored: dict[str, Any], present: dict[str, Any], stage: Stage) -> Any:
    """A setting that a stage has gained since had its default in the stored run."""
    gained = set(present["settings"]) - set(stored["settings"])
    defaults = _plain({name: getattr(type(stage)(), name) for name in gained})
    return {"kind": stored["kind"], "settings": {**defaults, **stored["settings"]}}


def _digests(sample: Sample | None) -> dict[str, str]:
    parts = {} if sample is None else named_leaves(sample.local)
    return {name: digest([part]) for name, part in parts.items()}


def _limits(problem: Problem, limits: Limits) -> list[dict[str, Any]]:
    found = []
    for limit, rows in zip(limits.given, limits.places, strict=True):
        found.append(_limit(limit) | ({"steered": True} if rows.start in limits.rare else {}))
        if isinstance(limit, Limit) and (world := limits.worlds[rows.start]):
            own = problem.worlds[world]
            found[-1]["scenarios"] = [_digests(own.training), _digests(own.reserved)]
    return found


def _limit(limit: Limit | LinearLimit) -> dict[str, Any]:
    if isinstance(limit, LinearLimit):
        return {
            "parameter": limit.parameter,
            "rows": digest(map(torch.from_numpy, limit._arrays())),
        }
    output = limit.output if isinstance(limit.output, str) else list(limit.output)
    sides = {"at_most": limit.at_most, "confidence": limit.confidence}
    between = {"between": list(limit.between)} if limit.between else {}
    return {"output": output, "risk": _risk(limit.risk), **sides, **between}


def _risk(risk: RiskMeasure) -> dict[str, Any]:
    # A custom measure's code shows in the risk of the best point, which is checked too.
    settings = _plain(numeric_settings(risk, numbers.Real))
    return {"kind": _RISKS.get(type(risk), "custom"), "settings": settings}


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    """With Python's numbers in place of NumPy's and PyTorch's."""
    return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in settings.items()}
