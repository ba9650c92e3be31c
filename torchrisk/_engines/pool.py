"""The processes behind `workers=`, and what runs in them."""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from traceback import format_exception
from typing import Any

import cloudpickle
import torch
from torch import Tensor, nn
from tqdm import TMonitor

from .._errors import InputError, TorchriskWarning, first_line
from .._problem.scenarios import take
from .._problem.variables import FlatParameters, Variables
from .._random import SEEDING
from .base import Job
from .batched import Batched
from .module import CostModule

# How often a worker looks whether the process that started it is still there.
_WATCH_SECONDS = 0.5
# Each thread of a worker has its own copy of the last cost that it ran.
_held = threading.local()


@dataclass(frozen=True)
class Parcel:
    """A cost on its way to the workers.

    Attributes:
        cost: Its pickle. None once a worker is likely to have it.
        trained: Whether it has variables.
        outputs: Those in use.
    """

    key: str
    cost: bytes | None
    trained: bool
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, cost: nn.Module, variables: FlatParameters, outputs: tuple[str, ...]) -> "Parcel":
        """Classes and functions from a notebook or a script are sent by value."""
        try:
            return cls(uuid.uuid4().hex, dumps(cost), bool(variables.parameters), outputs)
        except Exception as error:
            raise InputError(
                f"With workers, cost must be picklable, and is not ({first_line(error)}). Make "
                "what cannot be pickled, such as a connection, on the first call of forward."
            ) from error

    def light(self) -> "Parcel":
        """The same, by its key alone."""
        return replace(self, cost=None)


def dumps(value: Any) -> bytes:
    """As bytes, since a pool's own pickler would put each tensor in shared memory."""
    return cloudpickle.dumps(value)


class _Quick(cloudpickle.Pickler):
    """Sends a plain tensor as an array: several times faster, and without the rest of a view."""

    def reducer_override(self, part: Any) -> Any:
        if type(part) is Tensor:
            with suppress(TypeError, RuntimeError):
                return torch.from_numpy, (part.numpy().copy(),)
            return part.clone().__reduce_ex__(self.proto)
        return super().reducer_override(part)


def dump_data(value: Any) -> bytes:
    """The same for jobs and costs, whose tensors need not go on sharing memory."""
    with io.BytesIO() as file:
        _Quick(file).dump(value)
        return file.getvalue()


def run_job(parcel: Parcel, task: bytes) -> bytes | None:
    """In a worker: the pickled costs of a job, or None if it needs the whole parcel."""
    try:
        return _run_job(parcel, task)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            # It could not be sent back, and trying would break the pool.
            raise RuntimeError(f"In a worker:\n{''.join(format_exception(error))}") from None
        raise


def _run_job(parcel: Parcel, task: bytes) -> bytes | None:
    if getattr(_held, "key", None) != parcel.key and parcel.cost is None:
        return None
    job, seed, state = pickle.loads(task)
    with torch.no_grad():
        if getattr(_held, "key", None) != parcel.key:
            # Its first pass is not seeded, and would take the draws of another thread's job.
            with SEEDING:
                vars(_held).update(engine=_unpacked(parcel, job, seed), key=parcel.key)
        _held.engine.resume(state)
        return dump_data(_held.engine.costs(*job))


def start(processes: int, on_cpu: bool) -> Executor:
    """A new pool. Forking saves seconds of imports, but is safe only beside no other thread."""
    others = [t for t in threading.enumerate() if not isinstance(t, TMonitor)][1:]
    options: dict[str, Any] = {"initializer": _prepare, "initargs": (os.getpid(),)}
    if sys.platform == "linux" and on_cpu and not others and not _jax_runs():
        return ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), **options)
    import loky  # Unlike "spawn", it does not run the user's script again.

    return loky.ProcessPoolExecutor(processes, **options)


def size(executor: Any) -> int:
    """How many jobs a user's executor runs at once. There is no standard way to ask."""
    if hasattr(executor, "_client"):
        return max(sum(executor._client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def stop(pool: Any) -> None:
    """End a pool from `start` now, whatever its processes are doing."""
    if not isinstance(pool, ProcessPoolExecutor):
        pool.shutdown(kill_workers=True)
        return
    processes = list((pool._processes or {}).values())
    for process in processes:
        process.kill()
    pool.shutdown(cancel_futures=True)


def _jax_runs() -> bool:
    """Gymnasium imports JAX without starting it, and that has no threads yet."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bridge is not None and bool(getattr(bridge, "_backends", True))


def _unpacked(parcel: Parcel, job: Job, seed: int) -> Batched:
    assert parcel.cost is not None
    cost, scenarios = pickle.loads(parcel.cost), job.scenarios
    variables = Variables(cost, trained=parcel.trained)
    few = take(scenarios, slice(2))
    return Batched(CostModule(cost, variables, job.x[0], few, seed, outputs=parcel.outputs))


def _prepare(parent: int) -> None:
    torch.set_num_threads(1)
    # Ctrl-C and warnings are the parent's to deal with.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", TorchriskWarning)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)
