"""The model behind a formula: its rows, its structures, and how they are fitted."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from blm_fn import mixed
from blm_fn._record import Array, Indices, Mask, Record, record, replaced
from blm_fn.conjugate import (
    Average,
    Belief,
    NormalGammaPosterior,
    NormalPosterior,
    Posterior,
    state_of,
    weighted_of,
)
from blm_fn.conjugate.updating import update
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.clocks import Clock
from blm_fn.formula.fitting.encoder import Encoder, ResponseSums
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.design import matrix_of
from blm_fn.learning.regression import Regression
from blm_fn.linalg.triangular import column_norms
from blm_fn.mixed.model import columns_in, variation_of
from blm_fn.mixed.partition import Partition, partition_of
from blm_fn.mixed.posterior import fit
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.tuning import MixedModel
from blm_fn.noise import Noise
from blm_fn.noise.arguments import columns_wanted, learnable, series_of, weights_of, with_values
from blm_fn.structures import Name, Task

AnyPosterior: TypeAlias = (
    NormalGammaPosterior
    | NormalPosterior
    | Average[Posterior]
    | mixed.Posterior
    | Average[mixed.Posterior]
)


def padded(values: Array, kept: Mask) -> Array:
    """The values of the rows kept, with NaN in the others, which keep their steps in time."""
    if kept.all():
        return values
    whole = np.full((len(kept), *values.shape[1:]), np.nan)
    whole[kept] = values
    return whole


def _require_one_belief(prior: Belief) -> None:
    """An average can take more rows, but nothing more can be learnt under one."""
    state_of(prior, "prior")


def _unless_trivial(average: Average[Any]) -> AnyPosterior:
    """An average, or its one member if there was nothing to integrate over."""
    posterior: AnyPosterior = average if average.parameters else average.members[0]
    return posterior


@record
class FormulaModel(Record):
    """What a `Fit` is a posterior of. Each `posterior` below is one that `fitted` gave."""

    encoder: Encoder
    structures: mixed.Prior  # the effects and the noise, with any values that were tuned
    sites: Sites = attrs.field(eq=False)
    tuned: tuple[tuple[Name, float], ...] = ()  # all those values, the penalties' too
    clock: Clock | None = attrs.field(default=None, eq=False)

    @property
    def noise(self) -> Noise | None:
        return self.structures.noise

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that label the rows' groups."""
        names = (name for effect in self.structures.effects for name in columns_in(effect.group))
        return tuple(dict.fromkeys(names))

    @property
    def is_plain(self) -> bool:
        """Whether the posterior needs no rows, and so is one of the core's."""
        return not (self.structures.effects or columns_wanted(self.noise))

    @property
    def is_compact(self) -> bool:
        """Whether its rows have been dropped. The posterior is then one of the core's."""
        return matrix_of(self.encoder.design).is_compact

    @property
    def has_known_errors(self) -> bool:
        """Whether each row came with its standard error."""
        return self.encoder.se is not None

    def with_aliasing(self, aliasing: Aliasing) -> FormulaModel:
        """This model of all the design's columns, with only those that are not aliased."""
        encoder = replaced(self.encoder, aliasing=aliasing)
        sites = self.sites
        if encoder.aliased:
            sites = replaced(sites, X=sites.X[:, aliasing.kept], names=encoder.names)
        return replaced(self, encoder=encoder, sites=sites)

    def with_sources(self, sources: Iterable[Source]) -> FormulaModel:
        """This model with the tables that hold any clusters or groups that are named later."""
        return replaced(self, encoder=replaced(self.encoder, sources=tuple(sources)))

    def core_arguments(self) -> dict[str, Any]:
        """The model's rows for the core's verbs, whose noise describes dropped rows too."""
        X, y, names, kept = self.sites.data
        noise = self.sites.fill(self.noise)
        if noise is None or kept.all():
            return {"X": self.encoder.X, "y": y, "noise": noise}
        whole = pd.DataFrame(padded(X, kept), columns=names)
        unlabelled = replaced(noise, _labels=None)
        return {"X": whole, "y": padded(y, kept), "noise": unlabelled, "missing": "drop"}

    def _updated(self, prior: Any) -> AnyPosterior:
        posterior: AnyPosterior = update(prior, **self.core_arguments())
        return posterior

    def _with(self, structures: mixed.Prior, tuned: dict[Name, float]) -> FormulaModel:
        structures = replaced(structures, trend=None)
        return replaced(self, structures=structures, tuned=tuple(tuned.items()))

    def fitted(
        self, prior: Belief, task: Task, progress: bool
    ) -> tuple[FormulaModel, AnyPosterior]:
        """This model with any values that were tuned, and its posterior."""
        return (self._fitted_plain if self.is_plain else self._fitted_mixed)(prior, task, progress)

    def _fitted_mixed(
        self, prior: Belief, task: Task, progress: bool
    ) -> tuple[FormulaModel, AnyPosterior]:
        _require_one_belief(prior)
        model = MixedModel(
            replaced(self.structures, trend=prior), self.sites, self.encoder.shrink, task
        )
        if task.priors is not None:
            return self, _unless_trivial(Average(model.integrated(progress)))
        best, values = model.tuned(progress)
        best = best or model.prior
        return self._with(best, values), fit(best, self.sites)

    def _fitted_plain(
        self, prior: Belief, task: Task, progress: bool
    ) -> tuple[FormulaModel, AnyPosterior]:
        shrink = self.encoder.shrink
        single = weighted_of(prior).members.core(0)
        model = Regression(single, self.sites.data, self.noise, shrink, task)
        if not (model.parameters or task.priors or shrink):
            return self, self._updated(prior)
        _require_one_belief(prior)
        if task.priors is not None:
            return self, _unless_trivial(model.average(progress))
        tuned, values = model.tuned(progress)
        learnt = self._with(replaced(self.structures, noise=tuned.noise), values)
        return learnt, learnt._updated(tuned.prior)

    def series(self) -> Indices | None:
        """The series of each of the table's rows, if the noise takes them as steps in time."""
        return series_of(self.sites.fill(self.noise), len(self.encoder.kept))

    def weights(self) -> Array | None:
        """The weights of the rows kept, if the noise is no more than weights."""
        kept = self.encoder.kept
        weights = weights_of(self.sites.fill(self.noise), len(kept))
        return None if weights is None else weights[kept]

    def least_squares_weights(self, posterior: AnyPosterior) -> Array | None:
        """The rows' `weights` if the fit is by least squares; None otherwise."""
        if self.groups or self.tuned or isinstance(posterior, Average):
            return None
        state = weighted_of(posterior).members.specimen()
        return self.weights() if state.ledger.flat == state.p else None

    def learnt_noise(self, posterior: AnyPosterior) -> Noise | None:
        """The noise with its strata, at one member's values."""
        member = next(weighted_of(posterior).learnt.by_member())
        return None if self.noise is None else with_values(self.noise, member)

    def variation(self, posterior: AnyPosterior) -> dict[Name, float]:
        """Every parameter of Σ. One that was integrated out has only some value here."""
        noise = self.learnt_noise(posterior)
        values = variation_of(replaced(self.structures, noise=noise))
        learnt = next(weighted_of(posterior).learnt.by_member()) | dict(self.tuned)
        absorbed = (name for name in learnable(noise) if name in learnt and name not in values)
        return values | {name: learnt[name] for name in absorbed}  # such as the scale of a LowRank

    def partition(self, posterior: AnyPosterior) -> Partition:
        """The variances that an average row has from the effects, and from the noise."""
        return partition_of(self.structures, self.sites, weighted_of(posterior))

    def response_sums(self) -> ResponseSums:
        weights = self.weights()
        return self.encoder.totals(np.ones(len(self.sites.y)) if weights is None else weights)

    def r_squared(self, posterior: AnyPosterior) -> float:
        residuals = self.sites.y - self.encoder.line(posterior.trend.mean)
        if (weights := self.weights()) is not None:
            residuals = residuals * np.sqrt(weights)
        return self.response_sums().r_squared(float(column_norms(residuals[:, None])[0]))
