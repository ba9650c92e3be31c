"""One observed pass through a cost, from which chunk sizes are set without reading a clock."""

import functools
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .inputs import Inputs, layer_of

# The widest intermediate tensor of a chunk should fit in a core's L2 cache.
_CACHE_BYTES = 2**20
# A gradient's graph on one chunk should fit in any machine's memory.
_GRAPH_BYTES = 2**28
# Roughly the bytes of output that take as long as dispatching one operation does.
_DISPATCH_BYTES = 2**15
# An accelerator wants chunks as large as fit, and writes about this much while a kernel is being
# launched. Neither was measured: the second is 10 microseconds at 100 GB/s.
_ACCELERATOR_GRAPH_BYTES, _LAUNCH_BYTES = 2**30, 2**20
# A chunk near the fixed price of a pass would lose more than the cache gives.
_LEAST_CHUNK, _LEAST_CHUNK_IN_OVERHEADS = 1024, 3
# PyTorch shares out no elementwise operation on fewer elements than this.
_GRAIN = 2**15
# Threads pay on a pass that has this many times the pairs that its fixed price is worth.
_THREADED_OVERHEADS = 2
_READS = {
    "item",
    "tolist",
    "numpy",
    "nonzero",
    "__array__",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
}
_MASKING = {"__getitem__", "__setitem__", "masked_select", "masked_scatter", "masked_scatter_"}
_MASKING |= {"index_put", "index_put_", "argwhere"}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "int", "long"}
_RANDOM = re.compile(
    r"^rand|dropout|^(normal|bernoulli|multinomial|poisson|binomial|rrelu|gumbel_softmax)_?$"
    r"|^(uniform|exponential|cauchy|geometric|log_normal)_$|^_standard_gamma|^_sample_dirichlet"
)
# A recurrent cell is one call, inside which about this many more tensors of its size are made.
_CELLS, _CELL_TENSORS = {"gru_cell", "lstm_cell"}, 12
# Fewer lengths than this from `cat` are not taken for a history.
_GROWING_SHAPES = 8


@functools.cache
def _is_random(name: str) -> bool:
    return bool(_RANDOM.search(name))


