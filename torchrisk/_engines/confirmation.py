"""Has plain PyTorch score a point again, before costs that came by another way are reported."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._problem.box import Box
from .._problem.sample import Sample
from .._problem.scenarios import count, leaves, take, tree_map
from .._tensors import nudged
from .agreement import Agreement, compare
from .contract import Breach
from .evaluator import Evaluator, padded
from .looped import Looped
from .module import CostModule

# The rows that are checked take about as long as a pass's fixed price, within these bounds.
_FEWEST_ROWS, _MOST_ROWS = 256, 4096
# A simulator outside PyTorch gets so many seconds, or that share of a time limit, or two rows.
_SIMULATED_SECONDS, _SIMULATED_SHARE = 0.25, 0.01
# A quick check takes this many.
_QUICK_ROWS = 32
_EXTREME_COLUMNS = 16
_OTHER_COSTS = "its costs came out otherwise than in PyTorch at or near the best point"


def confirmed(
    evaluator: Evaluator,
    x: Tensor,
    sample: Sample,
    costs: Tensor,
    *,
    box: Box | None = None,
    around: bool = False,
    quick: bool = False,
    hurried: bool = False,
    limit: float = math.inf,
) -> tuple[Agreement, Tensor]:
    """Check the costs `(n,)` of `(d,)` on their worst rows and some others.

    After a difference, its cause has been put right: an edit of the cost is taken up, a compiled
    cost runs uncompiled, workers are done without, and a cost that mixes rows is scored whole.

    Args:
        box: That `x` is in. No pass is made outside it.
        around: Whether to check two points near `x` too. A search can stop at a wall that only
            the compiled cost has, and at its foot the two agree.
        quick: Whether to take few rows.
        hurried: Whether there is no time to score all the rows of a cost that is only sensitive.
        limit: The call's time limit.

    Returns:
        What was found, and the costs `(n,)`: PyTorch's, wherever it has scored them all.
    """
    module, compiled = evaluator.module, evaluator.compiled
    if module.breach is Breach.UNREPEATABLE:
        return Agreement.SAME, costs
    rows = _rows(evaluator, sample, costs, quick, limit)
    few = sample if rows is None else sample.rows(rows)
    if _workers_differ(evaluator, x, few):
        return Agreement.DIFFERENT, evaluator.costs(x[None], sample)[0]
    if not (compiled or evaluator.ranks.any(module.was_lent or evaluator.splits(sample.size))):
        return Agreement.SAME, costs
    # Noise goes by a row's place in its batch, so some rows can only be checked under other noise.
    redrawn = compiled and rows is not None and evaluator.ranks.any(module.noisy)
    redrawn = redrawn and not evaluator.ranks.any(module.was_lent)
    if evaluator.ranks.any(not module.separable) and not redrawn:
        rows, few = None, sample

    def check(costs: Tensor) -> tuple[Agreement, Tensor]:
        known = None if redrawn else costs if rows is None else costs[rows]
        found, wanted = _check(evaluator, few, box, x, known)
        walled = around and compiled and box is not None and _differs_nearby(evaluator, few, box, x)
        return Agreement.DIFFERENT if walled else found, wanted

    found, wanted = check(costs)
    if found is Agreement.DIFFERENT:
        # The cost may have been edited where nothing could notice it.
        evaluator.engine.renew()
        again = evaluator.costs(x[None], sample)[0]
        if not torch.equal(again, costs) and check(again)[0] is not found:
            return found, again
    if found is not Agreement.DIFFERENT:
        if rows is None:
            return found, wanted
        late = found is Agreement.SAME or hurried or not compiled
        return found, costs if late else evaluator.plain.costs(x[None], sample)[0]
    if compiled:
        distrust(evaluator)
    elif not _mixes_rows(evaluator, x, few):
        return Agreement.SENSITIVE, costs
    return found, evaluator.costs(x[None], sample)[0]


def simulated(module: CostModule, limit: float) -> tuple[int, float]:
    """The rows that a simulator is checked on under that time limit, and the seconds they take."""
    n, seconds = module.timings[-1]
    rows = int(min(_SIMULATED_SECONDS, _SIMULATED_SHARE * limit) * n / max(seconds, 1e-9))
    return max(rows, 2), max(rows, 2) * seconds / n


def distrust(evaluator: Evaluator) -> None:
    """Go on uncompiled, with one warning."""
    evaluator.engine.give_up(_OTHER_COSTS)


def _workers_differ(evaluator: Evaluator, x: Tensor, sample: Sample) -> bool:
    """If they do, this process has taken over."""
    engine, before = evaluator.engine, evaluator.engine.remote
    if before and count(sample.local):
        rows = take(sample.local, slice(evaluator.chunk_size))
        engine.verify(x, padded(rows, evaluator.chunk_size))
    return evaluator.ranks.any(before and not engine.remote)


def _check(
    evaluator: Evaluator, sample: Sample, box: Box | None, x: Tensor, found: Tensor | None
) -> tuple[Agreement, Tensor]:
    """How the evaluator's costs at `(d,)`, if already `found`, stand to PyTorch's, and those."""
    plain, wanted = evaluator.plain, evaluator.plain.costs(x[None], sample)[0]
    eps = evaluator.module.eps
    nudge = partial(nudged, eps=eps)

    def moved() -> Tensor:
        near = box.project(nudge(x)) if box else x
        return plain.costs(near[None], replace(sample, local=tree_map(nudge, sample.local)))[0]

    found = evaluator.costs(x[None], sample)[0] if found is None else found
    return compare(found, wanted, eps, moved), wanted


def _differs_nearby(evaluator: Evaluator, sample: Sample, box: Box, x: Tensor) -> bool:
    """One of two opposite moves crosses any wall that `x` lies on."""
    near = box.near(x)
    for point in (near, box.project(2 * x - near)) if evaluator.ranks.size == 1 else ():
        # The cost may refuse a point that the search would never have tried.
        with suppress(Exception):
            if _check(evaluator, sample, box, point, None)[0] is Agreement.DIFFERENT:
                return True
    return False


def _mixes_rows(evaluator: Evaluator, x: Tensor, sample: Sample) -> bool:
    """Whether that is why a subset gave other costs. It may not have shown at the start."""
    module = evaluator.module
    if count(sample.local):
        module.check(x, padded(take(sample.local, slice(evaluator.chunk_size)), 2), math.inf)
    return evaluator.checked_again()


def _rows(
    evaluator: Evaluator, sample: Sample, costs: Tensor, quick: bool, limit: float
) -> Tensor | None:
    """The highest and the lowest of each output, and others from all over. None is all."""
    module, n = evaluator.module, len(costs)
    usual = int(min(max(Looped(module).overhead, _FEWEST_ROWS), _MOST_ROWS))
    most = _QUICK_ROWS if quick else usual
    most = evaluator.ranks.gather(
        min(simulated(module, limit)[0], most) if module.opaque else most
    )[0]
    if n <= most:
        return None
    table = costs.reshape(n, -1)
    share = max(most // (2 * table.shape[1]), 1)
    ends = [
        table.topk(share, 0).indices,
        table.nan_to_num(posinf=-math.inf).topk(share // 2, 0).indices,
        table.topk(share // 8, 0, largest=False).indices,
    ]
    # A wrong cost may be just what keeps a row out of the tail. Extreme scenarios are suspects.
    for part in leaves(sample.local) if not (quick or most < _FEWEST_ROWS or sample.places) else ():
        columns = part.reshape(n, -1)[:, :_EXTREME_COLUMNS].cpu().double()
        ends += [columns.argmax(0), columns.argmin(0)]
    spread = torch.linspace(0, n - 1, max(most // 2, 1), dtype=torch.float64, device="cpu").long()
    return torch.cat([*(part.flatten() for part in ends), spread]).unique()
