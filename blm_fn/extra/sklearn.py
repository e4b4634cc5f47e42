"""The conjugate update as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np

import blm_fn as blm
from blm_fn._optional import needs
from blm_fn._record import Array, Data
from blm_fn.inputs import arrays, scalars

with needs("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BayesianLinearRegression"]


class BayesianLinearRegression(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression under a Normal-Gamma prior centred on 0, with a flat intercept.

    `precision` is A₀, a number or one per feature, and acts as the ridge penalty. `alpha` and
    `beta` are the Gamma prior on the noise precision. After `fit`, `posterior_` is the core
    posterior, with the intercept first; `coef_` and `intercept_` are its mean.

    >>> BayesianLinearRegression().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3).tolist()
    [2.0]
    """

    def __init__(
        self,
        precision: Any = 1e-6,
        alpha: float = 1e-6,
        beta: float = 1e-6,
        fit_intercept: bool = True,
    ) -> None:
        self.precision = precision
        self.alpha = alpha
        self.beta = beta
        self.fit_intercept = fit_intercept

    def _design(self, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), X]) if self.fit_intercept else X

    def _prior(self) -> blm.NormalGammaPrior:
        p, lead = self.n_features_in_, int(scalars.flag(self.fit_intercept, "fit_intercept"))
        precision = arrays.positive(self.precision, "precision", 0, 1, or_zero=True)
        if precision.shape not in ((), (p,)):
            raise blm.InputError(f"precision must be a number or have {p} entries, one a feature.")
        names = [*getattr(self, "feature_names_in_", (f"x{j}" for j in range(p)))]
        intercept = "intercept"
        while intercept in names:
            intercept += "_"
        diagonal = np.r_[np.zeros(lead), np.broadcast_to(precision, p)]
        names = [intercept] * lead + names
        return blm.NormalGammaPrior(0, diagonal, self.alpha, self.beta, names=names)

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
            X, y, noise = X[weights > 0], y[weights > 0], blm.noise.Weights(weights[weights > 0])
        belief: blm.Belief = self._prior() if reset else self.posterior_
        self.posterior_: Any = blm.update(belief, self._design(X), y, noise=noise)
        return self

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit from the prior. A row's weight is its precision; a weight of 0 leaves it out."""
        return self._absorb(X, y, sample_weight, reset=True)

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Absorb more rows. The result is that of one `fit` on all of them."""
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

    def predict(self, X: Data, return_std: bool = False) -> Any:
        """The predictive centre, and on request the sd of a new observation (inf if df ≤ 2)."""
        check_is_fitted(self, "posterior_")
        X = validate_data(self, X, reset=False, dtype=np.float64)
        law = blm.predictive(self.posterior_, self._design(X))
        if not return_std:
            return law.loc.copy()
        return law.loc.copy(), law.std() if law.df > 2 else np.full(len(X), np.inf)
