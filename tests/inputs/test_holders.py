"""A table means the same however it is held: the same answer, or the same error."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from matplotlib.figure import Figure

import blm_fn as blm
from blm_fn import dlm, gp, selection
from blm_fn.extra import formula, plot
from tests.helpers import close
from tests.inputs.tables import LEVELS, holders, tables

few = settings(max_examples=25)


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except blm.BlmError as error:
        # polars can only hold the level 4 as '4'.
        return type(error), re.sub(r"'(\d)'", r"\1", str(error))


def assert_all_equal(outcomes):
    first, *others = outcomes.items()
    assert [(name, each) for name, each in others if each != first[1]] == [], first


def prior(table, roles="uv"):
    return blm.NormalGammaPrior(0, 1.0, 2, 2, names=[table.name(role) for role in roles])


def fitted(table, X, y, missing):
    return blm.update(prior(table), X, y, missing=missing)


def dynamic(table):
    return dlm.regression(prior(table).names, W=1e-30)


VERBS = {
    "update": fitted,
    "evidence": lambda t, X, y, m: blm.evidence(prior(t), X, y, missing=m),
    "decompose": lambda t, X, y, m: blm.decompose(prior(t), X, y, missing=m),
    "loo": lambda t, X, y, m: blm.loo(fitted(t, X, y, "drop"), X, y, missing=m),
    "predictive": lambda t, X, y, m: blm.predictive(fitted(t, X, y, "drop"), X, missing=m),
    "statistics": lambda t, X, y, m: blm.sufficient_statistics(X, y, missing=m),
    "downdate": lambda t, X, y, m: blm.downdate(
        blm.update(fitted(t, X, y, "drop"), X, y, missing="drop"), X, y, missing=m
    ),
    "enumerate": lambda t, X, y, m: selection.enumerate_models(X, y, missing=m),
    "gp": lambda t, X, y, m: gp.update(gp.Prior(gp.Matern(1e3), 0.1), X, y, missing=m),
    "dlm": lambda t, X, y, m: dlm.filter(dynamic(t), prior(t), y, X, missing=m).posterior,
}


@pytest.mark.parametrize("missing", ["raise", "drop"])
@few
@given(tables())
def test_every_verb_reads_numbers_as_their_float64_values(missing, table):
    plain = (
        dict(zip(prior(table).names, table.floats("uv").T, strict=True)),
        table.floats("y")[:, 0],
    )
    designs, whole = holders(table.only("uv")), holders(table)
    for verb in VERBS.values():
        outcomes = {"float64": outcome(verb, table, *plain, missing)}
        for name, X in designs.items():
            outcomes[name] = outcome(verb, table, X, whole[name][table.name("y")], missing)
        assert_all_equal(outcomes)


@few
@given(tables())
def test_dropping_gaps_is_leaving_their_rows_out(table):
    holed, complete = table, table.rows(table.complete("yuv"))
    for name in sorted(VERBS.keys() - {"predictive", "dlm"}):
        outcomes = {
            missing: outcome(
                VERBS[name], table, each.floats("uv").copy(), each.floats("y"), missing
            )
            for missing, each in (("drop", holed), ("raise", complete))
        }
        assert_all_equal(outcomes)


@few
@given(tables())
def test_what_is_not_a_number_gets_one_error(table):
    for role in "gt":
        outcomes = {
            name: outcome(blm.update, prior(table, "u" + role), X, table.floats("y"))
            for name, X in holders(table).items()
        }
        assert_all_equal(outcomes)
        assert "must be a real number" in outcomes["dict"][1]


@few
@given(tables())
def test_any_column_labels_the_same_groups(table):
    for role in "ugt":
        entries = table.column(role).entries
        outcomes = {
            name: outcome(blm.noise.AR1, 0.5, held[table.name(role)])
            for name, held in holders(table).items()
        }
        assert_all_equal(outcomes)
        if None in entries:
            assert f"row {entries.index(None)} is missing" in outcomes["dict"][1]
        else:
            assert outcomes["dict"].groups.tolist() == pd.factorize(pd.Series(entries))[0].tolist()


@settings(max_examples=8)
@given(tables())
def test_dates_are_drawn_as_given(table):
    table = table.rows(table.complete("t"))
    expected = sorted(table.column("t").entries)
    for held in holders(table).values():
        law = blm.distributions.Normal(np.zeros(len(expected)), 1)
        drawn = plot.band(law, held[table.name("t")], ax=Figure().subplots()).lines[0].get_xdata()
        assert [time.isoformat() for time in drawn] == [time.isoformat() for time in expected]


FORMULAS = [
    "{y} ~ {u} * {v}",
    "{y} ~ {g} * {u}",
    "{y} ~ center({u}) + center({v}) + I({u} + {v} * {v})",
    "{y} ~ C({g}, Sum) + scale({v})",
    "{y} ~ I({t}.dt.hour) + {g}",
    "{y} ~ {t}",
]


def written(text, table):
    return text.format(**{role: f"`{table.name(role)}`" for role in "yuvgt"})


@pytest.mark.parametrize("missing", ["raise", "drop"])
@settings(max_examples=12)
@given(tables())
def test_a_formula_gives_one_design(missing, table):
    held = holders(table)
    for text in FORMULAS:
        designs = {
            name: outcome(lambda t: formula.build(written(text, table), t, missing=missing), each)  # noqa: B023
            for name, each in held.items()
        }
        assert_all_equal(designs)
        if isinstance(design := designs["pandas"], formula.Design):
            kept = table.complete(re.findall(r"{(\w)}", text))
            assert design.X.index.equals(table.index[kept])
            assert designs["polars"].X.index.tolist() == np.flatnonzero(kept).tolist()
            last = kept & (np.cumsum(kept) > kept.sum() - 2)
            for name, new in holders(table.rows(last)).items():
                close(formula.encode(designs[name], new), design.X[-2:], 1e-15)


@few
@given(tables())
def test_a_formula_is_statsmodels_on_the_plain_table(table):
    kind, labels = table.column("g")
    plain = pd.DataFrame(table.floats("yuv"), columns=list("yuv")).assign(g=labels).dropna()
    levels = sorted(LEVELS[kind]) if kind == "text" else LEVELS[kind]
    plain["g"] = pd.Categorical(plain.g, [level for level in levels if level in set(plain.g)])
    text = "{y} ~ {g} + {u} + center({v}) + {u}:{v}"
    peer = smf.ols(text.format(y="y", g="g", u="u", v="v"), plain)
    for held in holders(table).values():
        design = formula.build(written(text, table), held, missing="drop")
        close(design.y, peer.endog, 0)
        for ours, theirs in zip(design.X.to_numpy().T, peer.exog.T, strict=True):
            close(ours, theirs, 1e-14)
