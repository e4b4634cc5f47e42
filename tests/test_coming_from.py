"""Each row of "Coming from elsewhere" runs as it is written."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn.extra import formula, plot
from blm_fn.extra.sklearn import BayesianLinearRegression

PAGE = Path(__file__).parents[1] / "docs" / "coming-from.md"
SECTIONS = {text.partition("\n")[0]: text for text in PAGE.read_text("utf-8").split("\n## ")[1:]}


def calls_in(section):
    """The code in the last column. A lone `noise=` goes into a fit."""
    for row in re.findall(r"^\|.* \| (.*) \|$", section, re.M):
        for code in re.findall(r"`(.*?)`", row.replace(r"\|", "|")):
            yield f'formula.fit("y ~ x", d, {code})' if code.startswith("noise=") else code


def names_of_the_page():
    rng = np.random.default_rng(0)
    g, visit = np.divmod(np.arange(120), 4)
    x = rng.normal(size=120)
    y = np.sin(2 * x) + rng.normal(size=30)[g] + rng.normal(size=120)
    d = pd.DataFrame({"y": y, "x": x, "g": g, "t": visit + 1, "visit": pd.Categorical(visit)})
    d["a"] = np.array(["control", "low", "high"])[g % 3]
    d["w"] = rng.uniform(1, 2, 120)
    d["se"] = d.w / 3
    d["study"] = np.arange(120)
    X = np.column_stack([np.ones(120), x, d.w])
    data = {"d": d, "X": X, "y": y, "sites": X[:, 1:], "S": np.diag(d.w), "R": np.eye(4)[2:]}
    library = {
        "formula": formula,
        "plot": plot,
        "BayesianLinearRegression": BayesianLinearRegression,
    }
    return vars(blm.noise) | vars(blm) | library | data | {"p": 3, "h": 2, "α": 0.3}


@pytest.mark.parametrize("title", SECTIONS)
def test_the_rows_of_a_section_run(title):
    calls = list(calls_in(SECTIONS[title]))
    assert len(calls) >= 4
    names = names_of_the_page()
    for call in calls:
        exec(call, names)
