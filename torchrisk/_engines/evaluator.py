"""Costs and gradients on a whole sample: a chunk at a time, and over all ranks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._problem.sample import Sample
from .._problem.scenarios import Tree, count, leaves, take, tree_map
from .._tensors import wide
from .base import Check, Engine, Job, PullBack, no_check
from .contract import NUMERICAL, Breach
from .failures import Failures
from .looped import Looped
from .profile import Profile
from .ranks import Ranks
from .threads import one_thread
from .worlds import across, differentiated_across

# A population is split by candidates, and not by scenarios, below this many of them in a pass:
# shorter rows vectorise badly.
_LEAST_BLOCK = 1024
# The survey cannot see into a simulator outside PyTorch. Most run one scenario after another.
_OPAQUE_OVERHEAD = 2.0
# A noisy one's scenarios are scored in about this many chunks, of at least so many.
_SHARED_PIECES, _LEAST_SHARED = 32, 8
# Workers wait for the last of them at the end of a batch, so one has this many chunks for each.
_ROUNDS = 4
# In steps, for a plant whose own cannot be seen.
_USUAL_TIME_SCALE = 12
# The chunk of a cost that has to see all its scenarios at once.
_WHOLE = 2**40


class Evaluator:
    """Gives an engine its work in chunks. A NaN cost comes back as +inf, so it is never dropped.

    Costs are on the host, and a gradient is where its point was. So a pass reads from the cost's
    device once, and the pull-back of a point on the host once more.

    Attributes:
        chunk_size: The most candidate-scenario pairs in one pass.
        profile: From the survey. It is replaced when a search fits it to its budget, and if the
            cost later turns out to mix rows.
        failures: Decides which errors of the cost count as a diverged trial.
        unused: The positions of the parameters that the cost was not seen to use.
    """

    def __init__(
        self,
        engine: Engine,
        ranks: Ranks,
        chunk_size: int | None = None,
        unused: Sequence[int] = (),
    ) -> None:
        self.engine, self.module, self.ranks = engine, engine.module, ranks
        self.failures, self._given_chunk = Failures(engine), chunk_size
        survey = self.module.survey
        # Rank 0's findings hold for all, so that all plan alike.
        overhead = _OPAQUE_OVERHEAD if self.module.opaque else engine.overhead
        usual = _WHOLE if self.module.breach is Breach.MIXES_ROWS else engine.chunk_size
        sizes = enumerate(map(survey.inputs.sizes, self.module.variables.parameters))
        inputs = {i: size for i, size in sizes if size is not None}
        calls, scale = survey.inputs.calls, survey.inputs.time_scale()
        scales = calls / scale if scale else max(engine.fades or calls, 1) / _USUAL_TIME_SCALE
        findings = (chunk_size or usual, overhead, list(unused), inputs, engine.fades, scales)
        self.chunk_size, overhead, self.unused, inputs, length, scales = ranks.gather(findings)[0]
        self.profile = Profile(
            has_gradient=self.module.has_gradient,
            margins=bool(self.module.margins),
            noisy=self.module.noisy,
            separable=self.module.separable,
            opaque=self.module.opaque,
            operations=survey.operations,
            block=engine.block,
            overhead=overhead,
            allowed=math.inf,
            input_sizes=inputs,
            seeded_together=self.module.seeded_together,
            length=length,
            time_scales=scales,
        )

    @property
    def compiled(self) -> bool:
        """Whether any rank's passes are."""
        return self.ranks.any(self.engine.name != "eager")

    @property
    def plain(self) -> "Evaluator":
        """One that calls the module as its owner would."""
        return self._looped if self.compiled else self

    @cached_property
    def _looped(self) -> "Evaluator":
        # A chunk that is cut to the time of compiled passes would only repeat the fixed price.
        free = self.module.separable and not self._given_chunk
        chunk = max(self.chunk_size, self.module.survey.costs_size if free else 0)
        return Evaluator(Looped(self.module), self.ranks, chunk)

    @property
    def beside(self) -> int:
        """The scenarios that a candidate is also run on, in each pass."""
        return 0

    @property
    def at_once(self) -> int:
        """The pairs to ask for at a time, if an interruption is to lose little."""
        processes = self.engine.processes
        return self.chunk_size * (processes * _ROUNDS if processes > 1 else 1)

    @property
    def _roomy(self) -> int:
        """The pairs of a population that fit in memory, if that is not `chunk_size`."""
        return self.module.survey.chunk_size if self.chunk_size == _WHOLE else self.chunk_size

    def splits(self, n: int) -> bool:
        """Whether `n` scenarios are scored in chunks, which is right only if rows do not mix."""
        return n > self.chunk_size and self.module.separable and not self.module.opaque

    def shareable_chunk(self, n: int) -> int | None:
        """For a noisy simulator, a chunk by which workers can share `n` scenarios."""
        noisy = self.ranks.any(self.module.noisy and self.module.opaque and self.engine.block == 1)
        return max(_LEAST_SHARED, n // _SHARED_PIECES) if noisy else None

    def resize(self, chunk_size: int | None) -> None:
        """Take any smaller chunk in place of the survey's."""
        if self.chunk_size < _WHOLE:
            self.chunk_size = min(chunk_size or self.chunk_size, self.chunk_size)

    def plan(self, overhead: float, allowed: float) -> None:
        """Take the profile's figures that depend on the budget."""
        self.profile = replace(self.profile, overhead=overhead, allowed=allowed)

    def checked_again(self) -> bool:
        """Take up what another check of the module found, and say whether it mixes rows."""
        self.profile = replace(self.profile, separable=self.module.separable)
        if mixes := self.ranks.any(self.module.breach is Breach.MIXES_ROWS):
            self.chunk_size = self._given_chunk or _WHOLE
        return mixes

    def close(self) -> None:
        """Leave the module as it was found, but for its parameters, and let any workers go."""
        self.module.restore()
        self.engine.close()

    def costs(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`."""
        return self.own_costs(x, sample, check)

    def own_costs(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        """The same as the module gives them, whatever a subclass makes of those."""
        if sample.others:
            return across(sample, partial(self.own_costs, x, check=check))
        x = x.to(self.module.device)
        jobs = [
            [
                Job(part, block, noise_of(sample, start))
                for part in groups(x, min(self.chunk_size, self._roomy) // count(block))
            ]
            for start, block in self._blocks(sample.local, len(x))
        ]
        with self._threads(len(x) * count(sample.local)):
            found = iter(self.failures.run([job for column in jobs for job in column], check))
        columns = [_cat([next(found) for _ in column], 0) for column in jobs]
        local = _cat(columns, 1) if columns else x.new_empty((len(x), 0, *self.module.shape))
        return self._joined(local[:, : count(sample.local)], sample)

    def differentiate(
        self, x: Tensor, sample: Sample, check: Check = no_check, weights: Tensor | None = None
    ) -> tuple[Tensor, PullBack]:
        """Costs `(n,)` at `(d,)` and their pull-back, which is zero where it is not finite.

        It is all NaN if the backward pass raised an error that counts as a diverged trial.

        Args:
            weights: Those `(n,)` that will be pulled back, if they are known. One pass then gives
                the costs and that gradient. Any other weights take a second sweep.
        """
        if sample.others:
            return differentiated_across(
                sample,
                lambda part: self.own_costs(x[None], part, check)[0],
                lambda part: Evaluator.differentiate(self, x, part, check),
                lambda part, weights: self._pull_back(x, part, check, None, weights),
            )
        n = count(sample.local)
        # Workers share out the costs of many chunks, but no gradient.
        if weights is not None and n and self.module.has_any_gradient and not self.engine.remote:
            with suppress(*NUMERICAL):  # The passes below find out whose fault that is.
                return self._fused(x, sample, check, weights)
        if not 0 < n <= self.chunk_size:
            costs = self.own_costs(x[None], sample, check)[0]
            return costs, partial(self._pull_back, x, sample, check, None)
        check()
        job = Job(x.to(self.module.device), self._padded(sample.local), noise_of(sample, 0))
        first: PullBack | None = None
        try:
            with self._threads(n):
                costs, pull = self.engine.differentiate(*job)
        except NUMERICAL as error:
            costs = self.failures.singly([job._replace(x=job.x[None])], check, error)[0][0]
        else:

            def first(weights: Tensor) -> Tensor:
                with self._threads(n):
                    return pull(_pad(weights, len(costs)).to(costs))

        pull_back = partial(self._pull_back, x, sample, check, first)
        return self._joined(costs[None, :n], sample)[0], pull_back

    def paired_costs(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        """Costs `(n, T)` of `(n, T, d)` candidates, row i on scenario i alone."""
        n, trials, _ = x.shape
        if n == 1:
            return self.costs(x[0], sample, check).transpose(0, 1)
        if sample.others:
            return across(sample, partial(self.paired_costs, x, check=check))
        x = sample.own(x).flatten(0, 1).to(self.module.device)
        pairs = self._pairs(x, sample, trials, check)
        parts = [self.failures.paired_costs(points, own, check)[:, 0] for points, own in pairs]
        local = _cat(parts, 0) if parts else x.new_empty((0, *self.module.shape))
        local = local.unflatten(0, (len(local) // trials, trials))
        return self._joined(local.transpose(0, 1), sample).transpose(0, 1)

    def paired_gradients(self, x: Tensor, sample: Sample, check: Check = no_check) -> Tensor:
        """Gradients `(n, d)` at `(n, d)` candidates, row i on scenario i alone."""
        x = sample.own(x).to(self.module.device)
        parts = [self.failures.paired_gradients(*pair) for pair in self._pairs(x, sample, 1, check)]
        local = _cat(parts, 0) if parts else x
        return self.ranks.join(local.T.cpu(), sample.places).T.nan_to_num(0, 0, 0)

    def features(self, sample: Sample) -> Tensor:
        """All the numbers of each scenario as one row, `(n, m)`, for measuring distances."""
        parts = leaves(sample.local)
        rows = [wide(part.cpu()).reshape(len(part), part.shape[1:].numel()) for part in parts]
        return self.ranks.join(torch.cat(rows, 1).T, sample.places).T

    def _fused(
        self, x: Tensor, sample: Sample, check: Check, weights: Tensor
    ) -> tuple[Tensor, PullBack]:
        """As `differentiate`, with each chunk's gradient for `(n,)` weights taken in its pass."""
        given, x = x, x.to(self.module.device)
        known = sample.own(weights).to(self.module.dtype, copy=True)
        parts, total = [], torch.zeros_like(x)
        for start, block in self._blocks(sample.local, 1):
            check()
            shares = _pad(known[start : start + count(block)], count(block)).to(x.device)
            with self._threads(count(block)):
                costs, own = self.engine.costs_and_gradient(
                    x, block, noise_of(sample, start), shares
                )
            parts.append(costs)
            total += own

        def first(asked: Tensor) -> Tensor | None:
            return total if torch.equal(asked.to(known), known) else None

        costs = self._joined(_cat(parts, 0)[None, : len(known)], sample)[0]
        return costs, partial(self._pull_back, given, sample, check, first)

    def _pull_back(
        self,
        x: Tensor,
        sample: Sample,
        check: Check,
        first: Callable[[Tensor], Tensor | None] | None,
        weights: Tensor,
    ) -> Tensor:
        """From the `first` pass if that has the gradient, and otherwise by a second sweep."""
        weights = sample.own(weights)
        sweep = partial(self._sweep, sample=sample, weights=weights, check=check)
        try:
            gradient = None if first is None else first(weights)
            gradient = None if gradient is None else gradient.to(x.device)
            # A scenario outside the tail can spoil the gradient with 0 * inf.
            if gradient is None or not math.isfinite(gradient.sum()):
                gradient = sweep(x).nan_to_num(0, 0, 0)
        except NUMERICAL as error:
            if self.failures.attempt(sweep, x, backward=True) is not None:
                raise error  # It did not repeat, so the point was not the cause.
            gradient = torch.full_like(x, math.nan)
        return self.ranks.sum(gradient).to(x.device)

    def _sweep(self, x: Tensor, sample: Sample, weights: Tensor, check: Check) -> Tensor:
        """The gradient of `weights @ costs`, from the scenarios that have a weight."""
        x = x.to(self.module.device)
        local, total = sample.local, torch.zeros_like(x)
        if self.module.separable:
            index = (weights if weights.ndim == 1 else weights.any(1)).nonzero()[:, 0]
            local, weights = take(local, index), weights[index]
        for start, block in self._blocks(local, 1):
            check()
            part = _pad(weights[start : start + count(block)], count(block)).to(x.device)
            with self._threads(count(block)):
                total += self.engine.pull_back(x, block, noise_of(sample, start), part)
        return total

    def _blocks(self, scenarios: Tree, candidates: int) -> Iterator[tuple[int, Tree]]:
        """Runs of scenarios, with their starts, that leave room for some candidates in a chunk."""
        n, size = count(scenarios), self.chunk_size
        # Otherwise the blocks decide the costs, and must not vary with the number of candidates.
        if self.module.separable and self.engine.batches:
            size = max(size // candidates, min(size, _LEAST_BLOCK))
        if 0 < n <= size:
            yield 0, self._padded(scenarios)
        elif n:
            size = math.ceil(n / math.ceil(n / size))
            for start in range(0, n, size):
                yield start, self._padded(take(scenarios, slice(start, start + size)))

    def _pairs(
        self, x: Tensor, sample: Sample, trials: int, check: Check
    ) -> Iterator[tuple[Tensor, Tree]]:
        """Chunks of `(n * trials, d)` candidates, each with a set made of its row's scenario."""
        copies = min(2, self.chunk_size)
        rows = torch.arange(len(x), device=x.device).div(trials, rounding_mode="floor")
        rows = rows[:, None].expand(-1, copies)
        size = self.chunk_size // copies
        for start in range(0, len(x), size):
            check()
            yield x[start : start + size], take(sample.local, rows[start : start + size])

    def _threads(self, pairs: int) -> AbstractContextManager[None]:
        small = not self.module.survey.gains_from_threads(min(pairs, self.chunk_size))
        return one_thread() if small and self.engine.name == "eager" else nullcontext()

    def _padded(self, scenarios: Tree) -> Tree:
        return padded(scenarios, self.chunk_size)

    def _joined(self, local: Tensor, sample: Sample) -> Tensor:
        """All the ranks' costs `(K, n)`, from this one's."""
        local = local.cpu()
        if sample.places:
            local = local.to(self.module.dtype).movedim(1, -1)
            local = self.ranks.join(local, sample.places).movedim(-1, 1)
        return local.nan_to_num(math.inf, math.inf, -math.inf)


def padded(scenarios: Tree, chunk_size: int) -> Tree:
    """A lone scenario is doubled: `squeeze()` and BatchNorm treat a batch of one specially."""
    if count(scenarios) > 1 or chunk_size == 1:
        return scenarios
    return tree_map(lambda part: torch.cat([part, part]), scenarios)


def groups(x: Tensor, most: int) -> Iterator[Tensor]:
    """The rows of `x` in even groups of at most `most`, and at least one."""
    parts = math.ceil(len(x) / max(most, 1))
    yield from x.tensor_split(parts) if parts > 1 else [x]


def noise_of(sample: Sample, start: int) -> int:
    """Each block of each rank gets noise of its own."""
    return sample.noise + start + (sample.rank << 32)


def _cat(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _pad(weights: Tensor, n: int) -> Tensor:
    if len(weights) == n:
        return weights
    return torch.cat([weights, weights.new_zeros((n - len(weights), *weights.shape[1:]))])
