"""Spectral and batch normalisation, which go by estimates that they update as they are called.

A search puts those estimates back after each pass, and would learn to exploit them. So here the
layers are functions of the parameters alone, and the estimates are set to match at the end.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm

from .._tensors import wide
from .ranks import Ranks
from .state import same_content

# A table of attributes, a name in it, and what stands there during a pass.
Swap = tuple[dict[str, Any], str, Any]


class Treatment(NamedTuple):
    """How a run treats those layers. Its workers, and its later parts, have to do the same.

    Attributes:
        exact: Whether it treats them at all. In a run from an earlier release they go as written.
        statistics: For each BatchNorm, a fixed mean and variance `(2, C)`. None leaves it to
            each batch's own.
    """

    exact: bool = True
    statistics: list[Tensor] | None = None


class _Spectral(NamedTuple):
    """One spectral norm: what to replace in it, and how to have it take its weight."""

    layer: Any
    method: str
    divided: Callable[..., Tensor]
    call: Callable[[], Any]


class Normalization:
    """The layers of a cost that is being trained. With no variables, there are none."""

    def __init__(self, cost: nn.Module, trained: Sequence[Tensor], treatment: Treatment) -> None:
        modules, ids = list(cost.modules()) if trained else [], set(map(id, trained))
        self.treatment = treatment
        self._spectral = [norm for part in modules for norm in _spectral_norms(part, ids)]
        self._batch: list[Any] = [
            part
            for part in modules
            if isinstance(part, nn.modules.batchnorm._BatchNorm)
            and part.training
            and part.running_mean is not None
        ]
        self.adopt(treatment)

    @property
    def by_batch(self) -> bool:
        """Whether some BatchNorm goes by each batch, where in service it would not."""
        return bool(self._batch) and self.treatment.statistics is None

    @property
    def pretrained(self) -> bool:
        """Whether some BatchNorm is frozen and has statistics, which are then not to be lost."""
        return any(
            layer.affine and not layer.weight.requires_grad and layer.num_batches_tracked > 0
            for layer in self._batch
        )

    @property
    def has_estimates(self) -> bool:
        """Whether any layer has estimates that are set to match the parameters."""
        return self.treatment.exact and bool(self._spectral or self._batch)

    @property
    def fixed(self) -> list[Any]:
        """The BatchNorms that run as in `eval()`, though they are in training mode."""
        return [] if self.by_batch else self._batch

    def adopt(self, treatment: Treatment) -> None:
        """Treat the layers so from now on. Statistics that do not fit them are left out."""
        statistics = treatment.statistics or []
        fits = [part.shape for part in statistics] == [(2, b.num_features) for b in self._batch]
        self.treatment = treatment if fits and statistics else Treatment(treatment.exact)
        self._fixed: list[Swap] = []
        for layer, (mean, variance) in zip(self.fixed, statistics, strict=False):
            self._fixed += [
                (vars(layer), "training", False),
                (layer._buffers, "running_mean", mean.to(layer.running_mean, copy=True)),
                (layer._buffers, "running_var", variance.to(layer.running_var, copy=True)),
            ]

    def swaps(self) -> list[Swap]:
        """Those for one pass."""
        if not (self._spectral and self.treatment.exact):
            return self._fixed
        return self._fixed + [
            (vars(norm.layer), norm.method, partial(norm.divided, _once_a_pass()))
            for norm in self._spectral
        ]

    @contextmanager
    def measuring(self) -> Iterator["Moments"]:
        """Collect what the BatchNorms are given in the block."""
        moments = Moments(self._batch)
        with ExitStack() as stack:
            for layer in self._batch:
                stack.enter_context(layer.register_forward_pre_hook(moments.add, with_kwargs=True))
            yield moments

    def write(self) -> bool:
        """Set the layers' own estimates to what the search used. Gives whether there are any."""
        for layer, statistics in zip(self.fixed, self.treatment.statistics or [], strict=False):
            for own, fixed in zip((layer.running_mean, layer.running_var), statistics, strict=True):
                if not same_content(own, fixed.to(own)):
                    own.copy_(fixed)
                    layer.num_batches_tracked.clamp_(min=1)
        for norm in self._spectral if self.treatment.exact else ():
            vars(norm.layer)[norm.method] = partial(norm.divided, _keeping_vectors)
            try:
                norm.call()
            finally:
                del vars(norm.layer)[norm.method]
        return self.has_estimates


