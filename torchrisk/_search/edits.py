"""Takes up the changes that a callback makes to the cost."""

from dataclasses import replace

import torch

from .._engines.evaluator import Evaluator
from .context import Context

# Costs that differ by this many units in the last place may be from two kinds of pass.
_ROUNDING_ULPS = 64


class Edits:
    """Scores the best point again when what the cost can reach has been assigned to."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._pending, self._next_step = evaluator, False, 0

    def rescore(self, context: Context, step: int | None) -> bool:
        """After that step, or at the end. Whether the best point's costs have changed."""
        self._pending |= self._evaluator.ranks.any(self._evaluator.module.was_edited())
        if not self._pending or (step is not None and step < self._next_step):
            return False
        self._pending, incumbent = False, context.incumbent
        best = incumbent.best
        # Not counted, so that a callback which changes nothing leaves no trace.
        costs = self._evaluator.costs(best.x[None], context.problem.training)[0]
        slack = _ROUNDING_ULPS * torch.finfo(costs.dtype).eps
        typical = float(costs.nan_to_num(0, 0, 0).abs().median())
        if torch.allclose(costs, best.costs, rtol=slack, atol=slack * typical):
            # It may be a log that the callback keeps there, so look less and less often.
            self._next_step = 2 * (step or 0)
            return False
        incumbent.move_to(context.problem, incumbent.revalued(replace(best, costs=costs)))
        return True
