import numpy as np
import pytest

import blm_fn as blm
from blm_fn import gp
from tests.helpers import close, with_ones


def places(table):
    return np.c_[table["x"], table["y"]], with_ones(table["sqrt_dist"])


def test_meuse_predictions_match_gstat(case):
    meuse = case("kriging_meuse")
    (s, X), new = places(meuse.table()), places(meuse.table("new.csv"))
    prior = gp.Prior(gp.Exponential(200), 0.05 / 0.15, blm.NormalPrior([0, 0], 0, 1 / 0.15))
    posterior = gp.update(prior, s, meuse.table()["log_zinc"], X)
    kriging, at = meuse.expected["kriging"], meuse.expected["model"]["at_data_index0"]
    for law, expected in [
        (gp.predictive(posterior, *new), kriging["nugget"]["new"]),
        (gp.latent(posterior, *new), kriging["measurement_error"]["new"]),
        (gp.latent(posterior, s[at], X[at]), kriging["measurement_error"]["at_data"]),
        (gp.loo(posterior), kriging["loo"]),
    ]:
        close(law.loc, expected["pred"])
        close(law.var(), expected["var"])


@pytest.mark.parametrize(("unit", "start"), [(1, 1e-2), (1, 1e6), (1000, 200)])
def test_meuse_reml_matches_nlme(case, unit, start):
    meuse = case("kriging_meuse")
    (s, X), y, reml = places(meuse.table()), meuse.table()["log_zinc"], meuse.expected["reml"]
    best = gp.tune(gp.Prior(gp.Exponential(start)), s / unit, y, X)
    close(best.kernel.length * unit, reml["range"], 1e-4)
    close(best.nugget, reml["nugget"] / reml["psill"], 1e-4)
    close(blm.marginal(gp.update(best, s / unit, y, X).trend).scale, reml["se"], 1e-4)
