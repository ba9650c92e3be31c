"""A control task, written once for both PyTorch and JAX."""

import torch
from torch import nn

from examples.cart import policy
from torchrisk.control import Rollout


class Plant:
    """Its functions take `xp`, which is `torch` or `jax.numpy`, and tuples of `(N,)` arrays.

    `draw(n)` gives constants `(n, m)`, or those and inputs `(n, horizon, k)`. A step's `p` is the
    constants followed by that step's inputs.
    """

    horizon: int
    observed: int
    actions = 1
    # Each step is cut into so many, which costs no more in all.
    fine = 1
    # `(xp, state, p)` to a cost of the last state.
    last = None

    def controller(self):
        return policy(self.observed, self.actions)

    def observe(self, xp, state, p):
        return state

    def rollout(self):
        def columns(p):
            return (*p[0].unbind(1), *p[1].unbind(1)) if isinstance(p, tuple) else p.unbind(1)

        def constants(p):
            return p[0] if isinstance(p, tuple) else p

        def on_columns(function):
            return lambda x, u, p: function(torch, x.unbind(1), u.unbind(1), columns(p))

        controller, move = self.controller(), on_columns(self.move)
        recurrent = isinstance(controller, Recurrent)
        return Rollout(
            controller,
            lambda x, u, p: torch.stack(move(x, u, p), 1),
            on_columns(self.cost if self.fine == 1 else lambda *a: self.cost(*a) / self.fine),
            horizon=self.fine * self.horizon,
            terminal_cost=self.last and (lambda x, p: self.last(torch, x.unbind(1), columns(p))),
            initial_state=lambda p: torch.stack(self.start(torch, constants(p).unbind(1)), 1),
            observe=lambda x, p: torch.stack(self.observe(torch, x.unbind(1), columns(p)), 1),
            at_step=lambda p, t: (p[0], p[1][:, t]) if isinstance(p, tuple) else p,
            initial_memory=(lambda p: controller.blank(constants(p))) if recurrent else None,
        )


class Recurrent(nn.Module):
    """A GRU cell and a tanh layer."""

    def __init__(self, inputs, outputs, width=12):
        super().__init__()
        self.cell, self.out = nn.GRUCell(inputs, width), nn.Linear(width, outputs)

    def blank(self, rows):
        return rows.new_zeros(len(rows), self.cell.hidden_size)

    def forward(self, seen, memory):
        memory = self.cell(seen, memory)
        return self.out(memory).tanh(), memory


def relu(xp, x):
    return torch.relu(x) if xp is torch else xp.where(x > 0, x, 0)


def uniform(n, m):
    """`(m, n)` draws from -1 to 1."""
    return 2 * torch.rand(m, n) - 1
