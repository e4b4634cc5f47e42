"""`evolve` for a belief that is well conditioned, as it is at nearly every step of a fold.

The algebra is that of `evolution`. Few calls are made, and anything doubtful is left to it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dnrm2, dtrsv
from scipy.linalg.lapack import dgeqrf, dtrtri

from blm_fn.dlm.model import Model, reversed_system, system_of
from blm_fn.engine import Factor, Ledger, State, noise_evidence
from blm_fn.linalg.triangular import upper_mask

MOST_STATES = 64

TAME = 1e4
"""Below this condition number, and this sd in units of the noise, no guard of `evolve` can fire."""


def evolved(state: State, model: Model, discount: float) -> State | None:
    """The belief one step on, or None if it needs the careful route."""
    (triangle, origin), n, names, ledger, minimum, _ = state
    p = len(origin)
    known = ledger.noise_precision
    proper = known or (ledger.alpha > 0 and ledger.beta > 0)
    if minimum or ledger.flat or not proper or ledger.offset is None or p > MOST_STATES:
        return None
    R = triangle[:p, :p].copy("F")
    inverse, failed = dtrtri(R)
    if failed or not dnrm2(R.ravel("K")) * dnrm2(inverse.ravel("K")) < TAME:
        return None
    # With the states in reverse order, the covariance's factor inverts to the precision's.
    moved = inverse.T.dot(reversed_system(model).G.T)
    rows = reversed_system(model).predicted(moved)
    root = dgeqrf(rows)[0][:p]
    root_inverse, failed = dtrtri(root)
    new = np.zeros((p + 1, p + 1), order="F")
    np.copyto(new[:p, :p], root_inverse[::-1, ::-1].T, where=upper_mask(p))
    size = dnrm2(rows.ravel("K"))
    if failed or not (size < TAME and size * dnrm2(new.ravel("K")) < TAME):
        return None
    mean = system_of(model).G.dot(origin + dtrsv(R, triangle[:p, p]))
    rho = triangle.item(p, p)
    seen = n - ledger.n
    alpha = discount * (ledger.alpha + seen / 2)
    beta = discount * (ledger.beta + rho * rho / 2)
    if not (dnrm2(mean) < 1e150 and abs(rho) < 1e150 and (known or min(alpha, beta) > 1e-300)):
        return None
    volumes = zip(new.diagonal().tolist(), R.diagonal().tolist(), strict=False)
    change = sum([math.log(abs(after / before)) for after, before in volumes])
    offset = ledger.offset + change + float(noise_evidence(ledger, seen, rho))
    mean.setflags(False)
    alpha, beta = (0.0, 0.0) if known else (alpha, beta)
    fresh = Ledger(n, alpha, beta, known, 0, offset, ledger.improper, ledger.notes.after_mixing())
    return State(Factor(new, mean), n, names, fresh)
