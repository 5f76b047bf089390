"""The result of a run, as data for `--json` and as text for people."""

import dataclasses
import json
import math
import re
from typing import Any

import numpy as np

from degenjax._frontends._ampl import NlModel
from degenjax._frontends._cli._job import Outcome
from degenjax._solution import Stationarity, Status, advice_on, wrapped
from degenjax._support._display import without_noise

Summary = dict[str, Any]

_VARIABLES_SHOWN = 20
_MINIMA_SHOWN = 10


def summary(outcome: Outcome, certify: bool, diagnose: bool) -> Summary:
    """Everything that is reported, under its key in the JSON form."""
    model, best = outcome.model, outcome.best
    minima: list[tuple[Any, int]]
    if outcome.sweep is None:
        statuses, minima = np.atleast_1d(best.status), [(best, 1)] * bool(best.success)
    else:
        statuses = np.asarray(outcome.sweep.solutions.status)
        minima = [(minimum, minimum.count) for minimum in outcome.sweep.minima()]
    facts = {
        "status": Status(int(best.status)).name,
        "success": bool(best.success),
        "objective": outcome.in_own_sense(best.objective),
        "sense": "maximize" if isinstance(model, NlModel) and model.maximize else "minimize",
        "stationarity": Stationarity(int(best.stationarity)).name,
        "residual": float(best.residual),
        "infeasibility": float(best.infeasibility),
        "steps": int(best.steps),
        "x": best.x.tolist(),
        "starts": statuses.size,
        "statuses": {Status(s).name: int(n) for s, n in enumerate(np.bincount(statuses)) if n},
        "minima": [
            {
                "objective": outcome.in_own_sense(minimum.objective),
                "count": count,
                "stationarity": Stationarity(int(minimum.stationarity)).name,
                "x": minimum.x.tolist(),
            }
            for minimum, count in minima
        ],
    }
    if isinstance(model, NlModel):
        facts["duals"] = (model.duals(best.multipliers) + 0.0).tolist()
        facts["reduced_costs"] = (model.reduced_costs(best.multipliers) + 0.0).tolist()
        facts["variable_names"] = model.variable_names
        facts["constraint_names"] = model.constraint_names
    if certify:
        facts["certificate"] = outcome.certificate()
    if diagnose:
        facts["diagnosis"] = outcome.diagnosis()
    return facts


def as_json(facts: Summary) -> str:
    return json.dumps(_plain(facts), allow_nan=False)


def _plain(value: Any) -> Any:
    """The value in JSON's types. These have no NaN and no infinity, which become null."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        value = {name: getattr(value, name) for name in names if not name.startswith("_")}
    if isinstance(value, Stationarity | Status):
        return value.name
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(facts: Summary, outcome: Outcome) -> str:
    fields = {
        "status": f"{facts['status']} after {facts['steps']} steps",
        "objective": f"{facts['objective']:.10g}" + " (maximized)" * (facts["sense"] == "maximize"),
        "stationarity": facts["stationarity"],
        "residual": f"{facts['residual']:.1e}",
        "infeasibility": f"{facts['infeasibility']:.1e}",
        **outcome.worst(),
    }
    if facts["starts"] > 1:
        tally = ", ".join(f"{count} {status}" for status, count in facts["statuses"].items())
        fields["starts"] = f"{facts['starts']}: {tally}"
    parts = [_aligned(fields), _variables(facts)]
    if outcome.sweep is not None and facts["minima"]:
        parts.append(_minima(facts, outcome.sweep._sizes()))
    if "certificate" in facts:
        parts.append(str(facts["certificate"]))
    if "diagnosis" in facts:
        parts.append(respelled(str(facts["diagnosis"]), as_flags=True))
    elif not facts["success"]:
        parts.append(wrapped(respelled(advice_on(outcome.best), as_flags=True)))
    return "\n\n".join(parts)


def respelled(advice: str, as_flags: bool) -> str:
    """With the program's flags or options in place of the names in Python."""

    def spelling(match: re.Match[str]) -> str:
        name = "starts" if match[1] == "sweep" else match[1]
        if as_flags:
            return "--" + name.replace("_", "-")
        return {"starts": "the option starts", "diagnose": "diagnose=1"}.get(name, name)

    advice = advice.replace("`bounds`", "bounds")
    return re.sub("`(sweep|max_steps|tol|time_limit|diagnose)`", spelling, advice)


def _aligned(fields: dict[str, str]) -> str:
    width = max(map(len, fields))
    return "\n".join(f"{name:{width}}  {value}" for name, value in fields.items())


def _variables(facts: Summary) -> str:
    x = facts["x"]
    names = facts.get("variable_names") or [f"x[{i}]" for i in range(len(x))]
    shown = zip(names, x[:_VARIABLES_SHOWN], strict=False)
    table = _aligned({name: f"{value + 0.0: .10g}" for name, value in shown})
    return table + _omitted(len(x) - _VARIABLES_SHOWN)


def _minima(facts: Summary, sizes: np.ndarray) -> str:
    minima, kind = facts["minima"], "maxima" if facts["sense"] == "maximize" else "minima"
    lines = [f"distinct {kind}: {len(minima)}", f"{'objective':>16}  {'starts':>7}  class  x"]
    for found in minima[:_MINIMA_SHOWN]:
        x = " ".join(f"{value:.6g}" for value in without_noise(found["x"], sizes, 9)[:6])
        x += " ..." * (len(found["x"]) > 6)
        objective, count, stationarity = found["objective"], found["count"], found["stationarity"]
        lines.append(f"{objective:16.10g}  {count:7}  {stationarity:5}  {x}")
    return "\n".join(lines) + _omitted(len(minima) - _MINIMA_SHOWN)


def _omitted(count: int) -> str:
    return f"\nand {count} more, which --json lists" if count > 0 else ""
