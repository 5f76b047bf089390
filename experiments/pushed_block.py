"""Learns the mass of a pushed block and its coefficient of friction from noisy trajectories.

At the first guess the block never slips, so its trajectory does not depend on either, and the
exact gradient is zero. The smoothed one points towards slipping.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import degenjax as dj
from experiments import _report
from experiments._fitting import fit_positive

GRAVITY, TIME_STEP, NOISE = 9.81, 0.05, 0.002  # in SI units
TRUTH, GUESS = np.array([1.5, 0.3]), np.array([3.0, 0.8])  # mass and friction
PUSHES, LENGTH, ITERATIONS = 8, 40, 250
KAPPAS = {"exact": 0.0, "smoothed": 1e-3}


def next_velocity(grip, step):
    """`grip` is the friction force as a share of its limit."""
    velocity, push, (mass, friction) = step
    return velocity + TIME_STEP * (push / mass - friction * GRAVITY * grip)


# Coulomb's law: the block rests, unless the grip is at the limit that opposes its motion.
CONTACT = dj.Problem(
    None, complementarity=dj.Box(lambda grip, _: grip, lambda *a: -next_velocity(*a), -1, 1)
)


def simulate(block, pushes, kappa):
    """The positions under one sequence of pushes, and whether each step succeeded."""

    def advance(state, push):
        velocity, grip = state
        step = velocity, push, block
        solution = dj.solve(CONTACT, grip, step)
        found = dj.smooth(CONTACT, solution, step, kappa=kappa, keep_value=True)
        velocity = next_velocity(found.x, step)
        return (velocity, found.x), (velocity, found.success)

    _, (velocities, success) = jax.lax.scan(advance, (0.0, 0.0), pushes)
    return TIME_STEP * jnp.cumsum(velocities), success


@jax.jit
def fit(pushes, observed, kappa):
    """The block, its loss and its trajectories at each iteration, and the count of failures."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, ITERATIONS), b1=0.8, b2=0.9)

    def loss(block):
        positions, success = jax.vmap(simulate, (None, 0, None))(block, pushes, kappa)
        return jnp.mean((positions - observed) ** 2), (block, positions, jnp.sum(~success))

    return fit_positive(loss, GUESS, optimizer, ITERATIONS)


def measurements(random):
    """Pushes, and the true block's positions by a closed form that owes nothing to the solver."""
    times = TIME_STEP * np.arange(LENGTH)
    strengths, rates = random.uniform([6, 2], [14, 6], (PUSHES, 2)).T
    pushes = strengths[:, None] * np.sin(rates[:, None] * times)
    velocities, limit = [np.zeros(PUSHES)], TIME_STEP * TRUTH[1] * GRAVITY
    for push in pushes.T:
        free = velocities[-1] + TIME_STEP * push / TRUTH[0]
        velocities.append(free - np.clip(free, -limit, limit))
    positions = TIME_STEP * np.cumsum(velocities[1:], axis=0).T
    return pushes, positions + random.normal(0, NOISE, positions.shape)


def plot(runs, observed, folder):
    figure, (plane, curve, paths) = _report.panels(1, 3)
    masses = np.linspace(0.8, 3.4, 100)
    sticking = 14 / (GRAVITY * masses)
    plane.fill_between(masses, sticking, 2, color="0.9")
    plane.text(3.3, 0.93, "never slips", ha="right", color="0.4")
    plane.plot(*TRUTH, "k*", ms=12, label="truth")
    times = TIME_STEP * np.arange(1, LENGTH + 1)
    paths.plot(times, observed[:4].T, "k.", ms=3)
    for (name, (losses, blocks, positions, _)), colour in zip(
        runs.items(), ("C1", "C0"), strict=True
    ):
        plane.plot(*blocks.T, color=colour, marker="o", ms=5, markevery=[-1], label=name)
        curve.semilogy(np.sqrt(losses), color=colour, label=name)
        paths.plot(times, positions[-1, :4].T, color=colour, lw=1)
    curve.axhline(NOISE, color="k", ls=":", label="noise")
    plane.set(xlabel="mass, kg", ylabel="friction", xlim=(0.8, 3.4), ylim=(0.1, 1))
    curve.set(xlabel="iteration", ylabel="RMS error in position, m")
    paths.set(xlabel="time, s", ylabel="position, m (dots: observed)")
    plane.legend(loc="upper left")
    curve.legend()
    _report.save_figure(figure, folder, "pushed-block")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    pushes, observed = measurements(np.random.default_rng(arguments.seed))
    runs = {name: jax.device_get(fit(pushes, observed, kappa)) for name, kappa in KAPPAS.items()}
    rows = [
        (
            name,
            *(f"{value:.4f}" for value in blocks[-1]),
            f"{100 * np.abs(blocks[-1] / TRUTH - 1).max():.2f} %",
            f"{np.sqrt(losses[-1]):.4f}",
            failures.sum(),
        )
        for name, (losses, blocks, _, failures) in runs.items()
    ]
    header = ["gradient", "mass", "friction", "larger error", "RMS error", "failed steps"]
    _report.print_table(f"A block of mass {TRUTH[0]} and friction {TRUTH[1]}", header, rows)
    plot(runs, observed, arguments.figures)


if __name__ == "__main__":
    main()
