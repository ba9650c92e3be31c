"""SOAP (Vyas and others, 2024): Adam in the eigenbases of each matrix's rows and columns.

A long side is rotated in pieces, as in distributed Shampoo (Anil and others, 2020), so the price of
a step is in proportion to the number of parameters.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._problem.variables import Variables
from ..._storage import Storable
from ..learner import Task

# The momentum averages over this multiple of the root of the steps so far, within these bounds.
_AVERAGED = 0.4
_FEWEST_AVERAGED = 2
_MOST_AVERAGED = 10
_MEMORY = 0.95
# The bases follow the covariances at each of the first steps, then more seldom by one for each so
# many steps, and in the end this often.
_FIRST_REFRESHES = 25
_REFRESH = 10
# A side of up to the first length is rotated whole, and a longer one in pieces of the second.
_WHOLE = 260
_PIECE = 130
# The covariances hold at most this many numbers for each variable, or else the second in all.
_PER_VARIABLE = 4
_LEAST_ROOM = 2**18
# A direction whose gradient is under this fraction of the matrix's largest has only rounding.
_FLOOR = 1e-6
# A bias has no effect, as before a BatchNorm, if its squared gradient is under this share of what
# the weights' would be for inputs of size 1.
_IDLE_BIAS = 1e-9
# A layer with more inputs than this takes steps that are shorter in proportion, as in muP (Yang and
# others, 2022). A wide network would otherwise saturate, and lose scenarios that it has not seen.
_BASE_FAN_IN = 64


class _Matrix(NamedTuple):
    """One parameter, with its layer's bias for a last column.

    Attributes:
        shape: With the zeros that fill up its last pieces.
        pieces: The lengths of those for rows and for columns, or 0 for a side that is left alone.
        bias: That column, if any.
        input_size: The largest that the layer is known to take, and at least 1.
        factor: For its width.
    """

    shape: tuple[int, int]
    pieces: tuple[int, int]
    bias: int | None
    input_size: float
    factor: float


class Layout:
    """Puts the variables `(d,)` in the order `(e,)` of their `matrices`, and back."""

    def __init__(self, variables: Variables, input_sizes: Mapping[int, Tensor], x: Tensor) -> None:
        parts, d = variables.split(torch.arange(len(x), device="cpu")), len(x)
        self.matrices, places = list[_Matrix](), []
        groups = layers(variables)
        owns = [
            torch.cat([parts[i].reshape(math.prod(parts[i].shape[:1]), -1) for i in g], 1)
            for g in groups
        ]
        # The shortest sides are the first to be rotated, for as long as there is room.
        room, longest = max(_PER_VARIABLE * d, _LEAST_ROOM), 1
        sides = [n for own in owns for n in own.shape]
        for n in sorted(set(sides)):
            room -= sides.count(n) * math.prod(_pieces(n))
            longest = n if room >= 0 else longest
        for group, own in zip(groups, owns, strict=True):
            (m, rows), (n, columns) = (
                _pieces(n) if 1 < n <= longest else (n, 0) for n in own.shape
            )
            size = max(float(input_sizes[group[0]].max()), 1) if group[0] in input_sizes else 1
            bias = own.shape[1] - 1 if len(group) > 1 else None
            factor = min(_BASE_FAN_IN / _fan_in(variables, group[0]), 1)
            self.matrices.append(_Matrix((m, n), (rows, columns), bias, size, factor))
            margins = 0, n - own.shape[1], 0, m - own.shape[0]
            places.append(torch.nn.functional.pad(own, margins, value=d).flatten())
        self._sizes, order = list(map(len, places)), torch.cat(places)
        self._padded, self._order = len(order) > d, order.int().to(x.device)
        self._back = order.argsort()[:d].int().to(x.device)

    def arranged(self, vector: Tensor) -> Tensor:
        """From `(d,)` to `(e,)`."""
        vector = torch.cat([vector, vector.new_zeros(1)]) if self._padded else vector
        return vector.index_select(0, self._order)

    def restored(self, vector: Tensor) -> Tensor:
        """From `(e,)` to `(d,)`."""
        return vector.index_select(0, self._back)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of `(e,)` as the matrices."""
        parts = zip(vector.split_with_sizes(self._sizes), self.matrices, strict=True)
        return [part.view(matrix.shape) for part, matrix in parts]


