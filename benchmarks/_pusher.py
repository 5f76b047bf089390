"""Predictive control of a square that a finger pushes over a table, sticking or sliding on it.

The model is the quasi-static one of Hogan and Rodriguez (2016), with an ellipsoidal limit surface.
A stage has the state (x, y, heading, the finger's place on the face), the normal and tangential
force, and the finger's speeds of sliding up and down.
"""

import jax.numpy as jnp
import numpy as np

import degenjax as dj

HORIZON, STATES, WIDTH = 20, 4, 8
_TICK, _FRICTION, _HALF_SIDE, _GYRATION = 0.1, 0.2, 0.5, 0.4
_WEIGHTS = np.array([10, 10, 0, 0, 0.1, 0.1, 0.1, 0.1])
_UPPER = np.array([np.inf, np.inf, np.inf, 0.45, 3, np.inf, 2, 2])
_LOWER = np.r_[-_UPPER[:STATES], 0, -np.inf, -np.inf, -np.inf]
_NOISE = 0.005


def advance(states, controls):
    _, _, heading, place = states.T
    push, drag, up, down = controls.T
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    spin = (-_HALF_SIDE * drag - place * push) / _GYRATION**2
    rates = [cos * push - sin * drag, sin * push + cos * drag, spin, up - down]
    return states + _TICK * jnp.stack(rates, axis=-1)


def _stages(z):
    return z.reshape(HORIZON, WIDTH)


def _cost(z, p):
    goals = jnp.pad(p[STATES:].reshape(HORIZON, 2), [(0, 0), (0, WIDTH - 2)])
    return jnp.sum(_WEIGHTS * (_stages(z) - goals) ** 2)


def _defects(z, p):
    states, controls = jnp.split(_stages(z), 2, axis=1)
    return (states - advance(jnp.vstack([p[:STATES], states[:-1]]), controls)).ravel()


def _margins(z, p):
    """The finger slides only where its force is on that edge of the friction cone."""
    push, drag = _stages(z)[:, 4], _stages(z)[:, 5]
    return jnp.stack([_FRICTION * push - drag, _FRICTION * push + drag], axis=1).ravel()


PROBLEM = dj.Problem(
    _cost,
    _defects,
    complementarity=(lambda z, p: _stages(z)[:, 6:].ravel(), _margins),
    bounds=(np.tile(_LOWER, HORIZON), np.tile(_UPPER, HORIZON)),
)


def parameters(state, tick):
    """The state, and the part of a slalom that lies ahead."""
    times = _TICK * (tick + 1 + np.arange(HORIZON))
    return np.r_[state, np.c_[times, 0.5 * np.sin(1.5 * times)].ravel()]


def at_rest(state):
    return np.tile(np.r_[state, np.zeros(WIDTH - STATES)], HORIZON)


def shifted(values):
    """Anything indexed by stage, one tick later. The last stage is repeated."""
    stages = np.reshape(values, (HORIZON, -1))
    return np.vstack([stages[1:], stages[-1:]]).ravel()


def plant(state, plan, random):
    """The state after the first control of a plan, with noise."""
    moved = np.asarray(advance(state, plan[STATES:WIDTH])) + _NOISE * random.normal(size=STATES)
    return np.clip(moved, _LOWER[:STATES], _UPPER[:STATES])
