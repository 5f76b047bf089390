"""Second-order cones beside Clarabel, and frictional contact beside an IPOPT homotopy.

    python benchmarks/cones.py programs [--count N] [--float32]
    python benchmarks/cones.py portfolio | contact [--count N]

The random programs have 12 variables and cones of 1 to 6 entries. Each is built around a known
solution, a ray or a conflict. Times are CPU times on one core, and leave out compiling.
"""

import argparse
import time

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from _report import figure, on_one_core, print_row, print_table
from scipy import sparse

import degenjax as dj

SIZE, EQUATIONS, CONES = 12, 3, (1, 2, 3, 3, 4, 4, 6, 6)
CUTS = np.cumsum(CONES)[:-1]
KINDS = {
    "regular": 0.467,
    "redundant": 0.167,
    "not strict": 0.166,
    "unbounded": 0.1,
    "infeasible": 0.1,
}
PROGRAM = dj.Problem(
    lambda x, p: p["c"] @ x,
    eq=lambda x, p: p["A"] @ x - p["b"],
    cones=lambda x, p: jnp.split(p["G"] @ x + p["h"], CUTS),
)
VERDICTS = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}


def complementary(random, size, strict):
    """A slack and its multiplier, each with two eigenvalues in one frame."""
    axis = random.normal(size=size - 1)
    frame = np.array([np.r_[1, sign * axis / np.linalg.norm(axis)] for sign in (1, -1)])
    is_slack = random.random(2) < 0.5 if size > 1 else np.repeat(random.random() < 0.5, 2)
    values = random.uniform(0.3, 2, 2) * (strict | (random.random(2) < 0.6))
    return (values * is_slack) @ frame, (values * ~is_slack) @ frame


def interior(random):
    tails = [random.normal(size=size - 1) for size in CONES]
    return np.concatenate([np.r_[np.linalg.norm(u) + random.uniform(0.1, 1), u] for u in tails])


def program(random, kind):
    a, g = random.normal(size=(EQUATIONS, SIZE)), random.normal(size=(sum(CONES), SIZE))
    x, y = random.normal(size=SIZE), random.normal(size=EQUATIONS)
    pairs = [complementary(random, size, kind != "not strict") for size in CONES]
    if kind == "redundant":  # Each second cone of a size is a multiple of the first.
        blocks = np.split(g, CUTS)
        for first in (2, 4, 6):
            factor = random.uniform(0.5, 2)
            blocks[first + 1][:] = factor * blocks[first]
            pairs[first + 1] = factor * pairs[first][0], pairs[first][1]
    s, z = map(np.concatenate, zip(*pairs, strict=True))
    if kind == "unbounded":
        ray = random.normal(size=SIZE)
        a -= np.outer(a @ ray, ray) / (ray @ ray)
        g += np.outer(interior(random) - g @ ray, ray) / (ray @ ray)
        c = random.normal(size=SIZE)
        c -= (c @ ray + 1) * ray / (ray @ ray)
        return {"c": c, "A": a, "b": a @ x, "G": g, "h": interior(random) - g @ x}
    if kind == "infeasible":  # The multipliers w prove it, and those of z bound the objective.
        w, z = interior(random), interior(random)
        g -= np.outer(w, w @ g) / (w @ w)
        s = s - (w @ s + 1) * w / (w @ w)
    return {"c": z @ g - y @ a, "A": a, "b": a @ x, "G": g, "h": s - g @ x}


