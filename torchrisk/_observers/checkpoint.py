"""Stores a search in one file as it goes, and resumes from it. The docs give the format."""

import dataclasses
import hashlib
import io
import math
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._errors import CheckpointError, InputError, TorchriskWarning
from .._problem.isolation import choose_seed
from .._problem.problem import Point
from .._problem.ranks import Ranks
from .._problem.scenarios import leaves
from .._result import Progress, Status
from .._search import Observer, Search
from .._stages.base import Report
from .._tensors import host

FORMAT, VERSION = "torchrisk checkpoint", 1
_INTERVAL_SECONDS = 1.0
_FIELDS = [field.name for field in dataclasses.fields(Progress)]
_ELSEWHERE = (
    "It was left untouched. Give another checkpoint path, or delete the file to start afresh."
)


def identify(search: Search, seed: int) -> dict[str, Any]:
    """What has to be the same for a run to go on, by the name of the argument that sets it."""
    problem = search.problem
    variables, sample = problem.variables, problem.all
    shapes = [
        f"{n}{tuple(p.shape)}" for n, p in zip(variables.names, variables.parameters, strict=True)
    ]
    held_out = [] if search.validation is None else leaves(search.validation.local)
    return {
        "cost": f"{', '.join(shapes)} in {problem.start.dtype}",
        "seed": seed,
        "process_group": problem.ranks.size,
        "scenarios": problem.ranks.gather(_digest(leaves(sample.local))),
        "weights": _digest([] if sample.weights is None else [sample.weights]),
        "validation": problem.ranks.gather(_digest(held_out)),
        "risk": repr(sample.risk),
        "bounds": _digest([problem.box.low, problem.box.high]),
        "method": [stage._identity(problem) for stage in search.stages],
    }


def _digest(tensors: list[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tuple(tensor.shape)}{tensor.dtype}".encode())
        digest.update(host(tensor.contiguous()).data)
    return digest.hexdigest()


class Checkpoint(Observer):
    """A checkpoint file. Only rank 0 reads and writes it.

    Attributes:
        run_dir: The TensorBoard folder of the stored run, if it had one.
    """

    _search: Search
    _identity: dict[str, Any]

    def __init__(self, path: str | os.PathLike[str], ranks: Ranks) -> None:
        try:
            self._path = Path(os.path.realpath(Path(path).expanduser()))
        except TypeError:
            raise InputError(f"checkpoint must be the path of a file, got {path!r}.") from None
        self._scratch = self._path.with_name(self._path.name + ".partial")
        self._ranks = ranks
        self._stored: dict[str, Any] | None = ranks.gather(
            self._read() if ranks.rank == 0 else None
        )[0]
        self.run_dir: str | None = self._stored and self._stored["run_dir"]
        self._board: Any = None
        self._state: dict[str, Any] | None = None
        self._finished = False
        self._parameters: Point | None = None
        self._written_at, self._warned = -math.inf, False

    def seed(self, given: int | None) -> int:
        """The seed to run with: a run that was given none keeps the one that it drew."""
        return (
            self._stored["problem"]["seed"]
            if self._stored and given is None
            else choose_seed(given)
        )

    def attach(self, search: Search, identity: dict[str, Any]) -> None:
        """Check that the file is this problem's, and that it can be written."""
        self._search, self._identity = search, identity
        for name, value in self._stored["problem"].items() if self._stored else ():
            if identity[name] != value:
                raise self._unusable(f"is from another problem: {name} differs")
        if self._ranks.rank == 0 and not (self._stored and self._stored["finished"]):
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._scratch.touch()
                self._scratch.unlink()
            except OSError as error:
                raise InputError(
                    f"checkpoint={str(self._path)!r} cannot be written ({error}). Give a path in "
                    "a writable folder."
                ) from None

    def resume(self) -> None:
        """Put the stored state, if there is one, into the search."""
        if self._stored is None:
            return
        stored, problem = self._stored, self._search.problem
        # The module's code and constants are in no digest, but they show in its costs.
        best = stored["search"]["best"]["fields"]
        now = problem.measure(best["x"].to(problem.start.device))
        size = float(best["costs"].nan_to_num(0, 0, 0).abs().mean())
        same_risk = math.isclose(now.value, best["value"], rel_tol=1e-3, abs_tol=1e-5 * size)
        alike = torch.isclose(now.costs.cpu(), best["costs"], rtol=1e-3, atol=1e-5 * size)
        # On another machine, rounding can send a few scenarios of a chaotic system elsewhere.
        if not same_risk or alike.double().mean() < 0.98:
            raise self._unusable("is from another problem: cost gives other values")
        history = [
            Progress(*row)
            for row in zip(*(stored["history"][name] for name in _FIELDS), strict=True)
        ]
        self._search.resume(stored["search"], history, stored["seconds"])

    @contextmanager
    def writing(self, board: Any) -> Iterator["Checkpoint"]:
        """Observe the search. However it ends, the last whole step is written."""
        self._board = board
        try:
            yield self
        finally:
            self._write()

    def update(self, search: Search, report: Report) -> bool:
        # A record made while winding up follows half a step, which cannot be resumed from.
        cut_short = search.outcome is not None and search.outcome.status is Status.TIME_LIMIT
        if self._ranks.rank == 0 and not cut_short:
            self._state, self._finished = search.state(), search.complete
            self._parameters = search.chosen
            if time.perf_counter() - self._written_at >= _INTERVAL_SECONDS:
                self._write()
        return False

    def _write(self) -> None:
        state, self._state, search = self._state, None, self._search
        if state is None or self._parameters is None or not search.problem.saw_finite:
            return
        history = search.history[: state["records"]]
        content = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._identity,
            "parameters": search.problem.variables.named(self._parameters.x),
            "value": self._parameters.value,
            "finished": self._finished,
            "seconds": search.clock.seconds,
            "history": {name: [getattr(record, name) for record in history] for name in _FIELDS},
            "run_dir": self._board.directory if self._board else self.run_dir,
            "search": state,
        }
        if self._board:
            self._board.flush()  # The curves must reach at least as far as the checkpoint.
        try:
            with open(self._scratch, "wb") as file:
                torch.save(content, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._scratch, self._path)
        except (OSError, RuntimeError) as error:
            with suppress(OSError):
                self._scratch.unlink()
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"Writing checkpoint {str(self._path)!r} failed ({error}). The previous file "
                    "is kept, the run goes on, and writing is tried again.",
                    TorchriskWarning,
                    stacklevel=2,
                )
        self._written_at = time.perf_counter()

    def _read(self) -> dict[str, Any] | None:
        try:
            data = io.BytesIO(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._unusable(f"cannot be read ({error})") from None
        try:
            # torch.load does not verify the archive's checksums.
            if zipfile.ZipFile(data).testzip() is not None:
                raise zipfile.BadZipFile
            data.seek(0)
            stored = torch.load(data, map_location="cpu", weights_only=True)
        except Exception as error:
            raise self._unusable("is truncated, damaged or not a torchrisk checkpoint") from error
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise self._unusable("is not a torchrisk checkpoint")
        if stored.get("version") != VERSION:
            raise self._unusable(
                f"has format version {stored.get('version')}, newer than this torchrisk reads "
                f"({VERSION}). Upgrade torchrisk"
            )
        return stored

    def _unusable(self, why: str) -> CheckpointError:
        return CheckpointError(f"checkpoint {str(self._path)!r} {why}. {_ELSEWHERE}")
