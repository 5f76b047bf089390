"""Traces a user's functions, as flat functions of the variables, their data and their constants."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import ConeProduct
from degenjax._groups import Box, Cardinality, Cones, Group
from degenjax._model._hoisting import Hoisted
from degenjax._model._inputs import NUMERIC, Shapes, call, flatten
from degenjax._model._limits import has_no_limit
from degenjax._model._modes import with_both_modes
from degenjax._model._snapshots import Snapshots
from degenjax._model._vectorize import vectorized
from degenjax._problem import Problem, groups, has_groups
from degenjax._reformulations import Layout, Sides, Spec
from degenjax._support._internals import Program, checked_axes, run_program, varying

_TRACES_PER_PROBLEM = 8
_INEQ = 2  # the place of `ineq` among the functions
_SPARSE_FROM = 0.3  # the share of zeros in a matrix


class Values(NamedTuple):
    """What the user's functions give, as vectors."""

    objective: Array
    eq: Array
    ineq: Array
    cones: Array
    sides: Sides


class Traced:
    """The objective, `eq`, `ineq` and both sides of the pairs, with no numbers in them.

    Problems that differ only in their numbers share one of these, and with it all that is compiled.

    Attributes:
        read: The places, among the numeric leaves of `params`, of those that a function reads.
        data_types: The types of those leaves, and then of the tracers that are closed over. One
            derivative rule covers both.
        zeros: For each function and each of its constants, the zeros that are structure, or None.
        embedded: The arrays that stay inside the functions. An edit of one makes all this void.
    """

    def __init__(self, programs: list[Program], shapes: Any, specs: list[Spec], read: Any):
        self._functions, self._ineq = [*map(_as_function, programs)], programs[_INEQ]
        self.variables, self.eq, self.ineq, self.cones, self.g, self.h = shapes
        self.cone_product = (
            ConeProduct(_cone_sizes(self.cones, "cones")) if self.cones.size else None
        )
        self.layout = Layout(specs)
        self.read: list[int] = read
        self.data_types: list[jax.ShapeDtypeStruct] = []
        self.constant_types: list[list[jax.ShapeDtypeStruct]] = []
        self.zeros: list[list[np.ndarray | None]] = []
        self.has_effects = False
        self.embedded = Snapshots()

    def __call__(self, x: Array, data: Sequence[Any], constants: Sequence[Any]) -> Values:
        x, data, constants = varying(x), varying(data), jax.lax.stop_gradient(constants)
        objective, eq, ineq, cones, *sides = (
            f(x, *data, *own) for f, own in zip(self._functions, constants, strict=True)
        )
        return Values(objective, eq, ineq, cones, Sides(*sides))

    def has_no_limit(self, data: Sequence[Any], constants: Sequence[Any]) -> Any:
        """Marks the rows of `ineq` whose limit stands for none."""
        return has_no_limit(self._ineq, *jax.lax.stop_gradient([*varying(data), *constants[_INEQ]]))


class _Trace(NamedTuple):
    traced: Traced
    constants: list[list[Any]]
    tracers: list[Any]
    sources: tuple[Snapshots, ...]

    @property
    def is_current(self) -> bool:
        return all(snapshots.are_current for snapshots in {*self.sources, self.traced.embedded})


_IN_USE: weakref.WeakValueDictionary[Hashable, Traced] = weakref.WeakValueDictionary()
_BY_PROBLEM: weakref.WeakKeyDictionary[Problem, dict[Any, _Trace]] = weakref.WeakKeyDictionary()


def trace(problem: Problem, x0: Any, params: Any) -> tuple[Traced, list[Any], list[list[Any]]]:
    """Checks and traces the functions at the shape of `x0`. Returns them, data and constants.

    As with `jax.jit`, a `Problem` remembers its traces, but a new one is traced anew. So is
    one whose arrays were edited in place.
    """
    leaves, structure = jax.tree.flatten(params)
    numbers = varying([leaf for leaf in leaves if is_numeric(leaf)])
    kinds = tuple(jax.typeof(leaf) if is_numeric(leaf) else leaf for leaf in leaves)
    variables, dtype = Shapes.of(x0), jax.tree.leaves(x0)[0].dtype
    context = checked_axes(), jax.sharding.get_abstract_mesh(), jnp.result_type(float)
    key = variables.tree, variables.shapes, dtype, structure, kinds, context
    known = _BY_PROBLEM.setdefault(problem, {}) if _is_hashable(key) else None
    if known is None or (found := known.get(key)) is None or not found.is_current:
        found = _trace(problem, variables, dtype, params, numbers)
        if known is not None and not found.tracers:
            known[key] = found
            if len(known) > _TRACES_PER_PROBLEM:
                del known[next(iter(known))]
    return found.traced, [numbers[i] for i in found.traced.read] + found.tracers, found.constants


