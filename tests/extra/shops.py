"""An untidy table of daily sales, and a fit of each kind to it."""

import numpy as np
import pandas as pd
from scipy import stats

import blm_fn as blm
from blm_fn.distributions import Gamma, Normal
from blm_fn.noise import AR1, ARMA, Exchangeable, Spread, Weights


def sales(seed=0, days=9, shops=8):
    """Day by day. The last two shops open late, and a kind that sorts first comes with them."""
    rng = np.random.default_rng(seed)
    day, shop = np.divmod(np.arange(days * shops), shops)
    n = len(day)
    table = pd.DataFrame({"day": day, "shop": [f"shop {j}" for j in shop]})
    table["date"] = pd.Timestamp("2024-03-28", tz="Europe/Oslo") + pd.to_timedelta(day, "D")
    table["kind"] = np.array(list("bcbcbcad"))[shop]
    table["deal"] = np.where((shop % 2 == 0) & (day < 5), "no", rng.choice(["no", "yes"], n))
    table["price"] = rng.uniform(1, 5, n)
    table["staff"] = rng.integers(1, 4, n)
    table["w"] = rng.uniform(0.5, 2, n)
    table["se"] = rng.uniform(0.8, 1.2, n)
    table["secret"] = [f"customer {j}" for j in range(n)]
    table["y"] = 20 - table.price + np.sin(2 * table.price) + rng.normal(size=shops)[shop]
    table["y"] += rng.normal(size=n)
    table.loc[[3, 40], "y"] = np.nan
    table.loc[17, "w"] = 0.0
    return table[(shop < shops - 2) | (day >= 4)].set_axis(range(100, 100 + 2 * (n - 8), 2))


def new_rows():
    table = sales(1).query("day == 8").iloc[[0, 1, 6]]
    return table.assign(
        day=9, shop=["shop 0", "another", "shop 6"], date=table.date + pd.Timedelta(days=1)
    )


PRIOR = blm.NormalGammaPrior([20, 0], [0.1, 1], 2, 2, names=["Intercept", "price"])

EXACT = {
    "factors": ("y ~ kind + price", {}),
    "an empty cell": ("log(y) ~ kind * deal + C(staff):price", {}),
    "no intercept": ("y ~ 0 + kind:price + offset(log(staff))", {}),
    "weights": ("y ~ kind + I(price**2) + C(price > 3)", {"noise": Weights("w")}),
    "standard errors": ("y ~ kind + price", {"se": "se"}),
    "a prior": ("y ~ price", {"prior": PRIOR}),
}
"""Fits that stay exact, and whose encoding learns nothing but levels."""

WITHOUT_GROUPS = {
    "a smooth": ("y ~ kind + s(price, k=6)", {}),
    "smooths, tuned": ("y ~ s(price, by=deal, k=5) + s(day, period=7, k=4)", {"method": "tune"}),
    "a surface": ("y ~ s(price, date, k=10)", {}),
    "strata": ("y ~ price", {"noise": Spread("kind") * Weights("w")}),
    "a spread, tuned": ("y ~ price", {"noise": Spread("price"), "method": "tune"}),
    "a series": ("y ~ poly(price, 2)", {"noise": AR1()}),
    "laws": ("y ~ price", {"priors": {"price": Normal(-1, 1), "sigma": stats.halfnorm(scale=3)}}),
}

WITH_GROUPS = {
    "effects": ("y ~ price + (1 | kind/shop)", {"priors": {"sd(1 | kind)": Gamma(2, 2)}}),
    "slopes, tuned": ("y ~ center(day) + (center(day) | shop)", {"method": "tune"}),
    "times": ("y ~ price + (1 | kind)", {"noise": AR1(groups="shop", times="date")}),
    "steps, held": ("y ~ price", {"noise": ARMA([0.3], groups="shop"), "fixed": "ar"}),
    "exchangeable, tuned": ("y ~ price", {"noise": Exchangeable(0, "shop"), "method": "tune"}),
}

FITS = EXACT | WITHOUT_GROUPS | WITH_GROUPS


def fit_of(name, table=None):
    text, options = FITS[name]
    return blm.formula.fit(text, sales() if table is None else table, missing="drop", **options)
