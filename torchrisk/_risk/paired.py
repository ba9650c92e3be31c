"""Whether one point's risk is lower than another's beyond noise, on the same scenarios."""

import math

import torch
from torch import Tensor

from .measures import RiskMeasure, apply_risk

# Enough for a standard error to within an eighth.
_RESAMPLES = 32
# Fewer scenarios show no error, and more than the second are resampled from only so many.
_FEWEST = 16
_MOST = 20_000


def clearly_lower(risk: RiskMeasure, first: Tensor, second: Tensor) -> bool:
    """Whether the risk of the first costs `(n,)` is, by over a paired bootstrap's error."""
    costs, n = torch.stack([first, second]), len(first)
    low, high = apply_risk(risk, costs, None).nan_to_num(math.inf, math.inf).tolist()
    if not low < high or n < _FEWEST or high == math.inf:
        return low < high
    generator, size = torch.Generator().manual_seed(0), min(n, _MOST)
    index = torch.randint(n, (_RESAMPLES, size), generator=generator, device="cpu")
    risks = apply_risk(risk, costs[:, index], None)
    error = float((risks[0] - risks[1]).std()) * math.sqrt(size / n)
    return not high - low <= error
