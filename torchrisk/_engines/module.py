"""A user's cost module as a function of a flat vector. Every engine calls the module through it."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, warn
from .._problem.outputs import COST, Name, holds_for, members, selected
from .._problem.scenarios import Tree, count, leaves, take, tree_map
from .._problem.variables import FlatParameters
from .._random import SEEDING
from .contract import NUMERICAL, Breach, breach, cure_for_mixing
from .episodes.episodic import plain_episodes
from .episodes.lockstep import PATIENCE
from .fading import Fading
from .guards import Guards
from .isolation import Isolation, swapped
from .margins import Margins, straight_through, unit_of
from .normalization import Normalization, Treatment
from .steering.calls import WithNoise
from .stepped import LONG, SEGMENT, Stepped, all_modules, plain_steps
from .survey import Survey

# Under a time limit, the survey starts on few scenarios, in case each takes long.
_SMALL_SURVEYS = (2, 7)
# It is repeated on more if that would at worst take this share of the limit, or so many seconds.
_SURVEY_SHARE, _SURVEY_SECONDS = 0.02, 0.1
# The check of the contract may take this share of it.
_CHECK_SHARE = 0.05
# With this many operations, the time was most likely their fixed price, and more is risked.
_MANY_OPERATIONS, _VECTORISED_SHARE = 200, 0.3
# The later steps of a long episode show nothing new, and watching them is slow.
_WATCHED = 20_000
_RUNNING = "Have its BatchNorm track running statistics, and call eval()."


class CostModule:
    """Finds out what a cost does, by a pass at `x`, and keeps its side effects in.

    Args:
        seconds: The time limit of the call.
        vouch: If workers will run it, has one of them make a pass `(x, scenarios)` before it is
            made here. A simulator that crashes or hangs then does so there.
        outputs: The names of those to take from what it returns.
        treatment: Of its spectral and batch normalisation.

    Attributes:
        episodic: The cost, if it is nothing but episodes.
        survey: What that pass showed of its size.
        fading: Of its gradient through time.
        marked: The steps of a pass whose state is marked by `carry`.
        timings: The scenarios and the seconds of that pass, and of any smaller one before it.
        has_gradient, has_any_gradient: Whether autograd led from each output to anything, and
            whether it did from any.
        dtype, shape: Those of one scenario's costs.
        device: That of the scenarios and the parameters.
        logical: Which outputs are true or false.
        margins: For a network, the units of the margins that stand in for the gradients of limited
            outputs that are true or false. It is empty unless all of those have one.
        separable: Whether a scenario costs the same in any batch. Noise and BatchNorm end that.
        breach: What `check` found wrong with it, if anything.
        writes_scenarios: Whether it changes its input, and so has to be given a copy.
        was_lent: Whether a callback has had it since its costs were last confirmed.
    """

    def __init__(
        self,
        cost: nn.Module,
        variables: FlatParameters,
        x: Tensor,
        scenarios: Tree,
        seed: int,
        seconds: float = math.inf,
        vouch: Callable[[Tensor, Tree], object] | None = None,
        outputs: tuple[Name, ...] = (COST,),
        treatment: Treatment | None = None,
    ) -> None:
        self.cost, self.variables, self.seed, self.outputs = cost, variables, seed, outputs
        self._modules, self._vouch, shared = all_modules(cost), vouch, vouch is not None
        self.device = leaves(scenarios)[0].device
        self.normalization = Normalization(cost, variables.parameters, treatment or Treatment())
        self._isolation = Isolation(
            self._modules, variables.parameters, self.normalization, self.device
        )
        position = {id(p): i for i, p in enumerate(variables.parameters)}
        # Tied weights have several slots. A module registered twice has its slots once.
        self._slots = [
            (part._parameters, name, position[id(p)])
            for part in cost.modules()
            for name, p in part._parameters.items()
            if id(p) in position
        ]
        self.timings: list[tuple[int, float]] = []
        self.margins: dict[str, float] = {}
        self.episodic, self.fading, self.marked = plain_episodes(cost), Fading(), 0
        # A few episodes show all that many would.
        most = min(count(scenarios), _SMALL_SURVEYS[0]) if self.episodic else count(scenarios)
        n = most if seconds == math.inf and not shared else min(_SMALL_SURVEYS[0], most)
        while n:
            few = take(scenarios, slice(n))
            if vouch:
                vouch(x.to(self.device), few)
            given, before = tree_map(torch.clone, few), time.perf_counter()
            with self.shortened() as times:
                returned, self.survey = self._surveyed(x, given)
            self.marked = round(times * self.marked)
            self.timings.append((n, times * (time.perf_counter() - before)))
            costs = self.checked(returned, few)
            self.dtype, self.shape = costs.dtype, costs.shape[1:]
            self.logical = holds_for(returned, outputs, self.survey.is_event)
            if self.episodic:
                events = self.episodic._learnt.events
                self.logical = [events.issuperset(members(name)) for name in outputs]
            tracked = holds_for(returned, outputs, lambda part: part.requires_grad)
            self.has_gradient, self.has_any_gradient = all(tracked), any(tracked)
            n = self._next_survey(
                min(most, _SMALL_SURVEYS[-1]) if shared and self.opaque else most, seconds
            )
        pairs = zip(leaves(given), leaves(few), strict=True)
        self.writes_scenarios = not all(torch.equal(a, b) and not a.requires_grad for a, b in pairs)
        if isinstance(returned, Mapping):
            self._check_shapes(x, few, returned)
            network = sum(p.ndim > 1 for p in variables.parameters) > 1
            if network and tracked[0] and not all(tracked):
                self._find_margins(x, few)
        if times > 1 and self.survey.inputs.drifting:
            self._survey_the_pace(x, take(scenarios, slice(_SMALL_SURVEYS[-1])))
        self.survey.repeat(times, in_memory=not self.in_segments(few))
        self.breach: Breach | None = None
        self.treat(self.normalization.treatment)
        self._guards: Guards | None = None
        self._handed = x, x
        self._edited = self.was_lent = False

    def treat(self, treatment: Treatment) -> None:
        """Treat its spectral and batch normalisation so from now on."""
        self.normalization.adopt(treatment)
        others = set(self._modules) - set(self.normalization.fixed)
        self._by_batch = any(map(_uses_batch_statistics, others))
        self.separable = self.independent and not (self.noisy or self.seeded_together)

    def check(self, x: Tensor, scenarios: Tree, limit: float) -> None:
        """Warn if, at `(d,)`, a pass does not repeat or its rows are not independent.

        A cost that is too slow for that to fit in the time `limit` is not checked.
        """

        def costs(rows: Tree) -> Tensor:
            if self._vouch:
                self._vouch(x.to(self.device), rows)
            with torch.set_grad_enabled(self.survey.differentiates):
                return self.isolated(0, self.forward, rows).detach().clone()

        # A batch of episodes takes as long for a few as for all, and long ones take minutes. Their
        # engine has a check.
        long = self.episodic is not None and self.episodic._learnt.longest > PATIENCE
        if self.seeded_together or long or not (n := self.rows_to_try(count(scenarios), 2, limit)):
            return
        # The cost may refuse a point that the search would never have tried.
        with self.borrowed(), suppress(*NUMERICAL):
            self.variables.write(x)
            self.take_breach(breach(costs, take(scenarios, slice(n)), rows=self.separable))
        # Of episodes that do not repeat, their engine has more to say.
        if self.breach is Breach.UNREPEATABLE and not self.episodic:
            warn(f"{type(self.cost).__name__} {self.breach.value}")
        if self.breach is Breach.MIXES_ROWS:
            cure = cure_for_mixing(self.survey.reads_values)
            warn(f"{type(self.cost).__name__} {self.breach.value} {cure}")

    def take_breach(self, found: Breach | None) -> None:
        """Take what a check has found wrong with it, if anything."""
        self.breach, self.separable = found, self.separable and found is None

    def rows_to_try(self, most: int, passes: int, limit: float) -> int:
        """How many scenarios a check of so many passes may take under that time limit, or 0."""
        # A simulator's scenarios are dear, and the survey has shown how many there is time for.
        surveyed, seconds = self.timings[-1]
        n = min(most, _SMALL_SURVEYS[0] if self.opaque else most if limit == math.inf else surveyed)
        return n * (passes * seconds * n / surveyed <= max(_CHECK_SHARE * limit, _SURVEY_SECONDS))

    @property
    def independent(self) -> bool:
        """Whether a scenario's cost depends on no other's, but for which noise it gets."""
        return not (self._by_batch or self.breach)

    @property
    def seeded_together(self) -> bool:
        """Whether it is episodes that draw from one generator, which all their seeds set."""
        return self.episodic is not None and self.episodic._learnt.shares

    @property
    def eps(self) -> float:
        """The precision of its costs, which is that of the coarsest floats on the way to them."""
        dtypes = [self.dtype, *(p.dtype for p in self.variables.parameters)]
        return max(torch.finfo(t).eps for t in [*dtypes, *[torch.float32] * self.survey.singles])

    @property
    def keeps_state(self) -> bool:
        """Whether a pass has been seen to leave anything behind for the next."""
        return self._isolation.state.written

    @property
    def opaque(self) -> bool:
        """Whether its work is done outside PyTorch, as by a simulator in NumPy."""
        return self.survey.reads_values and not self.has_gradient

    @property
    def noisy(self) -> bool:
        """Whether it draws random numbers."""
        return self._isolation.noisy

    @property
    def noisy_elsewhere(self) -> bool:
        """Whether any of those are NumPy's or Python's."""
        return self._isolation.noisy_elsewhere

    @property
    def dependence(self) -> str:
        """Why the costs of independent scenarios are not independent, or nothing."""
        name = type(self.cost).__name__
        if self.noisy and self.survey.shares_draws and not self.seeded_together:
            return (
                f"{name} draws noise that all the scenarios of a batch share, so they are not "
                "independent. Draw it once for each scenario, as with torch.randn(len(p))."
            )
        if self.breach is Breach.MIXES_ROWS or self._by_batch:
            cure = _RUNNING if self._by_batch else cure_for_mixing(self.survey.reads_values)
            return f"{name} mixes rows, so the scenarios' costs are not independent. {cure}"
        return f"{name} {self.breach.value}" if self.breach is Breach.OWN_SEED else ""

    def forward(self, scenarios: Tree) -> Tensor:
        """The checked costs `(n,)`, with whatever parameters the module holds."""
        if isinstance(scenarios, WithNoise):
            with scenarios.answering():
                return self.forward(scenarios.scenarios)
        if self.writes_scenarios:
            scenarios = tree_map(torch.clone, scenarios)
        if not self.margins:
            return self.checked(self.cost(scenarios), scenarios)
        with Margins():
            returned = dict(self.cost(scenarios))
        soft = {k: straight_through(returned[k], unit) for k, unit in self.margins.items()}
        return self.checked(returned | soft, scenarios)

    @property
    def events(self) -> list[bool]:
        """Which outputs are true or false, or are made from comparisons alone."""
        pairs = zip(self.outputs, self.logical, strict=True)
        return [known or self.margins.keys() >= set(members(name)) for name, known in pairs]

    @property
    def stepped(self) -> Stepped | None:
        """The cost, if its steps may be run one by one in place of `forward`."""
        return None if self.margins else plain_steps(self.cost)

    def in_segments(self, scenarios: Tree) -> bool:
        """Whether a gradient on those is to be taken a segment of its steps at a time."""
        plain = not (self.margins or self.keeps_state or self.writes_scenarios)
        alone = not (self.survey.differentiates or isinstance(scenarios, WithNoise))
        return self._long is not None and plain and alone

    @contextmanager
    def shortened(self, steps: int = SEGMENT) -> Iterator[float]:
        """In the block a long cost has so many steps. Gives how many times as long it really is."""
        cost = self._long
        times = cost.horizon / steps if cost else 1
        with swapped([(vars(cost), "horizon", steps)] if cost else []):
            yield times

    def noise_so_far(self) -> Any:
        """Within a pass, what `rewind_noise` needs to have the same drawn again from here."""
        return self._isolation.noise_so_far()

    def rewind_noise(self, states: Any) -> None:
        """Within a pass, go back to that."""
        for stream, state in states:
            stream.restore(state)

    def checked(self, returned: Any, scenarios: Tree) -> Tensor:
        """The costs `(n,)` in what the module returned for those scenarios."""
        return selected(returned, self.outputs, count(scenarios))

    def isolated(self, noise: int, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)` as one pass: with seeded noise, and the state left as found."""
        with self.fading.running():
            return self._isolation.run(self.seed + noise, function, *args)

    def holding(self, parts: list[Tensor], function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)` with tensors in place of the parameters.

        Unlike a copy into them, that works inside `vmap`. `torch.func.functional_call` does the
        same, but in PyTorch 2.13 it corrupts a module that is registered twice.
        """
        try:
            self._hold(parts)
            return function(*args)
        finally:
            self._hold(self.variables.parameters)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Give the parameters their values back after the block, and if it fails, all else too."""
        original = [p.detach().clone() for p in self.variables.parameters]
        try:
            yield
        except BaseException:
            self.restore()
            raise
        finally:
            for p, values in zip(self.variables.parameters, original, strict=True):
                p.detach().copy_(values)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Note whether the block may have assigned to anything that the cost can reach."""
        if self._guards is None or self._guards.changed():
            self._guards = Guards(self.cost, self.variables.parameters)
        yield
        self.was_lent = True
        # A simulator always holds what cannot be seen into, and is too slow to score on suspicion.
        self._edited |= (self._guards.opaque and not self.opaque) or self._guards.changed()

    def was_edited(self) -> bool:
        """Whether a `watched` block has, since this was last asked."""
        edited, self._edited = self._edited, False
        return edited

    def refresh(self) -> None:
        """Take the state as it is now for the one to keep."""
        self._isolation.state.refresh()

    def forget_loan(self) -> None:
        """Its costs are being confirmed."""
        self.was_lent = False

    def left_alone(self) -> AbstractContextManager[None]:
        """In the block, passes keep their state. After it, that is put back."""
        return self._isolation.suspended()

    def hand_over(self, x: Tensor) -> None:
        """Give it the parameters `(d,)`, and the estimates that go with them."""
        # A callback gets the same point after many steps, and it need cross to a device only once.
        if self._handed[0] is not x:
            self._handed = x, x.to(self.device)
        self.variables.write(self._handed[1])
        if self.normalization.write():
            self.refresh()

    def restore(self) -> None:
        """Leave the module as it was found, but for the values of its parameters."""
        self._hold(self.variables.parameters)
        self._isolation.state.restore()

    def _hold(self, parts: list[Any]) -> None:
        for table, name, i in self._slots:
            table[name] = parts[i]

    @property
    def _long(self) -> Stepped | None:
        cost = plain_steps(self.cost)
        return cost if cost and cost.horizon > LONG and not cost.has_rows else None

    @property
    def _members(self) -> list[str]:
        return [member for name in self.outputs for member in members(name)]

    def _returned(self, x: Tensor, scenarios: Tree) -> Any:
        with self.borrowed():
            self.variables.write(x)
            return self.isolated(0, self.cost, tree_map(torch.clone, scenarios))

    def _check_shapes(self, x: Tensor, few: Tree, returned: Mapping[str, Tensor]) -> None:
        """An output `(N, N)` has N values for each scenario only if that is so for another N."""
        n = count(few)
        if n > 1 and (square := [k for k in self._members if returned[k].shape == (n, n)]):
            again = self._returned(x, take(few, torch.arange(n + 1, device="cpu") % n))
            for name in (name for name in square if again[name].shape[1] != n):
                raise InputError(
                    f"cost's output {name!r} has shape (N, N): an (N, 1) tensor was probably "
                    "broadcast against an (N,) one. Return a row for each scenario."
                )

    def _find_margins(self, x: Tensor, few: Tree) -> None:
        with torch.enable_grad(), Margins():
            returned = self._returned(x, few)
        units = {k: unit_of(returned[k]) for k in self._members if not returned[k].requires_grad}
        if all(units.values()):
            self.margins = {name: unit for name, unit in units.items() if unit}

    def _next_survey(self, most: int, limit: float) -> int:
        """The most scenarios that there is time to survey, or 0 if that is no more than before."""
        n, seconds = self.timings[-1]
        vectorised = self.survey.operations >= _MANY_OPERATIONS and not self.survey.reads_values
        allowed = max(limit * (_VECTORISED_SHARE if vectorised else _SURVEY_SHARE), _SURVEY_SECONDS)
        sizes = (m for m in (*_SMALL_SURVEYS, most) if n < m <= most and m / n * seconds <= allowed)
        return max(sizes, default=0)

    def _survey_the_pace(self, x: Tensor, scenarios: Tree) -> None:
        """A plant with a fine time step shows its time scale only over several segments."""
        marked = self.marked
        with self.shortened(LONG):
            self.survey.inputs.take_pace(
                self._surveyed(x, tree_map(torch.clone, scenarios))[1].inputs
            )
        self.marked = marked

    def _surveyed(self, x: Tensor, scenarios: Tree) -> tuple[Any, Survey]:
        def again() -> Tensor:
            return self.checked(self.cost(tree_map(torch.clone, given)), given).detach().clone()

        given = tree_map(torch.clone, scenarios)
        survey = Survey(count(scenarios), _WATCHED if self.episodic else math.inf)
        # A search in another thread would put the generators back, and so hide this one's draws.
        with SEEDING, self.borrowed(), torch.enable_grad():
            self.variables.write(x)
            with self._isolation.watching(survey, again), self.fading.running(), survey:
                try:
                    returned, self.marked = self.cost(scenarios), self.fading.marks
                except (TypeError, LookupError, RuntimeError) as error:
                    error.add_note(_first_call(self.cost, count(scenarios)))
                    raise
            return returned, survey


def _first_call(cost: nn.Module, n: int) -> str:
    """A note for an error that is most likely a mistake about what the cost is given."""
    usual = (
        "A cost maps N scenarios to N costs. If this is only the controller, put it in a "
        "torchrisk.control.Rollout or Episodes."
    )
    usage = getattr(type(cost), "_torchrisk_usage", usual)
    return f"torchrisk was trying out {type(cost).__name__} on N = {n} scenarios. {usage}"


def _uses_batch_statistics(part: nn.Module) -> bool:
    return isinstance(part, nn.modules.batchnorm._BatchNorm) and (
        part.training or not part.track_running_stats
    )
