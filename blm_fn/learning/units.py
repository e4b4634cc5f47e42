"""Priors in the user's own units: for a coefficient, for σ, or for an effect's sd.

Such a prior does not scale with σ. But given σ, θⱼ ~ N(m, s²) is the conjugate prior with the
precision σ²/s², and an sd is σ times a ratio. So σ becomes one more parameter, and each member of
the average takes it as known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from blm_fn._record import EPS, Array
from blm_fn.conjugate import Signature
from blm_fn.engine import (
    Factor,
    Flatness,
    State,
    assemble,
    combine,
    restart,
    solve,
    start,
    with_hints_of,
)
from blm_fn.errors import ImproperError, InputError, warn
from blm_fn.inputs import scalars
from blm_fn.learning.shrinkage import shrunk_state
from blm_fn.linalg import triangular
from blm_fn.structures import Name, Parameter, PriorBlock, Range, UnknownPrior
from blm_fn.structures.parameters import LinePrior, names_of

SIGMA = Name("sigma")

_STARTS = 9
_REACH = 1e8
"""Of σ, to either side of what the residuals suggest."""

_TIGHT = 1e8
"""A prior this many times narrower than the one given holds its coefficient in place."""


class Normals(NamedTuple):
    """Independent normal priors on some coefficients."""

    columns: list[int]
    means: Array
    sds: Array


class SigmaPrior(NamedTuple):
    """What the conjugate prior says of σ: the density of log σ is 2·exp(log_constant)·λ^a·e^(−βλ).

    It may be improper, so the quadrature takes a logistic law about `centre`, and corrects for it.
    """

    a: float
    beta: float
    log_constant: float
    centre: float

    def corrections(self, logs: Array) -> tuple[Array, Array]:
        """The log of its density over the logistic's, at some log σ; and the slope of that."""
        with np.errstate(over="ignore"):
            decay = self.beta * np.exp(-2 * logs) if self.beta else 0.0
        true = math.log(2) + self.log_constant - 2 * self.a * logs - decay
        logistic = special.log_expit(logs - self.centre) + special.log_expit(self.centre - logs)
        return true - logistic, 2 * (decay - self.a) + np.tanh((logs - self.centre) / 2)


class Reference(NamedTuple):
    """The prior at one setting of its unknowns, and the structure that gives the others."""

    state: State
    structure: UnknownPrior | None = None
    in_units: bool = False  # whether any prior is in the user's own
    sigma_prior: SigmaPrior | None = None  # unless σ is known or has a law of the user's
    coefficients: tuple[Any, ...] = ()  # the keys of `priors` that it has used

    def require_known(self, priors: Iterable[str], parameters: Sequence[Parameter]) -> None:
        """Refuse a key of `priors` that means neither a parameter nor a coefficient."""
        names = [each.name for each in parameters if each.name != SIGMA]
        names += [name.in_report for name in names if name.is_ratio]
        if self.state.ledger.noise_precision is None or SIGMA in names_of(parameters):
            names.append(SIGMA)
        coefficients = Signature(self.state.p, self.state.names).labels
        known = {*names, *names_of(parameters), *coefficients, SIGMA}
        if unknown := [name for name in priors if name not in known]:
            raise InputError(
                f"priors names {scalars.listing(unknown)}, but the parameters to be learnt are "
                f"{scalars.listing(names) or 'none'}, and the coefficients are "
                f"{scalars.listing(coefficients)}."
            )


def _taken(parameters: Iterable[Parameter]) -> set[str]:
    """The keys of `priors` that mean parameters. A Spread's column means its coefficient."""
    names: set[str] = set()
    for each in parameters:
        is_of_spread = each.name.kind in ("slope", "power", "spread")
        names |= {each.name} if is_of_spread else names_of([each])
    return names


def _family(law: Any) -> str:
    return str(getattr(getattr(law, "dist", None), "name", type(law).__name__))


