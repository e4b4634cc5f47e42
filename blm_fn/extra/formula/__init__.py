"""From a formula and a table to a named design, or to a whole analysis.

A formula is Python code and is run as such: never take one from someone you do not trust. For
the same reason a `Design` or a `Fit` cannot be saved; a fit's `posterior` can.
"""

from blm_fn._optional import needs

with needs("formula"):
    from blm_fn.extra.formula.design import Design, build, encode
    from blm_fn.extra.formula.estimates import Means
    from blm_fn.extra.formula.fits import Fit, latent, predictive
    from blm_fn.extra.formula.fitting import fit
    from blm_fn.extra.formula.marginal_means import differences, means
    from blm_fn.extra.formula.robustness import robust

__all__ = [
    "Design",
    "Fit",
    "Means",
    "build",
    "differences",
    "encode",
    "fit",
    "latent",
    "means",
    "predictive",
    "robust",
]
