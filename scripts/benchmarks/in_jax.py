"""The tasks rewritten by hand in JAX, with `scan`, and Adam from optax."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from .peers import ADAM_BATCH
from .tasks import acrobot_accelerations

relu = jax.nn.relu


def weights(module):
    """A tanh network's parameters, as pairs of a matrix and a bias."""
    flat = [jnp.array(p.detach().numpy()) for p in module.parameters()]
    return list(zip(flat[::2], flat[1::2], strict=True))


def policy(layers, *seen):
    signal = jnp.stack(seen, 1)
    for matrix, bias in layers:
        signal = jnp.tanh(signal @ matrix.T + bias)
    return signal.T


def total(step, state, length=None, inputs=None):
    """The sum of the costs that `step(state, input)` gives beside each next state."""

    def charged(carry, given):
        state, cost = step(carry[0], given)
        return (state, carry[1] + cost), None

    return lax.scan(charged, (tuple(state), jnp.zeros_like(state[0])), inputs, length)[0][1]


def cart(layers, p):
    def step(state, _):
        (x, v), (u,) = state, policy(layers, *state)
        speed = v + 0.1 * (2 * u + p[:, 1] - 0.1 * v) / p[:, 0]
        return (x + 0.1 * speed, speed), x**2 + 0.05 * u**2 + 200 * relu(x - 0.1) ** 2

    return total(step, p.T[2:], 40)


def pendulum(layers, p):
    def step(state, _):
        angle, v = state
        u = 2 * policy(layers, jnp.cos(angle), jnp.sin(angle), v / 4)[0]
        push = 15 * jnp.sin(angle) / p[:, 1] + 3 * u / (p[:, 0] * p[:, 1] ** 2)
        speed, off_top = (
            jnp.clip(v + 0.05 * push, -8, 8),
            (angle + math.pi) % (2 * math.pi) - math.pi,
        )
        return (angle + 0.05 * speed, speed), off_top**2 + 0.1 * v**2 + 0.001 * u**2

    return total(step, p.T[2:], 100)


def acrobot(layers, p):
    def step(state, _):
        q1, q2, v1, v2 = state
        (u,) = policy(layers, jnp.cos(q1), jnp.cos(q2), jnp.sin(q1), jnp.sin(q2), v1 / 4, v2 / 4)
        a1, a2 = acrobot_accelerations(*p.T[:2], *state, 3 * u, jnp.sin, jnp.cos)
        v1, v2 = jnp.clip(v1 + 0.05 * a1, -12.6, 12.6), jnp.clip(v2 + 0.05 * a2, -28.3, 28.3)
        return (q1 + 0.05 * v1, q2 + 0.05 * v2, v1, v2), 1 + (jnp.cos(q1) + jnp.cos(q1 + q2)) / 2

    return total(step, p.T[2:], 300)


def drone(layers, p):
    def step(state, wind):
        (x, y, tilt, vx, vy, spin), (left, right) = state, policy(layers, *state)
        cost = x**2 + y**2 + tilt**2 + 0.05 * (vx**2 + vy**2 + spin**2) + 0.1 * (left**2 + right**2)
        lift = 9.81 * (1 + 0.4 * (left + right)) / p[:, 0]
        vx, vy = (
            vx + 0.05 * (wind - lift * jnp.sin(tilt)),
            vy + 0.05 * (lift * jnp.cos(tilt) - 9.81),
        )
        spin = spin + 0.5 * p[:, 1] * (left - right)
        return (x + 0.05 * vx, y + 0.05 * vy, tilt + 0.05 * spin, vx, vy, spin), cost

    return total(step, [*p.T[2:5], *0 * p.T[:3]], inputs=p.T[5:])


def inventory(layers, p):
    def step(state, week):
        (stock, due, ordered, forecast), (demand, arrives), (u,) = (
            state,
            week,
            policy(layers, *state),
        )
        after = (
            stock + arrives * due - demand,
            ordered,
            1.5 * (u + 1),
            0.7 * forecast + 0.3 * demand,
        )
        return after, relu(stock) + 6 * relu(-stock) + 0.3 * (u + 1)

    return total(step, jnp.ones((4, len(p))), inputs=p.transpose(1, 2, 0))


def lane(layers, p):
    speed, lag, bias, grip, start = p.T

    def step(state, _):
        (offset, heading, wheel), (u,) = state, policy(layers, *state)
        cost = offset**2 + 0.3 * heading**2 + 0.1 * (u - wheel) ** 2 + 20 * relu(-offset - 0.15)
        heading = heading + 0.1 * grip / speed * jnp.tanh(speed**2 * (wheel + bias) / grip)
        wheel = wheel + 0.1 / (lag + 0.1) * (u - wheel)
        return (offset + 0.2 * speed * jnp.sin(heading), heading, wheel), cost

    return total(step, [start, 0 * start, 0 * start], 30)


def tanks(layers, p):
    def step(state, _):
        (upper, lower), (u,) = state, policy(layers, *state, p[:, 5])
        between, out = (0.15 * p[:, 1 + i] * jnp.sqrt(relu(state[i]) + 1e-3) for i in (0, 1))
        spill = relu(upper - 1) ** 2 + relu(lower - 1) ** 2
        after = upper + 0.15 * p[:, 0] * (u + 1) - between, lower + between - out
        return after, 10 * (lower - p[:, 5]) ** 2 + 0.05 * u**2 + 30 * spill

    return total(step, p.T[3:5], 30)


COSTS = {f.__name__: f for f in (cart, pendulum, acrobot, drone, inventory, lane, tanks)} | {
    "large": cart
}


def cvar(costs, alpha=0.95):
    """The last of the tail counts in part."""
    tail = max((1 - alpha) * costs.shape[-1], 1)
    top = lax.top_k(costs, math.ceil(tail - 1e-9))[0]
    return top @ np.minimum(tail - np.arange(top.shape[-1]), 1).astype("f4") / tail


def adam(name, module, data, end, rate, seed):
    """As `peers.adam`, until the clock reaches `end`. Gives the flat parameters."""
    layers, data = weights(module), jnp.array(data.numpy())
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam()
    )

    @jax.jit
    def step(layers, state, rows, size):
        gradient = jax.grad(lambda layers: cvar(COSTS[name](layers, data[rows])))(layers)
        moves, state = optimiser.update(gradient, state)
        return jax.tree.map(lambda w, move: w - size * move, layers, moves), state

    draws = np.random.default_rng(seed)
    carried = jax.block_until_ready(
        step(layers, optimiser.init(layers), np.arange(ADAM_BATCH), 0.0)
    )
    start = time.perf_counter()
    while (used := (time.perf_counter() - start) / (end - start)) < 1 and start < end:
        rows, size = (
            draws.integers(len(data), size=ADAM_BATCH),
            rate * (1 + math.cos(math.pi * used)) / 2,
        )
        carried = jax.block_until_ready(step(*carried, rows, size))
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(carried[0])])
