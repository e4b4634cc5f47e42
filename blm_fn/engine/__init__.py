"""The machinery under every verb. Internal; the layers above import it from here alone.

    rows = read_rows(X, y, ...)           whiten: Rows holds X, y and their Covariance
    state = absorb_rows(state, rows)      absorb: a State holds a triangular Factor and a Ledger
    solution = solve(state)               read: observation_law, Deletion, log_evidence

`States`, `absorb_each` and `solve_each` do these steps for many responses or windows at once.

A new kind of model supplies a `Covariance` and makes those three calls. The other names serve
models that move a factor through time (`start`, `history`) or search within one (`summarize`).
"""

from blm_fn.engine.absorption import absorb_row, absorb_rows, absorb_summary, absorb_whitened
from blm_fn.engine.batch import Factors
from blm_fn.engine.deletion import Deletion
from blm_fn.engine.factor import (
    EMPTY,
    Factor,
    assemble,
    combine,
    deficiency,
    moved,
    rank_tolerance,
    reordered,
    weighted,
)
from blm_fn.engine.laws import fitted, moments, observation_law, residuals
from blm_fn.engine.notes import Flatness, Notes, share_flatness, whitened_products
from blm_fn.engine.refine import Minimum
from blm_fn.engine.removal import remove_rows
from blm_fn.engine.rows import Given, Rows, Targets, read_rows, read_targets
from blm_fn.engine.state import (
    Ledger,
    Solution,
    State,
    history,
    in_order,
    log_evidence,
    log_evidences,
    mean_of,
    noise_evidence,
    restart,
    solve,
    start,
    with_hints_of,
    with_log_det,
    with_noise_prior,
    with_notes,
)
from blm_fn.engine.states import (
    Solutions,
    States,
    absorb_each,
    absorb_windows,
    absorbed_totals,
    joined,
    solve_each,
)
from blm_fn.engine.summary import spread_rows, summarize

__all__ = [
    "EMPTY",
    "Deletion",
    "Factor",
    "Factors",
    "Flatness",
    "Given",
    "Ledger",
    "Minimum",
    "Notes",
    "Rows",
    "Solution",
    "Solutions",
    "State",
    "States",
    "Targets",
    "absorb_each",
    "absorb_row",
    "absorb_rows",
    "absorb_summary",
    "absorb_whitened",
    "absorb_windows",
    "absorbed_totals",
    "assemble",
    "combine",
    "deficiency",
    "fitted",
    "history",
    "in_order",
    "joined",
    "log_evidence",
    "log_evidences",
    "mean_of",
    "moments",
    "moved",
    "noise_evidence",
    "observation_law",
    "rank_tolerance",
    "read_rows",
    "read_targets",
    "remove_rows",
    "reordered",
    "residuals",
    "restart",
    "share_flatness",
    "solve",
    "solve_each",
    "spread_rows",
    "start",
    "summarize",
    "weighted",
    "whitened_products",
    "with_hints_of",
    "with_log_det",
    "with_noise_prior",
    "with_notes",
]
