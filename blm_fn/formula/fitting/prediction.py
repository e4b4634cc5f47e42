"""The laws of a new table's rows under a formula's model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import pandas as pd

from blm_fn._record import Data, replaced
from blm_fn.conjugate import Average, Belief, Fitted, Law
from blm_fn.conjugate.parameters import marginal
from blm_fn.conjugate.prediction import predictive
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.shifts import shifted
from blm_fn.errors import InputError
from blm_fn.formula.fitting.encoder import with_errors
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel, padded
from blm_fn.formula.language.design import Roles
from blm_fn.formula.language.variables import Variables, names_of
from blm_fn.inputs.tables import pandas_index
from blm_fn.mixed.prediction import law_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.targets import latent_request, new_noise, noisy_request
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    columns_wanted,
    in_table,
    names_its_groups,
    series_of,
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


def _plain_law(
    model: FormulaModel,
    posterior: Belief | Average[Belief],
    table: Data,
    noise: Noise | None,
    continuing: bool,
    missing: str,
) -> tuple[Law, Variables]:
    """By the core's verb. A noise describes dropped rows too, old or new."""
    X, variables = model.encoder.new_rows(table, missing)
    if isinstance(noise, Noise):
        warn_if_spread_differs(noise, model.noise)
        noise = with_values(noise, dict(model.tuned))
    rows = padded(X.to_numpy(), variables.kept)
    if not continuing:
        whole = X if noise is None else pd.DataFrame(rows, variables.labels, X.columns)
        return predictive(posterior, whole, noise=noise, missing="drop"), variables
    spanning = model.noise if noise is None else noise
    seen = model.core_arguments()
    given = seen["X"].to_numpy(), seen["y"]
    ahead: Law = predictive(posterior, rows, noise=spanning, given=given, missing="drop")
    _check_sequel(model, variables, spanning)
    return labelled(ahead, X.index), variables


def _mixed_law(
    model: FormulaModel,
    posterior: AnyPosterior,
    table: Data,
    noise: Noise | None,
    continuing: bool,
    missing: str,
) -> tuple[Law, Variables]:
    """By the solver, given the fitted rows of each row's groups."""
    se = model.encoder.se
    if noise is not None and se in names_of(table):
        noise = with_errors(in_table(noise), se)
    if se is not None and noise is None and se not in names_of(table):
        raise InputError(
            f"table lacks {se!r}, the standard error of each new estimate. For the true effect in "
            "a new study, use formula.latent."
        )
    noise = new_noise(model.structures, model.sites, noise, continuing)
    new, variables = _new_sites(model, table, noise, missing)
    request = noisy_request(model.structures, model.sites, new, noise, continuing)
    law = cast(Law, law_of(posterior, lambda *_: request, joint=False))
    _check_sequel(model, variables, request.spanning)
    return law, variables


def observations(
    model: FormulaModel,
    posterior: AnyPosterior,
    table: Data,
    noise: Noise | None,
    continuing: bool,
    missing: str,
) -> Law:
    """The law of a new observation at each row."""
    if continuing and model.noise is None:
        raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
    if continuing and not columns_wanted(spanning := noise or model.noise):
        warn_unless_continuing(spanning, model.encoder.labels, pandas_index(table))
    if model.is_plain:
        core = cast("Belief | Average[Belief]", posterior)
        law, variables = _plain_law(model, core, table, noise, continuing, missing)
    else:
        law, variables = _mixed_law(model, posterior, table, noise, continuing, missing)
    return shifted(law, model.encoder.offset(variables))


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
        law = marginal(posterior, X, joint=joint)
    return shifted(law, model.encoder.offset(variables))
