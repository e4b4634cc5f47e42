"""How a fit came about: the parts of βₙ, and each row's prediction from the others."""

import numpy as np

from blm_fn._record import EPS, Array, Data, Record, record
from blm_fn.conjugate.beliefs import Belief, state_of
from blm_fn.conjugate.rows import Rows, read_rows
from blm_fn.conjugate.state import Solution, State, solve
from blm_fn.conjugate.summary import summarize
from blm_fn.conjugate.updating import absorb_rows
from blm_fn.distributions.student import StudentT, student
from blm_fn.errors import ImproperError, InputError, NumericalError, guarded
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.triangular import row_squares
from blm_fn.noise import Noise

_CANCELLED = 1e-9
"""A difference this much smaller than its terms has at most 7 digits left."""


@record
class Decomposition(Record):
    """βₙ = β₀ + ½(`residual_ss` + `discrepancy`), and θₙ = (I − W)θ₀ + Wθ̂ for W = `data_weight`."""

    residual_ss: float
    discrepancy: float
    data_weight: Array


def residuals(solution: Solution, rows: Rows) -> Array:
    """y − Xθₙ as a column, free of cancellation."""
    return compensated.residual(rows.y, rows.X, solution.minimum[:2])[0][:, None]


@guarded
def decompose(
    prior: Belief, X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> Decomposition:
    """Split an update into the paper's parts.

        s²ₙ = (y − Xθₙ)′Σ⁻¹(y − Xθₙ),   d²ₙ = (θ₀ − θₙ)′A₀(θ₀ − θₙ),   W = Aₙ⁻¹X′Σ⁻¹X  (p, p)

    >>> import blm_fn as blm
    >>> decompose(blm.NormalGammaPrior(0, 1, 1, 1), [1], [4])
    Decomposition(residual_ss=4, discrepancy=4, data_weight=<1 x 1 array>)
    """
    state = state_of(prior, "prior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    if len(rows.y) == 0:
        solve(state).require_determined()
        return Decomposition(0.0, 0.0, np.zeros((state.p, state.p)))
    before, after = solve(state).minimum, solve(absorb_rows(state, rows))
    after.require_determined()
    whitened = rows.covariance.whiten(residuals(after, rows))[:, 0]
    moved = state.factor.R @ ((after.minimum.high - before.high) + (after.minimum.low - before.low))
    data, R = summarize(rows).factor.R, after.state.factor.R
    weight = triangular.solve(R, triangular.solve(R, data.T, transposed=True) @ data)
    return Decomposition(float(whitened @ whitened), float(moved @ moved), weight)


def _not_absorbed() -> InputError:
    return InputError(
        "X, y and noise must be rows that the posterior has absorbed, and these are not. "
        "Pass the same ones as to update; for new rows, use predictive."
    )


def leave_one_out(state: State, rows: Rows) -> StudentT:
    """With P = Σ⁻¹ − Σ⁻¹XAₙ⁻¹X′Σ⁻¹ and g = Σ⁻¹(y − Xθₙ): loc = yᵢ − gᵢ/Pᵢᵢ, variance ∝ 1/Pᵢᵢ."""
    if len(rows.y) > state.n - state.ledger.n:
        raise _not_absorbed()
    solution = solve(state)
    solution.require_determined()
    unit, df = Solution(state._replace(n=state.n - 1), solution.minimum, None).noise_law()
    if len(rows.y) == 0:
        return student(np.zeros(0), np.zeros(0), df, (rows.labels,))
    whole = rows.covariance.precision_diagonal()
    P = whole - row_squares(solution.loadings(rows.covariance.solve(rows.X)))
    r = residuals(solution, rows)
    g = rows.covariance.solve(r)[:, 0]
    # How far rounding in the factor may have moved the whitened residuals.
    lengths = triangular.column_norms(state.factor.R)
    blur = 64 * EPS * np.sqrt(state.n) * (lengths @ np.abs(solution.mean()))
    rho = solution.minimum.rho
    if (-1e-3 * whole > P).any() or np.sqrt(abs(r[:, 0] @ g)) > rho * (1 + 1e-6) + blur:
        raise _not_absorbed()
    if (lost := _CANCELLED * whole >= P).any():
        kind = ImproperError if state.ledger.flat else NumericalError
        raise kind(
            f"Row {np.argmax(lost)} alone determines some combination of the coefficients, so the "
            "other rows cannot predict it. Leave it out of X and y here, or use a firmer prior."
        )
    scale = unit / np.sqrt(P)
    if state.ledger.noise_precision is None and unit > 0:
        kept = 1 - (g / unit) ** 2 / P / df  # βₙ without the row, over βₙ with it
        if (lost := kept <= _CANCELLED).any() and rho > blur:
            raise NumericalError(
                f"Row {np.argmax(lost)} holds nearly all of the residual sum of squares, so its "
                "leave-one-out scale would be rounding error. Refit without that outlier."
            )
        scale *= np.sqrt(np.maximum(kept, 0.0))
    return student(rows.y - g / P, scale, df, (rows.labels,))


@guarded
def loo(
    posterior: Belief, X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> StudentT:
    """The exact predictive of each absorbed row given all the others, without refits.

    Pass the `X`, `y`, `noise` and `missing` that went into `update`. `(y − loc)/scale` is the
    externally studentised residual, and `logpdf(y).sum()` the leave-one-out score. Rows that
    were left out of the fit are left out here, and the others keep their labels.

    >>> import blm_fn as blm
    >>> X, y = [1, 1, 1], [1, 2, 6]
    >>> loo(blm.update(blm.reference_prior(1), X, y), X, y).loc.round(12).tolist()
    [4.0, 3.5, 1.5]
    """
    state = state_of(posterior, "posterior")
    return leave_one_out(state, read_rows(X, y, state.p, state.names, noise, missing=missing))
