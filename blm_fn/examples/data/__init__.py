"""Small public-domain data sets, taken from the copies that statsmodels distributes.

stackloss  K. A. Brownlee (1965), Statistical Theory and Methodology in Science and Engineering.
longley    J. W. Longley (1967), Journal of the American Statistical Association 62, 819-841.
nile       G. W. Cobb (1978), Biometrika 65, 243-251.
co2        C. D. Keeling and T. P. Whorf (2004), Carbon Dioxide Information Analysis Center:
           the weekly Mauna Loa record for 1990-2001, averaged here by month.
"""

from importlib import resources

import numpy as np

from blm_fn._record import Array


def load(name: str) -> dict[str, Array]:
    """A data set as {column name: values}, which blm_fn reads as a table."""
    header, *lines = (resources.files(__name__) / f"{name}.csv").read_text("utf-8").splitlines()
    return dict(zip(header.split(","), np.loadtxt(lines, delimiter=",").T, strict=True))
