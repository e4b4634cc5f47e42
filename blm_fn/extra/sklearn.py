"""The conjugate update as a scikit-learn regressor."""

from __future__ import annotations

from typing import Any, Literal, Self, cast, overload

import numpy as np

import blm_fn as blm
from blm_fn._optional import needs
from blm_fn._record import Array, Data
from blm_fn.conjugate import posterior_of, state_of
from blm_fn.distributions import Mixture, StudentT
from blm_fn.engine import solve, with_noise_prior
from blm_fn.errors import warn
from blm_fn.inputs import arrays, scalars

with needs("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BayesianLinearRegression"]

_WEAK = 1e-6


def _with_classical_df(posterior: Any, features: int) -> Any:
    """The posterior with its mean kept, and n − (coefficients determined) degrees of freedom.

    Even a precision of 1e-6 is proper, and a proper prior leaves all n. With no row to spare for
    the noise, that is kept, since the prior is then all that can speak of it.
    """
    state = state_of(posterior)
    if (solution := solve(state)).deficiency is not None:
        return posterior
    by_prior = _WEAK * np.sum(solution.spreads()[-features:] ** 2)
    determined = state.p - float(by_prior)  # the trace of Aₙ⁻¹X′X
    alpha, beta = (-determined / 2, 0.0) if state.n - determined > 0.5 else (_WEAK, _WEAK)
    return posterior_of(with_noise_prior(state, alpha, beta))


class BayesianLinearRegression(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression under a Normal-Gamma prior centred on 0, with a flat intercept.

    `precision` is A₀, a number or one per feature, and acts as the ridge penalty. `alpha` and
    `beta` are the Gamma prior on the noise precision. After `fit`, `posterior_` is the core
    posterior, with the intercept first; `coef_` and `intercept_` are its mean. With
    `precision="auto"`, one penalty for all the features is integrated out, and `posterior_` is an
    `Average`.

    Each of the three that is left as None is 1e-6. If all are, the prior is meant to be flat, and
    the fitted coefficients are taken off the degrees of freedom as under `reference_prior`.

    >>> BayesianLinearRegression().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3).tolist()
    [2.0]
    """

    def __init__(
        self,
        precision: Any = None,
        alpha: float | None = None,
        beta: float | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.precision = precision
        self.alpha = alpha
        self.beta = beta
        self.fit_intercept = fit_intercept

    def _design(self, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), X]) if self.fit_intercept else X

    def _settings(self) -> tuple[Any, Any, Any]:
        return self.precision, self.alpha, self.beta

    def _is_auto(self) -> bool:
        return isinstance(self.precision, str) and self.precision == "auto"

    def _prior(self) -> blm.NormalGammaPrior:
        p = self.n_features_in_
        lead = int(scalars.flag(self.fit_intercept, "fit_intercept"))
        given, alpha, beta = (_WEAK if each is None else each for each in self._settings())
        if isinstance(given, str) and not self._is_auto():
            raise scalars.wrong_type(
                given, "precision", 'a number, one for each feature, or "auto"'
            )
        if self._is_auto():
            given = 1.0
            if self.alpha is None and self.beta is None:  # so that the units of y do not matter
                alpha = -lead / 2
                beta = 0.0
        precision = arrays.positive(given, "precision", 0, 1, or_zero=True)
        if precision.shape not in ((), (p,)):
            raise blm.InputError(f"precision must be a number or have {p} entries, one a feature.")
        names = [*getattr(self, "feature_names_in_", (f"x{j}" for j in range(p)))]
        intercept = "intercept"
        while intercept in names:
            intercept += "_"
        diagonal = np.r_[np.zeros(lead), np.broadcast_to(precision, p)]
        names = [intercept] * lead + names
        return blm.NormalGammaPrior(0, diagonal, alpha, beta, names=names)

    def _absorb(self, X: Data, y: Data, sample_weight: Data, *, reset: bool) -> Self:
        X, y = validate_data(self, X, y, reset=reset, y_numeric=True, dtype=np.float64)
        noise = None
        if sample_weight is not None:
            weights = arrays.positive(sample_weight, "sample_weight", 0, 1, or_zero=True)
            if weights.shape not in ((), y.shape):
                raise blm.InputError(
                    f"sample_weight must have shape {y.shape}; got {weights.shape}."
                )
            weights = np.broadcast_to(weights, len(y))
            if reset and not weights.any():
                raise blm.InputError("sample_weight must not be zero for every row.")
            noise = blm.noise.Weights(weights)
        belief: blm.Belief = self._prior() if reset else self.posterior_
        if reset and self._is_auto():
            if len(y) < 2:
                raise blm.InputError('precision="auto" needs 2 rows or more; got 1 sample.')
            shrink = {"precision": range(int(self.fit_intercept), state_of(belief).p)}
            self.posterior_: Any = blm.integrate(
                belief, self._design(X), y, noise=noise, shrink=shrink
            )
        else:
            self.posterior_ = blm.update(belief, self._design(X), y, noise=noise)
        if all(each is None for each in self._settings()):
            self.posterior_ = _with_classical_df(self.posterior_, self.n_features_in_)
        return self

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit from the prior. A row's weight is its precision; a weight of 0 leaves it out."""
        return self._absorb(X, y, sample_weight, reset=True)

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Absorb more rows, as one `fit` on them all would. An `Average` is reweighted."""
        return self._absorb(X, y, sample_weight, reset=not hasattr(self, "posterior_"))

    @property
    def coef_(self) -> Array:
        """The posterior mean of the features' coefficients."""
        check_is_fitted(self, "posterior_")
        mean: Array = self.posterior_.mean
        return mean[-self.n_features_in_ :].copy()

    @property
    def intercept_(self) -> float:
        """The posterior mean of the intercept, or 0 without one."""
        check_is_fitted(self, "posterior_")
        return float(self.posterior_.mean[0]) if self.fit_intercept else 0.0

    @overload
    def predict(self, X: Data, return_std: Literal[False] = False) -> Array: ...
    @overload
    def predict(self, X: Data, return_std: Literal[True]) -> tuple[Array, Array]: ...
    def predict(self, X: Data, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The predictive centre, and on request the sd of a new row of weight 1 (inf if df ≤ 2)."""
        check_is_fitted(self, "posterior_")
        X = validate_data(self, X, reset=False, dtype=np.float64)
        law = blm.predictive(
            self.posterior_, self._design(X), noise=blm.noise.Weights(np.ones(len(X)))
        )
        if isinstance(law, Mixture):
            components = cast(StudentT, law.components)
            centre = components.loc @ law.weights
            df = components.df
        else:
            centre = law.loc.copy()
            df = law.df
        if not return_std:
            return centre
        if all(each is None for each in self._settings()) and df >= self.posterior_.n:
            warn(
                "The fit passes through every row, so the sds rest on the default prior alone. "
                "Give precision a value that you believe."
            )
        return centre, law.std() if df > 2 else np.full(len(X), np.inf)
