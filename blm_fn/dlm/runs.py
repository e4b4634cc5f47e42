"""One series under many settings of one model: the evidence of each, and an average's members."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Labels, Names, freeze, record, replaced
from blm_fn.conjugate import Members, ResponseScale, Signature
from blm_fn.distributions.student import StudentT, student
from blm_fn.dlm import logs, loops
from blm_fn.dlm.filtering import DYNAMIC, Run, StateMoments, initial, run_filter, run_segment
from blm_fn.dlm.model import Model
from blm_fn.dlm.schedule import Schedule, Series, Systems
from blm_fn.dlm.unknowns import Place, model_at, systems_at
from blm_fn.engine import State, assemble, noise_evidence, start

_ENTRIES_AT_ONCE = 2**22


class Sweeps(NamedTuple):
    """The filter under k systems, in units of the noise."""

    forecasts: Array  # (k, n)
    sds: Array
    last: StateMoments  # (k, p) and (k, p, p)


def sweep_each(systems: Systems, plan: Schedule, y: Array, first: StateMoments) -> Sweeps:
    """Run one series under each system from its own moments, keeping no states on the way."""
    if loops.fastest() is not loops:
        from blm_fn.dlm import batched

        forecasts, sds, *last = batched.sweep_each(
            *systems[:2], plan.loadings(slice(None)), y, *first
        )
        return Sweeps(forecasts, sds, StateMoments(*last))
    k = len(first.mean)
    forecasts, sds = np.empty((2, k, len(y)))
    means = first.mean.copy()
    roots = first.root.copy()
    steps = plan.segment_after(0, settled=False)
    while steps.start < len(y):
        F = plan.loadings(steps)
        for i in range(k):
            own = systems._replace(which=np.full_like(plan.which[steps], i))
            before = StateMoments(means[i], roots[i])
            states, forecasts[i, steps], sds[i, steps], _ = run_segment(own, F, y[steps], before)
            means[i], roots[i] = states.at(-1)
        steps = plan.segment_after(steps.stop, settled=False)
    return Sweeps(forecasts, sds, StateMoments(means, roots))


class Ends(NamedTuple):
    """What k runs end with."""

    evidences: Array
    squares: Array  # the sums of the squared forecast errors, over their scale-free variances
    last: StateMoments


@record
class Runs(Members[Run]):
    """Runs that are filtered when they are asked for.

    Member i has values[i] in the model's `places`. It starts from `state`, with the states' sds
    multiplied by stretches[i] and β divided by units[i]. If `logged`, `y` holds the logs.
    """

    plan: Schedule
    y: Array
    state: State
    variance_discount: float
    places: tuple[Place, ...]
    values: Array
    stretches: Array
    units: Array
    labels: Labels = attrs.field(eq=False)
    columns: Names = attrs.field(eq=False)
    logged: bool = False

    family = DYNAMIC

    def __len__(self) -> int:
        return len(self.values)

    @property
    def model(self) -> Model:
        return self.plan.models[0]

    @property
    def together(self) -> bool:
        """Whether `sweep_each` serves. Discounts need the guards of a run of their own."""
        return not self.model.discounts and self.variance_discount == 1

    def taken(self, which: Any) -> Runs:
        """Some of the members."""
        fields = {name: getattr(self, name)[which] for name in ("values", "stretches", "units")}
        runs = replaced(self, **fields)
        if "ends" in self.__dict__:
            evidences, squares, (means, roots) = self.ends
            runs.__dict__["ends"] = Ends(
                evidences[which], squares[which], StateMoments(means[which], roots[which])
            )
            freeze(runs.ends)
        return runs

    @property
    def scale(self) -> ResponseScale:
        return logs.LOG_SCALE if self.logged else ResponseScale()

    def layouts(self) -> list[Signature]:
        return [Signature(self.state.p, self.state.names)]

    def member(self, i: int) -> Run:
        state = self.state
        ledger = self.state.ledger
        if self.units[i] != 1 or (self.stretches[i] != 1).any():
            factor = assemble(state.factor.R / self.stretches[i], self._first.mean)
            beta = ledger.beta / self.units[i]
            state = start(factor, state.names, ledger.alpha, beta, ledger.noise_precision)
        plan = self.plan._replace(models=(model_at(self.model, self.places, self.values[i]),))
        series = Series(plan, self.y, self.labels, self.columns)
        run = run_filter(series, state, self.variance_discount)
        return logs.logged(run) if self.logged else run

    @cached_property
    def _first(self) -> StateMoments:
        freeze(first := initial(self.state, self.model)[1])
        return first

    def swept(self, some: slice) -> Sweeps:
        """Filter some of the members over the series. The members must go `together`."""
        stretches = self.stretches[some]
        means = np.tile(self._first.mean, (len(stretches), 1))
        first = StateMoments(means, self._first.root * stretches[:, None])
        systems = systems_at(self.model, self.places, self.values[some])
        return sweep_each(systems, self.plan, self.y, first)

    @cached_property
    def ends(self) -> Ends:
        """What the runs end with, in batches that fit in memory. They must go `together`."""
        seen = ~np.isnan(self.y)
        p = self.state.p
        parts = []
        step = max(_ENTRIES_AT_ONCE // (len(seen) + 4 * p * p), 1)
        for some in (slice(first, first + step) for first in range(0, len(self), step)):
            forecasts, sds, last = self.swept(some)
            with np.errstate(all="ignore"):
                sds = sds[:, seen] / np.sqrt(self.units[some])[:, None]
                squares = (((self.y - forecasts)[:, seen] / sds) ** 2).sum(axis=1)
                fit = noise_evidence(self.state.ledger, int(seen.sum()), np.sqrt(squares))
                parts.append((fit - np.log(sds).sum(axis=1), squares, *last))
        evidences, squares, means, roots = map(np.concatenate, zip(*parts, strict=True))
        evidences += logs.log_jacobian(self.y) if self.logged else 0.0
        freeze(ends := Ends(evidences, squares, StateMoments(means, roots)))
        return ends

    def ahead(self, plan: Schedule, labels: Labels) -> StudentT:
        """The members' forecasts over a plan's steps, (steps, k). They must go `together`."""
        systems = systems_at(self.model, self.places, self.values)
        ledger = self.state.ledger
        unseen = np.full(len(plan.which), np.nan)
        loc, sds, _ = sweep_each(systems, plan, unseen, self.ends.last)
        if ledger.noise_precision:
            return student(loc.T, sds.T / np.sqrt(ledger.noise_precision), np.inf, (labels,))
        df = 2 * ledger.alpha + np.count_nonzero(~np.isnan(self.y))
        scales = np.sqrt((2 * ledger.beta + self.ends.squares) / (df * self.units))
        return student(loc.T, sds.T * scales, df, (labels,))


def runs_of(series: Series, state: State, discount: float, places: tuple[Place, ...]) -> Runs:
    """The runs of a series, with no members yet."""
    empty = np.zeros((0, len(places))), np.zeros((0, state.p)), np.zeros(0)
    return Runs(series.plan, series.y, state, discount, places, *empty, *series[2:])
