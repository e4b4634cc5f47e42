"""Dynamic models, and runs as their model, start and series. They are filtered on loading.

dlm.Model        components, each with kind, states, F, G, W, discount, columns
dlm.Run          models, and which of them each step has; y and X, with null in a gap; labels,
                 columns, the start as a posterior, variance_discount
dlm.LoggedRun    the same, with y as logs
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blm_fn import dlm
from blm_fn._record import replaced
from blm_fn.conjugate import Posterior, posterior_of
from blm_fn.dlm import logs, schedule
from blm_fn.dlm.filtering import run_filter, trace_of
from blm_fn.dlm.model import component, model_of, parts_of
from blm_fn.dlm.runs import Runs, runs_of
from blm_fn.dlm.schedule import Series
from blm_fn.dlm.unknowns import Place, unknowns
from blm_fn.engine import State
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.registry import encode, inner


def write_model(model: dlm.Model) -> Json:
    keys = "kind", "states", "F", "G", "W", "discount", "columns"
    return {"components": [{key: getattr(part, key) for key in keys} for part in parts_of(model)]}


def read_model(fields: Fields) -> dlm.Model:
    def read(part: Fields) -> Any:
        kind = scalars.instance(part.raw("kind"), str, "A component's kind", "a string")
        F = part.array("F", (None,))
        G, W, discount = (part.raw(key) for key in ("G", "W", "discount"))
        return component(
            kind, part.items("states"), F, G, W, discount, part.names("columns", len(F))
        )

    return model_of(*map(read, fields.each("components")))


def _write_series(series: Series, start: State, discount: float) -> Json:
    plan, y, labels, columns = series
    return {
        "models": [write_model(model) for model in plan.models],
        "which": plan.which if len(plan.models) > 1 else None,
        "y": np.where(np.isnan(y), np.array(None), y),
        "X": np.where(np.isnan(plan.X), np.array(None), plan.X) if plan.X.shape[1] else None,
        "labels": write_labels(labels),
        "columns": columns,
        "start": encode(posterior_of(start)),
        "variance_discount": discount,
    }


def _read_series(fields: Fields) -> tuple[Series, State, float]:
    models = [read_model(each) for each in fields.each("models")]
    n = len(fields.items("y"))
    scalars.count(len(models), "The number of models", at_least=1)
    model: Any = models[0]
    if fields.has("which"):
        model = [models[int(i)] for i in fields.array("which", (n,), 0, len(models) - 1)]
    series = schedule.read_series(model, fields.raw("y"), fields.raw("X"), "drop")
    columns = fields.names("columns", series.plan.X.shape[1])
    series = series._replace(labels=read_labels(fields, "labels", n), columns=columns)
    start = schedule.read_belief(models[0], inner(fields, "start", Posterior))
    return series, start, schedule.read_variance_discount(fields.raw("variance_discount"), start)


def write_run(run: dlm.Run) -> Json:
    series = Series(
        trace_of(run).plan, trace_of(run).y, trace_of(run).labels, trace_of(run).columns
    )
    return _write_series(series, trace_of(run).start, trace_of(run).variance_discount)


def read_run(fields: Fields) -> dlm.Run:
    return run_filter(*_read_series(fields))


def write_logged_run(run: logs.LoggedRun) -> Json:
    return write_run(logs.on_log_scale(run) or run)


def read_logged_run(fields: Fields) -> logs.LoggedRun:
    return logs.logged(read_run(fields))


def write_runs(runs: Runs) -> Json:
    series = Series(runs.plan, runs.y, runs.labels, runs.columns)
    return _write_series(series, runs.state, runs.variance_discount) | {
        "places": [[place.kind, place.component, place.state] for place in runs.places],
        "values": runs.values,
        "stretches": runs.stretches,
        "units": runs.units,
        "logged": runs.logged,
    }


def read_runs(fields: Fields) -> Runs:
    series, start, discount = _read_series(fields)
    known = list(unknowns(series.plan.models[0], np.ones((1, series.plan.X.shape[1])), 1.0, False))
    parts = enumerate(parts_of(series.plan.models[0]))
    known += [Place("damping", i) for i, part in parts if part.kind == "autoregressive"]
    listed = fields.items("places")
    places = tuple(place for saved in listed for place in known if list(place) == saved)
    if len(set(places)) != len(listed):
        raise InputError(f"{fields.where}'s places are not those of its model.")
    units = fields.array("units", (None,), 1e-300)
    tiny = 1e-300
    return replaced(
        runs_of(series, start, discount, places),
        values=fields.array("values", (len(units), len(places)), 0),
        stretches=fields.array("stretches", (len(units), start.p), tiny),
        units=units,
        logged=fields.flag("logged"),
    )