def by_clarabel(c, a, b, g, h, sizes):
    """Its verdict, its value, and its CPU seconds."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(b))] + [
        clarabel.SecondOrderConeT(k) if k > 1 else clarabel.NonnegativeConeT(1) for k in sizes
    ]
    matrices = sparse.csc_matrix((len(c), len(c))), sparse.csc_matrix(np.vstack([a, -g]))
    began = time.process_time()
    found = clarabel.DefaultSolver(
        matrices[0], c, matrices[1], np.r_[b, h], cones, settings
    ).solve()
    verdict = VERDICTS.get(str(found.status).removeprefix("Almost"), "none")
    return verdict, found.obj_val, time.process_time() - began


def stacked(members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def timed_sweep(problem, start, members):
    """The solutions, and the CPU seconds for each in a second run."""
    starts, params = stacked([start] * len(members)), stacked(members)
    for _ in range(2):
        began = time.process_time()
        found = dj.sweep(
            problem, starts, params, params_axis=0, chunk_size=len(members), progress=False
        )
        found = jax.device_get(found.solutions)
    return found, (time.process_time() - began) / len(members)


def programs(count):
    random, tol = np.random.default_rng(0), 1e-6 if jax.config.jax_enable_x64 else 1e-3
    kinds = np.repeat([*KINDS], np.round(count * np.array([*KINDS.values()])).astype(int))
    members = [program(random, kind) for kind in kinds]
    found = dj.sweep(
        PROGRAM, np.zeros((len(kinds), SIZE)), stacked(members), params_axis=0
    ).solutions
    verdicts, values, _ = map(
        np.array, zip(*(by_clarabel(*p.values(), CONES) for p in members), strict=True)
    )
    ours, success = (
        np.array([dj.Status(s).name for s in found.status.tolist()]),
        np.asarray(found.success),
    )
    agrees = (ours == verdicts) & ~(
        success & (abs(found.objective - values) > tol * (1 + abs(values)))
    )
    is_false = ~agrees & np.isin(ours, [*VERDICTS.values()])
    print_table(
        "Beside Clarabel", ["Programs", "Count", "Agree", "Other verdict or value", "Median steps"]
    )
    for kind in (*KINDS, "all"):
        own = (kinds == kind) | (kind == "all")
        print_row(
            [kind, own.sum(), agrees[own].sum(), is_false[own].sum(), np.median(found.steps[own])]
        )


def portfolio(count, assets=30, factors=5):
    """The return in the worst case over an ellipsoid, with a limit on the risk."""
    random = np.random.default_rng(0)
    problem = dj.Problem(
        lambda x, p: x["doubt"] - p["mean"] @ x["w"],
        eq=lambda x, p: x["w"].sum() - 1,
        bounds=({"w": 0, "doubt": None}, None),
        cones=lambda x, p: [
            jnp.append(x["doubt"], p["error"] * x["w"]),
            jnp.append(0.02, p["loads"] @ x["w"]),
        ],
    )
    members = [
        {
            "mean": random.uniform(0.02, 0.15, assets),
            "error": random.uniform(0.02, 0.1, assets),
            "loads": random.normal(0, 0.1, (factors, assets)),
        }
        for _ in range(count)
    ]
    found, seconds = timed_sweep(problem, {"w": np.full(assets, 1 / assets), "doubt": 0.1}, members)

    def peer(p):
        w, doubt = np.eye(assets + 1)[:-1], np.eye(assets + 1)[-1:]
        g = np.vstack([w, doubt, p["error"][:, None] * w, 0 * doubt, p["loads"] @ w])
        h, sizes = (
            0.02 * (np.arange(len(g)) == 2 * assets + 1),
            [1] * assets + [assets + 1, factors + 1],
        )
        return by_clarabel(np.r_[-p["mean"], 1], w.sum(0)[None], np.ones(1), g, h, sizes)[1:]

    values, times = np.array([*map(peer, members)]).T
    _print_speed(
        "Clarabel",
        found,
        found.success & (abs(found.objective - values) < 1e-6),
        seconds,
        times.mean(),
        1,
    )


CORNERS = np.array([(a, b, -1) for a in (-1, 1) for b in (-1, 1)]) * [0.5, 0.4, 0.3]
STEP = 0.02


def _contact_rows():
    """Of two stacked boxes: their velocities to those at eight contacts, the normal one first."""

    def at(point):
        return np.hstack([np.eye(3), -np.cross(np.eye(3), point)])[[2, 0, 1]]

    ground = [np.hstack([at(p), np.zeros((3, 6))]) for p in CORNERS]
    between = [np.hstack([-at(p * [0.8, 0.8, -1]), at(0.8 * p)]) for p in CORNERS]
    return np.array(ground + between)


def _velocities(impulses, free):
    rows, inverse_mass = _contact_rows(), np.r_[[1] * 3, 12, 9, 7, [2] * 3, 37, 28, 23]
    return rows @ (free + inverse_mass * jnp.einsum("cij,ci->j", rows, impulses))


def _sides(z, p):
    """z holds the impulse and ψ of each contact, and p the free velocities and the friction."""
    impulses, psi = z.reshape(8, 4)[:, :3], z.reshape(8, 4)[:, 3:]
    v = _velocities(impulses, p[:12])
    cone = jnp.concatenate([p[12] * impulses[:, :1], impulses[:, 1:]], axis=1)
    return impulses[:, 0], v[:, 0], cone, jnp.concatenate([psi, v[:, 1:]], axis=1)


def contact_members(count):
    random, fall = np.random.default_rng(0), 9.81 * STEP * np.isin(np.arange(12), [2, 8])
    return [
        np.r_[random.normal(0, 10 ** random.uniform(-2, 0), 12) - fall, random.uniform(0.2, 0.9)]
        for _ in range(count)
    ]


def contact_problem():
    n, v, g, h = (lambda z, p, i=i: _sides(z, p)[i] for i in range(4))
    return dj.Problem(None, complementarity=[(n, v), dj.Cones(g, h)])


def contact_error(z, p):
    """That of Coulomb's law as it is usually written, with no ψ."""
    n, v, g, h = map(np.asarray, _sides(z, p))
    trial = g[:, 1:] - h[:, 1:]
    limit = np.minimum(
        1, g[:, :1].clip(0) / np.linalg.norm(trial, axis=1, keepdims=True).clip(1e-300)
    )
    return max(np.abs(np.minimum(n, v)).max(), np.abs(g[:, 1:] - limit * trial).max())


