"""Learns a matching layer from data, in mini-batches.

The layer turns features into scores, and projects these onto the doubly stochastic matrices. Its
row and column sums are linearly dependent, and wherever a match is certain, so are its bounds.
The data come from a layer with hidden weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import degenjax as dj
from experiments import _report

SIDE, FEATURES = 3, 4
TRAINING, HELD_OUT, BATCH, STEPS = 512, 256, 32, 300

MATCHING = dj.Problem(
    lambda match, scores: jnp.sum((match - scores) ** 2),
    eq=lambda match, _: (match.sum(axis=0) - 1, match.sum(axis=1) - 1),
    bounds=(0, None),
)


def layer(weights, features):
    """A `Solution` for each row of `features`."""
    uniform = jnp.full((SIDE, SIDE), 1 / SIDE)
    return jax.vmap(lambda row: dj.solve(MATCHING, uniform, weights @ row))(features)


def loss(weights, features, targets):
    found = layer(weights, features)
    errors = jnp.mean((found.x - targets) ** 2, axis=(1, 2))
    return jnp.mean(errors, where=found.success), found


@jax.jit
def train(weights, batches):
    """Returns the weights, and for each batch its loss and its counts of solves by outcome."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def step(carry, batch):
        weights, state = carry
        (value, found), gradient = jax.value_and_grad(loss, has_aux=True)(weights, *batch)
        updates, state = optimizer.update(gradient, state)
        record = value, found.success.sum(), found.differentiable.sum()
        return (optax.apply_updates(weights, updates), state), record

    (weights, _), records = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
    return weights, records


def plot(losses, targets, predictions, folder):
    figure, (curve, fit) = _report.panels(1, 2, size=3.6)
    curve.semilogy(losses, lw=1)
    curve.set(xlabel="mini-batch", ylabel="mean squared error")
    for name, predicted in predictions.items():
        fit.plot(targets.ravel(), predicted.ravel(), ".", ms=2, label=name)
    fit.set(xlabel="held-out entry", ylabel="predicted entry")
    fit.legend(markerscale=4, loc="upper left")
    _report.save_figure(figure, folder, "layer")


def main():
    arguments = _report.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(arguments.seed)
    hidden, first = (scale * random.normal(size=(SIDE, SIDE, FEATURES)) for scale in (0.4, 0.1))
    features = random.normal(size=(TRAINING + HELD_OUT, FEATURES))
    predict = jax.jit(lambda weights: layer(weights, features).x)
    targets = predict(hidden)

    picks = random.integers(TRAINING, size=(STEPS, BATCH))
    learnt, (losses, solved, smooth) = train(first, (features[picks], targets[picks]))
    predictions = {"before": predict(first)[TRAINING:], "after": predict(learnt)[TRAINING:]}
    rows = [
        (name, f"{np.mean((predicted - targets[TRAINING:]) ** 2):.1e}")
        for name, predicted in predictions.items()
    ]
    _report.print_table("Mean squared error on held-out data", ["training", "error"], rows)
    print(f"\nOf {picks.size} solves, {solved.sum()} succeeded, {smooth.sum()} differentiably.")
    plot(losses, targets[TRAINING:], predictions, arguments.figures)


if __name__ == "__main__":
    main()
