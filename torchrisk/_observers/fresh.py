"""The risk on scenarios that a search never sees, while it runs."""

from torch import Tensor

from .._problem.outputs import column
from .._problem.sample import UNSEEN_NOISE, Sample
from .._result import Estimate
from .._risk.intervals import CONFIDENCE, doubted, estimate, is_resampled
from .._scenarios.sampler import BLOCK, Sampler
from .._search.loop import Search

# A slow cost gets this share of its number of training scenarios, or enough of those to put so
# many in the tail, which an interval needs.
_SHARE, _IN_THE_TAIL = 1 / 2, 3
# The bootstrap is slow on more than this.
_MOST_RESAMPLED = 200


class Fresh:
    """The same draws serve every time, so that a change in the curve is one in the point."""

    def __init__(self, search: Search, sampler: Sampler) -> None:
        self._search, self._sampler, self._failed = search, sampler, False
        self._sample: Sample | None = None

    def risk(self, x: Tensor) -> Estimate | None:
        """That of `(d,)`, on this rank's draws. It is not counted as the search's work."""
        problem, evaluator = self._search.problem, self._search.evaluator
        if self._failed:
            return None
        try:
            sample = self._sample = self._sample or self._drawn()
            costs = column(evaluator.own_costs(x[None], sample)[0])
        except Exception:
            self._failed = True  # A chart must not cost the run.
            return None
        found = estimate(sample.risk, costs, None, CONFIDENCE, problem.seed)
        return doubted(found, evaluator.module.dependence)

    def _drawn(self) -> Sample:
        training = self._search.problem.training
        needed = round(_IN_THE_TAIL / max(training.risk.tail_mass(), 1 / BLOCK))
        few = int(min(max(_SHARE * training.size, needed), training.size, BLOCK))
        n = (
            few
            if self._search.context.profile.slow or self._search.context.profile.opaque
            else BLOCK
        )
        local = self._sampler.apart(min(n, _MOST_RESAMPLED) if is_resampled(training.risk) else n)
        return training.on(local, 2 * UNSEEN_NOISE - BLOCK)
