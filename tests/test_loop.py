"""The loops against NumPy and plain JAX, under every transformation that `solve` promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from degenjax._lanes._kernel import kernels_work
from degenjax._loop import fused, phased_loop, while_loop

RNG = np.random.default_rng(0)


def collatz(n, stop=1):
    """How often each of two phases runs. Lanes differ widely in that, and switch all the time."""

    def phase_of(carry):
        return jnp.where(carry["n"] <= stop, -1, carry["n"] % 2)

    def halve(carry):
        return {**carry, "n": carry["n"] // 2, "counts": carry["counts"] + np.array([1, 0])}

    def triple(carry):
        return {**carry, "n": 3 * carry["n"] + 1, "counts": carry["counts"].at[1].add(1)}

    start = {"n": n, "counts": jnp.zeros(2, jnp.int32), "empty": jnp.zeros(0), "flag": True}
    return phased_loop(lambda: start, phase_of, [halve, triple])["counts"]


@np.vectorize(signature="(),()->(2)", otypes=[int])
def collatz_in_python(n, stop):
    counts = np.zeros(2, int)
    while n > stop:
        counts[n % 2] += 1
        n = 3 * n + 1 if n % 2 else n // 2
    return counts


def square_root(a):
    return while_loop(lambda x: abs(x * x - a) > 1e-14 * a, lambda x: (x + a / x) / 2, 1.0)


def test_this_compiler_runs_unrolled_kernels():
    assert kernels_work()


@pytest.mark.parametrize("shape", [(), (5,), (1001,), (3, 20), (2, 300)])
def test_each_lane_runs_its_own_phases(shape):
    numbers, function = RNG.integers(1, 10_000, shape), collatz
    for _ in shape:
        function = jax.vmap(function)
    np.testing.assert_array_equal(jax.jit(function)(numbers), collatz_in_python(numbers, 1))


def test_nested_maps_over_different_arguments():
    numbers, stops = np.arange(1, 41), np.array([1, 10, 20])
    found = jax.jit(jax.vmap(jax.vmap(collatz, (0, None)), (None, 0)))(numbers, stops)
    np.testing.assert_array_equal(found, collatz_in_python(numbers, stops[:, None]))


def test_words_are_wide_enough_in_single_precision():
    numbers = 2**24 + np.arange(1, 100, dtype=np.int32)
    with jax.enable_x64(False):
        step = jax.vmap(lambda n: while_loop(lambda k: k % 7 != 0, lambda k: k + 1, n))
        np.testing.assert_array_equal(jax.jit(step)(numbers), -(-numbers // 7) * 7)


def test_a_loop_inside_a_loop():
    def roots_until_small(a):
        return while_loop(lambda c: c[0] > 2, lambda c: (square_root(c[0]), c[1] + 1), (a, 0))

    a = 10 ** RNG.uniform(0.5, 30, 100)
    value, count = jax.jit(jax.vmap(roots_until_small))(a)
    np.testing.assert_array_equal(count, np.ceil(np.log2(np.log2(a))))
    np.testing.assert_allclose(value, a ** (0.5**count), rtol=1e-12)


def test_a_step_too_large_to_unroll():
    matrix = RNG.uniform(size=(160, 160))

    def power_method(matrix, v):
        def step(carry):
            image = matrix @ carry[0]
            return image / jnp.linalg.norm(image), carry[0]

        return while_loop(lambda c: jnp.linalg.norm(c[0] - c[1]) > 1e-13, step, (v, 0 * v))[0]

    found = jax.jit(jax.vmap(power_method, (None, 0)))(matrix, RNG.uniform(size=(70, 160)))
    values, vectors = np.linalg.eig(matrix)
    np.testing.assert_allclose(found, np.tile(abs(vectors[:, values.real.argmax()]), (70, 1)))


def test_eager_scan_and_forward_derivative():
    np.testing.assert_allclose(square_root(2.0), np.sqrt(2))
    np.testing.assert_allclose(lax.map(square_root, jnp.array([4.0, 9.0])), [2, 3])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(square_root)))(np.array([4.0])), 0.25)


def test_fused_keeps_derivatives():
    x = RNG.normal(size=(4, 3))
    gradient = jax.grad(lambda x: jax.vmap(lambda v: fused(lambda: v @ jnp.sin(v)))(x).sum())
    np.testing.assert_allclose(jax.jit(gradient)(x), np.sin(x) + x * np.cos(x))


def test_callbacks():
    seen = []

    def printed(k):
        jax.debug.callback(lambda k: seen.append(int(k)), k)
        return k + 1

    def on_host(k):
        return jax.pure_callback(lambda k: 2 * k, k, k, vmap_method="sequential")

    jax.jit(lambda k: while_loop(lambda k: k < 3, printed, k))(0).block_until_ready()
    jax.effects_barrier()
    assert seen == [0, 1, 2]
    start = np.arange(1, 50, dtype=np.int32)
    found = jax.jit(jax.vmap(lambda k: while_loop(lambda k: k < 64, on_host, k)))(start)
    np.testing.assert_array_equal(found, start * 2 ** np.ceil(np.log2(64 / start)))


@pytest.mark.parametrize("check_vma", [True, False])
def test_under_shard_map(check_vma):
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "lanes"), jax.P("lanes")
    mapped = jax.shard_map(
        jax.vmap(square_root), mesh=mesh, in_specs=split, out_specs=split, check_vma=check_vma
    )
    a = RNG.uniform(1, 100, 50)
    np.testing.assert_allclose(jax.jit(mapped)(a), np.sqrt(a))


def test_a_step_must_keep_shapes():
    with pytest.raises(TypeError, match="keep the shapes"):
        while_loop(lambda x: x[0] > 0, jnp.sum, jnp.ones(2))


def moves(a):
    padded = lax.pad(a, 2.0, [(1, -1, 1), (-1, 2, 0)])
    parts = jnp.split(a, [1], axis=1) + list(jnp.unstack(a))
    block = lax.dynamic_update_slice(a, lax.dynamic_slice(a, (2, 1), (2, 2)), (0, 3))
    return padded, parts, block, a[::-1, ::2].T, jnp.tile(a, (2, 1)), lax.reshape(a, (12,), (1, 0))


def indexing(a):
    rows, columns = np.array([2, 0, 2]), np.array([[3, 1], [0, 0], [-1, 2]])
    gathers = a[rows], a[:, rows], a[rows, rows], jnp.take_along_axis(a, columns, axis=1)
    outside = a.at[np.array([7])].get(mode="fill", fill_value=3.0), a[jnp.argmax(a[:, 0])]
    return gathers, outside, a.at[rows].add(a), a.at[:, rows[:2]].set(1.0), jnp.sort(a[0])


def reductions(a):
    nothing = a[:0]
    empty = nothing.sum(), nothing.prod(), nothing.min(initial=5), nothing.max(initial=-5)
    flags = (nothing > 0).all(), (nothing > 0).any(), (a > 0).any(axis=0), (a > 0).sum()
    return empty, flags, nothing.astype(int).min(initial=4), a.max(axis=1), a.prod(axis=0)


def products(a):
    sparse = np.diag([1.0, -1, 0, 2])
    return a @ sparse, a.T @ a, jnp.einsum("ij,ik->ikj", a, a), a[:, :0] @ a[:0], a**2, a**-3


def derivatives(a):
    def function(x):
        return jnp.sum(jnp.exp(x[1:]) * jax.nn.relu(x[:-1])) + jnp.log1p(abs(x[0])) ** 1.5

    return jax.hessian(function)(a[0]), jnp.linalg.solve(a @ a.T + jnp.eye(3), a[:, 0])


@pytest.mark.parametrize("function", [moves, indexing, reductions, products, derivatives])
def test_unrolling_agrees_with_xla(function):
    a = RNG.normal(size=(6, 3, 4))
    found = jax.jit(jax.vmap(lambda a: fused(lambda: function(a))))(a)
    expected = jax.jit(jax.vmap(function))(a)
    for mine, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-12, atol=1e-13, strict=True)
