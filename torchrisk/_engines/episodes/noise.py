"""The noise with which a controller explores. An episode's depends on its number alone.

So it is the same however the episodes are shared among rows, workers and ranks. Each draw is a hash
of its position, by SplitMix64 (Steele and others, 2014).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._tensors import Array, like

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
# The standard deviation of Gumbel's law.
_GUMBEL = np.pi / 6**0.5


class Head(NamedTuple):
    """What stands in for a controller's outputs in training, and gets the noise.

    Attributes:
        layer: The name of one whose result does. All that follows it is then a part of the system,
            and need have no gradient.
        logs: Whether the outputs are the chances of choices, so that their logarithms do.
    """

    layer: str | None = None
    logs: bool = False


OUTPUTS = Head()


class Exploration(NamedTuple):
    """Its settings for one batch of episodes.

    Attributes:
        scales: Of each output `(m,)`: a standard deviation, or a choice's temperature.
        chosen: Which `(m,)` belong to a choice.
        seed, first: Of the batch, and the number in it of the first of these episodes.
        feedback: If given, every second episode's noise is one random linear function of its
            observations, less the first row `(n,)` and over the second (Raffin et al., 2021).
            That swings a system up, where independent draws would cancel.
        worlds: How many the episodes are from. They take turns, two episodes at a time.
    """

    scales: Array
    chosen: Array
    seed: int
    first: int = 0
    feedback: Array | None = None
    head: Head = OUTPUTS
    worlds: int = 1


class Noise:
    """That of the episodes in R rows. It is normal, or for a choice Gumbel's.

    Attributes:
        kinds: For each row `(R,)`, twice its episode's turn among the worlds, and 1 more if that
            explores by feedback.
    """

    def __init__(self, rows: int) -> None:
        self._keys, self.kinds = np.zeros(rows, np.uint64), np.zeros(rows, np.int64)
        self._gains: Tensor | None = None

    def adopt(self, settings: Exploration, model: Tensor) -> None:
        """Take those for the next steps."""
        self._settings, self._model = settings, model
        self._places = _STRIDE * np.arange(len(settings.scales), dtype=np.uint64)
        self._units = None if settings.feedback is None else like(settings.feedback, model)
        if settings.feedback is None:
            self.kinds, self._gains = self.kinds & ~1, None

    def begin(self, slots: Array, episodes: Array) -> None:
        """Those `(k,)` of the batch start in rows `(k,)`."""
        settings, numbers = self._settings, self._settings.first + episodes
        batch = _hashed(np.array([settings.seed], np.uint64))
        self._keys[slots] = keys = _hashed(batch + _STRIDE * numbers.astype(np.uint64))
        self.kinds[slots] = 2 * (numbers // 2 % settings.worlds)
        if settings.feedback is None:
            return
        self.kinds[slots] += numbers % 2
        shape = len(settings.scales), settings.feedback.shape[1]
        if self._gains is None:
            self._gains = self._model.new_zeros(len(self.kinds), *shape)
        places = _STRIDE * np.arange(np.prod(shape), dtype=np.uint64).reshape(shape)
        gains = _normal(_uniform(~keys[:, None, None] + places))
        gains *= np.where(settings.chosen, _GUMBEL, 1)[:, None]
        self._gains[torch.from_numpy(slots)] = like(gains, self._model)

    def __call__(self, times: Array, seen: Tensor) -> Tensor:
        """That `(R, m)` at those steps `(R,)` of their episodes, which see `(R, n)`."""
        settings, chosen = self._settings, self._settings.chosen
        steps = self._keys + _STRIDE * (len(chosen) * times).astype(np.uint64)
        uniform = _uniform(steps[:, None] + self._places)
        draws = -np.log(-np.log(uniform)) if chosen.any() else _normal(uniform)
        draws = draws if chosen.all() == chosen.any() else np.where(chosen, draws, _normal(uniform))
        noise = like(draws * settings.scales, self._model)
        if self._gains is None or self._units is None:
            return noise
        scaled = torch.nn.functional.normalize((seen - self._units[0]) / self._units[1])
        fed = (self._gains * scaled[:, None]).sum(2) * like(settings.scales, noise)
        return fed.where(torch.from_numpy(self.kinds[:, None] % 2 == 1).to(fed.device), noise)


def _hashed(numbers: Array) -> Array:
    for shift, factor in _ROUNDS:
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))


def _uniform(numbers: Array) -> Array:
    return ((_hashed(numbers) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def _normal(uniform: Array) -> Array:
    return torch.special.ndtri(torch.from_numpy(uniform)).numpy()
