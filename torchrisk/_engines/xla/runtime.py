"""Compiles and runs kernels on an XLA client of our own, so that JAX's own stay as they are."""

import functools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib import xla_client

from ..._tensors import Array
from . import cache

_T = TypeVar("_T")
_OPTIONS: dict[str, Any] = {
    # The default unrolls loops over a block and then fails to vectorise them: twice the time to
    # compile, and half the speed.
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_multi_thread_eigen": False,
    # Whatever XLA_FLAGS says, NaN and infinity must behave.
    "xla_cpu_enable_fast_math": False,
    "xla_cpu_enable_fast_min_max": False,
    # The algebraic simplifier makes NaN times False zero, and log(exp(x)) x where exp overflows.
    "xla_disable_hlo_passes": "algsimp",
}
# Calls of a library would split the fused function.
_FUSED_OPTIONS = {**_OPTIONS, "xla_cpu_experimental_ynn_fusion_type": ""}
_watches = operator.attrgetter(
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_host",
)
# The processes in which a client was made.
_clients: set[int] = set()
_lock = threading.Lock()


class Kernel:
    """A JAX function on its way to machine code.

    Args:
        fused: Whether to make it one function, which the calling thread runs. Otherwise XLA's
            runtime starts each of its operations, at about the price of 100 additions.
    """

    def __init__(
        self, function: Callable[..., Any], signature: Sequence[Any], fused: bool, threads: int
    ) -> None:
        self._device, self._options = (
            _device(1 if fused else threads),
            _FUSED_OPTIONS if fused else _OPTIONS,
        )
        # The newest JAX deprecates the class for this function.
        make = getattr(jax.sharding, "make_single_device_sharding", None)
        sharding = (make or jax.sharding.SingleDeviceSharding)(self._device)
        with _settings():
            shapes = [jax.ShapeDtypeStruct(*entry, sharding=sharding) for entry in signature]
            self._lowered = jax.jit(_as_one_call(function) if fused else function).lower(*shapes)
        topology = xla_client.get_topology_for_devices([self._device]).fingerprint()
        self._key = cache.key(self._lowered.as_text(), repr(self._options), str(topology))
        with _settings():
            self._compiled = cache.load(self._key, self._lowered, self._device)

    @property
    def ready(self) -> bool:
        """Whether it has been compiled, here or in an earlier process."""
        return self._compiled is not None

    def compile(self) -> None:
        """Make it ready."""
        if self._compiled is None:
            with _settings():
                self._compiled = self._lowered.compile(self._options)
            cache.store(self._key, self._compiled)

    def __call__(self, *arguments: Array) -> Array:
        # Each context takes as long as a block does, so those seldom needed are seldom entered.
        with _settings() if any(_watches(jax.config)) else jax.enable_x64(True):
            return np.asarray(self._compiled(*arguments))


def forked() -> bool:
    """Whether this process is a fork of one that ran XLA. It lacks the threads that XLA needs."""
    return not _clients <= {os.getpid()}


def in_threads(tasks: Sequence[Callable[[], _T]]) -> list[_T]:
    """The tasks' results. The calling thread does the first, and one more thread each other."""
    futures = [_pool().submit(task) for task in tasks[1:]]
    try:
        first = tasks[0]()
    finally:
        # None may go on reading its arguments after the caller has moved on.
        for future in futures:
            future.exception()
    return [first, *(future.result() for future in futures)]


def _as_one_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, marked for XLA to compile whole. Its result's last entry but one is spare."""

    def marked(*arguments: Any) -> Any:
        def inner(*filled: Any) -> Any:
            given = iter(filled)
            result = function(
                *(next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in arguments)
            )
            # XLA aborts the process if it can optimise away all uses of an argument of this call.
            used: Any = sum((a.reshape(-1)[0] != 0).astype(result.dtype) for a in filled)
            return lax.dynamic_update_slice(result, used[None], [len(result) - 2])

        result = jax.jit(inner)(*(a for a in arguments if a.size))
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return marked


@contextmanager
def _settings() -> Iterator[None]:
    """What the translations count on, for this thread and this block, whatever the user has set."""
    with ExitStack() as stack:
        for setting in (
            jax.enable_x64(True),
            jax.disable_jit(False),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision(None),
        ):
            stack.enter_context(setting)
        yield


@functools.cache
def _device(threads: int) -> Any:
    """The device of a new client with that many threads. The environment is the only way to say."""
    with _lock:
        _clients.add(os.getpid())
        before = os.environ.get("PJRT_NPROC")
        os.environ["PJRT_NPROC"] = str(threads)
        try:
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            return client.devices()[0]
        finally:
            if before is None:
                del os.environ["PJRT_NPROC"]
            else:
                os.environ["PJRT_NPROC"] = before


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchrisk")
