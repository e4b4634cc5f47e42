"""The core's `tune` and `integrate`: a regression whose noise or penalty is not known."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from blm_fn._record import EPS, Array, Data, Record, record
from blm_fn.conjugate import Average, Belief, Listed, Members, posterior_of, state_of
from blm_fn.engine import (
    Rows,
    State,
    absorb_rows,
    absorb_summary,
    log_evidence,
    read_rows,
    restart,
    solve,
    summarize,
)
from blm_fn.errors import InputError, guarded
from blm_fn.inputs.tables import Missing
from blm_fn.learning.noises import FreeNoise, noise_parameters
from blm_fn.structures.parameters import Range, held
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.search import best_values
from blm_fn.learning.shrinkage import Wide, block_parameter, read_blocks, shrunk_prior, shrunk_state
from blm_fn.learning.surface import Effort, Surface
from blm_fn.linalg import triangular
from blm_fn.noise import Noise
from blm_fn.noise.arguments import covariance_of
from blm_fn.noise.arguments import is_weighted

_KEPT_FITS, _KEPT_ENTRIES = 1000, 2**24


def _require_noisy(prior: State, rows: Rows) -> None:
    """Under β₀ = 0, residuals that are only rounding would be taken for the noise."""
    if prior.ledger.beta == 0 and prior.ledger.noise_precision is None:
        solution = solve(absorb_rows(prior, rows))
        if solution.minimum.rho < 4 * EPS * np.linalg.norm(
            rows.covariance.whiten(rows.y[:, None] - rows.y[0])
        ):
            solution._replace(minimum=solution.minimum._replace(rho=0.0)).require_noisy()


class _Regression(Surface):
    """The parameters are the free ones of the noise, and then the factors of the free blocks."""

    effort = Effort(most_points=2**13)

    def __init__(
        self,
        prior: Belief,
        data: tuple[Data, Data, str],
        noise: Noise | None,
        shrink: Any,
        fixed: str | Iterable[str],
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.prior, self.state, (X, y, missing) = prior, state_of(prior, "prior"), data
        self.rows = read_rows(X, y, self.state.p, self.state.names, noise, missing=missing)
        if len(self.rows.y) == 0:
            raise InputError("There must be at least one row to learn from; got none.")
        blocks = read_blocks(prior, shrink, self.rows.names, self.state.p)
        of_noise, self.recent = noise_parameters(noise), dict[bytes, State]()
        of_blocks = [
            block_parameter(name, block, prior.precision, self.rows)  # type: ignore[attr-defined]
            for name, block in blocks.items()
        ]
        if not of_noise + of_blocks:
            raise InputError(
                "There is nothing to learn. Give a noise with parameters, such as noise=AR1(0.5), "
                "or columns to shrink; otherwise use update."
            )
        if clash := [each.name for each in of_noise if each.name in blocks]:
            raise InputError(
                f"shrink names a set {clash[0]!r}, as noise does a parameter. Rename it."
            )
        if not blocks:
            _require_noisy(self.state, self.rows)
        free = [not hold for hold in held(fixed, of_noise + of_blocks)]
        given = priors if isinstance(priors, Mapping) else ()
        self.noise = FreeNoise.of(noise, itertools.compress(of_noise, free), given)
        self.split, free_blocks = len(self.noise.parameters), free[len(of_noise) :]
        self.blocks = tuple(itertools.compress(blocks.values(), free_blocks))
        super().__init__([*self.noise.parameters, *itertools.compress(of_blocks, free_blocks)])

    @cached_property
    def wide(self) -> Wide | None:
        X, y, keep = self.rows.X, self.rows.y, self.rows.kept
        if not (
            self.blocks and X.shape[1] > len(y) and triangular.is_diagonal(self.state.factor.R)
        ):
            return None
        keep = np.ones(len(y), dtype=bool) if keep is None else keep
        return Wide(
            self.prior, self.blocks, X.copy(), y.copy(), self.rows.names, keep, (), np.zeros(0)
        )

    @cached_property
    def start(self) -> State:
        return restart(self.state) if self.state.n else self.state

    @cached_property
    def summary(self) -> Any:
        return summarize(self.rows).factor

    def fitted(self, values: Array) -> State:
        """Recent small fits are kept, since the quadrature's last trials are its members."""
        if (key := values.tobytes()) not in self.recent:
            if len(self.recent) * self.state.p**2 > _KEPT_ENTRIES or len(self.recent) > _KEPT_FITS:
                self.recent.clear()
            self.recent[key] = self._fitted(values)
        return self.recent[key]

    def _fitted(self, values: Array) -> State:
        state, rows = shrunk_state(self.start, self.blocks, values[self.split :]), self.rows
        if self.split == 0:
            return absorb_summary(state, rows, self.summary)
        noise, n = (
            self.noise.at(values[: self.split]),
            len(rows.y if rows.kept is None else rows.kept),
        )
        rows = rows._replace(
            covariance=covariance_of(noise, n, rows.kept), weighted=is_weighted(noise)
        )
        return absorb_rows(state, rows, refined=False)

    def evidence(self, values: Array) -> float:
        if self.wide is not None:
            noise = self.noise.at(values[: self.split])
            return log_evidence(self.wide.fit(noise, values[self.split :])[0])
        return log_evidence(solve(self.fitted(values)))

    def members(self, settings: Array) -> Members:
        if self.wide is None:
            return Listed(tuple(posterior_of(self.fitted(values)) for values in settings))
        noises = tuple(self.noise.at(values) for values in settings[:, : self.split])
        return self.wide._replaced(noises=noises, factors=settings[:, self.split :].copy())

    def reported(self, settings: Array) -> dict[str, tuple[Array, Range]]:
        return super().reported(settings) | self.noise.reported(settings[:, : self.split])

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        return self.noise.log_valid_share(lambda size: draws(size)[:, : self.split])


