"""The best point of a run."""

import jax.numpy as jnp
from jax import Array

from degenjax._solution import Stationarity
from degenjax._support._loops import computed_once
from degenjax._support._pytree import select
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Best, Run


def keep_best(settings: Settings, run: Run, converged: Array, tol: Array) -> tuple[Best, Array]:
    """The better of the best point and the present one, and whether that is the present one.

    Of points that fail the test, the least infeasible is best, and then the lowest.
    """
    best, found = run.best, run.found
    passes = found.stationarity >= Stationarity.M.value
    grade = passes.astype(tol.dtype) + converged
    gain, size = best.objective - found.objective, run.units.objective + jnp.abs(found.objective)
    near, far = jnp.maximum(found.violation, tol), jnp.maximum(best.violation, tol)
    closer = ((near < far) | ((near == far) & (gain >= 0))) & (found.residual < jnp.inf)
    tie = jnp.abs(gain) <= settings.tie * tol * size
    lower = jnp.where(tie, found.stationarity > best.stationarity, gain > 0)
    # A slight violation may buy the root of the tolerance.
    better = jnp.where(converged, lower, jnp.where(passes, gain > -jnp.sqrt(tol) * size, closer))
    first = run.passes == 0
    keeps = first | (run.running & jnp.where(grade == best.grade, better, grade > best.grade))
    keeps = computed_once(keeps, tol)
    is_feasible = (found.violation <= tol**1.5) & (found.residual < jnp.inf)
    lowest = jnp.where(first, jnp.inf, best.lowest)
    is_lowest = is_feasible & (found.objective < lowest)
    violation = jnp.where(found.residual < jnp.inf, found.violation, jnp.inf)
    new = Best(
        run.point, found.objective, violation, found.stationarity, grade, lowest, best.lowest_x
    )
    return select(keeps, new, best).replace(
        lowest=jnp.where(is_lowest, found.objective, lowest),
        lowest_x=jnp.where(is_lowest, run.point.x, best.lowest_x),
    ), keeps
