"""A cost that shows its time steps, so that one step can be compiled in place of them all."""

from typing import Any

from torch import Tensor, nn

from .._problem.scenarios import Tree

# A cost of over `LONG` steps is surveyed on this many, and differentiated so many at a time.
SEGMENT = 256
LONG = 4 * SEGMENT


class Reused(nn.Module):
    """A cost of ours that is solved again and again, with other numbers in the same tensors."""

    def written_in_place(self) -> list[Tensor]:
        """Those that compiled code is to read where they lie."""
        raise NotImplementedError


class Stepped(nn.Module):
    """`forward` as `begin`, then `advance` for each step, then `end`.

    Attributes:
        horizon: The number of steps.
        open_loop: Whether the steps are so cheap that several should be compiled together.
        has_rows: Whether `begin` may give rows.
    """

    horizon: int
    open_loop = False
    has_rows = True

    def untrained(self) -> list[nn.Module]:
        """Modules that it runs but keeps out of `parameters()`."""
        return []

    def as_episodes(self) -> Any:
        """If it runs a controller: its model, that controller and its outputs, for a `Player`."""
        return None

    def begin(self, p: Tree) -> tuple[Tree, Tensor | None]:
        """The first carry, and any `(horizon, ...)` tensor whose rows go to the steps."""
        raise NotImplementedError

    def begin_regular(self, p: Tree) -> tuple[Tree, Tensor | None]:
        """The same with the shapes of the later carries, which a compiled step needs."""
        return self.begin(p)

    def inputs(self, p: Tree, t: int) -> Any:
        """What step `t` needs that does not depend on the parameters."""
        raise NotImplementedError

    def advance(self, carry: Tree, row: Tensor | None, inputs: Any) -> Tree:
        """The next carry, with the same structure and shapes."""
        raise NotImplementedError

    def marked(self, carry: Tree) -> Tree:
        """The same values, with `carry` on the parts through which a gradient may be faded."""
        return carry

    def end(self, carry: Tree, p: Tree) -> Tree:
        """The costs `(N,)`, or a dict of outputs."""
        raise NotImplementedError

    def forward(self, p: Tree) -> Tree:
        """The costs `(N,)` of N scenarios, or a dict of outputs if it has several."""
        return self.uncompiled(p)

    def uncompiled(self, p: Tree) -> Tree:
        """The same costs as the steps give, by any faster route that a subclass knows."""
        return self.stepwise(p)

    def stepwise(self, p: Tree) -> Tree:
        """The costs `(N,)`, one step after another."""
        carry, rows = self.begin(p)
        for t, row in enumerate([None] * self.horizon if rows is None else rows.unbind()):
            carry = self.marked(self.advance(carry, row, self.inputs(p, t)))
        return self.end(carry, p)


def plain_steps(cost: nn.Module) -> Stepped | None:
    """The cost, if its steps are all that it does. A subclass or a hook may add to them."""
    return cost if isinstance(cost, Stepped) and runs_only(cost, Stepped.forward) else None


def runs_only(cost: nn.Module, forward: Any) -> bool:
    """Whether calling the cost runs that function, and no override or hook."""
    hooked = cost._forward_hooks or cost._forward_pre_hooks
    return type(cost).forward is forward and "forward" not in vars(cost) and not hooked


def written_in_place(cost: nn.Module) -> list[Tensor]:
    """The tensors of a cost whose changes need no new recording."""
    return cost.written_in_place() if isinstance(cost, Reused) else []


def all_modules(cost: nn.Module) -> list[nn.Module]:
    """Every module that a cost is known to run, once each."""
    hidden = [m for part in cost.modules() if isinstance(part, Stepped) for m in part.untrained()]
    return list(dict.fromkeys(part for root in (cost, *hidden) for part in root.modules()))
