"""Wrote the pickle in this folder, with commit f191682 on the path.

It stands for what users have stored, so it is never written again by a later version.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax

import degenjax as dj
from degenjax import bilevel

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    nearest = dj.Problem(lambda x, p: (x - p) ** 2 / 2, ineq=lambda x, p: -x)
    solution = dj.solve(nearest, 1.0, -1.0)
    follower = dj.Problem(lambda x, u: -x * (8 - u - x), bounds=(0, None))
    game = bilevel.Bilevel(lambda u, x: -u * (8 - u - x), follower, bounds=(0, 10))
    results = {
        "solution": solution,
        "failure": dj.solve(nearest, -3.0, -1.0, max_steps=0),
        "sweep": dj.sweep(nearest, np.array([1.0, 2.0, np.nan]), -1.0),
        "certificate": dj.certify(nearest, solution.x, -1.0),
        "smoothed": dj.smooth(nearest, solution, -1.0, kappa=0.75),
        "descent": bilevel.descend(game, 1.0, 1.0, optax.sgd(0.5), steps=40),
        "search": bilevel.sweep(game, np.array([1.0, 6.0]), np.array([1.0, 3.0])),
    }
    Path(__file__).with_name("results.pickle").write_bytes(pickle.dumps(results, protocol=4))
