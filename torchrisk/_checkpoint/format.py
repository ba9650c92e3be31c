"""The fields of the present version, written and read one by one. docs/checkpoints.md lists them.

No key here follows from a class or an attribute, so those are free to change.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _storage
from .._engines.normalization import Treatment
from .._problem.point import Point
from .._problem.problem import Problem
from .._result import Estimate, Progress, Status
from .._scenarios.sizing import Sizes
from .._search.snapshot import Limited, Snapshot
from .._search.validation import Validated
from .._stage import Outcome, Position
from .fingerprint import Fingerprint

FORMAT, VERSION = "torchrisk checkpoint", 2
_HISTORY = ("step", "stage", "seconds", "best", "evaluations", "validation")
_SAMPLING = {
    "auto": bool,
    "training": int,
    "validation": int,
    "chunk_size": int,
    "overhead": float,
    "pairs": float,
}


@dataclass(frozen=True)
class Content:
    """What a checkpoint holds.

    Attributes:
        identity: What `identify` gave.
        run_dir: The run's TensorBoard folder, if it has one.
    """

    identity: dict[str, Any]
    snapshot: Snapshot
    history: list[Progress]
    seconds: float
    fingerprint: Fingerprint | None
    run_dir: str | None
    treatment: Treatment


def encode(content: Content, problem: Problem) -> dict[str, Any]:
    """The dict that is saved."""
    snapshot, fingerprint, variables = content.snapshot, content.fingerprint, problem.variables
    returned, outcome = snapshot.returned, snapshot.outcome
    return {
        "format": FORMAT,
        "version": VERSION,
        # Views, so that the file holds their numbers once.
        "parameters": variables.named(returned.x),
        "value": returned.value,
        "finished": outcome is not None,
        "outcome": outcome
        and {"status": outcome.status.value, "message": outcome.text, "advice": outcome.advice},
        "notes": snapshot.notes,
        "seconds": content.seconds,
        "history": {name: [getattr(r, name) for r in content.history] for name in _HISTORY},
        "run_dir": content.run_dir,
        "problem": content.identity,
        "fingerprint": fingerprint
        and {"centre": fingerprint.centre, "rows": fingerprint.rows, "costs": fingerprint.costs},
        "start": {"x": snapshot.start, "value": snapshot.start_value},
        "best": _point(snapshot.best),
        "validation": {
            "chosen": _validated(snapshot.chosen),
            "latest": _validated(snapshot.latest),
        },
        "limits": snapshot.limited and _limited(snapshot.limited),
        "unbounded_at": snapshot.unbounded_at,
        "counters": {
            "evaluations": snapshot.evaluations,
            "work": snapshot.work,
            "reserve": snapshot.reserve,
        },
        "sampling": {name: getattr(snapshot.sizes, name) for name in _SAMPLING},
        "normalization": {
            "exact": content.treatment.exact,
            "statistics": content.treatment.statistics,
        },
        "random": snapshot.random,
        "stage": snapshot.stage,
        "running": [
            {"method": p.method, "x": p.x, "steps": p.steps, "spread": p.spread}
            for p in snapshot.positions
        ],
        "working": {"layout": _storage.LAYOUT, "state": snapshot.working},
    }


def decode(stored: dict[str, Any], problem: Problem) -> Content:
    """The inverse of `encode`.

    Raises:
        LookupError, TypeError, ValueError: A field is missing, or is not of its kind.
    """
    read = _Reader(problem)
    outcome, fingerprint, counters = stored["outcome"], stored["fingerprint"], stored["counters"]
    same_layout = stored["working"]["layout"] == _storage.LAYOUT
    snapshot = Snapshot(
        stage=int(stored["stage"]),
        outcome=outcome and _outcome(outcome),
        notes=list(stored["notes"]),
        start=read.vector(stored["start"]["x"]),
        start_value=float(stored["start"]["value"]),
        best=read.point(stored["best"]),
        chosen=read.validated(stored["validation"]["chosen"]),
        latest=read.validated(stored["validation"]["latest"]),
        unbounded_at=read.optional_vector(stored["unbounded_at"]),
        random=stored["random"],
        evaluations=int(counters["evaluations"]),
        work=float(counters["work"]),
        reserve=float(counters["reserve"]),
        sizes=decode_sizes(stored),
        positions=[
            Position(
                p["method"], read.vector(p["x"]), int(p["steps"]), read.optional_vector(p["spread"])
            )
            for p in stored["running"]
        ],
        working=stored["working"]["state"] if same_layout else None,
        limited=stored["limits"] and read.limited(stored["limits"]),
    )
    if stored["finished"] != (outcome is not None) or stored["value"] != snapshot.returned.value:
        raise ValueError("its summary contradicts the rest")
    if not set(problem.variables.names) <= set(stored["parameters"]):
        raise ValueError("its parameters are not those of its problem")
    columns = (stored["history"][name] for name in _HISTORY)
    return Content(
        identity=stored["problem"],
        snapshot=snapshot,
        history=[Progress(*row) for row in zip(*columns, strict=True)],
        seconds=float(stored["seconds"]),
        fingerprint=fingerprint
        and Fingerprint(
            read.vector(fingerprint["centre"]),
            read.tensor(fingerprint["rows"]),
            read.tensor(fingerprint["costs"]),
        ),
        run_dir=stored["run_dir"],
        treatment=decode_treatment(stored),
    )


def decode_treatment(stored: dict[str, Any]) -> Treatment:
    """How a run of any version treats normalisation. Without the key, the layers ran as written."""
    if "normalization" not in stored:
        return Treatment(exact=False)
    exact, statistics = (stored["normalization"][name] for name in ("exact", "statistics"))
    return Treatment(bool(exact), statistics and list(map(torch.as_tensor, statistics)))


def decode_sizes(stored: dict[str, Any]) -> Sizes:
    """How a run of any version draws and sizes its scenarios."""
    if stored["version"] == 1:
        return Sizes()
    fields = {name: stored["sampling"][name] for name in _SAMPLING}
    return Sizes(**{k: _SAMPLING[k](v) for k, v in fields.items() if v is not None})


def _outcome(fields: dict[str, Any]) -> Outcome:
    """The first files of version 2 do not say where the advice begins."""
    advice = fields.get("advice", "")
    return Outcome(Status(fields["status"]), fields["message"].removesuffix(advice).strip(), advice)


def _point(point: Point) -> dict[str, Any]:
    return {"x": point.x, "value": point.value, "costs": point.costs}


def _limited(limited: Limited) -> dict[str, Any]:
    verdict = limited.verdict and {
        "passed": limited.verdict[0],
        "scenarios": limited.verdict[1],
        "estimates": [[e.value, e.low, e.high] for e in limited.verdict[2]],
        "notes": [e.note for e in limited.verdict[2]],
        "doubt": limited.verdict[3],
        "chances": [[e.value, e.low, e.high, e.note] for e in limited.verdict[4]],
    }
    return {"point": _point(limited.point), "multipliers": limited.multipliers, "verdict": verdict}


def _validated(both: Validated | None) -> dict[str, Any] | None:
    if both is None:
        return None
    return {"training": _point(both.training), "validation": _point(both.validation)}


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self._start = problem.start

    def tensor(self, value: Any) -> Tensor:
        if not isinstance(value, torch.Tensor):
            raise TypeError(f"a {type(value).__name__} stands in place of a tensor")
        return value

    def vector(self, value: Any) -> Tensor:
        if self.tensor(value).shape != self._start.shape:
            raise ValueError("a point has the wrong number of variables")
        return self.tensor(value)

    def optional_vector(self, value: Any) -> Tensor | None:
        return None if value is None else self.vector(value)

    def point(self, fields: dict[str, Any]) -> Point:
        return Point(self.vector(fields["x"]), float(fields["value"]), self.tensor(fields["costs"]))

    def limited(self, fields: dict[str, Any]) -> Limited:
        verdict = fields["verdict"] and self._verdict(fields["verdict"])
        return Limited(
            self.point(fields["point"]), list(map(float, fields["multipliers"])), verdict
        )

    def _verdict(
        self, fields: dict[str, Any]
    ) -> tuple[bool, int, list[Estimate], str, list[Estimate]]:
        """The first files of version 2 have no notes, no doubt and no chances."""
        notes = fields.get("notes", [""] * len(fields["estimates"]))
        estimates = [
            Estimate(float(value), float(low), float(high), str(note))
            for (value, low, high), note in zip(fields["estimates"], notes, strict=True)
        ]
        chances = [
            Estimate(float(value), float(low), float(high), str(note))
            for value, low, high, note in fields.get("chances", ())
        ]
        doubt = fields.get("doubt", "")
        return bool(fields["passed"]), int(fields["scenarios"]), estimates, doubt, chances

    def validated(self, fields: dict[str, Any] | None) -> Validated | None:
        if fields is None:
            return None
        return Validated(self.point(fields["training"]), self.point(fields["validation"]))
