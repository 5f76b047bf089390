"""A batch of Nash games with their gradients, beside an IPOPT homotopy on their KKT systems.

    python benchmarks/nash.py [--count N]

Five firms with cubic costs and capacities sell into one market, and share a cap on their
emissions. Our time includes the search for every player's regret, which the peer does not make.
"""

import argparse
import time

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from _report import figure, on_one_core, print_table

from degenjax import games

FIRMS, CAPACITY, PEER_MEMBERS = 5, 3.0, 24
EMISSIONS = np.linspace(1.5, 0.5, FIRMS)


def firm(i):
    """The parameters are each firm's unit cost, and then the cap."""
    return games.Player(
        lambda x, p: x[i] * (p[i] + sum(x.values()) - 14) + x[i] ** 3 / 15, bounds=(0, CAPACITY)
    )


GAME = games.Nash(
    {i: firm(i) for i in range(FIRMS)},
    ineq=lambda x, p: sum(EMISSIONS[i] * x[i] for i in x) - p[-1],
)


@jax.jit
def ours(params):
    def loss(params):
        found = jax.vmap(lambda p: games.solve(GAME, dict.fromkeys(range(FIRMS), 1.0), p))(params)
        x = jnp.stack([*found.x.values()], axis=1)
        return jnp.sum(x**2), (x, found.success)

    return jax.grad(loss, has_aux=True)(params)


def by_homotopy(members):
    """The points, and the CPU seconds for each."""
    x, s, price, p, tau = (casadi.SX.sym("v", size) for size in (FIRMS, FIRMS, 1, FIRMS + 1, 1))
    slopes = p[:FIRMS] + casadi.sum1(x) + x - 14 + x**2 / 5 + price * EMISSIONS
    g = casadi.vcat([x, CAPACITY - x, price])
    h = casadi.vcat([slopes + s, s, p[-1] - casadi.dot(EMISSIONS, x)])
    z = casadi.vcat([x, s, price])
    model = {"x": z, "p": casadi.vcat([p, tau]), "f": 0, "g": casadi.vcat([-g, -h, g * h - tau])}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": "adaptive"}
    solver = casadi.nlpsol("peer", "ipopt", model, {"print_time": False, "ipopt": options})
    error = casadi.Function("error", [z, p], [casadi.norm_inf(casadi.fmin(g, h))])
    began, points = time.process_time(), []
    for member in members:
        point = np.r_[np.ones(FIRMS), np.zeros(FIRMS + 1)]
        for limit in 100.0 ** -np.arange(1, 8):
            point = solver(x0=point, p=np.r_[member, limit], ubg=0)["x"]
            if float(error(point, member)) <= 1e-6:
                break
        points.append(point.full().ravel()[:FIRMS])
    return np.array(points), (time.process_time() - began) / len(members)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000)
    count = parser.parse_args().count
    on_one_core()
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    params = np.c_[random.uniform(1, 7, (count, FIRMS)), random.uniform(4, 10, count)]
    clock = [time.process_time()]
    for _ in range(2):
        slopes, (x, success) = jax.device_get(ours(params))
        clock.append(time.process_time())
    first, seconds = np.diff(clock)
    points, theirs = by_homotopy(params[:PEER_MEMBERS])
    solved = success & np.isfinite(slopes).all(axis=1)
    header = [
        "Games",
        "Solved",
        "Farthest from IPOPT",
        "ms a game",
        "IPOPT, ms",
        "Ratio",
        "Compile, s",
    ]
    times = 1e3 * seconds / count, 1e3 * theirs, theirs * count / seconds, first - seconds
    row = [count, f"{solved.mean():.1%}", f"{np.abs(x[: len(points)] - points).max():.0e}"]
    print_table(f"Games of {FIRMS} players", header, [[*row, *map(figure, times)]])


if __name__ == "__main__":
    main()
