"""Toll setting on Braess's network with a bypass.

Drivers take the quickest route, tolls included, so the flows minimize Beckmann's potential. Flow
is conserved at every node, and these four rows have rank three. Tolls on two of the roads are
chosen to make the total travel time least.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import degenjax as dj
from degenjax import bilevel
from experiments import _report

NODES = "SABT"
ROADS = "SA", "BT", "AT", "SB", "AB", "ST"
FREE_TIME = np.array([1.0, 1.2, 4.0, 3.5, 0.3, 14.0])
CONGESTION = np.array([0.30, 0.25, 0.05, 0.04, 0.05, 0.01])
SUPPLY = np.array([3.0, 0.0, 0.0, -3.0])
INCIDENCE = np.array([[(road[0] == n) - (road[1] == n) for road in ROADS] for n in NODES], float)
TOLLED = 2  # the first roads
HIGHEST_TOLL = 3.0


def potential(flows, tolls):
    return FREE_TIME @ flows + CONGESTION @ flows**3 / 3 + tolls @ flows[:TOLLED]


def total_time(tolls, flows):
    return flows @ (FREE_TIME + CONGESTION * flows**2)


DRIVERS = dj.Problem(potential, eq=lambda flows, _: INCIDENCE @ flows - SUPPLY, bounds=(0, None))
TOLLS = bilevel.Bilevel(total_time, DRIVERS, bounds=(0, HIGHEST_TOLL))
START = np.zeros(TOLLED), np.ones(len(ROADS))


def by_descent():
    return bilevel.descend(TOLLS, *START, optax.sgd(0.2, momentum=0.3), steps=80)


def by_single_level():
    single = bilevel.SingleLevel(TOLLS, *START)
    return single.answer(dj.solve(single.problem, single.x0))


def plot(descent, answer, folder):
    axis = np.linspace(0, HIGHEST_TOLL, 41)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, TOLLED)
    starts = np.broadcast_to(START[1], (len(grid), len(ROADS)))
    flows = dj.sweep(DRIVERS, starts, grid, params_axis=0).solutions.x
    times = jax.vmap(total_time)(grid, flows).reshape(axis.size, axis.size)

    figure, (landscape, roads) = _report.panels(1, 2, size=3.8)
    figure.colorbar(landscape.contourf(axis, axis, times, 14, cmap="Greys"), label="total time")
    landscape.plot(*descent.history.upper.T, "o-", ms=3, label="descent", clip_on=False)
    landscape.plot(*answer.upper, "*", ms=12, label="single level")
    landscape.set(xlabel=f"toll on {ROADS[0]}", ylabel=f"toll on {ROADS[1]}")
    places = jnp.arange(len(ROADS))
    roads.bar(places - 0.2, flows[0], 0.4, color="grey", label="no tolls")
    roads.bar(places + 0.2, answer.lower, 0.4, color="C1", label="best tolls")
    roads.set(xticks=places, xticklabels=ROADS, xlabel="road", ylabel="flow")
    landscape.legend(loc="upper left")
    roads.legend()
    _report.save_figure(figure, folder, "tolls")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    descent, answer = by_descent(), by_single_level()
    rows = [
        (name, *(f"{toll:.8f}" for toll in tolls), f"{time:.8f}")
        for name, tolls, time in [
            ("no tolls", START[0], descent.history.objective[0]),
            ("descent", descent.upper, descent.objective),
            ("single level", answer.upper, answer.objective),
        ]
    ]
    _report.print_table("Tolls", ["route", *ROADS[:TOLLED], "total time"], rows)
    print(f"\nThe tolls of the two routes differ by {abs(descent.upper - answer.upper).max():.1e}.")
    print(f"Descent: {descent.failed} failed solves, {descent.nondifferentiable} kinks.")
    print(f"Single level: the drivers' flows are a minimizer: {answer.minimizer}.")
    plot(descent, answer, arguments.figures)


if __name__ == "__main__":
    main()
