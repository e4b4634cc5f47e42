"""Whether log y owes its evidence to tiny values, such as a 0.01 that was written for a 0.

The Jacobian credits the log scale with log(level/y) at each of them, without limit, while the jump
between them and the rest inflates its noise. So it can win the evidence and yet forecast wildly.
A forecast at today's level gains nothing from telling one tiny value from another, so the scales
are compared again by the censored likelihood, in which all values below a floor are one event.

The floor is a fifth of the current level: the largest of the last season, or of the last 3 values.
Logs are left out if y leads by 3 in log score, or by 8 in a series with no tenfold step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Mask
from blm_fn.distributions.special import LOG_2PI
from blm_fn.dlm.runs import Runs

_TINY = 0.2
"""Of the current level. A jump from any nearer to it widens forecasts on logs less than twofold."""

_FEWEST_RECENT = 3
"""The current level is the largest value of the last season, or of this many observations."""

_LEAP = math.log(10)
"""A step of log y that suggests a placeholder."""

_LEAD_WITH_LEAP, _LEAD_WITHOUT = 3.0, 8.0
"""The lead in log score that y needs. The wrong model reaches k with a chance below e⁻ᵏ. Without
a leap the tiny values are probably just the start of a growth, so it takes more to doubt them."""


class _Scores(NamedTuple):
    """How one run forecast each observation."""

    logs: Array  # log p(yₜ), or log P(yₜ < floor) where it is below
    expects_tiny: Mask


def floor_of(y: Array, period: float) -> float:
    """The size below which a value of a positive series is tiny."""
    recent = y[~np.isnan(y)][-max(math.ceil(period), _FEWEST_RECENT) :]
    return _TINY * float(recent.max())


def _censored_scores(runs: Runs, floor: float) -> _Scores:
    """The one-step log scores, censored at `floor`, of the run with the highest evidence.

    Every step gets the noise's final size, as a forecast will. The size known at the time would
    be near 0 after a constant stretch, and the one step out of it would then decide everything.
    """
    evidences = runs.ends.evidences
    likeliest = runs.taken([np.argmax(np.where(np.isfinite(evidences), evidences, -np.inf))])
    forecasts, sds, _ = likeliest.swept(slice(None))
    seen = ~np.isnan(runs.y)
    y = runs.y[seen]
    means = forecasts[0, seen]
    noise_sd = math.sqrt(likeliest.ends.squares[0] / (likeliest.units[0] * len(y)))
    spreads = noise_sd * sds[0, seen]
    cut = math.log(floor) if runs.logged else floor
    log_jacobians = -y if runs.logged else 0.0
    densities = log_jacobians - np.log(spreads) - (LOG_2PI + ((y - means) / spreads) ** 2) / 2
    chances = special.log_ndtr((cut - means) / spreads)
    return _Scores(np.where(y < cut, chances, densities), means < cut)


def favour_logs_falsely(on_y: Runs, on_logs: Runs, floor: float) -> bool:
    """Whether y is decisively the better scale, once the values below `floor` are censored.

    A tiny value that both scales expected is not scored, or a long stretch would still add up.
    """
    plain = _censored_scores(on_y, floor)
    logged = _censored_scores(on_logs, floor)
    seen = ~np.isnan(on_y.y)
    tiny = on_y.y[seen] < floor
    scored = ~(tiny & plain.expects_tiny & logged.expects_tiny)
    lead = (plain.logs - logged.logs)[scored].sum()
    leaps = np.abs(np.diff(on_logs.y[seen])).max() > _LEAP
    return bool(lead > (_LEAD_WITH_LEAP if leaps else _LEAD_WITHOUT))