def _is_normal(law: Any) -> bool:
    return _family(law) in ("Normal", "norm") and hasattr(law, "ppf")


def _normal(law: Any, key: Any) -> tuple[float, float]:
    if not _is_normal(law) or np.ndim(law.mean()):
        found = "several" if _is_normal(law) else _family(law)
        raise InputError(
            f"priors[{key!r}] must be one normal law, such as blm.distributions.Normal(0, 0.5), "
            f"since no other keeps the posterior exact given σ; got {found}."
        )
    mean = scalars.number(float(law.mean()), f"The mean of priors[{key!r}]")
    return mean, scalars.number(float(law.std()), f"The sd of priors[{key!r}]", above=0)


def _read_normals(
    priors: Mapping[Any, Any], keys: Sequence[str], layout: Signature, blocks: Sequence[PriorBlock]
) -> Normals:
    columns = list(map(layout.labels.index, keys))
    for key, column in zip(keys, columns, strict=True):
        if key == SIGMA:
            raise InputError("priors[\"sigma\"] could be the noise's or a column's. Rename that.")
        if any(column in block.columns for block in blocks):
            raise InputError(
                f"The coefficient {key!r} has a penalty, so it cannot have a prior too."
            )
    means, sds = np.reshape([_normal(priors[key], key) for key in keys], (-1, 2)).T
    return Normals(columns, means, sds)


def _with_normals(prior: Factor, normals: Normals, sigma: float) -> Factor:
    """The other coefficients keep their marginal law: their rows, less what the named explain."""
    columns = normals.columns
    rows = np.column_stack([prior.R, prior.z])
    named = rows[:, columns][:, rows[:, columns].any(axis=0)]
    rows[:, columns] = 0.0
    if named.size and (named.T @ rows).any():
        named = named / triangular.column_norms(named)
        rows -= named @ np.linalg.lstsq(named, rows, rcond=None)[0]
    given = np.zeros((len(columns), rows.shape[1]))
    given[range(len(columns)), columns] = sigma / normals.sds
    origin = prior.origin.copy()
    origin[columns] = normals.means
    if triangular.is_diagonal(rows[:, :-1]):
        rows[columns] = given
        return assemble(rows[:, :-1], origin, rows[:, -1])
    return Factor(triangular.triangularize(np.vstack([rows, given])), origin)


def _residual(prior: State, normals: Normals, sigma: float, plain: Factor, n: int) -> float:
    """The root of the least sum of squares, with the normal priors as they are at this σ."""
    factor = combine(_with_normals(prior.factor, normals, sigma), plain)
    rho = solve(prior._replace(factor=factor, n=n, minimum=None)).minimum.rho
    return math.hypot(rho, math.sqrt(2 * prior.ledger.beta))


def _sigma(prior: State, normals: Normals, plain: Factor, n: int, has_law: bool) -> Parameter:
    """The posterior can have a peak where the data have their way, and one where the priors do."""
    size = float(np.hypot.reduce([*(plain.z + plain.R @ plain.origin), plain.rho])) or 1.0
    free = _residual(prior, normals, 0.0, plain, n)
    held = _residual(prior, normals, _TIGHT * size, plain, n)
    if free <= 8 * EPS * size:
        if not has_law:
            raise ImproperError(
                "The model can fit these rows exactly, so they cannot rule out a σ of 0. Give "
                'priors a law for "sigma".'
            )
        free = max(held, EPS * size) / 100
    low, high = free / math.sqrt(n), max(held, free) / math.sqrt(n)
    centre = math.sqrt(low) * math.sqrt(high)
    starts = tuple(np.geomspace(low / 2, 2 * high, _STARTS).tolist())
    working = LinePrior(Range(), math.log(centre), 1.0, logistic=True)
    return Parameter(SIGMA, frozenset(), centre, (low / _REACH, high * _REACH), starts, working)