def is_numeric(leaf: Any) -> bool:
    """Other leaves of `params`, such as functions and strings, are passed on as they are."""
    is_text = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"
    return isinstance(leaf, NUMERIC) and not is_text


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _trace(problem: Problem, variables: Shapes, dtype: Any, params: Any, numbers: Any) -> _Trace:
    if variables.size == 0:
        raise ValueError("`x0` holds no numbers.")
    x, values = varying(np.zeros(variables.size, dtype)), []

    def flat(name: str, functions: list[Any], x: Array, *numbers: Any) -> Array:
        supply = iter(numbers)
        given = jax.tree.map(lambda leaf: next(supply) if is_numeric(leaf) else leaf, params)
        args = (variables.unflatten(x),) + (() if params is None else (given,))
        parts = [value_of(function, name, args) for function in functions]
        values.append(jax.tree.map(lambda a: np.broadcast_to(0, np.shape(a)), parts))
        return varying(flatten(parts, dtype))

    given = groups(problem)
    boxes = [group for group in given if isinstance(group, Box)]
    named: dict[str, list[Any]] = {
        "objective": [problem.objective or (lambda *_: np.zeros(1))],
        "eq": [problem.eq],
        "ineq": [problem.ineq],
        "cones": [problem.cones],
        "complementarity: G": [group._sides()[0] for group in given],
        "complementarity: H": [group._sides()[1] for group in given],
        "complementarity: limit": [
            functools.partial(_moving_limit, getattr(box, side), box.variable)
            for side in ("lower", "upper")
            for box in boxes
            if callable(getattr(box, side))
        ],
    }
    copied, embedded = Snapshots(), Snapshots()
    for box in boxes:
        for limit in (box.lower, box.upper):
            copied.take(None if callable(limit) else limit)
    parts = [
        Hoisted(jax.make_jaxpr(functools.partial(flat, *item))(x, *numbers), copied, embedded)
        for item in named.items()
    ]
    objective, (eq,), (ineq,), (cones,), g, h, _ = values
    _check_sizes(objective, g, h)
    shapes = [variables, *map(Shapes.of_value, (eq, ineq, cones))]
    shapes += [_side_shapes(side, problem) for side in (g, h)]
    specs = [*map(_spec, given, g, h)]

    read = [i for i in range(len(numbers)) if any(part.used[1 + i] for part in parts)]
    tracers = {id(tracer): tracer for part in parts for tracer in part.traced}
    links = tuple(tuple(list(tracers).index(id(t)) for t in part.traced) for part in parts)
    zeros = [[_known_zeros(array) for array in part.constants] for part in parts]
    key = (
        *(part.key for part in parts),
        *((shape.tree, shape.shapes) for shape in shapes),
        *(None if mask is None else mask.tobytes() for own in zeros for mask in own),
        *specs,
        links,
    )
    if (traced := _IN_USE.get(key)) is None or not traced.embedded.are_current:
        data = [*(numbers[i] for i in read), *tracers.values()]
        programs = [_bound(*pair, read, x, data) for pair in zip(parts, links, strict=True)]
        traced = _IN_USE[key] = Traced(programs, shapes, specs, read)
        traced.data_types = [*map(_type_of, data)]
        traced.constant_types = [[*map(_type_of, part.constants)] for part in parts]
        traced.zeros, traced.has_effects = zeros, any(part.has_effects for part in parts)
        traced.embedded = embedded
    constants = [part.constants for part in parts]
    return _Trace(traced, constants, list(tracers.values()), (copied, embedded))


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(value), jax.typeof(value).dtype)


def _known_zeros(array: np.ndarray) -> np.ndarray | None:
    """The zeros of a sparse matrix are structure. Other zeros are numbers like any other."""
    return (
        array == 0
        if array.ndim > 1 and array.size and np.mean(array == 0) >= _SPARSE_FROM
        else None
    )


