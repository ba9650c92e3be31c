"""Picks and orders the design scenarios of `HullSearch`."""

import numpy as np

from ..._tensors import Array

# Features are clipped here, so that their squares are finite.
_LARGEST = 1e150
# A copy of a picked row keeps these odds, for when there are no others.
_LEAST_DISTANCE = 1e-9


def standardised(features: Array) -> Array:
    """`(n, m)` features with unit spread in each column, so that units do not decide distances."""
    features = np.clip(features.astype(np.float64), -_LARGEST, _LARGEST)
    spread = features.std(0)
    return (features - features.mean(0)) / np.where(spread > 0, spread, 1)


def spread_out(features: Array, chances: Array, draws: Array) -> list[int]:
    """One row of `(n, m)` features for each uniform draw, or all that have a chance.

    As in k-means++ seeding, a row's odds are its chance times its squared distance from those
    already picked. So the rare scenarios that make up a tail are likely to be among them.
    """
    chances, nearest = chances.astype(np.float64), np.ones(len(features))
    picked: list[int] = []
    for draw in draws[: np.count_nonzero(chances)]:
        odds = (chances * (nearest + _LEAST_DISTANCE)).cumsum()
        row = int(np.searchsorted(odds, draw * odds[-1], side="right"))
        distances = _squared_distances(features, row)
        nearest = np.minimum(nearest, distances) if picked else distances
        chances[row] = 0
        picked.append(row)
    return picked


def chain_order(features: Array) -> Array:
    """2. The rows of `(n, m)` features from the first on, each the nearest left to the last."""
    order, taken = [0], np.zeros(len(features))
    while len(order) < len(features):
        taken[order[-1]] = np.inf
        order.append(int((_squared_distances(features, order[-1]) + taken).argmin()))
    return np.array(order)


def _squared_distances(features: Array, row: int) -> Array:
    offsets = features - features[row]
    return np.einsum("ij,ij->i", offsets, offsets)
