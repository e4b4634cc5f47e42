import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn.extra import formula
from blm_fn.noise import AR1, ARMA

PRIOR = blm.NormalGammaPrior(0, 1, 1, 1)
DAYS = pd.date_range("2021-01-01", periods=12)
CALENDARS = {
    "days": DAYS,
    "months": pd.date_range("2021", periods=12, freq="ME", tz="Europe/Paris"),
    "periods": pd.period_range("1500", periods=12, freq="Y"),
    "business days": pd.bdate_range("2021", periods=12),
    "business hours": pd.date_range("2021-01-04 13:00", periods=12, freq="bh"),
    "objects": pd.Index(DAYS.date),
    "categories": pd.CategoricalIndex(DAYS),
}


def panel(times=DAYS):
    """Three firms that start at different times."""
    parts = [
        pd.DataFrame({"firm": firm, "when": times[start : start + 9]})
        for start, firm in enumerate("abc")
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(one=1.0, y=np.sin(np.arange(27))).set_index("when")


def update(table):
    return blm.update(PRIOR, table[["one"]], table.y, noise=AR1(0.5, table.firm))


def nested(table):
    return table.set_index([table.firm.rename("id"), table.index])


@pytest.mark.parametrize("layout", [lambda table: table, nested], ids=["plain", "nested"])
@pytest.mark.parametrize("calendar", CALENDARS)
def test_only_a_faulty_panel_gets_a_warning(calendar, layout):
    table = panel(CALENDARS[calendar])
    for in_order in (table, table.sort_index(kind="stable"), table[::-1]):
        update(layout(in_order))
    faulty = {
        "not in order": table.sample(frac=1, random_state=0),
        "not evenly spaced": table.iloc[np.delete(np.arange(27), 13)],
        "repeat": table.iloc[np.insert(np.arange(27), 13, 13)],
    }
    for message, rows in faulty.items():
        with pytest.warns(blm.BlmWarning, match=message):
            update(layout(rows))


@pytest.mark.parametrize(
    "verb",
    [
        lambda t: blm.update(PRIOR, t[["one"]], t.y, noise=ARMA([0.5], [0.2], t.firm)),
        lambda t: blm.tune(PRIOR, t[["one"]], t.y, noise=AR1(0, t.firm)),
        lambda t: blm.integrate(PRIOR, t[["one"]], t.y, noise=AR1(0, t.firm)),
        lambda t: blm.predictive(PRIOR, t[["one"]], noise=AR1(0, t.firm)),
        lambda t: formula.fit("y ~ 1", t, noise=AR1(0, t.firm)),
        lambda t: formula.fit(
            "y ~ 1", t.assign(y=t.y.shift()), noise=AR1(0, t.firm), missing="drop"
        ),
    ],
    ids=range(6),
)
def test_every_verb_names_the_first_absent_date_once(verb):
    verb(panel())
    with pytest.warns(
        blm.BlmWarning, match=r"2021-01-07 follows 2021-01-05 \(rows 12 and 13"
    ) as caught:
        verb(panel().iloc[np.delete(np.arange(27), 13)])
    assert len(caught) == 1


def test_a_level_with_holidays_keeps_its_calendar():
    days = pd.bdate_range("2020-12-21", periods=9, freq="C", holidays=["2020-12-25"])
    update(panel().set_axis(pd.MultiIndex.from_product([list("abc"), days])))


def test_dates_that_only_name_the_groups_are_not_the_time():
    table = panel()
    cohorts = DAYS[:3].repeat(9)
    update(table.set_axis(cohorts))
    update(table.set_index([cohorts, table.index]))
    with pytest.warns(blm.BlmWarning, match="not in order"):
        update(table.set_index([table.index, cohorts]).sample(frac=1, random_state=0))


def test_shuffled_years_get_a_warning_and_row_numbers_none():
    shuffled = panel(np.arange(2000, 2012)).sample(frac=1, random_state=0)
    update(shuffled.sort_index())
    update(shuffled.reset_index().sort_values("when"))
    with pytest.warns(blm.BlmWarning, match="not in order"):
        update(nested(shuffled))


def test_given_rows_and_new_ones_make_one_panel():
    table = panel()
    seen = table[table.index < "2021-01-06"]

    def predict(new):
        noise = AR1(0.5, [*seen.firm, *new.firm])
        blm.predictive(update(seen), new[["one"]], noise=noise, given=(seen[["one"]], seen.y))

    predict(table[table.index >= "2021-01-06"])
    with pytest.warns(blm.BlmWarning, match="2021-01-08 follows 2021-01-05"):
        predict(table[table.index >= "2021-01-08"])


def test_one_absent_date_is_found_among_many_groups():
    index = pd.MultiIndex.from_product([range(100_000), DAYS[:3]]).delete(-2)
    with pytest.warns(blm.BlmWarning, match="2021-01-03 follows 2021-01-01"):
        update(pd.DataFrame({"one": 1.0, "y": 0.0, "firm": index.codes[0]}, index))


def test_groups_of_the_wrong_length_are_still_an_error():
    with pytest.raises(blm.InputError, match="describes 2 rows"):
        blm.update(PRIOR, np.ones(27), panel().y, noise=AR1(0, [1, 2]))
