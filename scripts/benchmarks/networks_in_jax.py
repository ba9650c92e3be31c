"""The plants of real size, written by hand in JAX. Each maps weights and scenarios to costs."""

import jax
import jax.numpy as jnp
from jax import lax

from .in_jax import gru, layers


def _soft(vectors):
    return jnp.sqrt(0.01 + (vectors**2).sum(1)) - 0.1


def _total(step, state, steps):
    return lax.scan(lambda state, _: step(*state), state, None, steps)[1].sum(0)


def _network(weights, seen, activation=jnp.tanh, last=jnp.tanh):
    return layers(weights[-2:], layers(weights[:-2], seen, activation), last)


def quadrotor(weights, p):
    mass, inertia, gains, wind, x, v, spin, tilt = jnp.split(p, [1, 2, 6, 9, 12, 15, 18], 1)
    pull = wind - jnp.array([0, 0, 9.81], p.dtype)

    def step(x, v, q, spin, rotors):
        q = q / jnp.linalg.norm(q, axis=1, keepdims=True)
        u = layers(weights, jnp.hstack([x, v / 2, q, spin / 5]))
        rotors = rotors + 0.5 * (1 + u - rotors)
        (a, b, c, d), (f1, f2, f3, f4) = q.T, (gains * rotors).T
        up = jnp.stack([2 * (b * d + a * c), 2 * (c * d - a * b), 1 - 2 * (b * b + c * c)], 1)
        v = v + 0.03 * (2.4525 * (f1 + f2 + f3 + f4)[:, None] / mass * up + pull - 0.3 * v)
        torque = jnp.stack([30 * (f2 - f4), 30 * (f3 - f1), 4 * (f1 - f2 + f3 - f4)], 1)
        x, spin = x + 0.03 * v, spin + 0.03 * (torque / inertia - 0.5 * spin)
        i, j, k = spin.T
        turn = -b * i - c * j - d * k, a * i + c * k - d * j, a * j + d * i - b * k
        q = q + 0.015 * jnp.stack([*turn, a * k + b * j - c * i], 1)
        cost = _soft(x) + 0.1 * _soft(v) + 0.05 * _soft(spin) + 0.05 * (u**2).sum(1)
        return (x, v, q, spin, rotors), cost

    q = jnp.hstack([jnp.ones_like(mass), tilt])
    return _total(step, (x, v, q, spin, jnp.ones_like(gains)), 100)


def arm(weights, p):
    load, friction, a, b, goal_a, goal_b = p.T
    outer = 0.25 * load

    def step(a, b, va, vb, memory):
        seen = jnp.sin(a), jnp.cos(a), jnp.sin(b), jnp.cos(b), goal_a, goal_b
        memory = gru(weights, jnp.stack([*seen, goal_a - a, goal_b - b], 1), memory)
        u = layers(weights[4:], memory)
        coupling, bend = outer * (1 + jnp.cos(b)), outer * jnp.sin(b)
        inner, weight = 0.25 + 2 * coupling, 4.905 * load * jnp.sin(a + b)
        fa = 40 * u[:, 0] + bend * vb * (2 * va + vb) - 4.905 * (1 + load) * jnp.sin(a)
        fa, fb = fa - weight - friction * va, 15 * u[:, 1] - bend * va**2 - weight - friction * vb
        dt = 0.025 / (inner * outer - coupling**2)
        va = jnp.clip(va + dt * (outer * fa - coupling * fb), -12, 12)
        vb = jnp.clip(vb + dt * (inner * fb - coupling * fa), -12, 12)
        a, b = a + 0.025 * va, b + 0.025 * vb
        cost = _soft(jnp.stack([a - goal_a, b - goal_b], 1)) + 0.05 * (u**2).sum(1)
        return (a, b, va, vb, memory), cost

    return _total(step, (a, b, 0 * a, 0 * a, jnp.zeros((len(p), 48), p.dtype)), 80)