@record
class Tuned(Record):
    """The `prior` and `noise` at the peak of the evidence, to pass to `update`."""

    prior: Any
    noise: Noise | None


@guarded
def tune(
    prior: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Tuned:
    """The parameters of `noise`, and the penalties, that give the rows the highest evidence.

    Under a flat prior this is REML. `shrink` lists sets of columns; each set's block of the prior's
    precision is multiplied by one factor. `fixed` holds parameters by name. The result never has
    less evidence than what was given. Its intervals ignore that it was estimated: `integrate`
    does not.

    >>> import blm_fn as blm
    >>> y = np.sin(np.arange(40) / 3) + np.cos(np.arange(40) ** 2)
    >>> round(tune(blm.reference_prior(1), np.ones(40), y, noise=blm.noise.AR1(0)).noise.rho, 1)
    0.4
    """
    surface = _Regression(prior, (X, y, missing), noise, shrink, fixed)
    if (values := best_values(surface, progress)) is None:
        return Tuned(prior, noise)
    of_noise, factors = values[: surface.split], values[surface.split :]
    return Tuned(shrunk_prior(prior, surface.blocks, factors), surface.noise.at(of_noise))


@guarded
def integrate(
    prior: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average:
    """The posterior with the parameters φ of `tune` integrated out, as a mixture of exact ones.

        p(θ, λ | y) = ∫ p(θ, λ | y, φ)·p(φ | y) dφ,   p(φ | y) ∝ evidence(φ)·p(φ)

    `priors` maps a parameter's name to a law, ours or scipy's. The defaults are proper and weak,
    and follow the units of the data. The values in `noise` matter only where they are `fixed`.

    >>> import blm_fn as blm
    >>> y = np.sin(np.arange(40) / 3) + np.cos(np.arange(40) ** 2)
    >>> fit = integrate(blm.reference_prior(1), np.ones(40), y, noise=blm.noise.AR1(0))
    >>> np.round(fit.parameters["rho"].interval(0.9), 1).tolist()
    [0.2, 0.7]
    """
    surface = _Regression(prior, (X, y, missing), noise, shrink, fixed, priors)
    average, of_noise = integrated(surface, priors, progress), surface.noise.parameters
    return average._replaced(
        _learnt=average._learnt._replace(of_noise=tuple(p.name for p in of_noise))
    )
