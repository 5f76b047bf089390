"""The lightest truss for a load, with stress limits that vanish with their bars.

The ground structure has ten bars, and is that of Achtziger and Kanzow (2008). Its variables are
the bars' areas and the displacements of the free nodes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import degenjax as dj
from experiments import _report

NODES = np.array([(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)], float)  # the first two are fixed
BARS = np.array([(0, 2), (1, 3), (2, 4), (3, 5), (2, 3), (4, 5), (0, 3), (1, 2), (2, 5), (3, 4)])
LOAD = np.array([0, 0, 0, 0, 0, -1.0, 0, 0])  # at the lower right node
MOST_COMPLIANCE, MOST_AREA, MOST_STRESS = 10.0, 100.0, 1.0

SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)
ENDS = np.eye(len(NODES))[BARS[:, 1]] - np.eye(len(NODES))[BARS[:, 0]]
STRETCH = (ENDS[:, 2:, None] * (SPANS / LENGTHS[:, None])[:, None]).reshape(len(BARS), -1)


def stresses(x):
    """Young's modulus is one."""
    return STRETCH @ x["shifts"] / LENGTHS


TRUSS = dj.Problem(
    lambda x: LENGTHS @ x["areas"],
    eq=lambda x: (x["areas"] * stresses(x)) @ STRETCH - LOAD,
    ineq=lambda x: LOAD @ x["shifts"] - MOST_COMPLIANCE,
    complementarity=dj.Vanishing(lambda x: x["areas"], lambda x: stresses(x) ** 2 - MOST_STRESS**2),
    bounds=(None, {"areas": MOST_AREA, "shifts": None}),
)


def start():
    """Equal bars that are just thick enough, and their displacements."""
    shifts = np.linalg.solve(STRETCH.T / LENGTHS @ STRETCH, LOAD)
    area = max(
        np.abs(STRETCH @ shifts / LENGTHS).max() / MOST_STRESS, LOAD @ shifts / MOST_COMPLIANCE
    )
    return {"areas": np.full(len(BARS), area), "shifts": shifts / area}


def least_volume():
    """A lower bound that ignores elasticity: any forces that bear the load, as a linear program."""
    forces = np.hstack([STRETCH.T, -STRETCH.T])
    return linprog(np.tile(LENGTHS, 2) / MOST_STRESS, A_eq=forces, b_eq=LOAD).fun


def plot(first, found, folder):
    figure, axes = _report.panels(1, 2)
    figure.set_figheight(2.3)
    for ax, x, title in zip(axes, (first, found), ("start", "solution"), strict=True):
        for bar, area, stress in zip(BARS, x["areas"], stresses(x), strict=True):
            if area > 1e-8:
                ax.plot(*NODES[bar].T, color="C0" if stress > 0 else "C1", lw=3 * area)
            else:
                ax.plot(*NODES[bar].T, ":", color="0.7", lw=1)
        ax.plot(*NODES[:2].T, "k>", *NODES[2:].T, "ko", ms=6)
        ax.annotate("", NODES[4] - [0, 0.35], NODES[4], arrowprops={"arrowstyle": "->"})
        ax.set(
            title=f"{title}: volume {LENGTHS @ x['areas']:.3g}", ylim=(-0.4, 1.1), aspect="equal"
        )
        ax.axis("off")
    _report.save_figure(figure, folder, "truss")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    found = dj.solve(TRUSS, start())
    kept = np.asarray(found.x["areas"] > 1e-8)
    largest = (jnp.abs(stresses(found.x)).max(where=bars, initial=0) for bars in (kept, ~kept))
    header = [
        "status",
        "steps",
        "volume",
        "lower bound",
        "bars",
        "largest stress",
        "in absent bars",
    ]
    row = dj.Status(int(found.status)).name, found.steps, f"{found.objective:.10f}"
    row += f"{least_volume():.10f}", kept.sum(), *(f"{stress:.3f}" for stress in largest)
    _report.print_table("The ten-bar truss", header, [row])
    plot(start(), found.x, arguments.figures)


if __name__ == "__main__":
    main()
