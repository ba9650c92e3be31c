"""What the engines for `compile=True` share."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._problem.box import Box
from .._problem.scenarios import Tree, take, tree_map
from .._tensors import nudged
from .batched import Batched
from .looped import Looped
from .module import CostModule

_INFINITE_ROWS = 16
TOO_LATE = "The time limit left too little for compiling, so the cost ran uncompiled."


class NotWorthwhile(Exception):
    """Compiling would not pay. The message says why, as a sentence for the result."""


@dataclass(frozen=True)
class Request:
    """What to compile for.

    Attributes:
        start, box, scenarios: A point `(d,)`, where others may be, and a few scenarios.
        gradient: Whether gradients will be asked for.
        seconds: The most that the warm-up may take.
    """

    start: Tensor
    box: Box
    scenarios: Tree
    chunk_size: int
    gradient: bool
    seconds: float


class Compiled(Batched):
    """An engine that goes on as `Batched` if it cannot compile the cost."""

    _label: str

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._working, self._note, self._infinite = True, "", 0

    @property
    def name(self) -> str:
        return self._label if self._working else super().name

    @property
    def note(self) -> str:
        return self._note

    def advice(self, seconds: float) -> str:
        return ""

    def _confirm_infinite(self, x: Tensor, scenarios: Tree, costs: Tensor, noise: int) -> bool:
        """Whether PyTorch too finds the rows of `(K, n)` costs at `(K, d)` that are not finite.

        Fused arithmetic can turn an exact zero into a small negative number, and its root into
        NaN. Trials that diverge are common and real, so they are checked ever more seldom.
        """
        self._infinite += 1
        if self._infinite.bit_count() > 1:
            return True
        bad = ~costs.isfinite().reshape(*costs.shape[:2], -1).all(2)
        if not bad.any():
            return True  # Only their sum overflowed.
        # A candidate that diverges in few scenarios is the least wild.
        i = int(bad.sum(1).masked_fill(~bad.any(1), bad.shape[1] + 1).argmin())
        rows = bad[i].nonzero()[:_INFINITE_ROWS, 0].repeat(2)
        # Noise goes by a row's place in its batch.
        rows = torch.arange(len(bad[i]), device=rows.device) if self.module.noisy else rows
        few, eps = take(scenarios, rows), torch.finfo(costs.dtype).eps
        # Only rows that stay finite beside the same inputs count. Others are on their way out.
        finite = ~costs[i, rows].isfinite()
        for nudge in (0, eps):
            wanted = Looped(self.module).costs(
                x[i : i + 1], tree_map(partial(nudged, eps=nudge), few), noise
            )
            finite &= wanted[0].abs() < torch.finfo(costs.dtype).max ** 0.5
            if not finite.any():
                return True
        self.give_up("it gave NaN or infinity where PyTorch does not, as rounding at an edge can")
        return False

    def tell(self, sentence: str) -> None:
        """Add that to its note."""
        self._note = f"{self._note} {sentence}".strip()

    def _skip(self, reason: str) -> None:
        self._working, self._note = False, reason

    def give_up(self, cause: str) -> None:
        self._working = False
        self._warn(
            f"compile=True did not work for {type(self.module.cost).__name__}, so it runs "
            f"uncompiled: slower, with the same result. Cause: {cause}"
        )


class Uncompiled(Compiled):
    """Stands in for an engine whose warm-up the time limit has no room for."""

    def __init__(self, module: CostModule) -> None:
        super().__init__(module)
        self._skip(TOO_LATE)