class Moments:
    """The mean and the variance of each BatchNorm's input, over all its calls."""

    def __init__(self, layers: list[Any]) -> None:
        self._layers, self._calls = layers, Counter[nn.Module]()
        self._sums = {
            layer: torch.zeros(3, layer.num_features, device="cpu").double() for layer in layers
        }

    @property
    def in_a_loop(self) -> bool:
        """Whether some layer was called more than once."""
        return max(self._calls.values(), default=0) > 1

    def add(self, layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        """Count one call. A scenario that has diverged is left out."""
        given = args[0] if args else kwargs["input"]
        rows = wide(given.detach().cpu()).movedim(1, -1).flatten(0, -2)
        rows = rows[rows.isfinite().all(1)]
        self._calls[layer] += 1
        self._sums[layer] += torch.stack([(rows**power).sum(0) for power in range(3)])

    def statistics(self, ranks: Ranks, *, keep_known: bool) -> list[Tensor]:
        """For each layer, `(2, C)`. With `keep_known`, one that has its own keeps them."""
        found = []
        for layer in self._layers:
            n, first, second = torch.stack(ranks.gather(self._sums[layer])).sum(0)
            own = torch.stack([layer.running_mean, layer.running_var]).cpu()
            # Not the unbiased variance, since a batch is divided by this one.
            new = torch.stack([first / n, (second / n - (first / n) ** 2).clamp(min=0)]).to(own)
            known = keep_known and layer.num_batches_tracked > 0
            found.append(own if known else torch.where(new.isfinite().all(0), new, own))
        return found


# Maps a weight, its form as a matrix, and the layer's singular vectors to the normalised weight.
_Divide = Callable[[Tensor, Callable[[Tensor], Tensor], Tensor, Tensor], Tensor]


def _once_a_pass() -> _Divide:
    """A rollout asks for the same weight at every step."""
    last: list[Any] = [None, None, None]

    def divide(weight: Tensor, matrix: Callable[[Tensor], Tensor], u: Tensor, v: Tensor) -> Tensor:
        if last[0] is not weight or last[1] != torch.is_grad_enabled():
            norm = torch.linalg.matrix_norm(matrix(weight), 2)
            last[:] = weight, torch.is_grad_enabled(), weight / norm
        return last[2]

    return divide


def _keeping_vectors(
    weight: Tensor, matrix: Callable[[Tensor], Tensor], u: Tensor, v: Tensor
) -> Tensor:
    left, values, right = torch.linalg.svd(matrix(weight.detach()), full_matrices=False)
    u.copy_(left[:, 0])
    v.copy_(right[0])
    return weight / values[0]


def _spectral_norms(part: nn.Module, trained: set[int]) -> Iterator[_Spectral]:
    """Those of trained weights, as a parametrization or in the older form, as a hook."""
    if isinstance(part, ParametrizationList) and not trained.isdisjoint(map(id, part.parameters())):
        for norm in part:
            # That of a vector is exact already.
            if isinstance(norm, _SpectralNorm) and hasattr(norm, "_u"):
                yield _Spectral(norm, "forward", partial(_parametrized, norm), part)
    for hook in part._forward_pre_hooks.values():
        if isinstance(hook, SpectralNorm) and id(getattr(part, f"{hook.name}_orig")) in trained:
            yield _Spectral(hook, "compute_weight", partial(_hooked, hook), partial(hook, part, ()))


def _parametrized(norm: Any, divide: _Divide, weight: Tensor) -> Tensor:
    return divide(weight, norm._reshape_weight_to_matrix, norm._u, norm._v)


def _hooked(hook: Any, divide: _Divide, layer: nn.Module, do_power_iteration: bool) -> Tensor:
    weight, u, v = (getattr(layer, f"{hook.name}_{part}") for part in ("orig", "u", "v"))
    return divide(weight, hook.reshape_weight_to_matrix, u, v)
