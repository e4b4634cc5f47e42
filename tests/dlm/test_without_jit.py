"""Coverage tools set NUMBA_DISABLE_JIT. The dynamic models then take the numpy loops."""

import json
import os
import subprocess
import sys

from tests.helpers import close

PROGRAM = """
import sys
import numpy as np
from blm_fn import dlm

y = 20 + np.random.default_rng(0).normal(size=24).cumsum()
model = dlm.level(W=0.5)
smoothed = dlm.smooth(dlm.filter(model, dlm.vague_prior(model, y), y))
forecast = dlm.predictive(dlm.auto(y), 2)
assert not {"blm_fn.dlm.compiled", "blm_fn.dlm.batched"} & set(sys.modules)
print([*smoothed.states.loc.ravel().tolist(), *forecast.ppf(0.9).tolist()])
"""


def answer(program, **environment):
    command = [sys.executable, "-W", "error", "-c", program]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def test_numba_switched_off_is_as_numba_absent():
    absent = answer(f"import sys; sys.modules['numba'] = None\n{PROGRAM}")
    close(answer(PROGRAM, NUMBA_DISABLE_JIT="1"), absent)
