"""Each kind of record to JSON fields and back.

Every key is spelt out here, so that renaming something inside the library cannot change a file.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blm_fn import dlm, gp, noise, selection
from blm_fn._record import brief
from blm_fn.conjugate import beliefs
from blm_fn.conjugate.stacks import Stack
from blm_fn.conjugate.streams import SufficientStatistics
from blm_fn.dlm.model import component, model_of
from blm_fn.errors import InputError
from blm_fn.gp import kernels, process
from blm_fn.inputs import scalars
from blm_fn.selection.problem import CoefficientPrior, Problem, labels
from blm_fn.selection.result import Model
from blm_fn.storage import core
from blm_fn.storage.fields import Fields, Json, packed


class _Codec(NamedTuple):
    kind: type
    write: Callable[[Any], Json]
    read: Callable[[Fields], Any]


def _plain(kind: type, *keys: str, records: tuple[str, ...] = ()) -> _Codec:
    """For a record that is its constructor's arguments, and so checks them itself."""

    def nested(convert: Callable[[Any], Any], value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [convert(item) for item in value]
        return None if value is None else convert(value)

    def write(record: Any) -> Json:
        inner = {key: nested(encode, getattr(record, key)) for key in records}
        return {key: getattr(record, key) for key in keys} | inner

    def read(fields: Fields) -> Any:
        inner = {key: nested(decode, fields.raw(key)) for key in records}
        return kind(**{key: fields.raw(key) for key in keys}, **inner)

    return _Codec(kind, write, read)


def _write_process(posterior: gp.Posterior) -> Json:
    sites = posterior._sites
    return {
        "prior": encode(posterior.prior),
        "locations": sites.locations,
        "y": sites.y,
        "X": sites.X,
        "measurement_variance": sites.measurement_variance,
        "axes": sites.axes,
        "names": sites.names,
    }


def _read_process(fields: Fields) -> gp.Posterior:
    prior = scalars.instance(decode(fields.raw("prior")), gp.Prior, "Its prior", "a gp.Prior")
    locations, X = fields.array("locations", (None, None)), fields.array("X", (None, None))
    sites, _ = process.read_sites(
        prior, locations, fields.raw("y"), X, fields.raw("measurement_variance")
    )
    axes, names = fields.names("axes", locations.shape[1]), fields.names("names", X.shape[1])
    return process.fit(prior, sites._replace(axes=axes, names=names), np.zeros((0, 0)))


def _write_model(model: dlm.Model) -> Json:
    keys = "kind", "states", "F", "G", "W", "discount", "columns"
    return {"components": [{key: getattr(part, key) for key in keys} for part in model._components]}


def _read_model(fields: Fields) -> dlm.Model:
    def read(part: Fields) -> Any:
        kind = scalars.instance(part.raw("kind"), str, "A component's kind", "a string")
        F = part.array("F", (None,))
        G, W, discount = (part.raw(key) for key in ("G", "W", "discount"))
        return component(
            kind, part.items("states"), F, G, W, discount, part.names("columns", len(F))
        )

    return model_of(*map(read, fields.each("components")))


def _write_result(result: selection.Result) -> Json:
    problem = result._problem
    return {
        "prior": encode(problem.prior),
        "n": problem.n,
        "names": problem.names,
        "inclusion": result.inclusion,
        "inclusion_error": result.inclusion_error,
        "mean": result.mean,
        "std": result.std if problem.df > 2 else None,
        "intercept": result.intercept,
        "top": [
            {
                "columns": m.columns,
                "probability": m.probability,
                "log_bayes_factor": m.log_bayes_factor,
            }
            for m in result.top
        ],
        "triangle": packed(problem.triangle),
        "lengths": problem.lengths,
        "centres": problem.centres,
        "intercept_weight": problem.weight if math.isfinite(problem.weight) else None,
        "floors": problem.floors,
        "weighted": problem.weighted,
    }


def _read_result(fields: Fields) -> selection.Result:
    prior, inclusion = decode(fields.raw("prior")), fields.array("inclusion", (None,), 0, 1)
    p, tiny = len(inclusion), math.ulp(0)
    if not isinstance(prior, CoefficientPrior) or len(getattr(prior, "mean", inclusion)) != p:
        raise InputError(f"{fields.where}'s prior is not one for selecting among {p} columns.")
    problem = Problem(
        prior,
        fields.integer("n", at_least=1),
        fields.names("names", p),
        np.ascontiguousarray(fields.triangle("triangle", p + 1)),
        fields.array("lengths", (p + 1,), tiny),
        fields.array("centres", (p + 1,)),
        fields.number("intercept_weight", tiny) if fields.has("intercept_weight") else math.inf,
        fields.array("floors", (p,), 0),
        fields.added("weighted") and fields.flag("weighted"),
    )
    known = {label: label for label in labels(problem.names, range(p))}

    def read(model: Fields) -> Model:
        columns = model.items("columns")
        if not all(isinstance(c, str | float) and c in known for c in columns):
            raise InputError(f"{fields.where} lists the unknown columns {brief(columns)}.")
        chance = model.number("probability", 0, 1)
        return Model(tuple(known[c] for c in columns), chance, model.number("log_bayes_factor"))

    top = tuple(map(read, fields.each("top")))
    if not any(model.probability for model in top):
        raise InputError(f"{fields.where} lists no model with a positive probability.")
    std = (
        fields.array("std", (p,), 0) if fields.has("std") else np.where(inclusion > 0, np.inf, 0.0)
    )
    error, mean = fields.array("inclusion_error", (p,), 0), fields.array("mean", (p,))
    return selection.Result(inclusion, error, mean, std, fields.number("intercept"), top, problem)


_CODECS = {
    "NormalGammaPrior": _plain(
        beliefs.NormalGammaPrior, "mean", "precision", "alpha", "beta", "names"
    ),
    "NormalPrior": _plain(beliefs.NormalPrior, "mean", "precision", "noise_precision", "names"),
    "NormalGammaPosterior": _Codec(
        beliefs.NormalGammaPosterior, core.write_posterior, core.read_posterior
    ),
    "NormalPosterior": _Codec(beliefs.NormalPosterior, core.write_posterior, core.read_posterior),
    "SufficientStatistics": _Codec(
        SufficientStatistics, core.write_statistics, core.read_statistics
    ),
    "Stack": _Codec(Stack, core.write_stack, core.read_stack),
    "noise.Weights": _plain(noise.Weights, "w"),
    "noise.Dense": _plain(noise.Dense, "covariance"),
    "noise.AR1": _plain(noise.AR1, "rho", "groups"),
    "noise.Exchangeable": _plain(noise.Exchangeable, "rho", "groups"),
    "noise.LowRank": _plain(noise.LowRank, "diagonal", "factors"),
    "gp.Matern": _plain(gp.Matern, "length", "nu"),
    "gp.Exponential": _plain(gp.Exponential, "length"),
    "gp.SquaredExponential": _plain(gp.SquaredExponential, "length"),
    "gp.Periodic": _plain(gp.Periodic, "length", "period"),
    "gp.Scaled": _plain(kernels.Scaled, "scale", records=("kernel",)),
    "gp.Sum": _plain(kernels.Sum, records=("parts",)),
    "gp.Product": _plain(kernels.Product, records=("parts",)),
    "gp.Prior": _plain(gp.Prior, "nugget", records=("kernel", "trend")),
    "gp.Posterior": _Codec(gp.Posterior, _write_process, _read_process),
    "dlm.Model": _Codec(dlm.Model, _write_model, _read_model),
    "selection.GPrior": _plain(selection.GPrior, "g"),
    "selection.HyperG": _plain(selection.HyperG, "a"),
    "selection.Uniform": _plain(selection.Uniform),
    "selection.Bernoulli": _plain(selection.Bernoulli, "p"),
    "selection.BetaBinomial": _plain(selection.BetaBinomial, "a", "b"),
    "selection.Result": _Codec(selection.Result, _write_result, _read_result),
}
_NAMES = {codec.kind: name for name, codec in _CODECS.items()}


def encode(record: object) -> Json:
    """A record's fields, with arrays left for the JSON writer."""
    if isinstance(record, gp.Custom):
        raise InputError(
            "record holds a gp.Custom kernel, whose function cannot be saved, because loading "
            "never runs code. Use a built-in kernel, or save the data and refit."
        )
    if (name := _NAMES.get(type(record))) is None:
        wanted = (
            "a belief, a stack, sufficient statistics, noise, a kernel, a Gaussian process, a "
            "dlm.Model (of a run, save .posterior) or a selection prior or result"
        )
        raise scalars.wrong_type(record, "record", wanted)
    return {"type": name, **_CODECS[name].write(record)}


def decode(content: Any) -> Any:
    """The record that some parsed JSON describes."""
    name = Fields(content, "The saved record").raw("type")
    if not isinstance(name, str) or name not in _CODECS:
        raise InputError(f"The saved record has the unknown type {brief(name)}.")
    return _CODECS[name].read(Fields(content, f"The saved {name}"))
