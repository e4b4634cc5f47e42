"""Answers from NIST, R, statsmodels and PyBATS, read from the folder BLM_FN_REFERENCE_DIR."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture
def case():
    if not (root := os.environ.get("BLM_FN_REFERENCE_DIR")):
        pytest.skip("BLM_FN_REFERENCE_DIR is not set")

    def load(name, answers="expected.json"):
        folder = Path(root, name)
        return SimpleNamespace(
            expected=json.loads((folder / answers).read_text()),
            frame=lambda: pytest.importorskip("pandas").read_csv(folder / "data.csv"),
            table=lambda file="data.csv": np.genfromtxt(
                folder / file, delimiter=",", names=True, deletechars=""
            ),
        )

    return load
