"""PyTorch's random operations, each as a rising function of one standard normal number."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc, log_ndtr, ndtr

# From normal numbers in float64, and the operation's arguments by name, to its draws.
Law = Callable[[Tensor, dict[str, Any]], Any]
_BISECTIONS, _MOST_TRIALS = 40, 10_000


def whole_range(given: dict[str, Any]) -> tuple[int, int]:
    """The least of the whole numbers that a call draws, and how many there are."""
    low, high = given.get("low", given.get("from", 0)), given.get("high", given.get("to"))
    if high is None:
        dtype = given["self"].dtype
        high = 2 / torch.finfo(dtype).eps if dtype.is_floating_point else torch.iinfo(dtype).max
    return low, int(high) - low


def _whole(z: Tensor, given: dict[str, Any]) -> Tensor:
    low, count = whole_range(given)
    return low + (ndtr(z).clamp(max=1 - 2**-53) * count).long()


def _uniform(z: Tensor, given: dict[str, Any]) -> Tensor:
    low, high = given.get("from", 0), given.get("to", 1)
    # As PyTorch's own, it never rounds up to its upper end.
    return low + (high - low) * ndtr(z).clamp(max=1 - torch.finfo(given["result"]).eps / 2)


def _normal(z: Tensor, given: dict[str, Any]) -> Tensor:
    mean, deviation = (_wide(given.get(name, usual)) for name, usual in (("mean", 0), ("std", 1)))
    return mean + deviation * z


def _bernoulli(z: Tensor, given: dict[str, Any]) -> Tensor:
    return ndtr(-z) < _wide(given["p"] if "p" in given else given["self"])


def _categories(z: Tensor, given: dict[str, Any]) -> Tensor:
    if not given["replacement"] and given["num_samples"] > 1:
        raise NotImplementedError
    ends = _wide(given["self"]).cumsum(-1)
    return torch.searchsorted(ends, (ndtr(z) * ends[..., -1:]).contiguous())


def _inverse(z: Tensor, cdf: Callable[[Tensor], Tensor], tail: Any, low: Any, high: Any) -> Tensor:
    """Where a rising `cdf` reaches the normal law's at z. Its `tail` keeps the digits near one."""
    low, high, chance, upper = low + 0 * z, high + 0 * z, ndtr(-z.abs()), z > 0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = torch.where(upper, tail(middle) > chance, cdf(middle) < chance)
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return high


def _gamma(z: Tensor, given: dict[str, Any]) -> Tensor:
    shape = _wide(given["self"])
    least, most = math.log(torch.finfo(given["result"]).tiny), (2 * shape + 400).log()
    sides = (lambda x, f=f: f(shape, x.exp()) for f in (gammainc, gammaincc))
    return _inverse(z, next(sides), next(sides), least, most).exp()


def _dirichlet(z: Tensor, given: dict[str, Any]) -> Tensor:
    parts, limits = _gamma(z, given), torch.finfo(given["result"])
    return (parts / parts.sum(-1, keepdim=True)).clamp(limits.tiny, 1 - limits.eps / 2)


def _poisson(z: Tensor, given: dict[str, Any]) -> Tensor:
    rate = _wide(given["self"])
    sides = (lambda x, f=f: f(x.floor() + 1, rate) for f in (gammaincc, gammainc))
    return _inverse(z, next(sides), next(sides), 0, 2 * rate + 400).floor()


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
LAWS: dict[str, Law] = {
    **dict.fromkeys(("randn", "randn_like"), lambda z, _: z),
    **dict.fromkeys(("normal", "normal_"), _normal),
    **dict.fromkeys(("rand", "rand_like", "uniform_"), _uniform),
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
