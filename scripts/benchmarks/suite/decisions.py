"""Small decision problems whose least mean has a much worse tail than need be.

A task lists the outcomes of an action, as (chance, next state, cost, whether that ends it).
"""

import numpy as np

MOVES = (-1, 0), (1, 0), (0, -1), (0, 1)


class Betting:
    """Six bets of 0 to 8 eighths of one's tokens, each won with chance 0.8 (Bäuerle and Ott)."""

    horizon, actions, alpha, start = 6, 9, 0.8, 16

    def outcomes(self, tokens, action):
        stake = tokens * action // 8
        return [(0.8, tokens + stake, -stake, False), (0.2, tokens - stake, stake, stake == tokens)]

    def features(self, tokens):
        return [tokens / 16]


class Maze:
    """The short way passes a guard, who is mostly absent and sometimes ruinous (Greenberg)."""

    horizon, actions, alpha, start = 40, 4, 0.9, (5, 1)
    plan = "#######", "#.....#", "#.###.#", "#.###.#", "#.###.#", "#..!.G#", "#######"
    tolls = (0.8, 0), (0.1, 10), (0.06, 40), (0.04, 80)

    def outcomes(self, at, action):
        row, column = at[0] + MOVES[action][0], at[1] + MOVES[action][1]
        cell = self.plan[row][column]
        to = at if cell == "#" else (row, column)
        if cell == "!" and at[1] == 2:
            return [(chance, to, 1 + toll, False) for chance, toll in self.tolls]
        return [(1.0, to, 1, cell == "G")]

    def features(self, at):
        return [*np.eye(7)[at[0]][1:-1], *np.eye(7)[at[1]][1:-1]]


class Stock:
    """Order up to 8 units at 2 each for eight days, and sell at 5. What is left costs 1 a day."""

    horizon, actions, alpha, start = 8, 9, 0.95, (0, 4)

    def outcomes(self, state, action):
        held, found = min(state[0] + action, 10), []
        for change in range(-3, 4):
            demand = min(max(state[1] + change, 0), 8)
            sold = min(held, demand)
            found.append((1 / 7, (held - sold, demand), 2 * action - 6 * sold + held, False))
        return found

    def features(self, state):
        return [state[0] / 5, state[1] / 4]


class Cliff:
    """Walk to the far end of a cliff. On its edge, each step may slip over it."""

    horizon, actions, alpha, start = 30, 4, 0.95, (0, 0)

    def outcomes(self, at, action):
        to = min(max(at[0] + MOVES[action][0], 0), 2), min(max(at[1] + MOVES[action][1], 0), 6)
        slip = (0.005, 0.002, 0)[to[0]] * (0 < to[1] < 6)
        return [(1 - slip, to, 1, to == (0, 6)), (slip, to, 60, True)]

    def features(self, at):
        return [*np.eye(3)[at[0]], *np.eye(7)[at[1]]]


class Machine:
    """Run it fast, run it slowly or service it. A worn one may break, which is dear."""

    horizon, actions, alpha, start = 16, 3, 0.95, 0

    def outcomes(self, wear, action):
        if action == 2:
            return [(1.0, 0, 3, False)]
        gain, wears = (4, 0.7) if action == 0 else (2, 0.25), min(wear + 1, 5)
        breaks = 0.004 * max(wear - 1, 0) ** 2 * (1 if action == 0 else 0.25)
        rest = [(gain[1], wears), (1 - gain[1], wear)]
        return [
            (breaks, 0, 40, False),
            *(((1 - breaks) * p, to, -gain[0], False) for p, to in rest),
        ]

    def features(self, wear):
        return [wear / 3]


class Insurance:
    """Cover 0 to 4 quarters of a rare loss, at a premium, through calm and stormy seasons."""

    horizon, actions, alpha, start = 10, 5, 0.95, 0

    def outcomes(self, stormy, cover):
        chance = 0.02 if stormy else 0.002
        losses = (1 - chance, 0), (chance, 25 * (4 - cover))
        seasons = (0.7, stormy), (0.3, 1 - stormy)
        return [(p * q, to, cover + c, False) for p, c in losses for q, to in seasons]

    def features(self, stormy):
        return [stormy]


class Selling:
    """Sell six lots within ten days, as the price drifts up. A large sale moves it down."""

    horizon, actions, alpha, start = 10, 4, 0.9, (6, 0, 0)

    def outcomes(self, state, action):
        held, price, day = state
        sold = held if day == 9 else min(action, held)
        cost, moves = -sold * (price - max(sold - 1, 0)), ((0.5, 2), (0.45, -1), (0.05, -5))
        return [(p, (held - sold, price + by, day + 1), cost, sold == held) for p, by in moves]

    def features(self, state):
        return [state[0] / 3, state[1] / 5]


class Commute:
    """On each of six legs, take the motorway, a side road or the train. Rain jams the roads."""

    horizon, actions, alpha, start = 6, 3, 0.9, 0

    def outcomes(self, rain, way):
        jam = (0.01, 0.08)[rain]
        delays = [(1 - jam, 3), (jam, 33)], [(0.7, 5), (0.3, 7 + 4 * rain)], [(1.0, 7)]
        weather = (0.75, rain), (0.25, 1 - rain)
        return [(p * q, to, cost, False) for p, cost in delays[way] for q, to in weather]

    def features(self, rain):
        return [rain]


DECISIONS = {
    kind.__name__.lower(): kind()
    for kind in (Betting, Maze, Stock, Cliff, Machine, Insurance, Selling, Commute)
}
