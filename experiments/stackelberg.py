"""A Stackelberg game: a leader sets its output, and three Cournot followers respond.

The price is `DEMAND` less the total output. The followers' equilibrium minimizes a potential, in
which the costliest of them leaves the market once the leader is large enough.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import degenjax as dj
from degenjax import bilevel
from experiments import _report

DEMAND = 10.0
LEADER_COST = 1.0
FOLLOWER_COSTS = np.array([1.5, 2.0, 3.5])


def potential(outputs, leader):
    margins = DEMAND - leader - FOLLOWER_COSTS
    return (outputs @ outputs + outputs.sum() ** 2) / 2 - margins @ outputs


def loss(leader, outputs):
    return -leader * (DEMAND - leader - outputs.sum() - LEADER_COST)


GAME = bilevel.Bilevel(loss, dj.Problem(potential, bounds=(0, None)), bounds=(0, DEMAND))
START = 0.5, np.ones(3)


def closed_form():
    """The outputs of the leader and the followers, of whom the cheapest two stay in the market."""
    reach = DEMAND + FOLLOWER_COSTS[:2].sum()
    leader = (reach - 3 * LEADER_COST) / 2
    return leader, np.maximum((reach - leader) / 3 - FOLLOWER_COSTS, 0)


def by_descent():
    return bilevel.descend(GAME, *START, optax.sgd(0.5), steps=60)


def by_single_level(seed=0):
    single = bilevel.SingleLevel(GAME, *START)
    leaders = np.random.default_rng(seed).uniform(0, DEMAND, 8)
    starts = jax.vmap(single.start, in_axes=(0, None))(leaders, START[1])
    return single.answer(dj.sweep(single.problem, starts).best)


def plot(descent, answer, folder):
    leaders = jnp.linspace(0, 9, 181)
    outputs = dj.sweep(GAME.lower, jnp.ones((leaders.size, 3)), leaders, params_axis=0).solutions.x
    figure, (responses, profit) = _report.panels(1, 2, size=3.6)
    responses.plot(leaders, outputs, label=[f"cost {cost}" for cost in FOLLOWER_COSTS])
    responses.set(xlabel="leader's output", ylabel="follower's output")
    profit.plot(leaders, -jax.vmap(loss)(leaders, outputs), color="grey")
    profit.plot(descent.history.upper, -descent.history.objective, "o", ms=4, label="descent")
    profit.plot(answer.upper, -answer.objective, "*", ms=12, label="single level")
    profit.set(xlabel="leader's output", ylabel="leader's profit")
    responses.legend()
    profit.legend()
    _report.save_figure(figure, folder, "stackelberg")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    leader, outputs = closed_form()
    descent, answer = by_descent(), by_single_level(arguments.seed)

    def row(name, found):
        error = max(abs(found.upper - leader), np.abs(found.lower - outputs).max())
        return name, f"{found.upper:.8f}", f"{-found.objective:.8f}", f"{error:.1e}"

    rows = [row("descent", descent), row("single level", answer)]
    _report.print_table("The leader's optimum", ["route", "output", "profit", "error"], rows)
    print(f"\nDescent: {descent.failed} failed solves, {descent.nondifferentiable} kinks.")
    print(f"Single level: the followers' point is a minimizer: {answer.minimizer}.")
    plot(descent, answer, arguments.figures)


if __name__ == "__main__":
    main()
