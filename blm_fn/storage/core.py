"""Posteriors, summaries and stacks, to JSON fields and back.

    a posterior             n, names, factor, start, notes, minimum, removed
    SufficientStatistics    n, names, factor, log_det_noise, weighted, excess
    Stack                   p, names, start, notes, labels; each member's n, z, rho, origin,
                            log_det_noise and excess; the triangles R, one for all or one for each
    Robust                  posterior, whether it is clustered, and the arrays of its `Sandwich`

`factor` has an `origin` and the `triangle` [[R, z], [0, ρ]]. It stands for
‖z − R(θ − origin)‖² + ρ², so Aₙ = R′R and θₙ = origin + R⁻¹z.

`start` is the belief at the prior, or at the last `forget` or step in time: its `n`, `alpha`,
`beta`, `noise_precision`, number of `flat` directions, `evidence_offset`, and whether it was
`improper`. Then αₙ = alpha + (rows since)/2 and βₙ = beta + ρ²/2.

`notes` serve only for warnings: whether some Σ was `weighted`, with a diagonal other than 1;
whether 1/λ is the variance of a `process`; and the `flatness` of an improper prior. That has the
number of `directions`, `alpha` if β₀ was 0, the flat `columns`, and for each its `excess`:
x′y − x′Σ⁻¹y. Version 1 lacks `notes`, `weighted` and `excess`. From version 4, the notes have
`hints`: the levels of a formula's `factors`, and whether the rows may be a `serial` noise's.

`minimum`, if not null, holds the refined θₙ = `high` + `low`, and the refined `rho`. `removed`, if
not null, is the factor of all the rows that `downdate` has taken out.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from blm_fn.conjugate import Belief, beliefs, state_of
from blm_fn.conjugate.sandwiches import Robust, Sandwiched, sandwiched_of
from blm_fn.conjugate.stacks import Stack, stack_of, stacked_of
from blm_fn.conjugate.streams import SufficientStatistics, Totals, totals_of
from blm_fn.engine import Factor, Factors, Flatness, Ledger, Minimum, Notes, State, States
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.inputs.scalars import MAX_COLUMNS
from blm_fn.linalg.sandwich import Sandwich
from blm_fn.storage.fields import Fields, Json, packed
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.registry import encode, inner


def _write_factor(factor: Factor) -> Json:
    return {"origin": factor.origin, "triangle": packed(factor.triangle)}


def _read_factor(fields: Fields, p: int | None = None) -> Factor:
    origin = fields.array("origin", (p,))
    return Factor(fields.triangle("triangle", len(origin) + 1), origin)


def _write_notes(notes: Notes) -> Json:
    flatness = notes.flatness and {
        "directions": notes.flatness.directions,
        "alpha": notes.flatness.alpha,
        "columns": notes.flatness.columns,
        "excess": notes.flatness.excess,
    }
    levels = [{"factor": name, "levels": each} for name, each in notes.hints.levels.items()]
    hints = {"factors": levels, "serial": notes.hints.may_be_serial}
    return {
        "weighted": notes.weighted,
        "process": notes.process,
        "flatness": flatness,
        "hints": hints,
    }


def _read_notes(fields: Fields, p: int) -> Notes:
    flatness = None
    if fields.has("flatness"):
        flat = fields.inner("flatness")
        size = len(flat.items("columns"))
        columns = flat.array("columns", (size,), 0, p - 1) if size else ()
        excess = flat.array("excess", (size,)) if size else np.zeros(0)
        alpha = flat.number("alpha") if flat.has("alpha") else None
        flatness = Flatness(flat.integer("directions"), alpha, tuple(map(int, columns)), excess)
    notes = Notes(fields.flag("weighted"), fields.flag("process"), flatness)
    if not fields.added("hints"):
        return notes.hinting(may_be_serial=True)
    hints = fields.inner("hints")
    levels = {
        str(each.raw("factor")): tuple(map(str, each.items("levels")))
        for each in hints.each("factors")
    }
    return notes.hinting(levels=levels, may_be_serial=hints.flag("serial"))


def _write_ledger(ledger: Ledger) -> Json:
    return {
        "start": {
            "n": ledger.n,
            "alpha": ledger.alpha,
            "beta": ledger.beta,
            "noise_precision": ledger.noise_precision,
            "flat": ledger.flat,
            "evidence_offset": ledger.offset,
            "improper": ledger.improper,
        },
        "notes": _write_notes(ledger.notes),
    }


def _read_ledger(fields: Fields, p: int) -> Ledger:
    start = fields.inner("start")
    return Ledger(
        start.integer("n"),
        start.number("alpha", -p / 2),
        start.number("beta", 0),
        start.number("noise_precision", math.ulp(0)) if start.has("noise_precision") else None,
        start.integer("flat"),
        start.number("evidence_offset") if start.has("evidence_offset") else None,
        start.flag("improper"),
        _read_notes(fields.inner("notes"), p) if fields.added("notes") else Notes(),
    )


def write_posterior(posterior: beliefs.Posterior) -> Json:
    factor, n, names, ledger, minimum, removed = state_of(posterior)
    return {
        "n": n,
        "names": names,
        "factor": _write_factor(factor),
        **_write_ledger(ledger),
        "minimum": minimum and {"high": minimum.high, "low": minimum.low, "rho": minimum.rho},
        "removed": removed and _write_factor(removed),
    }


def read_posterior(fields: Fields) -> Any:
    factor = _read_factor(fields.inner("factor"))
    p = len(factor.origin)
    minimum = None
    ledger = _read_ledger(fields, p)
    if (ledger.noise_precision is not None) != (fields.raw("type") == "NormalPosterior"):
        raise InputError(f"{fields.where}'s noise_precision does not go with its type.")
    if fields.has("minimum"):
        best = fields.inner("minimum")
        minimum = Minimum(best.array("high", (p,)), best.array("low", (p,)), best.number("rho", 0))
        if not factor.R.diagonal().all():
            raise InputError(f"{fields.where} has a minimum, but its factor is singular.")
    removed = _read_factor(fields.inner("removed"), p) if fields.has("removed") else None
    n = fields.integer("n", at_least=ledger.n)
    names = fields.names("names", p)
    return beliefs.posterior_of(State(factor, n, names, ledger, minimum, removed))


def write_statistics(statistics: SufficientStatistics) -> Json:
    totals = totals_of(statistics)
    return {
        "n": statistics.n,
        "names": statistics.names,
        "factor": _write_factor(totals.factor),
        "log_det_noise": totals.log_det,
        "weighted": totals.weighted,
        "excess": totals.excess,
    }


def read_statistics(fields: Fields) -> SufficientStatistics:
    factor = _read_factor(fields.inner("factor"))
    p = len(factor.origin)
    totals = Totals(
        factor,
        fields.number("log_det_noise"),
        fields.added("weighted") and fields.flag("weighted"),
        fields.array("excess", (p,)) if fields.added("excess") else np.zeros(p),
    )
    return SufficientStatistics(fields.integer("n"), fields.names("names", p), totals)


def write_states(states: States) -> Json:
    factors, n, names, ledger, log_det, excess = states
    return {
        "p": states.p,
        "n": n,
        "names": names,
        **_write_ledger(ledger),
        "triangles": factors.R[:, *np.triu_indices(states.p)],
        "z": factors.z,
        "rho": factors.rho,
        "origin": factors.origin,
        "log_det_noise": log_det,
        "excess": excess,
    }


def write_stack(stack: Stack) -> Json:
    return write_states(stacked_of(stack).states) | {"labels": write_labels(stack.labels)}


def read_states(fields: Fields) -> States:
    k = len(fields.items("n"))
    p = scalars.count(fields.integer("p", 1), "p", at_most=MAX_COLUMNS)
    ledger = _read_ledger(fields, p)
    distinct = 1 if len(fields.items("triangles")) == 1 else k
    packs = fields.array("triangles", (distinct, p * (p + 1) // 2))
    R = np.zeros((distinct, p, p))
    R[:, *np.triu_indices(p)] = packs
    z = fields.array("z", (k, p))
    origin = fields.array("origin", (k, p))
    flat = 0 if ledger.notes.flatness is None else len(ledger.notes.flatness.columns)
    return States(
        Factors(R, z, fields.array("rho", (k,), 0), origin),
        fields.array("n", (k,), ledger.n, 2**62).astype(np.intp),
        fields.names("names", p),
        ledger,
        fields.array("log_det_noise", (k,)),
        fields.array("excess", (k, flat)),
    )


def read_stack(fields: Fields) -> Stack:
    states = read_states(fields)
    return stack_of(states, read_labels(fields, "labels", len(states.n)))


def write_robust(robust: Robust) -> Json:
    sandwiched = sandwiched_of(robust)
    fields = {"posterior": encode(robust.posterior), "clustered": sandwiched.unit == "cluster"}
    return fields | sandwiched.sandwich._asdict()


def read_robust(fields: Fields) -> Robust:
    posterior = inner(fields, "posterior", Belief)
    state = state_of(posterior)
    p = state.p
    G = fields.array("G", (None, p))
    F = fields.array("F", (len(G), None))
    K = fields.array("K", (F.shape[1], F.shape[1]))
    starts = fields.array("starts", (None,), 0, len(G) - 1).astype(np.intp)
    if starts[0] or (np.diff(starts) <= 0).any():
        raise InputError(f"{fields.where}'s starts must rise from 0.")
    R, meat = (fields.array(key, (p, p)) for key in ("R", "meat"))
    unseen = fields.array("unseen", (len(fields.items("unseen")), p))
    sandwich = Sandwich(R, K, F, G, starts, meat, unseen)
    return Robust(posterior, meat, Sandwiched.corrected(state, sandwich, fields.flag("clustered")))