def _bound(
    part: Hoisted, links: Sequence[int], read: list[int], x: Any, data: list[Any]
) -> Program:
    """One function, of all the data and its own constants. It keeps no hold on their values."""
    count = len(data)

    def flat(x: Array, *inputs: Any) -> list[Array]:
        given = dict(zip(read, inputs, strict=False))
        numbers = map(given.get, range(len(part.used) - 1))
        return part([inputs[len(read) + link] for link in links], inputs[count:], x, *numbers)

    arguments = x, *data, *part.constants
    return vectorized(jax.make_jaxpr(flat)(*arguments), *arguments)


def _as_function(program: Program) -> Callable[..., Array]:
    return with_both_modes(lambda *inputs: run_program(program, *inputs)[0], program)


def _check_sizes(objective: Any, g: list[Any], h: list[Any]) -> None:
    if (size := Shapes.of(objective).size) != 1:
        raise ValueError(f"`objective` must return a scalar, but it returns {size} values.")
    for sides in zip(g, h, strict=True):
        first, second = (Shapes.of(side).size for side in sides)
        if first != second:
            raise ValueError(
                f"`complementarity`: G has {first} entries and H has {second}. They must match."
            )


def value_of(function: Any, name: str, args: tuple[Any, ...]) -> Any:
    """What a user's function returns, which must be real numbers. None if there is none."""
    if function is None:
        return None
    value = call(function, name, *args)
    if value is None:
        raise TypeError(f"`{name}` returns None. Is a `return` missing?")
    for leaf in jax.tree.leaves(value):
        if not isinstance(leaf, NUMERIC) or jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` must return real numbers, but it returns {leaf!r}.")
        if jnp.issubdtype(jnp.result_type(leaf), bool) and np.size(leaf):
            raise TypeError(f"`{name}` returns a comparison. Return the difference of its sides.")
    return value


def _side_shapes(values: list[Any], problem: Problem) -> Shapes:
    shapes = [Shapes.of_value(value) for value in values or [None]]
    if not (values and has_groups(problem)):
        return shapes[0]
    return Shapes.of([shape.unflatten(np.empty(shape.size)) for shape in shapes])


def _spec(group: Group, g: Any, h: Any) -> Spec:
    """`g` and `h` are the values of its sides."""
    shapes = Shapes.of_value(g)
    if isinstance(group, Cones):
        sizes = _cone_sizes(shapes, "complementarity: G")
        if sizes != _cone_sizes(others := Shapes.of_value(h), "complementarity: H"):
            raise ValueError(
                f"`complementarity`: G of Cones has the shapes {shapes.shapes}, and H has "
                f"{others.shapes}. Their last axes must match."
            )
        return Spec(Cones, shapes.size, sizes)
    if isinstance(group, Cardinality):
        return Spec(Cardinality, shapes.size, int(group.most))
    if not isinstance(group, Box):
        return Spec(type(group), shapes.size)
    limits = np.stack([_spread(np, limit, shapes) for limit in group._limits()])
    return Spec(Box, shapes.size, limits.tobytes())


def _cone_sizes(shapes: Shapes, name: str) -> tuple[int, ...]:
    if () in shapes.shapes:
        raise ValueError(
            f"`{name}` must return vectors (t, u) along a last axis, but it returns a scalar. Join "
            "t and u, as with `jnp.append(t, u)`."
        )
    filled = (shape for shape in shapes.shapes if all(shape))
    return tuple(shape[-1] for shape in filled for _ in range(math.prod(shape[:-1])))


def _moving_limit(limit: Any, variable: Any, x: Any, params: Any = None) -> Array:
    value = call(limit, "complementarity: limit", params)
    shapes = Shapes.of_value(variable(x) if params is None else variable(x, params))
    dtype = jax.tree.leaves(x)[0].dtype
    is_array = isinstance(value, NUMERIC)
    return _spread(jnp, jnp.asarray(value, dtype) if is_array else flatten(value, dtype), shapes)


def _spread(xp: Any, limit: Any, shapes: Shapes) -> Any:
    """A limit for each entry of a side with these `shapes`."""
    shape = shapes.shapes[0] if len(shapes.shapes) == 1 else (shapes.size,)
    try:
        return xp.broadcast_to(limit, shape).ravel()
    except ValueError as error:
        raise ValueError(
            f"`complementarity`: the limits of a Box do not broadcast to its shape {shape}."
        ) from error
