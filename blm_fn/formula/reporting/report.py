"""What a printed fit shows, as text of 80 columns or as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from blm_fn._digits import aligned, decimals_for, rounded, significant, tail_text
from blm_fn._record import Array
from blm_fn._table import WIDTH, Bound, Sheet, Table, printable, tagged
from blm_fn.conjugate import Coefficients, Law, Weighted
from blm_fn.conjugate.sandwiches import Sandwiched
from blm_fn.distributions import StudentT
from blm_fn.distributions.pointwise import centre
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.reporting.terms import LEAST_TAIL
from blm_fn.formula.reporting.variation import Part, variance_shares, variation_remarks
from blm_fn.structures import Name

_COLUMNS = "estimate", "error", "lower", "upper", "tail"
MOST_COLUMNS = 12
"""A term with more is folded into a line."""

_LEAST_ERROR = 1e-4
"""The smallest error that a report claims for a quadrature."""

_ONE_SD = special.ndtr(1.0) - special.ndtr(-1.0)


class Section(NamedTuple):
    """A table, and the remarks under it."""

    sheet: Sheet
    remarks: list[str]


class Report(NamedTuple):
    """All that is shown."""

    formula: str
    heading: str
    sections: list[Section]
    cautions: list[str]

    def text(self) -> str:
        def wrapped(words: str, first: str = "", later: str = "") -> list[str]:
            wrapper = textwrap.TextWrapper(
                WIDTH, first, later, break_long_words=False, break_on_hyphens=False
            )
            return wrapper.wrap(printable(words))

        blocks = [wrapped(self.formula, later="    ") + wrapped(self.heading)]
        for sheet, remarks in self.sections:
            lines = sheet.lines(WIDTH) if sheet.rows else []
            blocks.append(lines + [line for remark in remarks for line in wrapped(remark)])
        if self.cautions:
            bullets = (wrapped(caution, "- ", "  ") for caution in self.cautions)
            blocks.append(["Take care", *(line for bullet in bullets for line in bullet)])
        return "\n\n".join(map("\n".join, blocks))

    def html(self) -> str:
        parts = [f"<p>{tagged('code', self.formula)}<br>{tagged('span', self.heading)}</p>"]
        for sheet, remarks in self.sections:
            parts.append(sheet.html() if sheet.rows else "")
            parts.append(f"<p>{'<br>'.join(tagged('small', remark) for remark in remarks)}</p>")
        if self.cautions:
            bullets = "".join(tagged("li", caution) for caution in self.cautions)
            parts.append(f"<p>{tagged('strong', 'Take care')}</p><ul>{bullets}</ul>")
        return f"<div>{''.join(parts)}</div>"


def least_tail(weighted: Weighted[Any]) -> float:
    """The smallest tail probability that a fit can be trusted for."""
    return LEAST_TAIL if weighted.error > 0 else 0.0


def unseen_note(sandwich: Sandwiched) -> str:
    """Why a row of a robust table has no interval."""
    return (
        f"A row with no interval involves a coefficient that {sandwich.why_no_interval}. No "
        "residual shows the error of a cluster's own dummy."
    )


def errors_of(law: Law) -> Array:
    """A t's scale. A mixture's sd can be infinite, so its error is read from its quantiles."""
    if isinstance(law, StudentT):
        return law.scale
    return np.asarray(np.diff(law.interval(_ONE_SD), axis=0)[0] / 2)


def listed_coefficients(encoder: Encoder) -> list[str]:
    """The coefficients outside the smooths."""
    in_smooths = {name for curve in encoder.curves for name in curve.columns}
    return [name for name in encoder.names if name not in in_smooths]


def coefficient_table(coefficients: Coefficients, names: list[str], least: float) -> Table:
    """Some coefficients. A tail below the `least` is shown only as a bound."""
    values = np.zeros((0, len(_COLUMNS)))
    if names:
        law = coefficients.marginal(None if len(names) == coefficients.layout.p else names)
        values = np.transpose([centre(law), errors_of(law), *law.interval(), law.tail(0)])
    rough = np.flatnonzero(values[:, -1] < least).tolist()
    bounds = tuple(Bound(row, "tail", "<", least) for row in rough)
    tail = "twice the probability of the other sign"
    if isinstance(coefficients, Sandwiched):
        tail = "the p of a t test, with each one's own df"
    return Table(tuple(names), _COLUMNS, values, (f"95% intervals. The tail is {tail}.",), bounds)


def _coefficient_cells(table: Table, least: float, why_bare: str) -> dict[str, list[str]]:
    decimals = aligned(decimals_for(error, estimate) for estimate, error, *_ in table.values)
    cells = {}
    for name, (*numbers, tail), places in zip(table.labels, table.values, decimals, strict=True):
        if np.isnan(numbers[1]):
            cells[name] = [f"{significant(numbers[0])}, which {why_bare}"]
        else:
            cells[name] = [*(rounded(number, places) for number in numbers), tail_text(tail, least)]
    return cells


def coefficient_section(
    encoder: Encoder, coefficients: Coefficients, weighted: Weighted[Any]
) -> Section:
    """Each coefficient; or for a term with many, their number and range."""
    every = dict(zip(encoder.names, weighted.mean(), strict=True))
    means = {name: every[name] for name in listed_coefficients(encoder)}
    folded = {
        column: term
        for term in matrix_of(encoder.design).terms
        if len(term.columns) > MOST_COLUMNS
        for column in term.columns
    }
    listed = [name for name in means if name not in folded]
    table = coefficient_table(coefficients, listed, least_tail(weighted))
    why_bare = coefficients.why_no_interval if isinstance(coefficients, Sandwiched) else ""
    cells = _coefficient_cells(table, least_tail(weighted), why_bare)
    rows = {}
    for name in means:
        if (term := folded.get(name)) is None:
            rows[name] = cells[name]
        elif term.name not in rows:
            values = [means[column] for column in term.columns if column in means]
            ends = f"{significant(min(values))} to {significant(max(values))}"
            rows[term.name] = [f"{len(values)} coefficients, from {ends}"]
    sheet = Sheet(["Coefficients", *_COLUMNS], [[label, *row] for label, row in rows.items()])
    return Section(sheet, list(table.notes))


def _end(name: Name, value: float, decimals: int) -> str:
    """An sd is never rounded to 0."""
    is_small = name.kind == "sd" and abs(value) < 10.0**-decimals
    return significant(value, 1) if is_small else rounded(value, decimals)


def _with_interval(name: Name, middle: float, lower: float, upper: float) -> list[str]:
    decimals = decimals_for((upper - lower) / 4, middle)
    return [name, *(_end(name, number, decimals) for number in (middle, lower, upper))]


def _variation_row(name: Name, part: Part) -> list[str]:
    if not math.isnan(part.lower):
        return _with_interval(name, part.estimate, part.lower, part.upper)
    text = rounded(part.estimate, 2) if name.kind == "cor" else significant(part.estimate)
    return [name, text, part.mark, ""]


def variation_section(
    model: FormulaModel,
    posterior: AnyPosterior,
    parts: Mapping[Name, Part],
    r_squared: Callable[[], float],
) -> Section:
    """Each sd and correlation, and the shares of the variance."""
    rows = [_variation_row(name, part) for name, part in parts.items()]
    shares = variance_shares(model, posterior, r_squared).items()
    summary = "; ".join(f"{name} = {share:.3f}" for name, share in shares if math.isfinite(share))
    sheet = Sheet(["Variation", "estimate", "lower", "upper"], rows)
    return Section(sheet, [*variation_remarks(model, posterior), summary])


def term_section(terms: Table, encoder: Encoder, weighted: Weighted[Any]) -> Section:
    """`Fit.terms`."""
    rows = [
        [
            name,
            significant(F),
            f"{df:.1f}" if name in encoder.shrink else f"{df:.0f}",
            tail_text(tail, least_tail(weighted)),
        ]
        if not np.isnan(tail)
        else [name, "", f"{df:.0f}", "no test" if df else ""]
        for name, (F, df, tail) in zip(terms.labels, terms.values, strict=True)
    ]
    remarks = ["Each is tested after the others, but for those that contain it."]
    if weighted.error > 0:
        remarks.append("F and the tail are each averaged over the parameters.")
    if any("no test" in row for row in rows):
        remarks.append(
            "A term has no test if it rests on single clusters, or has too many columns."
        )
    if encoder.curves:
        remarks.append("A smooth's df is its effective df, of which a straight line has 1.")
    return Section(Sheet(["Terms", "F", "df", "tail"], rows), remarks)


def prior_section(laws: Iterable[tuple[str, str]]) -> Section:
    """The priors that were given by name."""
    return Section(Sheet(["Priors", ""], [[name, words] for name, words in laws]), [])


def method_words(weighted: Weighted[Any], tuned: bool, has_prior: bool) -> str:
    """How the unknowns were treated."""
    under = " under the prior given" * has_prior
    if weighted.error > 0:
        error = max(weighted.error, _LEAST_ERROR)
        return f"Parameters integrated out{under}, with probabilities good to {error:.1g}."
    df = weighted.members.cores.noise_laws().dfs[0]
    degrees = f"; {df:g} df" if math.isfinite(df) else ""
    if not tuned:
        return f"Exact{under}{degrees}."
    return f"Parameters tuned by {'the evidence' if has_prior else 'REML'}{under}{degrees}."


TUNED = (
    "The tuned parameters are taken as known, so with few groups or rows the intervals are too "
    'narrow. The default method, "integrate", allows for them.'
)


def table_cautions(encoder: Encoder) -> list[str]:
    """What was left out of the table."""
    cautions = []
    if dropped := encoder.dropped:
        cautions.append(f"{dropped:,} row{'s' * (dropped > 1)} with gaps dropped.")
    if aliased := encoder.aliased:
        more = f" and {len(aliased) - MOST_COLUMNS} more" * (len(aliased) > MOST_COLUMNS)
        listed = ", ".join(aliased[:MOST_COLUMNS])
        cautions.append(f"Aliased with earlier columns, and left out: {listed}{more}.")
    if any(name in aliased for curve in encoder.curves for name in curve.straight):
        cautions.append("A smooth whose straight part is left out takes that of an earlier term.")
    return cautions
