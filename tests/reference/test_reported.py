"""The answers of emmeans, SAS and clubSandwich."""

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn.extra import formula
from blm_fn.noise import Unstructured
from tests.helpers import close


def test_means_as_in_emmeans(case):
    study = case("means_warpbreaks")
    table = study.frame().astype({"tension": pd.CategoricalDtype(list("LMH"))})
    fit = formula.fit(study.expected["formula"], table)
    means, pairs, together = (
        pd.DataFrame(study.expected[key]) for key in ("means", "differences", "simultaneous")
    )
    close(formula.means(fit, "tension").values, means[["emmean", "SE", "lower.CL", "upper.CL"]])
    reversed_pairs = pairs[["estimate", "SE", "upper.CL", "lower.CL", "p.value"]] * [
        -1,
        1,
        -1,
        -1,
        1,
    ]
    close(formula.differences(fit, "tension").values, reversed_pairs)
    upper = formula.differences(fit, "tension", simultaneous=True).values[:, 3]
    close(upper, -together["lower.CL"], 1e-3)


def test_a_trials_main_table_as_in_sas(case):
    study = case("errors_fev")
    sas, options = (
        study.expected["sas"],
        {"noise": Unstructured("AVISIT", "USUBJID"), "missing": "drop"},
    )
    tuned = formula.fit(study.expected["formula"], study.frame(), **options, method="tune")
    close(
        formula.means(tuned, "AVISIT", by="ARMCD").values[:, 0],
        np.ravel([*sas["means"].values()]),
        1e-5,
    )
    expected = pd.DataFrame(sas["difference"])
    close(
        formula.differences(tuned, "ARMCD", by="AVISIT").values[:, :2],
        expected[["estimate", "se"]],
        1e-4,
    )
    fit = formula.fit(study.expected["formula"], study.frame(), **options)
    found = formula.differences(fit, "ARMCD", by="AVISIT").to_frame().reset_index()
    assert np.abs((found.upper - found.lower) / (expected.upper - expected.lower) - 1).max() < 0.03


@pytest.mark.parametrize(("name", "clusters"), [("by_state", "state"), ("by_row", None)])
def test_robust_intervals_as_in_clubsandwich(case, name, clusters):
    study = case("robust_fatalities")
    fit = formula.robust(formula.fit(study.expected["formula"], study.frame()), clusters)
    law = blm.marginal(fit, "beertax")
    found = [law.loc, law.scale, law.df, *law.interval()]
    assert found == pytest.approx([*study.expected[name].values()], rel=1e-8)
