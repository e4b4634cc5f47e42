"""Structures for Σ, the covariance of the errors in units of 1/λ.

Pass one as `noise=`. Only `Dense` forms an n × n matrix; the others cost time and memory linear
in n. With `given=`, a structure spans the rows already seen followed by the new ones. In
`formula.fit` and `mixed`, a value for each row may be given by the name of a column.
"""

from blm_fn.noise.arma import ARMA
from blm_fn.noise.base import Noise
from blm_fn.noise.clustered import Exchangeable
from blm_fn.noise.given import Dense, LowRank
from blm_fn.noise.serial import AR1
from blm_fn.noise.spread import Spread
from blm_fn.noise.unstructured import Unstructured
from blm_fn.noise.weights import Weights

__all__ = [
    "AR1",
    "ARMA",
    "Dense",
    "Exchangeable",
    "LowRank",
    "Noise",
    "Spread",
    "Unstructured",
    "Weights",
]
