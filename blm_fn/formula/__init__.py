"""From a formula and a table to a named design, or to a whole analysis.

A formula is Python code and is run as such: never take one from someone you do not trust. A
saved `Fit` or `Design` holds no code, and loading it runs none.

The verbs are in this folder. Under it, `language` makes columns of a formula and a table, `fitting`
makes a posterior of those, and `reporting` reads tables and notes off the posterior.
"""

from blm_fn._optional import needs

with needs("formula"):
    from blm_fn.formula.analysis import fit
    from blm_fn.formula.fits import Fit, latent, predictive
    from blm_fn.formula.folding import compact, update
    from blm_fn.formula.language.design import Design, encode
    from blm_fn.formula.language.frames import build
    from blm_fn.formula.marginal_means import differences, means
    from blm_fn.formula.reporting.estimates import Means
    from blm_fn.formula.robustness import robust

__all__ = [
    "Design",
    "Fit",
    "Means",
    "build",
    "compact",
    "differences",
    "encode",
    "fit",
    "latent",
    "means",
    "predictive",
    "robust",
    "update",
]
