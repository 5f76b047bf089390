"""Random JAX programs: chains of maps from N numbers to N numbers, with closed-over constants."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

N = 12
DTYPES = float, np.float32, np.float16, jnp.bfloat16, int, np.int32, np.int8, np.uint8, bool
STEPS = []


def step(make):
    """Lists `make(random)`, which draws its constants and gives a map."""
    STEPS.append(make)
    return make


def pick(random, options):
    return options[random.integers(len(options))]


def constant(random, *shape, share=0.15):
    """Small whole numbers, which are exact in every type, cancel often and are mostly zero."""
    dtype = pick(random, DTYPES)
    signs = [1, 2] if dtype is np.uint8 else [-1, 1, -1, 1, 2]
    values = (random.choice(signs, shape) * (random.random(shape) < share)).astype(dtype)
    return pick(random, [np.asarray, jnp.asarray])(values)


def indices(random, count=N, size=N):
    return random.integers(size, size=count).astype(pick(random, [int, np.int32, np.uint8]))


@step
def entrywise(random):
    functions = jnp.sin, jnp.tanh, jnp.abs, jnp.square, jnp.negative, jax.nn.relu, jax.nn.softplus
    return pick(random, functions)


@step
def weights(random):
    a = constant(random, 3, 4, share=0.5)
    return lambda x: (x.reshape(3, 4) * a + a).ravel()


@step
def matrices(random):
    a, b, c = (constant(random, N, N) for _ in range(3))
    real = constant(random, N, N).astype(float)
    return pick(
        random,
        [
            lambda x: a @ x - x @ b,
            lambda x: jnp.transpose(a) @ jnp.asarray(real) @ a @ x / 4,
            lambda x: jnp.matmul(jnp.matmul(real, a), b) @ x / 4,
            lambda x: (jnp.multiply(a, real) + jnp.add(b, -real) - c) @ x,
            lambda x: jnp.where(jnp.asarray(a) != 0, real, jnp.flip(b)) @ x,
            lambda x: (jnp.cos(real) - 1 + jnp.tril(a)) @ x,
            lambda x: jnp.pad(real[1:], ((1, 0), (0, 0)), constant_values=0.5) @ x,
            lambda x: jnp.asarray(real).at[np.arange(3, N + 3)].get(fill_value=-0.5) @ x,
        ],
    )


@step
def contractions(random):
    a = constant(random, 2, 3, 2, share=0.5)
    return pick(
        random,
        [
            lambda x: jnp.einsum("bij,bkj->kib", a, x.reshape(2, 3, 2)).ravel()[:N],
            lambda x: jnp.einsum("ibj,jkb->bki", x.reshape(3, 2, 2), a).ravel()[-N:],
            lambda x: (x[:6].reshape(3, 2) @ x[4:].reshape(2, 4)).ravel(),
        ],
    )


@step
def copies(random):
    shift = int(random.integers(1, N))
    return pick(
        random,
        [
            lambda x: jnp.roll(x, shift)[::-1],
            lambda x: x.reshape(2, 3, 2).transpose(2, 0, 1).ravel(),
            lambda x: lax.reshape(x.reshape(3, 4), (N,), (1, 0)),
            lambda x: lax.pad(x[:7], x[shift], [(-1, 0, 1)]),
            lambda x: jnp.tile(x[1::3], 3),
            lambda x: jnp.stack(jnp.split(x, 3)[::-1], 1).ravel(),
            lambda x: jnp.concatenate([x[shift:], jnp.ones(shift)]),
            lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [shift], [4]), [shift - 1]),
        ],
    )


@step
def indexing(random):
    i, j, few = indices(random), indices(random, size=N + 4), indices(random, 4, 4)
    mode = pick(random, ["clip", "fill"])
    return pick(
        random,
        [
            lambda x: x[i] * x.at[j].get(mode=mode, fill_value=2.0),
            lambda x: x.at[j].add(x[i], mode=mode),
            lambda x: x.at[i[:5]].set(x[:5] ** 2),
            lambda x: x.at[np.unique(i[:4])].multiply(x[0], unique_indices=True),
            lambda x: x.reshape(3, 4).at[:, few].add(x.reshape(3, 4)).ravel(),
            lambda x: jnp.take_along_axis(x.reshape(3, 4), i.reshape(3, 4) % 4, 1).ravel(),
            lambda x: x.at[jnp.argmax(x[:3])].add(x[-1]),
            lambda x: jnp.append(jnp.sort(x[:3]), x[3:]),
        ],
    )


@step
def reductions(random):
    axis = int(random.integers(2))
    reduce = pick(
        random,
        [
            lambda a: a + a.sum(axis, keepdims=True),
            lambda a: a * a.max(axis, keepdims=True),
            lambda a: a - a.prod(axis, keepdims=True),
            lambda a: lax.cumsum(a, axis, reverse=bool(axis)),
            lambda a: jax.nn.softmax(a, axis),
        ],
    )
    return lambda x: reduce(x.reshape(3, 4)).ravel()


@step
def convolution(random):
    groups, batches = pick(random, [(1, 1), (2, 1), (1, 2)])
    shape = (2, 1, 6) if batches > 1 else (1, 2, 6)
    kernel = constant(random, 2, shape[1] // groups, 3, share=0.7).astype(float)
    stride, spread, dilation = random.integers(1, 3, (3, 1)).tolist()
    padding, moves = [(int(random.integers(-1, 3)), 2)], random.random() < 0.3

    def convolve(x):
        own = x[: kernel.size].reshape(kernel.shape) if moves else kernel
        result = lax.conv_general_dilated(
            x.reshape(shape), own, stride, padding, spread, dilation, None, groups, batches
        )
        return jnp.resize(result, N)

    return convolve


@step
def selection(random):
    mask, which = constant(random, N, share=0.5), indices(random, size=3).astype(np.int32)
    return pick(
        random,
        [
            lambda x: jnp.where(mask, x, x[::-1] ** 2),
            lambda x: jnp.where(jnp.asarray(mask) * 0.1 > 0.1, x[0], x),
            lambda x: jnp.where(x > 0, x[::-1], 2 * x),
            lambda x: lax.select_n(which, x, jnp.roll(x, 1), jnp.ones(N)),
            lambda x: jnp.clip(x, jnp.roll(x, 1) - 0.37, 0.83),
        ],
    )


@step
def conversion(random):
    return pick(
        random,
        [
            lambda x: x * jnp.floor(3.1 * x + 0.37).astype(int),
            lambda x: (x * jnp.exp(1j * x[::-1])).imag,
            lambda x: jnp.append(jnp.fft.fft(x[:4]).real, x[4:]),
            lambda x: x * lax.stop_gradient(x[::-1]),
        ],
    )


@step
def custom_rule(random):
    """The rule is that of another function, whose pattern is not that of the value."""
    a, recurs = constant(random, N, N), random.random() < 0.5
    forward, reverse = jax.custom_jvp(lambda x: x / 2), jax.custom_vjp(lambda x: jnp.sin(a @ x))
    forward.defjvp(lambda x, dx: (forward(*x) if recurs else x[0] / 2, a @ dx[0]))
    reverse.defvjp(lambda x: (jnp.sin(a @ x), x), lambda x, w: ((jnp.cos(a @ x) * w) @ a,))
    return pick(random, [forward, forward, reverse])


@step
def nesting(random):
    f, g = (pick(random, STEPS[:-1])(random) for _ in range(2))
    rates, reverse = constant(random, 3, 4, share=0.6), random.random() < 0.5

    def scanned(x):
        def turn(last, now):
            return now[0] * now[1] + last[::-1] / 2, last * now[0]

        return lax.scan(turn, x[:4], (x.reshape(3, 4), rates), reverse=reverse)[1].ravel()

    return pick(
        random,
        [
            jax.jit(lambda x: f(x)),
            jax.checkpoint(lambda x: f(x)),
            lambda x: lax.cond(x[0] > 0.1, f, g, x),
            lambda x: lax.fori_loop(0, 2, lambda i, x: f(x).at[i + 1].add(x[i]), x),
            lambda x: jax.vmap(f, 1, 1)(jnp.stack([x, x[::-1]], 1)).sum(1),
            lambda x: f(x) * g(x),
            scanned,
        ],
    )


def chain(random, length):
    steps = [pick(random, STEPS)(random) for _ in range(length)]

    def function(x):
        for apply in steps:
            x = apply(x)
        return x

    return function


def scalar_loop(random, terms=160):
    """A Python loop that is long enough to be vectorized, and the same in array operations."""
    forms = (
        lambda a, b, c: jnp.sin(a * c) * b,
        lambda a, b, c: jnp.maximum(a, c) ** 2 - b,
        lambda a, b, c: lax.stop_gradient(a) * b + c,
        lambda a, b, c: jnp.where(a > c, a, b * b),
    )
    kinds, (i, j) = random.integers(len(forms), size=terms), random.integers(N, size=(2, terms))
    c = random.normal(size=terms)

    def looped(x):
        values = [forms[kinds[k]](x[int(i[k])], x[int(j[k])], c[k]) for k in range(terms)]
        return jnp.stack([value * x[k % N] for k, value in enumerate(values)])

    def at_once(x):
        values = jnp.choose(kinds, [form(x[i], x[j], c) for form in forms], mode="clip")
        return values * x[np.arange(terms) % N]

    return looped, at_once
