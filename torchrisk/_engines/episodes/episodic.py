"""A cost that shows its episodes, so that a search can keep them running and learn from steps."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._errors import InputError
from ..._problem.outputs import COST
from ..._problem.scenarios import Tree
from ..._tensors import Array, like
from ..stepped import runs_only
from .agent import Agent, checked
from .gym import Gym
from .lockstep import Act, Lockstep
from .outputs import Outputs


class Learnt(NamedTuple):
    """What the last call of a cost has shown.

    Attributes:
        events: The outputs that were all true or false, though they are returned as numbers.
        step_costs: The highest value of each that counts by that, but looks like a step's cost.
        longest: The most steps in an episode.
        together: The rows of a batched environment, or else 0.
        shares: Whether an episode depends on all the seeds of its batch.
    """

    events: frozenset[str] = frozenset()
    step_costs: dict[str, float] = {}  # noqa: RUF012
    longest: int = 0
    together: int = 0
    shares: bool = False


class Fitted(nn.Module):
    """A controller of ours that has to be told how its flat observations are laid out."""

    def fit(self, space: Any) -> None:
        """They are from that Gymnasium space."""
        raise NotImplementedError


class Episodic(nn.Module):
    """Minus the return of a controller's episodes.

    Attributes:
        steps: Those that its environments have taken so far.
    """

    controller: Any
    steps: int
    # The user's other functions, out of sight in case they are modules.
    _task: SimpleNamespace
    _learnt = Learnt()

    def forward(self, p: Tree) -> Any:
        """The costs `(N,)` of N scenarios, or a dict that has the outputs too."""
        with self._own_environments() as environments:
            agent = self._agent()
            with self._lockstep(environments, agent, p, thorough=True) as run:
                act = checked(agent.wary(), environments.actions)
                totals = run.totals(act, p, agent.first_memory(p), 1, lambda: None)
            events = frozenset(self._task.outputs.keys() - run.outputs.numeric)
            batch = environments.together, environments.shares_a_generator
            self._learnt = Learnt(events, run.outputs.step_costs, run.longest, *batch)
        return self._returned(totals)

    def _agent(self) -> Agent:
        held = [*self.parameters(), *self.buffers()]
        model = next((part for part in held if part.is_floating_point()), torch.empty(0))
        return Agent(self.controller, self._task.initial_memory, model)

    def _environments(self) -> Gym:
        task = self._task
        return Gym(task.make, task.vary, task.observe)

    @contextmanager
    def _own_environments(self) -> Iterator[Gym]:
        """A new one for each episode, so that none can depend on an earlier one."""
        with closing(self._environments()) as environments, torch.no_grad():
            try:
                yield environments
            finally:
                self._count(environments.steps)

    def _count(self, steps: int) -> None:
        self.steps += steps

    @contextmanager
    def _lockstep(
        self, environments: Gym, agent: Agent, p: Tree, *, thorough: bool = False
    ) -> Iterator[Lockstep]:
        """A run for those scenarios. If `thorough`, it audits outputs and keeps the last states."""
        check_scenarios(p)
        if isinstance(self.controller, Fitted) and self._task.observe is None:
            self.controller.fit(environments.observation_space)
        outputs = Outputs(self._task.outputs, thorough)
        with closing(environments.rows(outputs, agent.model)) as rows, agent.running():
            yield Lockstep(rows, outputs, agent.model, thorough)

    def _totals(
        self, environments: Gym, p: Tree, act: Act, times: int, check: Callable[[], None]
    ) -> Array:
        agent = self._agent()
        with self._lockstep(environments, agent, p) as run:
            act = checked(act, environments.actions)
            return run.totals(act, p, agent.first_memory(p), times, check)

    def _returned(self, totals: Array) -> Any:
        """What `forward` gives for episodes with those totals `(E, 1 + k)`."""
        model = self._agent().model
        columns = like(totals.T.copy(), model if model.element_size() >= 4 else model.float())
        names = COST, *self._task.outputs
        return dict(zip(names, columns, strict=True)) if self._task.outputs else columns[0]


def plain_episodes(cost: nn.Module) -> Episodic | None:
    """The cost, if its episodes are all that it does. A subclass or a hook may add to them."""
    return cost if isinstance(cost, Episodic) and runs_only(cost, Episodic.forward) else None


def check_scenarios(p: Tree) -> None:
    """They must have a seed each."""
    seeds: Any = p.get("seed") if isinstance(p, dict) else p
    whole = isinstance(seeds, Tensor) and not seeds.is_floating_point()
    if not (
        whole and seeds.shape[1:] in ((), (1,)) and seeds.ndim and len(seeds) and seeds.ge(0).all()
    ):
        raise InputError(
            "The scenarios of Episodes must be one or more integer seeds (N,), none negative, or a "
            'dict with those as its "seed". Draw them with torch.randint(2**31, (n,)).'
        )
