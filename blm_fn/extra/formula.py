"""The names of `blm_fn.formula`, under the path that they were first released with."""

from __future__ import annotations

from blm_fn.formula import *  # noqa: F403
from blm_fn.formula import __all__ as __all__
