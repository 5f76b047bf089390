"""Learns the mass and the friction of a box that sticks, slides and tumbles in three dimensions.

Each time step is one solve, with an exact friction cone at each of the eight corners. The fit
predicts every measured velocity from the one before, and descends through those solves.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.spatial.transform import Rotation

import degenjax as dj
from experiments import _report
from experiments._fitting import fit_positive

GRAVITY, TIME_STEP, NOISE = 9.81, 0.02, 0.002  # in SI units; the noise is that of velocities
GIVE = 1e-3  # of a corner, in m/s for each N·s, which decides how a face shares its load
HALF = np.array([0.10, 0.08, 0.15])
CORNERS = HALF * np.array([*itertools.product([-1, 1], repeat=3)])
TRUTH, GUESS = np.array([2.0, 0.5]), np.array([1.0, 0.25])  # mass and friction
LENGTH, ITERATIONS = 110, 50
MOST_STEPS = 150  # of a solve in the fit, which leaves out those that need more


def pushes():
    """The force at each step, and the point of the box at which it acts."""
    times, forces, points = TIME_STEP * np.arange(LENGTH), *np.zeros((2, LENGTH, 3))
    low, high = times < 0.9, (times > 1.3) & (times < 1.62)
    forces[low, 0], points[low] = 16 * times[low], [0, 0.02, -0.12]
    forces[high, 1], points[high] = 8.5, [0, 0, HALF[2]]
    return forces, points


def next_velocity(impulses, step):
    """Linear and angular, under the push and these impulses at the corners."""
    (_, turn, velocity), (force, point), (mass, _) = step
    inertia = turn * (mass * (HALF @ HALF - HALF**2) / 3) @ turn.T
    spin = velocity[3:]
    torque = jnp.cross(turn @ point, force) - jnp.cross(spin, inertia @ spin)
    angular = TIME_STEP * torque + jnp.cross(CORNERS @ turn.T, impulses).sum(0)
    linear = (TIME_STEP * force + impulses.sum(0)) / mass - np.array([0, 0, TIME_STEP * GRAVITY])
    per_inertia = turn / (mass * (HALF @ HALF - HALF**2) / 3) @ turn.T
    return velocity + jnp.append(linear, per_inertia @ angular)


def corner_velocities(x, step):
    velocity = next_velocity(x["impulse"], step)
    return velocity[:3] + jnp.cross(velocity[3:], CORNERS @ step[0][1].T)


def clearance(x, step):
    centre, turn, _ = step[0]
    heights = centre[2] + CORNERS @ turn[2]
    return heights / TIME_STEP + corner_velocities(x, step)[:, 2] + GIVE * x["impulse"][:, 2]


def friction(step):
    return step[2][1]


CONTACT = dj.Problem(
    None,
    complementarity=[
        (lambda x, _: x["impulse"][:, 2], clearance),
        dj.Cones(
            lambda x, step: jnp.c_[friction(step) * x["impulse"][:, 2], x["impulse"][:, :2]],
            lambda x, step: jnp.c_[x["psi"], corner_velocities(x, step)[:, :2]],
        ),
    ],
)


def predict(state, push, box, max_steps=None):
    start = {"impulse": jnp.zeros((8, 3)), "psi": jnp.ones(8)}
    found = dj.solve(CONTACT, start, (state, push, box), max_steps=max_steps)
    return next_velocity(found.x["impulse"], (state, push, box)), found.success


@jax.jit
def simulate(box):
    """The state before each step, the velocity after it, and whether it was solved."""

    def advance(state, push):
        velocity, success = predict(state, push, box)
        turn = Rotation.from_rotvec(TIME_STEP * velocity[3:]).as_matrix() @ state[1]
        return (state[0] + TIME_STEP * velocity[:3], turn, velocity), (state, velocity, success)

    at_rest = jnp.array([0, 0, HALF[2]]), jnp.eye(3), jnp.zeros(6)
    return jax.lax.scan(advance, at_rest, pushes())[1]


@jax.jit
def fit(states, observed):
    """The loss, the box and the number of failed solves at each iteration."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, ITERATIONS), b1=0.7, b2=0.9)

    def loss(box):
        predicted, success = jax.vmap(lambda *step: predict(*step, box, MOST_STEPS))(
            states, pushes()
        )
        errors = (predicted - observed) * np.repeat([1, HALF.mean()], 3)
        return jnp.mean(errors**2, where=success[:, None]), (box, jnp.sum(~success))

    return fit_positive(loss, GUESS, optimizer, ITERATIONS)


def plot(states, boxes, folder):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 3.2), layout="constrained")
    scene, motion, estimates = (
        figure.add_subplot(1, 3, i + 1, projection="3d" if i == 0 else None) for i in range(3)
    )
    centres, turns, velocities = states
    edges = [e for e in itertools.combinations(range(8), 2) if bin(e[0] ^ e[1]).count("1") == 1]
    for shade, step in enumerate((0, 62, 82, LENGTH - 1)):
        for edge in (centres[step] + CORNERS @ turns[step].T)[np.array(edges)]:
            scene.plot(*edge.T, color=f"C{shade}", lw=1)
    scene.set(
        aspect="equal", xticks=[], yticks=[], zticks=[], title="start, slid, tipping, at rest"
    )
    times = TIME_STEP * np.arange(LENGTH)
    motion.plot(times, np.linalg.norm(velocities[:, :3], axis=1), label="speed, m/s")
    motion.plot(times, np.linalg.norm(velocities[:, 3:], axis=1) / 10, label="spin, 10 rad/s")
    motion.set(xlabel="time, s")
    estimates.plot(boxes / TRUTH, label=["mass", "friction"])
    estimates.axhline(1, color="k", ls=":")
    estimates.set(xlabel="iteration", ylabel="estimate over truth")
    motion.legend()
    estimates.legend()
    _report.save_figure(figure, folder, "tumbling-box")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    states, velocities, success = jax.device_get(simulate(TRUTH))
    measured = np.vstack([np.zeros(6), velocities])
    measured += np.random.default_rng(arguments.seed).normal(0, NOISE, measured.shape)
    _, boxes, failures = jax.device_get(fit((*states[:2], measured[:-1]), measured[1:]))
    rows = [
        (name, *(f"{value:.4f}" for value in box), failed)
        for name, box, failed in [
            ("truth", TRUTH, f"{np.sum(~success)} of {LENGTH}"),
            ("guess", GUESS, ""),
            ("fit", boxes[-1], f"{failures.sum()} of {LENGTH * ITERATIONS}"),
        ]
    ]
    _report.print_table("A tumbling box", ["box", "mass", "friction", "failed solves"], rows)
    plot(states, boxes, arguments.figures)


if __name__ == "__main__":
    main()
