"""mgcv's answers, from another basis."""

import numpy as np
import pytest

from blm_fn.extra import formula


@pytest.mark.parametrize("method", ["tune", "integrate"])
@pytest.mark.parametrize("name", ["mcycle", "airquality"])
def test_within_half_a_standard_error_of_mgcv(case, name, method):
    study = case(f"smooth_{name}")
    table, expected = study.frame().dropna(), study.expected["fit"]
    law = formula.latent(formula.fit(study.expected["formula"], table, method=method), table)
    assert np.mean(np.abs(law.mean() - expected["fitted"]) / expected["se"]) < 0.5
    assert 0.9 < np.mean(law.std() / expected["se"]) < 1.35