def by_homotopy(members):
    """The share that IPOPT solves, and its seconds for each. Cones are squares, and G·H <= τ.

    That form gives only the root of IPOPT's tolerance, so an error of 1e-3 counts as solved.
    """
    import casadi
    from _symbolic import translate

    def rows(z, p, tau):
        n, v, g, h = _sides(z, p)
        cones = [
            r for s in (g, h) for r in (-s[:, 0], jnp.sum(s[:, 1:] ** 2, axis=1) - s[:, 0] ** 2)
        ]
        return jnp.concatenate([-n, -v, n * v - tau, *cones, jnp.sum(g * h, axis=1) - tau])

    z, p, tau = (casadi.SX.sym(name, size) for name, size in (("z", 32), ("p", 13), ("tau", 1)))
    model = {"x": z, "p": casadi.vcat([p, tau]), "f": 0, "g": translate(rows, z, p, tau)[0]}
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-8,
        "max_iter": 500,
        "mu_strategy": "adaptive",
    }
    solver = casadi.nlpsol("peer", "ipopt", model, {"print_time": False, "ipopt": options})
    solved, seconds = 0, 0.0
    for member in members:
        point = np.zeros(32)
        for limit in 100.0 ** -np.arange(1, 8):
            began = time.process_time()
            point = solver(x0=point, p=np.r_[member, limit], ubg=0)["x"].full().ravel()
            seconds += time.process_time() - began
            if contact_error(point, member) <= 1e-3:
                solved += 1
                break
    return solved / len(members), seconds / len(members)


def contact(count):
    members = contact_members(count)
    found, seconds = timed_sweep(contact_problem(), np.zeros(32), members)
    right = found.success & (np.array([*map(contact_error, found.x, members)]) <= 1e-6)
    share, theirs = by_homotopy(members[:12])
    _print_speed("IPOPT", found, right, seconds, theirs, share)


def _print_speed(peer, found, right, ours, theirs, share):
    header = [
        "Members",
        "Solved",
        "False",
        "Steps: median, most",
        "ms a member",
        f"{peer}, ms (solved)",
        "Ratio",
    ]
    steps = f"{np.median(found.steps):.0f}, {found.steps.max()}"
    row = [
        len(right),
        f"{right.mean():.1%}",
        np.sum(found.success & ~right),
        steps,
        figure(1e3 * ours),
    ]
    print_table(
        "A batch", header, [[*row, f"{figure(1e3 * theirs)} ({share:.0%})", figure(theirs / ours)]]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["programs", "portfolio", "contact"])
    parser.add_argument("--count", type=int)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    on_one_core()
    jax.config.update("jax_enable_x64", not options.float32)
    globals()[options.part](options.count or (1000 if options.part == "programs" else 256))


if __name__ == "__main__":
    main()
