"""Simulators on which torchrisk was first run once the default's design was settled."""

import math

import numpy as np
import torch
from torch import nn

from .simulators import Simulator


class Thermostat(Simulator):
    """The set points of six parts of the day, and the dead band, of an on-off boiler."""

    def __init__(self):
        super().__init__()
        self.points, self.band = nn.Parameter(17 + 2 * torch.rand(6)), nn.Parameter(torch.rand(1))

    def episode(self, rng, points, band):
        outside, leak, power = rng.uniform([-2, 0.1, 5], [10, 0.2, 7]).tolist()
        points, band = points.tolist(), abs(band.item())
        room, radiator, burning, cost = 17.0, 0.0, False, 0.0
        for step, draught in enumerate(rng.normal(0, 0.03, 1440).tolist()):
            hour = step / 30 % 24
            was, burning = burning, room < points[int(hour // 4)] + (band if burning else -band)
            radiator += 0.1 * (power * burning - radiator)
            room += (radiator - leak * (room - outside + 3 * math.cos(hour / 3.82))) / 30 + draught
            at_home, price = 7 < hour < 9 or 17 < hour < 23, 2 if 16 < hour < 20 else 1
            cost += (price * burning + at_home * (room - 21) ** 2) / 30 + 0.3 * (burning > was)
        return cost


class Irrigation(Simulator):
    """For each of four stages of growth, the soil water at which to irrigate, and how much."""

    def __init__(self):
        super().__init__()
        self.levels, self.doses = nn.Parameter(1 + torch.rand(4)), nn.Parameter(1 + torch.rand(4))

    def episode(self, rng, levels, doses):
        capacity, wetness = rng.uniform([8, 0.05], [12, 0.25])
        rains = (rng.random(160) < wetness) * rng.exponential(1.2, 160)
        water, crop, cost = capacity / 2, 1.0, 0.0
        for day, rain in enumerate(rains):
            stage = day // 40
            dose = np.clip(doses[stage], 0, 8) * (water < levels[stage])
            met = np.clip(water / (0.5 * capacity), 0, 1)
            water = np.clip(water + rain + dose - met * (0.2, 0.45, 0.6, 0.3)[stage], 0, capacity)
            crop *= 1 - (0.005, 0.015, 0.03, 0.004)[stage] * (1 - met)
            cost += 0.3 * dose + 0.5 * (dose > 0)
        return cost + 100 * (1 - crop)


class Pricing(Simulator):
    """Sell 60 seats at a price set by the seats and the time left. A cost is revenue forgone."""

    def __init__(self):
        super().__init__()
        self.policy = nn.Linear(4, 1)

    def episode(self, rng, weight, bias):
        seats, revenue, price, crowd = 60, 0.0, 1.0, rng.uniform(0.7, 1.3)
        for day in range(200):
            left, gone = seats / 60, day / 200
            seen = left, gone, left + gone - 1, left / (1.05 - gone) - 1
            price = math.exp(min((weight @ seen + bias)[0], 5))
            budgets = rng.exponential(1 + 2 * gone**2, rng.poisson(1.5 * crowd))
            sold = min(int((budgets > price).sum()), seats)
            seats, revenue = seats - sold, revenue + sold * price
        return 300 - revenue


class Maintenance(Simulator):
    """The wear at which each of five parts stops a machine, or is changed at another's stop."""

    def __init__(self):
        super().__init__()
        self.stops, self.changes = nn.Parameter(3 + torch.rand(5)), nn.Parameter(torch.rand(5))

    def episode(self, rng, stops, changes):
        prices, wear, cost = np.array([1, 2, 4, 3, 8]), np.zeros(5), 0.0
        rates = np.array([0.9, 0.6, 0.4, 0.7, 0.25]) * rng.uniform(0.7, 1.3, 5)
        for worn in rng.gamma(2, rates / 2, (300, 5)):
            wear += worn
            failed = wear > 10
            due = failed | (wear > stops)
            if due.any():
                due |= wear > changes
                cost += 10 + prices @ due + 60 * failed.sum()
                wear[due] = 0
        return cost / 300


class Fishery(Simulator):
    """A network sets quotas from noisy counts of a stock, which collapses if it gets small."""

    def __init__(self):
        super().__init__()
        self.policy = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def episode(self, rng, first, offset, last, bias):
        growth, threshold, stock = rng.uniform([0.5, 0.1, 0.5], [0.9, 0.2, 1]).tolist()
        average, cost = stock, 0.0
        for error, weather in np.exp(rng.normal(0, [0.2, 0.08], (150, 2))).tolist():
            average += 0.4 * (stock * error - average)
            hidden = np.tanh(first @ (3 * stock * error - 2, 3 * average - 2) + offset)
            catch = min(0.1 * (1 + math.tanh((last @ hidden + bias)[0])), stock)
            stock -= catch
            stock = max(stock * weather * (1 + 2 * growth * (1 - stock) * (stock - threshold)), 0)
            cost += 1 - math.sqrt(4 * catch)
        return cost


class Suspension(Simulator):
    """The spring and the switched damper of a quarter car, on a rough road, with bump stops."""

    def __init__(self):
        super().__init__()
        self.settings = nn.Parameter(1 + torch.rand(5))

    def episode(self, rng, settings):
        spring, bump, rebound, skyhook, clearance = np.abs(settings).clip(max=15).tolist()
        mass, roughness = rng.uniform([0.8, 0.5], [1.4, 1.5]).tolist()
        body = rise = wheel = hop = road = cost = 0.0
        for shock in rng.normal(0, 0.06 * roughness, 2000).tolist():
            travel, rate, road = wheel - body, hop - rise, 0.995 * road + shock
            damping = (bump if rate > 0 else rebound) + skyhook * (rate * rise < 0)
            stop = math.copysign(60 * max(abs(travel) - clearance / 4, 0), travel)
            force = 4 * spring * travel + 0.5 * damping * rate + stop
            rise, hop = (
                rise + 0.01 * force / mass,
                hop + 0.01 * (80 * (road - wheel) - force) / 0.15,
            )
            body, wheel = body + 0.01 * rise, wheel + 0.01 * hop
            cost += (force / mass) ** 2 + 300 * (road - wheel) ** 2
        return cost / 2000 + clearance


class Insulin(Simulator):
    """A basal rate, two feedback gains and the doses for three meals, whose sizes are misjudged."""

    def __init__(self):
        super().__init__()
        self.settings = nn.Parameter(0.5 * torch.rand(6))

    def episode(self, rng, settings):
        basal, gain, lead, *doses = settings.tolist()
        sensitivity, *meals = rng.uniform([0.7, 2, 4, 5], [1.3, 4, 7, 9]).tolist()
        glucose, gut, depot, active, cost = 7.0, 0.0, 1.0, 1.0, 0.0
        for minute in range(2880):
            if minute % 1440 in (420, 750, 1140):
                meal = minute % 1440 // 360 - 1
                gut, depot = gut + meals[meal], depot + max(doses[meal], 0)
            trend = 2 + 1.5 * gut - (0.1 + sensitivity * active / 4) * glucose
            pump = min(max(basal + 0.2 * gain * (glucose - 6) + 0.2 * lead * trend, 0), 8)
            glucose, gut = glucose + trend / 60, gut - gut / 40
            depot, active = depot + (pump - depot) / 60, active + (depot - active) / 40
            cost += math.log(glucose / 6) ** 2 * (5 if glucose < 6 else 1)
        return cost / 100


class Trailer(Simulator):
    """Reverse a lorry and two trailers onto a line, without folding them."""

    def __init__(self):
        super().__init__()
        self.policy = nn.Linear(4, 1)

    def episode(self, rng, weight, bias):
        y, heading, near, far = rng.uniform([-1, -0.3, 0.8, 1.2], [1, 0.3, 1.2, 1.8]).tolist()
        first = second = cost = 0.0
        for step in range(400):
            turn = 2 * math.tanh((weight @ (y, 3 * heading, 5 * first, 5 * second) + bias)[0])
            middle, speed = math.sin(first) / near, math.cos(first)
            last = speed * math.sin(second) / far
            first, second = first + 0.05 * (middle - turn), second + 0.05 * (last - middle)
            y, heading = y - 0.05 * speed * math.sin(heading), heading - 0.05 * last
            cost += 0.05 * min(y**2 + heading**2 + 0.1 * turn**2, 2)
            if max(abs(first), abs(second)) > 1.2:
                return cost + 0.15 * (400 - step)
        return cost


class Autoscaler(Simulator):
    """Start and stop servers, which take five minutes to boot, against a wandering load."""

    def __init__(self):
        super().__init__()
        self.policy = nn.Linear(4, 1)

    def episode(self, rng, weight, bias):
        usual, swing = rng.uniform([10, 0.3], [30, 0.7]).tolist()
        servers, booting, backlog, surge, last, cost = usual, [0.0] * 5, 0.0, 0.0, usual, 0.0
        for minute, shock in enumerate(rng.normal(0, 0.04, 360).tolist()):
            surge = 0.95 * surge + shock
            load = usual * (1 + swing * math.sin(minute / 30)) * math.exp(surge)
            seen = np.array([load - servers, sum(booting), min(backlog / 5, usual), load - last])
            order = 3 * math.tanh((weight @ seen * 4 / usual + bias)[0])
            booting.append(max(order, 0))
            servers = max(servers + booting.pop(0) + min(order, 0), 1)
            backlog, last = min(max(backlog + load - servers, 0), 10 * usual), load
            cost += (servers + sum(booting) + backlog) / usual
        return cost / 360
