"""What is sent to a worker, and what it does with that."""

import copyreg
import io
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from traceback import format_exception
from typing import Any, NamedTuple, cast

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn

from .._errors import InputError, WorkerError, first_line
from .._problem.outputs import Name
from .._problem.scenarios import take
from .._problem.variables import FlatParameters, Variables
from .._random import SEEDING
from .base import Engine, Job
from .choice import choose_engine
from .episodes.engine import InStep
from .episodes.episodic import plain_episodes
from .episodes.noise import Exploration
from .module import CostModule
from .normalization import Treatment

# Each thread of a worker has its own copy of the last cost that it ran, with the parcel's key.
_held: dict[int, tuple[str, Engine]] = {}
# The threads that are running theirs.
_working: set[int] = set()


class _Settings(NamedTuple):
    """Those of the calling process that a cost's values can depend on."""

    dtype: torch.dtype
    autocast: torch.dtype | None
    errors: dict[str, Any]

    @classmethod
    def present(cls) -> "_Settings":
        autocast = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else None
        return cls(torch.get_default_dtype(), autocast, dict(np.geterr()))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """For the block alone, since an executor's processes may serve others too."""
        with ExitStack() as stack:
            if (before := torch.get_default_dtype()) != self.dtype:
                stack.callback(torch.set_default_dtype, before)
                torch.set_default_dtype(self.dtype)
            if self.autocast is not None:
                stack.enter_context(torch.autocast("cpu", self.autocast))
            with np.errstate(**self.errors), torch.no_grad():
                yield


@dataclass(frozen=True)
class Parcel:
    """A cost on its way to the workers.

    Attributes:
        cost: Its pickle. None once a worker is likely to have it.
        trained, episodic: Whether it has variables, and environments.
        outputs: Those in use.
    """

    key: str
    cost: bytes | None
    trained: bool
    episodic: bool
    outputs: tuple[Name, ...]
    seed: int
    settings: _Settings

    @classmethod
    def of(
        cls, cost: nn.Module, variables: FlatParameters, outputs: tuple[Name, ...], seed: int
    ) -> "Parcel":
        """Classes and functions from a notebook or a script are sent by value."""
        try:
            pickled = dumps(cost)
        except Exception as error:
            raise InputError(
                f"With workers, cost must be picklable, and is not ({first_line(error)}). Make "
                "what cannot be pickled, such as a connection, on the first call of forward."
            ) from error
        kinds = bool(variables.parameters), plain_episodes(cost) is not None
        return cls(uuid.uuid4().hex, pickled, *kinds, outputs, seed, _Settings.present())

    def light(self) -> "Parcel":
        """The same, by its key alone."""
        return replace(self, cost=None)


class Task(NamedTuple):
    """A job, with the `state` of the engine and the treatment that it is to be run under.

    With an `exploration`, it asks for the steps of the episodes in place of their costs.
    """

    job: Job
    state: dict[str, Any]
    treatment: Treatment
    exploration: Exploration | None = None


class Judge(NamedTuple):
    """A task's result with the seconds and environment steps it took, or its error and trace."""

    result: Any
    seconds: float
    steps: int = 0
    error: BaseException | None = None
    trace: str = ""


class _Whole(cloudpickle.Pickler):
    """Sends a Gymnasium environment as it stands, and not by its constructor's arguments."""

    def reducer_override(self, part: Any) -> Any:
        if not isinstance(part, type) and "_ezpickle_args" in getattr(part, "__dict__", ()):
            return copyreg.__newobj__, (type(part),), vars(part), None, None, _set_attributes  # type: ignore[attr-defined]
        return super().reducer_override(part)


class _Quick(cloudpickle.Pickler):
    """Sends a plain tensor as an array: several times faster, and without the rest of a view."""

    def reducer_override(self, part: Any) -> Any:
        if type(part) is Tensor:
            with suppress(TypeError, RuntimeError):
                return torch.from_numpy, (part.numpy().copy(),)
            return part.clone().__reduce_ex__(self.proto)
        return super().reducer_override(part)


def dumps(cost: nn.Module) -> bytes:
    """As bytes, since a pool's own pickler would put each tensor in shared memory."""
    with suppress(Exception):
        return _dumped(_Whole, cost)
    return cloudpickle.dumps(cost)


def dump_data(value: Task | Judge) -> bytes:
    """The same for what goes to and fro, whose tensors need not go on sharing memory."""
    return _dumped(_Quick, value)


def run_task(parcel: Parcel, task: bytes) -> bytes | None:
    """In a worker: the pickled `Judge`, or None if it needs the whole parcel."""
    thread = threading.get_ident()
    _working.add(thread)
    try:
        if not _holds(thread, parcel.key) and parcel.cost is None:
            return None
        with parcel.settings.applied():
            return dump_data(_answer(parcel, pickle.loads(task)))
    except SystemExit as error:
        # Raised again, it would end the caller too.
        return _dump_error(WorkerError(f"The cost called exit({error.code!r}) in a worker."))
    except Exception as error:
        return _dump_error(error)
    finally:
        _working.discard(thread)


def release(key: str, pause: float, number: int) -> None:
    """In a worker: close the copies of that parcel's cost.

    Args:
        pause: Seconds to stay busy, so that the next such task goes to another worker.
        number: Tells these tasks apart, for an executor that would run equal ones once.
    """
    with SEEDING:
        for thread in _held.keys() - _working:
            if _holds(thread, key):
                _held.pop(thread)[1].close()
    time.sleep(pause)


def _holds(thread: int, key: str) -> bool:
    return _held.get(thread, (None,))[0] == key


def _answer(parcel: Parcel, task: Task) -> Judge:
    if not _holds(thread := threading.get_ident(), parcel.key):
        # Its first pass is not seeded, and would take the draws of another thread's job.
        with SEEDING:
            others = {each.ident for each in threading.enumerate()} - {thread}
            for stale in _held.keys() - others:
                _held.pop(stale)[1].close()
            _held[thread] = parcel.key, _unpacked(parcel, task)
    engine, before = _held[thread][1], time.perf_counter()
    engine.module.treat(task.treatment)
    engine.resume(task.state)
    job, exploration, steps = task.job, task.exploration, engine.steps
    result: Any
    if exploration:
        result = cast(InStep, engine).player.explore(job, exploration, whole=True)
    else:
        result = engine.costs(*job)
    return Judge(result, time.perf_counter() - before, engine.steps - steps)


def _dump_error(error: BaseException) -> bytes:
    """By cloudpickle, under which a class from the caller's script comes back as itself."""
    trace = f"In a worker:\n{''.join(format_exception(error))}"
    with suppress(Exception):
        pickle.loads(cloudpickle.dumps(error))
        return cloudpickle.dumps(Judge(None, 0, 0, error, trace))
    return cloudpickle.dumps(Judge(None, 0, 0, RuntimeError(trace), trace))


def _unpacked(parcel: Parcel, task: Task) -> Engine:
    assert parcel.cost is not None
    cost, (x, scenarios, _) = pickle.loads(parcel.cost), task.job
    variables, few = Variables(cost, trained=parcel.trained), take(scenarios, slice(2))
    module = CostModule(
        cost, variables, x[0], few, parcel.seed, outputs=parcel.outputs, treatment=task.treatment
    )
    return choose_engine(module, None)


def _dumped(pickler: type[cloudpickle.Pickler], value: Any) -> bytes:
    with io.BytesIO() as file:
        pickler(file).dump(value)
        return file.getvalue()


def _set_attributes(part: Any, attributes: dict[str, Any]) -> None:
    vars(part).update(attributes)
