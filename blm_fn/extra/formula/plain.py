"""A formula with no effects, through the core's verbs."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

import blm_fn as blm
from blm_fn._record import Array, Data, Mask, record, replaced
from blm_fn.conjugate import Belief, Law, state_of, weighted_of
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.pointwise import labelled
from blm_fn.engine import solve
from blm_fn.errors import InputError
from blm_fn.extra.formula.route import AnyPosterior, Learning, Route
from blm_fn.inputs.tables import pandas_index
from blm_fn.learning.regression import tuned_with_values
from blm_fn.noise import Noise, Weights
from blm_fn.noise.arguments import parameters_of, warn_unless_continuing, with_values
from blm_fn.structures.parameters import held

_SOLE_LEVERAGE = 1 - 1e-8
"""The root of a leverage above which a row alone fixes some column."""


def _table_rows(X: Any, y: Array, kept: Mask, noise: Noise | None) -> dict[str, Any]:
    """The arguments of `update`. A noise describes all the table's rows, the dropped ones too."""
    if not isinstance(noise, Noise) or kept.all():
        return {"X": X, "y": y, "noise": noise}
    places = np.flatnonzero(kept)
    whole = np.full(len(kept), np.nan)
    whole[places] = y
    padded = X.set_axis(places).reindex(range(len(kept)))
    return {"X": padded, "y": whole, "noise": replaced(noise, _labels=None), "missing": "drop"}


@record
class Plain(Route):
    """`tuned` has the noise's values by name, if any were."""

    tuned: tuple[tuple[str, float], ...] = ()

    def _rows(self) -> dict[str, Any]:
        return _table_rows(self.reading.X, self.reading.design.y, self.reading.kept, self.noise)

    def fitted(self, prior: Belief, learning: Learning) -> tuple[Self, AnyPosterior]:
        method, fixed, progress = learning
        if all(held(fixed, parameters_of(self.noise))):
            return self, self._updated(prior)
        if method == "integrate":
            return self, blm.integrate(prior, **self._rows(), fixed=fixed, progress=progress)
        tuned, values = tuned_with_values(prior, **self._rows(), fixed=fixed, progress=progress)
        route = replaced(self, noise=tuned.noise, is_tuned=True, tuned=tuple(values.items()))
        return route, route._updated(prior)

    def _updated(self, prior: Any) -> AnyPosterior:
        posterior: AnyPosterior = blm.update(prior, **self._rows())
        return posterior

    def predictive(
        self, posterior: Any, table: Data, noise: Noise | None, continuing: bool, missing: str
    ) -> Law:
        X, variables = self.reading.new_rows(table, missing)
        if self.tuned and isinstance(noise, Noise):
            noise = with_values(noise, dict(self.tuned))
        if not continuing:
            law: Law = blm.predictive(posterior, X, noise=noise)
            return law
        if self.noise is None:
            raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
        spanning = self.noise if noise is None else noise
        warn_unless_continuing(spanning, self.reading.labels, pandas_index(table))
        # Dropped rows, old or new, keep their steps in time.
        seen = self._rows()
        new = _table_rows(X, np.zeros(len(X)), variables.kept, self.noise)["X"].to_numpy()
        given = seen["X"].to_numpy(), seen["y"]
        ahead: Law = blm.predictive(posterior, new, noise=spanning, given=given, missing="drop")
        return labelled(ahead, X.index)

    def latent(
        self, posterior: Any, table: Data, effects: bool, joint: bool, missing: str
    ) -> Law | JointLaw:
        X, _ = self.reading.new_rows(table, missing)
        law: Law | JointLaw = blm.marginal(posterior, X, joint=joint)
        return law

    def left_out(self, posterior: Any) -> tuple[Law, Array]:
        """But for the rows of weight 0, and those that alone fix a column."""
        X = self.reading.X
        y = self.reading.design.y
        usable = self.weights() > 0
        if isinstance(self.noise, Weights | None):
            spreads = blm.marginal(posterior, X).scale * np.sqrt(self.weights())
            usable &= spreads <= _SOLE_LEVERAGE * solve(state_of(posterior)).noise_law()[0]
        kept = self.reading.kept.copy()
        kept[kept] = usable
        return blm.loo(posterior, **_table_rows(X[usable], y[usable], kept, self.noise)), y[usable]

    def plugged_in(self, posterior: Any) -> dict[str, float]:
        learnt = weighted_of(posterior).learnt.names
        given = {each.name: each.value for each in parameters_of(self.noise)}
        return {name: v for name, v in (given | dict(self.tuned)).items() if name not in learnt}
