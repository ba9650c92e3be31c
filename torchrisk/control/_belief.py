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
# A window of only this many states can fit any measurement, so it proves nothing.
_YOUNG = 1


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
        trusted: The present state `(nx,)`, as predicted from the last estimate that was sound.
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
        """The sample under what has been learnt. Scenarios of no weight may be NaN, and go."""
        weights = self.evidence.weights(sample) if self.evidence else sample.weights
        if weights is None:
            return sample
        (held,) = weights.nonzero(as_tuple=True)
        return sample.subset(held, weights[held], sample.risk)

    def extended(self, reading: Reading) -> Self:
        """With the reading at the end of its window."""
        measurement, action, model, sample, _ = reading
        last, weighed = self.window.states[-1], self.weighed(sample)
        window = self.window.extended(action, measurement, model, weighed)
        trusted = window.states[-1]
        if self.fresh or self.failed or len(self.window.states) <= _YOUNG:
            trusted = model.predicted(like(self.trusted, last), action, weighed)
        evidence = self.evidence and self.evidence.moved(model, last, action, sample)
        return replace(self, window=window, evidence=evidence, trusted=host(trusted).astype(float))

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
        unproven = self.fresh and (self.doubts or len(window.states) <= _YOUNG + 1)
        if lost or (unproven and beyond.any()):
            return replace(self, failed=True), None
        belief = replace(self, window=window, evidence=evidence, gate=gate, rejected=beyond)
        return replace(belief, fresh=self.fresh and len(window.states) <= length), linear

    def afresh(self, reading: Reading, covariance: Array) -> Self:
        """That reading alone, from the trusted state, with the covariance widened to fit it."""
        window = self.starting(Gaussian(self.trusted, covariance), reading, None).window
        sample = self.weighed(reading.sample)
        with suppress(np.linalg.LinAlgError):
            linear = reading.model.linearised(window.states, window.actions, sample)
            distance = np.nan_to_num(window.distances(linear, reading.box)).max()
            covariance = covariance * max(distance**2, 1)
        prior = Gaussian(self.trusted, covariance)
        # The plant may have changed, so what was learnt of it goes too.
        evidence = self.evidence and Evidence.starting(prior, reading.sample.size)
        belief = self.starting(prior, reading, evidence)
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
