"""A formula with no effects, through the core's verbs."""

from __future__ import annotations

from typing import Any, Self, cast

import pandas as pd

from blm_fn._record import Array, Data, Indices, Mask, record, replaced
from blm_fn.conjugate import Average, Belief, Law, weighted_of
from blm_fn.conjugate.diagnostics import left_out_laws
from blm_fn.conjugate.prediction import predictive
from blm_fn.conjugate.updating import update
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.shifts import shifted
from blm_fn.errors import InputError
from blm_fn.formula.fitting.reading import padded, padded_design
from blm_fn.formula.fitting.route import AnyPosterior, Learning, Route
from blm_fn.inputs.tables import pandas_index
from blm_fn.learning.regression import integrate, tuned_with_values
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    like,
    parameters_of,
    series_of,
    stated,
    values_of,
    warn_unless_continuing,
    weights_of,
    with_values,
)
from blm_fn.noise.base import Task
from blm_fn.structures.parameters import held


def _table_rows(X: Any, y: Array, kept: Mask, noise: Noise | None) -> dict[str, Any]:
    """The arguments of `update`. A noise describes all the table's rows, the dropped ones too."""
    if not isinstance(noise, Noise) or kept.all():
        return {"X": X, "y": y, "noise": noise}
    whole = pd.DataFrame(padded(X.to_numpy(), kept), columns=X.columns)
    unlabelled = replaced(noise, _labels=None)
    return {"X": whole, "y": padded(y, kept), "noise": unlabelled, "missing": "drop"}


def _core(posterior: AnyPosterior) -> Belief | Average[Belief]:
    """A posterior that this route gave."""
    return cast("Belief | Average[Belief]", posterior)


@record
class Plain(Route):
    """The noise, if there is one, has a value for each row or needs none."""

    def _rows(self) -> dict[str, Any]:
        return _table_rows(self.reading.X, self.reading.design.y, self.reading.kept, self.noise)

    def fitted(self, prior: Belief, learning: Learning) -> tuple[Self, AnyPosterior]:
        method, fixed, progress, priors = learning
        known = weighted_of(prior).members.specimen().ledger.noise_precision is not None
        task = Task(self.reading.kept, known)
        shrink = self.reading.shrink
        if not (shrink or priors) and all(held(fixed, parameters_of(self.noise, task))):
            return self, self._updated(prior)
        options: dict[str, Any] = dict(self._rows(), shrink=shrink, fixed=fixed, progress=progress)
        if method == "integrate":
            average: Any = integrate(prior, **options, priors=priors)
            return self, average if average.parameters else average.members[0]
        tuned, values = tuned_with_values(prior, **options)
        route = replaced(self, noise=tuned.noise, tuned=tuple(values.items()))
        return route, route._updated(tuned.prior)

    def _updated(self, prior: Any) -> AnyPosterior:
        posterior: AnyPosterior = update(prior, **self._rows())
        return posterior

    def predictive(
        self,
        posterior: AnyPosterior,
        table: Data,
        noise: Noise | None,
        continuing: bool,
        missing: str,
    ) -> Law:
        X, variables = self.reading.new_rows(table, missing)
        if isinstance(noise, Noise):
            noise = like(noise, self.noise, dict(self.tuned))
        if not continuing:
            rows = X if noise is None else padded_design(X, variables)
            law: Law = predictive(_core(posterior), rows, noise=noise, missing="drop")
            return shifted(law, self.reading.offset(variables))
        if self.noise is None:
            raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
        spanning = self.noise if noise is None else noise
        warn_unless_continuing(spanning, self.reading.labels, pandas_index(table))
        # Dropped rows, old or new, keep their steps in time.
        seen = self._rows()
        new = padded(X.to_numpy(), variables.kept)
        given = seen["X"].to_numpy(), seen["y"]
        ahead: Law = predictive(_core(posterior), new, noise=spanning, given=given, missing="drop")
        self.check_sequel(variables, spanning)
        return shifted(labelled(ahead, X.index), self.reading.offset(variables))

    def latent(
        self, posterior: AnyPosterior, table: Data, effects: bool, joint: bool, missing: str
    ) -> Law | JointLaw:
        return self.population(posterior, table, joint, missing)

    def left_out(self, posterior: AnyPosterior, lenient: bool) -> Law:
        return left_out_laws(_core(posterior), **self._rows(), lenient=lenient)

    def values(self, posterior: AnyPosterior, unit: float) -> dict[str, float]:
        return stated(values_of(self.noise) | dict(self.tuned), unit)

    def series(self, posterior: AnyPosterior) -> Indices | None:
        return series_of(self.noise, len(self.reading.kept))

    def weights(self, posterior: AnyPosterior) -> Array | None:
        weights = weights_of(self.noise, len(self.reading.kept))
        return None if weights is None else weights[self.reading.kept]

    def learnt_noise(self, posterior: AnyPosterior) -> Noise | None:
        member = next(weighted_of(posterior).learnt.by_member())
        return None if self.noise is None else with_values(self.noise, member)
