"""Each factorization against NumPy's dense solution and eigenvalues."""

from unittest import mock

import jax
import numpy as np
import pytest

import degenjax as dj
from degenjax._algebra import Coefficients, Matrix, Pattern, _ordering
from degenjax._algebra._dense import DenseSystem
from degenjax._algebra._ordering import minimum_degree
from degenjax._algebra._sparse import Layout, SparseSystem
from degenjax._algebra._tail import Tail

N, M, PAIRS, LANES = 60, 24, 4, 100
RANDOM = np.random.default_rng(0)
# A band with an arrow; and short rows, a full one, and pairs with one long side.
H_MASK = np.abs(np.subtract.outer(range(N), range(N))) <= 1
H_MASK[0], H_MASK[:, 0] = True, True
J_MASK = RANDOM.random((M, N)) < 0.05
J_MASK[3], J_MASK[-1, ::2] = True, True
PATTERNS = [Pattern(*np.nonzero(mask), mask.shape) for mask in (H_MASK, J_MASK)]


def system_of(kind):
    if kind == "dense":
        return DenseSystem(M, N)
    layout = Layout(*PATTERNS, PAIRS)
    with mock.patch.object(_ordering, "_LEAST_TAIL_DEGREE", 4 if kind == "tail" else np.inf):
        plan = layout.plan(2 if kind == "tail" else kind, np.inf)
    assert (plan.elimination.tail > 10) == (kind == "tail")
    return SparseSystem(layout, plan)


@pytest.fixture(scope="module")
def case():
    h = RANDOM.normal(size=(LANES, N, N)) * H_MASK
    h, j = h + h.swapaxes(1, 2), RANDOM.normal(size=(LANES, M, N)) * J_MASK
    diagonal = 10 ** RANDOM.uniform(0.3, 2, (LANES, 1)) * np.ones(N)
    weights = 10 ** RANDOM.uniform(-2, 3, (LANES, M)) * (np.arange(M) != 5)
    coupling = RANDOM.normal(size=(LANES, PAIRS)) * RANDOM.choice([0, 1, 30], (LANES, 1))
    w, (g, k) = weights[..., None] * np.eye(M), np.arange(M - 2 * PAIRS, M).reshape(2, -1)
    w[:, g, k] = w[:, k, g] = coupling
    a, t = RANDOM.normal(size=(LANES, N)), RANDOM.normal(size=(LANES, M))
    matrix = h + diagonal[..., None] * np.eye(N) + j.swapaxes(1, 2) @ w @ j
    u = np.linalg.solve(matrix, (a - np.einsum("li,lij->lj", t, j))[..., None])
    expected = u[..., 0], (j @ u)[..., 0], (w @ j @ u)[..., 0] + t
    arrays = [x.T for x in (h[:, H_MASK], j[:, J_MASK], diagonal, weights, coupling, a, t)]
    return arrays, expected, np.linalg.eigvalsh(matrix)[:, 0] > 0


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("kind", ["dense", np.inf, 16, 2, "tail"])
def test_inertia_and_solution(case, kind, on_cpu):
    (arrays, expected, truth), system = case, system_of(kind)

    @jax.jit
    def run(h, j, diagonal, weights, coupling, a, t):
        matrices = map(Matrix, (h, j), PATTERNS)
        factor = system.factor(Coefficients(*matrices, diagonal, weights, coupling), on_cpu, True)
        return factor.definite, factor.solve(a, t)

    definite, found = run(*arrays)
    assert 20 < truth.sum() < 80
    np.testing.assert_array_equal(definite, truth)
    for a, b in zip(found, expected, strict=True):
        assert np.all(np.abs(a.T - b).max(1) <= 1e-6 * np.abs(b).max(1))

    lane = int(np.argmax(truth))
    np.testing.assert_allclose(run(*(x[:, lane] for x in arrays))[1][0], expected[0][lane], 1e-6)
    spoiled = run(np.where(np.arange(LANES) == lane, np.nan, arrays[0]), *arrays[1:])
    assert not spoiled[0][lane]
    np.testing.assert_array_equal(np.delete(spoiled[1][0], lane, 1), np.delete(found[0], lane, 1))


def test_a_chain_is_ordered_with_little_fill_and_an_excess_is_refused():
    edges = np.array([np.arange(1023), np.arange(1, 1024)])
    order, below, tail = minimum_degree(edges, 1024, np.inf)
    assert sorted(order) == list(range(1024)) and max(map(len, below)) == 2 and tail == 0
    assert minimum_degree(edges, 1024, 100) is None


def test_a_qp_that_fills_in_is_solved_and_differentiated_in_a_batch():
    """Random short rows fill the factors. With equations alone, the truth is a linear solve."""
    random, n, m = np.random.default_rng(1), 400, 200
    places, values = random.integers(n, size=(m, 8)), random.normal(size=(m, 8))
    rows = np.zeros((m, n))
    np.add.at(rows, (np.arange(m)[:, None], places), values)
    problem = dj.Problem(
        lambda x, c: ((x - c) ** 2).sum(), eq=lambda x, c: (values * x[places]).sum(1)
    )
    centres, projector = random.normal(size=(3, n)), np.eye(n) - np.linalg.pinv(rows) @ rows

    def first_entry(centre):
        x = dj.solve(problem, np.zeros(n), centre).x
        return x[0], x

    with mock.patch.object(Tail, "of", wraps=Tail.of) as factors_a_tail:
        gradients, x = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(centres)
    assert factors_a_tail.called
    np.testing.assert_allclose(x, centres @ projector, atol=1e-8)
    np.testing.assert_allclose(gradients, np.tile(projector[0], (3, 1)), atol=1e-8)
