"""A device "sim" that holds its data on the CPU, and enforces CUDA's rules, or MPS's.

A backend cannot be unregistered, so only a process of its own may import this.
"""

from types import SimpleNamespace

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

aten = torch.ops.aten
# Whether float64 is refused, and how often the host has had to wait for the device.
# Tensors of the `watched` size are counted when they cross either way.
state = SimpleNamespace(mps=False, reads=0, watched=None, transfers=0)
_Generator, _stream = torch.Generator, torch.Generator()
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_READS = {
    *(aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.allclose),
    *(aten.nonzero, aten.masked_select, aten._unique2),
}


class _Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return _stream.get_state()

    def set_rng_state(self, stored, device=None):
        _stream.set_state(stored)

    def manual_seed_all(self, seed):
        _stream.manual_seed(seed)


class _AnyGenerator(type(_Generator)):
    """A backend in Python cannot make generators of its own."""

    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)

    def __call__(cls, device="cpu"):
        return _Generator()


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
torch.Generator = _AnyGenerator("Generator", (_Generator,), {})
SIM = torch.device("sim", 0)


class Sim(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, raw):
        if state.mps and raw.dtype == torch.float64:
            raise TypeError("The simulated MPS device has no float64")
        layout = {"strides": raw.stride(), "storage_offset": raw.storage_offset()}
        made = cls._make_wrapper_subclass(cls, raw.shape, dtype=raw.dtype, device=SIM, **layout)
        made.raw = raw
        return made

    @property
    def is_mps(self):
        return state.mps

    def __repr__(self):
        return f"Sim({self.raw})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the simulated device is not a NumPy array")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        leaving = _check(func, args, kwargs, [t for t in tensors if not isinstance(t, Sim)])
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        raw_args, raw_kwargs = pytree.tree_map_only(Sim, lambda t: t.raw, (args, kwargs))
        result = _run(func, raw_args, raw_kwargs)
        owners = {id(t.raw): t for t in tensors if isinstance(t, Sim) and func._schema.is_mutable}

        def wrapped(raw):
            owner = owners.get(id(raw))
            if owner is not None and (owner.shape, owner.stride()) != (raw.shape, raw.stride()):
                owner.data = Sim(raw)
            return Sim(raw) if owner is None else owner

        return result if leaving else pytree.tree_map_only(torch.Tensor, wrapped, result)


def _check(func, args, kwargs, on_host):
    """Refuse mixed devices, count a read, and say whether the result is on the host."""
    op, target = func.overloadpacket, kwargs.get("device")
    leaving = target is not None and target.type == "cpu"
    if op is aten.copy_:
        leaving = not isinstance(args[0], Sim)
    elif op in _INDEXING and isinstance(args[0], Sim):  # Indices may be on the host.
        if len(args) > 2 and not isinstance(args[2], Sim) and args[2].ndim:
            raise RuntimeError(f"Two devices in {func}")
        state.reads += any(isinstance(i, Sim) and i.dtype == torch.bool for i in args[1])
    elif any(t.ndim or op in _INDEXING for t in on_host):
        raise RuntimeError(f"Two devices in {func}")
    state.reads += op in _READS or (leaving and op in (aten._to_copy, aten.copy_))
    if op is aten.copy_ or (op is aten._to_copy and leaving):
        crosses = leaving or not isinstance(args[1], Sim)
        state.transfers += crosses and args[0].numel() == state.watched
    return leaving


def _run(func, args, kwargs):
    if torch.Tag.nondeterministic_seeded not in func.tags:
        return func(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError("A generator of the CPU's cannot draw on the simulated device")
    held = torch.get_rng_state()
    torch.set_rng_state(_stream.get_state())
    try:
        return func(*args, **kwargs)
    finally:
        _stream.set_state(torch.get_rng_state())
        torch.set_rng_state(held)


def _copy(source, target, non_blocking=False):
    state.reads += not isinstance(target, Sim)
    state.transfers += source.numel() == state.watched
    getattr(target, "raw", target).copy_(getattr(source, "raw", source))
    return target


def _factory(op):
    return lambda *args, **kwargs: Sim(op(*args, **{**kwargs, "device": torch.device("cpu")}))


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")
for _op in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
):
    _library.impl(_op, _factory(_op), "PrivateUse1")
