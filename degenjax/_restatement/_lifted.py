"""A plain problem with further variables, whose feasible set projects onto that of its source."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._groups import Box
from degenjax._model._inputs import Shapes, flat_bounds, flatten
from degenjax._problem import Problem
from degenjax._reformulations import Kind, Pairs
from degenjax._restatement._source import Source
from degenjax._solution import Multipliers
from degenjax._support._display import entry_names

_FIRMNESS = 1e3  # of the rows that count, so that a least relaxation shifts the others


class Lifted:
    """For a pair (a, b) of each kind, with new variables s and t:

        VANISHING    −b <= s,                              0 <= s ⊥ a >= 0
        SWITCHING    ±a <= s,   ±b <= t,                   0 <= s ⊥ t >= 0
        COUNTED      ±a <= s,   t <= 1,   Σ t >= zeros,    0 <= s ⊥ t >= 0

    These rows are affine if the user's are. A cone becomes ‖u‖ <= t, and a pair of cones two of
    those and G·H <= 0. Each row has the name of the constraint that it stems from.

    Attributes:
        problem: Its variables are (x, s, t).
        x: The source's point in them.
        names: Those of its rows, as `diagnose` takes them.
    """

    def __init__(self, source: Source, params: Any) -> None:
        self._source, form, user, kinds = source, source.form, source.problem, source.kinds
        self._own = own = np.flatnonzero((kinds != Kind.PLAIN) & (kinds != Kind.TWIN))
        vanishing, switching, counted = (np.flatnonzero(kinds == kind) for kind in [*Kind][1:4])
        two_sided = np.r_[switching, counted]
        quotas = form._choices.quotas if form._choices else ()

        def sides(z: Any, *params: Any) -> list[Any]:
            return [-side for side in form.split(source.rows(z[0], *params))[2:]]

        def ineq(z: Any, *params: Any) -> Any:
            (x, s, t), (a, b) = z, sides(z, *params)
            return source.flat(user.ineq, x, *params), jnp.concatenate(
                [
                    -b[vanishing] - s[vanishing],
                    *(sign * a[two_sided] - s[two_sided] for sign in (1, -1)),
                    *(sign * b[switching] - t[switching] for sign in (1, -1)),
                    _FIRMNESS * (t[counted] - 1),
                    *(_FIRMNESS * (q.zeros - t[q.start : q.stop].sum()[None]) for q in quotas),
                    *self._conic_rows(x, *params),
                ]
            )

        def second(z: Any, *params: Any) -> Any:
            places = own + own.size * (kinds[own] == Kind.VANISHING)
            return jnp.concatenate([z[2], sides(z, *params)[0][own]])[places]

        def of_x(function: Any) -> Any:
            return function and (lambda z, *params: function(z[0], *params))

        limits = flat_bounds(user.bounds, source.x, params, may_cross=True)
        lower, upper = (
            None if side is None else (Shapes.of(source.x).unflatten(side), None, None)
            for side in (limits.lower, limits.upper)
        )
        plain = [
            Box(of_x(box.variable), of_x(box.function), box.lower, box.upper)
            for box in source.plain
        ]
        pairs = [*plain, Box(lambda z, *_: z[1], second)]
        self.problem = Problem(of_x(user.objective), of_x(user.eq), ineq, pairs, (lower, upper))
        a, b = (np.abs(side[own]) for side in sides((source.x,), *[params] * (params is not None)))
        self.x = source.x, a, np.where(kinds[own] == Kind.COUNTED, 1 - np.sign(a), b)

        labels = np.array(source.names["pairs"], object)[form.traced.layout.origins.g[own]]
        for start, stop, _ in quotas:
            labels[start:stop] = _common_name(list(labels[start:stop]))
        rows = np.r_[vanishing, two_sided, two_sided, switching, switching, counted]
        conic = [*source.cone_names]
        if part := form.traced.layout.cone_pairs:
            conic += 3 * [*map(source.cone_pair_name, part.cones.heads.tolist())]
        self.names = {
            "x": [*(source.names.get("x") or entry_names("x", source.x)), *labels, *labels],
            "eq": source.names["eq"],
            "ineq": [
                *source.names["ineq"],
                *labels[rows],
                *(labels[q.start] for q in quotas),
                *conic,
            ],
            "pairs": [*(source.names["pairs"][i] for i in source.plain_entries), *labels],
        }

    def _conic_rows(self, x: Any, *params: Any) -> list[Any]:
        source, rows, layout = self._source, [], self._source.form.traced.layout
        if cones := source.form._cones:
            rows += [-cones.least(-source.form._of_cones(source.rows(x, *params)))[cones.heads]]
        if layout.cone_pairs:
            cones = layout.cone_pairs.cones
            g, h = (side[layout.conic] for side in source.sides(x, *params)[:2])
            rows += [v[cones.heads] for v in (-cones.least(g), -cones.least(h), cones.total(g * h))]
        return rows

    def shifts(self, z: Any, found: Multipliers, params: Any) -> Multipliers:
        """Those that make the source feasible at `z`, at which this problem needs those `found`."""
        source, form = self._source, self._source.form
        rows = np.asarray(source.rows(z[0], *[params] * (params is not None)))
        y, (*_, minus_a, minus_b) = np.zeros_like(rows), form.split(rows)
        if choices := form._choices:
            on_first = choices.choose(Pairs(-minus_a, -minus_b))
            is_zero, is_free = choices.roles(on_first, ~on_first)
            sides = np.r_[minus_a, minus_b]
            y[form.n_eq + form.n_ineq :] = np.where(is_zero, sides, sides.clip(0) * ~is_free)
        if cones := form._cones:
            lift = np.maximum(-cones.least(-form._of_cones(rows)), 0)
            y[form._first_cone_row :][: cones.size] = lift * (cones.places == 0)
        own = form.unflatten(source.point.replace(y=y))[1]
        if (layout := form.traced.layout).cone_pairs:
            # Taking the residual of their equations off both sides leaves a pair that holds.
            error = rows[form.traced.eq.size :][: layout.conic.size]
            g, h = (flatten(side, y.dtype).at[layout.conic].set(-error) for side in (own.g, own.h))
            own = own.replace(g=g, h=h)
        g, h = (
            shapes.unflatten(
                flatten(side, y.dtype).at[source.plain_entries].set(flatten(plain[:-1], y.dtype))
            )
            for shapes, side, plain in (
                (form.traced.g, own.g, found.g),
                (form.traced.h, own.h, found.h),
            )
        )
        ineq = form.traced.ineq.unflatten(found.ineq[0])
        own = own.replace(
            eq=found.eq, ineq=ineq, g=g, h=h, lower=found.lower[0], upper=found.upper[0]
        )
        return jax.tree.map(lambda leaf: np.asarray(leaf) + 0, own)


def _common_name(names: list[str]) -> str:
    """That of a whole array, from those of its entries."""
    stems = {name.rpartition("[")[0] or name for name in names}
    return stems.pop() if len(stems) == 1 else f"{names[0]} to {names[-1]}"
