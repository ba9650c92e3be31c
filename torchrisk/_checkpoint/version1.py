"""Turns a checkpoint of version 1, which was a dump of objects' attributes, into version 2."""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .._engines.ranks import Ranks
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.scenarios import leaves, named_leaves
from .._scenarios.sizing import Sizes
from .._stage import Stage
from .identity import digest

# The layout that `_renamed` gives. Under any other, these files go on from their stable part.
_LAYOUT = 3
_CLASSES = {"Focus": "WorkingSet", "Stepper": "QuasiNewton", "Walk": "Iterates"}
_FIELDS = {
    "anchor": "accepted",
    "awake": "had_gradient",
    "focus": "working_set",
    "idle": "null_steps",
    "misled": "model_failed",
    "promise": "predicted",
    "rescues": "probe_restarts",
    "stepper": "solver",
    "trail": "checks",
    "walk": "iterates",
}
_STAGES = {"Descent": "descent", "Evolution": "evolution", "HullSearch": "hull"}
# One digest covered all the parts of the scenarios in order. This allows for any order of five.
_MOST_ORDERS = 120


def upgrade(
    stored: dict[str, Any],
    problem: Problem,
    stages: Sequence[Stage],
    identity: dict[str, Any],
    ranks: Ranks,
) -> dict[str, Any]:
    """The same run in version 2, given the problem that it is opened for and its `identity`."""
    search = stored["search"]
    evaluations, work, start_value, scored_at = search["counters"]
    outcome = search["outcome"] and search["outcome"]["fields"]
    verified, looped, by_columns = search["batching"]
    old_default = bool(search["run"]) and search["run"]["class"] == "DefaultRun"
    kept = ("format", "parameters", "value", "finished", "seconds", "history", "run_dir")
    return {name: stored[name] for name in kept} | {
        "version": 2,
        "outcome": outcome and {**outcome, "status": outcome["status"]["status"]},
        "notes": [],
        "problem": _identity(stored["problem"], problem, stages, identity, ranks),
        "fingerprint": None,
        "start": {"x": search["start"], "value": start_value},
        "best": search["best"]["fields"],
        "validation": {
            "chosen": _validated(search["choice"]),
            "latest": _validated(search["latest"]),
        },
        "limits": None,
        "unbounded_at": search["seen"][1],
        "counters": {
            "evaluations": evaluations,
            "work": work,
            "reserve": search["scoring_seconds"],
        },
        "sampling": asdict(Sizes()),
        "random": search["random"],
        "stage": search["stage"],
        "running": _running(search["run"]),
        "working": {
            # The default search of that version is no more.
            "layout": 1 if old_default else _LAYOUT,
            "state": {
                "run": _renamed(search["run"]),
                "scored_at": scored_at,
                "refined_from": math.inf,
                "engine": {"verified": verified, "looped": looped, "by_columns": by_columns},
            },
        },
    }


def _validated(choice: dict[str, Any] | None) -> dict[str, Any] | None:
    if choice is None:
        return None
    fields = choice["fields"]
    return {"training": fields["trained"]["fields"], "validation": fields["validated"]["fields"]}


def _running(run: dict[str, Any] | None) -> list[dict[str, Any]]:
    if run is None:
        return []
    fields = run["fields"]
    if run["class"] == "DefaultRun":
        return [p for name in ("leader", "explorer", "challenger") for p in _running(fields[name])]
    method, steps = {
        "DescentRun": ("descent", "iterations"),
        "EvolutionRun": ("evolution", "generation"),
        "HullRun": ("hull", "rounds"),
    }[run["class"]]
    spread = None
    if method == "evolution":
        gaussian = fields["gaussian"]["fields"]
        shape = gaussian["shape"] if gaussian["shape"].ndim == 1 else gaussian["shape"].norm(dim=1)
        spread = gaussian["size"] * gaussian["spread"] * shape
    return [{"method": method, "x": fields["x"], "steps": fields[steps], "spread": spread}]


def _renamed(value: Any) -> Any:
    if isinstance(value, list):
        return [_renamed(item) for item in value]
    if not (isinstance(value, dict) and "class" in value):
        return value
    fields = dict(value["fields"])
    if value["class"] == "HullRun":
        del fields["seed"]
        nominal, settings = fields.pop("nominal"), fields["settings"]
        if nominal is not None:
            nominal = {"dict": named_leaves(nominal)}
        fields["settings"] = {**settings, "fields": {**settings["fields"], "nominal": nominal}}
    elif value["class"] == "DescentRun":
        del fields["rival"]
        fields |= {"warm": False, "probes": True, "work": 0.0, "dilation": None, "travelled": 4.0}
        fields["dilated_at"] = fields["iterations"]
    elif value["class"] == "Stepper":
        del fields["accuracy"]
    elif value["class"] == "Gaussian":
        fields["velocity"] = 0 * fields["path"]
    return {
        "class": _CLASSES.get(value["class"], value["class"]),
        "fields": {_FIELDS.get(name, name): _renamed(item) for name, item in fields.items()},
    }


def _identity(
    old: dict[str, Any],
    problem: Problem,
    stages: Sequence[Stage],
    present: dict[str, Any],
    ranks: Ranks,
) -> dict[str, Any]:
    """Text and joint digests cannot be taken apart. Those that fit give way to the present ones."""
    shapes = ", ".join(f"{name}{tuple(shape)}" for name, shape in present["cost"]["parameters"])
    fits = {
        "cost": old["cost"] == f"{shapes} in {problem.start.dtype}",
        "risk": old["risk"] == repr(problem.training.risk),
    }
    for name, sample in (("scenarios", problem.training), ("validation", problem.validation)):
        fits[name] = not ranks.any(not _has_digest(sample, old[name][ranks.rank : ranks.rank + 1]))
    # Only the same text shows a setting that was a tensor to be the same: its digits were cut.
    fits["method"] = old["method"] == list(map(repr, stages))
    methods = itertools.zip_longest(old["method"], present["method"][: len(old["method"])])
    return (
        old
        | {"limits": [], "method": [_method(*pair) for pair in methods]}
        | {name: present[name] for name in fits if fits[name]}
    )


def _has_digest(sample: Sample | None, digests: list[str]) -> bool:
    orders = itertools.permutations([] if sample is None else leaves(sample.local))
    return any(digest(order) in digests for order in itertools.islice(orders, _MOST_ORDERS))


def _method(old: Any, present: dict[str, Any] | None) -> dict[str, Any]:
    """A stage from its `repr`, which for `HullSearch` came with the nominal scenario's numbers."""
    if old == "default":
        return {"kind": "default", "settings": {}}
    text, nominal = (old, []) if isinstance(old, str) else old
    name, arguments = text.removesuffix(")").split("(", 1)
    settings = {k: _number(v) for k, v in re.findall(r"(\w+)=(\w[\w.]*\(.*?\)|[^,]+)", arguments)}
    if nominal:
        given = (present and present["settings"].get("nominal")) or {}
        same = sorted(map(repr, given.values())) == sorted(map(repr, nominal))
        settings["nominal"] = given if same else nominal
    # A subclass of a stage had a name of its own.
    return {"kind": _STAGES.get(name, present and present["kind"]), "settings": settings}


def _number(text: str) -> Any:
    """A value from its `repr`, such as `50`, `np.int64(50)` or `np.True_`."""
    if match := re.fullmatch(r"(\w[\w.]*)\(([^,]*).*\)", text):
        value = ast.literal_eval(match[2])
        return float(np.float32(value)) if match[1] in ("np.float32", "tensor") else value
    return ast.literal_eval(text.removeprefix("np.").removesuffix("_"))
