"""The formula, `mixed` and the core set up one model, and do its work once."""

import pickle

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn import formula, mixed
from blm_fn.inputs import tables
from blm_fn.noise import AR1, Spread, Unstructured
from blm_fn.structures import Name
from tests.helpers import close


def panel(rng, groups=12):
    subject, t = np.divmod(np.arange(5 * groups), 5)
    table = pd.DataFrame({"id": subject, "t": t * 1.0, "visit": t.astype(str)})
    table["arm"] = np.where(subject % 2, "a", "b")
    table["se"] = rng.uniform(0.5, 1, len(t))
    return table.assign(y=rng.normal(size=groups)[subject] + rng.normal(size=len(t)))


def counted(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def test_each_column_is_read_once(rng, monkeypatch):
    reads = counted(monkeypatch, tables, "read_column")
    formula.fit("y ~ t + (t | id)", panel(rng), noise=Spread("arm"), se="se", method="tune")
    assert len(reads) == len(["y", "t", "id", "arm", "se"])


def test_a_noise_is_bound_once_for_all_the_members(rng, monkeypatch):
    table = panel(rng)
    bound = counted(monkeypatch, AR1, "_bind")
    rebuilt = counted(monkeypatch, AR1, "_with")
    fit = formula.fit("y ~ t + (1 | id)", table, noise=AR1(groups="id", times="t"))
    assert len(bound) == 1
    formula.predictive(fit, table[:1].assign(t=5.0))
    assert len(bound) == 3  # to find the rows of its group, and then on those
    assert not rebuilt


def test_a_plain_posterior_does_not_grow_with_the_rows(rng):
    fits = (formula.fit("y ~ t", panel(rng, groups), noise=AR1()) for groups in (20, 2000))
    small, large = (len(pickle.dumps(fit.posterior)) for fit in fits)
    assert large < 2 * small


def test_the_three_fronts_give_one_answer(rng):
    table = panel(rng)
    fit = formula.fit("y ~ t", table, noise=AR1(groups="id"), method="tune")
    X = fit.design.X
    core = blm.tune(blm.reference_prior(2), X, table.y, noise=AR1(groups=table.id))
    tuned = mixed.tune(mixed.Prior([], noise=AR1(groups="id")), table, table.y, X)
    close([core.noise.rho, tuned.noise.rho], [fit.variation.values[0, 0]] * 2, 1e-4)


def test_a_warning_names_parameters_as_the_report_does(rng):
    with pytest.warns(blm.BlmWarning) as caught:
        formula.fit("y ~ (1 | id)", panel(rng), noise=Unstructured("visit", "id"), method="tune")
    (said,) = (str(each.message) for each in caught if "silent" in str(each.message))
    assert "'sd(visit[…])', 'cor(0, 1)'" in said
    assert not any(word in said for word in ("ratio(", "partial(", "spread("))


def test_a_name_keeps_its_parts_through_pickle():
    name = pickle.loads(pickle.dumps(Name("ratio", "1", owner="id")))
    assert (name, name.kind, name.in_report) == ("ratio(1 | id)", "ratio", "sd(1 | id)")
