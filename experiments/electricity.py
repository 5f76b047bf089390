"""Three strategic generators in a network whose operator sets a price at each node.

Each generator offers a quantity at its node. The operator then serves the consumers who value it
most, as far as the lines allow, and the multipliers of the nodes' balances are the prices. Every
equilibrium that is reported is checked by a grid of deviations, with an operator written in NumPy.
"""

import jax
import numpy as np

import degenjax as dj
from degenjax import games
from experiments import _report

NODES = "north", "east", "south"
COSTS, CAPACITY = np.array([10.0, 25.0, 40.0]), 120.0  # per MWh, and MW
CHOKE, SLOPES = (
    np.array([90.0, 100.0, 120.0]),
    np.array([2.0, 1.0, 0.6]),
)  # price = choke − slope·demand
# A triangle of equal lines. The flow from north to south is a third of their net injections' gap.
SHARES = np.array([1.0, 0.0, -1.0]) / 3
LIMITS = 100.0, 40.0, 30.0, 25.0, 10.0  # of that line, in MW
GRID = 2001


def offers(u):
    return jax.numpy.stack([u[node] for node in NODES])


OPERATOR = dj.Problem(
    lambda x, _: SLOPES @ x["demand"] ** 2 / 2 - CHOKE @ x["demand"],
    eq=lambda x, data: {
        "node": x["demand"] + x["export"] - offers(data[0]),
        "sum": x["export"].sum(),
    },
    ineq=lambda x, data: np.array([1, -1]) * (SHARES @ x["export"]) - data[1],
)


def generator(i):
    def cost(u, x, prices, limit):
        return -u[NODES[i]] * (prices.eq["node"][i] - COSTS[i])

    return games.Player(cost, bounds=(0, CAPACITY))


MARKET = games.Nash(
    {node: generator(i) for i, node in enumerate(NODES)}, lower=OPERATOR, prices=True
)


def prices_of(quantities, limit):
    """In closed form, for stacked offers: the line is either free, or at one of its limits."""
    level = ((CHOKE / SLOPES).sum() - quantities.sum(-1)) / (1 / SLOPES).sum()
    flow = (quantities - (CHOKE - level[..., None]) / SLOPES) @ SHARES
    spread = SHARES - (SHARES / SLOPES).sum() / (1 / SLOPES).sum()
    rent = (flow - np.clip(flow, -limit, limit)) / (SHARES @ (spread / SLOPES))
    return level[..., None] - rent[..., None] * spread


def profits_along(quantities, i, limit):
    """The grid of one generator's offers, and its profit there."""
    trials = np.tile(quantities, (GRID, 1))
    trials[:, i] = np.linspace(0, CAPACITY, GRID)
    return trials[:, i], trials[:, i] * (prices_of(trials, limit)[:, i] - COSTS[i])


def gain_on_grid(quantities, limit):
    profits = quantities * (prices_of(quantities, limit) - COSTS)
    return max(profits_along(quantities, i, limit)[1].max() - profits[i] for i in range(len(NODES)))


def plot(results, folder):
    shown = LIMITS[::2]
    figure, axes = _report.panels(1, len(shown))
    for ax, limit in zip(axes, shown, strict=True):
        found = results[limit]
        quantities = np.asarray(offers(found.x))
        for i, node in enumerate(NODES):
            ax.plot(*profits_along(quantities, i, limit), color=f"C{i}", label=node)
            ax.plot(quantities[i], -found.costs[node], "o", color=f"C{i}")
        verdict = "equilibrium" if found.success else "no equilibrium found"
        ax.set(title=f"{limit:.0f} MW: {verdict}", xlabel="own offer, MW", ylim=(0, None))
    axes[0].set(ylabel="profit, if the others stay")
    axes[0].legend()
    _report.save_figure(figure, folder, "electricity")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    start, lower = dict.fromkeys(NODES, 30.0), {"demand": np.full(3, 30.0), "export": np.zeros(3)}
    results = {}

    def row(limit):
        found = results[limit] = games.solve(MARKET, start, limit, lower_start=lower)
        quantities = np.asarray(offers(found.x))
        return (
            limit,
            "found" if found.success else "cycle" if found.cycled else "none found",
            *(
                ", ".join(f"{v:.1f}" for v in a)
                for a in (quantities, found.lower_multipliers.eq["node"])
            ),
            f"{max(found.regret.values()):.2g}",
            f"{max(gain_on_grid(quantities, limit), 0):.2g}",
        )

    header = ["line, MW", "equilibrium", "offers", "prices", "largest regret", "gain on the grid"]
    _report.print_table(f"Generators at {', '.join(NODES)}", header, map(row, LIMITS))
    plot(results, arguments.figures)


if __name__ == "__main__":
    main()