def two_tanks(weights, p):
    wanted = jnp.tile(p[:, 2:], 2)

    def change(x, pump, valve):
        (upper, lower), inflow = 0.04 * jnp.sqrt(x.clip(0, 1)).T, 0.08 * pump
        return jnp.stack([inflow * (1 - valve) - upper, inflow * valve + upper - lower], 1)

    def step(x, _):
        seen = jnp.hstack([x, wanted])
        u = _network(weights, seen, lambda h: jax.nn.gelu(h, False), jax.nn.sigmoid).T
        k1 = change(x, *u)
        k2 = change(x + k1 / 2, *u)
        k3 = change(x + k2 / 2, *u)
        x = x + (k1 + 2 * k2 + 2 * k3 + change(x + k3, *u)) / 6
        return x, 5 * (x - wanted) ** 2 + 10 * (jax.nn.relu(-x) + jax.nn.relu(x - 1))

    x, costs = lax.scan(step, p[:, :2], None, 50)
    cost = 5 * (p[:, :2] - wanted) ** 2 + costs.sum(0)
    return (cost / 51 + 10 * jax.nn.relu(jnp.abs(x - wanted) - 0.01)).mean(1)


def rocket(weights, p):
    mass, instability, gain, wind, *state = p.T

    def step(x, y, vx, vy, tilt, spin, gimbal):
        u = layers(weights, jnp.stack([x / 2, y / 2, vx / 2, vy / 2, tilt, spin / 2, gimbal], 1))
        gimbal, thrust = gimbal + 0.4 * (u[:, 0] - gimbal), (1 + 0.6 * u[:, 1]) / mass
        spin = spin + 0.05 * (instability * tilt + gain * thrust * gimbal)
        tilt = tilt + 0.05 * spin
        vx = vx + 0.05 * (9.81 * thrust * jnp.sin(tilt - 0.1 * gimbal) + wind)
        vy = vy + 0.05 * 9.81 * (thrust * jnp.cos(tilt) - 1)
        x, y = x + 0.05 * vx, y + 0.05 * vy
        cost = _soft(jnp.stack([x, y], 1)) + tilt**2 + 0.05 * (u**2).sum(1)
        return (x, y, vx, vy, tilt, spin, gimbal), cost

    return _total(step, (*state, 0 * mass), 80)


def truck(weights, p):
    tonnes, grade, gap, speed, ahead, swing, phase = p.T

    def step(gap, speed, ahead, force, phase):
        u = layers(weights, jnp.stack([gap, 3.6 * speed, 3.6 * ahead, force, grade], 1))[:, 0]
        force = force + 0.4 * (40 * u - force)
        speed = speed + 0.25 * ((force - 0.004 * speed**2) / tonnes - 9.81 * grade)
        ahead = ahead + 0.25 * swing * jnp.sin(phase)
        gap = gap + 0.25 * (ahead - speed)
        miss = (gap - 10 - 1.5 * speed) / 5
        cost = _soft(miss[:, None]) + 0.5 * jax.nn.relu(-miss) + 0.5 * u**2
        return (gap, speed, ahead, force, phase + 0.1), cost

    return _total(step, (gap, speed, ahead, 0 * gap, phase), 80)


def chain(weights, p):
    stiffness, gain, x, v = jnp.split(p, [1, 2, 18], 1)

    def step(x, v):
        u = _network(weights, jnp.hstack([x, v]), jax.nn.relu)
        stretch = jnp.roll(x, 1, 1) - x
        tension = stiffness * (stretch + 0.5 * jnp.tanh(stretch) ** 3)
        push = jnp.stack([gain * u, 0 * u], 2).reshape(len(u), -1)
        v = v + 0.2 * (tension - jnp.roll(tension, -1, 1) - 0.5 * x + push)
        x = x + 0.2 * v
        return (x, v), (x**2).sum(1) + 0.1 * (v**2).sum(1) + 0.1 * (u**2).sum(1)

    return _total(step, (x, v), 20)


COSTS = {
    cost.__name__.replace("_", " "): cost
    for cost in (quadrotor, arm, two_tanks, rocket, truck, chain)
}
