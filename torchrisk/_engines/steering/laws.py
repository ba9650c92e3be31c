"""PyTorch's random operations, each as a function of one standard normal number."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc, log_ndtr

# From normal numbers in float64, and the operation's arguments by name, to its draws.
Law = Callable[[Tensor, dict[str, Any]], Any]
_MOST_TRIALS = 10_000
# Under this logarithm, a gamma law's distribution function is a plain power.
_LOG_POWER = -30.0


def whole_range(given: dict[str, Any]) -> tuple[int, int]:
    """The least of the whole numbers that a call draws, and how many there are."""
    low, high = given.get("low", given.get("from", 0)), given.get("high", given.get("to"))
    if high is None:
        dtype = given["self"].dtype
        if dtype.is_floating_point:
            high = int(2 / torch.finfo(dtype).eps) + 1
        else:
            high = 2 if dtype is torch.bool else min(torch.iinfo(dtype).max + 1, 2**63 - 1)
    return low, int(high) - low


def ndtr(z: Tensor) -> Tensor:
    """The normal distribution function. PyTorch's own loses its digits in the lower tail."""
    return (z / -math.sqrt(2)).erfc() / 2


def _whole(z: Tensor, given: dict[str, Any]) -> Tensor:
    low, count = whole_range(given)
    return low + (ndtr(z).clamp(max=1 - 2**-53) * count).long()


def _uniform(z: Tensor, given: dict[str, Any]) -> Tensor:
    if z.is_complex():
        return torch.view_as_complex(_uniform(torch.view_as_real(z), given))
    low, high = given.get("from", 0), given.get("to", 1)
    # As PyTorch's own, it never rounds up to its upper end.
    return low + (high - low) * ndtr(z).clamp(max=1 - torch.finfo(given["result"]).eps / 2)


def _normal(z: Tensor, given: dict[str, Any]) -> Tensor:
    # The two parts of a complex number share its variance.
    z = z / math.sqrt(2) if z.is_complex() else z
    return _wide(given["mean"]) + _wide(given["std"]) * z if "mean" in given else z


def _bernoulli(z: Tensor, given: dict[str, Any]) -> Tensor:
    return ndtr(z) < _wide(given["p"] if "p" in given else given["self"])


def _categories(z: Tensor, given: dict[str, Any]) -> Tensor:
    if not given["replacement"] and given["num_samples"] > 1:
        raise NotImplementedError
    ends = _wide(given["self"]).cumsum(-1)
    return torch.searchsorted(ends, (ndtr(z) * ends[..., -1:]).contiguous())


def _inverse(z: Tensor, cdf: Any, tail: Any, low: Any, high: Tensor, resolution: float) -> Tensor:
    """Where a rising `cdf` reaches the normal law's at z. Its `tail` keeps the digits near one."""
    low, high, chance, upper = low + 0 * z, high + 0 * z, ndtr(-z.abs()), z > 0
    for _ in range(math.ceil(math.log2(float((high - low).max()) / resolution))):
        middle = (low + high) / 2
        short = torch.where(upper, tail(middle) > chance, cdf(middle) < chance)
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return high


def _log_gamma(z: Tensor, given: dict[str, Any]) -> Tensor:
    """With a small shape, the draws themselves are often under the least float."""
    shape = _wide(given["self"])
    sides = (lambda x, f=f: f(shape, x.exp()) for f in (gammainc, gammaincc))
    found = _inverse(z, next(sides), next(sides), _LOG_POWER, (2 * shape + 400).log(), 1e-9)
    power = (log_ndtr(z) + (shape + 1).lgamma()) / shape
    return torch.where(power < _LOG_POWER, power, found)


def _gamma(z: Tensor, given: dict[str, Any]) -> Tensor:
    return _log_gamma(z, given).exp().clamp(min=torch.finfo(given["result"]).tiny)


def _dirichlet(z: Tensor, given: dict[str, Any]) -> Tensor:
    limits = torch.finfo(given["result"])
    return _log_gamma(z, given).softmax(-1).clamp(limits.tiny, 1 - limits.eps / 2)


def _poisson(z: Tensor, given: dict[str, Any]) -> Tensor:
    rate = _wide(given["self"])
    sides = (lambda x, f=f: f(x.floor() + 1, rate) for f in (gammaincc, gammainc))
    return _inverse(z, next(sides), next(sides), 0, 2 * rate + 100, 0.5).floor()


def _binomial(z: Tensor, given: dict[str, Any]) -> Tensor:
    trials, chance, beyond = _wide(given["count"]), _wide(given["prob"]), ndtr(-z)
    if trials.max() > _MOST_TRIALS:
        raise NotImplementedError
    law, found, tail = (
        torch.distributions.Binomial(trials, chance, validate_args=False),
        0 * z,
        0 * z,
    )
    for k in range(int(trials.max()), 0, -1):
        tail = tail + torch.where(k <= trials, law.log_prob(trials.clamp(max=k)).exp(), 0)
        found += beyond < tail
    return found


def _wide(value: Any) -> Any:
    return value.cpu().double() if isinstance(value, Tensor) else value


WHOLE = ("randint", "randint_like", "random_")
UNIFORM = ("rand", "rand_like", "uniform_")
NORMAL = ("randn", "randn_like", "normal", "normal_")
LAWS: dict[str, Law] = {
    **dict.fromkeys(NORMAL, _normal),
    **dict.fromkeys(UNIFORM, _uniform),
    **dict.fromkeys(("bernoulli", "bernoulli_"), _bernoulli),
    **dict.fromkeys(WHOLE, _whole),
    "exponential_": lambda z, given: -log_ndtr(-z) / given["lambd"],
    "log_normal_": lambda z, given: _normal(z, given).exp(),
    "cauchy_": lambda z, given: (
        given["median"] + given["sigma"] * z.sign() / (math.pi * ndtr(-z.abs())).tan()
    ),
    "geometric_": lambda z, given: (log_ndtr(-z) / math.log1p(-given["p"])).ceil().clamp(min=1),
    "multinomial": _categories,
    "_standard_gamma": _gamma,
    "_sample_dirichlet": _dirichlet,
    "poisson": _poisson,
    "binomial": _binomial,
}
