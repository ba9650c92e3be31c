"""Scenarios, and the cost's own noise, as functions of standard normal numbers.

So draws can be moved towards failure, though the sampler has no density and no special class.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engines.contract import NUMERICAL
from .._engines.module import CostModule
from .._engines.steering.calls import (
    NOT_ITS_OWN,
    OTHERWISE,
    PROBES,
    RandomCalls,
    Unsteerable,
    WithNoise,
)
from .._engines.steering.generators import watching
from .._errors import first_line
from .._problem.labels import Labels
from .._problem.scenarios import Tree, leaves, load, take, tree_map
from .._problem.sources import fetched
from .._tensors import Array, DispatchMode

# Draws with this deviation take the branches that plain ones seldom do.
_FAR_OUT = 4
_ELSEWHERE = f"draws from a generator that is not PyTorch's. {OTHERWISE}."
_SEEDS = (
    "the sampler draws random seeds, and what those decide cannot be steered. Draw what can cause "
    "a failure in the sampler, and give every scenario the same seed."
)


class Steered:
    """Gives the scenarios of any normal numbers.

    Args:
        watched: Whether to look for other randomness, which takes some milliseconds.

    Attributes:
        unsteered: What else is random, with the cure, or nothing. It may cause failures that
            steered draws never show.

    Raises:
        Unsteerable: Its scenarios are no function of such numbers.
    """

    def __init__(
        self,
        source: Any,
        model: Tensor | None,
        labels: Labels | None = None,
        *,
        watched: bool = True,
    ) -> None:
        self._source, self._model, self._labels = source, model, labels
        self._noise, self.unsteered = RandomCalls(), ""
        self._watched = watched
        try:
            self._calls = RandomCalls.of(
                lambda n, mode: self._loaded(partial(self._fetched, mode), n)
            )
            self._check()
        except Unsteerable:
            raise
        except Exception as error:
            raise Unsteerable(f"It raised {type(error).__name__}: {first_line(error)}.") from error

    @property
    def width(self) -> int:
        """The numbers m of a scenario. There is one even if nothing is random."""
        return max(self._calls.width + self._noise.width, 1)

    @property
    def cells(self) -> Array:
        """For each number `(m,)` of a uniform draw, the chance of one float. Otherwise 0."""
        return np.concatenate([self._calls.cells, self._noise.cells, [0]])[: self.width]

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """The numbers `(n, m)` of plain draws."""
        return rng.standard_normal((n, self.width), np.float32)

    def scenarios(self, normals: Array, seed: int = 0) -> Tree:
        """Those of `(n, m)` numbers, loaded as the sampler's own would be."""
        numbers = torch.from_numpy(normals)
        n, source = len(normals), partial(self._fetched, self._calls.answering(numbers))
        # Seeding the generators takes longer than many a pass, and only other randomness needs it.
        found = self._loaded(source(n) if self._watched and not self.unsteered else source, n, seed)
        noise = {self._noise: numbers[:, self._calls.width :]}
        return WithNoise(found, noise) if self._noise.width else found

    def include(self, module: CostModule, x: Tensor) -> None:
        """Steer what the cost draws at `(d,)` too, or say in `unsteered` why not."""
        name, why = type(module.cost).__name__, ""
        if module.episodic:  # Their noise follows from their seeds.
            return
        with module.borrowed():
            module.variables.write(x)
            try:
                if self._steer_noise(module):
                    why = f"{name} {_ELSEWHERE}"
            except Unsteerable as reason:
                self._noise, why = RandomCalls(), f"{name}'s own noise cannot be steered. {reason}"
        self.unsteered = self.unsteered or why

    def _loaded(self, source: Any, n: int, seed: int = 0) -> Tree:
        return load("scenarios", source, self._model, n, seed, self._labels)[0]

    def _fetched(self, mode: DispatchMode, n: int) -> Any:
        with mode:
            return fetched("scenarios", self._source, n)

    def _check(self) -> None:
        """Each scenario is to follow from its own numbers. Nothing else should be random."""
        moved = list[bool]()

        def watched(normals: Array) -> Tree:
            def source(n: int) -> Any:
                with watching(moved) if self._watched else nullcontext():
                    return self._fetched(self._calls.answering(torch.from_numpy(normals)), n)

            return self._loaded(source, len(normals))

        _require_own(watched, self.draw(PROBES[1], np.random.default_rng(0)))
        if any(moved) and not self._calls.width:
            raise Unsteerable(f"{OTHERWISE}.")
        self.unsteered = _SEEDS * self._calls.seeds or f"the sampler {_ELSEWHERE}" * any(moved)

    def _steer_noise(self, module: CostModule) -> bool:
        """Learn its random calls, and say whether it also draws elsewhere."""
        rng, moved = np.random.default_rng(0), [module.noisy_elsewhere]
        rows = self.scenarios(self.draw(PROBES[1], rng))

        def run(n: int, mode: DispatchMode) -> None:
            with mode:
                module.isolated(0, module.forward, take(rows, slice(n)))

        def watched(normals: Array) -> Tensor:
            found = self.scenarios(normals)
            found = found if self._noise.width else WithNoise(found, {self._noise: Tensor(0, 0)})

            def forward() -> Tensor:
                with watching(moved):
                    return module.forward(found).detach().clone()

            return module.isolated(0, forward)

        with torch.set_grad_enabled(module.survey.differentiates):
            self._noise = RandomCalls.of(run) if module.noisy else self._noise
            _require_own(watched, self.draw(PROBES[1], rng), compared=self._noise.width > 0)
        if self._noise.seeds:
            raise Unsteerable("It draws random seeds. Draw what those decide with PyTorch.")
        return any(moved)


def _require_own(function: Callable[[Array], Tree], normals: Array, compared: bool = True) -> None:
    """Raise `Unsteerable` unless each row of the result follows from its own of `(n, m)` numbers.

    Rows that stay in their places round as before, however unstable a system is.
    """
    others = normals.copy()
    others[::2] *= -1
    with suppress(*NUMERICAL):
        function(_FAR_OUT * normals)
    first = tree_map(lambda part: part[1::2].cpu(), function(normals))
    for wanted, found in (
        zip(leaves(first), leaves(function(others)), strict=True) if compared else ()
    ):
        if not wanted.allclose(found[1::2].cpu(), 1e-5, 0, equal_nan=True):
            raise Unsteerable(NOT_ITS_OWN)
