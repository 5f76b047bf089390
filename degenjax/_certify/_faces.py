"""Certifies a point of a problem with either-or constraints, by the plain problems through it."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from degenjax._certify._certificate import Certificate
from degenjax._restatement import MOST_FACES, Face, Source, undecided
from degenjax._solution import Stationarity

# Maps a face, its multipliers or None, and a time limit to the certificate of its plain problem.
Certifier = Callable[[Face, Any, float], Certificate]


def certify_faces(source: Source, certify: Certifier, given: bool, seconds: float) -> Certificate:
    """A KKT point of the hull is S-stationary, and one of every branch is B-stationary."""
    form, found, deadline = source.form, source.found, time.monotonic() + seconds
    facts: Any = {"objective": float(found.objective), "infeasibility": float(found.infeasibility)}
    if not (found.violation <= form.tol and np.isfinite(found.infeasibility)):
        kind = Stationarity.NONE
        return Certificate(feasible=False, stationarity=kind, b_stationary=False, **facts)

    def of(face: Face, given: bool) -> Certificate:
        left = max(deadline - time.monotonic(), 1e-3)
        own = certify(face, face.multipliers() if given else None, left)
        multipliers = own.multipliers and face.to_source(own.multipliers)
        return dataclasses.replace(
            own, multipliers=multipliers, _has_pairs=form.n_pairs > 0, **facts
        )

    ties = form.traced.layout.origins.g[undecided(source)]
    hull = of(Face.hull(source), given)
    biactive = (*(hull.biactive or ()), *(source.names["pairs"][i] for i in ties))
    if not ties.size or hull.b_stationary:
        return dataclasses.replace(hull, biactive=biactive)

    branches, reason = list[Certificate](), None
    for face in itertools.islice(Face.every(source), MOST_FACES + 1):
        if len(branches) == MOST_FACES or (branches and time.monotonic() > deadline):
            reason = "there are too many branches for the time limit"
            break
        branches.append(of(face, False))
    return _combined(source, branches, reason, biactive)


def _combined(
    source: Source, branches: list[Certificate], reason: str | None, biactive: tuple[str, ...]
) -> Certificate:
    def class_of(branch: Certificate) -> Stationarity:
        if branch.multipliers is None:
            return Stationarity.NONE
        shown = source.measure(source.form.iterate(source.x, branch.multipliers))[0].stationarity
        return min(max(Stationarity(int(shown)), Stationarity.W), Stationarity.M)

    def on_all(test: str) -> bool | None:
        verdicts = {getattr(branch, test) for branch in branches} | {None if reason else True}
        return False if False in verdicts else None if None in verdicts else True

    kinds = [*map(class_of, branches)]
    best, kind = branches[int(np.argmax(kinds))], max(kinds)
    reasons = {test: why for branch in branches for test, why in branch.undecided.items()}
    is_open = reason is not None and kind < Stationarity.M
    if reason is not None:
        reasons |= dict.fromkeys(["stationarity"] * is_open, reason)
        reasons |= dict.fromkeys(["b_stationary"] * (on_all("b_stationary") is None), reason)
    return dataclasses.replace(
        best,
        stationarity=None if is_open else kind,
        b_stationary=on_all("b_stationary"),
        descent=next((branch.descent for branch in branches if branch.descent is not None), None),
        biactive=biactive,
        sosc=False,
        piecewise_sosc=on_all("piecewise_sosc"),
        strong_sosc=on_all("strong_sosc"),
        undecided=reasons,
    )
