"""The laws of a new table's rows under a formula's model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from blm_fn._record import Array, Data, replaced
from blm_fn.conjugate import Fitted, Law
from blm_fn.conjugate.parameters import marginal
from blm_fn.conjugate.prediction import predictive
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.shifts import relabelled, shifted
from blm_fn.engine import Given
from blm_fn.errors import InputError
from blm_fn.formula.fitting.encoder import with_standard_errors
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel, padded
from blm_fn.formula.language.design import Roles, matrix_of
from blm_fn.formula.language.variables import Variables, names_of
from blm_fn.inputs.tables import pandas_index
from blm_fn.mixed.prediction import law_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.targets import latent_request, new_noise, noisy_request
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    as_noise,
    columns_wanted,
    in_table,
    is_independent,
    names_its_groups,
    series_of,
    size_of,
    warn_if_mispaired,
    warn_if_spread_differs,
    warn_unless_continuing,
    with_values,
)


def has_band(model: FormulaModel, columns: Iterable[str]) -> bool:
    """Whether a table with these columns has a band for new data, wherever its rows are."""
    needed = {*model.groups, *dict(model.encoder.noise_roles(model.noise))}
    return needed.issubset(columns) and not names_its_groups(model.noise)


def _new_sites(
    model: FormulaModel, table: Data, noise: Noise | None, missing: str
) -> tuple[Sites, Variables]:
    """New rows with their groups and the columns that their noise names."""
    encoder = model.encoder
    groups: Roles = [(name, "labels") for name in model.groups]
    also = [*groups, *encoder.noise_roles(noise)]
    X, variables = encoder.new_rows(table, missing, encoder.slopes, also)
    slopes = (each.matrix(variables) for each in encoder.slopes)
    structures = replaced(model.structures, noise=noise)
    return encoder.sites(structures, variables, X, slopes, model.sites), variables


def _check_sequel(model: FormulaModel, new: Variables, spanning: Noise | None) -> None:
    """Warn if the clock says that new rows are not the next steps, as a noise takes them."""
    if model.clock is None or model.clock.name not in new.arrived:
        return
    if (series := series_of(spanning, len(model.encoder.kept) + len(new.kept))) is not None:
        model.clock.check_sequel(new.arrived[model.clock.name], series)


class Query(NamedTuple):
    """The arguments of `formula.predictive`."""

    table: Data
    noise: Noise | None
    continuing: bool
    joint: bool
    missing: str


def _by_the_core(
    posterior: Any,
    X: Array,
    variables: Variables,
    noise: Noise | None,
    joint: bool,
    given: Given | None = None,
) -> Any:
    """The core's predictive law of the rows kept. A noise describes the rows dropped too."""
    rows = X if noise is None else padded(X, variables.kept)
    if given is None:
        warn_if_mispaired(noise, variables.labels)
    law = predictive(posterior, rows, noise=noise, given=given, joint=joint, missing="drop")  # type: ignore[call-overload]
    return relabelled(law, variables.index)


def _own_correlation(model: FormulaModel) -> Noise | None:
    """The fit's noise, if it correlates new rows with each other."""
    if model.noise is None or is_independent(model.noise):
        return None
    if size_of(model.noise) is not None:
        raise InputError(
            "The fit's noise has values only for the rows that were fitted, so it cannot say how "
            "new rows are correlated. With joint=True, pass noise= for the new rows."
        )
    return model.noise


def _plain_law(model: FormulaModel, posterior: AnyPosterior, query: Query) -> tuple[Any, Variables]:
    """New rows under a noise that names no column."""
    X, variables = model.encoder.new_rows(query.table, query.missing)
    noise = query.noise
    if noise is None and query.joint and not query.continuing:
        noise = _own_correlation(model)
    if isinstance(noise, Noise):
        warn_if_spread_differs(noise, model.noise)
        noise = with_values(noise, dict(model.tuned))
    if not query.continuing:
        return _by_the_core(posterior, X, variables, noise, query.joint), variables
    spanning = model.noise if noise is None else noise
    seen = model.core_arguments()
    given = seen["X"].to_numpy(), seen["y"]
    ahead = _by_the_core(posterior, X, variables, spanning, query.joint, given)
    _check_sequel(model, variables, spanning)
    return ahead, variables


def _mixed_law(model: FormulaModel, posterior: AnyPosterior, query: Query) -> tuple[Any, Variables]:
    """New rows with groups, or under a noise that names columns."""
    table, noise, continuing, joint, missing = query
    se = model.encoder.se
    if noise is not None and se in names_of(table):
        noise = with_standard_errors(in_table(noise), se)
    if se is not None and noise is None and se not in names_of(table):
        raise InputError(
            f"table lacks {se!r}, the standard error of each new estimate. For the true effect in "
            "a new study, use formula.latent."
        )
    noise = new_noise(model.structures, model.sites, noise, continuing)
    new, variables = _new_sites(model, table, noise, missing)
    request = noisy_request(model.structures, model.sites, new, noise, continuing)
    if model.is_compact:
        bound = None if request.errors is None else request.errors.bound
        filled = None if bound is None else bound.noise
        return _by_the_core(posterior, new.X, variables, filled, joint), variables
    law = law_of(posterior, lambda *_: request, joint)
    _check_sequel(model, variables, request.spanning)
    return law, variables


def observations(model: FormulaModel, posterior: AnyPosterior, query: Query) -> Law | JointLaw:
    """The law of a new observation at each row."""
    if query.continuing:
        if model.noise is None:
            raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
        matrix_of(model.encoder.design).require_rows("continuing=True")
        spanning = model.noise if query.noise is None else as_noise(query.noise)
        if not columns_wanted(spanning):
            labels = model.encoder.columns.labels
            warn_unless_continuing(spanning, labels, pandas_index(query.table))
    law, variables = (_plain_law if model.is_plain else _mixed_law)(model, posterior, query)
    whole: Law | JointLaw = shifted(law, model.encoder.offset(variables))
    return whole


def means(
    model: FormulaModel, posterior: Fitted, table: Data, effects: bool, joint: bool, missing: str
) -> Law | JointLaw:
    """The law of the mean at each row, with or without its groups' `effects`."""
    if effects and model.groups:
        new, variables = _new_sites(model, table, None, missing)
        request = latent_request(model.structures, model.sites, new)
        law = law_of(posterior, lambda *_: request, joint)
    else:
        X, variables = model.encoder.new_rows(table, missing)
        law = relabelled(marginal(posterior, X, joint=joint), variables.index)
    return shifted(law, model.encoder.offset(variables))