def _without_graph(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(tensor.requires_grad)


class Survey(TorchFunctionMode):
    """Counts the operations run inside it on `n` scenarios, and the bytes that they make.

    Args:
        most: Beyond so many, it only notes which tensors are `seen`.

    Attributes:
        seen: The ids of the tensors that some operation was given.
        differentiates: Whether the cost itself calls autograd.
        reads_values: Whether Python, or the shape of a result, got to depend on a tensor's values.
        draws: Whether it called one of PyTorch's random functions.
        drops_out: Whether that was a dropout.
        joins: Whether it put views of parameters together, as `parameters_to_vector` does.
        on_cpu, singles: Whether all the results were there, and whether any was in float32.
        inputs: Those of a network's layers.
        examples: The first call of each function, and of each kind of indexing.
    """

    def __init__(self, n: int, most: float = math.inf) -> None:
        super().__init__()
        self.scenarios, self._most = n, most
        self.operations = 1
        self._total = self._widest = 4.0  # The cost itself, in float32.
        self._unseen, self._repeats = 0.0, 1.0
        self.seen: set[int] = set()
        self.differentiates = self.reads_values = self.draws = self.drops_out = self.joins = False
        self._drawn: list[torch.Size] = []
        self._masked: set[int] = set()
        self._events: dict[int, tuple[Tensor, int]] = {}
        self.on_cpu, self.singles, self._large = True, False, False
        self._joined: set[torch.Size] = set()
        self.examples: dict[Any, tuple[Any, Any, Any]] = {}
        self.inputs = Inputs()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        if torch.compiler.is_compiling():
            return output  # A break in the graph would leave the user's function uncompiled.
        parts = [part for arg in args for part in (arg if isinstance(arg, list | tuple) else [arg])]
        self.seen.update(map(id, parts))
        if self.operations > self._most:
            return output
        self.differentiates |= func is torch.autograd.grad
        name = getattr(func, "__name__", "")
        self.reads_values |= name in _READS
        if name != "__get__":
            self._keep_example(func, name, args, kwargs or {})
        if layer := layer_of(name, args):
            self.inputs.add(*layer[:2])
        if _is_random(name):
            self.draws, self.drops_out = True, self.drops_out or "dropout" in name
            self._drawn += [output.shape] if isinstance(output, Tensor) else []
        if name in _MASKING or (name == "where" and len(args) == 1):
            self._count_masks(args)
        cast = name in _CASTS and args and isinstance(output, Tensor) and not output.is_inference()
        if cast and args[0].dtype == torch.bool:
            self._events[id(output)] = output, output._version
        for part in parts:
            if name == "cat" and isinstance(part, Tensor):
                self.joins |= isinstance(part if part._base is None else part._base, Parameter)
            self._large |= isinstance(part, Tensor) and part.numel() > _GRAIN
        for tensor in output if isinstance(output, tuple) else [output]:
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                self.operations += 1
                self.on_cpu &= tensor.is_cpu
                self.singles |= tensor.dtype is torch.float32
                if name.startswith(("cat", "concat")):
                    self._joined.add(tensor.shape)
                if tensor._base is None and tensor.numel() % self.scenarios == 0:
                    size = tensor.numel() * tensor.element_size() / self.scenarios
                    self._total += size
                    self._widest = max(self._widest, size)
                    self._unseen += _CELL_TENSORS * size * (name in _CELLS)
        return output

    def repeat(self, times: float, *, in_memory: bool) -> None:
        """Take it that a pass is so many times what it saw, and its graph too if `in_memory`."""
        self.operations = round(times * self.operations)
        self._total, self._unseen = times * self._total, times * self._unseen
        self.inputs.repeat(times)
        self._repeats = 1 if in_memory else times

    def is_event(self, tensor: Tensor) -> bool:
        """Whether it is true or false, or that as numbers, and so can only ever be 0 or 1."""
        cast = id(tensor) in self._events and self._events[id(tensor)][1] == tensor._version
        return cast or tensor.dtype == torch.bool

    def _count_masks(self, args: Any) -> None:
        for part in (part for arg in args for part in (arg if type(arg) is tuple else [arg])):
            if isinstance(part, Tensor) and part.dtype == torch.bool:
                with suppress(RuntimeError):  # Inside the cost's own vmap, values cannot be read.
                    self._masked.add(int(part.sum()))

    def _keep_example(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        parts = index if type(index) is tuple else [index]
        key = func, *(part.dtype for part in parts if isinstance(part, Tensor))
        if key not in self.examples:
            with suppress(RuntimeError):
                self.examples[key] = func, *tree_map_only(Tensor, _without_graph, (args, kwargs))

    @property
    def chunk_size(self) -> int:
        """Candidate-scenario pairs for one pass: cache-sized, and with a graph that fits memory."""
        graph = _GRAPH_BYTES if self.on_cpu else _ACCELERATOR_GRAPH_BYTES
        fitting = max(2, int(self._repeats * graph / self._total))
        return min(self._cached, fitting) if self.on_cpu else fitting

    @property
    def costs_size(self) -> int:
        """The same for a pass that keeps no graph."""
        return self.chunk_size if self.differentiates or not self.on_cpu else self._cached

    @property
    def _cached(self) -> int:
        least = max(_LEAST_CHUNK_IN_OVERHEADS * self.overhead, _LEAST_CHUNK)
        return int(max(_CACHE_BYTES / self._widest, least))

    @property
    def grows(self) -> bool:
        """Whether it seems to keep a history that grows by `cat`."""
        return len(self._joined) >= _GROWING_SHAPES

    @property
    def shares_draws(self) -> bool:
        """Whether its random numbers cannot be so many for each scenario, or each under a mask."""
        drawn = sum(shape.numel() for shape in self._drawn if self._masked.isdisjoint(shape))
        return drawn % self.scenarios > 0 and not self.reads_values

    def gains_from_threads(self, pairs: int) -> bool:
        """Whether a pass over that many may. The survey cannot tell of work outside PyTorch."""
        return self._large or self.reads_values or pairs > _THREADED_OVERHEADS * self.overhead

    @property
    def seen_share(self) -> float:
        """The share of a scenario's work that was in plain sight."""
        return self._total / (self._total + self._unseen)

    @property
    def overhead(self) -> float:
        """The fixed price of a pass, as the number of pairs that take as long."""
        dispatch = _DISPATCH_BYTES if self.on_cpu else _LAUNCH_BYTES
        return dispatch * self.operations / self._total
