"""Which engine runs a cost."""

import re
import sys
import time
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version

from .advice import has_xla
from .base import Engine
from .batched import Batched
from .compiled import Compiled, Request, Uncompiled
from .episodes.engine import InStep
from .inductor import Inductor
from .module import CostModule

# Measured on one core of a slow machine: importing JAX, and the least that follows.
_IMPORT_SECONDS, _LEAST_XLA_SECONDS = 1.0, 0.5
# `torch.compile` takes this long for the smallest cost, and more for a real one.
_INDUCTOR_SECONDS = 15.0
# As in setup.cfg. Another one may be there for another package, and can abort the process.
JAX_RELEASES = "jax>=0.10.2,<0.13"


def choose_engine(module: CostModule, request: Request | None) -> Engine:
    """The plain engine, or for a request to compile, the fastest that is installed and fits."""
    if module.episodic:
        return InStep(module)
    if request is None:
        return Batched(module)
    if not (module.device.type == "cpu" and has_xla()):
        return Inductor(module) if request.seconds > _INDUCTOR_SECONDS else Uncompiled(module)
    if (found := _unfit_jax()) is not None:
        engine = Compiled(module)
        engine.give_up(f"JAX {found} is installed. Run: pip install '{JAX_RELEASES}'")
        return engine
    if "jax" not in sys.modules and request.seconds < _IMPORT_SECONDS + _LEAST_XLA_SECONDS:
        return Uncompiled(module)
    before = time.perf_counter()
    from .xla.engine import Xla

    engine = Xla(module, replace(request, seconds=request.seconds - (time.perf_counter() - before)))
    if (seconds := time.perf_counter() - before) > request.seconds / 2:
        engine.tell(f"Warming up took {seconds:.2g} s of the time limit.")
    return engine


def _unfit_jax() -> str | None:
    """The installed release of JAX, if it is not one that has been tested."""
    try:
        found = version("jax")
    except PackageNotFoundError:
        return None
    low, high = map(_numbers, JAX_RELEASES.split(","))
    return None if low <= _numbers(found) < high else found


def _numbers(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", release)]
