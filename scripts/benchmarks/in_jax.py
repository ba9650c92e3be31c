"""The tasks in JAX, with `scan`, and what the peers need of them."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch
from jax import lax

from .peers import ADAM_BATCH, flat
from .suite import TASKS


def layers(weights, signal, activation=jnp.tanh):
    for matrix, bias in zip(weights[::2], weights[1::2], strict=True):
        signal = activation(signal @ matrix.T + bias)
    return signal


def gru(weights, seen, memory):
    """`torch.nn.GRUCell`."""
    given = jnp.split(seen @ weights[0].T + weights[2], 3, 1)
    kept = jnp.split(memory @ weights[1].T + weights[3], 3, 1)
    reset, update = (jax.nn.sigmoid(given[i] + kept[i]) for i in (0, 1))
    return (1 - update) * jnp.tanh(given[2] + reset * kept[2]) + update * memory


def rollout(plant, weights, scenarios):
    constants, inputs = scenarios if isinstance(scenarios, tuple) else (scenarios, None)
    recurrent, n = weights[1].ndim == 2, len(constants)

    def step(carry, given):
        (state, memory, total), p = carry, (*constants.T, *(() if given is None else given))
        seen = jnp.stack(plant.observe(jnp, state, p), 1)
        if recurrent:
            seen = memory = gru(weights, seen, memory)
        action = tuple(layers(weights[4 * recurrent :], seen).T)
        total = total + plant.cost(jnp, state, action, p)
        return (plant.move(jnp, state, action, p), memory, total), None

    memory = jnp.zeros((n, weights[1].shape[1])) if recurrent else None
    first = tuple(plant.start(jnp, tuple(constants.T))), memory, jnp.zeros(n)
    inputs = None if inputs is None else inputs.transpose(1, 2, 0)
    return lax.scan(step, first, inputs, plant.horizon)[0][2]


def deep_hedging(weights, spot):
    def step(held, given):
        price, left = given
        seen = jnp.stack([jnp.log(price), left + 0 * price, 0.2 + 0 * price, held], 1)
        held = layers(weights[-2:], layers(weights[:-2], seen, jax.nn.relu), lambda x: x)[:, 0]
        return held, held

    spot = spot.T
    held = lax.scan(step, 0 * spot[0], (spot[:-1], jnp.arange(20, 0, -1) / 250))[1]
    fees = 1e-4 * (spot[:-1] * jnp.abs(jnp.diff(held, axis=0, prepend=0))).sum(0)
    return 100 * (jax.nn.relu(spot[-1] - 1) + fees - (held * jnp.diff(spot, axis=0)).sum(0))


def cvar(costs, alpha=0.95):
    """The last of the tail counts in part."""
    tail = max((1 - alpha) * costs.shape[-1], 1)
    top = lax.top_k(costs, math.ceil(tail - 1e-9))[0]
    return top @ np.minimum(tail - np.arange(top.shape[-1]), 1).astype("f4") / tail


def arrays(scenarios):
    return jax.tree.map(lambda part: part.numpy(), scenarios)


class Jitted:
    """As `peers.Eager`, for the task of that name. Each function is compiled on its first call."""

    def __init__(self, name, module):
        task, shapes = TASKS[name], [p.shape for p in module.parameters()]
        ends = np.cumsum([shape.numel() for shape in shapes])[:-1]
        self.start = flat(module).numpy()

        def costs(x, p):
            weights = list(map(jnp.reshape, jnp.split(x, ends), shapes))
            return rollout(task.plant, weights, p) if task.plant else deep_hedging(weights, p)

        self._risk = lambda x, p: cvar(costs(x, p), task.risk.alpha)
        self._costs, self._slope = jax.jit(costs), jax.jit(jax.value_and_grad(self._risk))
        self._values = jax.jit(jax.vmap(self._risk, (0, None)))

    def costs(self, x, scenarios):
        return np.array(self._costs(np.float32(x), arrays(scenarios)))

    def values(self, x, scenarios):
        return np.array(self._values(np.float32(x), arrays(scenarios)))

    def value_and_gradient(self, x, scenarios):
        value, gradient = self._slope(np.float32(x), arrays(scenarios))
        return float(value), np.array(gradient)

    def adam(self, draw, end, rate):
        optimiser = optax.chain(
            optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam()
        )

        @jax.jit
        def step(x, state, scenarios, size):
            move, state = optimiser.update(jax.grad(self._risk)(x, scenarios), state)
            return jnp.where(jnp.isfinite(move), x - size * move, x), state

        carried = step(self.start, optimiser.init(self.start), arrays(draw(ADAM_BATCH)), 0.0)
        start = time.perf_counter()
        while (now := time.perf_counter()) < end:
            size = rate * (1 + math.cos(math.pi * (now - start) / (end - start))) / 2
            carried = jax.block_until_ready(step(*carried, arrays(draw(ADAM_BATCH)), size))
            yield np.array(carried[0])


def truncated(plant, module, start, seconds, window, rate, rows=32):
    """Adam on the mean cost of short windows, with an update after each. Compiling is left out."""
    shapes = [p.shape for p in module.parameters()]
    ends = np.cumsum([shape.numel() for shape in shapes])[:-1]
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam()
    )

    def cost(x, carry, fresh):
        weights = list(map(jnp.reshape, jnp.split(x, ends), shapes))

        def step(carry, _):
            state, p, t = carry
            action = tuple(layers(weights, jnp.stack(plant.observe(jnp, state, p), 1)).T)
            paid, state = plant.cost(jnp, state, action, p), plant.move(jnp, state, action, p)
            over = t + 1 >= plant.horizon
            paid += over * plant.last(jnp, state, p) if plant.last else 0
            again = (tuple(plant.start(jnp, fresh)), fresh, 0 * t)
            return jax.tree.map(lambda *a: jnp.where(over, *a), again, (state, p, t + 1)), paid

        carry, paid = lax.scan(step, carry, None, window)
        return paid.sum(0).mean(), carry

    @jax.jit
    def update(x, moments, carry, fresh, size):
        gradient, carry = jax.grad(cost, has_aux=True)(x, carry, fresh)
        move, moments = optimiser.update(gradient, moments)
        return x - size * move, moments, carry

    def draw():
        return tuple(plant.draw(rows).numpy().T)

    # The rows begin at different times, so that each window holds all parts of a run.
    p, x = draw(), start.numpy()
    carry = tuple(plant.start(jnp, p)), p, np.arange(rows, dtype="i4") * plant.horizon // rows
    carried = update(*update(x, optimiser.init(x), carry, p, 0.0), p, 0.0)
    began = time.perf_counter()
    while (gone := (time.perf_counter() - began) / seconds) < 1:
        size = rate * (1 + math.cos(math.pi * gone)) / 2
        carried = jax.block_until_ready(update(*carried, draw(), size))
    return torch.from_numpy(np.array(carried[0]))
