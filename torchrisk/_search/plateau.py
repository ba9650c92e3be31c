"""Looks further along the variables that a cost ignores where a search has converged."""

import math

import numpy as np
import torch
from torch import Tensor

from .._problem.point import gain_scale
from .._tensors import Array, like
from .context import Context

# Up to this many variables are each tried alone. More share this many lines, unless they are a
# network's, whose idle units are no fault.
_MOST_LINES = 48
# Each variable may take two trials, so a larger problem is not looked at.
_MOST_VARIABLES = 4096
# A smaller fraction of the risk, or of its fall from the start, is no gain.
_GAIN = 1e-4
# Nor is a change of so many units in the risk's last place.
_ROUNDING_ULPS = 4
# A variable is flat if a move by this fraction of its scale changes next to nothing.
_NEAR = 0.05
# That is this share of a gain. A saturation such as tanh is never quite level.
_FLAT_SHARE = 0.01
# A plateau's edge is looked for at distances that grow by this factor, up to so many scales.
_GROWTH = 4.0
_REACH = 1e7
# The bracket around an edge is halved this often, which is about the precision of float32.
_BISECTIONS = 20
# A scan around the start tries these multiples of the distance that the search has covered.
_AROUND = 1.5 ** np.arange(-16.0, 18.0)
# One between two bounds tries these fractions of the way.
_ACROSS = np.linspace(0, 1, 17)[1:-1]


def leaves_a_plateau(context: Context) -> bool:
    """Whether that finds a clearly lower point, as beyond a clip. It is then the best one."""
    problem, incumbent, best = context.problem, context.incumbent, context.incumbent.best
    most = _MOST_LINES if problem.variables.is_a_network else _MOST_VARIABLES
    if len(best.x) > most or problem.box.is_a_point():
        return False
    needed = max(
        _GAIN * gain_scale(best.value, incumbent.start_value),
        _ROUNDING_ULPS * problem.eps * abs(best.value),
    )
    probe = _Probe(context, needed)
    lines = probe.flat_lines()
    if not len(lines):
        return False
    for search in probe.past_the_edges, probe.scanned:
        points, gains = search(lines)
        if gains.max() > needed:
            # Several variables may be stuck, and each would otherwise take a search of its own.
            together = best.x + (points[torch.from_numpy(gains > needed)] - best.x).sum(0)
            incumbent.consider(points[int(gains.argmax())].clone())
            incumbent.consider(problem.box.project(together))
            if incumbent.best.value < best.value - needed:
                return True
    return False


class _Probe:
    """Compares points with the best one, on a subsample.

    A line is a mask `(d,)` of variables that move together, each by its own scale.
    """

    def __init__(self, context: Context, needed: float) -> None:
        self._context, self._needed, self._box = context, needed, context.problem.box
        self._x, self._sample = context.incumbent.best.x, context.scenarios.screening()
        self._scale = self._box.scale(self._x)
        self._value = context.objective.values(self._x[None], self._sample)[0]

    def flat_lines(self) -> Tensor:
        """Lines `(L, d)` for the variables that are flat on either side, and one for them all."""
        x, suspects = self._x, self._box.low < self._box.high
        if len(x) > _MOST_LINES and self._context.profile.has_gradient:
            suspects &= self._context.objective.gradient(x, self._sample)[1] == 0
        flat, places = torch.zeros_like(suspects), torch.arange(len(x), device="cpu")
        for part in places[suspects].split(_MOST_LINES) if suspects.any() else ():
            moves = (part[:, None] == places) * _NEAR * self._scale
            near, gains = self._tried(x + torch.cat([moves, -moves]))
            level = torch.from_numpy(np.abs(gains) <= _FLAT_SHARE * self._needed)
            flat[part] = (level & (near != x).any(1)).view(2, -1).any(0)
        line = (flat.cumsum(0) - 1) % _MOST_LINES
        lines = flat & (line == line[flat].unique()[:, None])
        # A maximum or a product of clipped variables changes only if they all move.
        return torch.cat([lines, flat[None]]) if len(lines) > 1 else lines

    def past_the_edges(self, lines: Tensor) -> tuple[Tensor, Array]:
        """The last point `(2 L, d)` tried on each way along the lines, and its gain `(2 L,)`.

        A valley may be far narrower than its distance. So each ray goes out until the risk
        changes, and if that is a rise, bisects between there and the plateau.
        """
        rays = torch.cat([lines * self._scale, lines * -self._scale])
        points, gains = self._x.repeat(len(rays), 1), np.zeros(len(rays))
        level, higher = np.zeros(len(rays)), np.full(len(rays), math.inf)
        halved, active = np.zeros(len(rays)), np.arange(len(rays))
        while len(active):
            low, high, before = level[active], higher[active], points[active]
            steps = np.where(high < math.inf, (low + high) / 2, np.maximum(_GROWTH * low, _NEAR))
            moves = like(steps, rays)[:, None] * rays[active]
            points[active], gains[active] = self._tried(self._x + moves)
            rose = gains[active] < -self._needed
            level[active], higher[active] = np.where(rose, low, steps), np.where(rose, steps, high)
            halved[active] += high < math.inf
            at_a_bound = (points[active] == before).all(1).numpy() & ~rose
            ended = (gains > self._needed) | (halved >= _BISECTIONS) | (level > _REACH)
            active = active[~(ended[active] | at_a_bound)]
        return points, gains

    def scanned(self, lines: Tensor) -> tuple[Tensor, Array]:
        """The lowest point `(L, d)` of a scan along each line, and its gain `(L,)`.

        That is for a valley with the same level on both sides, which a ray steps over.
        """
        x, box, start = self._x, self._box, self._context.problem.start
        covered = torch.maximum((x - start).abs().max(), self._scale)
        around = like(_AROUND, x)[:, None] * covered
        across = torch.where(box.closed, box.low.lerp(box.high, like(_ACROSS, x)[:, None]), start)
        grid = box.project(torch.cat([start + around, start - around, across]))
        scans = (self._tried(torch.where(line, grid, x).unique(dim=0)) for line in lines)
        lowest = [(points[int(gains.argmax())].clone(), gains.max()) for points, gains in scans]
        return torch.stack([point for point, _ in lowest]), np.array([gain for _, gain in lowest])

    def _tried(self, points: Tensor) -> tuple[Tensor, Array]:
        """`(K, d)` points put in the box, and by how much `(K,)` each is lower than the best."""
        points = self._box.project(points)
        return points, self._value - self._context.objective.values(points, self._sample)
