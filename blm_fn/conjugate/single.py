"""The coefficients of one conjugate posterior."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from blm_fn._record import Array, Labels, trusted
from blm_fn._table import Table
from blm_fn.conjugate.coefficients import Coefficients, Sample, Signature
from blm_fn.distributions import Gamma, InverseGamma
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Ledger, State, fitted, log_evidence, moments, solve
from blm_fn.errors import ImproperError, InputError, out_of_range
from blm_fn.inputs import scalars
from blm_fn.inputs.contrasts import read_combinations
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Rooted

LEAST_SCALE = 1e-150
"""The smallest noise scale that is safe to square. A smaller one may underflow."""


def require_unknown_noise(ledger: Ledger) -> None:
    """Refuse a belief whose λ is known, and so has no distribution."""
    if known := ledger.noise_precision:
        raise InputError(
            f"belief takes the noise precision as known ({known:g}), so it has no distribution. "
            "Read belief.noise_precision, or start from a NormalGammaPrior."
        )


def require_proper(ledger: Ledger, allow_improper: bool) -> None:
    """Refuse an improper prior, which has no evidence, unless `allow_improper`."""
    if not scalars.flag(allow_improper, "allow_improper") and ledger.improper:
        raise ImproperError(
            "An improper prior (flat in some direction, or with beta = 0) has no evidence. Use a "
            "proper prior; or, to compare noise structures on one X, pass allow_improper=True."
        )


class Single(Coefficients):
    """θ | λ ~ N(θₙ, (λAₙ)⁻¹), and λ ~ Gamma(αₙ, βₙ) unless it is known."""

    def __init__(self, state: State) -> None:
        self.state = state

    @property
    def layout(self) -> Signature:
        return Signature(self.state.p, self.state.names)

    def linear_law(self, T: Array | None, variances: Array | None = None) -> StudentT:
        """The pointwise law of Tθ + N(0, variances/λ), or of θ."""
        solution = solve(self.state)
        if T is None:
            loc = solution.mean()
            spread = solution.spreads()
        else:
            loc, spread = moments(solution, T, variances)
        unit, df = solution.noise_law()
        return student(loc, unit * spread, df)

    def marginal(self, T: Any) -> StudentT:
        if T is None:
            return labelled(self.linear_law(None), self.state.names)
        matrix, labels, single = read_combinations(T, *self.layout)
        law = labelled(self.linear_law(matrix), labels)
        return law[0] if single else law

    def joint_law(self, T: Array, labels: Labels) -> MultivariateStudentT:
        """The joint law of Tθ."""
        solution = solve(self.state)
        structure = Rooted(solution.loadings(T).T)
        return joint_student(fitted(solution, T), structure, *solution.noise_law(), labels)

    def joint_marginal(self, T: Any) -> MultivariateStudentT:
        matrix, labels, _ = read_combinations(T, *self.layout)
        return self.joint_law(matrix, labels)

    def _beta(self) -> float:
        require_unknown_noise(self.state.ledger)
        solution = solve(self.state)
        if 0 < solution.noise_law()[0] < LEAST_SCALE:
            raise out_of_range("The noise variance", "underflow")
        return solution.beta

    def noise_precision(self) -> Gamma:
        beta = self._beta()
        solve(self.state).require_noisy()
        return trusted(Gamma, shape=self.state.alpha, rate=beta, _labels=())

    def noise_variance(self) -> InverseGamma:
        return trusted(InverseGamma, shape=self.state.alpha, scale=self._beta(), _labels=())

    def sample(self, size: int, rng: np.random.Generator) -> Sample:
        mean = solve(self.state).mean()
        known = self.state.ledger.noise_precision
        precisions = np.full(size, known) if known else self.noise_precision().rvs(size, rng)
        shocks = triangular.solve(self.state.factor.R, rng.standard_normal((size, len(mean))).T).T
        # With α near 0, a draw of λ can underflow.
        precisions = np.maximum(precisions, np.finfo(float).tiny)
        return Sample(mean + shocks / np.sqrt(precisions)[:, None], precisions)

    def describe(self, level: float) -> Table:
        law = self.marginal(None)
        unit, df = solve(self.state).noise_law()
        is_process = self.state.ledger.notes.process
        source = "process" if is_process else "noise"
        if math.isinf(df):
            noise = f"known {source} sd = {unit:.6g}"
        else:
            noise = f"df = {df:g}; {source} scale = {unit:.6g}"
        if is_process:
            noise += " (the kernel and nugget multiply its square)"
        return Table(
            self.layout.labels,
            ("mean", "scale", "std", "lower", "upper"),
            np.column_stack([law.loc, law.scale, law.std(), *law.interval(level)]),
            (f"{100 * level:.10g}% intervals; n = {self.state.n}; {noise}",),
        )

    def evidence(self, allow_improper: bool) -> float:
        require_proper(self.state.ledger, allow_improper)
        return log_evidence(solve(self.state)) if self.state.n else 0.0

    def rival(self) -> State:
        return self.state