def _given_sigma(prior: State, normals: Normals, sigma: float) -> State:
    factor = _with_normals(prior.factor, normals, sigma)
    return with_hints_of(prior, start(factor, prior.names, 0.0, 0.0, sigma**-2))


def _with_default_sigma(prior: State, known: State, sigma: float) -> tuple[State, SigmaPrior]:
    """λ keeps the law that the conjugate prior gave it. If that is improper, the notes say how."""
    alpha = prior.ledger.alpha
    beta = prior.ledger.beta
    ledger = known.ledger
    if alpha > 0 and beta > 0:
        constant = alpha * math.log(beta) - special.gammaln(alpha)
        return known, SigmaPrior(alpha + ledger.flat / 2, beta, constant, math.log(sigma))
    a = alpha + prior.ledger.flat / 2
    flatness = ledger.notes.flatness or Flatness(0, None, (), np.zeros(0))
    flatness = flatness._replace(alpha=None if beta else a - ledger.flat / 2)
    ledger = ledger._replace(improper=True, notes=ledger.notes._replace(flatness=flatness))
    return known._replace(ledger=ledger), SigmaPrior(a, beta, 0.0, math.log(sigma))


def _structure(
    penalties: Mapping[Parameter, PriorBlock],
    named: PriorBlock | None = None,
    sigma: Parameter | None = None,
) -> UnknownPrior:
    """Each penalty is its block's factor. σ² is the variance, and the `named` block's factor."""
    count = len(penalties)
    references = [each.median for each in penalties]
    if sigma is None or named is None:
        return UnknownPrior(
            [*penalties.values()], [*penalties], references, np.eye(count, count + 1)
        )
    powers = block_diag(np.eye(count), [[2.0, 2.0]])
    blocks = [*penalties.values(), named]
    return UnknownPrior(blocks, [*penalties, sigma], [*references, sigma.value], powers)


def _own_keys(priors: Mapping[str, Any], layout: Signature, taken: Collection[str]) -> list[str]:
    for key in set(taken).intersection(priors, layout.labels):
        if _is_normal(priors[key]):
            warn(
                f"priors[{key!r}] is taken for the parameter of that name, and not for the "
                "coefficient. To mean the coefficient, rename its column."
            )
    return [key for key in priors if isinstance(key, str) and key not in taken]


def reference_of(
    prior: State,
    penalties: Mapping[Parameter, PriorBlock],
    others: Sequence[Parameter],
    priors: Mapping[str, Any],
    plain: Callable[[], Factor],
    n: int,
) -> Reference:
    """The prior of a model that has `others` for parameters. `plain` gives its n rows' factor."""
    blocks = tuple(penalties.values())
    state = shrunk_state(prior, blocks, np.array([each.median for each in penalties]))
    layout = Signature(state.p, state.names)
    keys = _own_keys(priors, layout, _taken([*others, *penalties]))
    named = tuple(key for key in keys if key in layout.labels)
    has_sd = any(each.name.is_ratio and each.name.in_report in keys for each in others)
    if not (named or SIGMA in keys or has_sd):
        return Reference(state, _structure(penalties) if penalties else None)
    state = restart(state)
    normals = _read_normals(priors, named, layout, blocks)
    if (precision := state.ledger.noise_precision) is not None:
        if SIGMA in keys:
            raise InputError('priors has a law for "sigma", but the noise is taken as known.')
        known = _given_sigma(state, normals, precision**-0.5)
        return Reference(known, _structure(penalties), True, None, named)
    sigma = _sigma(state, normals, plain(), n, SIGMA in keys)
    known = _given_sigma(state, normals, sigma.value)
    sigma_prior = None
    if SIGMA not in keys:
        known, sigma_prior = _with_default_sigma(state, known, sigma.value)
    block = PriorBlock(np.array(normals.columns, dtype=np.intp), len(named))
    return Reference(known, _structure(penalties, block, sigma), True, sigma_prior, named)
