"""Certifies a point with either-or constraints or cones, by the plain problems through it."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from degenjax._certify._active import SAFETY
from degenjax._certify._certificate import Certificate
from degenjax._model._faces import Place
from degenjax._restatement import MOST_FACES, Face, Source, undecided
from degenjax._solution import Multipliers, Stationarity

# Maps a face, its multipliers or None, and a time limit to the certificate of its plain problem.
Certifier = Callable[[Face, Any, float], Certificate]
Search = Callable[[], Iterable[Multipliers]]  # gives further multipliers to try

_SECOND_ORDER = "sosc", "piecewise_sosc", "strong_sosc", "critical"


def certify_faces(
    source: Source, certify: Certifier, others: Search, given: bool, seconds: float
) -> Certificate:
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
        own = dataclasses.replace(
            own, multipliers=multipliers, _has_pairs=form.n_pairs > 0, **facts
        )
        if face.places is not None and own.stationarity and np.any(face.places == Place.APEX):
            own = _at_apex(source, face, own, others)
        if kinks := source.kinks(float(form.tol)):
            reason = f"{kinks[0]} is a pair of cones that is not strictly complementary"
            own = _left_open(own, ("stationarity", "b_stationary", *_SECOND_ORDER), reason)
        return own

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


def _left_open(found: Certificate, tests: tuple[str, ...], reason: str) -> Certificate:
    undecided = found.undecided | dict.fromkeys(tests, reason)
    return dataclasses.replace(found, undecided=undecided, **dict.fromkeys(tests))  # type: ignore[arg-type]


def _at_apex(source: Source, face: Face, found: Certificate, others: Search) -> Certificate:
    """There the plain problem has equations, and so lets their multipliers leave the cone."""
    form, cones, tol = source.form, source.form._cones, float(source.form.tol)
    assert cones is not None

    def depth(multipliers: Multipliers) -> float:
        """How far inside their cones they are, if they pass the final test with room to spare."""
        shown, _, forces = source.measure(form.iterate(source.x, multipliers))
        least = np.min(cones.least(form._of_cones(forces))[face.places == Place.APEX])
        return float(max(least, 0) if shown.residual <= SAFETY * tol else min(least, -tol))

    own = -np.inf if found.multipliers is None else depth(found.multipliers)
    if own > tol:
        return found
    if found.unique_multipliers and -np.inf < own < -(tol**0.5):
        verdicts: Any = dict.fromkeys(("b_stationary", *_SECOND_ORDER[:3]), False)
        return dataclasses.replace(
            found, stationarity=Stationarity.NONE, multipliers=None, **verdicts
        )
    for multipliers in itertools.chain([found.multipliers] * (own >= 0), others()):
        if multipliers is not None and depth(multipliers) >= 0:
            found = dataclasses.replace(found, multipliers=multipliers)
            return _left_open(
                found, _SECOND_ORDER, "a multiplier at an apex may be on its cone's side"
            )
    reason = "no multiplier was found inside the cone at an apex"
    return _left_open(found, ("stationarity", "b_stationary", *_SECOND_ORDER), reason)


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
