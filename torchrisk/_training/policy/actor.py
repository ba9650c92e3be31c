"""The controller with noise on its outputs, and its clipped updates (Schulman et al., 2017)."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._engines.episodes.policy import Policy
from ..._engines.episodes.steps import Steps
from ..._errors import warn
from ..._problem.scenarios import take
from ..._problem.variables import FlatParameters
from ..._storage import Storable
from ..._tensors import Array, host, like
from ..learner import Task
from ..untrained import looks_new
from .adam import Adam
from .batch import Batch, Pieces
from .coordinates import Coordinates, calmed
from .exploring import plain_costs, useful_ranges
from .running import measured

# The first noise on an action, as a share of half its range: if it is untrained, and if it is not.
_NOISE, _GENTLE_NOISE = 0.5, 0.25
# A trained controller's choices start at a temperature under which its usual lead is this.
_LEAD = 2.5
# A choice whose score is under this is closed, as by a mask.
_CLOSED = -1e6
# The entropy of its choices is worth this much at first, in spreads of the advantages: if it is
# untrained, and if it is not.
_ENTROPY, _GENTLE_ENTROPY = 0.05, 0.01
# A step's chance counts only until it has changed by this share.
_CLIP = 0.2
# The first rate, if it is untrained and if it is not. It stays under the third.
_FIRST_RATE, _GENTLE_RATE, _MOST_RATE = 2e-3, 3e-4, 1e-2
# It changes by this factor when an update changes the policy by less or more than these bounds, as
# a Kullback-Leibler divergence. Between them, clipping makes the change say little of the rate.
_ADAPTED, _LEAST_CHANGE, _MOST_CHANGE = 1.5, 0.005, 0.04
# An update ends at the first of these changes, and at the second its last step is taken back.
_ENOUGH, _TOO_MUCH = 0.15, 0.5
# A controller of so few variables is tried on this many episodes, to see if it is trained.
_FEW_VARIABLES = 48
_TRIED = 8
# Inputs that vary by more than this need scaling.
_UNSCALED = 20


class Actor(Storable):
    """A policy that explores around the controller's outputs.

    Attributes:
        z: The scaled parameters `(d,)`, followed by the logarithm of each output's noise `(m,)`.
        trained: Whether the controller came trained, so that new scales must not change it.
        rate: The length that its steps would have at the start of the run.
    """

    _context: Task
    z: Tensor
    coordinates: Coordinates
    adam: Adam
    trained: bool
    rate: float

    def __init__(self, task: Task, x: Tensor) -> None:
        self._context, problem = task, task.problem
        actions, parts = self._policy.actions, problem.variables.split(x)
        layers = self._policy.layers(parts, *self._policy.example)
        self.trained = _is_trained(task, x, problem.variables.join(calmed(parts, layers)))
        middle, half = (like(each, x) for each in actions.ranges)
        calm = Coordinates(self._policy.last, middle, 0 * half).own(calmed(parts, layers))
        tried = x if self.trained else task.box.project(problem.variables.join(calm))
        half = like(useful_ranges(task, tried, _NOISE), x)
        self.coordinates = Coordinates(self._policy.last, middle, half)
        self.rate = _GENTLE_RATE if self.trained else _FIRST_RATE
        parts = self.coordinates.scaled(parts) if self.trained else calmed(parts, layers)
        noise = np.where(actions.continuous, _GENTLE_NOISE if self.trained else _NOISE, 1)
        self.z = self._variables.join([*parts, (like(noise, x) * half).log()])
        self.adam = Adam(self.z)
        self._confine()

    @property
    def x(self) -> Tensor:
        """The controller's parameters `(d,)`."""
        problem = self._context.problem
        return self._context.box.project(problem.variables.join(self._parts(self.z)))

    @property
    def scales(self) -> Array:
        """Those `(m,)` of its noise."""
        return host(self._log_scales(self.z).exp())

    def rescale(self, steps: Steps, *, first: bool) -> None:
        """Take those observations into the scaling."""
        x, rows = self.x, measured(len(steps.time))
        given = self._parts(self.z), steps.observations[rows], take(steps.memory, 0 * rows)
        self.coordinates.measure(self._policy.layers(*given))
        if first and (spread := self._policy.unscaled(*given)) > _UNSCALED:
            warn(
                f"controller takes observations that vary by {spread:.3g}, in a layer that no "
                "scaling can be folded into, as it can into a Linear. Divide them by their usual "
                "size at the start of its forward, or it may learn slowly."
            )
        if self.trained:
            self._move_to(x)
        self._confine()

    def set_temperatures(self, outputs: Tensor) -> None:
        """So that a trained controller, with outputs `(S, m)`, makes other choices now and then."""
        *parts, logs = (part.clone() for part in self._variables.split(self.z))
        for choice in self._policy.actions.choices:
            if choice.stop - choice.start > 1:
                first, second = host(outputs[:, choice].topk(2).values).T
                leads = (first - second)[second > _CLOSED]
                logs[choice] = math.log((len(leads) and float(np.median(leads)) / _LEAD) or 1)
        self.z = self._variables.join([*parts, logs])

    def scale_noise(self, factor: float) -> None:
        """Multiply its noise by that."""
        *parts, logs = self._variables.split(self.z)
        self.z = self._variables.join([*parts, logs + math.log(factor)])

    def keep_noise(self, share: float) -> None:
        """Raise the noise on each continuous action to that share of an untrained one's first."""
        *parts, logs = self._variables.split(self.z)
        least = like(share * _NOISE * self._policy.actions.continuous, logs) * self.coordinates.half
        self.z = self._variables.join([*parts, logs.maximum(least.log())])

    def update(
        self, batch: Batch, pieces: Pieces, losses: Array, left: float, hold_noise: bool
    ) -> float:
        """Make the steps with high losses `(S,)` less likely, and give how much that changed it.

        Args:
            left: The share of the run that is, in proportion to which its steps shrink.
            hold_noise: Whether the noise is to stay as it is.
        """
        task, advantages, change = self._context, like(losses, self.z), 0.0
        seen, taken, n = batch.steps.observations, batch.steps.taken, pieces.steps.shape[1]
        before = self._log_chances(batch.steps.means, taken, self._log_scales(self.z))[0]
        count, bonus = (
            min(batch.minibatches, n),
            left**2 * (_ENTROPY, _GENTLE_ENTROPY)[self.trained],
        )
        orders = (task.random.order(n) for _ in range(batch.passes))
        last, changes = self.z, list[float]()
        for part in [part for order in orders for part in order.tensor_split(count)]:
            steps = pieces.steps[:, part]
            real: Any = 0 if len(steps) == 1 else pieces.real[:, part]
            with torch.enable_grad():
                z, given = self.z.detach().requires_grad_(), taken[steps]
                outputs = self._policy(
                    self._parts(z), seen[steps], take(pieces.memory, part), given
                )
                scales = self._log_scales(self.z if hold_noise else z)
                found, entropy = self._log_chances(outputs, given, scales)
                logs, own = (found - before[steps])[real], advantages[steps][real]
                ratios = logs.exp()
                loss = torch.maximum(ratios * own, ratios.clamp(1 - _CLIP, 1 + _CLIP) * own).sum()
                loss = loss if entropy is None else loss - bonus * entropy[real].sum()
            changes.append(float((ratios.detach() - 1 - logs.detach()).mean().nan_to_num(math.inf)))
            if changes[-1] > _ENOUGH:
                self.z, change = last if changes[-1] > _TOO_MUCH else self.z, changes[-1]
                break
            step = self.adam.direction(torch.autograd.grad(loss, z)[0])
            last, self.z = self.z, self.z.sub(step, alpha=self.rate * left)
            change = float(np.mean(changes[-count:]))
        if change > _MOST_CHANGE:
            self.rate /= _ADAPTED if len(changes) > count else _ADAPTED**4
        elif change < _LEAST_CHANGE * left:
            self.rate = min(self.rate * _ADAPTED, _MOST_RATE)
        self._confine()
        return change

    @property
    def _policy(self) -> Policy:
        return self._context.policy

    @cached_property
    def _variables(self) -> FlatParameters:
        own = self._context.problem.variables
        noise = own.parameters[0].new_empty(self._policy.actions.width)
        return FlatParameters("the policy", [*own.parameters, noise])

    def _parts(self, z: Tensor) -> list[Tensor]:
        return self.coordinates.own(self._variables.split(z)[:-1])

    @cached_property
    def _noise_places(self) -> Tensor:
        """Those `(m,)` in `z`. The outputs of a choice share one temperature."""
        actions = self._policy.actions
        places = torch.arange(len(self.z) - actions.width, len(self.z), device="cpu")
        for choice in actions.choices:
            places[choice] = int(places[choice.start])
        return places.to(self.z.device)

    def _log_scales(self, z: Tensor) -> Tensor:
        return z[self._noise_places]

    def _log_chances(
        self, outputs: Tensor, taken: Tensor, log_scales: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Those `(...)` of the noisy outputs that were `taken` `(..., m)`, but for a constant.

        It also gives the entropy `(...)` of any choices.
        """
        actions, inverse, totals, entropies = self._policy.actions, (-log_scales).exp(), [], []
        if (amounts := actions.continuous).any():
            own: Any = np.flatnonzero(amounts) if actions.choices else slice(None)
            misses = (taken[..., own] - outputs[..., own]) * inverse[own]
            totals.append((-0.5 * misses.square() - log_scales[own]).sum(-1))
        for choice in actions.choices:
            # With the choices first, since reductions over a short last dimension are slow.
            scores = outputs[..., choice].movedim(-1, 0).clamp(min=_CLOSED).contiguous()
            chances = (scores * inverse[choice.start]).log_softmax(0)
            totals.append(chances.gather(0, taken[..., choice].argmax(-1)[None])[0])
            entropies.append(-(chances.exp() * chances).sum(0))
        return sum(totals[1:], totals[0]), sum(entropies[1:], entropies[0]) if entropies else None

    def _move_to(self, x: Tensor) -> None:
        parts = self.coordinates.scaled(self._context.problem.variables.split(x))
        self.z = self._variables.join([*parts, self._variables.split(self.z)[-1]])

    def _confine(self) -> None:
        """To the bounds and any linear limits."""
        problem = self._context.problem
        if problem.box.bounded or (problem.limits and len(problem.limits.linear)):
            self._move_to(self._context.confined(self.x))


def _is_trained(task: Task, x: Tensor, calm: Tensor) -> bool:
    """A few good gains `(d,)` look like random ones, but beat `calm` ones in every episode."""
    problem = task.problem
    if not (torch.equal(x.cpu(), problem.start) and looks_new(problem.variables, x)):
        return True
    if len(x) > _FEW_VARIABLES:
        return False
    points = torch.stack([x, task.box.project(calm)])
    own, other = plain_costs(task, points, _TRIED)
    return bool((own < other).all())
