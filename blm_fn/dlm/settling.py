"""When the recursions take a covariance factor as settled, and stop recomputing it."""

from __future__ import annotations

WINDOW = 32
"""A factor has settled if it equals both the last one and the one this many steps back."""

SETTLED = 2e-14
"""Equal means to within this fraction of the largest entry in the column, ..."""

SETTLED_DIAGONAL = 1e-11
"""... and on the diagonal, which may be far smaller, to within this fraction of itself."""
