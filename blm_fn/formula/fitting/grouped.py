"""A formula with effects, or with a noise that names columns, through the verbs of `mixed`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self, cast

import attrs
import numpy as np

from blm_fn import mixed
from blm_fn._record import Array, Data, Indices, record, replaced
from blm_fn.conjugate import Average, Belief, Law, left_out, weighted_of
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.shifts import shifted
from blm_fn.errors import InputError
from blm_fn.formula.fitting.reading import padded, padded_design
from blm_fn.formula.fitting.route import AnyPosterior, Learning, Route
from blm_fn.formula.language.design import Encoding, Roles
from blm_fn.formula.language.notation import Bar
from blm_fn.formula.language.variables import Variables, names_of
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import pandas_index
from blm_fn.linalg.triangular import row_squares
from blm_fn.mixed.members import fits_in
from blm_fn.mixed.partition import partition_of
from blm_fn.mixed.posterior import counts_of, variation_of
from blm_fn.mixed.prediction import answer
from blm_fn.mixed.targets import Request, read_asked
from blm_fn.mixed.tuning import tuned_with_values
from blm_fn.noise import Noise, Weights
from blm_fn.noise.arguments import (
    columns_wanted,
    in_table,
    names_its_groups,
    series_of,
    warn_unless_continuing,
    weights_of,
)


def weights_for(se: str) -> Weights:
    """The noise that a column of standard errors stands for. Its column is made by `table`."""
    return Weights(f"1/{se}²")


def with_errors(noise: Noise | None, se: str | None) -> Noise | None:
    """A noise times the standard errors, if there are any."""
    if se is None:
        return noise
    return weights_for(se) if noise is None else weights_for(se) * noise


def _precisions(column: Column, se: str) -> Array:
    if column.kind != "number":
        raise InputError(f"se must name a column of numbers, but {se!r} is not one.")
    errors = column.floats()
    if (bad := (errors <= 0) | np.isinf(errors)).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"The standard error {se!r} at row {row} must be positive; got {errors[row]:g}."
        )
    return errors**-2.0


def _mixed(posterior: AnyPosterior) -> mixed.Posterior | Average[mixed.Posterior]:
    """A posterior that this route gave."""
    return cast("mixed.Posterior | Average[mixed.Posterior]", posterior)


@record
class Grouped(Route):
    """A formula's bars, the encoding of each one's terms, and the column of standard errors."""

    bars: tuple[Bar, ...] = attrs.field(eq=False)
    encodings: tuple[Encoding, ...] = attrs.field(eq=False)
    se: str | None
    rows: tuple[Any, ...] = attrs.field(eq=False, default=())  # until they are fitted

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for bar in self.bars for name in bar.group))

    @property
    def has_known_errors(self) -> bool:
        return self.se is not None

    def _columns(self, noise: Noise | None) -> Roles:
        """The columns of the table that a noise needs."""
        made = {} if self.se is None else {weights_for(self.se).w: self.se}
        return [(made.get(name, name), role) for name, role in columns_wanted(noise)]

    def predicts(self, columns: Iterable[str]) -> bool:
        leans = self.noise is not None and names_its_groups(self.noise)
        return not leans and {*self.groups, *dict(self._columns(self.noise))} <= set(columns)

    def _prior(self, trend: Belief) -> mixed.Prior:
        effects = []
        for bar, encoding in zip(self.bars, self.encodings, strict=True):
            intercept = not bar.terms[0].factors
            slopes = encoding.names[intercept:]
            effects.append(
                mixed.Effect(bar.group, slopes, intercept=intercept, correlated=bar.correlated)
            )
        return mixed.Prior(effects, trend, noise=self.noise)

    def table(self, matrices: Iterable[Array], variables: Variables) -> dict[str, Any]:
        """What `mixed` takes as its table, given the columns of each bar's terms.

        It has all the rows, so that one that is dropped keeps its step in time and its number.
        """
        columns: dict[str, Any] = {"Intercept": np.ones(len(variables.kept))}
        for encoding, matrix in zip(self.encodings, matrices, strict=True):
            columns.update(zip(encoding.names, padded(matrix, variables.kept).T, strict=True))
        for name, column in variables.arrived.items():
            # A slope named as a column of numbers is that column, but for the rows dropped.
            if name in self.groups or name not in columns or column.kind == "number":
                columns[name] = column
            if name == self.se:
                columns[f"{weights_for(name).w}"] = _precisions(column.within(variables.kept), name)
        return columns

    def with_rows(self, matrices: Iterable[Array], variables: Variables) -> Self:
        """The route, with the rows that it is to be fitted to."""
        return replaced(self, rows=(self.table(matrices, variables), variables))

    def fitted(self, prior: Belief, learning: Learning) -> tuple[Self, AnyPosterior]:
        method, fixed, progress, priors = learning
        table, variables = self.rows
        y = padded(self.reading.design.y, variables.kept)
        X = padded_design(self.reading.X, variables)
        missing: Any = "raise" if variables.kept.all() else "drop"
        route = replaced(self, rows=())
        model = self._prior(prior)
        shrink = self.reading.shrink or ()
        if method == "tune":
            tuned, values = tuned_with_values(
                model, (table, y, X, missing), shrink, fixed, progress
            )
            posterior = mixed.update(tuned, table, y, X, missing=missing)
            return replaced(route, tuned=tuple(values.items())), posterior
        options: dict[str, Any] = {"shrink": shrink, "fixed": fixed, "priors": priors}
        average = mixed.integrate(model, table, y, X, **options, progress=progress, missing=missing)
        return route, average if average.parameters else average.members[0]

    def _request(self, table: Data, missing: str, also: Roles = ()) -> tuple[Request, Variables]:
        """New rows as `mixed` takes them, and as the formula read them."""
        groups: Roles = [(name, "labels") for name in self.groups]
        X, variables = self.reading.new_rows(table, missing, self.encodings, [*groups, *also])
        rows = self.table((each.matrix(variables) for each in self.encodings), variables)
        request = Request(rows, padded_design(X, variables), "drop", joint=False, noisy=False)
        return request, variables

    def predictive(
        self,
        posterior: AnyPosterior,
        table: Data,
        noise: Noise | None,
        continuing: bool,
        missing: str,
    ) -> Law:
        noise = None if noise is None else in_table(noise)
        if continuing and self.noise is None:
            raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
        if continuing and not columns_wanted(spanning := noise or self.noise):
            warn_unless_continuing(spanning, self.reading.labels, pandas_index(table))
        if noise is not None and self.se in names_of(table):
            noise = with_errors(noise, self.se)
        if self.se is not None and noise is None and self.se not in names_of(table):
            raise InputError(
                f"table lacks {self.se!r}, the standard error of each new estimate. For the true "
                "effect in a new study, use formula.latent."
            )
        request, variables = self._request(table, missing, self._columns(noise or self.noise))
        request = request._replace(noisy=True, noise=noise, continuing=continuing)
        law = cast(Law, answer(_mixed(posterior), request))
        if self.clock is not None:
            fits = fits_in(_mixed(posterior))
            errors = read_asked(fits.prior, fits.sites, request).errors
            self.check_sequel(variables, errors.noise if errors and errors.fitted else None)
        return shifted(law, self.reading.offset(variables))

    def latent(
        self, posterior: AnyPosterior, table: Data, effects: bool, joint: bool, missing: str
    ) -> Law | JointLaw:
        if not (effects and self.bars):
            return self.population(posterior, table, joint, missing)
        request, variables = self._request(table, missing)
        law = answer(_mixed(posterior), request._replace(joint=joint))
        return shifted(law, self.reading.offset(variables))

    def left_out(self, posterior: AnyPosterior, lenient: bool) -> Law:
        found = left_out(posterior, lenient=lenient)
        assert found is not None
        return found[0]

    def values(self, posterior: AnyPosterior, unit: float) -> dict[str, float]:
        return variation_of(fits_in(_mixed(posterior)).prior, unit)

    def weights(self, posterior: AnyPosterior) -> Array | None:
        fits = fits_in(_mixed(posterior))
        if fits.prior.noise is None or fits.sites.arrived is None:
            return np.ones(len(fits.sites.y))
        weights = weights_of(fits.sites.arrived.bind(fits.prior.noise), len(self.reading.kept))
        return None if weights is None else weights[self.reading.kept]

    def series(self, posterior: AnyPosterior) -> Indices | None:
        fits = fits_in(_mixed(posterior))
        if fits.prior.noise is None or fits.sites.arrived is None:
            return None
        return series_of(fits.sites.arrived.bind(fits.prior.noise), len(self.reading.kept))

    def counts(self, posterior: AnyPosterior) -> list[str]:
        fits = fits_in(_mixed(posterior))
        return counts_of(fits.prior, fits.sites)

    def learnt_noise(self, posterior: AnyPosterior) -> Noise | None:
        fits = fits_in(_mixed(posterior))
        return fits.varied.prior(fits.prior, 0).noise

    def remarks(self, posterior: AnyPosterior) -> list[str]:
        remarks = super().remarks(posterior)
        if self.se is None:
            return remarks
        scaled = " Any sds of the noise multiply them." * (self.noise != weights_for(self.se))
        known = f"The standard errors in {self.se} are known.{scaled}"
        return [known + " An effect's sd is τ, the heterogeneity." * bool(self.bars), *remarks[1:]]

    def _typical_variance(self, weights: Array) -> float:
        """(n − p)/tr P, as Higgins and Thompson's I² has it for one mean."""
        X = self.reading.X.to_numpy() * np.sqrt(weights)[:, None]
        leverages = row_squares(np.linalg.qr(X)[0])
        return float((len(X) - X.shape[1]) / (weights @ (1 - leverages)))

    def shares(self, posterior: AnyPosterior) -> dict[str, float]:
        """Nakagawa and Schielzeth's R²'s. With slopes, the correlation differs from row to row."""
        if not self.bars:
            return super().shares(posterior)
        effects, noise, weights = partition_of(
            fits_in(_mixed(posterior)), weighted_of(posterior).weights
        )
        fixed = np.var(self.reading.line(posterior.trend.mean), ddof=1)
        total = fixed + effects + noise
        shares = {"marginal R²": fixed / total, "conditional R²": (fixed + effects) / total}
        if self.se is not None and (precisions := self.weights(posterior)) is not None:
            shares = {"I²": effects / (effects + self._typical_variance(precisions))}
        elif self.noise is None and not any(
            term.factors for bar in self.bars for term in bar.terms
        ):
            shares["intraclass correlation"] = effects / (effects + noise)
        return {name: float(weights @ values) for name, values in shares.items()}
