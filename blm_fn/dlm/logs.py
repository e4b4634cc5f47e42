"""A run on log y that reports in the units of y, so that it can be averaged with runs on y.

The first state is a level, and is exponentiated. Each other state or component is given as the
change that it makes in y, at the median of what comes before it.

Regressors are measured from their means.
"""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, record, trusted
from blm_fn.conjugate import ResponseScale, Sample, posterior_of, state_of
from blm_fn.distributions.student import StudentT
from blm_fn.distributions.warped import Warped, warped
from blm_fn.dlm.filtering import Run, trace_of
from blm_fn.engine import with_log_det

LOG_SCALE = ResponseScale("log y", "the log scale", "choose it with log=True or log=False")


@record
class LoggedRun(Run):
    """A member of the result of `auto` that models log y. Only `posterior` stays on that scale."""

    _inner: Run

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._inner.names

    def _response(self) -> Array:
        return np.exp(trace_of(self).y)


def states_of(logs: StudentT) -> Warped:
    """Laws of the states, (n, p), in the units of y."""
    levels = np.exp(logs.loc[:, :1])
    later = np.arange(logs.loc.shape[1]) > 0
    return warped(logs, np.where(later, levels, 1.0), -levels * later)


def components_of(logs: dict[str, StudentT]) -> dict[str, Warped]:
    """Laws of the components in the units of y. Their medians add up to the median of their sum."""
    (name, first), *others = logs.items()
    laws = {name: warped(first)}
    total = first.loc
    for name, law in others:
        laws[name] = warped(law, np.exp(total), -np.exp(total))
        total = total + law.loc
    return laws


def draws_of(logs: Sample) -> Sample:
    """Draws of the states in the units of y, each converted at its own level."""
    levels = np.exp(logs.coefficients[..., :1])
    paths = np.concatenate([levels, levels * np.expm1(logs.coefficients[..., 1:])], axis=-1)
    return Sample(paths, logs.noise_precision / levels[..., 0] ** 2)


def log_jacobian(logs: Array) -> float:
    """The log Jacobian, which is added to the log evidence of log y to give that of y."""
    return -float(np.nansum(logs))


def logged(run: Run) -> LoggedRun:
    """Wrap a run on log y so that it reports in the units of y."""
    state = state_of(run.posterior)
    ledger = with_log_det(state.ledger, -2 * log_jacobian(trace_of(run).y))
    names = tuple(f"{name} (of log y)" for name in run.names)
    posterior = posterior_of(state._replace(names=names, ledger=ledger))
    in_units = {
        "states": states_of(run.states),
        "one_step": warped(run.one_step),
        "posterior": posterior,
    }
    return trusted(LoggedRun, **run.__getstate__() | in_units, _inner=run)


def on_log_scale(run: Run) -> Run | None:
    """The run on log y inside one that reports in the units of y; None for any other."""
    return run._inner if isinstance(run, LoggedRun) else None
