"""What an estimator knows after a step, and how it takes in a measurement or starts afresh."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from .._problem.box import Box
from .._problem.sample import Sample
from .._tensors import Array, host, like
from ._evidence import Evidence
from ._kalman import Gaussian, Linear
from ._outliers import Gate
from ._window import Model, Window

# A misfit this many standard deviations above its mean may be that of a local minimum.
_SUSPECT = 3
# One that is this many times the recent ones has ruined the window. Those fade by the second
# factor a step, and grow by it at each fresh start, so that a wrong model is put up with.
_RUINOUS, _FADING = 1e3, 10
# They count up to this multiple of what chance explains.
_HIGHEST_LEVEL = 1e4


class Reading(NamedTuple):
    """One step's measurement `(ny,)` and action `(nu,)`, and what they are to be judged by."""

    measurement: Tensor
    action: Tensor
    model: Model
    sample: Sample
    box: Box


@dataclass(frozen=True)
class Belief:
    """What one step hands on to the next.

    Attributes:
        covariance: Of the last state, `(nx, nx)`.
        rejected: Which entries `(ny,)` of the last measurement were left out.
        trusted: The last estimate `(nx,)` of a full window that the next measurement agreed with.
        evidence: None if there is nothing to learn.
        doubts: Steps in a row whose misfit was suspect.
        level: The size of recent misfits.
        fresh: Whether the window was started afresh, and has not filled since.
        failed: Whether the window is of no use.
    """

    window: Window
    covariance: Array
    gate: Gate
    rejected: Array
    trusted: Array
    evidence: Evidence | None = None
    doubts: int = 0
    level: float = 0.0
    fresh: bool = False
    failed: bool = False

    @classmethod
    def starting(cls, prior: Gaussian, reading: Reading, evidence: Evidence | None) -> Self:
        """With a window of that reading alone."""
        action, box, ny = reading.action, reading.box, len(reading.measurement)
        first = Box.rounded(box.low, box.high, action.dtype).project(like(prior.mean, box.low))
        window = Window(prior, first.to(action)[None], action[None], reading.measurement[None])
        nothing = np.zeros(ny, bool)
        return cls(window, prior.covariance, Gate.starting(ny), nothing, prior.mean, evidence)

    def weighed(self, sample: Sample) -> Sample:
        """The sample under what has been learnt."""
        return replace(sample, weights=self.evidence.weights(sample)) if self.evidence else sample

    def extended(self, reading: Reading) -> Self:
        """With the reading at the end of its window."""
        measurement, action, model, sample, _ = reading
        window = self.window.extended(action, measurement, model, self.weighed(sample))
        last = self.window.states[-1]
        evidence = self.evidence and self.evidence.moved(model, last, action, sample)
        return replace(self, window=window, evidence=evidence)

    def screened(
        self, reading: Reading, width: float, length: int
    ) -> tuple[Self, tuple[Linear, Linear] | None]:
        """With any outliers taken out of that last reading, and the rest learnt from.

        Args:
            width, length: Those of the gate, and of a full window.

        Returns:
            That, and the model as linearised around its states, unless it has failed.
        """
        window, (_, _, model, sample, box) = self.window, reading
        try:
            linear = model.linearised(window.states, window.actions, self.weighed(sample))
            gate, beyond, lost = self.gate.after(window.distances(linear, box), width)
            window = window.without_entries(beyond)
            kept, last = host(window.measurements[-1]), window.states[-1]
            evidence = self.evidence and self.evidence.measured(model, last, kept, sample)
        except np.linalg.LinAlgError:
            return replace(self, failed=True), None
        if lost or (self.fresh and beyond.any()):
            return replace(self, failed=True), None
        belief = replace(self, window=window, evidence=evidence, gate=gate, rejected=beyond)
        if len(window.states) > length and not beyond.any():
            belief = replace(belief, trusted=host(window.states[-2]).astype(float), fresh=False)
        return belief, linear

    def afresh(self, reading: Reading, covariance: Array) -> Self:
        """That reading alone, from the trusted state, with the covariance widened to fit it."""
        window = self.starting(Gaussian(self.trusted, covariance), reading, None).window
        with suppress(np.linalg.LinAlgError):
            linear = reading.model.linearised(window.states, window.actions, reading.sample)
            distance = np.nan_to_num(window.distances(linear, reading.box)).max()
            covariance = covariance * max(distance**2, 1)
        prior = Gaussian(self.trusted, covariance)
        belief = self.starting(prior, reading, self.evidence and self.evidence.restarted(prior))
        gate = self.gate.widened() if self.fresh else belief.gate
        return replace(belief, gate=gate, level=_FADING * self.level, fresh=True)

    def fitted(self, window: Window, misfit: float, covariance: Array, scenarios: int) -> Self:
        """With the window's states as found, unless their misfit shows that it has failed."""
        # The scenarios' disagreement about each step adds to a misfit too.
        entries = int((~window.measurements.isnan()).sum()) + window.states.numel() * (
            scenarios > 1
        )
        chance = max(entries, 1)
        level = min(max(self.level, chance), _HIGHEST_LEVEL * chance)
        if misfit == math.inf or (len(window.states) > 1 and misfit > _RUINOUS * level):
            return replace(self, failed=True)
        suspect = misfit > chance + _SUSPECT * math.sqrt(2 * chance)
        return replace(
            self,
            window=window,
            covariance=covariance,
            doubts=suspect * (self.doubts + 1),
            level=max(misfit, level / (1 if self.fresh else _FADING)),
        )
