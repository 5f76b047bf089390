"""The algebra of cones, against its definitions in dense matrices."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from degenjax._algebra import ConeProduct, Matrix, Pattern
from degenjax._kkt._cone import WithCones

SIZES = 3, 1, 40, 2, 5
CONES = ConeProduct(SIZES)
RANDOM = np.random.default_rng(0)


def parts(v):
    return np.split(np.asarray(v), np.cumsum(SIZES)[:-1])


def inside():
    tails = [RANDOM.normal(size=size - 1) for size in SIZES]
    return jnp.concatenate([np.r_[np.linalg.norm(u) + RANDOM.uniform(0.1, 1), u] for u in tails])


def arrow(v):
    def one(p):
        matrix = p[0] * np.eye(p.size)
        matrix[0], matrix[:, 0] = p, p
        return matrix

    return block_diag(*map(one, parts(v)))


def test_products_quotients_and_inverses():
    a, b = inside(), jnp.asarray(RANDOM.normal(size=CONES.size))
    assert_allclose(CONES.product(a, b), arrow(a) @ b, atol=1e-12)
    assert_allclose(arrow(a) @ CONES.quotient(b, a), b, atol=1e-11)
    assert_allclose(arrow(a) @ CONES.inverse(a), CONES.places == 0, atol=1e-12)


def test_a_projection_splits_a_vector_into_orthogonal_parts_of_the_cone():
    v = jnp.asarray(RANDOM.normal(size=(CONES.size, 30)))
    positive, negative = CONES.projection(v), CONES.projection(-v)
    assert_allclose(positive - negative, v, atol=1e-12)
    assert_allclose(CONES.total(positive * negative), 0, atol=1e-12)
    assert CONES.least(positive).min() > -1e-12


def test_a_frame_is_orthonormal_and_turns_matrices_as_it_turns_vectors():
    frame = CONES.frame(inside())
    basis = np.stack([CONES.into(frame, e) for e in jnp.eye(CONES.size)], axis=1)
    assert_allclose(basis.T @ basis, np.eye(CONES.size), atol=1e-12)
    assert_allclose(
        CONES.out_of(frame, jnp.asarray(basis[:, 7])), np.eye(CONES.size)[7], atol=1e-12
    )
    dense = RANDOM.normal(size=(1 + CONES.size, 4))
    turned = CONES.rows_into(frame, Matrix(dense.ravel(), Pattern.full(*dense.shape)), 1)
    assert_allclose(turned.dense(), block_diag(1, basis) @ dense, atol=1e-12)


def test_the_scaling_takes_the_dual_to_the_slack_and_a_step_ends_on_the_boundary():
    cone, slack, dual = WithCones(jnp.ones(CONES.size, bool), CONES, 0), inside(), inside()
    scaling = cone.scaling(slack, dual)
    image = cone.out_of(scaling.frame, scaling.compliance * cone.into(scaling.frame, dual))
    assert_allclose(image, slack, atol=1e-10)
    change = -inside() + 0.01 * RANDOM.normal(size=CONES.size)
    assert_allclose(CONES.least(slack + change / cone.shrinkage(slack, change)), 0, atol=1e-11)
