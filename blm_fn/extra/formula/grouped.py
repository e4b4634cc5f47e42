"""A formula with effects, through the verbs of `mixed`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np

import blm_fn as blm
from blm_fn import mixed
from blm_fn._record import Array, Data, record, replaced
from blm_fn.conjugate import Belief, Law, weighted_of
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.errors import InputError
from blm_fn.extra.formula.design import Encoding
from blm_fn.extra.formula.notation import Bar
from blm_fn.extra.formula.route import AnyPosterior, Learning, Route
from blm_fn.extra.formula.variables import Variables, as_series
from blm_fn.mixed.members import fits_in
from blm_fn.mixed.partition import partition_of
from blm_fn.mixed.posterior import counts_of, variation_of
from blm_fn.noise import Noise


@record
class Grouped(Route):
    """A formula's bars, the encoding of each one's terms, and the rows that they were read from."""

    bars: tuple[Bar, ...] = attrs.field(eq=False)
    encodings: tuple[Encoding, ...] = attrs.field(eq=False)
    rows: dict[str, Any] = attrs.field(eq=False, factory=dict)  # until they are fitted

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for bar in self.bars for name in bar.group))

    def _prior(self, trend: Belief) -> mixed.Prior:
        effects = []
        for bar, encoding in zip(self.bars, self.encodings, strict=True):
            intercept = not bar.terms[0].factors
            slopes = encoding.names[intercept:]
            effects.append(
                mixed.Effect(bar.group, slopes, intercept=intercept, correlated=bar.correlated)
            )
        return mixed.Prior(effects, trend)

    def table(self, matrices: Iterable[Array], variables: Variables) -> dict[str, Any]:
        """What `mixed` takes as its table, given the columns of each bar's terms."""
        columns: dict[str, Any] = {}
        for encoding, matrix in zip(self.encodings, matrices, strict=True):
            columns.update(zip(encoding.names, matrix.T, strict=True))
        for name in self.groups:
            columns[name] = as_series(variables.columns[name], variables.index, exact=True)
        return columns

    def fitted(self, prior: Belief, learning: Learning) -> tuple[Self, AnyPosterior]:
        method, fixed, progress = learning
        data = self.rows, self.reading.design.y, self.reading.X
        route = replaced(self, rows={})
        if method == "tune":
            tuned = mixed.tune(self._prior(prior), *data, fixed=fixed, progress=progress)
            return replaced(route, is_tuned=True), mixed.update(tuned, *data)
        average = mixed.integrate(self._prior(prior), *data, fixed=fixed, progress=progress)
        return route, average if average.parameters else average.members[0]

    def _new_rows(self, table: Data, missing: str) -> tuple[dict[str, Any], Any]:
        X, variables = self.reading.new_rows(table, missing, self.encodings, self.groups)
        return self.table((each.matrix(variables) for each in self.encodings), variables), X

    def predictive(
        self, posterior: Any, table: Data, noise: Noise | None, continuing: bool, missing: str
    ) -> Law:
        if continuing:
            raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
        if noise is not None:
            raise InputError("A fit with effects, as in (1 | g), takes no noise=.")
        law: Law = mixed.predictive(posterior, *self._new_rows(table, missing))
        return law

    def latent(
        self, posterior: Any, table: Data, effects: bool, joint: bool, missing: str
    ) -> Law | JointLaw:
        law: Law | JointLaw
        if effects:
            law = mixed.latent(posterior, *self._new_rows(table, missing), joint=joint)
        else:
            law = blm.marginal(posterior, self.reading.new_rows(table, missing)[0], joint=joint)
        return law

    def left_out(self, posterior: Any) -> tuple[Law, Array]:
        return mixed.loo(posterior), self.reading.design.y

    def plugged_in(self, posterior: Any) -> dict[str, float]:
        weighted = weighted_of(posterior)
        scale = weighted.weights @ weighted.members.cores.noise_laws().scales
        values = variation_of(fits_in(posterior).prior, float(scale))
        return {name: v for name, v in values.items() if name not in weighted.learnt.names}

    def counts(self, posterior: Any) -> list[str]:
        fits = fits_in(posterior)
        return counts_of(fits.prior, fits.sites)

    def shares(self, posterior: Any) -> dict[str, float]:
        """Nakagawa and Schielzeth's R²'s. With slopes, the correlation differs from row to row."""
        weights = weighted_of(posterior).weights
        effects, noise = partition_of(fits_in(posterior))
        fixed = np.var(self.reading.line(posterior.trend.mean))
        total = fixed + effects + noise
        shares = {"marginal R²": fixed / total, "conditional R²": (fixed + effects) / total}
        if not any(term.factors for bar in self.bars for term in bar.terms):
            shares["intraclass correlation"] = effects / (effects + noise)
        return {name: float(weights @ values) for name, values in shares.items()}