class Preconditioner(Storable):
    """Turns gradients `(d,)` into directions `(d,)` whose entries are about 1 at most.

    Attributes:
        covariances, bases: For each matrix, those of its rows and of its columns: `(k, b, b)` for
            k pieces, `(b, b)` for one, and None for a side that is left alone.
        mean, square: Adam's moments `(e,)`, in those bases.
        floors, gains: What is added to each root mean square `(e,)`, and what each step is times.
    """

    _context: Task
    covariances: list[list[Tensor | None]]
    bases: list[list[Tensor | None]]
    mean: Tensor
    square: Tensor
    floors: Tensor
    gains: Tensor
    steps: int
    _latest: Tensor

    def __init__(self, task: Task, x: Tensor) -> None:
        self._context, self.steps, self.mean = task, 0, x
        self.mean = self.square = self.floors = self.gains = self._layout.arranged(0 * x)
        self.bases = [[None, None] for _ in self._layout.matrices]
        self.covariances = [
            [
                x.new_zeros(*[n // b] * (n > b), b, b) if b else None
                for n, b in zip(each.shape, each.pieces, strict=True)
            ]
            for each in self._layout.matrices
        ]

    def learn(self, gradient: Tensor, clipped: float = 1) -> None:
        """Take one more `(d,)`. Only the momentum sees the part beyond that share of it."""
        layout, self.steps = self._layout, self.steps + 1
        matrices = layout.split(layout.arranged(gradient))
        self.covariances = [
            [_with_outer(rows, g, clipped), _with_outer(columns, g.T, clipped)]
            for (rows, columns), g in zip(self.covariances, matrices, strict=True)
        ]
        if refreshed := self.steps % min(1 + self.steps // _FIRST_REFRESHES, _REFRESH) == 0:
            self._refresh()
        self._latest = latest = self._rotated(matrices)
        averaged = min(max(_AVERAGED * self.steps**0.5, _FEWEST_AVERAGED), _MOST_AVERAGED)
        self.mean = self.mean.lerp(latest, 1 / min(averaged, self.steps))
        fresh = (1 - _MEMORY) / (1 - _MEMORY**self.steps)
        self.square = torch.addcmul(
            self.square * (1 - fresh), latest, latest, value=fresh * clipped**2
        )
        if refreshed:
            self._rescale()

    def direction(self, *, momentum: bool, most: float = 1) -> Tensor:
        """That `(d,)` of the running mean or of the latest gradient, with entries up to `most`."""
        ratio = (self.mean if momentum else self._latest) / (self.square.sqrt() + self.floors)
        matrices = self._layout.split(ratio.clamp_(-most, most).mul_(self.gains))
        return self._layout.restored(self._rotated(matrices, back=True))

    @cached_property
    def _layout(self) -> Layout:
        task = self._context
        model = task.problem.start.to(self.mean.device)
        return Layout(task.problem.variables, task.cost.profile.input_sizes, model)

    def _rotated(self, matrices: list[Tensor], *, back: bool = False) -> Tensor:
        """As one vector `(e,)`."""
        found = []
        for (left, right), matrix in zip(self.bases, matrices, strict=True):
            if left is not None:
                matrix = _times(left if back else left.mT, matrix)
            if right is not None and right.ndim == 2:
                matrix = matrix @ (right.T if back else right)
            elif right is not None:
                matrix = _times(right if back else right.mT, matrix.T).T
            found.append(matrix.reshape(-1))
        return torch.cat(found)

    def _refresh(self) -> None:
        """One power iteration keeps each basis current."""
        layout = self._layout
        mean, squares = self._rotated(layout.split(self.mean), back=True), layout.split(self.square)
        bases = [list(each) for each in self.bases]
        for i, sides in enumerate(self.covariances):
            for side, covariance in enumerate(sides):
                if covariance is None:
                    continue
                if (basis := bases[i][side]) is None:
                    vectors = torch.linalg.eigh(covariance.cpu().double())[1]
                    bases[i][side] = vectors.flip(-1).to(covariance.dtype).to(covariance.device)
                    continue
                product = covariance @ basis
                order = (basis * product).sum(-2).argsort(descending=True)
                product = product.gather(-1, order.unsqueeze(-2).expand_as(product))
                bases[i][side] = torch.linalg.qr(product)[0]
                if order.ndim > 1:
                    order = (
                        order
                        + torch.arange(0, order.numel(), order.shape[1], device=order.device)[
                            :, None
                        ]
                    )
                squares[i] = squares[i].index_select(side, order.flatten())
        self.bases, self.square = bases, torch.cat([each.flatten() for each in squares])
        self.mean = self._rotated(layout.split(mean))

    def _rescale(self) -> None:
        floors, gains, tiny = [], [], torch.finfo(self.square.dtype).tiny ** 0.5
        squares = self._layout.split(self.square)
        for matrix, square, (_, right) in zip(
            self._layout.matrices, squares, self.bases, strict=True
        ):
            gain = square.new_full(square.shape[1:], matrix.factor)
            if matrix.bias is not None:
                # A column's gradient is larger than the bias's by about the size of its input, so
                # its steps are shortened by that.
                powers = square.sum(0)
                if right is None:
                    bias = powers[matrix.bias]
                else:
                    b = right.shape[-1]
                    piece = powers[matrix.bias // b * b :][:b]
                    bias = piece @ right.reshape(-1, b)[matrix.bias].square()
                used = bias * matrix.input_size**2 > _IDLE_BIAS * powers.max()
                gain = torch.where(
                    used, gain * (bias / powers).nan_to_num(1).clamp(max=1).sqrt(), gain
                )
            floors.append((_FLOOR * square.max().sqrt() + tiny).expand(square.numel()))
            gains.append(gain.repeat(len(square)))
        self.floors, self.gains = torch.cat(floors), torch.cat(gains)


def layers(variables: Variables) -> list[list[int]]:
    """The positions of each weight and its bias, by PyTorch's names, and of all else alone."""
    places, parameters = {name: i for i, name in enumerate(variables.names)}, variables.parameters
    pairs = {}
    for name, i in places.items():
        j = places.get("bias".join(name.rsplit("weight", 1)), i)
        if parameters[i].ndim > 1 and parameters[j].shape == parameters[i].shape[:1]:
            pairs[i] = j
    alone = (i for i in places.values() if i not in pairs and i not in pairs.values())
    return [*map(list, pairs.items()), *([i] for i in alone)]


def _fan_in(variables: Variables, place: int) -> int:
    """The inputs to each unit of a layer. It is 1 for any other parameter, such as a plan."""
    layer = variables.is_a_network and "weight" in variables.names[place].rpartition(".")[2]
    return max(math.prod(variables.parameters[place].shape[1:]), 1) if layer else 1


def _pieces(side: int) -> tuple[int, int]:
    """For a side of a matrix, its length once it is padded, and that of a piece."""
    count = 1 if side <= _WHOLE else math.ceil(side / _PIECE)
    return count * math.ceil(side / count), math.ceil(side / count)


def _times(basis: Tensor, matrix: Tensor) -> Tensor:
    """The product of a block-diagonal matrix, given as its pieces, and `(m, n)`."""
    if basis.ndim == 2:
        return basis @ matrix
    return (basis @ matrix.unflatten(0, basis.shape[:2])).flatten(0, 1)


def _with_outer(covariance: Tensor | None, gradient: Tensor, clipped: float) -> Tensor | None:
    """That of the rows, after one more `(m, n)`."""
    if covariance is None:
        return None
    shares: dict[str, Any] = {"beta": _MEMORY, "alpha": (1 - _MEMORY) * clipped**2}
    if covariance.ndim == 2:
        return torch.addmm(covariance, gradient, gradient.T, **shares)
    pieces = gradient.unflatten(0, covariance.shape[:2])
    return torch.baddbmm(covariance, pieces, pieces.mT, **shares)
