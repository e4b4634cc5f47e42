"""From a formula and a table to a named design, or to a whole analysis.

A formula is Python code and is run as such: never take one from someone you do not trust. A
saved `Fit` or `Design` holds no code, and loading it runs none.

The verbs are in this folder. Under it, `language` makes columns of a formula and a table, `fitting`
makes a posterior of those, `reporting` reads tables off the posterior, and `checking` looks for
what the model misses.
"""

from blm_fn._optional import needs

with needs("formula"):
    from blm_fn.formula.analysis import fit
    from blm_fn.formula.diagnostics import loo, residuals
    from blm_fn.formula.fits import Fit, latent, predictive
    from blm_fn.formula.folding import compact, update
    from blm_fn.formula.language.design import Design, encode
    from blm_fn.formula.language.frames import build
    from blm_fn.formula.marginal_means import differences, means
    from blm_fn.formula.reporting.estimates import Means
    from blm_fn.formula.robustness import robust
    from blm_fn.formula.validation import cross_validate

__all__ = [
    "Design",
    "Fit",
    "Means",
    "build",
    "compact",
    "cross_validate",
    "differences",
    "encode",
    "fit",
    "latent",
    "loo",
    "means",
    "predictive",
    "residuals",
    "robust",
    "update",
]
