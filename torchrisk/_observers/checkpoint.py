"""Resumes a search from its checkpoint, and stores it there as it goes."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .._checkpoint import file, version1
from .._checkpoint.fingerprint import Fingerprint, scores_alike
from .._checkpoint.format import (
    FORMAT,
    VERSION,
    Content,
    decode,
    decode_sizes,
    decode_treatment,
    encode,
)
from .._checkpoint.identity import difference, identify, ranges
from .._engines.normalization import Treatment
from .._engines.ranks import Ranks
from .._errors import CheckpointError, InputError, RankError, check_count, check_local, warn
from .._problem.sample import Sample
from .._random import choose_seed
from .._search.loop import Observer, Search
from .._search.snapshot import Snapshot
from .._stage import Report
from .._storage import Unstorable, pack

# A crash loses about this much work, and writing takes a percent or two of it.
_INTERVAL_SECONDS = 1.0
# The fingerprint follows the best point as often as fits in this share of the time.
_FINGERPRINT_SHARE = 0.01


class Checkpoint(Observer):
    """A checkpoint file. Only rank 0 reads and writes it.

    Args:
        stack: Until that is closed, no other run can have the file.

    Attributes:
        run_dir: The TensorBoard folder of the stored run, if it had one.
    """

    _search: Search
    _identity: dict[str, Any]
    _treatment: Treatment

    def __init__(self, path: str | os.PathLike[str], ranks: Ranks, stack: ExitStack) -> None:
        check_local("checkpoint", path)
        try:
            self._path = Path(os.path.realpath(Path(path).expanduser()))
        except TypeError:
            raise InputError(f"checkpoint must be the path of a file, got {path!r}.") from None
        self._ranks = ranks
        if ranks.rank == 0 and self._path.name:
            try:
                stack.enter_context(FileLock(f"{self._path}.lock", blocking=False))
            except Timeout:
                raise CheckpointError(
                    f"checkpoint {str(self._path)!r} is in use by another run. Wait for that to "
                    "end, or give another checkpoint path."
                ) from None
            except OSError:
                pass  # A finished run opens from a read-only folder. `attach` refuses any other.
        self._stored = ranks.gather(self._read() if ranks.rank == 0 else None)[0]
        self.run_dir: str | None = None
        self._board: Any = None
        # The last whole step that is not yet in the file, and the length of its history.
        self._unwritten: tuple[Snapshot, int] | None = None
        self._fingerprint: Fingerprint | None = None
        self._sample: Sample | None = None
        self._write_due, self._fingerprint_due, self._warned = -math.inf, -math.inf, False

    def seed(self, given: int | None) -> int:
        """The seed to run with: a run that was given none keeps the one that it drew."""
        if self._stored is None or given is not None:
            return choose_seed(given)
        with self._decoding():
            return check_count("its seed", self._stored["problem"]["seed"], 0)

    def auto(self, wanted: bool) -> bool:
        """Whether to draw more scenarios as they pay: a stored run does as it began."""
        if self._stored is None:
            return wanted
        with self._decoding():
            return decode_sizes(self._stored).auto

    def steers(self) -> bool:
        """Whether rare limits may be kept on steered draws."""
        if self._stored is None:
            return True
        with self._decoding():
            return any(limit.get("steered") for limit in self._stored["problem"].get("limits", ()))

    def treatment(self) -> Treatment | None:
        """How a stored run treated the cost's normalisation, which it goes on doing."""
        if self._stored is None:
            return None
        with self._decoding():
            return decode_treatment(self._stored)

    def attach(self, search: Search) -> None:
        """Resume the search from the file, if there is one, and check that it can be written."""
        self._search, self._treatment = search, search.evaluator.module.normalization.treatment
        self._identity = identify(search.problem, search.stages, self._ranks)
        with self._storing():
            pack({"method": self._identity["method"]})
        content = None if self._stored is None else self._verified(self._stored)
        if self._ranks.rank == 0 and not (content and content.snapshot.outcome):
            try:
                file.check_writable(self._path)
            except OSError as error:
                raise InputError(
                    f"checkpoint={str(self._path)!r} cannot be written ({error}). Give a path in "
                    "a writable folder."
                ) from None
        if content:
            with self._decoding():
                search.resume(content.snapshot, content.history, content.seconds)
            self.run_dir, self._fingerprint = content.run_dir, content.fingerprint
            self._sample = search.problem.training

    @contextmanager
    def writing(self, board: Any) -> Iterator["Checkpoint"]:
        """Observe the search. However it ends, the last whole step is written."""
        self._board = board
        try:
            yield self
            search = self._search
            if self._unwritten and not search.spent and self._sample is search.problem.training:
                self._take_fingerprint()
        finally:
            self._write()

    def update(self, search: Search, report: Report) -> bool:
        # A record made while winding up follows half a step, which cannot be resumed from.
        if search.spent or not search.context.objective.saw_finite:
            return False
        with self._storing():
            self._unwritten = search.snapshot(), len(search.history)
        if self._sample is not search.problem.training:
            # Its rows were positions among the scenarios that there were then.
            self._sample, self._fingerprint = search.problem.training, None
            self._fingerprint_due = -math.inf
        now = time.perf_counter()
        # The last step is written on leaving, with a fingerprint of the final point.
        if now >= self._write_due and not search.complete:
            if now >= self._fingerprint_due and len(search.history) > 1:
                self._take_fingerprint()
            self._write()
        return False

    def _verified(self, stored: dict[str, Any]) -> Content:
        """The file's content, if it is of this problem."""
        search, ranks = self._search, self._ranks
        with self._decoding():
            if stored["version"] == 1:
                stored = version1.upgrade(
                    stored, search.problem, search.stages, self._identity, ranks
                )
            differing = difference(stored["problem"], self._identity, search.stages)
        if differing:
            raise self._unusable(f"is from another problem: {differing} differs")
        with self._decoding():
            content = decode(stored, search.problem)
            if content.snapshot.stage not in range(len(search.stages) + 1):
                raise ValueError("its stage is not one of the method's")
        limited = content.snapshot.limited
        if limited and limited.verdict and ranges(stored["problem"]) != ranges(self._identity):
            raise self._unusable("is from another problem: limits differs")
        search.context.scenarios.schedule.adopt(content.snapshot.sizes)
        if search.problem.training.size != len(content.snapshot.best.costs):
            raise self._unusable("is from another problem: scenarios differs")
        fingerprint = content.fingerprint if ranks.rank == 0 else None
        same = scores_alike(search, content.snapshot.best) and (
            not fingerprint or fingerprint.matches(search)
        )
        if ranks.any(not same):
            raise self._unusable("is from another problem: cost gives other values")
        return content

    def _take_fingerprint(self) -> None:
        current = (
            self._fingerprint and self._fingerprint.centre is self._search.context.incumbent.best.x
        )
        if not current and Fingerprint.fits(self._search):
            before = time.perf_counter()
            self._fingerprint = Fingerprint.of(self._search)
            self._fingerprint_due = before + (time.perf_counter() - before) / _FINGERPRINT_SHARE

    def _write(self) -> None:
        if self._unwritten is None:
            return
        (snapshot, records), self._unwritten, search = self._unwritten, None, self._search
        content = Content(
            self._identity,
            snapshot,
            search.history[:records],
            search.clock.seconds,
            self._fingerprint,
            self._board.directory if self._board else self.run_dir,
            self._treatment,
        )
        if self._board:
            self._board.flush()  # The curves must reach at least as far as the checkpoint.
        try:
            file.write(self._path, encode(content, search.problem))
        except (OSError, RuntimeError) as error:
            if not self._warned:
                self._warned = True
                warn(
                    f"Writing checkpoint {str(self._path)!r} failed ({error}). The previous file "
                    "is kept, the run goes on, and writing is tried again."
                )
        self._write_due = time.perf_counter() + _INTERVAL_SECONDS

    def _read(self) -> dict[str, Any] | None:
        try:
            stored = file.read(self._path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._unusable(f"cannot be read ({error})") from None
        except ValueError as error:
            raise self._unusable("is truncated, damaged or not a torchrisk checkpoint") from error
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise self._unusable("is not a torchrisk checkpoint")
        with self._decoding():
            version = check_count("its version", stored["version"])
        if version > VERSION:
            raise self._unusable(
                f"has format version {version}, newer than this torchrisk reads "
                f"({VERSION}). Upgrade torchrisk"
            )
        return stored

    @contextmanager
    def _storing(self) -> Iterator[None]:
        try:
            yield
        except Unstorable as error:
            raise CheckpointError(
                f"checkpoint {str(self._path)!r} could not be read back, since {error}. Give the "
                "stage plain numbers for its settings, or leave out checkpoint."
            ) from error

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        """Whatever goes wrong in taking the file apart is the file's fault."""
        try:
            yield
        except RankError:
            raise
        except Exception as error:
            why = f"the field {error} is missing" if isinstance(error, KeyError) else error
            raise self._unusable(f"is incomplete or was altered: {why}") from error

    def _unusable(self, why: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {str(self._path)!r} {why}. It was left untouched. Give another "
            "checkpoint path, or delete the file to start afresh."
        )
