"""Stand-ins for PyTorch's layers that are faster inside `vmap`, which loops over the cells."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


def _affine(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A linear map with scenarios innermost in memory: much faster if it is narrow."""
    if input.ndim != 2 or bias is None:
        return nn.functional.linear(input, weight, bias)
    return torch.mm(weight, input.t()).t().add_(bias)


def _linear(layer: nn.Linear, input: Tensor) -> Tensor:
    return _affine(input, layer.weight, layer.bias)


def _blank(cell: Any, input: Tensor) -> Tensor:
    return input.new_zeros((*input.shape[:-1], cell.hidden_size))


def _gru_cell(cell: nn.GRUCell, input: Tensor, hx: Tensor | None = None) -> Tensor:
    hx = _blank(cell, input) if hx is None else hx
    given = _affine(input, cell.weight_ih, cell.bias_ih).chunk(3, -1)
    kept = _affine(hx, cell.weight_hh, cell.bias_hh).chunk(3, -1)
    reset, update = ((given[i] + kept[i]).sigmoid() for i in (0, 1))
    new = (given[2] + reset * kept[2]).tanh()
    return new + update * (hx - new)


def _lstm_cell(cell: nn.LSTMCell, input: Tensor, hx: Any = None) -> tuple[Tensor, Tensor]:
    hidden, state = (_blank(cell, input),) * 2 if hx is None else hx
    gates = _affine(input, cell.weight_ih, cell.bias_ih) + _affine(
        hidden, cell.weight_hh, cell.bias_hh
    )
    admit, keep, new, show = gates.chunk(4, -1)
    state = keep.sigmoid() * state + admit.sigmoid() * new.tanh()
    return show.sigmoid() * state.tanh(), state


LAYERS: dict[type, Callable[..., Any]] = {
    nn.Linear: _linear,
    nn.GRUCell: _gru_cell,
    nn.LSTMCell: _lstm_cell,
}
